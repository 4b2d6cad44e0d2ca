"""Which detectors of a long model repeat, worked out from its syndrome classes alone."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Hashes, Ints, Ragged, find, scramble


@dataclass(frozen=True)
class Period:
    """How the detectors of a short model stand for those of a long one.

    A set of detectors belongs to the *head* if its first is below `start`, and stands for itself.
    It belongs to the *body* if its first is among the next `detectors`, and stands for its shifts
    by 0, 1, ..., `copies - 1` periods. Otherwise it belongs to the *tail*, and stands for its
    shift by `copies - 1` periods. The classes that hold a detector of the body are the same in
    every copy.

    Attributes:
        start: The first detector of the body, in the short and in the long model.
        detectors: The number of detectors in one period.
        copies: How often the body occurs in the long model.
    """

    start: int
    detectors: int
    copies: int

    @property
    def end(self) -> int:
        """The first detector of the short model's tail."""
        return self.start + self.detectors

    @property
    def cut(self) -> int:
        """How many more detectors the long model has than the short one."""
        return (self.copies - 1) * self.detectors


@dataclass(frozen=True)
class FoldSettings:
    """When a model is folded, and how much of it stays free."""

    # Leakage builds up over the first few rounds, so these keep rates of their own...
    head_periods: int = 6
    # ...as long as that adds little to the time of a solve.
    head_classes: int = 3000
    # A small model folds only if this many periods go: below that, its solve is quick anyway.
    periods_cut: int = 16
    # From this many classes on the solve dominates, and folding pays if it nearly halves them.
    large_classes: int = 12_000
    large_shrinkage: float = 1.8


SETTINGS = FoldSettings()


def shapes(rows: Ragged, origin: Ints, num_detectors: int) -> Hashes:
    """A key for each row that stays the same when its detectors and its origin shift together."""
    is_detector = rows.values < num_detectors
    relative = np.where(is_detector, 2 * (rows.values - origin[rows.rows]), 0)
    observable = np.where(is_detector, 0, 2 * (rows.values - num_detectors) + 1)
    return Ragged(rows.starts, relative + observable).hashes()


def extents(rows: Ragged, num_detectors: int) -> tuple[Ints, Ints]:
    """The first and the last detector of each sorted row, or -1 for a row without any."""
    syndromes = rows.where(rows.values < num_detectors)
    padded, seen = np.append(syndromes.values, -1), syndromes.sizes > 0
    first = padded[np.where(seen, syndromes.starts[:-1], -1)]
    return first, padded[np.where(seen, syndromes.starts[1:] - 1, -1)]


@dataclass(frozen=True, eq=False)
class Pattern:
    """Distinct sets of detectors, each as its first and last detector and its shape."""

    first: Ints
    last: Ints
    shape: Hashes

    @staticmethod
    def of(first: Ints, last: Ints, shape: Hashes) -> "Pattern":
        """Drops the empty sets and the duplicates."""
        kept = np.unique(_keys(first, shape), return_index=True)[1]
        kept = kept[first[kept] >= 0]
        return Pattern(first[kept], last[kept], shape[kept])

    def room(self, anchor: int, size: int) -> tuple[int, int]:
        """The range around `anchor` in which copies of a body of `size` detectors may lie.

        A set that breaks the repetition before the anchor must end before the range, and one that
        breaks it after the anchor must start after the range.
        """
        first, last = self.first, self.last
        following = find(_keys(first, self.shape), _keys(first + size, self.shape))
        no_next, no_previous = following < 0, np.ones(len(first), bool)
        no_previous[following[~no_next]] = False
        early, in_first_period = first < anchor, first < anchor + size
        before = np.append(last[no_next & early], last[no_previous & in_first_period] - size)
        after = np.append(first[no_next & ~early] + size, first[no_previous & ~in_first_period])
        return int(before.max(initial=-1)) + 1, int(after.min()) if len(after) else anchor + size

    def boundary(self, anchor: int, size: int) -> int:
        """The detector, modulo `size`, with which a round most likely starts.

        That is amid the places where the fewest sets straddle both ends of a period. If these do
        not stand out, it is where the fewest straddle one end.
        """
        both = self._crossings(anchor, size, longer_than=size)
        fewest = both == both.min()
        best = int(np.lexsort([self._crossings(anchor, size), both])[0])
        if fewest.all():
            return best
        around = np.roll(fewest, -best)
        ahead, behind = int(around.argmin()), int(around[::-1].argmin())
        return (best + (ahead - 1 - behind) // 2) % size

    def _crossings(self, anchor: int, size: int, longer_than: int = 0) -> Ints:
        """For each detector of a period, modulo `size`: how many sets straddle a cut before it."""
        inside = (self.first >= anchor) & (self.first < anchor + size)
        inside &= self.last - self.first > longer_than
        first, length = self.first[inside], (self.last - self.first)[inside]
        begin = (first + 1) % size
        steps = np.bincount(begin, minlength=2 * size)
        steps -= np.bincount(begin + length % size, minlength=2 * size)
        return np.asarray(np.cumsum(steps).reshape(2, size).sum(axis=0))


def _keys(first: Ints, shape: Hashes) -> Hashes:
    return scramble(scramble(first) + shape)


def choose_period(classes: Pattern, anchor: int, size: int, omitted: int) -> Period | None:
    """The period of a model whose classes repeat every `size` detectors around `anchor`.

    `classes` may lack `omitted` of the long model's periods, all from the repeating stretch. The
    body starts between two rounds.
    """
    low, high = classes.room(anchor, size)
    # The first round is prepared differently, even where its classes look like the others'.
    low = max(low, size + 1)
    start = low + (classes.boundary(anchor, size) - low) % size
    copies = (high - start) // size + omitted
    per_period = int(np.count_nonzero((classes.first >= anchor) & (classes.first < anchor + size)))
    if not per_period:
        return None
    head_periods = min(SETTINGS.head_periods, SETTINGS.head_classes // per_period)
    # A circuit's channels may differ a period earlier than its classes do, at either end. Leaving
    # that period out at once gives the circuit and its DEM the same body.
    spare = int(copies > 3)
    longer = max(0, min(max(1, head_periods - -(-start // size)), copies - spare - 2))
    copies -= longer + spare
    return Period(start + longer * size, size, copies) if copies > 1 else None


def with_wider_margins(period: Period) -> list[Period]:
    """The period, and then others with a longer head or tail, to try if a source needs those."""
    margins = [(0, 0), (0, 1), (1, 0), (1, 1), (2, 2), (4, 4)]
    size = period.detectors
    return [
        Period(period.start + head * size, size, period.copies - head - tail)
        for head, tail in margins
        if period.copies - head - tail > 1
    ]


def pays(period: Period, long_classes: int, classes_per_period: int) -> bool:
    """Whether folding saves enough to be worth giving up the rates of single rounds."""
    if period.copies - 1 >= SETTINGS.periods_cut:
        return True
    short_classes = long_classes - (period.copies - 1) * classes_per_period
    shrinks = long_classes >= SETTINGS.large_shrinkage * short_classes
    return long_classes > SETTINGS.large_classes and shrinks


def periods_to_try(
    classes: Pattern, anchor: int, size: int, omitted: int, *, within: range, only_if_it_pays: bool
) -> list[Period]:
    """The period that the classes give, and its fallbacks. Arguments as for `choose_period`.

    The body stays `within` the detectors of the long model where the source itself repeats.
    """
    period = choose_period(classes, anchor, size, omitted)
    if period is None:
        return []
    early = max(0, -((period.start - within.start) // size))
    copies = min(period.copies, (within.stop - period.start) // size) - early
    period = Period(period.start + early * size, size, copies)
    per_period = int(np.count_nonzero((classes.first >= anchor) & (classes.first < anchor + size)))
    total = len(classes.first) + omitted * per_period
    return [
        each
        for each in with_wider_margins(period)
        if not only_if_it_pays or pays(each, total, per_period)
    ]
