"""The head, body and tail of a short model, and the noise that their rows of moments share."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints, Ragged, find
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model

HEAD, BODY, TAIL = range(3)
_CHUNK = 1 << 20


def part_of(period: Period, first_detectors: Ints) -> Ints:
    """The part of each set of detectors, given its first."""
    ends = [period.start, period.end]
    return np.asarray(np.searchsorted(ends, first_detectors, side="right"), np.int64)


def copies_of(period: Period, parts: Ints) -> Ints:
    """How many sets of the long model a set of each of these parts stands for."""
    return np.where(parts == BODY, period.copies, 1)


def pair_products(model: Model, values: Floats, a: Ints, b: Ints) -> tuple[Ints, Floats]:
    """For pairs of detectors `a < b`: their copies, and `values[a] * values[b]` averaged over them.

    Args:
        values: One for each detector of the long model.
    """
    if model.fold is None:
        return np.ones(len(a), np.int64), values[a] * values[b]
    period = model.fold.period
    parts, last = part_of(period, a), period.cut
    shift = np.where(parts == TAIL, last, 0)
    products = values[a + shift] * values[b + shift]
    body = np.flatnonzero(parts == BODY)
    copies = np.lib.stride_tricks.sliding_window_view(values, last + 1)[:, :: period.detectors]
    step = max(1, _CHUNK // period.copies)
    for start in range(0, len(body), step):
        at = body[start : start + step]
        products[at] = np.einsum("ij,ij->i", copies[a[at]], copies[b[at]]) / period.copies
    return copies_of(period, parts), products


@dataclass(frozen=True, eq=False)
class NoiseSources:
    """The independent noises on the moments that the rows' weights are made from.

    A source is one row's moment as one part reads it. The first sources are the rows themselves,
    each read by its own part.

    Attributes:
        row, part: Of each source.
        unmix: Rows by sources: the coefficient of each source in each row's weight.
    """

    row: Ints
    part: Ints
    unmix: sparse.csr_array

    @staticmethod
    def of(period: Period, sets: Ragged, unmix: sparse.csr_array) -> "NoiseSources":
        """The sources of rows with these sets, whose weights are `unmix @ moments`."""
        count, first = len(sets), sets.values[sets.starts[:-1]]
        parts = part_of(period, first)
        reader, column = np.repeat(parts, np.diff(unmix.indptr)), unmix.indices.astype(np.int64)

        # Summed over the copies, a set and its shift by a period are the same counts but for one.
        across = np.flatnonzero((reader == BODY) & (parts[column] != BODY))
        outside, index = np.unique(column[across], return_inverse=True)
        moved = sets.take(outside)
        shift = (first[outside] - period.start) // period.detectors * period.detectors
        twin = find(sets.hashes(), Ragged(moved.starts, moved.values - shift[moved.rows]).hashes())
        column[across] = np.where(twin >= 0, twin, outside)[index]

        foreign = reader != parts[column]
        extra, index = np.unique(reader[foreign] * count + column[foreign], return_inverse=True)
        column[foreign] = count + index
        matrix = sparse.csr_array(
            (unmix.data.copy(), column, unmix.indptr.copy()), (count, count + len(extra))
        )
        matrix.sum_duplicates()
        return NoiseSources(
            np.append(np.arange(count), extra % count), np.append(parts, extra // count), matrix
        )
