"""The errors of a DEM as arrays, with lines that differ only in their probability taken as one.

Stim states an error twice where its causes lie on both sides of a loop's edge, and once in a flat
DEM. So the lines of a DEM repeat as its circuit does only when such pairs are merged.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from stim_insitu._base.arrays import (
    Bools,
    Floats,
    Hashes,
    Ints,
    Ragged,
    number,
    offsets,
    ranges,
    scramble,
    sum_by,
)
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.fold.dem.blocks import Clipped
from stim_insitu._model.fold.period import extents, shapes
from stim_insitu._model.limits import check_size
from stim_insitu._model.read.dem import error_kind
from stim_insitu._model.read.dem_text import DemLines, target_texts


class LineShapes:
    """What each line of a text is, apart from where it lies.

    Attributes:
        first, last: Its first and last detector, or -1 if it flips none.
        syndrome: Equal for lines whose detectors differ by a shift.
        shape: Equal if their tags and pieces do too. A probability that no fit changes is part
            of it, unless a tag holds it fixed.
        fixed: Whether a tag does.
    """

    def __init__(self, lines: DemLines, num_detectors: int) -> None:
        self.lines, self._num_detectors = lines, num_detectors
        symptoms, chances = lines.symptoms, lines.probabilities
        self.first, self.last = extents(symptoms, num_detectors)
        detectors = symptoms.where(symptoms.values < num_detectors)
        self.syndrome = shapes(detectors, self.first, num_detectors)
        tags, tag = number(lines.tags)
        self.fixed: Bools = np.array([error_kind(each).fixed for each in tags], bool)[tag]
        names = np.array([hash(each) for each in tags], np.int64)[tag]
        pieces = shapes(lines.pieces, self.first[lines.line_pieces.rows], num_detectors)
        sums = np.append(np.uint64(0), np.cumsum(scramble(pieces)))[lines.line_pieces.starts]
        held = (chances == 0) | (chances >= 0.5) | (self.first < 0)
        state = np.where(held, chances, -1.0).view(np.int64)
        self.shape: Hashes = scramble(scramble(scramble(state) + np.diff(sums)) ^ scramble(names))

    def names_unflipped_detectors(self) -> bool:
        """Whether a line names a detector, twice, that lies outside the span of those it flips."""
        pieces = self.lines.pieces
        line = self.lines.line_pieces.rows[pieces.rows]
        outside = (pieces.values < self.first[line]) | (pieces.values > self.last[line])
        return bool((outside & (pieces.values < self._num_detectors)).any())

    def texts(self, line: Ints, first: Ints, num_detectors: int) -> list[str]:
        """The targets of some lines, moved so that each starts at the given detector."""
        per_line = self.lines.line_pieces.take(line)
        pieces = self.lines.pieces.take(per_line.values)
        shift = (first - self.first[line])[per_line.rows[pieces.rows]]
        shift[pieces.values >= self._num_detectors] = num_detectors - self._num_detectors
        words = target_texts(Ragged(pieces.starts, pieces.values + shift), num_detectors)
        return [" ^ ".join(words[a:b]) for a, b in pairwise(per_line.starts.tolist())]


def error_keys(first: Ints, shape: Hashes) -> Hashes:
    """Equal for lines that state the same error."""
    return scramble(scramble(first) + shape)


@dataclass(frozen=True, eq=False)
class Errors:
    """The merged errors of a clipped DEM, in the order of their first lines.

    Attributes:
        line: One line of the text that states it.
        first, last: Its first and last detector, or -1.
        probability: That of all its lines together. Lines without a detector are not summed.
        times, members: How many errors, and how many lines, of the whole DEM it stands for.
        stated: Each line of the clipped DEM, as its line of the text and its error.
    """

    text: LineShapes
    line: Ints
    first: Ints
    last: Ints
    probability: Floats
    times: Ints
    members: Ints
    stated: tuple[Ints, Ints]

    @staticmethod
    def of(clipped: Clipped, text: LineShapes) -> "Errors | None":
        """None if lines would be merged whose probability is one half or more."""
        dem, order = clipped.dem, clipped.order
        sizes = np.array([f"\n{block.text}".count("\nerror") for block in dem.blocks], np.int64)
        check_size(faults=int(sizes[order].sum()))
        line = ranges(offsets(sizes)[order], sizes[order])
        seen = text.first[line] >= 0
        shift = np.repeat(offsets(dem.shifts[order])[:-1], sizes[order]) * seen
        keys = error_keys(text.first[line] + shift, text.shape[line])
        _, example, error = np.unique(keys, return_index=True, return_inverse=True)
        error = np.argsort(np.argsort(example))[error]
        example.sort()

        own, seen, chances = line[example], seen[example], text.lines.probabilities
        merged = seen & (np.bincount(error) > 1)
        if (merged & (chances[own] >= 0.5)).any():
            return None
        total = probability_of(sum_by(error, weight_of(chances)[line], len(own)))
        first, last = text.first[own] + shift[example], text.last[own] + shift[example]
        lines = sum_by(error, np.repeat(clipped.block_times, sizes[order]), len(own))
        times = np.where(seen, clipped.detector_times[first], lines.astype(np.int64))
        members = np.where(seen, times * np.bincount(error), times)
        probability = np.where(merged, total, chances[own])
        return Errors(text, own, first, last, probability, times, members, (line, error))

    @cached_property
    def structure(self) -> Hashes:
        """Equal for errors that may share their rate: their shape, and their rate if fixed."""
        digits = np.round(1e10 * np.log(self.probability + 1e-300)).astype(np.int64)
        return self.text.shape[self.line] + scramble(digits * self.text.fixed[self.line])
