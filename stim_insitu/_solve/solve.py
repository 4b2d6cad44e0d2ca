"""From counts to a result, by the chosen solver."""

from collections.abc import Sequence

import numpy as np

from stim_insitu._base.errors import command, warn
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.solution import Experiment
from stim_insitu._solve.options import Options
from stim_insitu._solve.registry import SOLVERS

__all__ = ["Options", "solve", "warn_of_problems"]


def solve(
    data: Sequence[tuple[Plan, Counts]], options: Options, *, start: object = None
) -> tuple[list[FitResult], object]:
    """Fits the models together. Also returns where a later fit of them may start."""
    experiments = [Experiment(*pair) for pair in data]
    constraints = Constraints.of([plan.model for plan, _ in data], tie_rounds=options.tie_rounds)
    solution = SOLVERS[options.solver].load()(experiments, constraints, options, start)
    results = [
        FitResult(counts.shots, options.solver, estimate, agreement, counts.fired / counts.shots)
        for (_, counts), (estimate, agreement) in zip(data, solution.fits, strict=True)
    ]
    return results, solution.warm_start


def warn_of_problems(result: FitResult) -> None:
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
            f"{command('check')} says what is missing."
        )
