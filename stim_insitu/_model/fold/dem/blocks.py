"""A detector error model's text, cut into blocks at its loops and shifts."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Floats, Ints
from stim_insitu._base.stim_text import require_shallow
from stim_insitu._model.fold.circuit.steps import Loop
from stim_insitu._model.fold.period import Period
from stim_insitu._model.limits import check_size

_CONTROL = re.compile(r"^(repeat.*|\}|shift_detectors.*)$\n?", re.MULTILINE)
_INDENT = re.compile(r"^ +", re.MULTILINE)
_SHIFT = re.compile(r"shift_detectors(?:\[[^\]]*\])?(?:\(([^)]*)\))? (\d+)")
_TARGET = re.compile(r" D(\d+)")
# So many periods stay on each side of a loop's middle: more than a head or a tail may need.
_MARGIN = 8


@dataclass(frozen=True, eq=False)
class DemBlock:
    """Lines without loops, and the shift of detectors and coordinates that follows them."""

    text: str
    shift: int
    coordinate_shift: list[float]


class DemBlocks:
    """The blocks of a DEM, and the loops that they stand in."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self.num_detectors: int = dem.num_detectors
        self.num_observables: int = dem.num_observables
        self.blocks: list[DemBlock] = []
        text = f"{dem}\n"
        require_shallow(text, "The detector error model")
        has_control = "repeat" in text or "shift_detectors" in text
        parts = _CONTROL.split(_INDENT.sub("", text)) if has_control else [text]
        stack = [Loop(1, "")]
        for lines, control in zip(parts[::2], [*parts[1::2], ""], strict=True):
            shift = _SHIFT.match(control)
            stack[-1].items.append(len(self.blocks))
            stack[-1].length += 1
            if shift:
                self.blocks.append(DemBlock(lines, int(shift[2]), numbers(shift[1] or "")))
            else:
                self.blocks.append(DemBlock(lines, 0, []))
            if control.startswith("repeat"):
                stack.append(Loop(int(control.split()[-2]), ""))
            elif control == "}":
                inner = stack.pop()
                stack[-1].items.append(inner)
                stack[-1].length += inner.length * inner.repeat
        self.root = stack[0]
        self.shifts: Ints = np.array([block.shift for block in self.blocks], np.int64)
        self.has_loops = "repeat" in text and any(isinstance(x, Loop) for x in self.root.items)

    @cached_property
    def reach(self) -> int:
        """One more than the highest detector that a line names, before any shift."""
        found = (map(int, _TARGET.findall(block.text)) for block in self.blocks)
        return 1 + max(max(targets, default=0) for targets in found)


class Clipped:
    """A DEM unrolled but for the middle of each long loop, where a few passes stand for many.

    No line from outside a loop reaches its middle, so there the lines that start at one pass's
    detectors are those of every pass that was left out. The detectors left out of each loop are a
    multiple of `size`. With a `size` of None, nothing is left out.

    Attributes:
        order, block_times: The block at each position, and how many it stands for.
        detector_times: How many detectors each one stands for.
        num_detectors, omitted: The number of detectors that are left, and that are not.
    """

    def __init__(self, dem: DemBlocks, size: int | None) -> None:
        self.dem, self._size = dem, size
        self._widths: list[int] = []
        self.order, self.block_times, times = self._clip(dem.root)
        self.omitted = int(times.sum()) - len(times)
        self.num_detectors = dem.num_detectors - self.omitted
        self.detector_times: Ints = np.append(times, np.ones(max(0, self.num_detectors), np.int64))

    def _clip(self, loop: Loop) -> tuple[Array, Ints, Ints]:
        parts: list[tuple[Array, Ints, Ints]] = []
        for is_loop, items in groupby(loop.items, lambda item: isinstance(item, Loop)):
            run = list(items)
            parts += [self._clip(item) for item in run if isinstance(item, Loop)]
            if not is_loop:
                blocks = np.array(run, np.int32)
                shift = sum(self.dem.shifts[blocks].tolist())
                check_size(detectors=shift)
                parts.append((blocks, np.ones(len(run), np.int64), np.ones(shift, np.int64)))
        order, block_times, times = (np.concatenate(part) for part in zip(*parts, strict=True))
        shift, passes = len(times), np.ones(1, np.int64)
        if shift and self._size and loop.repeat > 2 * _MARGIN:
            group = self._size // math.gcd(self._size, shift)
            side = -(-self.dem.reach // shift) + max(_MARGIN, -(-_MARGIN * self._size // shift))
            groups, rest = divmod(loop.repeat - 2 * side, group)
            if groups > 1:
                passes = np.repeat([1, groups, 1], [side, group, side + rest])
                self._widths.append(group * shift)
        if len(passes) == 1:
            check_size(operations=loop.repeat * len(order), detectors=loop.repeat * shift)
            passes = np.ones(loop.repeat, np.int64)
        return (
            np.tile(order, len(passes)),
            np.outer(passes, block_times).ravel(),
            np.outer(passes, times).ravel(),
        )

    def suits(self, size: int) -> bool:
        """Whether only whole periods of this many detectors are left out."""
        return all(width % size == 0 for width in self._widths)

    def period_of(self, period: Period) -> Period | None:
        """A period of the whole DEM as it is here, if all that is left out lies in its body."""
        copies = period.copies - self.omitted // period.detectors
        many, end = (
            np.flatnonzero(self.detector_times > 1),
            period.start + copies * period.detectors,
        )
        if copies < 2 or end > self.num_detectors or not self.suits(period.detectors):
            return None
        if len(many) and not period.start <= many[0] <= many[-1] < end:
            return None
        return Period(period.start, period.detectors, copies)


def numbers(text: str) -> list[float]:
    """The numbers of a list with commas."""
    return [float(word) for word in text.split(",")] if text else []


def padded(rows: list[list[float]], width: int) -> Floats:
    """Rows of unequal length as a table, filled up with zeros."""
    table = [(row + [0.0] * width)[:width] for row in rows]
    return np.array(table, np.float64).reshape(len(rows), width)
