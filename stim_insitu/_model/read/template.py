"""A circuit read once, loops kept: its text, and where each noise channel stands in it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._base.stim_text import escape_tag, instruction_text
from stim_insitu._model.kinds import Kind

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
_PROBE = "[%d](0.125)"


@dataclass(eq=False)
class Origin:
    """A channel as the circuit's text states it. In a loop it stands for one channel a pass."""

    kind: Kind
    qubits: tuple[int, ...]
    targets: list[str]  # One entry, or for an ELSE chain one per link.
    paulis: list[str]
    slots: list[int]
    priors: list[float]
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
        self._waiting: dict[int, list[Origin]] = {}
        self.root = self._read(circuit, Block())

    def probe_text(self, block: Block) -> Iterator[str]:
        for part in block.probe:
            yield part if isinstance(part, str) else "".join(self.probe_text(part)) * part.repeat

    def _read(self, circuit: stim.Circuit, block: Block) -> Block:
        chain = -1
        for op in circuit:
            if isinstance(op, stim.CircuitRepeatBlock):
                inner = self._read(op.body_copy(), Block(op.repeat_count, op.tag))
                block.nodes.append(inner)
                block.probe.append(inner)
                block.faults += inner.faults * inner.repeat
                block.operations += (inner.operations + 1) * inner.repeat
                chain = -1
                continue
            text = instruction_text(op)
            block.operations += 1 + text.count(" ")
            if op.name in ("E", "ELSE_CORRELATED_ERROR"):
                chain = self._read_link(op, text, block, chain)
            elif op.name in FAULTS_OF:
                self._read_channels(op, text, block)
            else:
                self._read_gate(op, text, block)
        return block

    def _add(self, origin: Origin, block: Block) -> None:
        self.origins.append(origin)
        block.faults += max(1, len(origin.priors))
        if origin.qubits:
            origin.after = self._last_gate.get(origin.qubits[0], origin.after)
            self._waiting.setdefault(origin.qubits[0], []).append(origin)

    def _read_channels(self, op: stim.CircuitInstruction, text: str, block: Block) -> None:
        kind, faults, args = Kind(op.name, op.tag), FAULTS_OF[op.name], op.gate_args_copy()
        priors = args if len(args) > 1 else [args[0] / len(faults)] * len(faults)
        paulis, slots = [pauli for pauli, _ in faults], [slot for _, slot in faults]
        rank, first = max(slots).bit_length(), len(self.origins)
        for group in op.target_groups():
            qubits = tuple(target.value for target in group)
            self._add(Origin(kind, qubits, [_text(group)], paulis, slots, priors, rank), block)
            for qubit in qubits:
                errors = [op.name] if rank == 1 else ["X_ERROR", "Z_ERROR"]
                block.probe += [f"{error}{_PROBE} {qubit}\n" for error in errors]
            if faults is _HERALDED:
                block.probe.append(f"MPAD{_PROBE} 0\n")
        block.nodes.append(Noise(text, range(first, len(self.origins))))

    def _read_link(self, op: stim.CircuitInstruction, text: str, block: Block, chain: int) -> int:
        targets = [target for target in op.targets_copy() if not target.is_combiner]
        if op.name == "E":
            chain = len(self.origins)
            qubits = tuple(dict.fromkeys(target.value for target in targets))
            self._add(Origin(Kind("E", op.tag), qubits, [], [], [], [], 0), block)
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

    def _read_gate(self, op: stim.CircuitInstruction, text: str, block: Block) -> None:
        name, args = op.name, op.gate_args_copy()
        self._layer += name == "TICK"
        if name in _ANNOTATIONS or name in ("I_ERROR", "II_ERROR"):
            block.nodes.append(text)
            if name in ("DETECTOR", "OBSERVABLE_INCLUDE", "TICK"):
                block.probe.append(text.replace("%", "%%") + "\n")
            return
        measures = stim.gate_data(name).produces_measurements
        if measures:
            self.measuring_layers.add(self._layer)
        # A gate that only carries an added correlation must not change the role of other noise.
        carrier = bool(op.tag) and Kind(name, op.tag).unmodelled
        for target in [] if name == "MPAD" or carrier else op.targets_copy():
            if (qubit := target.qubit_value) is not None:
                self._last_gate[qubit] = (name, self._layer)
                for origin in self._waiting.pop(qubit, ()):
                    origin.before_measurement = measures
        if not (measures and args):
            block.nodes.append(text)
            block.probe.append(text.replace("%", "%%") + "\n")
            return
        first = len(self.origins)
        for group in op.target_groups():
            targets = _text(group, "*" if name == "MPP" else " ")
            qubits = () if name == "MPAD" else tuple(target.value for target in group)
            self._add(Origin(Kind(name, op.tag), qubits, [targets], ["flip"], [1], args, 1), block)
            block.probe.append(f"{name}{_PROBE} {targets}\n")
        block.nodes.append(Noise(text, range(first, len(self.origins))))


def _text(targets: list[stim.GateTarget], joint: str = " ") -> str:
    return joint.join(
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
