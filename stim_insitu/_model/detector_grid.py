"""Where detectors lie in space and time."""

import numpy as np
import stim

from stim_insitu._base.arrays import Ints


def detector_grid(source: stim.Circuit | stim.DetectorErrorModel) -> Ints | None:
    """Each detector's coordinates in 1024ths, or None unless all have at least two.

    The last column is time: the third coordinate, or the second of two.

    >>> detector_grid(stim.DetectorErrorModel("detector(0.5, 2) D0")).tolist()
    [[512, 2048]]
    """
    coordinates = list(source.get_detector_coordinates().values())
    width = min(3, min(map(len, coordinates), default=0))
    if width < 2:
        return None
    return np.asarray(np.round(np.array([c[:width] for c in coordinates]) * 1024), np.int64)
