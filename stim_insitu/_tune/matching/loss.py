"""A smooth loss of the gaps, as a function of the tuned effects."""

import numpy as np
from scipy import optimize, sparse
from scipy.special import expit

from stim_insitu._base.arrays import Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._base.compiled import kernel
from stim_insitu._tune.matching.effects import SharedEffects
from stim_insitu._tune.matching.gaps import Gaps
from stim_insitu._tune.matching.graph import MatchingGraph
from stim_insitu._tune.matching.settings import SETTINGS


@kernel
def _candidate_pairs(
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


def negative_log_likelihood(odds: Floats, label_noise: float) -> tuple[Floats, Floats]:
    """Minus the log of the chance of success at these log odds, and its derivative.

    With chance `label_noise` the outcome is reversed by something that the gap does not show, such
    as a second logical error in another round.
    """
    success = expit(odds)
    chance = label_noise + (1 - 2 * label_noise) * success
    return -np.log(chance), -(1 - 2 * label_noise) * success * (1 - success) / chance


def calibrate(margins: Floats) -> tuple[float, float]:
    """The factor that best turns margins into log odds of success, and the label noise."""
    found = optimize.minimize(
        lambda x: negative_log_likelihood(x[0] * margins, x[1])[0].sum() / max(len(margins), 1),
        [0.7, 0.01],
        bounds=[(0.1, 2.0), (1e-3, 0.4)],
    )
    return float(found.x[0]), float(found.x[1])


class Margins:
    """The margins of some gaps at any effects, with their two matchings held as they are."""

    def __init__(self, graph: MatchingGraph, shared: SharedEffects, gaps: Gaps) -> None:
        # A *term* is an edge of a row. Its discount is a soft maximum of 0 and its candidates'.
        self._shared, self._size, self._split = shared, len(gaps), len(graph)
        self._row, self._edge = gaps.edges.rows, gaps.edges.values // 2
        self._sign = 2.0 * (gaps.edges.values % 2) - 1
        cause, edge, pair = graph.directed_pairs.T
        into = Ragged.from_pairs(edge, np.arange(len(edge)), len(graph))
        sizes, pairs = _candidate_pairs(
            self._edge,
            self._row,
            (gaps.first.starts, gaps.first.values),
            (into.starts, cause[into.values], pair[into.values]),
        )
        shape = (len(sizes), len(graph.pairs))
        self._candidates = sparse.csr_array((np.ones(len(pairs)), pairs, offsets(sizes)), shape)

    def at(self, effects: Floats) -> Floats:
        """Each row's margin. `gradient` then refers to these effects."""
        costs, discounts = np.split(self._shared.values(effects), [self._split])
        self._pair_discount = np.minimum(discounts, SETTINGS.max_cost)
        self._share = np.exp(self._pair_discount / SETTINGS.softmax_width)
        self._total = 1 + self._candidates @ self._share
        self._discount = self._candidates @ (self._share * self._pair_discount) / self._total
        self._cost = np.maximum(costs[self._edge] - self._discount, 0)
        return sum_by(self._row, self._sign * self._cost, self._size)

    def gradient(self, by_margin: Floats) -> Floats:
        """Turns a gradient by the margins into one by the effects."""
        by_cost = by_margin[self._row] * self._sign * (self._cost > 0)
        spread = by_cost / self._total
        by_discount = self._share * (
            (spread * self._discount) @ self._candidates / SETTINGS.softmax_width
            - spread @ self._candidates * (1 + self._pair_discount / SETTINGS.softmax_width)
        )
        by_value = np.append(sum_by(self._edge, by_cost, self._split), by_discount)
        return np.asarray(by_value @ self._shared.matrix)
