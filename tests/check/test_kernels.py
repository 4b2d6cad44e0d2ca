"""The compiled loops and the tails of `check`, against brute force."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse, stats

from stim_insitu._base.arrays import Ragged
from stim_insitu._check.correlations import kernels
from stim_insitu._check.outliers import event_tail
from stim_insitu._check.shots import _filling_the_kernels
from stim_insitu._check.tails import poisson_sigmas
from stim_insitu._counts.counting import sliced_blocks

BITS = np.random.default_rng(0).random((4200, 600)) < 0.3


def blocks():
    packed = np.packbits(BITS, axis=1, bitorder="little")
    return (block[0] for block in sliced_blocks([packed], BITS.shape[1]))


@pytest.mark.parametrize(("first", "rows"), [(0, 600), (0, 1), (9, 40), (599, 1)])
def test_pairs_are_counted_as_by_a_matrix_product(first, rows):
    together = np.zeros((rows, 600 - first), np.int64)
    for sliced in blocks():
        kernels.count_together(sliced, first, together)
    product = BITS.T.astype(np.float32) @ BITS
    assert np.array_equal(together, np.triu(product, 1)[first : first + rows, first:])


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_every_subset_has_its_parity_counted(size):
    sets = np.array([np.random.default_rng(k).permutation(600)[:size] for k in range(4)])
    odd = np.zeros((len(sets), 1 << size), np.int64)
    for sliced in blocks():
        kernels.count_subsets(sliced, sets, odd)
    for row, mask in np.ndindex(odd.shape):
        members = [d for bit, d in enumerate(sets[row]) if mask >> bit & 1]
        assert odd[row, mask] == (BITS[:, members].sum(axis=1) % 2).sum()


def test_classes_are_summed_by_their_overlap_with_a_set():
    rng = np.random.default_rng(1)
    holds, values = rng.random((60, 7)) < 0.5, rng.random((60, 2))
    holders = Ragged.from_pairs(*np.nonzero(holds.T), 7)
    sets = np.array(list(combinations(range(7), 3)))
    overlaps, holding = np.zeros((len(sets), 8)), np.zeros((len(sets), 2))
    kernels.sum_over_classes(holders.starts, holders.values, sets, values, overlaps, holding)
    for row, members in enumerate(sets):
        masks = holds[:, members] @ [1, 2, 4]
        assert overlaps[row, 1:] == pytest.approx(np.bincount(masks, values[:, 0], 8)[1:])
        assert holding[row] == pytest.approx(values[masks == 7].sum(axis=0))


@pytest.mark.parametrize(("triangles_only", "links"), [(False, 2), (True, 3)])
def test_each_connected_triple_is_listed_once(triangles_only, links):
    upper = np.triu(np.random.default_rng(2).random((14, 14)) < 0.35, 1)
    graph, room = sparse.csr_array(upper | upper.T), np.zeros((400, 3), np.int64)
    arguments = graph.indptr.astype(np.int64), graph.indices.astype(np.int64), triangles_only
    found = kernels.list_triples(*arguments, room)
    wanted = [list(t) for t in combinations(range(14), 3) if upper[np.ix_(t, t)].sum() >= links]
    assert sorted(np.sort(room[:found]).tolist()) == wanted
    assert kernels.list_triples(*arguments, room[: found - 1]) == -1


@pytest.mark.parametrize("mean", [0.001, 0.1, 3, 100, 1e5])
def test_sigmas_never_overstate_a_poisson_count_and_lose_little(mean):
    counts = stats.poisson.isf([1e-3, 1e-6, 1e-10], mean) + 1
    exact = stats.norm.isf(stats.poisson.sf(counts - 1, mean))
    sigmas = poisson_sigmas(counts - mean, mean)
    assert (sigmas < exact + 0.01).all()
    assert (sigmas > exact - 1).all()


def test_the_tail_of_events_is_poisson_or_with_more_variance_negative_binomial():
    singles, events = np.array([0.0, 1.0]), np.arange(30)
    assert event_tail(singles, 4, 4, 10**20, 30) == pytest.approx(
        stats.poisson.sf(events - 1, 4), rel=1e-3, abs=1e-12
    )
    assert event_tail(singles, 4, 8, 10**20, 30) == pytest.approx(
        stats.nbinom.sf(events - 1, 4, 0.5)
    )
    pairs = event_tail(np.array([0.0, 0.0, 1.0]), 4, 0, 10**20, 30)
    assert pairs[::2] == pytest.approx(stats.poisson.sf(events[:15] - 1, 2), rel=1e-3)


@pytest.mark.parametrize(
    ("sizes", "joined"), [([512] * 9, [4096, 512]), ([8190, 0, 8192, 7], [8190, 8192, 7])]
)
def test_short_batches_are_joined_and_no_shot_is_lost(sizes, joined):
    shots = np.arange(sum(sizes))[:, None]
    batches = list(_filling_the_kernels(iter(np.split(shots, np.cumsum(sizes)[:-1]))))
    assert list(map(len, batches)) == joined
    assert np.array_equal(np.concatenate(batches), shots)
