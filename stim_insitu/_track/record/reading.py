"""From the counts of a block of shots to its moments, which are linear in the noise."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._estimate.leakage.pairs import PAIR_SIGNS
from stim_insitu._estimate.moments import Matrix, Moments
from stim_insitu._estimate.parts import copies_of, part_of
from stim_insitu._model.exclusive import hadamard


class Reading:
    """A block's *values*: the moment of each noise source of `Moments`, then each distant pair's.

    They do not depend on any rates, and those of two blocks merge as their weighted mean.

    Attributes:
        pairs: The distant pairs, which measure leakage, or None.
        short_detector: For each detector of a shot, the short model's that stands for it.
    """

    def __init__(self, plan: Plan, pairs: Windows | None) -> None:
        self.plan, self.pairs = plan, pairs and replace(pairs, enough_shots=None)
        patterns = {**plan.window_patterns, **({DISTANT_PAIRS: self.pairs} if self.pairs else {})}
        self.counter = Counter.of(plan, patterns=patterns)
        none = self.counter.empty()
        one_shot = np.bincount([0], minlength=len(none.events))
        self._moments = moments = Moments(plan, replace(none, shots=1, events=one_shot))
        signs = Matrix(moments.mix @ moments.reading())
        signs.eliminate_zeros()
        signs, self._copies = signs[moments.source_row], [1]
        self.short_detector: Ints = np.arange(plan.num_detectors)
        if (period := plan.period) is not None:
            # A source is read from the view of the part whose rows use it.
            unmix, part = moments.unmix.tocoo(), np.zeros(signs.shape[0], np.int64)
            part[unmix.col] = part_of(period, plan.parities.first[moments.rows])[unmix.row]
            columns = signs.indices + np.repeat(part, np.diff(signs.indptr)) * signs.shape[1]
            signs = Matrix((signs.data, columns, signs.indptr), (len(part), 3 * signs.shape[1]))
            self._copies = copies_of(period, np.arange(3)).tolist()
            copy = (self.short_detector - period.start) // period.detectors
            self.short_detector -= copy.clip(0, period.copies - 1) * period.detectors
        self._signs = signs
        self.num_sources: int = signs.shape[0]
        self.size = self.num_sources + len(self.pairs or ())

    def values(self, counts: Counts) -> Floats:
        moments, logs = self._moments, []
        for odd, copies in zip(self.plan.views(counts), self._copies, strict=False):
            samples = float(counts.shots) * copies
            logs.append(moments.logs(moments.unsigned(1 - 2 * odd / samples), samples))
        of_sources = self._signs @ np.concatenate(logs)
        if self.pairs is None:
            return np.asarray(of_sources)
        means, samples_of_pair = self._pair_means(counts)
        for samples in np.unique(samples_of_pair).tolist():
            own = samples_of_pair == samples
            means[own] = moments.logs(np.abs(means[own]), samples)
        return np.append(of_sources, means @ PAIR_SIGNS)

    def _pair_means(self, counts: Counts) -> tuple[Floats, Floats]:
        patterns = counts.patterns[DISTANT_PAIRS]
        samples = max(patterns.shots, 1) * patterns.windows.copies.astype(np.float64)
        return hadamard(patterns.histogram.reshape(-1, 4) / samples[:, None]), samples

    def steadied(self, counts: Counts, mean_values: Floats) -> Counts:
        """The counts of many blocks, with the distant pairs that the blocks have on average.

        A qubit that is worse in some blocks correlates its detectors over whole shots, which a
        fit of the plain sum would take for leakage.
        """
        if self.pairs is None:
            return counts
        means, samples = self._pair_means(counts)
        means[:, 3] = means[:, 1] * means[:, 2] * np.exp(4 * mean_values[self.num_sources :])
        histogram = np.rint(hadamard(means).clip(0) / 4 * samples[:, None]).astype(np.int64)
        largest = np.arange(len(means)), histogram.argmax(axis=1)
        histogram[largest] += samples.astype(np.int64) - histogram.sum(axis=1)
        pairs = replace(counts.patterns[DISTANT_PAIRS], histogram=histogram.ravel())
        return replace(counts, patterns={**counts.patterns, DISTANT_PAIRS: pairs})

    def incidence(self) -> Matrix:
        """Detectors of the short model by classes: one where the class flips the detector."""
        classes, size = self.plan.classes, self.plan.model.num_detectors
        entries = np.ones(len(classes.values)), classes.values, classes.starts
        return Matrix(sparse.csc_array(entries, (size, len(classes))))
