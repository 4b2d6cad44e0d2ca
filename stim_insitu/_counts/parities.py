"""The sets of detectors whose parities are counted: every subset of every class."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Hashes, Ints, Ragged, find, offsets, ranges, scramble
from stim_insitu._base.errors import InputError, command

# A class of k detectors costs 2**k parities, so a larger one is read through some of its detectors.
MAX_ORDER = 10
_SIGNATURE_ORDER = 6


@dataclass(frozen=True, eq=False)
class Parities:
    """A family of sets of detectors that holds every non-empty subset of its members.

    The sets are in dictionary order, so each is an earlier one plus its own last detector.

    Attributes:
        without: Beside each entry of `sets.values`, the set that lacks it; -1 is the empty set.
        of_class: The set through which each class is read: its own detectors, or for a very
            large class a few that no other class holds, unless it holds them all.

    >>> parities = Parities.of(Ragged.from_lists([[0, 2], [1]]))
    >>> parities.sets.to_lists(), parities.of_class.tolist()
    ([[0], [0, 2], [1], [2]], [1, 2])
    """

    sets: Ragged
    keys: Hashes
    without: Ints
    of_class: Ints

    def __len__(self) -> int:
        return len(self.sets)

    @staticmethod
    def of(classes: Ragged) -> "Parities":
        tops = _signatures(classes)
        order = int(tops.sizes.max(initial=1))
        levels: list[Ints] = []
        level_keys: list[Hashes] = []
        links: list[Ints] = []
        of_class = np.zeros(len(tops), np.int64)
        above, above_keys, done = np.zeros((0, order + 1), np.int64), np.zeros(0, np.uint64), 0
        for size in range(order, 0, -1):
            own = np.flatnonzero(tops.sizes == size)
            given = tops.take(own)
            dropped = (above_keys[:, None] ^ scramble(above)).ravel()
            keys, inverse = np.unique(np.append(dropped, given.hashes()), return_inverse=True)
            example = np.empty(len(keys), np.int64)
            example[inverse] = np.arange(len(inverse))
            level = np.empty((len(keys), size), np.int64)
            derived = example < len(dropped)
            parent, gap = np.divmod(example[derived], size + 1)
            columns = np.arange(size)
            level[derived] = above[parent[:, None], columns + (columns >= gap[:, None])]
            level[~derived] = given.values.reshape(-1, size)[example[~derived] - len(dropped)]
            links.append(done + inverse[: len(dropped)])
            of_class[own] = done + inverse[len(dropped) :]
            levels.append(level)
            level_keys.append(keys)
            above, above_keys, done = level, keys, done + len(keys)
        links.append(np.full(len(above), -1))

        padded = np.concatenate(
            [np.pad(x + 1, ((0, 0), (0, order - x.shape[1]))).astype(np.int64) for x in levels]
        )
        ordered = np.lexsort(_packed_columns(padded)[::-1])
        position = np.full(done + 1, -1, np.int64)
        position[ordered] = np.arange(done)
        starts = offsets(np.count_nonzero(padded, axis=1))
        return Parities(
            sets=Ragged(starts, np.concatenate([x.ravel() for x in levels])).take(ordered),
            keys=np.concatenate(level_keys)[ordered],
            without=Ragged(starts, position[np.concatenate(links)]).take(ordered).values,
            of_class=position[of_class],
        )

    @property
    def first(self) -> Ints:
        """Each set's first detector."""
        return self.sets.values[self.sets.starts[:-1]]

    @property
    def last(self) -> Ints:
        """Each set's last detector."""
        return self.sets.values[self.sets.starts[1:] - 1]

    def shifted(self, start: int, stop: int, shift: int) -> Ints:
        """The index of each set from `start` to `stop` when shifted by some detectors, or -1."""
        own = self.sets.take(np.arange(start, stop))
        moved = Ragged(own.starts, own.values + shift)
        low, high = np.searchsorted(self.first, [moved.values[0], moved.values[own.starts[-2]] + 1])
        found = find(self.keys[low:high], moved.hashes())
        return np.where(found >= 0, found + low, -1)

    def subsets(self, rows: Ints) -> Iterator[tuple[Ints, Ints]]:
        """In pieces of one size: positions in `rows`, and their subsets, indexed by bit mask."""
        sizes = self.sets.sizes[rows]
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            members = np.flatnonzero(sizes == size)
            step = max(1, 1 << 20 >> size)
            for start in range(0, len(members), step):
                at = members[start : start + step]
                table = rows[at, None]
                for bit in range(size - 1, -1, -1):
                    # Every lower bit is still set, so this detector stands at position `bit`.
                    lacking = self.without[self.sets.starts[table] + bit]
                    table = np.stack([lacking, table], axis=2).reshape(len(at), -1)
                yield at, table

    def within(self, classes: Ragged) -> tuple[Ints, Ints]:
        """Every (set, class) pair in which the class holds the whole set."""
        index = find(self.keys, classes.hashes())
        inside = np.flatnonzero(index >= 0)
        sets, owners = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for at, table in self.subsets(index[inside]):
            sets.append(table[:, 1:].ravel())
            owners.append(np.repeat(inside[at], table.shape[1] - 1))
        owner = np.flatnonzero(index < 0)
        key, start = np.zeros(len(owner), np.uint64), classes.starts[owner]
        while len(owner):
            left = classes.starts[owner + 1] - start
            entry = ranges(start, left)
            key = np.repeat(key, left) ^ scramble(classes.values[entry])
            found = find(self.keys, key)
            keep = found >= 0
            owner, key, start = np.repeat(owner, left)[keep], key[keep], entry[keep] + 1
            sets.append(found[keep])
            owners.append(owner)
        return np.concatenate(sets), np.concatenate(owners)


def _packed_columns(table: Ints) -> list[Ints]:
    """Fewer columns that sort the rows in the same order."""
    bits = max(1, int(table.max(initial=1)).bit_length())
    step = 62 // bits
    pieces = [table[:, at : at + step] for at in range(0, table.shape[1], step)]
    return [piece @ (1 << bits * np.arange(piece.shape[1])[::-1]) for piece in pieces]


def _signatures(classes: Ragged) -> Ragged:
    """Each class, or if it is large, some detectors that only it and its supersets hold."""
    large = np.flatnonzero(classes.sizes > MAX_ORDER)
    if not len(large):
        return classes
    holders = Ragged.from_pairs(classes.values, classes.rows, int(classes.values.max()) + 1)
    keep = np.ones(len(classes.values), bool)
    for index in large.tolist():
        near = holders.take(classes[index])
        others, column = np.unique(near.values, return_inverse=True)
        holds = np.zeros((len(near), len(others)), bool)
        holds[near.rows, column] = True
        rivals, chosen = holds[:, ~holds.all(axis=0)], np.zeros(len(near), bool)
        while rivals.shape[1] or chosen.sum() < _SIGNATURE_ORDER:
            best = int(np.argmin(np.where(chosen, len(others), rivals.sum(axis=1))))
            rivals, chosen[best] = rivals[:, rivals[best]], True
        if chosen.sum() > MAX_ORDER:
            raise InputError(
                f"A fault flips {len(near)} detectors, and no {MAX_ORDER} of them tell it from "
                f"the other faults. Choose detectors that are local: {command('annotate')} does."
            )
        keep[classes.starts[index] : classes.starts[index + 1]] = chosen
    return classes.where(keep)
