"""A long DEM written from its head, the copies of its body, and its tail.

Every part names the detectors of the short model. A `shift_detectors` after each copy but the last
moves them to their places, so equal copies make a loop.
"""

import re
from collections.abc import Callable, Iterator

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, label, number, offsets, ranges
from stim_insitu._model.fold.dem.blocks import Clipped, DemBlocks, numbers, padded
from stim_insitu._model.fold.period import Period
from stim_insitu._model.limits import check_size
from stim_insitu._model.read.instruction import arguments_text

_DETECTOR = re.compile(r"^(detector(?:\[[^\]]*\])?)(?:\(([^)]*)\))? D(\d+)$", re.MULTILINE)
_OBSERVABLE = re.compile(r"^logical_observable.*\n", re.MULTILINE)
_LONGEST_CYCLE = 6


class DeclaredDetectors:
    """The `detector` lines of a clipped DEM, sorted by their detector."""

    def __init__(self, clipped: Clipped) -> None:
        dem = clipped.dem
        found = [_DETECTOR.findall(block.text) for block in dem.blocks]
        lines = [line for block in found for line in block]
        stated = [numbers(line[1]) for line in lines]
        self.width = max(map(len, stated), default=0)
        self._stated = padded(stated, self.width)
        # The name with its tag, and the number of coordinates.
        self._forms, self._form = number((a[0], len(c)) for a, c in zip(lines, stated, strict=True))
        self._lengths = np.array([len(row) for row in stated], np.int64)

        order, sizes = clipped.order, np.array([len(block) for block in found])
        check_size(detectors=int(sizes[order].sum()))
        shifts = padded([block.coordinate_shift for block in dem.blocks], self.width)
        self._origins = np.cumsum(np.vstack([np.zeros(self.width), shifts[order]]), axis=0)
        self._line = ranges(offsets(sizes)[order], sizes[order])
        self._place = np.repeat(np.arange(len(order), dtype=np.int32), sizes[order])
        self.detector = np.array([int(line[2]) for line in lines], np.int64)[self._line]
        self.detector += offsets(dem.shifts[order])[self._place]
        if (self.detector[1:] < self.detector[:-1]).any():
            by = np.argsort(self.detector, kind="stable")
            self._line, self._place = self._line[by], self._place[by]
            self.detector = self.detector[by]

    def between(self, low: int, high: int) -> slice:
        """The lines of the detectors in `low:high`."""
        return slice(*np.searchsorted(self.detector, [low, high]).tolist())

    def forms(self, rows: slice) -> Ints:
        """Equal for lines with the same tag and the same number of coordinates."""
        return self._form[self._line[rows]]

    def coordinates(self, rows: slice) -> Floats:
        """A row for each line, with NaN where it has no more coordinates."""
        line = self._line[rows]
        table = self._stated[line] + self._origins[self._place[rows]]
        table[np.arange(self.width) >= self._lengths[line, None]] = np.nan
        return np.asarray(table)

    def text(self, rows: slice, shift: int = 0, origin: Floats | float = 0.0) -> str:
        """The lines as they must read after a shift of the detectors and of the coordinates."""
        columns = (
            [self._forms[form] for form in self.forms(rows).tolist()],
            (self.coordinates(rows) - origin).tolist(),
            (self.detector[rows] - shift).tolist(),
        )
        return "".join(
            [
                f"{start}{arguments_text(row[:length])} D{detector}\n"
                for (start, length), row, detector in zip(*columns, strict=True)
            ]
        )

    def displacement(self, period: Period) -> Floats:
        """How far the coordinates move from the first copy of the body to the last."""
        first, last = (
            self.coordinates(self.between(period.start + shift, period.end + shift))
            for shift in (0, period.cut)
        )
        if first.shape != last.shape or not len(first):
            return np.zeros(self.width)
        return np.asarray(np.nan_to_num(np.fmax.reduce(last - first, axis=0)))

    def advance(self, period: Period) -> Floats | None:
        """How the coordinates move from each copy of the body to the next, if that is even.

        They must be multiples of 1/1024, so that Stim's sums of shifts give them exactly.
        """
        size = period.detectors
        bounds = np.searchsorted(self.detector, period.start + size * np.arange(period.copies + 1))
        each = int(bounds[1] - bounds[0])
        if (np.diff(bounds) != each).any():
            return None
        if not each:
            return np.zeros(self.width)
        first, second = (self.coordinates(slice(at, at + each)) for at in bounds[:2])
        step = np.nan_to_num(np.fmax.reduce(second - first, axis=0))
        tail = self.coordinates(slice(bounds[-1], None))
        if not all(_adds_exactly(values) for values in (first, step, tail)):
            return None
        for at in range(bounds[0], bounds[-1] - each, 1 << 16):
            stop = min(at + (1 << 16), bounds[-1] - each)
            here, there = slice(at, stop), slice(at + each, stop + each)
            if not (
                np.array_equal(self.detector[here] + size, self.detector[there])
                and np.array_equal(self.forms(here), self.forms(there))
                and np.array_equal(self.coordinates(here) + step, self.coordinates(there), True)
            ):
                return None
        return np.asarray(step)


def _adds_exactly(values: Floats) -> bool:
    values = np.nan_to_num(values)
    return bool(((values * 1024 % 1 == 0) & (np.abs(values) < 2**30)).all())


def _least_unrolled(
    dem: DemBlocks, period: Period
) -> tuple[Clipped, DeclaredDetectors, Period, Floats | None]:
    """The DEM, clipped if its coordinates allow; its declarations, its period and their advance."""
    clipped = Clipped(dem, period.detectors)
    if clipped.omitted and (within := clipped.period_of(period)):
        declared = DeclaredDetectors(clipped)
        step = declared.advance(within)
        # A loop might also shift a coordinate that only the tail has.
        body = declared.coordinates(declared.between(within.start, within.end))
        if step is not None and not np.isnan(body).all(axis=0).any():
            return clipped, declared, within, step
    clipped = Clipped(dem, None)
    declared = DeclaredDetectors(clipped)
    return clipped, declared, period, declared.advance(period)


class Declarations:
    """The declarations of a long DEM, for its head, its body and its tail.

    Where the coordinates do not advance evenly, all stand in the head, before any shift.
    """

    def __init__(self, dem: DemBlocks, period: Period) -> None:
        clipped, declared, period, step = _least_unrolled(dem, period)
        total = clipped.num_detectors
        self.body = self.tail = ""
        self.shift = f"shift_detectors {period.detectors}\n"
        if step is None:
            self.head = declared.text(slice(None))
        else:
            self.head = declared.text(declared.between(0, period.start))
            self.body = declared.text(declared.between(period.start, period.end))
            rows = declared.between(period.end + period.cut, total)
            self.tail = declared.text(rows, period.cut, step * (period.copies - 1))
            if step.any():
                self.shift = f"shift_detectors{arguments_text(step.tolist())} {period.detectors}\n"
        # The last detector and observable are declared, in case no line names them.
        if total - 1 not in declared.detector[-1:]:
            self.tail += f"detector D{total - 1 - period.cut}\n"
        lines = (line for block in dem.blocks for line in _OBSERVABLE.findall(block.text))
        observables, last = "".join(dict.fromkeys(lines)), f" L{dem.num_observables - 1}\n"
        self.tail += observables
        if dem.num_observables and last not in observables:
            self.tail += f"logical_observable{last}"


def window_labels(values: Array, width: int) -> Ints:
    """For each run of `width` consecutive values, a label that is equal for equal runs.

    >>> window_labels(np.array([1.0, 1.0, 1.0, 3.0]), 2).tolist()
    [0, 0, 1]
    """
    rank = np.unique(values, return_inverse=True)[1]
    return label(*(rank[k : len(rank) - width + 1 + k] for k in range(width)))


def looped_text(
    *, head: str, body: Callable[[int], str], labels: Ints, tail: str, declarations: Declarations
) -> str:
    """The whole DEM. `body` gives the errors of a copy, which are equal for equal `labels`."""
    known: dict[int, str] = {}

    def copy(index: int) -> str:
        if labels[index] not in known:
            known[labels[index]] = body(index) + declarations.body
        return known[labels[index]]

    parts = [head, declarations.head]
    for start, length, times in _cycles(labels[:-1]):
        text = "".join([copy(start + k) + declarations.shift for k in range(length)])
        if times > 1:
            indented = text[:-1].replace("\n", "\n    ")
            text = f"repeat {times} {{\n    {indented}\n}}\n"
        parts.append(text)
    return "".join([*parts, copy(len(labels) - 1), tail, declarations.tail])


def _cycles(labels: Ints) -> Iterator[tuple[int, int, int]]:
    """Covers the labels with short cycles: the start, the length and the passes of each."""
    breaks = [
        np.append(np.flatnonzero(labels[length:] != labels[:-length]), len(labels) - length)
        for length in range(1, min(_LONGEST_CYCLE, len(labels)) + 1)
    ]
    at = 0
    while at < len(labels):
        best = (1, 1)
        for length, ends in enumerate(breaks[: len(labels) - at], 1):
            times = 1 + (int(ends[np.searchsorted(ends, at)]) - at) // length
            if (times - 1) * length > (best[1] - 1) * best[0]:
                best = (length, times)
        yield at, *best
        at += best[0] * best[1]
