"""One replica of the rare-event estimate: failing shots, followed from strong noise to the real.

This is waste-free sequential Monte Carlo (Dau and Chopin). Chains move among the failing sets of
hits. Their states are weighted by how much likelier they are at the next, weaker noise; the mean
weight is the ratio of the two failure rates, and the next chains start from states drawn by weight.
"""

import math
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._predict.kernels import propose, random_state
from stim_insitu._predict.rare.poisson import Rates, draw_hits
from stim_insitu._predict.shot_decoder import Judge

_HOTTEST_RATE = 0.5
_START_RATE = 0.01
_SNAPSHOTS = 16
# The spread of the logarithm of the weights from one level to the next.
_STRIDE = 0.9


@dataclass(frozen=True)
class Start:
    """The heat at which sampling finds failures, the share of shots that fail there, its cost."""

    heat: float
    rate: float
    decodes: int


@dataclass(frozen=True, eq=False)
class Replica:
    """Failing sets of hits whose weights add up to an estimate of the failure rate."""

    hits: Ragged
    weights: Floats
    decodes: int


def tilts(rates: Rates) -> Floats:
    """How fast the logarithm of each rate grows with the heat, which runs from 0 to 1.

    A power of the rates, unlike a multiple, keeps the order of the fault sets' probabilities.
    """
    return np.maximum(np.log(_HOTTEST_RATE / rates.sizes), 0)


def find_start(rates: Rates, judge: Judge, rng: np.random.Generator) -> Start:
    """Raises the heat until about one shot in a hundred fails."""
    tilt, heat, decodes, shots = tilts(rates), 0.0, 0, 512
    best = Start(0.0, 0.0, 0)
    while True:
        hot = rates.sizes * np.exp(heat * tilt)
        rate = float(judge.fails(rates.rows(draw_hits(hot, shots, rng))).mean())
        decodes += shots
        best = Start(heat, rate, decodes) if rate > best.rate else best
        slope = float(hot @ tilt / hot.sum())
        if rate >= _START_RATE or heat >= 1 or slope == 0:
            return Start(best.heat, best.rate, decodes)
        heat = min(1.0, heat + min(math.log(1.2 if hot.sum() > 0.2 else 3) / slope, 0.05))


class Chains:
    """Markov chains over failing sets of hits, moved in lockstep so as to decode in batches."""

    def __init__(self, rates: Rates, judge: Judge, size: int, room: int) -> None:
        self._rates, self._judge = rates, judge
        bits, near = rates.bits, rates.near
        self._graph = bits.starts, rates.detectors.sizes, bits.values, near.starts, near.values
        self._out = (
            np.zeros((size, room), np.int32),
            np.zeros(size, np.int64),
            np.zeros(size, np.int64),
            np.zeros(size),
            np.zeros((size, rates.noise.width), np.uint8),
        )
        self.decodes = 0

    def run(
        self,
        states: tuple[Array, Ints, Ints],
        hot: Floats,
        penalty: float,
        steps: int,
        rng: np.random.Generator,
    ) -> tuple[Array, Ints, Ints]:
        """Snapshots of the chains' hits, counts and violations. A violation costs `penalty`."""
        hits, counts, violations = states
        near, selects = self._rates.near, self._judge.selection.reads_detectors
        tables = (
            np.append(0, np.cumsum(hot)),
            np.append(0, np.cumsum(hot[near.values])),
            sum_by(near.rows, hot[near.values], len(near)),
        )
        # A refresh should spare, about as often as not, all the hits that cause the failure.
        essential = max(1.0, float(counts.mean() - hot.sum()))
        mix = np.array([*((0.25, 0.3, 0.6) if selects else (0.55, 0.6, 1.0)), 1 / essential])
        state, kept = random_state(rng), []
        new_hits, new_counts, chains, slack, rows = self._out
        for step in range(1, steps + 1):
            made = propose(
                hits, counts, self._graph, tables, mix, self._rates.base, state, self._out
            )
            if selects:
                found = self._judge.violations(rows[:made])
                cost = min(penalty, 1e9) * (found - violations[chains[:made]])
                tried = np.flatnonzero(slack[:made] > cost)
                taken = tried[self._judge.fails(rows[tried])]
                violations[chains[taken]], made = found[taken], len(tried)
            else:
                taken = np.flatnonzero(self._judge.fails(rows[:made]))
            moved = chains[taken]
            hits[moved], counts[moved] = new_hits[taken], new_counts[taken]
            self.decodes += made
            if (steps - step) % max(1, steps // _SNAPSHOTS) == 0:
                kept.append((hits.copy(), counts.copy(), violations.copy()))
        hits, counts, violations = (np.concatenate(part) for part in zip(*kept, strict=True))
        return hits, counts, violations


def _ragged(hits: Array, counts: Ints) -> Ragged:
    return Ragged(
        offsets(counts), hits[np.arange(hits.shape[1]) < counts[:, None]].astype(np.int64)
    )


def _first_failures(
    rates: Rates, judge: Judge, hot: Floats, shots: int, rng: np.random.Generator
) -> Ragged:
    size, parts = rates.noise.batch_size(float(hot.sum())), []
    for done in range(0, shots, size):
        hits = draw_hits(hot, min(size, shots - done), rng)
        parts.append(hits.take(np.flatnonzero(judge.fails(rates.rows(hits)))))
    return Ragged.concatenate(parts)


def anneal(
    rates: Rates, judge: Judge, start: Start, size: int, steps: int, rng: np.random.Generator
) -> Replica:
    """One estimate, from `size` chains that take `steps` steps at each level."""
    tilt, heat = tilts(rates), start.heat
    hot = rates.sizes * np.exp(heat * tilt)
    shots = int(size / max(start.rate, _START_RATE / 4))
    found = _first_failures(rates, judge, hot, shots, rng)
    if not len(found):
        return Replica(found, np.zeros(0), shots)
    counts, violations = found.sizes, judge.violations(rates.rows(found))
    room = int(counts.max() + 6 * math.sqrt(counts.max())) + 16
    hits = np.zeros((len(found), room), np.int32)
    hits[np.arange(room) < counts[:, None]] = found.values
    weights, log_scale = np.ones(len(found)), -math.log(shots)
    chains = Chains(rates, judge, size, room)
    penalty = 0.0 if judge.selection.reads_detectors else math.inf
    while heat > 0 or penalty < math.inf:
        total = weights.sum()
        if total == 0:
            break
        marks = (np.arange(size) + rng.random()) * (total / size)
        picks = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)
        states = hits[picks], counts[picks], violations[picks]
        hits, counts, violations = chains.run(states, hot, penalty, steps, rng)
        log_scale += math.log(total / len(counts))
        # Post-selection comes in first, while the noise is strong enough to complete a logical.
        if penalty < math.inf:
            if (violations == 0).mean() > 0.3 or penalty > 40:
                logs, penalty = np.where(violations == 0, 0.0, -np.inf), math.inf
            else:
                change = min(1.0, _STRIDE / max(float(violations.std()), 1e-9))
                logs, penalty = -change * violations, penalty + change
        else:
            held = _ragged(hits, counts)
            energies = sum_by(held.rows, tilt[held.values], len(held))
            # The second term keeps a step below a factor of about 2 in the rates of the hits.
            spread = max(float(energies.std()), 1.2 * energies.sum() / max(counts.sum(), 1), 1e-9)
            change = heat / math.ceil(heat * spread / _STRIDE)
            heat, before = (heat - change if change < heat else 0.0), hot.sum()
            hot = rates.sizes * np.exp(heat * tilt)
            logs = before - hot.sum() - change * energies
        top = float(logs.max()) if np.isfinite(logs.max()) else 0.0
        weights, log_scale = np.exp(logs - top), log_scale + top
    live = np.flatnonzero(weights)
    scaled = weights[live] * math.exp(log_scale)
    return Replica(_ragged(hits[live], counts[live]), scaled, shots + chains.decodes)
