"""Unmodelled errors as lines of a DEM: their observables, and their pieces for matching."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from operator import xor
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import stim

from stim_insitu._base.table import Table
from stim_insitu._model.read.dem_text import DemLines

if TYPE_CHECKING:
    import pymatching

TAG = "unmodelled"

# Some detectors, and the observables that flip with them.
Piece: TypeAlias = tuple[tuple[int, ...], frozenset[int]]

# The cost of a detector that no known error covers, beyond any error's -log(probability).
_UNCOVERED = 1000.0
# A larger error is split into pieces a part at a time.
_LARGEST_SEARCH = 12
# The prior of a new edge that is known only as a piece of an error, relative to that error's.
_PIECE_SHARE = 0.01


@dataclass(frozen=True)
class NewError:
    """An error to add to a model, split into the pieces that a DEM separates by `^`."""

    probability: float
    pieces: tuple[Piece, ...]

    @property
    def whole(self) -> Piece:
        """All its detectors, and the observables that it flips."""
        detectors = sorted(d for piece in self.pieces for d in piece[0])
        return tuple(detectors), reduce(xor, (piece[1] for piece in self.pieces))

    @property
    def line(self) -> str:
        """As a DEM writes it.

        >>> NewError(0.25, (((0, 1), frozenset()), ((5,), frozenset([0])))).line
        'error[unmodelled](0.25) D0 D1 ^ D5 L0'
        """
        pieces = (
            " ".join([*(f"D{d}" for d in detectors), *(f"L{k}" for k in sorted(observables))])
            for detectors, observables in self.pieces
        )
        return f"error[{TAG}]({self.probability!r}) {' ^ '.join(pieces)}"


def new_errors(dem: stim.DetectorErrorModel, unmodelled: Table) -> list[NewError]:
    """Each error, flipping the observables of the likeliest known errors with its detectors.

    If the DEM is decomposed into edges, so is each error. Stim is sure to decompose a circuit's
    error only into edges that it knows, so each new edge becomes an error too.
    """
    known = _KnownPieces(dem)
    errors: dict[tuple[int, ...], NewError] = {}
    for detectors, chance in zip(unmodelled["detectors"], unmodelled["probability"], strict=True):
        error = NewError(float(chance), known.pieces(detectors))
        if len(detectors) <= 2 or not known.matchable:
            error = NewError(error.probability, (error.whole,))
        else:
            for edge, observables in error.pieces:
                if edge not in known.costs:
                    own = NewError(error.probability * _PIECE_SHARE, ((edge, observables),))
                    errors.setdefault(edge, own)
        errors[tuple(detectors)] = error
    return list(errors.values())


class _KnownPieces:
    """The pieces of a DEM's lines, each with its likeliest observables.

    Attributes:
        costs: For each piece's detectors, -log of its probability.
        matchable: No piece has more than two detectors.
    """

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        size = dem.num_detectors
        lines = DemLines.of(dem, size)
        pieces = lines.pieces.odd()
        _, first, inverse = np.unique(pieces.hashes(), return_index=True, return_inverse=True)
        chances = np.bincount(inverse, lines.probabilities[lines.line_pieces.rows])
        # In rising order, so that the likeliest observables of a piece are written last.
        order = np.argsort(chances, kind="stable")
        self.costs: dict[tuple[int, ...], float] = {}
        self._observables: dict[tuple[int, ...], frozenset[int]] = {}
        for chance, targets in zip(
            chances[order], pieces.take(first[order]).to_lists(), strict=True
        ):
            if detectors := tuple(t for t in targets if t < size):
                self.costs[detectors] = -math.log(min(max(chance, 1e-300), 0.5))
                self._observables[detectors] = frozenset(t - size for t in targets if t >= size)
        self.matchable = max(map(len, self.costs), default=0) <= 2
        self._by_first_detector: dict[int, list[tuple[int, ...]]] = defaultdict(list)
        for detectors in self.costs:
            self._by_first_detector[detectors[0]].append(detectors)

    def pieces(self, detectors: list[int]) -> tuple[Piece, ...]:
        """The cheapest split into known pieces, and pairs of whatever those leave."""

        @cache
        def best(rest: frozenset[int]) -> tuple[float, tuple[tuple[int, ...], ...]]:
            if not rest:
                return 0.0, ()
            lowest, choices = min(rest), []
            for piece in {(lowest,), *filter(rest.issuperset, self._by_first_detector[lowest])}:
                cost, others = best(rest.difference(piece))
                choices.append((cost + self.costs.get(piece, _UNCOVERED), (piece, *others)))
            return min(choices)

        split: list[tuple[int, ...]] = []
        for start in range(0, len(detectors), _LARGEST_SEARCH):
            split += best(frozenset(detectors[start : start + _LARGEST_SEARCH]))[1]
        known = [(piece, self._observables[piece]) for piece in split if piece in self.costs]
        uncovered = [piece[0] for piece in split if piece not in self.costs]
        if len(detectors) == 2 and uncovered:
            known, uncovered = [], detectors  # A pair is one new edge.
        pairs = [tuple(uncovered[k : k + 2]) for k in range(0, len(uncovered), 2)]
        return (*known, *((pair, self._along_path(pair)) for pair in pairs))

    @cached_property
    def _matching(self) -> "pymatching.Matching":
        import pymatching

        matching = pymatching.Matching()
        for detectors, cost in self.costs.items():
            if len(detectors) <= 2:
                add = matching.add_edge if len(detectors) == 2 else matching.add_boundary_edge
                add(*detectors, fault_ids=set(self._observables[detectors]), weight=cost)
        return matching

    def _along_path(self, detectors: tuple[int, ...]) -> frozenset[int]:
        """The observables of the likeliest chain of edges with these ends, if there is one."""
        syndrome = np.zeros(self._matching.num_nodes, np.uint8)
        try:
            syndrome[list(detectors)] = 1
            return frozenset(np.flatnonzero(self._matching.decode(syndrome)).tolist())
        except (IndexError, ValueError):
            return frozenset()
