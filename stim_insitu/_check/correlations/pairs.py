"""The scan of all pairs of detectors that share no class, and so should be independent."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Floats, Ints
from stim_insitu._check.shots import OrdinaryShots, Survey
from stim_insitu._check.tails import poisson_sigmas
from stim_insitu._model.exclusive import weight_of

# A pass over the shots counts a band of so many pairs, and they are judged a piece at a time.
_BAND, _PIECE = 1 << 24, 1 << 19
_SUGGESTIVE, _MOST_KEPT = 3.0, 1 << 19
# With fewer pairs than this, a factor common to all cannot be told from a few stray errors.
_FEWEST_PAIRS = 30


@dataclass(frozen=True, eq=False)
class DistantPairs:
    """The pairs that are suggestive, most significant first.

    Attributes:
        sigmas: Negative where the two fire together too seldom.
        tested: The number of pairs that were looked at.
        common_variance: That of a factor on all noise, from shot to shot within a block.
    """

    pairs: Ints
    sigmas: Floats
    tested: int
    common_variance: float


class _Scan:
    """What independence predicts, given each detector's rate in each block of shots."""

    def __init__(self, survey: Survey, links: sparse.csr_array) -> None:
        self._shots, self._links = survey.counts.shots, links
        rates = survey.counts.fired / self._shots
        self._fired = survey.fired / np.sqrt(survey.shots)[:, None]
        self._noise = rates * (1 - rates)
        self._signs = np.where(rates > 0.5, -1.0, 1.0)
        self._slopes = weight_of(rates) * np.abs(1 - 2 * rates)

    def piece(self, together: Ints, rows: Ints, first: int) -> tuple[Bools, Floats, Floats, Floats]:
        """Which pairs of some rows are tested, and then for each of those: its excess, its
        variance, and its excess for a common factor of variance one."""
        tested = rows[:, None] < np.arange(first, len(self._noise))
        tested[self._links[rows][:, first:].nonzero()] = False
        excess = together[rows - first] - self._fired[:, rows].T @ self._fired[:, first:]
        excess *= self._signs[rows, None] * self._signs[first:]
        variance, common = (
            np.outer(self._shots * x[rows], x[first:])[tested] for x in (self._noise, self._slopes)
        )
        return tested, excess[tested], variance + 0.01, common


def scan_pairs(shots: OrdinaryShots, survey: Survey, links: sparse.csr_array) -> DistantPairs:
    """Tests every pair but the `links`, in as many passes as keep the memory bounded."""
    from stim_insitu._check.correlations.kernels import count_together

    size, scan = links.shape[0], _Scan(survey, links)
    pairs, sigmas = np.zeros((0, 2), np.int64), np.zeros(0)
    first, count, spread = 0, 0, 0.0
    while first < size:
        width = size - first
        height, step = (min(width, max(1, cells // width)) for cells in (_BAND, _PIECE))
        (together,) = shots.tally(
            [(height, width)],
            lambda sliced, tables, first=first: count_together(sliced, first, tables[0]),  # type: ignore[misc]
        )
        if not first:
            sample = np.arange(0, height, -(-height // step))
            spread = _common_variance(sample, *scan.piece(together, sample, 0))
        for start in range(first, first + height, step):
            rows = np.arange(start, min(start + step, first + height))
            tested, excess, variance, common = scan.piece(together, rows, first)
            count += len(excess)
            if spread:
                excess, variance = _beyond(spread * common, excess, variance)
            # The normal tail is the shorter, so it lets through all that the exact one would.
            at = np.flatnonzero(excess**2 > _SUGGESTIVE**2 * variance)
            found = poisson_sigmas(excess[at], variance[at])
            keep = np.abs(found) > _SUGGESTIVE
            row, column = np.divmod(np.flatnonzero(tested)[at[keep]], width)
            pairs = np.vstack([pairs, np.c_[start + row, first + column]])
            sigmas = np.append(sigmas, found[keep])
            if len(sigmas) > 2 * _MOST_KEPT:
                pairs, sigmas = _strongest(pairs, sigmas)
        first += height
    return DistantPairs(*_strongest(pairs, sigmas), count, spread)


def _strongest(pairs: Ints, sigmas: Floats) -> tuple[Ints, Floats]:
    order = np.argsort(-np.abs(sigmas), kind="stable")[:_MOST_KEPT]
    return pairs[order], sigmas[order]


def _beyond(common: Floats, excess: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Takes off the common factor's part, which is known only to first order."""
    return excess - common, variance + common + (common / 4) ** 2


def _common_variance(rows: Ints, tested: Bools, *columns: Floats) -> float:
    """The variance of a factor on all noise, or zero unless the pairs of these rows prove one.

    Leakage correlates detectors for some rounds, which must not pass for such a factor. So it is
    no larger than the pairs that lie furthest apart allow.
    """
    row, column = np.nonzero(tested)
    live = np.flatnonzero(columns[2] > 0)
    if len(live) < _FEWEST_PAIRS:
        return 0.0
    spread, stderr = _fit_common(*(values[live] for values in columns))
    if spread < 5 * stderr:
        return 0.0
    furthest = live[np.argsort((rows[row] - column)[live])[: max(_FEWEST_PAIRS, len(live) // 4)]]
    far_spread, far_stderr = _fit_common(*(values[furthest] for values in columns))
    return spread if spread < far_spread + 2 * far_stderr else far_spread


def _fit_common(excess: Floats, variance: Floats, common: Floats) -> tuple[float, float]:
    """Least squares with its standard error, leaving out the pairs that stand out from it."""
    spread, information = max(0.0, float(np.median(excess / common))), 1.0
    for _ in range(4):
        ordinary = np.abs(poisson_sigmas(*_beyond(spread * common, excess, variance))) < 4.5
        weights = common / variance * ordinary
        information = max(float(weights @ common), 1e-300)
        spread = max(0.0, float(weights @ excess) / information)
    return spread, information**-0.5
