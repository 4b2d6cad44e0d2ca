"""The shared effects that tuning moves: which edges and pairs each one reaches, and how far."""

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, Ints, label
from stim_insitu._tune.matching.graph import Graph

# The prior standard deviation of each level's effects, in units of log odds.
_SPREADS = {
    "slope": 0.1,
    "shape": 0.2,
    "site": 0.12,
    "end": 0.1,
    "edge": 0.08,
    "pair_kind": 0.3,
    "pair_slope": 0.15,
    "pair_member_shape": 0.15,
    "pair_member_site": 0.1,
    "pair_shape": 0.2,
    "pair_site": 0.15,
    "pair_end": 0.1,
}


def indicators(groups: Ints, values: Array | float) -> sparse.csr_array:
    """A column for each group, which holds the values of its members."""
    data = np.broadcast_to(np.asarray(values, float), groups.shape)
    shape = (len(groups), int(groups.max(initial=-1)) + 1)
    return sparse.csr_array((data, groups, np.arange(len(groups) + 1)), shape)


class Levels:
    """Maps effects, each standard normal beforehand, to the graph's weights and discounts."""

    def __init__(self, graph: Graph, grid: Ints | None) -> None:
        self._graph = graph
        if grid is None:  # Each detector is a place of its own, and rounds share nothing.
            grid = np.outer(np.arange(graph.num_detectors), [1, 0]).astype(np.int64)
        boundary = graph.ends[:, 1] == graph.num_detectors
        start = grid[graph.ends[:, 0]]
        stop = grid[np.where(boundary, *graph.ends.T)]
        shape = label(boundary.astype(np.int64), *(stop - start).T)
        site = label(shape, *start.T[:-1])
        # The first and the last round hold the resets and measurements of the data qubits.
        end = (start[:, -1] == grid[:, -1].min()) + 2 * (stop[:, -1] == grid[:, -1].max())
        moves, weights = 1.0 * graph.decisive, graph.weights
        centred = weights - np.average(weights, weights=np.exp(-weights))
        of_edges = [
            ("slope", 0 * shape, centred * moves),
            ("shape", 1 * boundary, moves),
            ("shape", shape, moves),
            ("site", site, moves),
            ("end", label(shape, end), moves * (end > 0)),
            ("edge", np.arange(len(graph)), moves),
        ]

        cause, edge = graph.pairs.T
        known = graph.discounts > 0
        kind = label(1 * known, 1 * graph.decisive[cause])
        offset = label(*(start[cause] - start[edge]).T)
        pair_shape = label(kind, shape[cause], shape[edge], offset)
        of_pairs = [
            ("pair_kind", kind, 1.0),
            ("pair_slope", kind, graph.discounts),
            ("pair_slope", kind, centred[cause]),
            ("pair_slope", kind, centred[edge]),
            *(("pair_member_shape", label(kind, shape[e]), 1.0) for e in (cause, edge)),
            *(("pair_member_site", label(kind, site[e]), 1.0) for e in (cause, edge)),
            ("pair_shape", pair_shape, 1.0),
            ("pair_site", label(pair_shape, site[edge]), 1.0),
            ("pair_end", label(pair_shape, end[cause], end[edge]), end[cause] + end[edge] > 0),
        ]
        blocks = [
            sparse.hstack([indicators(g, _SPREADS[name] * np.asarray(v)) for name, g, v in part])
            for part in (of_edges, of_pairs)
        ]
        self.matrix = sparse.csr_array(sparse.block_diag(blocks))
        self.matrix.eliminate_zeros()
        self.start: Floats = np.append(weights, graph.discounts)

    def __len__(self) -> int:
        return int(self.matrix.shape[1])

    def values(self, effects: Floats) -> Floats:
        """The weight of each edge, and then the discount of each pair."""
        return np.asarray(self.start + self.matrix @ effects)

    def probabilities(self, effects: Floats) -> tuple[Floats, Floats]:
        """The chance of each edge and of each pair, in the DEM that has these effects."""
        weights, discounts = np.split(self.values(effects), [len(self._graph)])
        return self._graph.probabilities(weights, discounts)
