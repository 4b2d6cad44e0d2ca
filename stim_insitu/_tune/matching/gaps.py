"""Each shot's gap: the extra cost of the best matching that predicts the opposite."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Bytes, Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._base.compiled import kernel
from stim_insitu._decode.workers import Workers
from stim_insitu._tune.matching.graph import MatchingGraph
from stim_insitu._tune.matching.passes import matched_edges

# These are compiled into the kernels, so they are not among the `GapSettings`.
# A shot with a wider gap is decided, rightly or wrongly, whatever small change is made.
MAX_GAP = 12.0
# How far a path may climb above the best one, since matched edges can bring it down again.
_MAX_DETOUR = 6.0
# A longer path is dropped.
_MAX_PATH_EDGES = 96
# A job sets up its own decoder, and holds the matchings of shots with this many detectors in all.
_BITS_AT_ONCE, _SHOTS_AT_ONCE = 10_000_000, 50_000


@dataclass(frozen=True, eq=False)
class Gaps:
    """A row for each shot and observable whose gap is narrower than `MAX_GAP`.

    Attributes:
        margins: The cost of the best matching that predicts wrongly, less that of the best that
            predicts rightly. It is negative where the decoder fails.
        shot: The row's shot.
        edges: `2 e + 1` for an edge that only the wrong matching holds, `2 e` if only the right.
        first: The edges of the decoder's first pass.
    """

    margins: Floats
    shot: Ints
    edges: Ragged
    first: Ragged

    def __len__(self) -> int:
        return len(self.margins)

    def where(self, keep: Bools) -> "Gaps":
        rows = np.flatnonzero(keep)
        return Gaps(
            self.margins[rows], self.shot[rows], self.edges.take(rows), self.first.take(rows)
        )

    @staticmethod
    def concatenate(parts: "list[Gaps]") -> "Gaps":
        return Gaps(
            np.concatenate([part.margins for part in parts]),
            np.concatenate([part.shot for part in parts]),
            Ragged.concatenate([part.edges for part in parts]),
            Ragged.concatenate([part.first for part in parts]),
        )


@kernel
def cheapest_logical_path(
    starts: Ints, steps: Ints, costs: Floats, bits: Array, records: Ints, path: Ints
) -> tuple[float, int]:
    """The cheapest walk found from boundary to boundary that flips the observable.

    `steps[starts[n]:starts[n + 1]]` are the (edge, next node, flip) of node `n`, and the last node
    is the boundary. A matched edge has a negative cost, and one of `bits`, so that no walk takes
    it twice. An exact search would need blossoms; this keeps the best walk to each node by parity
    and by whether its last edge is matched, so its cost is an upper bound, and nearly always met.

    Returns the cost, and the number of edges written to `path`: none if it is `MAX_GAP` or more.
    """
    boundary = len(starts) - 2
    least = np.full(4 * (boundary + 1), np.inf)
    latest = np.zeros(len(least), np.int64)
    # A state is 4 * node + 2 * the observable's parity + whether the last edge is matched.
    # The records are the queue too. Each is a state, the record before, an edge, and the bits used.
    records[0, 0], records[0, 3], least[4 * boundary] = 4 * boundary, 0, 0.0
    best, best_record, best_edge, head, tail = MAX_GAP, -1, 0, -1, 1
    while head + 1 < tail:
        head += 1
        state, used = records[head, 0], records[head, 3]
        if latest[state] != head:
            continue
        so_far, parity = least[state], state & 2
        for at in range(starts[state >> 2], starts[(state >> 2) + 1]):
            edge, node = steps[at, 0], steps[at, 1]
            total, flipped = so_far + costs[edge], parity ^ (2 * steps[at, 2])
            if total > best + _MAX_DETOUR or used & bits[edge]:
                continue
            if node == boundary:
                if flipped and total < best:
                    best, best_record, best_edge = total, head, edge
                continue
            after = 4 * node + flipped + (1 if bits[edge] else 0)
            if total < least[after] - 1e-9 and tail < len(records):
                least[after], latest[after] = total, tail
                records[tail, 0], records[tail, 1] = after, head
                records[tail, 2], records[tail, 3] = edge, used | bits[edge]
                tail += 1
    length = 0
    while best_record >= 0:
        if length == len(path):
            return MAX_GAP, 0
        path[length], length = best_edge, length + 1
        best_edge = records[best_record, 2]
        best_record = records[best_record, 1] if best_record else -1
    return best, length


@kernel
def _gaps_of_shots(
    starts: Ints,
    steps: Ints,
    base: Floats,
    implied: tuple[Ints, Ints, Floats],
    first: tuple[Ints, Ints],
    second: tuple[Ints, Ints],
    gaps: Floats,
    paths: Ints,
) -> None:
    """Fills in each shot's gap and path, where a matched edge `e` is written `2 e + 1`."""
    (implied_starts, implied_edges, implied_costs) = implied
    (first_starts, first_edges), (second_starts, second_edges) = first, second
    records = np.zeros((64 * len(starts), 4), np.int64)
    for shot in range(len(gaps)):
        costs, bits = base.copy(), np.zeros(len(base), np.int64)
        for cause in first_edges[first_starts[shot] : first_starts[shot + 1]]:
            for at in range(implied_starts[cause], implied_starts[cause + 1]):
                costs[implied_edges[at]] = min(costs[implied_edges[at]], implied_costs[at])
        for at in range(second_starts[shot], second_starts[shot + 1]):
            costs[second_edges[at]] *= -1
            bits[second_edges[at]] = 1 << (at % 63)
        path = paths[shot]
        gaps[shot], length = cheapest_logical_path(starts, steps, costs, bits, records, path)
        for at in range(length):
            path[at] = 2 * path[at] + (1 if bits[path[at]] else 0)


def _steps(graph: MatchingGraph, observable: int) -> tuple[Ints, Ints]:
    """The adjacency lists `starts` and `steps` of `cheapest_logical_path`."""
    edges = np.flatnonzero(graph.logical)
    rows = Ragged.from_pairs(
        graph.ends[edges].ravel(), np.arange(2 * len(edges)), graph.num_detectors + 1
    )
    edge = edges[rows.values // 2]
    beyond = graph.ends[edge, 1 - rows.values % 2]
    return rows.starts, np.column_stack([edge, beyond, graph.flips[edge, observable]])


def find_gaps(
    graph: MatchingGraph,
    chances: Floats,
    joint: Floats,
    events: Bytes,
    flips: Bytes,
    workers: Workers | None = None,
) -> Gaps:
    """Decodes bit-packed shots with the DEM of these probabilities, and finds their gaps."""
    pool, text = workers or Workers(), graph.text(chances, joint, name_edges=True)
    base, implies, implied = graph.decoder_costs(chances, joint)
    steps = [_steps(graph, observable) for observable in range(graph.flips.shape[1])]
    most = min(_SHOTS_AT_ONCE, _BITS_AT_ONCE // graph.num_detectors + 1)
    size = ceil(len(events) / (pool.count * ceil(len(events) / (most * pool.count))))

    def gaps_from(start: int) -> list[Gaps]:
        parts, chunk = [], events[start : start + size]
        actual = np.unpackbits(flips[start : start + size], axis=1, bitorder="little")
        first, second = pool.call(matched_edges, text, chunk, graph.correlated)
        second = second.where(graph.logical[second.values])
        for observable, (starts, moves) in enumerate(steps):
            gaps, paths = np.zeros(len(chunk)), np.full((len(chunk), _MAX_PATH_EDGES), -1)
            _gaps_of_shots(
                starts,
                moves,
                base,
                (implies.starts, implies.values, implied),
                (first.starts, first.values),
                (second.starts, second.values),
                gaps,
                paths,
            )
            parity = sum_by(second.rows, graph.flips[second.values, observable], len(chunk)) % 2
            failed = parity != actual[:, observable]
            path = Ragged(offsets((paths >= 0).sum(axis=1)), paths[paths >= 0]).odd()
            is_wrong = (path.values % 2 == 1) == failed[path.rows]
            edges = Ragged(path.starts, path.values // 2 * 2 + is_wrong)
            found = Gaps(np.where(failed, -gaps, gaps), start + np.arange(len(chunk)), edges, first)
            parts.append(found.where(gaps < MAX_GAP))
        return parts

    chunks = pool.map(gaps_from, range(0, len(events), size))
    # By observable, so that sums over the rows do not depend on how the shots were dealt out.
    return Gaps.concatenate([part for parts in zip(*chunks, strict=True) for part in parts])
