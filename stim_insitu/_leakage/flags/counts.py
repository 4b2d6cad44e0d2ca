"""Additive counts of the flags that mark the measurements of lost or leaked qubits."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bytes, Ints
from stim_insitu._base.compiled import kernel
from stim_insitu._base.errors import InputError
from stim_insitu._leakage.timeline import Timeline


@dataclass(frozen=True, eq=False)
class FlagCounts:
    """All that flags say of the qubits' chains. Counts of one circuit add with `+`.

    Attributes:
        num_shots: The shots that were counted.
        flagged: For each measurement, the shots in which it is flagged.
        again: Those in which the measurement `previous` to it is flagged too.
        previous: The last measurement before it of the same single qubit, or -1.
    """

    num_shots: int
    flagged: Ints
    again: Ints
    previous: Ints

    def __add__(self, other: "FlagCounts") -> "FlagCounts":
        if not isinstance(other, FlagCounts):
            return NotImplemented
        self.require_for(other.previous)
        return FlagCounts(
            self.num_shots + other.num_shots,
            self.flagged + other.flagged,
            self.again + other.again,
            self.previous,
        )

    def __repr__(self) -> str:
        return f"FlagCounts({int(self.flagged.sum()):,} flags in {self.num_shots:,} shots)"

    def require_for(self, previous: Ints) -> None:
        """Refuses a circuit whose measurements follow one another in another way."""
        if not np.array_equal(self.previous, previous):
            raise InputError(
                "The flags were counted for a circuit with other measurements "
                f"({len(self.previous)}, against {len(previous)}). Count them for this one."
            )


def single_reads(line: Timeline) -> Ints:
    """The steps that measure one qubit alone, so that a flag is certainly that qubit's."""
    return np.flatnonzero((line.record >= 0) & (line.partner < 0))


def previous_reads(line: Timeline) -> Ints:
    """`FlagCounts.previous`."""
    reads = single_reads(line)
    follows = np.flatnonzero(np.diff(line.qubit[reads]) == 0)
    previous = np.full(line.num_measurements, -1)
    previous[line.record[reads[follows + 1]]] = line.record[reads[follows]]
    return previous


def count_batches(line: Timeline, batches: Iterable[Bytes]) -> FlagCounts:
    """The counts of batches of bit-packed flags.

    >>> import stim
    >>> counts = count_batches(Timeline(stim.Circuit("M 0 0")), [np.array([[3], [2]], np.uint8)])
    >>> counts.flagged.tolist(), counts.again.tolist()
    ([1, 2], [0, 1])
    """
    previous, shots = previous_reads(line), 0
    flagged, again = np.zeros((2, len(previous)), np.int64)
    for rows in batches:
        _count(np.require(rows, requirements=("C", "W")), previous, flagged, again)
        shots += len(rows)
    return FlagCounts(shots, flagged, again, previous)


@kernel
def _count(rows: Bytes, previous: Ints, flagged: Ints, again: Ints) -> None:
    for row in rows:
        for byte in range(len(row)):
            if row[byte]:
                for record in range(8 * byte, min(8 * byte + 8, len(previous))):
                    if row[byte] >> (record & 7) & 1:
                        flagged[record] += 1
                        before = previous[record]
                        if before >= 0:
                            again[record] += row[before >> 3] >> (before & 7) & 1
