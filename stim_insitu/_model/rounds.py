"""Time in a model: where detectors lie in space and time, and the round of each.

The *round* of a detector is the rank of its time coordinate among those of all detectors. A class,
and each of its faults, belongs to the round of its earliest detector.
"""

import numpy as np
import stim

from stim_insitu._base.arrays import Ints, Ragged, label

# Beyond this, the differences of coordinates in 1024ths would overflow.
_FARTHEST = 2.0**52


def detector_grid(source: stim.Circuit | stim.DetectorErrorModel) -> Ints | None:
    """Each detector's coordinates in 1024ths, or None unless all have two or more that fit.

    The last column is time: the third coordinate, or the second of two.

    >>> detector_grid(stim.DetectorErrorModel("detector(0.5, 2) D0")).tolist()
    [[512, 2048]]
    """
    coordinates = list(source.get_detector_coordinates().values())
    width = min(3, min(map(len, coordinates), default=0))
    if width < 2:
        return None
    places = np.array([c[:width] for c in coordinates])
    if not np.all(np.abs(places) < _FARTHEST):
        return None
    return np.asarray(np.round(places * 1024), np.int64)


def detector_rounds(source: stim.Circuit | stim.DetectorErrorModel) -> Ints | None:
    """The round of each detector, or None if the detectors have no time coordinate.

    >>> detector_rounds(stim.DetectorErrorModel("detector(0, 7) D0\\ndetector(0, 2) D1")).tolist()
    [1, 0]
    """
    grid = detector_grid(source)
    return None if grid is None else label(grid[:, -1])


def earliest(times: Ints, syndromes: Ragged) -> Ints:
    """For each non-empty set of detectors, the earliest of their rounds or times."""
    return np.asarray(np.minimum.reduceat(times[syndromes.values], syndromes.starts[:-1]))
