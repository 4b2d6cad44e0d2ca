"""Fitted leakage, with draws of its error."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array
from stim_insitu._leakage.rates import Leakage


@dataclass(frozen=True, eq=False)
class LeakageEstimate:
    """The leakage of an `Estimate`.

    Attributes:
        deviations: Draws of the error of the logarithms of `rates.table`, along a last axis.
            Draw `k` goes with column `k` of the Pauli faults' deviations.
        prior_deviations: The part of those that comes from the prior.
    """

    rates: Leakage
    deviations: Array
    prior_deviations: Array

    def moved(self, log_factors: Array) -> Leakage:
        """The rates times `exp(log_factors)`, such as a draw, and kept to probabilities."""
        return Leakage(np.minimum(self.rates.table * np.exp(log_factors), 1.0))
