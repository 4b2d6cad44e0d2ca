"""An allowance for noise that a refuted model lacks, from how the events of a shot scatter.

Let `c` be the variance of the number of events in a shot over its mean, as measured, divided by the
same in the model. Noise that the model lacks comes in clumps, and so raises `c` above one. It may
act as if every rate were `c` times as high, which multiplies the flips by `c**power`. Or faults may
come `c` at a time, so that fewer are needed, which turns a rate of `2 P` into `(2 P)**(1 / c)`. The
allowance is the larger of the two, at the far end of the 95% interval of `c`.
"""

import math
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.rate_estimate import NORMAL_95

# These give the model's variance to 0.5%, unless they would hold more than so many faults.
_SHOTS, _MOST_FAULTS = 100_000, 2e7


@dataclass(frozen=True)
class Clumping:
    """The variance of the events in a fit's shots over their mean, and the fit's own verdict."""

    measured: float
    shots: int
    refuted: bool

    @staticmethod
    def of(noise: NoiseSampler) -> "Clumping | None":
        """None unless there is a fit in doubt. One with leakage has not had this test yet."""
        fit = noise.unscaled.fit
        if fit is None or (fit.consistent and noise.unscaled.leakage is None):
            return None
        mean, variance = float(fit._fractions.sum()), fit._agreement.event_variance[0]
        if not (mean > 0 and variance > 0):
            return None
        return Clumping(variance / mean, fit.shots, not fit.consistent)

    def allowance(self, cumulants: Floats, rate: float, power: float) -> float | None:
        """The factor by which the flips may be off, or None if nothing refutes the model.

        Args:
            cumulants: What `event_cumulants` gave.
            rate: The predicted rate `P`.
            power: The derivative of the flips' logarithm by that of all the noise.

        >>> clumping, cumulants = Clumping(2.2, 10**6, False), np.array([10, 20, 0])
        >>> [round(clumping.allowance(cumulants, rate, 2.0), 1) for rate in (0.2, 1e-9)]
        [1.2, 7.3]
        >>> Clumping(2.2, 100, False).allowance(cumulants, 0.2, 2.0)
        """
        mean, variance, fourth = cumulants
        if not (mean > 0 and variance > 0):
            return None
        excess = math.log(self.measured * mean / variance)
        error = math.sqrt((2 + max(fourth, 0) / variance**2) * (1 / self.shots + 1 / _SHOTS))
        if not self.refuted and abs(excess) < NORMAL_95 * error:
            return None
        # An excess that is lost in its error is at most doubled, so that no excess costs nothing.
        excess += math.copysign(min(NORMAL_95 * error, abs(excess)), excess)
        changes = max(power, 1.0) * excess, math.expm1(-excess) * math.log(min(2 * rate, 1))
        return math.exp(max(changes, key=abs))


def event_cumulants(noise: NoiseSampler, rng: np.random.Generator) -> Floats:
    """The mean, the variance and the fourth cumulant of the events in a shot of the model."""
    shots = min(_SHOTS, _MOST_FAULTS / (noise.faults_per_shot + 1))
    size, events = min(noise.batch_size(noise.faults_per_shot), _SHOTS), []
    for _ in range(math.ceil(shots / size)):
        rows = noise.sample(size, rng)[2][:, : noise.event_bytes]
        events.append(np.bitwise_count(rows).sum(axis=1, dtype=np.int64))
    mean, variance = np.mean(events), np.var(events)
    return np.array([mean, variance, np.mean((np.array(events) - mean) ** 4) - 3 * variance**2])
