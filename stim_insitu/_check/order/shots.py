"""Whether shots are sorted or grouped, as when they were expanded from a histogram.

Such shots say nothing about time. In any true order, however the noise drifts, three shots in a row
read A B A about as often as A A B. Sorting or grouping leaves no A B A. This is asked of whole
shots, and, for shots too long to repeat, of single bits. Likewise a shot is as often less than the
one before it as greater, unless they are sorted.
"""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._shots.batches import ShotBatch, ShotStream
from stim_insitu._shots.outside.guards import is_histogram

REASON = "the shots are sorted or grouped, as from a histogram, and so in no order of time"


@dataclass(frozen=True)
class ShotOrderSettings:
    """The constants of the test.

    Attributes:
        fewest_repeats: So many shots that are not all zeros must equal the one before. A bit must
            have each of its values so often.
        fewest_groups: So many groups of equal shots, or sorted bits that change unequally often.
            Fewer could be a perfect detector that gets stuck.
        returns_share: The A B A that are allowed for each A A B, where histograms are joined or
            where unequal measurements give equal events. Also the steps against a sorted order.
        fewest_steps: The steps from a shot to an unequal one that show a sorted order.
    """

    fewest_repeats: int = 20
    fewest_groups: int = 3
    returns_share: float = 0.1
    fewest_steps: int = 40


SETTINGS = ShotOrderSettings()


class ShotOrder:
    """Watches the batches of one pass. Its memory does not grow with the shots.

    >>> rows = np.random.default_rng(0).integers(8, size=(500, 1), dtype=np.uint8)
    >>> taken, expanded = ShotOrder(), ShotOrder()
    >>> taken.add(ShotBatch(rows, None))
    >>> expanded.add(ShotBatch(np.sort(rows, axis=0), None))
    >>> taken.is_lost, expanded.is_lost
    (False, True)
    """

    def __init__(self) -> None:
        self._shots = self._repeats = self._groups = self._returns = 0
        self._steps, self._rises = 0, np.zeros(3, np.int64)
        self._last_two: Bytes = np.zeros((0, 0), np.uint8)
        # The bits that never read A B A, each with its number of ones and of changes.
        self._bits = self._ones = self._changes = np.zeros(0, np.int64)

    def add(self, batch: ShotBatch) -> None:
        """Takes in the next shots, as raw measurements if they came so."""
        new = batch.detection_events if batch.records is None else batch.records
        if not self._shots:
            self._last_two, self._bits = new[:0], np.arange(8 * new.shape[1])
            self._ones, self._changes = np.zeros((2, len(self._bits)), np.int64)
        rows, seen = np.concatenate([self._last_two, new]), len(self._last_two)
        self._shots, self._last_two = self._shots + len(new), rows[-2:].copy()
        changes, first_new = rows[1:] ^ rows[:-1], max(seen - 1, 0)

        differs = np.asarray(changes.any(axis=1))
        self._repeats += int(np.count_nonzero((~differs & rows[1:].any(axis=1))[first_new:]))
        self._groups += int(np.count_nonzero(~differs[:-1] & differs[1:]))
        self._returns += int(np.count_nonzero(differs[1:] & (rows[2:] == rows[:-2]).all(axis=1)))

        steps = first_new + np.flatnonzero(differs[first_new:])
        self._steps += len(steps)
        self._rises += _rises(rows[steps + 1], changes[steps])

        lone = np.bitwise_or.reduce(changes[1:] & changes[:-1], axis=0)
        kept = np.unpackbits(lone, bitorder="little")[self._bits] == 0
        self._bits, self._ones, self._changes = (
            each[kept] for each in (self._bits, self._ones, self._changes)
        )
        byte, mask = self._bits >> 3, (1 << (self._bits & 7)).astype(np.uint8)
        self._ones += np.count_nonzero(new[:, byte] & mask, axis=0)
        self._changes += np.count_nonzero(changes[first_new:, byte] & mask, axis=0)

    @property
    def is_lost(self) -> bool:
        """Whether the shots so far are sorted or grouped."""
        are_grouped = (
            self._repeats >= SETTINGS.fewest_repeats
            and self._groups >= SETTINGS.fewest_groups
            and self._returns <= SETTINGS.returns_share * self._groups
        )
        varies = np.minimum(self._ones, self._shots - self._ones) >= SETTINGS.fewest_repeats
        has_sorted_bits = len(np.unique(self._changes[varies])) >= SETTINGS.fewest_groups
        against = np.minimum(self._rises, self._steps - self._rises).min()
        are_sorted = self._steps >= SETTINGS.fewest_steps
        are_sorted &= against <= SETTINGS.returns_share * self._steps
        return bool(are_grouped or has_sorted_bits or are_sorted)


def _rises(rows: Bytes, changes: Bytes) -> list[int]:
    """How many rows exceed the one before: from the first bit on, from the last, and as bytes."""
    each, differ = np.arange(len(rows)), changes != 0
    first, last = differ.argmax(axis=1), rows.shape[1] - 1 - differ[:, ::-1].argmax(axis=1)
    (head, head_change), (tail, tail_change) = (
        (rows[each, byte], changes[each, byte]) for byte in (first, last)
    )
    rises = [
        head & head_change & -head_change,
        tail > tail ^ tail_change,
        head > head ^ head_change,
    ]
    return [int(np.count_nonzero(rise)) for rise in rises]


def order_is_lost(stream: ShotStream) -> bool:
    """Reads the shots once, and says whether they are sorted or grouped."""
    if len(stream._shots) == 1 and is_histogram(stream._shots[0]):
        return True  # Its reader shuffles it. Several can still differ from each other.
    order = ShotOrder()
    for batch in stream.batches():
        order.add(batch)
    return order.is_lost
