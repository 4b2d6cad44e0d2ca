"""The longest stretch of a sequence that repeats."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Bools

# Places at which to look, as shares of the sequence. One of them misses any single odd round.
_ANCHORS = (0.5, 0.3, 0.7, 0.1, 0.9)
_LENGTHS_TRIED = 200


@dataclass(frozen=True)
class Stretch:
    """Within `start:end`, each entry equals the one that comes `length` later."""

    start: int
    end: int
    length: int

    @property
    def repeated(self) -> int:
        """The number of entries after the first `length`."""
        return self.end - self.start - self.length


def longest_stretch(keys: Array, marked: Bools) -> Stretch | None:
    """The stretch with the most repeated entries, of those that repeat a marked one.

    >>> keys = np.array([9, 1, 2, 1, 2, 1, 2, 1, 8])
    >>> longest_stretch(keys, keys > 0)
    Stretch(start=1, end=8, length=2)
    """
    places = np.flatnonzero(marked)
    best: Stretch | None = None
    for share in _ANCHORS if len(places) else ():
        anchor = int(places[int(share * len(places))])
        if best and best.repeated > 0.6 * len(keys):
            break
        lengths = np.flatnonzero(keys[anchor + 1 :] == keys[anchor])[:_LENGTHS_TRIED] + 1
        for length in lengths.tolist():
            if best and best.start <= anchor < best.end and _adds_nothing(keys, best, length):
                continue
            found = _around(keys, anchor, length)
            if found.repeated >= length and (best is None or found.repeated > best.repeated):
                best = found
    return best


def _adds_nothing(keys: Array, known: Stretch, length: int) -> bool:
    """Whether a stretch of this length can only be the known one again, or a shorter one."""
    if len(keys) - length <= known.repeated:
        return True
    return length % known.length == 0 and length <= known.repeated


def _around(keys: Array, anchor: int, length: int) -> Stretch:
    ahead = _matching(keys[anchor : len(keys) - length], keys[anchor + length :])
    behind = _matching(keys[:anchor][::-1], keys[length : anchor + length][::-1])
    return Stretch(anchor - behind, anchor + ahead + length, length)


def _matching(left: Array, right: Array) -> int:
    """The length of the common prefix, in time proportional to it."""
    done, step = 0, 256
    while done < len(left):
        differs = left[done : done + step] != right[done : done + step]
        if differs.any():
            return done + int(differs.argmax())
        done, step = done + step, 2 * step
    return len(left)
