"""What every solver returns: a probability for each fault, and draws of its error."""

from dataclasses import dataclass, field

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats
from stim_insitu._model.model import Model


@dataclass(frozen=True, eq=False)
class Estimate:
    """Fitted probabilities with their joint uncertainty.

    Attributes:
        probabilities: One for each fault of `model`.
        deviations: Shape (faults, draws). Each column is a zero-mean draw of the probabilities'
            error, to first order, with the correlations between faults. The standard error of a
            smooth function is the root mean square of `gradient @ deviations`.
        prior_deviations: The same draws had there been no shots. Where the two are alike, the
            prior decided.
        saturated: The classes whose detectors are coin tosses, so that the shots give no rate.
        spreads: The learned spread of log rates at each pooling level.
    """

    model: Model
    probabilities: Floats
    deviations: Array
    prior_deviations: Array
    saturated: Bools
    spreads: dict[str, float] = field(default_factory=dict)


def root_mean_square(deviations: Array) -> Floats:
    """The standard error of each row."""
    squares = np.einsum("ij,ij->i", deviations, deviations, dtype=np.float64)
    return np.asarray(np.sqrt(squares / deviations.shape[1]))
