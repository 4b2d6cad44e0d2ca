"""Replacing each flagged result by a coin toss.

A lost atom may always read 0. That flips a result that would have been 1 and no other, which is no
Pauli error, and a fit would blame the difference on gates. After a coin toss, `readout` is exactly
one half on any hardware.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from stim_insitu._base.arrays import Bytes, Ints, Ragged
from stim_insitu._leakage.timeline import Timeline


class CoinTosses:
    """A random half of the flags that pass through `watch`, as flips of detectors.

    >>> import stim
    >>> tosses = CoinTosses(Timeline(stim.Circuit("M 0 1\\nDETECTOR rec[-1]")), seed=0)
    >>> _ = list(tosses.watch([np.full((1000, 1), 2, np.uint8)]))
    >>> 400 < len(tosses.flipped(0, 1000)[0]) < 600
    True
    """

    def __init__(self, line: Timeline, seed: int) -> None:
        reads = np.flatnonzero(line.record >= 0)
        reads = reads[np.unique(line.record[reads], return_index=True)[1]]
        effects = line.effects.take(3 * reads + 2)
        effects = effects.where(effects.values < line.num_detectors)
        records = line.record[reads][effects.rows]
        self._detectors = Ragged.from_pairs(records, effects.values, line.num_measurements)
        self._rng = np.random.default_rng(seed)
        self._shot = self._record = np.zeros(0, np.int64)

    def watch(self, batches: Iterable[Bytes]) -> Iterator[Bytes]:
        """Passes on all the batches of bit-packed flags, and tosses a coin for each flag."""
        shots, records, start = [self._shot], [self._record], 0
        for rows in batches:
            shot, byte = np.nonzero(rows)
            at, bit = np.nonzero(np.unpackbits(rows[shot, byte][:, None], 1, bitorder="little"))
            heads = self._rng.random(len(at)) < 0.5
            shots.append(start + shot[at[heads]])
            records.append(8 * byte[at[heads]] + bit[heads])
            start += len(rows)
            yield rows
        self._shot, self._record = np.concatenate(shots), np.concatenate(records)

    def flipped(self, start: int, stop: int) -> tuple[Ints, Ints]:
        """The shot and the detector of each flip, in the shots `start:stop`."""
        chosen = slice(*np.searchsorted(self._shot, [start, stop]).tolist())
        detectors = self._detectors.take(self._record[chosen])
        return self._shot[chosen][detectors.rows], detectors.values
