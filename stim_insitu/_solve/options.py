"""The options of `fit` that concern the solver."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from stim_insitu._base.arguments import require_one_of, require_seed, require_whole
from stim_insitu._base.errors import InputError
from stim_insitu._solve.registry import DEFAULT_SOLVER, SOLVERS, SPLITS

if TYPE_CHECKING:
    from stim_insitu._leakage.flags.estimate import FlagFit


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked against each other when made. `fit` explains them."""

    solver: str = DEFAULT_SOLVER
    split: str = "prior"
    tie_rounds: bool = False
    uniformity: int = 0
    leakage: str = "auto"
    seed: int | None = None
    postselected: tuple[int, ...] = ()
    flags: "FlagFit | None" = None

    def __post_init__(self) -> None:
        require_one_of("solver", self.solver, SOLVERS)
        require_one_of("split", self.split, SPLITS)
        require_one_of("leakage", self.leakage, ("auto", "on", "off"))
        require_seed(self.seed)
        require_whole("uniformity", self.uniformity, 0)
        if self.split != "prior" and not SOLVERS[self.solver].takes_split:
            raise InputError(
                f"The split {self.split!r} is for the solvers that fit each class by itself; "
                f"{self.solver} learns its own. Choose another solver, or leave the split out."
            )
        if self.uniformity and not SOLVERS[self.solver].takes_uniformity:
            able = " or ".join(name for name, entry in SOLVERS.items() if entry.takes_uniformity)
            raise InputError(
                f"Uniformity constraints are for the {able} solver, not {self.solver}. "
                "Choose it, or leave them out."
            )
        if self.leakage == "on" and not SOLVERS[self.solver].fits_leakage:
            raise InputError(
                f"The {self.solver} solver fits Pauli channels alone. For leakage, use the default "
                f"solver, {DEFAULT_SOLVER}."
            )
        if self.leakage == "on" and self.postselected:
            raise InputError(
                "Leakage is not fitted to post-selected shots. Fit all the shots, discarded ones "
                "included, or do not ask for leakage."
            )

    @property
    def may_fit_leakage(self) -> bool:
        is_able = SOLVERS[self.solver].fits_leakage and not self.postselected
        return self.leakage != "off" and is_able

    @property
    def needs_windows(self) -> bool:
        return SOLVERS[self.solver].needs_windows

    @property
    def fixed_seed(self) -> int:
        """A fit without a seed is repeatable too."""
        return int(self.seed or 0)
