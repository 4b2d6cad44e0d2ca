"""The shared effects that tuning moves: which edges and pairs each one reaches, and how far."""

from copy import copy

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints, label
from stim_insitu._tune.design import indicators
from stim_insitu._tune.matching.graph import MatchingGraph
from stim_insitu._tune.matching.settings import SETTINGS


class SharedEffects:
    """Maps effects, each standard normal beforehand, to the graph's costs and discounts.

    The map is `start + matrix @ effects`. `GapSettings` describes each group of effects.
    """

    def __init__(self, graph: MatchingGraph, grid: Ints | None) -> None:
        self._graph = graph
        if grid is None:  # Each detector is a place of its own, and rounds share nothing.
            grid = np.outer(np.arange(graph.num_detectors), [1, 0]).astype(np.int64)
        boundary = graph.ends[:, 1] == graph.num_detectors
        start = grid[graph.ends[:, 0]]
        stop = grid[np.where(boundary, graph.ends[:, 0], graph.ends[:, 1])]
        shape = label(boundary.astype(np.int64), *(stop - start).T)
        site = label(shape, *start.T[:-1])
        # The first and the last round hold the resets and measurements of the data qubits.
        end = (start[:, -1] == grid[:, -1].min()) + 2 * (stop[:, -1] == grid[:, -1].max())
        tunable, costs = 1.0 * graph.logical, graph.costs
        centred = costs - np.average(costs, weights=np.exp(-costs))
        # Each entry is a prior's width, the group of each edge, and how far the effect moves it.
        of_edges = [
            (SETTINGS.slope_sigma, np.zeros_like(shape), centred * tunable),
            (SETTINGS.shape_sigma, 1 * boundary, tunable),
            (SETTINGS.shape_sigma, shape, tunable),
            (SETTINGS.site_sigma, site, tunable),
            (SETTINGS.end_sigma, label(shape, end), tunable * (end > 0)),
            (SETTINGS.edge_sigma, np.arange(len(graph)), tunable),
        ]

        cause, edge = graph.pairs.T
        known = graph.discounts > 0
        kind = label(1 * known, 1 * graph.logical[cause])
        offset = label(*(start[cause] - start[edge]).T)
        pair_shape = label(kind, shape[cause], shape[edge], offset)
        of_pairs = [
            (SETTINGS.pair_kind_sigma, kind, 1.0),
            (SETTINGS.pair_slope_sigma, kind, graph.discounts),
            (SETTINGS.pair_slope_sigma, kind, centred[cause]),
            (SETTINGS.pair_slope_sigma, kind, centred[edge]),
            *(
                (SETTINGS.pair_member_shape_sigma, label(kind, shape[e]), 1.0)
                for e in (cause, edge)
            ),
            *((SETTINGS.pair_member_site_sigma, label(kind, site[e]), 1.0) for e in (cause, edge)),
            (SETTINGS.pair_shape_sigma, pair_shape, 1.0),
            (SETTINGS.pair_site_sigma, label(pair_shape, site[edge]), 1.0),
            (
                SETTINGS.pair_end_sigma,
                label(pair_shape, end[cause], end[edge]),
                end[cause] + end[edge] > 0,
            ),
        ]
        blocks = [
            sparse.hstack(
                [indicators(groups, sigma * np.asarray(values)) for sigma, groups, values in part]
            )
            for part in (of_edges, of_pairs)
        ]
        self.matrix = sparse.csr_array(sparse.block_diag(blocks))
        self.matrix.eliminate_zeros()
        self.start: Floats = np.append(costs, graph.discounts)

    def __len__(self) -> int:
        return int(self.matrix.shape[1])

    def raised(self, factor: float) -> "SharedEffects":
        """The same effects on a DEM whose errors are all `factor` times as likely.

        Each cost falls by its logarithm. So does each discount, as the chance of an edge given its
        partner stays as it is.
        """
        result = copy(self)
        result.start = np.maximum(self.start - np.log(factor), 0)
        return result

    def values(self, effects: Floats) -> Floats:
        """The cost of each edge, and then the discount of each pair."""
        return np.asarray(self.start + self.matrix @ effects)

    def probabilities(self, effects: Floats) -> tuple[Floats, Floats]:
        """The chance of each edge and of each pair, in the DEM that has these effects."""
        costs, discounts = np.split(self.values(effects), [len(self._graph)])
        return self._graph.probabilities(costs, discounts)
