"""The scan of the pairs of a folded model that share no class, each summed over its copies.

As in `correlations.pairs`, a pair's excess is the number of times that both fire, less what
independence predicts. That is taken copy by copy, from the detectors' own rates, so that a round
that stands out is no correlation. The covariance of the rates over the blocks of shots is added.
"""

from functools import partial

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints, ranges
from stim_insitu._check.correlations import pairs as scan
from stim_insitu._check.fold.stretch import Stretch
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.shots import BlockCounts, OrdinaryShots
from stim_insitu._model.exclusive import weight_of


def scan_repeated_pairs(
    stretch: Stretch,
    shots: OrdinaryShots,
    blocks: BlockCounts,
    links: sparse.csr_array,
    leakage: FittedLeakage | None,
) -> scan.DistantPairs:
    """Tests the pairs within the stretch's span, but for the `links`."""
    pairs = _unlinked_pairs(stretch, links)
    if not len(pairs):
        return scan.DistantPairs(pairs, np.zeros(0), 0, 0.0)
    step = scan.SETTINGS.pairs_per_pass // 16  # Here a pair takes about 16 numbers.
    pieces = [
        _compare(stretch, blocks, some, stretch.count(shots, [some])[0][:, 3])
        for some in np.split(pairs, range(step, len(pairs), step))
    ]
    compared = scan.PairExcess(*np.concatenate(pieces, axis=1))
    # The head and the tail have too few samples for the common factor, which takes a median.
    body = np.flatnonzero(stretch.repeats.in_body(pairs[:, 0]))
    of_body = partial(_leaked, leakage, stretch, pairs[body]) if leakage else None
    distances = np.diff(pairs[body])[:, 0]
    common_variance = scan.common_variance_of(compared.take(body), distances, of_body)
    of_all = partial(_leaked, leakage, stretch, pairs) if leakage else None
    chosen, sigmas = scan.candidates(compared, common_variance, of_all)
    found = scan.most_significant(pairs[chosen], sigmas)
    return scan.DistantPairs(*found, len(pairs), common_variance)


def _leaked(
    leakage: FittedLeakage, stretch: Stretch, pairs: Ints, chosen: Ints
) -> tuple[Floats, Floats]:
    return leakage.of_pairs(*stretch.in_long_model(pairs[chosen]))


def _unlinked_pairs(stretch: Stretch, links: sparse.csr_array) -> Ints:
    repeats = stretch.repeats
    first = np.flatnonzero(repeats.is_name(np.arange(repeats.size)[:, None]))
    partners = np.minimum(stretch.span * repeats.step, repeats.size - 1 - first)
    a, b = np.repeat(first, partners), ranges(first + 1, partners)
    rows, columns = links.nonzero()
    linked = np.isin(a * repeats.size + b, rows.astype(np.int64) * repeats.size + columns)
    return np.column_stack([a, b])[~linked]


def _compare(stretch: Stretch, blocks: BlockCounts, pairs: Ints, together: Ints) -> Floats:
    """The rows of a `PairExcess`, given how often both detectors of each pair fired."""
    from stim_insitu._check.correlations.kernels import sum_products

    shots, (a, b) = blocks.total.shots, pairs.T
    shift, copies = stretch.first_copies(a, b)
    block_rates = blocks.fired / (blocks.shots[:, None] * blocks.copies.number)
    mean_rates = np.average(block_rates, axis=0, weights=blocks.shots)
    # A single shot gives no rate for each copy, so there the copies share theirs.
    rates = blocks.total.fired / shots if shots > 1 else blocks.copies.repeated(mean_rates)
    kept = max(shots - 1, 1) / shots  # The share of a covariance that measured rates leave.

    def products(values: Floats) -> Floats:
        sums = np.zeros(len(pairs))
        sum_products(values, a + shift, b + shift, copies, stretch.repeats.step, sums)
        return shots * sums

    excess = together - products(rates)
    variance = products(rates * (1 - rates)) / kept * np.where(copies > 1, stretch.inflation, 1)
    a, b = stretch.short[a], stretch.short[b]
    for size, deviations in zip(blocks.shots, block_rates - mean_rates, strict=True):
        excess -= size * copies * deviations[a] * deviations[b]
    signs = np.where(mean_rates > 0.5, -1.0, 1.0)
    slopes = weight_of(mean_rates) * np.abs(1 - 2 * mean_rates)
    common = kept * shots * copies * slopes[a] * slopes[b]
    slope = kept * shots * copies * np.abs((1 - 2 * mean_rates[a]) * (1 - 2 * mean_rates[b]))
    return np.stack([excess * signs[a] * signs[b], variance + 0.01, common, slope])
