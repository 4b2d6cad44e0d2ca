"""The kernels against plain NumPy. Statistical margins are five standard errors."""

import numpy as np
import pytest
import stim

from stim_insitu._base.arrays import Ragged, scramble
from stim_insitu._leakage.episodes import draw_hits
from stim_insitu._predict.kernels import draw_exclusive, flip, uniform
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.postselection import PostSelection
from stim_insitu._predict.rare.chains import Chains
from stim_insitu._predict.rare.poisson import PoissonNoise
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.work import Work


def test_uniform_is_splitmix():
    state = np.zeros(1, np.uint64)
    expected = ((scramble(np.arange(5)) >> np.uint64(12)) + 0.5) * 2.0**-52
    assert [uniform(state) for _ in range(5)] == expected.tolist()


def test_flip_matches_numpy():
    rng = np.random.default_rng(0)
    table = rng.random((9, 21)) < 0.3
    bits = Ragged.from_lists([np.flatnonzero(row) for row in table])
    shot, symptom = rng.integers(0, 6, 40), rng.integers(0, 9, 40)
    rows, expected = np.zeros((6, 3), np.uint8), np.zeros((6, 21), bool)
    flip(rows, shot, symptom, bits.starts, bits.values)
    np.bitwise_xor.at(expected, shot, table[symptom])
    assert (rows == np.packbits(expected, axis=1, bitorder="little")).all()


def test_channels_are_drawn_exclusively_at_their_rates():
    chances, shots = np.array([0.3, 0.4, 1.0, 1e-30, 0.01]), 50_000
    first, totals = np.array([0, 2, 3, 3, 4, 5]), np.array([0.7, 1, 0, 1e-30, 0.01])
    found = np.empty((2, 100_000), np.int64)
    size = draw_exclusive(first, totals, chances, shots, np.ones(1, np.uint64), found)
    table = np.zeros((shots, 5))
    np.add.at(table, tuple(found[:, :size]), 1)
    assert table[:, :2].sum(axis=1).max() == 1
    assert (abs(table.mean(0) - chances) <= 5 * np.sqrt(chances * (1 - chances) / shots)).all()


@pytest.mark.parametrize("penalty", [0.0, 1.5])
def test_chains_reach_the_failing_sets_that_rejection_sampling_gives(penalty):
    dem = stim.DetectorErrorModel("""
        error(0.2) D0 L0
        error(0.05) D0 D1
        error(0.1) D1 D2
        error(0.02) D0 D1 ^ D2
        error(0.3) D2
        error(0.01) D1
    """)
    noise, rng, size = NoiseSampler.of(dem), np.random.default_rng(1), 6000
    mask = np.array([False, penalty > 0, False])
    shot_decoder = ShotDecoder(
        noise, "pymatching", None, PostSelection.of(noise.model.source, mask)
    )
    rates = PoissonNoise.of(noise, np.ones(3, bool))

    def table(hits):
        counts = np.zeros((len(hits), len(rates.rates)))
        np.add.at(counts, (hits.rows, hits.values), 1)
        return counts

    def rejection(hot):
        hits = draw_hits(hot, 400_000, rng)
        rows = rates.rows(hits)
        keep = shot_decoder.fails(rows) & (
            rng.random(len(rows)) < np.exp(-penalty * shot_decoder.violations(rows))
        )
        return hits.take(np.flatnonzero(keep))

    def sigmas(one, other):
        error = np.sqrt(one.var(0) / len(one) + other.var(0) / len(other))
        return abs(one.mean(0) - other.mean(0)) / error

    wanted = rejection(rates.rates)
    start = wanted.take(np.zeros(size, int))
    hits = np.zeros((size, 24), np.int32)
    hits[:, : start.sizes[0]] = start[0]
    states = hits, start.sizes, shot_decoder.violations(rates.rows(start)), rates.seeds(size, rng)
    hits, counts, *_ = Chains(rates, shot_decoder, size, 24, Work()).run(
        states, rates.rates, penalty, 400, rng
    )
    reached = table(
        Ragged.from_lists([h[:n] for h, n in zip(hits[-size:], counts[-size:], strict=True)])
    )
    assert sigmas(reached, table(wanted)).max() < 5
    assert sigmas(reached, table(rejection(1.5 * rates.rates))).max() > 5
