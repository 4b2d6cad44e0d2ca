"""Operations: what the hardware was doing when each channel acted.

A tag that names an operation decides. Otherwise a gate, reset or measurement owns the first channel
that follows it on its qubits, in its layer or in a next layer that holds only noise. A flip just
before a measurement is the measurement's, and an operation with no noise after it owns the channel
before it in its layer. Any other channel is `idle` on one qubit, and `other` on several.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._model.kinds import Kind
from stim_insitu._model.model import Model
from stim_insitu._model.read.template import Block, Noise, Origin, Template

OPERATIONS = (
    "two_qubit_gate",
    "one_qubit_gate",
    "idle",
    "measurement",
    "reset",
    "leakage",
    "other",
)
PHASES = ("", "readout", "after")
# Words of a tag: the operations' own names, and those that `add_noise` writes.
_TAGS = {name: name for name in OPERATIONS} | {
    "gate2": "two_qubit_gate",
    "gate1": "one_qubit_gate",
    "wait": "idle",
    "measure": "measurement",
    "leakage_stand_in": "leakage",
    "unmodelled": "other",
}
_INSTRUCTION = re.compile(r"(\w+)(?:\[([^\]]*)\])?(?:\([^)]*\))?(.*)", re.DOTALL)


class Context(NamedTuple):
    """What a channel in a circuit's text belongs to.

    Attributes:
        operation: One of `OPERATIONS`.
        phase: `readout` for idling while other qubits are measured or reset, `after` for what a
            measurement does to its qubits and not to its result, and else empty.
        occasion: Equal for the channels of one gate, or a qubit's idling in one layer or readout.
        basis: That of a measurement or reset.
    """

    operation: str
    phase: str
    occasion: Hashable
    basis: str = "Z"


@dataclass(eq=False, slots=True)
class _Gate:
    """One gate, reset or measurement on one group of qubits, and the channels that it owns."""

    name: str
    operation: str
    resets: bool
    size: int
    layer: int
    flips: bool = False  # Its result has a flip probability.
    preceded: bool = False  # It owns a channel that stands before it.
    owned: list[Origin] = field(default_factory=list)

    def has_room_for(self, origin: Origin) -> bool:
        """Whether it lacks such a channel. Flips of different Paulis make up one together."""
        return _is_extra(origin) or all(
            _is_extra(other)
            or (other.rank == origin.rank == 1 and other.paulis != origin.paulis)
            or set(other.qubits).isdisjoint(origin.qubits)
            for other in self.owned
        )


def _is_extra(origin: Origin) -> bool:
    return origin.kind.instruction.startswith(("E", "HERALDED"))


@cache
def _meaning(name: str) -> tuple[str, bool, int] | None:
    """A gate's operation, whether it resets, and its targets a group. None for an annotation."""
    gate = stim.gate_data(name)
    width = 2 if gate.is_two_qubit_gate else 1
    if gate.produces_measurements and name[0] == "M" and name != "MPAD":
        return "measurement", gate.is_reset, width
    if gate.is_reset:
        return "reset", True, width
    if gate.is_unitary:
        return "idle" if name in ("I", "II") else "gate", False, width
    return None


@cache
def _tagged(kind: Kind) -> str | None:
    return next((_TAGS[w] for w in map(str.strip, kind.tag.split(";")) if w in _TAGS), None)


class _Schedule:
    """The gate before and after each channel of a circuit's text, and what each layer holds."""

    def __init__(self, template: Template) -> None:
        self.origins = template.origins
        self.previous: list[_Gate | None] = [None] * len(self.origins)
        self.next = self.previous.copy()
        self.layers = [0] * len(self.origins)
        self.busy: set[int] = set()
        self.readout: dict[int, int] = {}  # For a layer that reads out, the first of its run.
        self._layer, self._last_busy = 0, -1
        self._last: dict[int, _Gate] = {}
        self._waiting: dict[int, list[int]] = defaultdict(list)
        self._read(template.root)

    def _read(self, block: Block) -> None:
        for node in block.nodes:
            if isinstance(node, Block):
                self._last_busy = -1
                self._read(node)
                self._last_busy = -1
            elif isinstance(node, Noise):
                self._read_noise(node)
            elif node.startswith("TICK"):
                self._layer += 1
            elif not node.startswith("DETECTOR"):
                self._read_gates(node, flips=False)

    def _read_noise(self, node: Noise) -> None:
        is_result = bool(node.origins) and self.origins[node.origins[0]].paulis == ["flip"]
        if is_result:
            self._read_gates(node.text, flips=True)
        for index in () if node.link else node.origins:
            self.layers[index] = self._layer
            for qubit in self.origins[index].qubits[:1]:
                self.previous[index] = self._last.get(qubit)
                self._waiting[qubit].append(index)

    def _read_gates(self, text: str, *, flips: bool) -> None:
        match = _INSTRUCTION.match(text)
        assert match is not None
        name, tag, targets = match.groups("")
        if (meaning := _meaning(name)) is None or "unmodelled" in tag:
            return
        operation, resets, width = meaning
        words, layer = targets.split(), self._layer
        for start in range(0, len(words), width):
            group = "*".join(words[start : start + width]).split("*")
            if any(word.startswith("rec") for word in group):  # Feedback is done in software.
                continue
            qubits = [int(word.lstrip("!XYZ")) for word in group if not word.startswith("sweep")]
            own = "idle" if "noiseless" in tag else operation
            if own == "gate":
                own = "one_qubit_gate" if len(qubits) == 1 else "two_qubit_gate"
            gate = _Gate(name, own, resets, len(qubits), layer, flips)
            for qubit in qubits:
                self._last[qubit] = gate
                for index in self._waiting.pop(qubit, ()):
                    self.next[index] = gate
                    # An identity does not part a flip from its measurement.
                    if name == "I" and self.origins[index].rank == 1:
                        self._waiting[qubit].append(index)
        if operation in ("measurement", "reset") and self._layer:
            self.readout.setdefault(layer, self.readout.get(self._last_busy, layer))
        self.busy.add(layer)
        self._last_busy = layer

    def layer_of(self, index: int) -> int:
        """A layer that holds only noise belongs to the gates of the layer before."""
        layer = self.layers[index]
        return layer - 1 if layer not in self.busy and layer - 1 in self.busy else layer

    def owner_after(self, index: int) -> _Gate | None:
        """The gate that the channel follows, if it is that gate's noise."""
        origin, gate, following = self.origins[index], self.previous[index], self.next[index]
        if gate is None or origin.paulis == ["flip"]:
            return gate
        if gate.layer != self.layer_of(index) or len(origin.qubits) > gate.size:
            return None
        if gate.size > 1 and gate.operation == "measurement" and gate.layer != self.layers[index]:
            return None
        if _flips_result(origin, following):
            assert following is not None
            if not (gate.resets and following.layer > gate.layer):
                return None
        return gate if gate.has_room_for(origin) else None

    def owner_before(self, index: int) -> _Gate | None:
        """The gate that the channel precedes, if it is that gate's noise."""
        origin, gate = self.origins[index], self.next[index]
        if gate is None or _flips_result(origin, gate):
            return gate
        fits = gate.layer == self.layers[index] and gate.size == len(origin.qubits)
        if gate.operation == "measurement":
            return (
                gate if fits and not gate.preceded and (gate.size > 1 or not gate.flips) else None
            )
        return gate if fits and not gate.resets and gate.has_room_for(origin) else None


def _flips_result(origin: Origin, following: _Gate | None) -> bool:
    """Whether the channel is a flip that stands for the error of the measurement after it."""
    if following is None or following.operation != "measurement" or following.flips:
        return False
    return origin.rank == 1 and following.size == len(origin.qubits) == 1


def _owners(schedule: _Schedule) -> list[tuple[_Gate | None, bool]]:
    """Each channel's gate, and whether the channel follows it."""
    origins = schedule.origins
    owners: list[tuple[_Gate | None, bool]] = [(None, False)] * len(origins)
    for after, find in ((True, schedule.owner_after), (False, schedule.owner_before)):
        # Of several channels before a gate, the last is the gate's.
        for index in range(len(origins)) if after else reversed(range(len(origins))):
            origin = origins[index]
            is_apart = origin.kind.tag == "wait" or _tagged(origin.kind) == "leakage"
            if owners[index][0] or is_apart or not (gate := find(index)):
                continue
            is_result = origin.paulis == ["flip"]
            if not is_result:
                gate.owned.append(origin)
                gate.preceded |= not after
            owners[index] = gate, after and not is_result
    return owners


def _context(schedule: _Schedule, index: int, gate: _Gate | None, after: bool) -> Context:
    origin = schedule.origins[index]
    if gate is not None:
        operation = "reset" if gate.resets and after else gate.operation
    elif len(origin.qubits) != 1:
        operation = "other"
    else:
        operation = "reset" if origin.rank == 1 and schedule.previous[index] is None else "idle"
    tagged = _tagged(origin.kind)
    # `add_noise` tags an identity as a gate, but circuits write it for a qubit that waits.
    if tagged and not (origin.kind.tag == "gate1" and operation == "idle" and gate):
        operation = tagged
    if operation == "idle" and schedule.layers[-1]:
        layer = schedule.layer_of(index)
        phase = "readout" if layer in schedule.readout else ""
        return Context(operation, phase, (origin.qubits, schedule.readout.get(layer, layer)))
    phase = "after" if operation == "measurement" and after else ""
    basis = gate.name[-1] if gate and gate.name[-1] in "XY" else "Z"
    return Context(operation, phase, (id(gate), after, origin.qubits) if gate else index, basis)


_CONTEXTS: WeakKeyDictionary[Template, list[Context]] = WeakKeyDictionary()


def contexts_of(template: Template) -> list[Context]:
    """The context of each channel in a circuit's text."""
    if template not in _CONTEXTS:
        schedule = _Schedule(template)
        owners = enumerate(_owners(schedule))
        _CONTEXTS[template] = [_context(schedule, index, *owner) for index, owner in owners]
    return _CONTEXTS[template]


def operation_of_channels(model: Model) -> Ints:
    """For each channel, the index of its operation in `OPERATIONS`. All of a DEM's are `other`.

    >>> text = "R 0\\nX_ERROR(0.1) 0\\nTICK\\nX_ERROR(0.1) 0\\nM 0\\nDETECTOR rec[-1]"
    >>> [OPERATIONS[k] for k in operation_of_channels(Model(stim.Circuit(text)))]
    ['reset', 'measurement']
    """
    if model.template is None:
        return np.full(len(model.channels), OPERATIONS.index("other"), np.int64)
    numbers = [OPERATIONS.index(context.operation) for context in contexts_of(model.template)]
    return np.array(numbers, np.int64)[model.channels.origin]


def phase_of_channels(model: Model) -> Ints:
    """For each channel, the index of its `Context.phase` in `PHASES`."""
    if model.template is None:
        return np.zeros(len(model.channels), np.int64)
    numbers = [PHASES.index(context.phase) for context in contexts_of(model.template)]
    return np.array(numbers, np.int64)[model.channels.origin]


def occasion_shares(template: Template) -> Floats:
    """For each channel in a circuit's text, one over the number of channels of its occasion."""
    keys = [(context.operation, context.occasion) for context in contexts_of(template)]
    sizes = Counter(keys)
    return np.array([1 / sizes[key] for key in keys], np.float64)
