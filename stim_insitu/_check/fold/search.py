"""The search for errors that a folded model lacks.

It is the search of `correlations`, on a `Stretch`. A set of the head or the tail is counted once a
shot, and one of the body in every copy. Each is compared with classes that were measured on the
same copies, so that their shot noise cancels.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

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
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.shots import BlockCounts, OrdinaryShots
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.parts import BODY, TAIL, copies_of
from stim_insitu._model.exclusive import hadamard


def find_repeated_errors(
    plan: Plan,
    fit: FoldedFit,
    shots: OrdinaryShots,
    blocks: BlockCounts,
    drift_variance: float,
    leakage: FittedLeakage | None = None,
) -> Unmodelled:
    """As `find_unmodelled`. The detectors that it lists are those of the long model."""
    fitted = plan.model.class_weights(fit.estimate.probabilities)
    stretch = Stretch(plan.model, fitted, leakage)
    links = links_of(stretch.classes, fitted[stretch.own], stretch.repeats.size)
    distant = scan_repeated_pairs(stretch, shots, blocks, links, leakage)
    # Rounds that differ correlate the detectors of the body as shots that differ do.
    factors, scatter = fit.found.factors, fit.found.scatter.of_detectors
    variance = np.full(3, drift_variance + distant.common_variance)
    variance[BODY] += factors.var() / factors.mean() ** 2 + scatter**2
    moments = Moments(plan, blocks.total)
    estimator = _FoldedEstimator(stretch, shots, moments, fitted, variance, leakage)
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


def _leaked_weights(
    moments: Moments, leakage: FittedLeakage, stretch: Stretch, part: int
) -> Floats:
    """Leakage's part in `_measured_weights`, and then draws of its error."""
    period, sets = stretch.period, moments.plan.parities.sets
    last = sets.values[sets.starts[1:] - 1]
    # A view holds the head's sets only at its first shift, and the tail's only at its last.
    moves = sets.values[sets.starts[:-1]] >= period.start
    copies = np.ones(len(sets), np.int64)
    if part == BODY:
        fitting = (moments.plan.num_detectors - 1 - last) // period.detectors + 1
        copies = np.where(moves, np.minimum(fitting, period.copies), 1)
    shifted = Ragged(sets.starts, sets.values + (part == TAIL) * period.cut * moves[sets.rows])
    return np.asarray(moments.reading() @ leakage.of_sets(shifted, copies))


class _FoldedEstimator:
    """Measures the excess of sets of a stretch, given a common variance for each part."""

    def __init__(
        self,
        stretch: Stretch,
        shots: OrdinaryShots,
        moments: Moments,
        fitted: Floats,
        common_variances: Floats,
        leakage: FittedLeakage | None,
    ) -> None:
        self._stretch, self._shots, self._leakage = stretch, shots, leakage
        classes, counts = stretch.classes, moments.counts
        classes_of = Ragged.from_pairs(classes.values, classes.rows, stretch.repeats.size)
        samples = float(counts.shots) * copies_of(stretch.period, np.arange(3))
        self._known = []
        for part, odd in enumerate(moments.plan.views(counts)):
            leaked = None if leakage is None else _leaked_weights(moments, leakage, stretch, part)
            measured = _measured_weights(moments, odd, samples[part])
            values = class_values(moments, fitted, measured, leaked)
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
            leaked = partial(self._leaked, self._leakage, sets[own]) if self._leakage else None
            columns[:, own] = known.excess(placed[own], odd[own], samples[own], leaked)
        return Excess.of(sets, columns)

    def _leaked(self, leakage: FittedLeakage, sets: Ints, chosen: Ints) -> Floats:
        return leakage.of_subsets(*self._stretch.in_long_model(sets[chosen]))
