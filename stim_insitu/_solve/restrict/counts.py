"""The plan and the counts of a restricted model, taken from those of the whole one."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Bools, Ints, find, offsets, ranges
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._solve.restrict.model import RestrictedModel


class _MarginalCounts(Counts):
    """Counts of real shots without some detectors. Their `events` are unknown, and left at zero."""

    @property
    def is_sampled(self) -> bool:
        return True


class _RestrictedPlan(Plan):
    """It reads nothing that the whole plan does not count."""

    def __init__(self, whole: Plan, model: RestrictedModel, left_out: Bools) -> None:
        super().__init__(model, Parities.of(whole.parities.sets.take(model.read_through)))
        self._whole, self._left_out = whole, left_out

    @cached_property
    def distant_pairs(self) -> Windows | None:
        if (pairs := self._whole.distant_pairs) is None:
            return None
        nothing = Patterns(pairs, np.zeros(pairs.starts[-1], np.int64), 0)
        return _marginal(nothing, self._left_out, intact=True).windows or None


def restricted_counts(
    whole: Plan, counts: Counts, model: RestrictedModel, left_out: Bools
) -> tuple[Plan, Counts]:
    """What counting would have given, had the shots lacked the detectors that are `left_out`."""
    plan = _RestrictedPlan(whole, model, left_out)
    origin = find(whole.parities.keys, plan.parities.keys)
    end_odd, window_odd = counts.end_odd, counts.window_odd
    if plan.folding is not None and whole.folding is not None:
        ends = end_odd.reshape(-1, whole.folding.body_sets)
        copies = np.r_[: plan.folding.end_copies, -plan.folding.end_copies : 0]
        end_odd = ends[copies][:, origin[plan.folding.body] - whole.folding.head_sets].ravel()
    if len(window_odd):
        plan.windows = _windows(whole, model.read_through, left_out)
        window_odd = window_odd[find(whole.windows.keys, plan.windows.keys)]
    families = {
        name: _marginal(each, left_out, intact=name == DISTANT_PAIRS)
        for name, each in counts.patterns.items()
    }
    loses_events = counts.is_sampled and counts.fired[left_out].any()
    return plan, (_MarginalCounts if loses_events else Counts)(
        plan.fingerprint,
        counts.shots,
        counts.odd[origin],
        counts.fired * ~left_out,
        counts.events * (not loses_events),
        window_odd,
        counts.name,
        {name: each for name, each in families.items() if len(each.windows)},
        plan.folding,
        end_odd,
    )


def _windows(whole: Plan, read_through: Ints, left_out: Bools) -> Parities:
    """For each class, what is left of the window of a whole class that holds it."""
    sets, holders = whole.parities.within(whole.classes)
    holder = np.zeros(len(whole.parities), np.int64)
    holder[sets] = holders
    holder[whole.parities.of_class] = np.arange(len(whole.classes))
    windows = whole.windows.sets.take(whole.windows.of_class[holder[read_through]])
    return Parities.of(windows.where(~left_out[windows.values]))


def _marginal(patterns: Patterns, left_out: Bools, *, intact: bool) -> Patterns:
    """The patterns summed over each detector of a window that is left out in any of its copies.

    With `intact`, such a window is dropped instead.
    """
    windows = patterns.windows
    members = windows.detectors
    copies = windows.copies[members.rows]
    shifted = np.repeat(members.values, copies) + ranges(0 * copies, copies) * windows.stride
    keep = ~np.logical_or.reduceat(left_out[shifted], offsets(copies)[:-1])
    if intact:
        keep = np.logical_and.reduceat(keep, members.starts[:-1])[members.rows]
    kept = members.where(keep)
    # Each detector's bit in the new pattern, or zero, by window and by its bit in the old one.
    bits = np.zeros((len(members), int(members.sizes.max())), np.int64)
    place = np.flatnonzero(keep) - members.starts[kept.rows]
    bits[kept.rows, place] = 1 << ranges(0 * kept.sizes, kept.sizes)
    cells = np.where(kept.sizes > 0, 1 << kept.sizes, 0)
    starts, old_starts = offsets(cells), windows.starts
    histogram = np.zeros(starts[-1], np.int64)
    for size in np.unique(members.sizes).tolist():
        rows, old = np.flatnonzero((members.sizes == size) & (cells > 0)), np.arange(1 << size)
        new = bits[rows, :size] @ (old >> np.arange(size)[:, None] & 1)
        values = patterns.histogram[old_starts[rows, None] + old]
        np.add.at(histogram, starts[rows, None] + new, values)
    rows = np.flatnonzero(cells)
    smaller = replace(windows, detectors=kept.take(rows), copies=windows.copies[rows])
    return Patterns(smaller, histogram, patterns.shots)
