"""Markov chains that move among the failing shots."""

import math
from typing import TypeAlias

import numpy as np

from stim_insitu._base.arrays import Array, Bytes, Floats, Hashes, Ints, Ragged, offsets, sum_by
from stim_insitu._predict.kernels import propose, random_state
from stim_insitu._predict.rare.poisson import PoissonNoise
from stim_insitu._predict.rare.rewrite import rewrite
from stim_insitu._predict.rare.settings import SETTINGS
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.work import Work

# For each chain: its hits, padded; their count; its violations; and its seeds.
States: TypeAlias = tuple[Array, Ints, Ints, Hashes]


class Chains:
    """Markov chains over failing sets of hits, moved in lockstep so as to decode in batches."""

    def __init__(
        self, poisson: PoissonNoise, shot_decoder: ShotDecoder, size: int, capacity: int, work: Work
    ) -> None:
        self._poisson, self._shot_decoder, self._work = poisson, shot_decoder, work
        bits, symptoms_at = poisson.bits, poisson.symptoms_at
        self._graph = (
            bits.starts,
            poisson.detectors.sizes,
            bits.values,
            symptoms_at.starts,
            symptoms_at.values,
        )
        self._out: tuple[Array, Ints, Ints, Floats, Bytes] = (
            np.zeros((size, capacity), np.int32),
            np.zeros(size, np.int64),
            np.zeros(size, np.int64),
            np.zeros(size),
            np.zeros((size, poisson.noise.width), np.uint8),
        )

    def run(
        self,
        states: States,
        raised: Floats,
        penalty: float,
        steps: int,
        rng: np.random.Generator,
    ) -> States:
        """Snapshots of the chains' states. A violation costs `penalty`."""
        hits, counts, violations, seeds = states
        symptoms_at = self._poisson.symptoms_at
        selects = self._shot_decoder.selection.reads_detectors
        tables = (
            np.append(0, np.cumsum(raised)),
            np.append(0, np.cumsum(raised[symptoms_at.values])),
            sum_by(symptoms_at.rows, raised[symptoms_at.values], len(symptoms_at)),
        )
        # A refresh should spare, about as often as not, all the hits that cause the failure.
        essential = max(1.0, float(counts.mean() - raised.sum()))
        shares = SETTINGS.postselected_move_shares if selects else SETTINGS.move_shares
        mix = np.array([*shares, 1 / essential])
        state, kept = random_state(rng), []
        new_hits, new_counts, chains, slack, rows = self._out
        tries = int(SETTINGS.rewrites_per_hit * counts.mean())
        for step in range(1, steps + 1):
            if selects and (penalty == math.inf or step % SETTINGS.penalty_steps == 0):
                lookup = self._poisson.lookup
                rewrite(hits, counts, self._graph, tables, raised, lookup, tries, state)
            if seeds.size and step % SETTINGS.steps_per_reseed == 0:
                made, new_seeds = self._reseed(hits, counts, seeds, rng)
            else:
                made = propose(
                    hits, counts, self._graph, tables, mix, self._poisson.base, state, self._out
                )
                new_seeds = seeds[chains[:made]]
            if seeds.size:  # The kernel does not know what a leak flips.
                proposed = ragged(new_hits[:made], new_counts[:made])
                rows[:made] = self._poisson.rows(proposed, new_seeds)
            if selects:
                found = self._shot_decoder.violations(rows[:made])
                cost = min(penalty, 1e9) * (found - violations[chains[:made]])
                tried = np.flatnonzero(slack[:made] > cost)
                self._work.spend(made - len(tried))  # Their violations alone refuse these.
                taken = tried[self._work.decode(self._shot_decoder.fails, rows[tried])]
                violations[chains[taken]] = found[taken]
            else:
                taken = np.flatnonzero(self._work.decode(self._shot_decoder.fails, rows[:made]))
            moved = chains[taken]
            hits[moved], counts[moved] = new_hits[taken], new_counts[taken]
            seeds[moved] = new_seeds[taken]
            if (steps - step) % max(1, steps // SETTINGS.snapshots) == 0:
                kept.append((hits.copy(), counts.copy(), violations.copy(), seeds.copy()))
        hits, counts, violations, seeds = map(np.concatenate, zip(*kept, strict=True))
        return hits, counts, violations, seeds

    def _reseed(
        self, hits: Array, counts: Ints, seeds: Hashes, rng: np.random.Generator
    ) -> tuple[int, Hashes]:
        """Proposes, as `propose` does, to redraw a random share of each leaky chain's seeds.

        The seeds of a chain without leaks decide nothing, so they are all redrawn at once.
        """
        is_hit = np.arange(hits.shape[1]) < counts[:, None]
        leaks = (is_hit & (hits >= self._poisson.num_paulis)).any(axis=1)
        fresh, leaky = self._poisson.seeds(len(counts), rng), np.flatnonzero(leaks)
        seeds[~leaks] = fresh[~leaks]
        made, columns = len(leaky), seeds.shape[1]
        share = float(columns) ** -rng.random((made, 1))
        new_hits, new_counts, chains, slack, _ = self._out
        new_hits[:made], new_counts[:made], chains[:made] = hits[leaky], counts[leaky], leaky
        slack[:made] = rng.standard_exponential(made)
        return made, np.where(rng.random((made, columns)) < share, fresh[leaky], seeds[leaky])


def ragged(hits: Array, counts: Ints) -> Ragged:
    """Padded hits as rows of their own lengths."""
    return Ragged(
        offsets(counts), hits[np.arange(hits.shape[1]) < counts[:, None]].astype(np.int64)
    )
