"""What every solver returns: a probability for each fault, and draws of its error."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Bools, Floats, Ints
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._model.model import Model

# A fit has converged if its next step would be shorter than this many standard errors.
TOLERANCE = 0.5
# How the shots see a fault once some detectors are left out: as the model says, in a class that is
# merged with another, not at all for post-selection, or only through dead detectors.
PLAIN, MERGED, HIDDEN, LOST = range(4)


@dataclass(frozen=True)
class Ending:
    """How a solver ended. `FitHealth` explains the fields, and adds to them.

    Attributes:
        clipping: The events a shot that a correct model gains by having no weight below zero.
        p_value_of_windows: Below one if the windows refute a model that the moments did not.
    """

    objective: str = "moments"
    last_step: float | None = None
    converged: bool = True
    misfit: float | None = None
    clipping: float = 0.0
    p_value_of_windows: float = 1.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Fitted probabilities with their joint uncertainty.

    Attributes:
        probabilities: One for each fault of `model`.
        deviations: Shape (faults, draws). Each column is a zero-mean draw of the probabilities'
            error, to first order, with the correlations between faults. The standard error of a
            smooth function is the root mean square of `gradient @ deviations`.
        prior_deviations: The part of those draws that comes from the prior, and not from
            shot noise. Where it is the larger part, the prior decided.
        saturated: The classes whose detectors are coin tosses, so that the shots give no rate.
        fixed: The faults that were not fitted, since they are known.
        spreads: The learned spread of log rates at each pooling level.
        sight: For each fault, `PLAIN`, `MERGED`, `HIDDEN` or `LOST`. None if all are plain.
        leakage: What was fitted beside the Pauli faults, if anything.
    """

    model: Model
    probabilities: Floats
    deviations: Array
    prior_deviations: Array
    saturated: Bools
    fixed: Bools
    spreads: dict[str, float] = field(default_factory=dict)
    ending: Ending = field(default_factory=Ending)
    leakage: LeakageEstimate | None = None
    sight: Ints | None = None

    def errors(self, matrix: sparse.csc_array) -> tuple[Floats, Floats]:
        """The standard errors of `matrix @ probabilities`, and the parts due to the prior."""
        return (
            root_mean_square(matrix @ self.deviations),
            root_mean_square(matrix @ self.prior_deviations),
        )


class Rates(Protocol):
    """What tables need of an `Estimate`, which is all but the draws themselves."""

    @property
    def model(self) -> Model: ...
    @property
    def probabilities(self) -> Floats: ...
    @property
    def saturated(self) -> Bools: ...
    @property
    def fixed(self) -> Bools: ...
    @property
    def sight(self) -> Ints | None: ...
    def errors(self, matrix: sparse.csc_array) -> tuple[Floats, Floats]: ...


def summing(group: Ints, size: int, coefficients: Array) -> sparse.csc_array:
    """The matrix that sums faults by group, each times its coefficient. Group -1 is left out."""
    data = (coefficients * (group >= 0)).astype(np.float32)
    columns = np.arange(len(group) + 1)
    return sparse.csc_array((data, np.maximum(group, 0), columns), (size, len(group)))


def root_mean_square(deviations: Array) -> Floats:
    """The standard error of each row."""
    squares = np.einsum("ij,ij->i", deviations, deviations, dtype=np.float64)
    return np.asarray(np.sqrt(squares / deviations.shape[1]))
