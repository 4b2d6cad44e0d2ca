"""Exclusive channels as independent pseudo-faults, exactly, by a Walsh-Hadamard transform.

A pseudo-fault's *weight* is `w = -log(mu) / 2`, with `mu` the paper's transformed eigenvalue. It is
the fault's probability at first order, weights add where faults merge, and a set of weights gives
the parity of a set of detectors the mean `exp(-2 * sum of the weights that flip it)`.
"""

from functools import cache

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, offsets, sum_by

_SMALLEST_EIGENVALUE = 1e-12


def probability_of(weight: Array) -> Floats:
    """The probability of an independent error of this weight."""
    return np.asarray(-0.5 * np.expm1(-2 * weight), np.float64)


def weight_of(probability: Array) -> Floats:
    """The weight of an independent error, or of its complement if that is the rarer."""
    rarer = np.minimum(probability, 1 - probability)
    return np.asarray(-0.5 * np.log1p(np.maximum(-2 * rarer, _SMALLEST_EIGENVALUE - 1)))


@cache
def _signs(size: int) -> Floats:
    index = np.arange(size)
    return np.asarray(1.0 - 2 * (np.bitwise_count(index[:, None] & index) & 1))


def hadamard(table: Floats) -> Floats:
    """The unnormalised Walsh-Hadamard transform of each row."""
    rows, size = table.shape
    if size <= 64:
        return table @ _signs(size)
    # It is the transform of the low bits and then of the high bits, which two small products do.
    low = 1 << size.bit_length() // 2
    partly = (table.reshape(-1, low) @ _signs(low)).reshape(rows, size // low, low)
    return (_signs(size // low) @ partly).reshape(rows, size)


class Slots:
    """Every sum of each channel's generators, laid out so that channels of one rank are a table."""

    def __init__(self, ranks: Ints, channel_of_fault: Ints, slot_of_fault: Ints) -> None:
        order = np.argsort(ranks, kind="stable")
        ends = offsets(1 << ranks[order])
        self.size = int(ends[-1])
        self.first = np.empty(len(ranks), np.int64)
        self.first[order] = ends[:-1]
        self.channel = np.repeat(order, 1 << ranks[order])
        self.of_fault = self.first[channel_of_fault] + slot_of_fault
        self._tables: list[tuple[Ints, slice, int]] = []
        for rank in np.flatnonzero(np.bincount(ranks)).tolist():
            members = np.flatnonzero(ranks == rank)
            start = int(self.first[members[0]])
            self._tables.append((members, slice(start, start + (len(members) << rank)), rank))

    def combine(self, generators: Array, rank: Ints) -> Array:
        """For each slot, the XOR of a value of each of its generators."""
        result, start = np.zeros(self.size, generators.dtype), offsets(rank)
        for members, span, bits in self._tables:
            table = result[span].reshape(len(members), -1)
            for bit in range(bits):
                value = generators[start[members] + bit, None]
                table[:, 1 << bit : 2 << bit] = table[:, : 1 << bit] ^ value
        return result

    def _flips(self, probabilities: Floats) -> list[Floats]:
        """For each channel and each parity of its generators, the chance that a fault flips it."""
        flat = sum_by(self.of_fault, probabilities, self.size)
        tables = [hadamard(flat[span].reshape(len(m), -1)) for m, span, _ in self._tables]
        return [(table[:, :1] - table) / 2 for table in tables]

    def load(self, probabilities: Floats) -> Floats:
        """Each channel's largest chance of flipping a parity. It is fully mixing at one half."""
        result = np.zeros(len(self.first))
        for (members, _, _), flips in zip(self._tables, self._flips(probabilities), strict=True):
            result[members] = flips.max(axis=1)
        return result

    def weights(self, probabilities: Floats) -> Floats:
        """The weight of each slot's pseudo-fault, from the sizes of the eigenvalues."""
        result = np.zeros(self.size)
        for (_, span, rank), flips in zip(self._tables, self._flips(probabilities), strict=True):
            table = hadamard(weight_of(flips)) * (-2 / (1 << rank))
            # What is left of an exact zero after rounding must not become a line of a DEM.
            table[np.abs(table) < 1e-14 * np.abs(table[:, :1])] = 0
            table[:, 0] = 0
            result[span] = table.ravel()
        return result

    def slopes(self, probabilities: Floats) -> Floats:
        """For each fault, the derivative of its own slot's weight by its probability."""
        result = np.zeros(self.size)
        for (_, span, rank), flips in zip(self._tables, self._flips(probabilities), strict=True):
            table = hadamard(1 / np.maximum(np.abs(1 - 2 * flips), 1e-6)) / (1 << rank)
            result[span] = (table[:, :1] - table).ravel()
        return np.asarray(result[self.of_fault])

    def gradient(self, probabilities: Floats, by_weight: Floats) -> Floats:
        """Turns a derivative by each slot's weight into one by each fault's probability."""
        result = np.zeros(self.size)
        for (_, span, rank), flips in zip(self._tables, self._flips(probabilities), strict=True):
            table = by_weight[span].reshape(flips.shape).copy()
            table[:, 0] = 0
            means = np.copysign(np.maximum(np.abs(1 - 2 * flips), 1e-6), 1 - 2 * flips)
            table = hadamard(hadamard(table) / means) / (1 << rank)
            result[span] = (table - table[:, :1]).ravel()
        return np.asarray(result[self.of_fault])

    def inverted(self, probabilities: Floats) -> Bools:
        """The slots that fire more often than not, and so invert their detectors."""
        flat = sum_by(self.of_fault, probabilities, self.size)
        flat[self.first] = 0
        nothing = 1 - sum_by(self.channel, flat, len(self.first))
        result = np.zeros(self.size, bool)
        for members, span, _ in self._tables:
            table = flat[span].reshape(len(members), -1)
            rows = np.flatnonzero(table.max(axis=1) > nothing[members] + 1e-9)
            result[self.first[members[rows]] + table[rows].argmax(axis=1)] = True
        return result
