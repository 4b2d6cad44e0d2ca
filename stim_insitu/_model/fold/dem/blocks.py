"""A detector error model's text, cut into blocks at its loops and shifts."""

import re
from dataclasses import dataclass

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._model.fold.circuit.steps import Loop

_CONTROL = re.compile(r"^(repeat.*|\}|shift_detectors.*)$\n?", re.MULTILINE)
_INDENT = re.compile(r"^ +", re.MULTILINE)
_SHIFT = re.compile(r"shift_detectors(?:\[[^\]]*\])?(?:\(([^)]*)\))? (\d+)")


@dataclass(frozen=True, eq=False)
class DemBlock:
    """Lines without loops, and the shift of detectors and coordinates that follows them."""

    text: str
    shift: int
    coordinate_shift: list[float]


class DemBlocks:
    """The blocks of a DEM, and the loops that they stand in."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self.num_detectors: int = dem.num_detectors
        self.num_observables: int = dem.num_observables
        self.blocks: list[DemBlock] = []
        text = f"{dem}\n"
        has_control = "repeat" in text or "shift_detectors" in text
        parts = _CONTROL.split(_INDENT.sub("", text)) if has_control else [text]
        stack = [Loop(1, "")]
        for lines, control in zip(parts[::2], [*parts[1::2], ""], strict=True):
            shift = _SHIFT.match(control)
            stack[-1].items.append(len(self.blocks))
            stack[-1].length += 1
            if shift:
                self.blocks.append(DemBlock(lines, int(shift[2]), numbers(shift[1] or "")))
            else:
                self.blocks.append(DemBlock(lines, 0, []))
            if control.startswith("repeat"):
                stack.append(Loop(int(control.split()[-2]), ""))
            elif control == "}":
                inner = stack.pop()
                stack[-1].items.append(inner)
                stack[-1].length += inner.length * inner.repeat
        self.root = stack[0]
        self.shifts: Ints = np.array([block.shift for block in self.blocks], np.int64)


def numbers(text: str) -> list[float]:
    """The numbers of a list with commas."""
    return [float(word) for word in text.split(",")] if text else []


def padded(rows: list[list[float]], width: int) -> Floats:
    """Rows of unequal length as a table, filled up with zeros."""
    table = [(row + [0.0] * width)[:width] for row in rows]
    return np.array(table, np.float64).reshape(len(rows), width)
