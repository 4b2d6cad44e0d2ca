"""Small failing sets of symptoms, found by search, and the share of the rate that holds one.

A short cut through the code can dominate at the real noise and yet be lost among the many long
paths at strong noise, where annealing starts. So the failures are split in two: those that contain
a *core* are estimated here by importance sampling (Karp and Luby), and annealing keeps the rest.
The split is exact whichever cores are found. A leak fails only with some seeds, and is in no core.
"""

import itertools
import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from stim_insitu._base.arrays import Array, Bools, Bytes, Floats, Hashes, Ragged, sum_by
from stim_insitu._leakage.episodes import draw_hits
from stim_insitu._predict.rare.poisson import PoissonNoise
from stim_insitu._predict.rare.settings import SETTINGS
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.work import Work


class Cores:
    """The failing single symptoms, the failing pairs if few, and parts of the likeliest logicals.

    Attributes:
        sets: The symptoms of each core, the likeliest core first.
        partial: Marks the cores of a size that was not listed in full, so others like them exist.
    """

    def __init__(
        self,
        poisson: PoissonNoise,
        shot_decoder: ShotDecoder,
        max_decodes: int,
        work: Work,
        rng: np.random.Generator,
    ) -> None:
        self._poisson, self._shot_decoder = poisson, shot_decoder
        count = poisson.num_paulis
        likeliest = np.argsort(-poisson.rates[:count])[:max_decodes]
        by_size = [self._failing(Ragged(np.arange(len(likeliest) + 1), likeliest), work)]
        safe = np.setdiff1d(np.arange(count), by_size[0].values)
        if len(safe) * (len(safe) - 1) // 2 <= max_decodes:
            pairs = safe[np.column_stack(np.triu_indices(len(safe), 1))]
            by_size.append(
                self._failing(Ragged(2 * np.arange(len(pairs) + 1), pairs.ravel()), work)
            )
        listed = Ragged.concatenate(by_size)
        parts = {part for path in _likely_logicals(poisson) for part in _parts(path, rng)}
        if shot_decoder.selection.reads_detectors:
            parts |= _undetected_triples(poisson)
        found = Ragged.from_lists(sorted(part for part in parts if len(part) > len(by_size)))
        has_listed_core = _contained(found, listed, count).sum(axis=1) > 0
        found = found.take(np.flatnonzero(~has_listed_core))
        found = found.take(np.argsort(-self._log_probabilities(found))[:max_decodes])
        found = self._failing(found, work)
        every = Ragged.concatenate([listed, found])
        order = np.argsort(-self._log_probabilities(every), kind="stable")[: SETTINGS.max_cores]
        self.sets, self.partial = every.take(order), order >= len(listed)
        self._probabilities = np.exp(self._log_probabilities(self.sets))

    def _log_probabilities(self, sets: Ragged) -> Floats:
        return sum_by(sets.rows, np.log(self._poisson.rates[sets.values]), len(sets))

    def _kept_and_fails(self, rows: Bytes) -> Bools:
        return np.asarray(self._shot_decoder.outcomes(rows)[0].any(axis=1))

    def _failing(self, sets: Ragged, work: Work) -> Ragged:
        size, parts = self._poisson.noise.batch_size(2), []
        for start in range(0, len(sets), size):
            part = sets.take(np.arange(start, min(start + size, len(sets))))
            fails = work.decode(self._kept_and_fails, self._poisson.rows(part))
            parts.append(part.take(np.flatnonzero(fails)))
        return Ragged.concatenate(parts)

    def count_in(self, hits: Ragged) -> tuple[Floats, Bools]:
        """How many cores each set of hits contains, and whether all of those are `partial`."""
        inside = _contained(hits, self.sets, len(self._poisson.rates))
        number = np.asarray(inside.sum(axis=1), np.float64)
        return number, (number > 0) & (inside @ (1.0 * self.partial) == number)

    def sample(
        self, shots: int, work: Work, rng: np.random.Generator
    ) -> tuple[Ragged, Hashes, Floats]:
        """Failing hits with a core, their seeds, and importances that add up to their rate."""
        total = self._probabilities.sum()
        if not total > 0:
            return Ragged.concatenate([]), self._poisson.seeds(0, rng), np.zeros(0)
        planted = self.sets.take(rng.choice(len(self.sets), shots, p=self._probabilities / total))
        rest = draw_hits(self._poisson.rates, shots, rng)
        owner, values = np.append(planted.rows, rest.rows), np.append(planted.values, rest.values)
        hits = Ragged.from_pairs(owner, values, shots)
        # A core that is hit twice over could have been planted in that many more ways.
        cells = owner * len(self._poisson.rates) + values
        _, cell, times = np.unique(cells, return_inverse=True, return_counts=True)
        ways = np.exp(sum_by(planted.rows, np.log(times[cell[: len(planted.values)]]), shots))
        seeds = self._poisson.seeds(shots, rng)
        failed = np.flatnonzero(work.decode(self._kept_and_fails, self._poisson.rows(hits, seeds)))
        hits = hits.take(failed)
        return hits, seeds[failed], total / (shots * ways[failed] * self.count_in(hits)[0])


def _contained(hits: Ragged, sets: Ragged, count: int) -> "scipy.sparse.csr_array":
    """Whether each row of `hits` contains each row of `sets`."""

    def matrix(rows: Ragged) -> "scipy.sparse.csr_array":
        ones = np.ones(len(rows.values), bool)
        shape = len(rows), count
        return scipy.sparse.csr_array((ones, (rows.rows, rows.values)), shape).astype(np.int16)

    left, right, sizes, blocks = matrix(hits), matrix(sets).T.tocsr(), sets.sizes, []
    for start in range(0, max(len(hits), 1), 2048):
        shared = left[start : start + 2048] @ right
        shared.data = (shared.data == sizes[shared.indices]).astype(np.int16)
        shared.eliminate_zeros()
        blocks.append(shared)
    return scipy.sparse.vstack(blocks, format="csr")


def _parts(path: tuple[int, ...], rng: np.random.Generator) -> list[tuple[int, ...]]:
    """The whole of a logical, which no post-selection sees, and some halves of it."""
    half = (len(path) + 1) // 2
    if len(path) <= 7:
        return [path, *itertools.combinations(path, half)]
    halves = (
        rng.choice(path, half, replace=False).tolist() for _ in range(SETTINGS.halves_per_path)
    )
    return [path, *(tuple(sorted(part)) for part in halves)]


def _undetected_triples(poisson: PoissonNoise) -> set[tuple[int, ...]]:
    """The logical errors of three likely symptoms. Unlike paths, these may hold hyperedges."""
    likely = np.argsort(-poisson.rates[: poisson.num_paulis])[: SETTINGS.symptoms_in_triples]
    syndromes, symptoms = poisson.detectors.hashes()[likely], poisson.bits.hashes()[likely]
    one, two = np.triu_indices(len(likely), 1)
    order, wanted = np.argsort(syndromes), syndromes[one] ^ syndromes[two]
    three = order[np.minimum(np.searchsorted(syndromes[order], wanted), len(order) - 1)]
    logical = (syndromes[three] == wanted) & (symptoms[three] != symptoms[one] ^ symptoms[two])
    triples = np.column_stack([one, two, three])[logical & (three > two)]
    return set(map(tuple, np.sort(likely[triples]).tolist()))


def _likely_logicals(poisson: PoissonNoise) -> set[tuple[int, ...]]:
    """The likeliest and the shortest logical errors that are paths from boundary to boundary."""
    detectors, model = poisson.detectors, poisson.noise.model
    edges = np.flatnonzero(
        (detectors.sizes >= 1) & (detectors.sizes <= 2) & (poisson.signed_rates > 0)
    )
    edges = edges[edges < poisson.num_paulis]
    if not len(edges):
        return set()
    boundary, first = model.num_detectors, detectors.starts[edges]
    one = detectors.values[first]
    other = np.where(
        detectors.sizes[edges] == 2, np.append(detectors.values, 0)[first + 1], boundary
    )
    costs = np.maximum(-np.log(poisson.rates[edges]), 0.01)
    found: set[tuple[int, ...]] = set()
    searched = min(model.num_observables, SETTINGS.observables_searched)
    for observable in range(searched):
        flips = poisson.bits.rows[poisson.bits.values == 8 * poisson.noise.event_bytes + observable]
        # In a graph with a copy of each node for each parity, a logical joins the two boundaries.
        odd = np.isin(edges, flips)
        tails, heads = np.append(2 * one, 2 * one + 1), np.append(2 * other + odd, 2 * other + ~odd)
        for lengths in (costs, 1 + 1e-3 * costs):
            ends = tails, heads, np.tile(lengths, 2), np.tile(edges, 2)
            found.update(_paths(*ends, 2 * boundary, math.ceil(SETTINGS.paths / searched)))
    return found


def _paths(
    tails: Array, heads: Array, lengths: Array, names: Array, source: int, wanted: int
) -> set[tuple[int, ...]]:
    """The shortest of the paths from `source` to its copy that each edge offers."""
    size = source + 2
    order = np.argsort(lengths, kind="stable")
    order = order[np.unique((tails * size + heads)[order], return_index=True)[1]]
    tails, heads, lengths, names = tails[order], heads[order], lengths[order], names[order]
    graph = scipy.sparse.csr_array((lengths, (tails, heads)), (size, size))
    reach, previous = scipy.sparse.csgraph.dijkstra(
        graph, directed=False, indices=source, return_predecessors=True
    )
    arrival = np.full(size, -1)
    for symptoms_at, far in ((tails, heads), (heads, tails)):
        used = previous[far] == symptoms_at
        arrival[far[used]] = names[used]
    totals = reach[tails] + lengths + reach[heads ^ 1]
    found: set[tuple[int, ...]] = set()
    for edge in np.argsort(totals, kind="stable")[: 30 * wanted]:
        if len(found) >= wanted or not np.isfinite(totals[edge]):
            break
        path = {int(names[edge])}
        for node in (tails[edge], heads[edge] ^ 1):
            while node != source:
                path ^= {int(arrival[node])}
                node = previous[node]
        found.add(tuple(sorted(path)))
    return found
