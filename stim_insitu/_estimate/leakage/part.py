"""An experiment's leakage: its unknowns, the pairs that measure them, and the test for it."""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Floats, ranges
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import single_detectors
from stim_insitu._estimate.leakage.chains import WAYS_TO_LEAK, Chains
from stim_insitu._estimate.leakage.pairs import PairMoments
from stim_insitu._estimate.leakage.rows import LinearMeans, of_pairs, of_windows
from stim_insitu._estimate.leakage.settings import SETTINGS
from stim_insitu._estimate.moments import Moments


class LeakyPart:
    """What a solver needs to fit the leakage of one experiment.

    Attributes:
        pairs, pair_means: The distant pairs, as measured and as the leakage gives them.
    """

    def __init__(self, chains: Chains, moments: Moments, patterns: Patterns) -> None:
        self.chains, self.pair_means = chains, of_pairs(chains, patterns.windows)
        prior = np.zeros(len(chains))
        point = replace(self.pair_means.at(prior), gains=chains.gains(prior, as_if_free=True))
        slopes = point.jacobian().tocsc()
        each = len(chains.names)
        self._by_qubit = sum(
            (slopes[:, k::each] for k in range(1, WAYS_TO_LEAK)), slopes[:, ::each]
        )
        reach = abs(self._by_qubit).sum(axis=1)
        is_control = reach * len(reach) <= SETTINGS.control_reach * reach.sum()
        self.pairs = PairMoments(moments, patterns, is_control)
        self._compiled: list[tuple[Windows, LinearMeans]] = []

    def of_windows(self, windows: Windows) -> LinearMeans:
        """The log means of some windows, which are compiled only once."""
        for known, means in self._compiled:
            if known == windows:
                return means
        self._compiled.append((windows, of_windows(self.chains, windows)))
        return self._compiled[-1][1]

    def detector_weights(self, plan: Plan, values: Floats) -> Floats:
        """What the leakage adds to each detector's weight. Folded rounds get their mean."""
        windows = single_detectors(plan.classes, plan.period)
        result, weights = np.zeros(plan.num_detectors), self.of_windows(windows).at(values).values
        copy = ranges(np.zeros_like(windows.copies), windows.copies)
        detectors = np.repeat(windows.first, windows.copies) + copy * windows.stride
        result[detectors] = np.repeat(weights[1::2] / -2, windows.copies)
        return result

    @property
    def is_shown(self) -> bool:
        """Whether the pairs rise as leakage would raise them, on the whole chip or on one qubit.

        This is a score test. With `g` the pairs' slopes by a rate of leaking and `v` their
        variances, the score is `sum(g * moment / v)`, and its variance is `sum(g**2 / v)`, plus
        what the error of the shots' level adds.
        """
        pairs, precision = self.pairs, 1 / self.pairs.coincidence
        weighted = self._by_qubit.T.multiply(precision).tocsr()
        scores, of_level = weighted @ pairs.weights, weighted @ pairs.level_slopes
        of_level *= pairs.level_error if np.isfinite(pairs.level_error) else 0.0
        variance = precision @ self._by_qubit.sum(axis=1) ** 2 + of_level.sum() ** 2
        variances = precision @ self._by_qubit.power(2) + of_level**2
        return bool(
            scores.sum() > SETTINGS.chip_sigmas * np.sqrt(variance)
            or (scores > SETTINGS.qubit_sigmas * np.sqrt(variances)).any()
        )
