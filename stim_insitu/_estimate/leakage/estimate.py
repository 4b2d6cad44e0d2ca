"""Fitted leakage, with draws of its error."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline


@dataclass(frozen=True, eq=False)
class LeakageEstimate:
    """The leakage of an `Estimate`.

    Attributes:
        deviations: Draws of the error of the logarithms of `rates.table`, along a last axis.
            Draw `k` goes with column `k` of the Pauli faults' deviations.
        prior_deviations: The part of those that comes from the prior.
        line: The steps of the circuit that was fitted.
        detector_weights: What the leakage adds to the weight of each of its detectors.
    """

    rates: Leakage
    deviations: Array
    prior_deviations: Array
    line: Timeline | None = None
    detector_weights: Floats | None = None

    def moved(self, log_factors: Array) -> Leakage:
        """The rates times `exp(log_factors)`, such as a draw, and kept to probabilities."""
        return Leakage(np.minimum(self.rates.table * np.exp(log_factors), 1.0))
