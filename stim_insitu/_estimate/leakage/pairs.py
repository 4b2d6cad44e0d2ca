"""The moments of distant pairs of detectors: those that share no class.

Pauli channels leave such a pair at zero, so its moment, `log(mean(ab) / (mean(a) mean(b))) / 4`,
measures the leakage alone. But if the noise of whole shots varies, with the relative variance
`s2`, every pair gains `s2 w(a) w(b)`, where `w` is a detector's weight. So `s2` is measured on the
*controls*, the pairs that leakage hardly reaches, and is taken off all of them.
"""

import numpy as np

from stim_insitu._base.arrays import Bools, Floats
from stim_insitu._counts.patterns import Patterns
from stim_insitu._estimate.agreement import FurtherRows, event_variance
from stim_insitu._estimate.moments import Moments, own_variance
from stim_insitu._model.exclusive import hadamard

# Takes the log means of a pair's four subsets to its moment.
PAIR_SIGNS = np.array([0.0, -1.0, -1.0, 1.0]) / 4


class PairMoments:
    """The measured moments of some pairs.

    Attributes:
        weights: Their moments, less what the level of the shots gives them.
        shots: The shots times each pair's copies.
        coincidence: The variance of each weight under Pauli noise, raised for the correlations
            between pairs so that a sum over many has the right variance.
        level_slopes: Each moment, differentiated by `s2`.
        level_variance, level_error: `s2` and its standard error, which is infinite if there are no
            controls.
    """

    def __init__(self, moments: Moments, patterns: Patterns, is_control: Bools) -> None:
        self.shots: Floats = patterns.shots * patterns.windows.copies.astype(np.float64)
        means = np.abs(hadamard(patterns.histogram.reshape(-1, 4) / self.shots[:, None]))
        readable = means.min(axis=1) > 4 * self.shots**-0.5
        logs = np.log(np.where(readable[:, None], means, 1.0))
        # A pair of silent detectors is still uncertain by about an event.
        alone = own_variance(-logs[:, 1:3] / 2).prod(axis=1) + 1 / self.shots
        self._overlap = _overlap(moments)
        self.coincidence: Floats = np.where(readable, alone / self.shots, 1e2) * self._overlap
        self.level_slopes: Floats = logs[:, 1] * logs[:, 2] / 4
        scores = is_control * self.level_slopes / self.coincidence
        information = float(scores @ self.level_slopes)
        self.level_error = information**-0.5 if information else np.inf
        self.level_variance = (
            float(scores @ logs @ PAIR_SIGNS) / information if information else 0.0
        )
        self.weights: Floats = logs @ PAIR_SIGNS - max(self.level_variance, 0) * self.level_slopes

    def __len__(self) -> int:
        return len(self.weights)

    def against(self, expected: Floats) -> FurtherRows:
        """What the tests of a model need, if it gives the pairs these weights."""
        variance = self.coincidence / self._overlap + own_variance(expected) / self.shots
        sigmas = max(self.level_variance, 0) / self.level_error
        return FurtherRows(self.weights - expected, variance, self.shots, sigmas)


def _overlap(moments: Moments) -> float:
    """How much the correlation of neighbouring detectors raises the variance of a sum of pairs.

    Each end of a pair is correlated with its neighbours, of which about half see the same qubit.
    """
    explained = event_variance(moments, np.zeros(0))[1]
    fractions = moments.counts.fired / moments.counts.shots
    ratio = explained / (fractions @ (1 - fractions) + 1e-300)
    return float(((1 + max(float(ratio), 1.0)) / 2) ** 2) if np.isfinite(ratio) else 4.0
