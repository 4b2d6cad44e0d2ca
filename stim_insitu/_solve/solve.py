"""From counts to a result, by the chosen solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stim_insitu._base.errors import InputError, warn
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.result import FitResult
from stim_insitu._solve.unpooled.split import SPLITS

if TYPE_CHECKING:
    from stim_insitu._solve.pooled.solver import Start

SOLVERS = ("pooled", "likelihood", "nonlinear", "linear", "analytic")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `fit` that concern the solver."""

    solver: str = "pooled"
    split: str = "prior"
    tie_rounds: bool = False
    uniformity: int = 0
    seed: int | None = None

    def __post_init__(self) -> None:
        for name, value, allowed in (
            ("solver", self.solver, SOLVERS),
            ("split", self.split, SPLITS),
        ):
            if value not in allowed:
                raise InputError(f"{name} is {value!r}, but must be one of {', '.join(allowed)}.")
        for name, count in (("seed", self.seed or 0), ("uniformity", self.uniformity)):
            if not isinstance(count, int | np.integer) or count < 0:
                raise InputError(f"{name} is {count!r}, but must be a whole number of at least 0.")
        if self.split != "prior" and self.solver == "pooled":
            raise InputError(
                f"The split {self.split!r} is for the solvers that fit each class by itself; "
                "pooled learns its own. Choose another solver, or leave the split out."
            )
        if self.uniformity and self.solver != "nonlinear":
            raise InputError(
                f"Uniformity constraints are for the nonlinear solver, not {self.solver}. "
                "Choose it, or leave them out."
            )


def solve(
    data: Sequence[tuple[Plan, Counts]], options: Options, *, start: "Start | None" = None
) -> tuple[list[FitResult], "Start | None"]:
    """Fits the models together. Also returns where a later pooled fit of them may start."""
    constraints = Constraints.of([plan.model for plan, _ in data], tie_rounds=options.tie_rounds)
    seed = int(options.seed or 0)
    if options.solver == "pooled":
        from stim_insitu._solve.pooled.solver import MOST_SHOTS, PooledFit

        moments = [Moments(*pair, spare=True, most_shots=MOST_SHOTS) for pair in data]
        pooled = PooledFit(moments, constraints, seed=seed, start=start)
        found, start = pooled.results(), pooled.end
    else:
        from stim_insitu._solve.unpooled.solver import solve_unpooled

        ((plan, counts),) = data
        found = [
            solve_unpooled(
                plan,
                counts,
                constraints,
                solver=options.solver,
                split=options.split,
                uniformity=options.uniformity,
                seed=seed,
            )
        ]
    return [
        FitResult(counts.shots, options.solver, estimate, agreement, counts.fired / counts.shots)
        for (_, counts), (estimate, agreement) in zip(data, found, strict=True)
    ], start


def warn_of_doubts(result: FitResult) -> None:
    """Says what a user must know before quoting the result."""
    saturated = np.flatnonzero(result.estimate.saturated)
    if len(saturated):
        model = result.estimate.model
        first = " ".join(f"D{d}" for d in model.classes[int(saturated[0])])
        warn(
            f"{len(saturated)} class(es) are saturated, the first being {first}: a parity of their "
            "detectors is odd in about half of the shots or more, so these shots do not measure "
            "their rates. Look for a dead qubit or an inverted detector, or take more shots."
        )
    if not result.consistent:
        test, p_value = min(result.p_values.items(), key=lambda item: item[1])
        warn(
            f"The shots do not agree with the model (test {test}, p = {p_value:.1g}). The rates "
            "are the nearest Pauli model, and their error bars may be too small. "
            "`stim-insitu check` says what is missing."
        )
