"""The channels of a detector error model: one for each `error` line."""

import re

import numpy as np
import stim

from stim_insitu._base.arrays import Hashes, Ints, Ragged, label, number, scramble
from stim_insitu._base.stim_text import require_shallow
from stim_insitu._model.kinds import Kind
from stim_insitu._model.limits import BYTES_PER_LINE, check_size
from stim_insitu._model.read.dem_text import DemLines
from stim_insitu._model.rounds import detector_grid
from stim_insitu._model.tables import Channels, Faults


def read_lines(dem: stim.DetectorErrorModel, bytes_per_fault: int) -> tuple[DemLines, Ints]:
    """The unrolled lines, and for each the line of the text that it comes from."""
    text = str(dem)
    require_shallow(text, "The detector error model")
    operations, passes = 0, [1]
    lines = [line.lstrip() for line in text.split("\n")] if "repeat" in text else []
    for line in lines:
        operations += passes[-1]
        if line.startswith("repeat"):
            passes.append(passes[-1] * _repeat_count(line))
        elif line == "}":
            passes.pop()
    check_size(
        faults=dem.num_errors,
        detectors=dem.num_detectors,
        observables=dem.num_observables,
        operations=operations,
        bytes_per_fault=bytes_per_fault + BYTES_PER_LINE,
    )
    stack: list[tuple[int, list[int]]] = [(1, [])]
    for at, line in enumerate(lines):
        if line.startswith("repeat"):
            stack.append((_repeat_count(line), []))
        elif line == "}":
            times, body = stack.pop()
            stack[-1][1].extend(body * times)
        elif line.startswith("error"):
            stack[-1][1].append(at)
    origin = np.array(stack[0][1], np.int64) if lines else np.arange(dem.num_errors)
    return DemLines.of(dem, dem.num_detectors), origin


def _repeat_count(line: str) -> int:
    return int(re.findall(r"(\d+) \{$", line)[0])


def read_errors(
    dem: stim.DetectorErrorModel, lines: DemLines, origin: Ints
) -> tuple[Channels, Faults]:
    """One channel of one fault for each line."""
    tags, kind = number(lines.tags)
    kinds = [error_kind(tag) for tag in tags]
    symptoms = lines.symptoms
    syndromes = symptoms.where(symptoms.values < dem.num_detectors)
    place, shape = _places(dem, syndromes, origin)
    role = label(kind, np.unique(shape, return_inverse=True)[1])
    example = np.unique(role, return_index=True)[1]
    size = len(kind)
    channels = Channels(
        kinds=kinds,
        kind=kind,
        qubits=Ragged(np.zeros(size + 1, np.int64), np.zeros(0, np.int64)),
        layer=np.zeros(size, np.int64),
        origin=origin,
        site=label(kind, np.unique(place, return_inverse=True)[1]),
        role=role,
        role_names=[f"{kinds[kind[i]]} of shape {shape[i]:x}" for i in example],
        rank=np.ones(size, np.int64),
        generators=symptoms,
    )
    live = np.flatnonzero(lines.probabilities > 0)
    zeros = np.zeros(len(live), np.int64)
    return channels, Faults(["flip"], zeros, live, zeros, zeros + 1, lines.probabilities[live])


def error_kind(tag: str) -> Kind:
    """The kind of a line with this tag, as it is printed."""
    escapes = {"C": "]", "B": "\\", "r": "\r", "n": "\n"}
    return Kind("error", re.sub(r"\\(.)", lambda match: escapes[match[1]], tag))


def _places(dem: stim.DetectorErrorModel, syndromes: Ragged, origin: Ints) -> tuple[Hashes, Hashes]:
    """Keys that are equal for syndromes that differ by a shift in time, and by any shift.

    Time is the third coordinate, or the second of two. If that guess is wrong, the pooling finds
    that lines of one place have nothing in common, and no harm is done.
    """
    grid = detector_grid(dem)
    if grid is None:
        # The first pass of a loop names the place of them all.
        _, first, inverse = np.unique(origin, return_index=True, return_inverse=True)
        return syndromes.hashes()[first][inverse], scramble(syndromes.sizes)
    points = grid[syndromes.values]
    offset = points - points[syndromes.starts[syndromes.rows]]

    def key(columns: Ints) -> Hashes:
        mixed = np.zeros(len(columns), np.uint64)
        for column in columns.T:
            mixed = scramble(mixed + column.astype(np.uint64))
        return Ragged(syndromes.starts, mixed.view(np.int64)).hashes()

    return key(np.c_[points[:, :-1], offset[:, -1]]), key(offset)
