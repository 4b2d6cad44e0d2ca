"""An allowance for noise that a refuted model lacks, from how the events of a shot scatter.

Let `c` be the variance of the number of events in a shot over its mean, as measured, divided by the
same in the model. Noise that the model lacks comes in clumps, and so raises `c` above one. It may
act as if every rate were `c` times as high, which multiplies the flips by `c**power`. Or faults may
come `c` at a time, so that fewer are needed, which turns a rate of `2 P` into `(2 P)**(1 / c)`. The
allowance is the larger of the two.
"""

import math

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._estimate.result import FitResult
from stim_insitu._predict.noise import NoiseSampler

# These give the model's variance to 0.5%, unless they would hold more than so many faults.
_SHOTS, _MOST_FAULTS = 100_000, 2e7


def measured_clumping(fit: FitResult | None) -> float | None:
    """The variance of the events in a shot over their mean. None unless the fit is refuted."""
    if fit is None or fit.consistent:
        return None
    mean, variance = float(fit._fractions.sum()), fit._agreement.event_variance[0]
    return variance / mean if mean > 0 and variance > 0 else None


def event_moments(noise: NoiseSampler, rng: np.random.Generator) -> Floats:
    """The mean and the variance of the number of events in a shot of the model."""
    shots = min(_SHOTS, _MOST_FAULTS / (noise.faults_per_shot + 1))
    size, events = min(noise.batch_size(noise.faults_per_shot), _SHOTS), []
    for _ in range(math.ceil(shots / size)):
        rows = noise.sample(size, rng)[2][:, : noise.event_bytes]
        events.append(np.bitwise_count(rows).sum(axis=1, dtype=np.int64))
    return np.array([np.mean(events), np.var(events)])


def allowance(measured: float, moments: Floats, rate: float, power: float) -> float:
    """The factor by which the flips may be off.

    Args:
        measured, moments: What `measured_clumping` and `event_moments` gave.
        rate: The predicted rate `P`.
        power: The derivative of the flips' logarithm by that of all the noise.

    >>> round(allowance(2.2, np.array([10, 20]), 0.2, 2.0), 2)
    1.21
    >>> round(allowance(2.2, np.array([10, 20]), 1e-9, 2.0), 1)
    6.2
    """
    mean, variance = moments
    if not (mean > 0 and variance > 0 and rate > 0):
        return 1.0
    ratio = measured * mean / variance
    changes = max(power, 1.0) * math.log(ratio), (1 / ratio - 1) * math.log(min(2 * rate, 1))
    return math.exp(max(changes, key=abs))
