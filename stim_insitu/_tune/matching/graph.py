"""A DEM as a matching decoder sees it, and the DEM that makes it see given costs.

Correlated PyMatching matches twice. In the second pass an edge has the least of its own cost
and of the costs implied by each edge of the first matching that shares an error with it. So the
decoder is described by a cost for each edge, and a *discount* for each pair of edges.
"""

import numpy as np
import stim
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, find, sum_by
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.read.dem_text import DemLines, target_texts
from stim_insitu._tune.matching.settings import SETTINGS


def _cost_of(probabilities: Floats) -> Floats:
    clipped = np.clip(probabilities, 1e-300, 0.5)
    return np.asarray(np.log1p(-clipped) - np.log(clipped))


class MatchingGraph:
    """The edges of a matchable DEM, and the pairs of them that may get a discount.

    Attributes:
        ends: The two nodes of each edge, in order. The boundary is node `num_detectors`.
        flips: Edges by observables.
        costs: The log odds against each edge.
        logical: The edges that are connected to an observable. The rest act only through pairs.
        is_tunable: Whether there are logical edges, and none of negative cost.
        pairs: Rows of (cause, edge). The edge is logical; if both are, the pair acts both ways.
        discounts: What the DEM gives each pair. Zero for neighbours that share no error.
        directed_pairs: Each direction in which a pair acts, as rows of (cause, edge, pair).
    """

    def __init__(self, dem: stim.DetectorErrorModel, *, correlated: bool) -> None:
        self.correlated, self.num_detectors = correlated, dem.num_detectors
        size = self.num_detectors
        lines = DemLines.of(dem, size)
        line, pieces = lines.line_pieces.rows, lines.pieces.odd()
        nodes = pieces.where(pieces.values < size)
        live = np.flatnonzero((nodes.sizes > 0) & (lines.probabilities[line] > 0))
        line, nodes = line[live], nodes.take(live)
        last = np.where(nodes.sizes == 2, nodes.values[nodes.starts[1:] - 1], size)
        ends = np.column_stack([nodes.values[nodes.starts[:-1]], last])
        _, first, edge = np.unique(ends @ [size + 1, 1], return_index=True, return_inverse=True)
        self.ends: Ints = ends[first]
        # As in PyMatching, the first of several parallel edges names the observables.
        targets = pieces.take(live[first])
        observables = targets.where(targets.values >= size)
        self.flips: Bools = np.zeros((len(first), dem.num_observables), bool)
        self.flips[observables.rows, observables.values - size] = True
        self._texts = target_texts(targets, size)
        bare = target_texts(nodes.take(first), size)
        self._texts_naming_edges = [f"{text} L{edge}" for edge, text in enumerate(bare)]
        self._other_lines = [
            f"error({lines.probabilities[row].item()!r}) {lines.texts[row]}\n"
            for row in np.setdiff1d(np.flatnonzero(lines.probabilities > 0), line)
        ] + [f"{text}\n" for text in lines.declarations]

        weights = weight_of(lines.probabilities)
        chances = probability_of(sum_by(edge, weights[line], len(first)))
        self.costs = _cost_of(chances)
        inner = self.ends[self.ends[:, 1] < size]
        links = sparse.coo_array((np.ones(len(inner)), inner.T), (size, size))
        part = connected_components(links, directed=False)[1][self.ends[:, 0]]
        self.logical: Bools = np.isin(part, part[self.flips.any(axis=1)])
        self.is_tunable = bool(self.logical.any() and lines.probabilities.max() < 0.5)

        holds = sparse.csr_array((np.ones(len(line)), (line, edge)), (len(weights), len(first)))
        self.pairs, self.discounts = self._find_pairs(holds, weights, chances)
        # Plain matching ignores the pairs.
        acting = np.arange(len(self.pairs) if correlated else 0)
        forth = np.column_stack([self.pairs[acting], acting])
        back = forth[self.logical[forth[:, 0]]][:, [1, 0, 2]]
        self.directed_pairs: Ints = np.vstack([forth, back])

    def __len__(self) -> int:
        return len(self.ends)

    def _find_pairs(
        self, holds: sparse.csr_array, weights: Floats, chances: Floats
    ) -> tuple[Ints, Floats]:
        """The `pairs` and `discounts`. `holds` is errors by edges, and `weights` is by error."""

        def keys_and_values(matrix: sparse.csr_array) -> tuple[Ints, Floats]:
            cells = matrix.tocoo()
            cause, edge = cells.row.astype(np.int64), cells.col.astype(np.int64)
            keep = self.logical[edge] & (~self.logical[cause] | (cause < edge))
            return (cause * len(self) + edge)[keep], cells.data[keep]

        known, joint = keys_and_values(holds.T @ sparse.diags_array(weights) @ holds)
        keys = np.union1d(known, keys_and_values(self._neighbours(holds))[0])
        cause, edge = np.divmod(known, len(self))
        forth = self.costs[edge] - _cost_of(probability_of(joint) / chances[cause])
        back = self.costs[cause] - _cost_of(probability_of(joint) / chances[edge])
        discounts = np.zeros(len(keys))
        found = np.where(self.logical[cause], np.maximum(forth, back), forth)
        discounts[find(keys, known)] = np.maximum(found, 0)
        return np.column_stack(np.divmod(keys, len(self))), discounts

    def _neighbours(self, holds: sparse.csr_array) -> sparse.csr_array:
        """The pairs of edges for which two or more of the four pairs of ends share an error.

        The first pass often explains a cluster by a neighbour of the edge that really fired, and
        leakage fires edges that share no Pauli error.
        """
        size, none = self.num_detectors, sparse.csr_array((len(self), len(self)))
        if not self.correlated or len(self) > SETTINGS.max_edges_for_new_pairs:
            return none
        # A boundary edge counts its one detector twice.
        nodes = np.where(self.ends == size, self.ends[:, :1], self.ends).ravel()
        rows = np.repeat(np.arange(len(self)), 2)
        touches = sparse.csr_array((np.ones(len(rows)), (rows, nodes)), (len(self), size))
        flipped = holds @ touches
        together = ((flipped.T @ flipped) > 0).astype(float)
        links = touches @ together @ touches.T
        # Each pair slows the decoder and fills the file, so a large graph gets only the closest.
        for least in (2, 3, 4):
            if (near := links >= least).nnz <= 2 * SETTINGS.max_new_pairs:
                return near
        return none

    def probabilities(self, costs: Floats, discounts: Floats) -> tuple[Floats, Floats]:
        """The chance of each edge and of each pair in the DEM that has these costs."""
        costs = np.clip(costs, 1e-3, SETTINGS.max_cost)
        # Scaled twice as far, the other edges take up next to none of the logical ones' room.
        chances = expit(-SETTINGS.cost_scale * np.where(self.logical, 1, 2) * costs)
        cause, edge = self.pairs.T

        def implied(edges: Ints) -> Floats:
            return np.asarray(expit(-SETTINGS.cost_scale * np.maximum(costs[edges] - discounts, 0)))

        joint = chances[cause] * implied(edge)
        joint = np.where(
            self.logical[cause], np.minimum(joint, chances[edge] * implied(cause)), joint
        )
        weights = weight_of(joint) * (discounts > SETTINGS.min_discount)
        load = self._pair_weights(weights) / weight_of(chances)
        return chances, probability_of(weights / np.maximum(load[self.pairs].max(axis=1), 1))

    def _pair_weights(self, weights: Floats) -> Floats:
        """For each edge, the total weight of its pairs."""
        return sum_by(self.pairs.ravel(), np.repeat(weights, 2), len(self))

    def decoder_costs(self, chances: Floats, joint: Floats) -> tuple[Floats, Ragged, Floats]:
        """The decoder's costs: of each edge, and the edges and costs that each implies."""
        cause, edge, pair = self.directed_pairs[joint[self.directed_pairs[:, 2]] > 0].T
        implied = _cost_of(joint[pair] / chances[cause]) / SETTINGS.cost_scale
        by_cause = Ragged.from_pairs(cause, np.arange(len(cause)), len(self))
        edges = Ragged(by_cause.starts, edge[by_cause.values])
        return _cost_of(chances) / SETTINGS.cost_scale, edges, implied[by_cause.values]

    def text(self, chances: Floats, joint: Floats, *, name_edges: bool = False) -> str:
        """The DEM with a line for each edge and for each pair.

        With `name_edges`, edge `e` flips observable `e` in place of the real ones.
        """
        texts, live = self._texts_naming_edges if name_edges else self._texts, joint > 0
        alone = probability_of(weight_of(chances) - self._pair_weights(weight_of(joint))).tolist()
        pairs = zip(joint[live].tolist(), self.pairs[live].tolist(), strict=True)
        return "".join(
            [f"error({p!r}) {text}\n" for p, text in zip(alone, texts, strict=True) if p > 0]
            + [f"error({p!r}) {texts[a]} ^ {texts[b]}\n" for p, (a, b) in pairs]
            + ([f"detector D{self.num_detectors - 1}\n"] if name_edges else self._other_lines)
        )
