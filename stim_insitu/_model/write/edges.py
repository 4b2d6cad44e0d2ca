"""What matching decoders need of a DEM's lines, beyond their meaning."""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, Ragged, find, offsets, sum_by
from stim_insitu._model.exclusive import weight_of
from stim_insitu._model.read.dem_text import DemLines, target_texts

# A line that only names an edge's observables. PyMatching would skip one of probability 0.
NAMING_LINE = "error(1e-30) {}\n"


def without_bare_pieces(lines: DemLines, num_detectors: int) -> DemLines:
    """The same errors, with each piece that has no detector joined to another of its line.

    Correlated PyMatching refuses such pieces. One joins a piece with which it makes an edge that
    other lines have, if it can.

    >>> lines = DemLines.from_text("error(0.1) D0 ^ D1 L0 ^ L0\\nerror(0.1) D1", 2)
    >>> without_bare_pieces(lines, 2).texts
    ['D0 ^ D1', 'D1']
    """
    pieces, per_line = lines.pieces, lines.line_pieces
    is_bare = pieces.where(pieces.values < num_detectors).sizes == 0
    changed = np.unique(per_line.rows[is_bare & (per_line.sizes[per_line.rows] > 1)])
    if not len(changed):
        return lines
    keys, goal = pieces.hashes(), np.arange(len(pieces))
    known = set(keys[~np.isin(per_line.rows, changed)].tolist())
    for row in changed.tolist():
        own = per_line[row]
        bare, rest = own[is_bare[own]], own[~is_bare[own]].tolist() or [own[0]]
        extra = np.bitwise_xor.reduce(keys[bare])
        goal[bare] = max(rest, key=lambda k: (keys[k] ^ extra in known) - (keys[k] in known))
    kept = goal == np.arange(len(pieces))
    index = offsets(kept)[goal]
    joined = Ragged.from_pairs(index[pieces.rows], pieces.values, int(kept.sum())).odd()
    per_line = Ragged(offsets(kept)[per_line.starts], np.arange(len(joined)))
    texts = list(lines.texts)
    for row in changed.tolist():
        texts[row] = " ^ ".join(target_texts(joined.take(per_line[row]), num_detectors))
    return replace(lines, texts=texts, pieces=joined, line_pieces=per_line)


class ParallelEdges:
    """The edges that lines state with different observables.

    PyMatching sums their probabilities, and keeps the observables of the first that it reads. So
    the likeliest *form* of each such edge must come first.

    Args:
        pieces, line: The pieces of all lines that may be written, and the line of each.

    >>> lines = DemLines.from_text("error(0.01) D0 L0\\nerror(0.1) D0", 1)
    >>> ParallelEdges.of(lines, 1).arranged(lines.probabilities, np.arange(2))
    ('', array([1, 0]))
    """

    def __init__(self, pieces: Ragged, line: Ints, num_detectors: int) -> None:
        ends = pieces.where(pieces.values < num_detectors)
        edges = np.flatnonzero((ends.sizes == 1) | (ends.sizes == 2))
        _, example, form = np.unique(pieces.hashes()[edges], return_index=True, return_inverse=True)
        edge = np.unique(ends.hashes()[edges[example]], return_inverse=True)[1]
        is_parallel = np.bincount(edge)[edge] > 1
        self._edge_of_form = np.unique(edge[is_parallel], return_inverse=True)[1]
        self._texts = target_texts(pieces.take(edges[example[is_parallel]]), num_detectors)
        self._form = offsets(is_parallel)[form[is_parallel[form]]]
        self._line = line[edges[is_parallel[form]]]
        self._is_whole_line = np.bincount(line)[self._line] == 1

    @staticmethod
    def of(lines: DemLines, num_detectors: int) -> "ParallelEdges":
        return ParallelEdges(lines.pieces, lines.line_pieces.rows, num_detectors)

    def _likeliest(self, chances: Floats) -> Ints:
        """The likeliest form of each edge. Of equals, it is the one that is written first."""
        own, size = chances[self._line], len(self._texts)
        weights = sum_by(self._form, np.where(own < 0.5, weight_of(own), 100 * own), size)
        first = np.unique(self._form, return_index=True)[1]
        order = np.lexsort([first, -weights, self._edge_of_form])
        return np.asarray(order[np.unique(self._edge_of_form[order], return_index=True)[1]])

    def naming_lines(self, chances: Floats) -> str:
        """A negligible line for the likeliest form of each edge."""
        return "".join(NAMING_LINE.format(self._texts[k]) for k in self._likeliest(chances))

    def arranged(self, chances: Floats, rows: Ints) -> tuple[str, Ints]:
        """How to write these lines: a text to put first, and their order, given all lines' chances.

        An edge that would be misread gets a line of its likeliest form at the front. If it has no
        such line, the text has a negligible one.
        """
        if not len(self._line):
            return "", rows
        place = find(rows, self._line)
        written = np.flatnonzero((place >= 0) & (chances[self._line] > 0))
        written = written[np.argsort(place[written], kind="stable")]
        forms = self._form[written]
        edges, first = np.unique(self._edge_of_form[forms], return_index=True)
        best = self._likeliest(chances)[edges]
        wanted = best[forms[first] != best]
        whole = written[self._is_whole_line[written] & np.isin(forms, wanted)]
        moved = np.isin(rows, self._line[whole])
        named = np.setdiff1d(wanted, self._form[whole])
        text = "".join(NAMING_LINE.format(self._texts[k]) for k in named)
        return text, np.append(rows[moved], rows[~moved])
