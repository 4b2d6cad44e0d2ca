"""Telling an error in one round from one that repeats.

The search gives an error's mean over the copies. Here the weight that flips its first and last
detector, `ln(m_ab / (m_a m_b)) / 4`, is measured in each copy by itself. If one copy stands out
from the others by most of the error's total, the error is that copy's.
"""

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, Ragged, offsets, ranges
from stim_insitu._base.table import Table
from stim_insitu._check.shots import OrdinaryShots
from stim_insitu._check.tails import poisson_sigmas, significant_sigmas
from stim_insitu._counts.patterns import Windows
from stim_insitu._model.exclusive import hadamard, probability_of, weight_of

# Counting single copies takes 512 bytes for each detector of a shot, and these bound the memory.
_MOST_DETECTORS, _MOST_PAIRS = 200_000, 500_000


def with_single_copies(errors: Table, shots: OrdinaryShots) -> Table:
    """The table, with each error that lies in one of its copies listed as that copy alone."""
    columns = {name: list(errors[name]) for name in errors.columns}
    rows = [k for k, row in enumerate(errors) if row["copies"] > 1 and len(row["detectors"]) > 1]
    rows = rows[: np.count_nonzero(np.cumsum(errors["copies"][rows]) <= _MOST_PAIRS)]
    if not rows or shots.stream.num_detectors > _MOST_DETECTORS:
        return errors
    copies, stride = errors["copies"][rows], int(errors["stride"][0])
    ends = np.array([[errors["detectors"][k][end] for end in (0, -1)] for k in rows])
    pairs = np.repeat(ends, copies, axis=0) + stride * ranges(0 * copies, copies)[:, None]
    weights, samples = _pair_weights(pairs, shots)
    for k, own in zip(rows, np.split(weights, offsets(copies)[1:-1]), strict=True):
        copy = int(own.argmax())
        others = np.delete(own, copy)
        excess, variance = own[copy] - others.mean(), others.var() + samples**-2
        stands_out = poisson_sigmas(excess, variance, 1 / samples) > significant_sigmas(len(own))
        if stands_out and 2 * excess > len(own) * weight_of(errors["probability"][k : k + 1])[0]:
            probability = float(probability_of(np.asarray(excess)))
            columns["detectors"][k] = [d + copy * stride for d in columns["detectors"][k]]
            columns["probability"][k], columns["copies"][k] = probability, 1
            columns["stderr"][k] = np.sqrt(variance + probability * (1 - probability) / samples)
    arrays = {name: np.array(values) for name, values in columns.items() if name != "detectors"}
    return Table({"detectors": columns["detectors"], **arrays})


def _pair_weights(pairs: Ints, shots: OrdinaryShots) -> tuple[Floats, float]:
    """The weight that flips both detectors of each pair, and the number of shots."""
    sets = Ragged(2 * np.arange(len(pairs) + 1), pairs.ravel())
    (histogram,) = shots.patterns([Windows(sets, np.ones(len(pairs), np.int64), 0)])
    sums = hadamard(histogram.reshape(-1, 4).astype(np.float64))
    logs = np.log(np.maximum(np.abs(sums), 1) / sums[:, :1])
    return (logs[:, 3] - logs[:, 1] - logs[:, 2]) / 4, float(sums[0, 0])
