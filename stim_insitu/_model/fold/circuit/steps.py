"""A circuit as a sequence of steps, with a key for each that leaves out its probabilities.

A *step* is a gate, a run of detectors, or a run of noise instructions of one kind. So it makes no
difference whether channels stand on one line or on many.
"""

import re
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Floats, Ints
from stim_insitu._base.stim_text import require_depth
from stim_insitu._model.kinds import Kind
from stim_insitu._model.read.instruction import arguments_text, split_instruction
from stim_insitu._model.read.template import FAULTS_OF, head
from stim_insitu._model.write.noise_line import GENERAL_FORM, all_equal

_LOOKBACK = re.compile(r"rec\[-(\d+)\]")
_QUBIT = re.compile(r"(?<![-\[\d])\d+")  # Not the number of a record or a sweep bit.
_ONLY_COORDINATES = ("DETECTOR", "QUBIT_COORDS", "SHIFT_COORDS")
_LINKS = ("E", "ELSE_CORRELATED_ERROR")


@dataclass(eq=False)
class Step:
    """Consecutive instructions, each as its name and tag, its arguments and its targets."""

    name: str  # For noise, its general form.
    tag: str
    structure: object  # What the arguments say about the structure.
    is_noise: bool
    lines: list[tuple[str, list[float], str]]

    def text(self) -> str:
        return "".join(
            [f"{start}{arguments_text(args)}{targets}\n" for start, args, targets in self.lines]
        )

    def key(self) -> object:
        joint = "" if self.is_noise else "\n"
        if self.name == "DETECTOR":
            return joint.join([start + targets for start, _, targets in self.lines])
        return self.name, self.tag, self.structure, joint.join([line[2] for line in self.lines])

    def channel_targets(self) -> list[list[str]]:
        """For each line of noise, the targets of each of its channels."""
        if self.name in _LINKS:
            return [[self.lines[0][2].strip()]]
        words = [targets.split() for _, _, targets in self.lines]
        if not stim.gate_data(self.name).is_two_qubit_gate:
            return words
        return [[f"{a} {b}" for a, b in zip(w[::2], w[1::2], strict=True)] for w in words]

    def rates(self) -> Floats:
        """A row for each channel, with the arguments of the general form."""
        width = len(FAULTS_OF.get(self.name, [None]))
        rows = [a if len(a) == width else [a[0] / width] * width for _, a, _ in self.lines]
        return np.repeat(np.array(rows), [len(line) for line in self.channel_targets()], axis=0)

    def text_with(self, rates: Floats) -> str:
        """The same channels at other rates."""
        lines, rows = [], iter(rates.tolist())
        general = head(self.name, self.tag)
        for (start, args, _), channels in zip(self.lines, self.channel_targets(), strict=True):
            for targets, row in zip(channels, rows, strict=False):
                if len(args) == 1 and all_equal(row):
                    lines.append(f"{start}({row[0] * len(row)!r}) {targets}\n")
                else:
                    lines.append(f"{general}{arguments_text(row)} {targets}\n")
        return "".join(lines)


@dataclass(eq=False)
class Loop:
    """A REPEAT block, or the whole circuit. Its items are steps, by their index, and loops."""

    repeat: int
    tag: str
    items: "list[int | Loop]" = field(default_factory=list)
    length: int = 0  # The number of steps in one pass, unrolled.

    def total(self, values: list[int]) -> int:
        """The sum of a value of each step over the unrolled loop."""
        return self.repeat * sum(
            item.total(values) if isinstance(item, Loop) else values[item] for item in self.items
        )

    def order(self) -> Array:
        """The step at each position of the unrolled loop."""
        parts: list[Array] = []
        run: list[int] = []
        for item in self.items:
            if isinstance(item, Loop):
                parts += [np.array(run, np.int32), item.order()]
                run = []
            else:
                run.append(item)
        return np.tile(np.concatenate([*parts, np.array(run, np.int32)]), self.repeat)


class Steps:
    """The steps of a circuit as its text states them. Each array has an entry for each step.

    Attributes:
        key: Equal for steps that differ only in coordinates, or in free probabilities.
        lookback: How many measurements before its own start a step reaches.
        has_stray_link: Whether an ELSE_CORRELATED_ERROR lacks its E.
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        self.steps: list[Step] = []
        self.has_stray_link = False
        self.root = self._read(circuit, Loop(1, ""))
        known: dict[object, int] = {}
        sizes: list[tuple[int, ...]] = []
        keys = []
        for step in self.steps:
            keys.append(known.setdefault(step.key(), len(known)))
            if len(sizes) < len(known):
                sizes.append(_sizes(step))
        self.key = np.array(keys, np.int32)
        table = np.array(sizes, np.int64).reshape(-1, 5)[self.key]
        self.detectors: Ints = table[:, 0]
        self.measurements: Ints = table[:, 1]
        self.channels: Ints = table[:, 2]
        self.faults: Ints = table[:, 3]
        self.lookback: Ints = table[:, 4]
        self._texts: dict[int, str] = {}

    @property
    def num_faults(self) -> int:
        """Those of the unrolled circuit, with the ones of probability zero."""
        return self.root.total(self.faults.tolist())

    @cached_property
    def qubits(self) -> list[int]:
        """Those that some step names, which may be few of the indices below the highest."""
        targets = {line[2] for step in self.steps for line in step.lines}
        return sorted(map(int, set(_QUBIT.findall(" ".join(targets)))))

    def text(self, step: int) -> str:
        """A step's lines at full precision."""
        if step not in self._texts:
            self._texts[step] = self.steps[step].text()
        return self._texts[step]

    def _read(self, circuit: stim.Circuit, loop: Loop, depth: int = 0) -> Loop:
        require_depth(depth)
        last: Step | None = None
        chain: list[float] = []
        chain_tag = ""
        for op in circuit:
            if isinstance(op, stim.CircuitRepeatBlock):
                inner = self._read(op.body_copy(), Loop(op.repeat_count, op.tag), depth + 1)
                loop.items.append(inner)
                loop.length += inner.length * inner.repeat
                last, chain = None, []
                continue
            name, tag = op.name, op.tag
            line = split_instruction(op)
            args = line[1]
            is_noise = bool(args) and _is_noise(name)
            structure: object = None
            if name in _LINKS:
                self.has_stray_link |= name != "E" and not chain
                chain, chain_tag = (args, tag) if name == "E" else (chain + args, chain_tag)
                structure = _structure(chain, chain_tag)
            elif is_noise:
                name, structure = GENERAL_FORM.get(name, name), _structure(args, tag)
            elif name not in _ONLY_COORDINATES and name not in ("I_ERROR", "II_ERROR"):
                structure = tuple(args)
            if last is not None and last.name == name and _joins(last, tag, structure, is_noise):
                last.lines.append(line)
                continue
            last = Step(name, tag, structure, is_noise, [line])
            loop.items.append(len(self.steps))
            loop.length += 1
            self.steps.append(last)
        return loop


def _joins(step: Step, tag: str, structure: object, is_noise: bool) -> bool:
    if step.name in ("DETECTOR", "QUBIT_COORDS"):
        return step.name == "DETECTOR" or step.tag == tag
    if step.name in _LINKS or not (is_noise and step.is_noise):
        return False
    return step.tag == tag and step.structure == structure


@cache
def _is_noise(name: str) -> bool:
    """Whether the instruction's arguments are the probabilities of faults."""
    return name in FAULTS_OF or name in _LINKS or stim.gate_data(name).produces_measurements


def _structure(args: list[float], tag: str) -> object:
    """All the probabilities of a channel that a fit may hold fixed; else which of them are zero."""
    if sum(args) > 0.5 or (tag and Kind("", tag).fixed):
        return "fixed", *args
    return tuple([not p for p in args]) if 0 in args else None


def _sizes(step: Step) -> tuple[int, int, int, int, int]:
    """The step's detectors, measurements, channels, faults and lookback."""
    targets = "".join([line[2] for line in step.lines])
    lookback = max(map(int, _LOOKBACK.findall(targets)), default=0)
    if step.name == "DETECTOR":
        return len(step.lines), 0, 0, 0, lookback
    gate = stim.gate_data(step.name)
    groups = targets.count(" ") // (2 if gate.is_two_qubit_gate else 1)
    if step.name in _LINKS:
        return 0, 0, int(step.name == "E"), 1, 0
    channels = groups if step.is_noise else 0
    measurements = groups if gate.produces_measurements else 0
    return 0, measurements, channels, channels * len(FAULTS_OF.get(step.name, [None])), lookback
