"""The scan of all pairs of detectors that share no class, and so should be independent.

A pair's *excess* is the number of shots in which both fire, less what independence predicts: the
sum over the blocks of consecutive shots of `fired_a * fired_b / shots`. So slow drift is no
correlation. Faster changes of all noise together are fitted as a common factor, by least squares
over the pairs, and taken off. So is the part of any fitted leakage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Floats, Hashes, Ints
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.shots import BlockCounts, OrdinaryShots
from stim_insitu._check.tails import poisson_sigmas
from stim_insitu._model.exclusive import weight_of


@dataclass(frozen=True)
class PairScanSettings:
    """The constants of the scan.

    Attributes:
        pairs_per_pass: The pairs that one pass over the shots counts, in 8 bytes each per thread.
        pairs_at_once: The pairs that are then tested at a time, which bounds the memory too.
        candidate_sigmas: Pairs beyond this z-score are kept, to be measured more closely.
        most_candidates: Only so many of them are kept, the most significant.
        fewest_pairs: With fewer pairs, a common factor cannot be told from a few stray errors.
        common_sigmas: The z-score at which a common factor is accepted.
        outlier_sigmas: Pairs this far from the common factor's part are left out of its fit.
        refits: How often those pairs are chosen again.
        most_with_leakage: Beside leakage, that fit takes at most so many pairs, since each is dear.
    """

    pairs_per_pass: int = 1 << 24
    pairs_at_once: int = 1 << 19
    candidate_sigmas: float = 3.0
    most_candidates: int = 1 << 19
    fewest_pairs: int = 30
    common_sigmas: float = 5
    outlier_sigmas: float = 4.5
    refits: int = 4
    most_with_leakage: int = 1 << 15


SETTINGS = PairScanSettings()

# `FittedLeakage.of_pairs` for the pairs at some indices.
Leaked: TypeAlias = Callable[[Ints], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class DistantPairs:
    """The pairs that may be correlated, most significant first.

    Attributes:
        pairs: Shape (pairs, 2).
        sigmas: Their z-scores, negative where the two fire together too seldom.
        tested: The number of pairs that were looked at.
        common_variance: The variance of a factor on all noise, from shot to shot within a block.
    """

    pairs: Ints
    sigmas: Floats
    tested: int
    common_variance: float


@dataclass(frozen=True, eq=False)
class PairExcess:
    """Pairs' `excess`, its `variance`, and the excess that a common factor of variance 1 gives.

    `slope` is the excess that an error of a small weight gives, over that weight.
    """

    excess: Floats
    variance: Floats
    common: Floats
    slope: Floats

    def take(self, rows: Ints) -> "PairExcess":
        return PairExcess(
            self.excess[rows], self.variance[rows], self.common[rows], self.slope[rows]
        )

    def less(self, weights: Floats, variances: Floats) -> "PairExcess":
        """Without the part of known noise, which flips both with these weights."""
        part = self.slope * np.expm1(4 * weights) / 4
        variance = self.variance + np.abs(part) + self.slope**2 * variances
        return PairExcess(self.excess - part, variance, self.common, self.slope)

    def beyond(self, common_variance: float) -> tuple[Floats, Floats]:
        """The excess and variance without the common factor's part, known only to first order."""
        if not common_variance:
            return self.excess, self.variance
        part = common_variance * self.common
        return self.excess - part, self.variance + part + (part / 4) ** 2


class _Independence:
    """What independence predicts, given each detector's rate in each block of shots."""

    def __init__(self, blocks: BlockCounts, links: sparse.csr_array) -> None:
        self._shots, self._links = blocks.total.shots, links
        rates = blocks.total.fired / self._shots
        self._fired = blocks.fired / np.sqrt(blocks.shots)[:, None]
        self._variances = rates * (1 - rates)
        self._signs = np.where(rates > 0.5, -1.0, 1.0)
        # The derivative of each detector's rate by a factor on all weights.
        self._means = np.abs(1 - 2 * rates)
        self._slopes = weight_of(rates) * self._means

    def compare(self, together: Ints, rows: Ints, first: int) -> tuple[Bools, PairExcess]:
        """Compares the pairs of the detectors `rows` with the detectors from `first` on.

        Returns a mask of the pairs that are tested, and the excess of those.
        """
        tested = rows[:, None] < np.arange(first, len(self._variances))
        tested[self._links[rows][:, first:].nonzero()] = False
        excess = together[rows - first] - self._fired[:, rows].T @ self._fired[:, first:]
        excess *= self._signs[rows, None] * self._signs[first:]

        def products(values: Floats) -> Floats:
            return np.asarray(np.outer(self._shots * values[rows], values[first:])[tested])

        variance = products(self._variances) + 0.01  # Above zero for a silent detector too.
        common, slope = products(self._slopes), products(self._means)
        return tested, PairExcess(excess[tested], variance, common, slope)


def scan_pairs(
    shots: OrdinaryShots,
    blocks: BlockCounts,
    links: sparse.csr_array,
    leakage: FittedLeakage | None = None,
) -> DistantPairs:
    """Tests every pair but the `links`, in as many passes as keep the memory bounded."""
    size, independence = links.shape[0], _Independence(blocks, links)
    pairs, sigmas = np.zeros((0, 2), np.int64), np.zeros(0)
    first, num_tested, common_variance = 0, 0, 0.0
    while first < size:
        # Each pass takes the next `height` rows of the upper triangle of detectors by detectors.
        width = size - first
        height = min(width, max(1, SETTINGS.pairs_per_pass // width))
        step = min(width, max(1, SETTINGS.pairs_at_once // width))
        together = _count_rows(shots, first, height, width)
        if first == 0:
            sample = np.arange(0, height, -(-height // step))
            tested, compared = independence.compare(together, sample, 0)
            row, column = np.nonzero(tested)
            leaked = partial(_leaked, leakage, tested, sample, 0) if leakage else None
            common_variance = common_variance_of(compared, column - sample[row], leaked)
        for start in range(first, first + height, step):
            rows = np.arange(start, min(start + step, first + height))
            tested, compared = independence.compare(together, rows, first)
            num_tested += len(compared.excess)
            leaked = partial(_leaked, leakage, tested, rows, first) if leakage else None
            chosen, scores = candidates(compared, common_variance, leaked)
            row, column = np.divmod(np.flatnonzero(tested)[chosen], width)
            pairs = np.vstack([pairs, np.column_stack([start + row, first + column])])
            sigmas = np.append(sigmas, scores)
            if len(sigmas) > 2 * SETTINGS.most_candidates:
                pairs, sigmas = most_significant(pairs, sigmas)
        first += height
    return DistantPairs(*most_significant(pairs, sigmas), num_tested, common_variance)


def _leaked(
    leakage: FittedLeakage, tested: Bools, rows: Ints, first: int, chosen: Ints
) -> tuple[Floats, Floats]:
    """Leakage's part in some of the pairs that `_Independence.compare` tested."""
    row, column = np.divmod(np.flatnonzero(tested)[chosen], tested.shape[1])
    return leakage.of_pairs(np.column_stack([rows[row], first + column]))


def _count_rows(shots: OrdinaryShots, first: int, height: int, width: int) -> Ints:
    """At `[i, j]`, for i < j, the shots that fire both detector `first + i` and `first + j`."""
    from stim_insitu._check.correlations.kernels import count_together

    def add(sliced: Hashes, tables: list[Ints]) -> None:
        count_together(sliced, first, tables[0])

    return shots.tally([(height, width)], add)[0]


def candidates(
    pairs: PairExcess, common_variance: float, leaked: Leaked | None
) -> tuple[Ints, Floats]:
    """The indices of the pairs beyond `candidate_sigmas`, and their z-scores."""
    excess, variance = pairs.beyond(common_variance)
    # The normal z-score is cheap and never the smaller, so it can sift the pairs first.
    sifted = np.flatnonzero(excess**2 > SETTINGS.candidate_sigmas**2 * variance)
    sigmas = poisson_sigmas(excess[sifted], variance[sifted])
    if leaked is not None:
        # Whether the fit has too much leakage is for its residuals to say.
        raised = sifted[sigmas > 0]
        beyond = pairs.take(raised).less(*leaked(raised)).beyond(common_variance)
        sigmas[sigmas > 0] = np.maximum(poisson_sigmas(*beyond), 0)
    keep = np.abs(sigmas) > SETTINGS.candidate_sigmas
    return sifted[keep], sigmas[keep]


def most_significant(pairs: Ints, sigmas: Floats) -> tuple[Ints, Floats]:
    order = np.argsort(-np.abs(sigmas), kind="stable")[: SETTINGS.most_candidates]
    return pairs[order], sigmas[order]


def common_variance_of(pairs: PairExcess, distances: Ints, leaked: Leaked | None) -> float:
    """The variance of a factor on all noise, or zero unless these pairs prove one.

    Leakage correlates detectors for some rounds, which must not pass for such a factor. So what
    was fitted of it is taken off, and the factor is no larger than the quarter of the pairs that
    lie furthest apart allows.
    """
    usable = np.flatnonzero(pairs.common > 0)
    if len(usable) < SETTINGS.fewest_pairs:
        return 0.0
    if leaked is not None:
        usable = usable[:: -(-len(usable) // SETTINGS.most_with_leakage)]
        weights, variances = leaked(usable)
        # The leakage's error is shared by all pairs, so it does not average out over them.
        rest = pairs.take(usable).less(weights, variances * len(usable))
        return common_variance_of(rest, distances[usable], None)
    overall, stderr = _fit_common_variance(pairs.take(usable))
    if overall < SETTINGS.common_sigmas * stderr:
        return 0.0
    furthest_first = usable[np.argsort(-distances[usable])]
    furthest = furthest_first[: max(SETTINGS.fewest_pairs, len(usable) // 4)]
    far, far_stderr = _fit_common_variance(pairs.take(furthest))
    return overall if overall < far + 2 * far_stderr else far


def _fit_common_variance(pairs: PairExcess) -> tuple[float, float]:
    """Fits `excess = v * common` by trimmed least squares. Returns v and its standard error."""
    estimate, information = max(0.0, float(np.median(pairs.excess / pairs.common))), 1.0
    for _ in range(SETTINGS.refits):
        kept = np.abs(poisson_sigmas(*pairs.beyond(estimate))) < SETTINGS.outlier_sigmas
        coefficients = pairs.common / pairs.variance * kept
        information = max(float(coefficients @ pairs.common), 1e-300)
        estimate = max(0.0, float(coefficients @ pairs.excess) / information)
    return estimate, information**-0.5
