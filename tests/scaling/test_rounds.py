"""The line over the rounds, on counts alone."""

import numpy as np
import pytest

from stim_insitu._scaling.points import counted_point
from stim_insitu._scaling.rounds import line_through

RATE, ENDS = 0.01, 0.03


def chance(rounds):
    return (1 - (1 - 2 * ENDS) * (1 - 2 * RATE) ** rounds) / 2


def line(failures, shots, rng):
    return line_through([counted_point(k, shots, r, 1, rng) for r, k in failures.items()])


def test_exact_counts_give_exact_rates_without_the_points_that_cannot_serve():
    counts = {rounds: round(1e12 * chance(rounds)) for rounds in (3, 9, 40)}
    found = line({1: 0, **counts, 5000: 5 * 10**11}, 10**12, np.random.default_rng(1))
    assert [each.rounds for each in found.used] == [3, 9, 40]
    assert found.per_round.rate_interval(1).value == pytest.approx(RATE)
    assert found.ends.rate_interval(1).value == pytest.approx(ENDS)


def test_intervals_hold_as_often_as_they_say():
    rng = np.random.default_rng(1)
    held = 0
    for _ in range(100):
        counts = {rounds: rng.binomial(300, chance(rounds)) for rounds in (2, 5, 10, 20)}
        found = line(counts, 300, rng).per_round.rate_interval(1)
        held += found.low <= RATE <= found.high
        assert found.high - found.low < 2 * RATE
    assert held >= 88


def test_points_off_the_line_widen_the_interval():
    def width(bump):
        counts = {r: round(1e6 * chance(r) * (1 + bump * (r == 9))) for r in (3, 9, 15)}
        found = line(counts, 10**6, np.random.default_rng(1)).per_round.interval()
        return found.high - found.low

    assert width(0.1) > 10 * width(0)
