"""What the factors leave: how each detector's count strays from round to round.

The mean square of the binomial z-scores tests for scatter throughout, and the largest Poisson
deviance, with a Chernoff and a Bonferroni bound, for one detector in one round.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from stim_insitu._base.arrays import Ints
from stim_insitu._base.statistics import poisson_deviance
from stim_insitu._estimate.rounds.factors import RoundFactors, Scatter
from stim_insitu._estimate.rounds.mixture import weights_at_factor_one
from stim_insitu._estimate.rounds.settings import SETTINGS
from stim_insitu._estimate.rounds.totals import Totals
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.model import Model

_CHUNK = 1 << 18
# Detectors that share faults are correlated, so they count as half as many independent ones.
_DEPENDENCE = 2.0


def find_scatter(model: Model, totals: Totals, rounds: RoundFactors) -> Scatter:
    """The scatter about these factors."""
    assert model.fold is not None
    shots, shares, (copies, width) = totals.shots, totals.shares, totals.fired.shape
    means = 1 - 2 * totals.fired.mean(axis=0) / shots
    weights = weights_at_factor_one(means, shares, rounds.factors)
    windows = sliding_window_view(rounds.factors - 1, len(shares))
    bursts = sliding_window_view(np.abs(rounds.factors - rounds.smooth), len(shares))
    bursts = bursts @ shares.any(axis=1)
    excess = information = null_variance = 0.0
    limit = 2 * np.log(2 * copies * width / SETTINGS.false_alarms)
    worst, largest = Scatter(), limit
    step = max(1, _CHUNK // width)
    for start in range(0, copies, step):
        at = slice(start, start + step)
        weight = weights * (1 + windows[at] @ shares)
        rate = probability_of(weight)
        expected, slope = shots * rate, shots * weight * (1 - 2 * rate)
        variance, residual = expected * (1 - rate), totals.fired[at] - expected
        squares, ordinary = residual**2 / variance, bursts[at] == 0
        # Each detector's own mean has taken one degree of freedom.
        excess += (squares.sum(axis=1) - width * (1 - 1 / copies)) @ ordinary
        information += (slope**2 / variance).sum(axis=1) @ ordinary
        null_variance += (2 + 1 / variance).sum(axis=1) @ ordinary

        far = np.abs(residual) > SETTINGS.large_deviation * expected
        copy, column = cell = np.nonzero(far & (squares > limit / 2))
        allowance = (SETTINGS.kernel_error * bursts[at][copy] * shots * weights[column]) ** 2
        rise = np.maximum(residual[cell] / expected[cell], 1e-9 - 1)
        count = expected[cell] ** 2 / (expected[cell] + allowance)
        deviance = poisson_deviance(count, count * rise)
        if deviance.max(initial=0) > largest:
            k, largest = deviance.argmax(), deviance.max()
            detector = totals.detectors[column[k]] + (start + copy[k]) * model.fold.period.detectors
            worst = Scatter(worst_detector=int(detector), worst_ratio=float(1 + rise[k]))
    if not information > 0:
        return worst
    square, error = excess / information, np.sqrt(_DEPENDENCE * null_variance) / information
    is_significant = square > NormalDist().inv_cdf(1 - SETTINGS.false_alarms) * error
    channels = _channels_per_detector(model, totals.detectors)
    return replace(
        worst,
        of_detectors=float(np.sqrt(square)) if is_significant else 0.0,
        of_channels=_likely_spread(channels * square, channels * error),
    )


def _likely_spread(variance: float, error: float) -> float:
    """The posterior mean of a spread, given a measurement of its square and a flat prior.

    A scatter that few shots cannot prove may still be there, so error bars must allow for it.

    >>> round(_likely_spread(0.25, 0.001), 2), round(_likely_spread(0.0, 0.01), 2)
    (0.5, 0.06)
    """
    spreads = np.linspace(0, 1, 1000) * np.sqrt(max(variance, 0) + 5 * error)
    spreads = spreads[spreads <= max(SETTINGS.most_scatter, np.sqrt(max(variance - error, 0)))]
    deviance = ((spreads**2 - variance) / error) ** 2
    return float(np.average(spreads, weights=np.exp((deviance.min() - deviance) / 2)))


def _channels_per_detector(model: Model, detectors: Ints) -> float:
    """How many equal channels would give a detector's weight the same relative variance."""
    seen = np.flatnonzero(model.class_of_fault >= 0)
    flips = model.classes.take(model.class_of_fault[seen])
    fault = seen[flips.rows]
    parts = sparse.csr_array(
        (model.faults.prior[fault], (flips.values, model.faults.channel[fault]))
    )[detectors]
    total = parts.sum(axis=1)
    return float(total.sum() / (parts.power(2).sum(axis=1) / total).sum())
