"""The windows whose patterns the default solver fits: few, and each class lies within one.

A window starts from the largest class that none holds yet, and grows by the detector that is most
strongly linked to it. Two detectors are linked by `sum(4 ** -size)` over the classes that hold
both, since small classes are the likely ones. That takes about 1.5 windows for each detector of a
surface code. The choice rests on the classes alone, in integers, so all machines make the same.
"""

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Bools, Ints, Ragged, offsets
from stim_insitu._base.compiled import kernel
from stim_insitu._counts.parities import MAX_ORDER
from stim_insitu._counts.patterns import Windows
from stim_insitu._model.fold.period import Period

# On the test device, windows of 10 cut the variance by 7% more than these, at three times the cost.
WINDOW_SIZE = 8
# The name in `Counts.patterns`. A file stores the windows themselves, so their choice may change.
CLASS_WINDOWS = "classes"
DISTANT_PAIRS = "distant pairs"  # Those that measure leakage.
ENOUGH_PAIRS = 30_000_000_000  # As below. A pair is about a hundred times quicker to count.
# Finding the pairs unrolls the circuit, so for longer shots they are counted only when needed.
MOST_DETECTORS_FOR_PAIRS = 30_000
# Beyond this, the windows' patterns would be most of a counts file, and are kept only on request.
MOST_CLASSES_BY_DEFAULT = 60_000
# Windows are counted in as many shots as give this many patterns, which takes under a second.
ENOUGH_PATTERNS = 300_000_000


def covering_windows(classes: Ragged, num_detectors: int, period: Period | None) -> Windows:
    """Windows that hold every class. With a period, the classes are those of the short model.

    >>> classes = Ragged.from_lists([[0, 1, 2], [1, 2], [5]])
    >>> covering_windows(classes, 6, None).detectors.to_lists()
    [[0, 1, 2], [5]]
    """
    if period is None:
        sets = _cover(classes, np.zeros(len(classes), np.int64), num_detectors)[0]
        return Windows(sets, np.ones(len(sets), np.int64), 0)
    # The windows of one period in the middle stand for all that keep clear of both ends.
    margin = margin_of(classes, period)
    kept = min(period.copies, 2 * margin + 1)
    sets = shifted_copies(classes, Period(period.start, period.detectors, kept), kept)[0]
    size = num_detectors + (kept - 1) * period.detectors
    return _over_rounds(*_cover(sets, _parts(sets, period, margin), size), period, kept)


def single_detectors(classes: Ragged, period: Period | None) -> Windows:
    """A window for each detector that some class flips, summed over rounds as the others are."""
    seen = np.unique(classes.values)
    sets = Ragged(np.arange(len(seen) + 1), seen)
    if period is None:
        return Windows(sets, np.ones(len(sets), np.int64), 0)
    margin = margin_of(classes, period)
    kept = min(period.copies, 2 * margin + 1)
    sets = shifted_copies(sets, Period(period.start, period.detectors, kept), kept)[0]
    return _over_rounds(sets, _parts(sets, period, margin), period, kept)


def _parts(sets: Ragged, period: Period, margin: int) -> Ints:
    """Whether each set starts before the middle period (-1), within it (0), or after it (1)."""
    middle = period.start + min(margin, period.copies - 1) * period.detectors
    return np.asarray(np.clip((sets.values[sets.starts[:-1]] - middle) // period.detectors, -1, 1))


def _over_rounds(sets: Ragged, part: Ints, period: Period, kept: int) -> Windows:
    """The long model's windows, from those of a model with only `kept` copies of the body."""
    skipped = period.copies - kept
    shift = np.where(part > 0, skipped * period.detectors, 0)
    return Windows(
        Ragged(sets.starts, sets.values + shift[sets.rows]),
        np.where(part == 0, 1 + skipped, 1),
        period.detectors,
    )


def margin_of(classes: Ragged, period: Period) -> int:
    """How many periods a window's classes may start before or after the class that it grew from."""
    return -(-2 * _reach(classes) // period.detectors)


def shifted_copies(sets: Ragged, period: Period, near: int) -> tuple[Ragged, Ints]:
    """The long model's sets, but for the body's copies that are over `near` from both its ends.

    Also returns the set of the short model that each one is a copy of.
    """
    part = (sets.values[sets.starts[:-1]] - period.start) // period.detectors
    shifts = np.union1d(
        np.arange(min(near, period.copies)), np.arange(max(period.copies - near, 0), period.copies)
    )
    head, body, tail = (np.flatnonzero(chosen) for chosen in (part < 0, part == 0, part > 0))
    origin = np.concatenate([head, np.tile(body, len(shifts)), tail])
    shift = np.concatenate(
        [np.zeros_like(head), np.repeat(shifts, len(body)), np.full_like(tail, period.copies - 1)]
    )
    copies = sets.take(origin)
    return Ragged(copies.starts, copies.values + shift[copies.rows] * period.detectors), origin


def _reach(classes: Ragged) -> int:
    """The greatest distance between the first and the last detector of a class."""
    return int((classes.values[classes.starts[1:] - 1] - classes.values[classes.starts[:-1]]).max())


def _cover(classes: Ragged, part: Ints, num_detectors: int) -> tuple[Ragged, Ints]:
    """Windows, and the part of each. A class counts as held only by a window of its own part."""
    sizes, shape = classes.sizes, (len(classes), num_detectors)
    holds = sparse.csr_array((np.ones_like(classes.values), classes.values, classes.starts), shape)
    links = sparse.csr_array(holds.T @ (holds * 4 ** (MAX_ORDER - sizes)[:, None]))
    starting = Ragged.from_pairs(
        classes.values[classes.starts[:-1]], np.arange(len(classes)), num_detectors
    )
    members = np.full((len(classes), MAX_ORDER + 2), -1, np.int64)
    is_seed = np.zeros(len(classes), bool)
    _grow(
        np.argsort(-sizes, kind="stable"),
        (classes.starts, classes.values),
        (starting.starts, starting.values),
        (links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data),
        part,
        _reach(classes),
        WINDOW_SIZE,
        members,
        is_seed,
    )
    members = np.sort(members[is_seed], axis=1)
    return Ragged(offsets((members >= 0).sum(axis=1)), members[members >= 0]), part[is_seed]


@kernel
def _grow(
    order: Ints,
    classes: tuple[Ints, Ints],
    starting: tuple[Ints, Ints],
    links: tuple[Ints, Ints, Array],
    part: Ints,
    reach: int,
    size: int,
    members: Ints,
    is_seed: Bools,
) -> None:
    """Fills the row of `members` of each class that seeds a window, and marks it in `is_seed`."""
    (starts, detectors), (link_starts, neighbours, strengths) = classes, links
    linked = np.zeros(len(link_starts) - 1, np.int64)
    inside, held = np.zeros(len(linked), np.bool_), np.zeros(len(order), np.bool_)
    for seed in order:
        if held[seed]:
            continue
        is_seed[seed], window = True, members[seed]
        own, first = starts[seed + 1] - starts[seed], detectors[starts[seed]]
        count = 0
        while count < max(own, size):
            best = detectors[starts[seed] + count] if count < own else -1
            for member in window[: count if count >= own else 0]:
                for other in neighbours[link_starts[member] : link_starts[member + 1]]:
                    if inside[other] or abs(other - first) > reach:
                        continue
                    if best < 0 or (linked[other], -other) > (linked[best], -best):
                        best = other
            if best < 0:
                break
            window[count], inside[best] = best, True
            count += 1
            for link in range(link_starts[best], link_starts[best + 1]):
                linked[neighbours[link]] += strengths[link]
        for member in window[:count]:
            for other in starting[1][starting[0][member] : starting[0][member + 1]]:
                within = part[other] == part[seed]
                for entry in range(starts[other], starts[other + 1]):
                    within &= inside[detectors[entry]]
                held[other] |= within
        for member in window[:count]:
            inside[member] = False
            for link in range(link_starts[member], link_starts[member + 1]):
                linked[neighbours[link]] = 0
