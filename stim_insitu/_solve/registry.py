"""The solvers by name, with what each needs and can do. Importing this loads no library."""

from collections.abc import Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from stim_insitu._estimate.constraints import Constraints
    from stim_insitu._estimate.solution import Experiment, Solution
    from stim_insitu._solve.options import Options


class Solver(Protocol):
    """Turns counts into rates with error bars."""

    def __call__(
        self,
        experiments: "Sequence[Experiment]",
        constraints: "Constraints",
        options: "Options",
        warm_start: object,
    ) -> "Solution":
        """Fits the experiments together.

        Args:
            warm_start: That of an earlier solution for the same models, or None.
        """


@dataclass(frozen=True, kw_only=True)
class SolverEntry:
    """A solver's capabilities, and where it is defined.

    Attributes:
        home: `module:name` of the `Solver`, which is imported when first used.
        needs_windows: It reads the counts of windows, which are not taken by default.
        takes_split: It fits classes, and shares each among its faults as `split` says.
        takes_uniformity: It applies the paper's uniformity constraints.
        folds_by_default: Repeated rounds are folded for it wherever that pays.
        fits_leakage: It fits leakage beside the Pauli channels.
    """

    home: str
    needs_windows: bool = False
    takes_split: bool = True
    takes_uniformity: bool = False
    folds_by_default: bool = False
    fits_leakage: bool = False

    def load(self) -> Solver:
        solver: Solver = resolve_name(f"stim_insitu._solve.{self.home}")
        return solver


SOLVERS = {
    "pooled": SolverEntry(
        home="pooled.solver:solve_pooled",
        takes_split=False,
        folds_by_default=True,
        fits_leakage=True,
    ),
    "likelihood": SolverEntry(home="unpooled.solver:solve_likelihood", needs_windows=True),
    "nonlinear": SolverEntry(home="unpooled.solver:solve_nonlinear", takes_uniformity=True),
    "linear": SolverEntry(home="unpooled.solver:solve_linear"),
    "analytic": SolverEntry(home="unpooled.solver:solve_analytic"),
}
DEFAULT_SOLVER = "pooled"
FOLDS = ("auto", "on", "off")
SPLITS = ("prior", "uniform", "gate")
