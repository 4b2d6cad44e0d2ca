"""A DEM as a matching decoder sees it, and the DEM that makes it see given weights.

Correlated PyMatching matches twice. In the second pass an edge weighs the least of its own weight
and of the weights implied by each edge of the first matching that shares an error with it. So the
decoder is described by a weight for each edge, and a *discount* for each pair of edges.
"""

import numpy as np
import stim
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, find, sum_by
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.read.dem_text import DemLines, target_texts

# The pairs of an edge must fit within its probability. A matching does not change when all weights
# of its graph are multiplied by one number, and doing so makes the room.
_STRETCH = 4.0
_LEAST_DISCOUNT = 0.03
_MOST_NEW_PAIRS = 400_000
_HEAVIEST = 40.0
_MOST_EDGES_FOR_NEW_PAIRS = 20_000


def _log_odds(probabilities: Floats) -> Floats:
    clipped = np.clip(probabilities, 1e-300, 0.5)
    return np.asarray(np.log1p(-clipped) - np.log(clipped))


class Graph:
    """The edges of a matchable DEM, and the pairs of them that may get a discount.

    Attributes:
        ends: The two nodes of each edge, in order. The boundary is node `num_detectors`.
        flips: Edges by observables.
        weights: The log odds against each edge.
        decisive: The edges that are connected to an observable. The rest act only through pairs.
        is_tunable: Whether there are decisive edges, and none of negative weight.
        pairs: Rows of (cause, edge). The edge is decisive; if both are, the pair acts both ways.
        discounts: What the DEM gives each pair. Zero for neighbours that share no error.
        ways: Each way in which a pair acts on the decoder, as rows of (cause, edge, pair).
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
        self._named = [f"{text} L{edge}" for edge, text in enumerate(bare)]
        self._rest = [
            f"error({lines.probabilities[row].item()!r}) {lines.texts[row]}\n"
            for row in np.setdiff1d(np.flatnonzero(lines.probabilities > 0), line)
        ] + [f"{text}\n" for text in lines.declarations]

        masses = weight_of(lines.probabilities)
        chances = probability_of(sum_by(edge, masses[line], len(first)))
        self.weights = _log_odds(chances)
        inner = self.ends[self.ends[:, 1] < size]
        links = sparse.coo_array((np.ones(len(inner)), inner.T), (size, size))
        part = connected_components(links, directed=False)[1][self.ends[:, 0]]
        self.decisive: Bools = np.isin(part, part[self.flips.any(axis=1)])
        self.is_tunable = bool(self.decisive.any() and lines.probabilities.max() < 0.5)

        holds = sparse.csr_array((np.ones(len(line)), (line, edge)), (len(masses), len(first)))
        self.pairs, self.discounts = self._find_pairs(holds, masses, chances)
        acting = np.arange(len(self.pairs) if correlated else 0)
        forth = np.column_stack([self.pairs[acting], acting])
        self.ways: Ints = np.vstack([forth, forth[self.decisive[forth[:, 0]]][:, [1, 0, 2]]])

    def __len__(self) -> int:
        return len(self.ends)

    def _find_pairs(
        self, holds: sparse.csr_array, masses: Floats, chances: Floats
    ) -> tuple[Ints, Floats]:
        def listed(matrix: sparse.csr_array) -> tuple[Ints, Floats]:
            cells = matrix.tocoo()
            cause, edge = cells.row.astype(np.int64), cells.col.astype(np.int64)
            keep = self.decisive[edge] & (~self.decisive[cause] | (cause < edge))
            return (cause * len(self) + edge)[keep], cells.data[keep]

        known, joint = listed(holds.T @ sparse.diags_array(masses) @ holds)
        keys = np.union1d(known, listed(self._neighbours(holds))[0])
        cause, edge = np.divmod(known, len(self))
        forth = self.weights[edge] - _log_odds(probability_of(joint) / chances[cause])
        back = self.weights[cause] - _log_odds(probability_of(joint) / chances[edge])
        discounts = np.zeros(len(keys))
        found = np.where(self.decisive[cause], np.maximum(forth, back), forth)
        discounts[find(keys, known)] = np.maximum(found, 0)
        return np.column_stack(np.divmod(keys, len(self))), discounts

    def _neighbours(self, holds: sparse.csr_array) -> sparse.csr_array:
        """The pairs of edges for which two or more of the four pairs of ends share an error.

        The first pass often explains a cluster by a neighbour of the edge that really fired, and
        leakage fires edges that share no Pauli error.
        """
        size, none = self.num_detectors, sparse.csr_array((len(self), len(self)))
        if not self.correlated or len(self) > _MOST_EDGES_FOR_NEW_PAIRS:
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
            if (near := links >= least).nnz <= 2 * _MOST_NEW_PAIRS:
                return near
        return none

    def probabilities(self, weights: Floats, discounts: Floats) -> tuple[Floats, Floats]:
        """The chance of each edge and of each pair in the DEM that has these weights."""
        weights = np.clip(weights, 1e-3, _HEAVIEST)
        # Stretched twice as far, the other edges take up next to none of the decisive ones' room.
        chances = expit(-_STRETCH * np.where(self.decisive, 1, 2) * weights)
        cause, edge = self.pairs.T

        def implied(edges: Ints) -> Floats:
            return np.asarray(expit(-_STRETCH * np.maximum(weights[edges] - discounts, 0)))

        joint = chances[cause] * implied(edge)
        joint = np.where(
            self.decisive[cause], np.minimum(joint, chances[edge] * implied(cause)), joint
        )
        masses = weight_of(joint) * (discounts > _LEAST_DISCOUNT)
        load = self._load(masses) / weight_of(chances)
        return chances, probability_of(masses / np.maximum(load[self.pairs].max(axis=1), 1))

    def _load(self, masses: Floats) -> Floats:
        return sum_by(self.pairs.ravel(), np.repeat(masses, 2), len(self))

    def seen(self, chances: Floats, joint: Floats) -> tuple[Floats, Ragged, Floats]:
        """The decoder's weights: of each edge, and the edges and weights that each implies."""
        cause, edge, pair = self.ways[joint[self.ways[:, 2]] > 0].T
        implied = _log_odds(joint[pair] / chances[cause]) / _STRETCH
        ways = Ragged.from_pairs(cause, np.arange(len(cause)), len(self))
        edges = Ragged(ways.starts, edge[ways.values])
        return _log_odds(chances) / _STRETCH, edges, implied[ways.values]

    def text(self, chances: Floats, joint: Floats, *, name_edges: bool = False) -> str:
        """The DEM with a line for each edge and for each pair.

        With `name_edges`, edge `e` flips observable `e` in place of the real ones.
        """
        texts, live = self._named if name_edges else self._texts, joint > 0
        alone = probability_of(weight_of(chances) - self._load(weight_of(joint))).tolist()
        pairs = zip(joint[live].tolist(), self.pairs[live].tolist(), strict=True)
        return "".join(
            [f"error({p!r}) {text}\n" for p, text in zip(alone, texts, strict=True) if p > 0]
            + [f"error({p!r}) {texts[a]} ^ {texts[b]}\n" for p, (a, b) in pairs]
            + ([f"detector D{self.num_detectors - 1}\n"] if name_edges else self._rest)
        )
