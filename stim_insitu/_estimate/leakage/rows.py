"""What leakage adds to an experiment's rows of moments, and the rows of its distant pairs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Floats, Ragged
from stim_insitu._counts.patterns import Windows
from stim_insitu._estimate.leakage.chains import Chains
from stim_insitu._estimate.leakage.pairs import PAIR_SIGNS
from stim_insitu._estimate.moments import Matrix, Moments
from stim_insitu._estimate.parts import TAIL, copies_of, part_of
from stim_insitu._leakage.means.means import LeakageMeans, LeakagePoint
from stim_insitu._leakage.timeline import Timeline


class LinearMeans:
    """Some linear combinations, `matrix @ log means`, of leakage's log means."""

    def __init__(self, chains: Chains, means: LeakageMeans, matrix: Matrix) -> None:
        self.chains, self.means, self.matrix = chains, means, matrix

    def at(self, values: Floats) -> "LinearPoint":
        point = self.means.at(self.chains.leakage(values))
        return LinearPoint(self.chains, self.matrix, point, self.chains.gains(values))


@dataclass(frozen=True, eq=False)
class LinearPoint:
    """Those combinations at some values of the unknowns, by which the derivatives are taken."""

    chains: Chains
    matrix: Matrix
    point: LeakagePoint
    gains: Floats

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.matrix @ self.point.log_means)

    def jacobian(self) -> Matrix:
        by_probability = self.point.jacobian(self.chains.names)
        return Matrix(self.matrix @ by_probability @ sparse.diags_array(self.gains))

    def gradient(self, weights: Floats) -> Floats:
        """Of `weights @ values`."""
        by_probability = self.point.gradient(self.matrix.T @ weights)
        return np.asarray(by_probability[:, self.chains.columns].ravel() * self.gains)


def window_means(line: Timeline, windows: Windows, spreading: Bools) -> LeakageMeans:
    return LeakageMeans.of_windows(
        line, windows.detectors, copies=windows.copies, stride=windows.stride, spreading=spreading
    )


def of_windows(chains: Chains, windows: Windows) -> LinearMeans:
    """The log means of all subsets of some windows."""
    each = sparse.eye_array(windows.starts[-1], format="csr")
    return LinearMeans(chains, window_means(chains.line, windows, chains.spreading), each)


def of_pairs(chains: Chains, pairs: Windows) -> LinearMeans:
    """The moments of distant pairs."""
    signs = sparse.kron(sparse.eye_array(len(pairs)), PAIR_SIGNS[None], format="csr")
    return LinearMeans(chains, window_means(chains.line, pairs, chains.spreading), signs)


def of_rows(chains: Chains, moments: Moments) -> LinearMeans:
    """The weights of the rows, read from the log means as the measured ones are."""
    sets, period, matrix = moments.plan.parities.sets, moments.plan.period, moments.reading()
    if period is None:
        means = LeakageMeans.of_sets(chains.line, sets, spreading=chains.spreading)
        return LinearMeans(chains, means, matrix)
    # Each row reads the sets at the shifts of its own part.
    parts = part_of(period, moments.plan.parities.first[moments.rows])
    keys = np.repeat(parts, np.diff(matrix.indptr)) * len(sets) + matrix.indices
    keys, columns = np.unique(keys, return_inverse=True)
    part, read = keys // len(sets), sets.take(keys % len(sets))
    shifted = Ragged(read.starts, read.values + (part == TAIL)[read.rows] * period.cut)
    means = LeakageMeans.of_sets(
        chains.line,
        shifted,
        copies=copies_of(period, part),
        stride=period.detectors,
        spreading=chains.spreading,
    )
    matrix = Matrix((matrix.data, columns, matrix.indptr), (len(moments), len(keys)))
    return LinearMeans(chains, means, matrix)
