"""A circuit read once, loops kept: its text, and where each noise channel stands in it."""

import gc
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._base.stim_text import escape_tag, require_depth
from stim_insitu._model.kinds import Kind
from stim_insitu._model.read.instruction import arguments_text, split_instruction

# A fault's slot has one bit per generator of its channel: X then Z on each qubit, then the herald.
_SLOT = {"I": 0, "X": 1, "Z": 2, "Y": 3}
_ONE = [(p, _SLOT[p]) for p in "XYZ"]
_TWO = [(a + b, _SLOT[a] + 4 * _SLOT[b]) for a in "IXYZ" for b in "IXYZ"][1:]
_HERALDED = [(p, _SLOT[p] + 4) for p in "IXYZ"]
FAULTS_OF = {
    "X_ERROR": [("X", 1)],
    "Y_ERROR": [("Y", 1)],
    "Z_ERROR": [("Z", 1)],
    "DEPOLARIZE1": _ONE,
    "PAULI_CHANNEL_1": _ONE,
    "DEPOLARIZE2": _TWO,
    "PAULI_CHANNEL_2": _TWO,
    "HERALDED_ERASE": _HERALDED,
    "HERALDED_PAULI_CHANNEL_1": _HERALDED,
}
_ANNOTATIONS = {"DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS", "TICK"}
_ANNOTATIONS |= {"I_ERROR", "II_ERROR"}
_PROBE = "[%d](0.125)"
# In the text of targets: any number but those of rec[-1] and sweep[1].
_QUBIT = re.compile(r"[ !*XYZ](\d+)")


@dataclass(eq=False, slots=True)
class Origin:
    """A channel as the circuit's text states it. In a loop it stands for one channel a pass."""

    kind: Kind
    qubits: tuple[int, ...]
    targets: list[str]  # One entry, or for an ELSE chain one per link.
    paulis: list[str]
    slots: list[int]
    priors: list[float]  # One list for all the channels of an instruction.
    rank: int
    after: tuple[str, int] = ("", -1)  # The last gate on the first qubit, and its layer.
    before_measurement: bool = False
    link_tags: list[str] = field(default_factory=list)
    scattered: bool = False  # Other instructions stand between the links of its chain.


@dataclass(eq=False)
class Noise:
    """One noise instruction: a run of channels, or one link of a chain."""

    text: str
    origins: range
    link: int = 0


@dataclass(eq=False)
class Block:
    """Instructions that repeat. `probe` is the same text with one tagged error per generator."""

    repeat: int = 1
    tag: str = ""
    nodes: "list[str | Noise | Block]" = field(default_factory=list)
    probe: "list[str | Block]" = field(default_factory=list)
    faults: int = 0
    operations: int = 0


class Template:
    """The blocks and the channels of a circuit."""

    def __init__(self, circuit: stim.Circuit) -> None:
        self.origins: list[Origin] = []
        self.measuring_layers: set[int] = set()
        self._layer = 0
        self._last_gate: dict[int, tuple[str, int]] = {}
        self._waiting: dict[int, list[Origin]] = defaultdict(list)
        with _no_garbage_collection():
            self.root = self._read(circuit, Block())

    def probe_text(self, block: Block) -> Iterator[str]:
        for part in block.probe:
            yield part if isinstance(part, str) else "".join(self.probe_text(part)) * part.repeat

    def _read(self, circuit: stim.Circuit, block: Block, depth: int = 0) -> Block:
        require_depth(depth)
        chain = -1
        for op in circuit:
            if isinstance(op, stim.CircuitRepeatBlock):
                inner = self._read(op.body_copy(), Block(op.repeat_count, op.tag), depth + 1)
                block.nodes.append(inner)
                block.probe.append(inner)
                block.faults += inner.faults * inner.repeat
                block.operations += (inner.operations + 1) * inner.repeat
                chain = -1
                continue
            name = op.name
            start, args, targets = split_instruction(op)
            text = f"{start}{arguments_text(args)}{targets}"
            block.operations += 1 + text.count(" ")
            if name in ("E", "ELSE_CORRELATED_ERROR"):
                chain = self._read_link(op, text, block, chain)
            elif name in FAULTS_OF:
                self._read_channels(Kind(name, op.tag), args, targets, text, block)
            elif name in _ANNOTATIONS:
                self._read_annotation(name, targets, text, block)
            else:
                self._read_gate(Kind(name, op.tag), args, targets, text, block)
        return block

    def _add(self, origins: list[Origin], block: Block) -> range:
        """Takes in the channels of one instruction, and returns their numbers."""
        last_gate, waiting = self._last_gate, self._waiting
        for origin in origins:
            if origin.qubits:
                origin.after = last_gate.get(origin.qubits[0], origin.after)
                waiting[origin.qubits[0]].append(origin)
        if origins:
            block.faults += len(origins) * max(1, len(origins[0].priors))
        self.origins += origins
        return range(len(self.origins) - len(origins), len(self.origins))

    def _read_channels(
        self, kind: Kind, args: list[float], targets: str, text: str, block: Block
    ) -> None:
        faults = FAULTS_OF[kind.instruction]
        priors = args if len(args) > 1 else [args[0] / len(faults)] * len(faults)
        paulis, slots, rank = _form(kind.instruction)
        words = targets.split()
        qubits = map(int, words)
        groups = zip(qubits, qubits, strict=True) if faults is _TWO else zip(qubits)
        origins = [
            Origin(kind, group, [each], paulis, slots, priors, rank)
            for group, each in zip(groups, _pairs(words) if faults is _TWO else words, strict=True)
        ]
        if rank == 1:
            probes = [f"{kind.instruction}{_PROBE} {qubit}\n" for qubit in words]
        else:
            herald = f"MPAD{_PROBE} 0\n" if faults is _HERALDED else ""
            probes = [f"X_ERROR{_PROBE} {q}\nZ_ERROR{_PROBE} {q}\n{herald}" for q in words]
        block.probe.append("".join(probes))
        block.nodes.append(Noise(text, self._add(origins, block)))

    def _read_link(self, op: stim.CircuitInstruction, text: str, block: Block, chain: int) -> int:
        targets = [target for target in op.targets_copy() if not target.is_combiner]
        if op.name == "E":
            chain = len(self.origins)
            qubits = tuple(dict.fromkeys(target.value for target in targets))
            self._add([Origin(Kind("E", op.tag), qubits, [], [], [], [], 0)], block)
        elif chain < 0:
            raise InputError(
                f"`{text}` has no E before it in its block. An ELSE_CORRELATED_ERROR continues "
                "a chain: start the chain with E, within the same REPEAT block."
            )
        else:
            last = block.nodes[-1]
            adjacent = isinstance(last, Noise) and last.origins == range(chain, chain + 1)
            self.origins[chain].scattered |= not adjacent
            block.faults += 1
        origin = self.origins[chain]
        block.nodes.append(Noise(text, range(chain, chain + 1), link=origin.rank))
        origin.qubits = tuple(dict.fromkeys([*origin.qubits, *(t.value for t in targets)]))
        origin.targets.append(_text(targets))
        origin.link_tags.append(op.tag)
        origin.priors.append(op.gate_args_copy()[0] * max(0.0, 1 - sum(origin.priors)))
        origin.slots.append(0)  # Known once the links' symptoms are.
        origin.rank += 1
        block.probe.append(f"E{_PROBE} {origin.targets[-1]}\n")
        return chain

    def _read_annotation(self, name: str, targets: str, text: str, block: Block) -> None:
        self._layer += name == "TICK"
        block.nodes.append(text)
        if name in ("DETECTOR", "TICK"):
            block.probe.append(f"{name}{targets}\n")
        elif name == "OBSERVABLE_INCLUDE":
            block.probe.append(text.replace("%", "%%") + "\n")

    def _read_gate(
        self, kind: Kind, args: list[float], targets: str, text: str, block: Block
    ) -> None:
        name = kind.instruction
        gate = stim.gate_data(name)
        measures = gate.produces_measurements
        if measures:
            self.measuring_layers.add(self._layer)
        # A gate that only carries an added correlation must not change the role of other noise.
        if name != "MPAD" and not (kind.tag and kind.unmodelled):
            touched = dict.fromkeys(map(int, _QUBIT.findall(targets)), (name, self._layer))
            self._last_gate.update(touched)
            for qubit in self._waiting.keys() & touched.keys():
                for origin in self._waiting.pop(qubit):
                    origin.before_measurement = measures
        if not (measures and args):
            block.nodes.append(text)
            block.probe.append(text.replace("%", "%%") + "\n")
            return
        groups = _pairs(targets.split()) if gate.is_two_qubit_gate else targets.split()
        origins = []
        for group in groups:
            qubits = () if name == "MPAD" else tuple(map(int, _QUBIT.findall(f" {group}")))
            origins.append(Origin(kind, qubits, [group], ["flip"], [1], args, 1))
        block.probe += [f"{name}{_PROBE} {group}\n" for group in groups]
        block.nodes.append(Noise(text, self._add(origins, block)))


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The channels hold no cycles, and searching them for any slows a large circuit's reading."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _form(name: str) -> tuple[list[str], list[int], int]:
    """The Paulis, the slots and the rank of a kind of channel."""
    slots = [slot for _, slot in FAULTS_OF[name]]
    return [pauli for pauli, _ in FAULTS_OF[name]], slots, max(slots).bit_length()


def _pairs(words: list[str]) -> list[str]:
    return [f"{a} {b}" for a, b in zip(words[::2], words[1::2], strict=True)]


def _text(targets: list[stim.GateTarget]) -> str:
    return " ".join(
        f"{'!' * t.is_inverted_result_target}{t.pauli_type.replace('I', '')}{t.value}"
        for t in targets
    )


def head(instruction: str, tag: str) -> str:
    """An instruction's name with its tag, as Stim reads it."""
    return f"{instruction}[{escape_tag(tag)}]" if tag else instruction


def link_paulis(origin: Origin) -> list[str]:
    """Each link of a chain as a Pauli string over the chain's qubits."""
    labels = []
    for targets in origin.targets:
        slots = dict.fromkeys(origin.qubits, 0)
        for target in targets.replace("!", "").split():
            slots[int(target[1:])] ^= _SLOT[target[0]]
        labels.append("".join("IXZY"[slot] for slot in slots.values()))
    return labels
