"""Cutting long shots into stretches, each of which is a row for the bit-sliced kernels.

The kernels count thousands of rows at once. Where the same sets are counted period after period,
every stretch of a shot is a row, so that a few long shots fill the kernels as many short ones do.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Ints

# What a stretch shares with the next is read twice, so its own part is this many times as long.
_STEP_PER_OVERLAP = 4
# And it has at least this many detectors, or the cost of starting a row would show.
_SHORTEST_STEP = 512


@dataclass(frozen=True, eq=False)
class Spans:
    """Things to count. Each reads detectors `first` to `last`, at `copies` shifts by `stride`."""

    first: Ints
    last: Ints
    copies: Ints
    stride: Ints


@dataclass(frozen=True, eq=False)
class Stretches:
    """Equally spaced stretches of a shot, in all of which the same is counted.

    Attributes:
        start, step, width: The first stretch's start, the distance to the next, and their length,
            in detectors. The first two are whole bytes.
        number: The number of stretches in a shot.
        copies: For each span, how many of its copies start in one stretch.
        shift: What takes each span's detectors to those of its first such copy, within a stretch.
    """

    start: int
    step: int
    width: int
    number: int
    copies: Ints
    shift: Ints


def cut(spans: Spans) -> list[Stretches]:
    """Stretches that between them hold every copy of every span once."""
    if not len(spans.first):
        return []
    stride = np.maximum(spans.stride, 1)
    parts = []
    for start, step, number in _zones(spans, stride):
        since, until = (
            np.clip(-((spans.first - edge) // stride), 0, spans.copies)
            for edge in (start, start + step)
        )
        if (held := until > since).any():
            low = int((spans.first + since * stride)[held].min()) // 8 * 8
            high = int((spans.last + (until - 1) * stride)[held].max())
            shift = since * stride - low
            parts.append(Stretches(low, step, high + 1 - low, number, until - since, shift))
    return parts


def _zones(spans: Spans, stride: Ints) -> Iterator[tuple[int, int, int]]:
    """The start, step and number of runs of equal zones, which cover every span's first detectors.

    Between two places at which some span's copies begin or end, the work repeats.
    """
    stop = spans.first + (spans.copies - 1) * stride + 1
    edges, done = np.unique(np.concatenate([spans.first, stop])), 0
    for gap in np.flatnonzero(np.diff(edges) >= 2 * _SHORTEST_STEP):
        low, high = edges[gap : gap + 2].tolist()
        active = (spans.first <= low) & (stop >= high)
        if not active.any():
            continue
        unit = math.lcm(8, *np.unique(stride[active]).tolist())
        overlap = int((spans.last - spans.first - stride)[active].max())
        step = unit * -(-max(_SHORTEST_STEP, _STEP_PER_OVERLAP * overlap) // unit)
        if (number := (high - low) // step) >= 2:
            yield done, low - done, 1
            yield low, step, number
            done = low + number * step
    yield done, int(edges[-1]) - done, 1
