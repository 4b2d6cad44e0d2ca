"""The search for errors that a folded model lacks.

It is the search of `correlations`, on a `Stretch`. A set of the head or the tail is counted once a
shot, and one of the body in every copy. Each is compared with classes that were measured on the
same copies, so that their shot noise cancels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, Ragged
from stim_insitu._check.correlations.excess import (
    Excess,
    KnownClasses,
    class_values,
    moment_coefficients,
)
from stim_insitu._check.correlations.unmodelled import Unmodelled, links_of, search
from stim_insitu._check.fold.pairs import scan_repeated_pairs
from stim_insitu._check.fold.single import with_single_copies
from stim_insitu._check.fold.stretch import Stretch
from stim_insitu._check.shots import BlockCounts, OrdinaryShots
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.parts import BODY, copies_of
from stim_insitu._model.exclusive import hadamard


def find_repeated_errors(
    plan: Plan, fit: FoldedFit, shots: OrdinaryShots, blocks: BlockCounts, drift_variance: float
) -> Unmodelled:
    """As `find_unmodelled`. The detectors that it lists are those of the long model."""
    fitted = plan.model.class_weights(fit.estimate.probabilities)
    stretch = Stretch(plan.model, fitted)
    links = links_of(stretch.classes, fitted[stretch.own], stretch.repeats.size)
    distant = scan_repeated_pairs(stretch, shots, blocks, links)
    # Rounds that differ correlate the detectors of the body as shots that differ do.
    factors, scatter = fit.found.factors, fit.found.scatter.of_detectors
    variance = np.full(3, drift_variance + distant.common_variance)
    variance[BODY] += factors.var() / factors.mean() ** 2 + scatter**2
    estimator = _FoldedEstimator(stretch, shots, Moments(plan, blocks.total), fitted, variance)
    classes = stretch.classes.take(np.flatnonzero(stretch.own < plan.model.num_classes))
    found = search(classes, links, distant, estimator, stretch.repeats)
    pairs = found.anticorrelated
    return replace(
        found,
        table=with_single_copies(stretch.with_copies(found.table), shots),
        anticorrelated=pairs + stretch.first_copies(*pairs.T)[0][:, None],
        span=stretch.span,
    )


def _measured_weights(moments: Moments, odd: Ints, samples: float) -> Floats:
    """The weight of every class as one view reads it. `Moments` keeps only each class's own."""
    logs = np.append(moments.logs(moments.unsigned(1 - 2 * odd / samples), samples), 0)
    totals = np.zeros(len(moments))
    for rows, table in moments.plan.parities.subsets(moments.rows):
        totals[rows] = logs[table] @ moment_coefficients(table.shape[1])
    # Each step subtracts the supersets that are one detector larger.
    weights = totals
    for _ in range(moments.sizes.max()):
        weights = weights + totals - moments.mix @ weights
    return weights


class _FoldedEstimator:
    """Measures the excess of sets of a stretch, given a common variance for each part."""

    def __init__(
        self,
        stretch: Stretch,
        shots: OrdinaryShots,
        moments: Moments,
        fitted: Floats,
        common_variances: Floats,
    ) -> None:
        self._stretch, self._shots = stretch, shots
        classes, counts = stretch.classes, moments.counts
        classes_of = Ragged.from_pairs(classes.values, classes.rows, stretch.repeats.size)
        samples = float(counts.shots) * copies_of(stretch.period, np.arange(3))
        self._known = []
        for part, odd in enumerate(moments.plan.views(counts)):
            values = class_values(moments, fitted, _measured_weights(moments, odd, samples[part]))
            self._known.append(
                KnownClasses(classes_of, values[stretch.own], common_variances[part])
            )

    def measure(self, groups: Sequence[Ints]) -> list[Excess]:
        histograms = self._stretch.count(self._shots, groups)
        return [self._excess(*each) for each in zip(groups, histograms, strict=True)]

    def _excess(self, sets: Ints, histogram: Ints) -> Excess:
        repeats = self._stretch.repeats
        parts = np.searchsorted([repeats.start, repeats.end], sets[:, 0], side="right")
        # Correlated copies count as fewer independent ones.
        counted = histogram / np.where(parts == BODY, self._stretch.inflation, 1)[:, None]
        samples = counted.sum(axis=1)
        odd = (samples[:, None] - hadamard(counted)) / 2 if len(sets) else counted
        # The body's view holds the classes around its first copy.
        placed, columns = sets + repeats.shift_to(0, sets[:, :1]), np.zeros((4, len(sets)))
        for part, known in enumerate(self._known):
            own = parts == part
            columns[:, own] = known.excess(placed[own], odd[own], samples[own])
        return Excess.of(sets, columns)
