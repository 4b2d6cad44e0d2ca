"""Undoing what the factors of the rounds do to counts that are summed over the rounds.

If the faults that flip a parity have the weight `x` at factor one, and a share `k[r]` of it lies
in the short model's round `r`, the parity's mean over the copies `j` is

    mean_j exp(-2 x (1 + sum_r k[r] (factors[j + r] - 1))).

Read as `exp(-2 x)`, that would correlate detectors that share no fault. So it is solved for `x`,
with the shares of the prior.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stim_insitu._base.arrays import Bools, Floats, Ints, sum_by
from stim_insitu._estimate.parts import BODY
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._estimate.rounds.settings import SETTINGS
from stim_insitu._model.model import Model

_CHUNK = 1 << 20
_NEWTON_STEPS = 3  # The function is nearly linear, and each step squares the error.


def follows_factors(model: Model) -> Bools:
    """The channels whose rates a round's factor multiplies: all but the known ones."""
    channels = model.channels
    fixed = np.array([kind.fixed for kind in channels.kinds])[channels.kind]
    return np.asarray(~(fixed | model.overmixed))


def class_weights_by_round(model: Model) -> Floats:
    """The prior's class weights, to first order: in all, and then in each of the tied rounds."""
    assert model.fold is not None
    place = np.where(follows_factors(model), model.fold.round_of_channel, -1)[model.faults.channel]
    rounds = range(model.fold.num_rounds - model.fold.period.copies + 1)
    prior = model.faults.prior
    result = np.zeros((1 + len(rounds), len(model.classes)))
    for row, values in zip(result, [prior, *(prior * (place == r) for r in rounds)], strict=True):
        row[: model.num_classes] = model.sum_by_class(values)
    return result


def weights_at_factor_one(means: Floats, shares: Floats, factors: Floats) -> Floats:
    """The `x` of the formula above for each positive mean. `shares` is rounds by means."""
    windows = sliding_window_view(factors - 1, len(shares))
    starts = np.flatnonzero(np.append(True, (windows[1:] != windows[:-1]).any(axis=1)))
    windows, index = np.unique(windows[starts], axis=0, return_inverse=True)
    often = sum_by(index.ravel(), np.diff(starts, append=len(factors) - len(shares) + 1), 0)
    often /= often.sum()
    target = np.log(means)
    result, step = np.zeros(len(means)), max(1, _CHUNK // len(windows))
    for start in range(0, len(means), step):
        at = slice(start, start + step)
        levels = 1 + windows @ shares[:, at]
        x = target[at] / -2 / (often @ levels)
        for _ in range(_NEWTON_STEPS):
            terms = np.exp(-2 * x * levels)
            mean = often @ terms
            x += (np.log(mean) - target[at]) * mean / (2 * often @ (terms * levels))
        result[at] = x
    return result


def end_factors(model: Model, rounds: RoundFactors) -> Floats:
    """For each channel outside the tied rounds, the smooth factor at its end. Else one.

    Such a channel shares its classes with the nearest tied ones, so it is fitted on their scale.
    """
    assert model.fold is not None
    seen = model.class_of_fault >= 0
    first = model.classes.values[model.classes.starts[model.class_of_fault * seen]]
    early = model.sum_by_channel(seen & (first < model.fold.period.start)) > 0
    is_end = (model.fold.round_of_channel < 0) & (model.sum_by_channel(seen) > 0)
    factor = np.where(early, rounds.smooth[0], rounds.smooth[-1])
    return np.where(is_end & follows_factors(model), factor, 1.0)


class Mixture:
    """The corrections that take a short model's counts to those of rounds at factor one."""

    def __init__(self, model: Model, rounds: RoundFactors) -> None:
        self._model, self._rounds = model, rounds

    def unmixed(self, means: Floats, set_weights: Callable[[Floats], Floats]) -> Floats:
        """The body's parity means, had every copy had the mean of its factors.

        Args:
            set_weights: Takes class weights to the weight that flips each parity set.
        """
        factors = self._rounds.factors
        if (factors == 1).all():
            return means
        total, *by_round = map(set_weights, class_weights_by_round(self._model))
        usable = (means > 1e-6) & (total > 0)
        shares = np.clip(np.array(by_round)[:, usable] / total[usable], 0, 1)
        average = sliding_window_view(factors - 1, len(shares)).mean(axis=0)
        weights = weights_at_factor_one(means[usable], shares, factors)
        result = means.copy()
        result[usable] = np.exp(-2 * weights * (1 + average @ shares))
        return result

    def of_classes(self, parts: Ints) -> tuple[Floats, Floats]:
        """The mean factor on each class's weight, and the relative variance that it leaves.

        That variance comes of not knowing the shares of faults with different factors, and
        outside the body of the scatter of single channels.
        """
        model, rounds, fold = self._model, self._rounds, self._model.fold
        assert fold is not None
        channel, prior, classes = model.faults.channel, model.faults.prior, model.class_of_fault
        windows = sliding_window_view(rounds.factors, fold.num_rounds - fold.period.copies + 1)
        by_part = np.array([windows[0], windows.mean(axis=0), windows[-1]])
        place = fold.round_of_channel[channel]
        tied = (place >= 0) & follows_factors(model)[channel]
        factor = np.where(tied, by_part[parts[classes], place], end_factors(model, rounds)[channel])
        share = prior / model.sum_by_class(prior)[classes]
        mean = model.sum_by_class(share * factor)
        variance = SETTINGS.share_error**2 * (factor / mean[classes] - 1) ** 2
        variance += rounds.scatter.of_channels**2 * (tied & (parts[classes] != BODY))
        return mean, model.sum_by_class(share * variance)
