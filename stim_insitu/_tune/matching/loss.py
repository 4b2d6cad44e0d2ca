"""A smooth loss of the gaps, as a function of the tuned effects."""

import numpy as np
from scipy import optimize, sparse
from scipy.special import expit

from stim_insitu._base.arrays import Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._base.compiled import kernel
from stim_insitu._tune.levels import Levels
from stim_insitu._tune.matching.gaps import Gaps
from stim_insitu._tune.matching.graph import Graph

# The decoder takes the largest discount. Blurred by this much, a runner-up has a gradient too.
_BLUR = 0.1
_LARGEST_DISCOUNT = 40.0


@kernel
def _offers(
    edges: Ints, shots: Ints, first: tuple[Ints, Ints], into: tuple[Ints, Ints, Ints]
) -> tuple[Ints, Ints]:
    """For each edge of a shot, the number of pairs whose cause was matched, and these pairs."""
    sizes, pairs = np.zeros(len(edges), np.int64), [np.int64(0)]
    matched_in = np.full(len(into[0]), -1)
    for term in range(len(edges)):
        shot = shots[term]
        if term == 0 or shot != shots[term - 1]:
            matched_in[first[1][first[0][shot] : first[0][shot + 1]]] = shot
        for way in range(into[0][edges[term]], into[0][edges[term] + 1]):
            if matched_in[into[1][way]] == shot:
                sizes[term] += 1
                pairs.append(into[2][way])
    return sizes, np.array(pairs)[1:]


def surprise(odds: Floats, doubt: float) -> tuple[Floats, Floats]:
    """Minus the log of the chance of success at these log odds, and its derivative.

    With chance `doubt` the outcome is reversed by something that the gap does not show, such as a
    second logical error in another round.
    """
    sure = expit(odds)
    chance = doubt + (1 - 2 * doubt) * sure
    return -np.log(chance), -(1 - 2 * doubt) * sure * (1 - sure) / chance


def calibrate(margins: Floats) -> tuple[float, float]:
    """The factor that best turns margins into log odds of success, and the doubt that is left."""
    found = optimize.minimize(
        lambda x: surprise(x[0] * margins, x[1])[0].sum() / max(len(margins), 1),
        [0.7, 0.01],
        bounds=[(0.1, 2.0), (1e-3, 0.4)],
    )
    return float(found.x[0]), float(found.x[1])


class Margins:
    """The margins of some gaps at any effects, with their two matchings held as they are."""

    def __init__(self, graph: Graph, levels: Levels, gaps: Gaps) -> None:
        # A *term* is an edge of a row. Its *offers* are no discount, and each one that applies.
        self._levels, self._size, self._split = levels, len(gaps), len(graph)
        self._row, self._edge = gaps.edges.rows, gaps.edges.values // 2
        self._sign = 2.0 * (gaps.edges.values % 2) - 1
        cause, edge, pair = graph.ways.T
        into = Ragged.from_pairs(edge, np.arange(len(edge)), len(graph))
        sizes, pairs = _offers(
            self._edge,
            self._row,
            (gaps.first.starts, gaps.first.values),
            (into.starts, cause[into.values], pair[into.values]),
        )
        shape = (len(sizes), len(graph.pairs))
        self._offers = sparse.csr_array((np.ones(len(pairs)), pairs, offsets(sizes)), shape)

    def at(self, effects: Floats) -> Floats:
        """Each row's margin. `slope` then refers to these effects."""
        weights, offers = np.split(self._levels.values(effects), [self._split])
        self._offer = np.minimum(offers, _LARGEST_DISCOUNT)
        self._share = np.exp(self._offer / _BLUR)
        self._total = 1 + self._offers @ self._share
        self._discount = self._offers @ (self._share * self._offer) / self._total
        self._weight = np.maximum(weights[self._edge] - self._discount, 0)
        return sum_by(self._row, self._sign * self._weight, self._size)

    def slope(self, by_margin: Floats) -> Floats:
        """Turns a gradient by the margins into one by the effects."""
        by_weight = by_margin[self._row] * self._sign * (self._weight > 0)
        spread = by_weight / self._total
        by_offer = self._share * (
            (spread * self._discount) @ self._offers / _BLUR
            - spread @ self._offers * (1 + self._offer / _BLUR)
        )
        by_value = np.append(sum_by(self._edge, by_weight, self._split), by_offer)
        return np.asarray(by_value @ self._levels.matrix)
