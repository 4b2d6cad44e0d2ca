"""By how much a model misses the shots that it was fitted to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._base.statistics import normal_tail
from stim_insitu._counts.patterns import Windows
from stim_insitu._estimate.likelihood.windows import WindowLikelihood
from stim_insitu._estimate.moments import Moments

_DRAWS = 4  # Each sums over all the classes, so a few fix the mean to a few per cent.


@dataclass(frozen=True)
class Misfit:
    """The Kullback-Leibler divergence of a model from the shots, less what shot noise explains.

    Attributes:
        nats_per_shot: On the windows, with each detector counted once. None without windows.
        relative_error: The relative error of every rate that would make a correct model miss by as
            much. An error `e` costs `e**2 / 2` nats for each event. Without windows it comes
            from the detection fractions alone.
        p_value: Of the divergence. It errs on the model's side, by ignoring what the fit gained.
    """

    nats_per_shot: float | None
    relative_error: float
    p_value: float = 1.0


def misfit_of(
    moments: Moments,
    class_weights: Floats,
    errors: Array,
    leakage: Callable[[Windows], Floats] | None = None,
) -> Misfit:
    """The misfit of fitted weights.

    Args:
        errors: Draws of the error that shot noise would leave in the weights of a correct model,
            one in each column. A fit gains `e.T H e / 2` on its own shots, as in Akaike's rule.
        leakage: Gives what that adds to the log means of some windows.
    """
    plan, counts = moments.plan, moments.counts
    windows = WindowLikelihood.of(plan, counts)
    likelihood = windows or WindowLikelihood.of_detectors(plan, counts)
    added = leakage(likelihood.windows) if leakage else None
    at = likelihood.at(class_weights * moments.class_factors, added)
    padded = np.pad(errors[:, :_DRAWS], ((0, len(class_weights) - len(errors)), (0, 0)))
    gained = np.mean([error @ at.information_times(error) / 2 for error in padded.T])
    by_chance = max(at.noise_divergence - gained, 0.0) * counts.is_sampled
    nats = max(at.divergence - by_chance, 0.0) / likelihood.overlap / likelihood.shots
    events = max(float(counts.fired.sum()), 1.0) / counts.shots
    # Half a chi-square has its mean as its variance. That is doubled since the windows overlap.
    sigmas = (at.divergence - at.noise_divergence) / np.sqrt(2 * max(at.noise_divergence, 1.0))
    relative_error = float(np.sqrt(2 * nats / events))
    return Misfit(float(nats) if windows else None, relative_error, normal_tail(sigmas))
