"""Batches of shots, cut at other places."""

from collections.abc import Iterator, Sequence

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError
from stim_insitu._counts.plan import Plan
from stim_insitu._model.masks import hides_every_class


class Cutter:
    """Hands out the shots of some batches, so many at a time.

    >>> cutter = Cutter(iter([np.arange(3), np.arange(3, 5)]))
    >>> [[part.tolist() for part in cutter.take(shots)] for shots in (2, 3)]
    [[[0, 1]], [[2], [3, 4]]]
    """

    def __init__(self, batches: Iterator[Bytes]) -> None:
        self._batches = batches
        self._rest: Bytes = np.zeros((0, 0), np.uint8)

    def take(self, shots: int) -> Iterator[Bytes]:
        while shots:
            rest = self._rest if len(self._rest) else next(self._batches, None)
            if rest is None:
                raise _changed()
            batch, self._rest = rest[:shots], rest[shots:]
            shots -= len(batch)
            yield batch

    def skip(self, shots: int) -> None:
        for _ in self.take(shots):
            pass

    def finish(self) -> None:
        """Lets the reader make the checks with which it ends."""
        if len(self._rest) or next(self._batches, None) is not None:
            raise _changed()


def _changed() -> InputError:
    return InputError("A file of shots changed while it was read. Wait until it is written.")


def discarding_mask(plan: Plan, postselected: Sequence[int]) -> Bytes | None:
    """The bit-packed detectors of which one leaves a shot out, as in `count`, or None."""
    flags = np.isin(np.arange(plan.num_detectors), postselected)
    if not postselected or hides_every_class(plan.model, flags):
        return None
    return np.packbits(flags, bitorder="little")
