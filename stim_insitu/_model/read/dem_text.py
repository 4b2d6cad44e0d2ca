"""The lines of a detector error model as arrays, read without a Python loop over targets."""

import re
from dataclasses import dataclass

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ragged, offsets

_ERROR = re.compile(r"^error(?:\[([^\]]*)\])?\(([^)]*)\) ?(.*)$", re.MULTILINE)
_DECLARATION = re.compile(r"^(?:detector|logical_observable).*$", re.MULTILINE)
_LINE_END, _SEPARATOR, _OBSERVABLE = -1, -2, -3


@dataclass(frozen=True, eq=False)
class DemLines:
    """The `error` lines of a flat model. Observable `k` is target `num_detectors + k`."""

    tags: list[str]  # Still escaped.
    probabilities: Floats
    texts: list[str]
    pieces: Ragged  # The targets of each piece between `^` separators.
    line_pieces: Ragged  # For each line, its pieces.
    declarations: list[str]

    @staticmethod
    def of(dem: stim.DetectorErrorModel, num_detectors: int) -> "DemLines":
        return DemLines.from_text(str(dem.flattened()), num_detectors)

    @staticmethod
    def from_text(text: str, num_detectors: int) -> "DemLines":
        """The lines as Stim prints them, without regard to loops and shifts."""
        found = _ERROR.findall(text)
        texts = [line[2] for line in found]
        pieces, per_line = parse_targets("\n".join([*texts, ""]), num_detectors)
        return DemLines(
            tags=[line[0] for line in found],
            probabilities=np.array([float(line[1]) for line in found]),
            texts=texts,
            pieces=pieces,
            line_pieces=per_line,
            declarations=_DECLARATION.findall(text),
        )

    @property
    def symptoms(self) -> Ragged:
        """What each line flips in all."""
        return Ragged(self.pieces.starts[self.line_pieces.starts], self.pieces.values).odd()


def parse_targets(text: str, num_detectors: int) -> tuple[Ragged, Ragged]:
    """The targets of each piece, and the pieces of each line, of newline-ended lines of targets."""
    for old, new in (("\n", _LINE_END), ("^", _SEPARATOR), ("L", _OBSERVABLE)):
        text = text.replace(old, f" {new} ")
    tokens = np.fromstring(text.replace("D", ""), np.int64, sep=" ")
    tokens[np.flatnonzero(tokens == _OBSERVABLE) + 1] += num_detectors
    piece_ends = np.flatnonzero((tokens == _LINE_END) | (tokens == _SEPARATOR))
    pieces = Ragged(offsets(tokens >= 0)[np.append(0, piece_ends + 1)], tokens[tokens >= 0])
    line_starts = np.append(0, np.flatnonzero(tokens[piece_ends] == _LINE_END) + 1)
    return pieces, Ragged(line_starts, np.arange(len(pieces)))


def target_texts(symptoms: Ragged, num_detectors: int) -> list[str]:
    """Each row as a DEM writes it.

    >>> target_texts(Ragged.from_lists([[0, 2, 3]]), 3)
    ['D0 D2 L0']
    """
    size = int(symptoms.values.max(initial=0)) + 1
    names = [f"D{k}" if k < num_detectors else f"L{k - num_detectors}" for k in range(size)]
    words, starts = [names[k] for k in symptoms.values.tolist()], symptoms.starts.tolist()
    return [" ".join(words[starts[i] : starts[i + 1]]) for i in range(len(symptoms))]
