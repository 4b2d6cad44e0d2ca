"""The long model's classes from the short model's, without building the long model."""

import hashlib
from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Array, Ints, Ragged, offsets
from stim_insitu._model.fold.period import Period

# No model past these sizes has unrolled counts of format 1, so its fingerprint is free.
_MOST_DETECTORS, _MOST_CLASSES = 2_000_000, 20_000_000
# A model sorts its classes by so many leading detectors, and then by their hashes.
_SORTED_BY = 4
_CLASSES_AT_ONCE = 1 << 14


def unrolled_classes(classes: Ragged, period: Period, copies: int) -> tuple[Ragged, Ints]:
    """The classes of a model with so many copies of the body, and the short class of each."""
    head, body, tail = _parts(classes, period)
    own = np.concatenate([head, np.tile(body, copies), tail])
    copy = np.repeat(
        np.r_[0, np.arange(copies), copies - 1], [len(head), *[len(body)] * copies, len(tail)]
    )
    return _shifted(classes.take(own), copy * period.detectors), own


def unrolled_detectors(values: Array, period: Period, copies: int) -> Array:
    """A value for each detector of the short model, repeated for so many copies of the body."""
    head, body, tail = np.split(values, [period.start, period.start + period.detectors])
    return np.concatenate([head, np.tile(body, copies), tail])


def long_fingerprint(classes: Ragged, period: Period, num_detectors: int) -> str:
    """`Model.fingerprint` of the long model, or for a huge one a hash of the short model's classes.

    Args:
        classes: Those of the short model that hold a fault, in its order.
        num_detectors: That of the long model.
    """
    number = len(classes) + (period.copies - 1) * len(_parts(classes, period)[1])
    digest = hashlib.sha256(f"{num_detectors} {number}".encode())
    if num_detectors > _MOST_DETECTORS or number > _MOST_CLASSES:
        digest.update(f" {period.start} {period.detectors} {period.copies}".encode())
        digest.update(np.concatenate([classes.starts, classes.values]).astype("<i8").data)
        return digest.hexdigest()[:32]
    done = 0
    digest.update(bytes(8))
    for piece, _ in _in_order(classes, period):
        digest.update((piece.starts[1:] + done).astype("<i8", copy=False).data)
        done += len(piece.values)
    for piece, shift in _in_order(classes, period):
        digest.update((piece.values + shift).astype("<i8", copy=False).data)
    return digest.hexdigest()[:32]


def _parts(classes: Ragged, period: Period) -> list[Ints]:
    """The classes of the head, of the body and of the tail."""
    part = np.clip((classes.values[classes.starts[:-1]] - period.start) // period.detectors, -1, 1)
    return [np.flatnonzero(part == each) for each in (-1, 0, 1)]


def _shifted(sets: Ragged, shifts: Ints) -> Ragged:
    return Ragged(sets.starts, sets.values + np.repeat(shifts, sets.sizes))


def _in_order(classes: Ragged, period: Period) -> Iterator[tuple[Ragged, int]]:
    """The long model's classes in its own order, as pieces and what to add to their detectors."""
    head, body, tail = (classes.take(part) for part in _parts(classes, period))
    yield head, 0
    at_once = min(period.copies, 1 + _CLASSES_AT_ONCE // max(len(body), 1))
    copy, own = np.divmod(np.arange(at_once * len(body)), len(body))
    several = _shifted(body.take(own), copy * period.detectors)
    ties = _ties(several)
    for done in range(0, period.copies, at_once):
        size = min(at_once, period.copies - done) * len(body)
        piece = Ragged(several.starts[: size + 1], several.values[: several.starts[size]])
        shift = done * period.detectors
        yield _ties_broken(piece, ties[:size], shift), shift
    shift = (period.copies - 1) * period.detectors
    yield _ties_broken(tail, _ties(tail), shift), shift


def _ties(classes: Ragged) -> Ints:
    """A rising number for each class, which neighbours share if their leading detectors agree."""
    long_enough = classes.sizes >= _SORTED_BY
    tied = np.flatnonzero(long_enough[:-1] & long_enough[1:])
    for k in range(_SORTED_BY):
        ours, next_ones = classes.starts[tied] + k, classes.starts[tied + 1] + k
        tied = tied[classes.values[ours] == classes.values[next_ones]]
    differs = np.ones(len(classes), bool)
    differs[tied] = False
    return offsets(differs)[:-1]


def _ties_broken(classes: Ragged, ties: Ints, shift: int) -> Ragged:
    if not len(ties) or ties[-1] == len(ties) - 1:
        return classes
    hashes = Ragged(classes.starts, classes.values + shift).hashes()
    return classes.take(np.lexsort([hashes, ties]))
