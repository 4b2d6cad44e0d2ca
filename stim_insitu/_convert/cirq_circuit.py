"""A Cirq circuit as a Stim circuit, through `stimcirq`. Importing this module imports Cirq.

`stimcirq` converts the moments, the Pauli channels and its own annotations. Three kinds of
operation are handed to it ready made. Gates, because it splits a `PhasedXZGate` into three that
would each get noise. Measurements and feedback, because it refuses feedback and detectors once a
key holds several qubits.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import cirq
import numpy as np
import stim
import stimcirq
import sympy

from stim_insitu._base.errors import InputError
from stim_insitu._base.stim_text import escape_tag
from stim_insitu._convert.cliffords import TwoQubitGate, clifford_of, not_clifford
from stim_insitu._convert.limits import MOST_QUBITS, require_few_operations
from stim_insitu._shots.outside.bit_map import BitMap

_GRID_WIDTH = 100
_NOT_PAULI = (
    cirq.AmplitudeDampingChannel,
    cirq.GeneralizedAmplitudeDampingChannel,
    cirq.KrausChannel,
    cirq.MixedUnitaryChannel,
)


def converted(circuit: Any) -> tuple[stim.Circuit, BitMap]:
    """The circuit with a `TICK` after each moment, and the key of each measurement."""
    require_few_operations(_size(circuit, {}))
    if any(qubit.dimension != 2 for qubit in circuit.all_qubits()):
        raise InputError("The circuit has qudits, but a Stim circuit has only qubits.")
    if names := sorted(cirq.parameter_names(circuit)):
        raise InputError(
            f"The circuit has free parameters ({', '.join(names[:5])}). Use "
            "cirq.resolve_parameters."
        )
    reader = _Reader(qubit_indices(circuit.all_qubits()))
    try:
        flat = cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)
        moments = [cirq.Moment(map(reader.prepared, moment)) for moment in flat]
        out = stimcirq.cirq_circuit_to_stim_circuit(
            cirq.Circuit(moments), qubit_to_index_dict=reader.indices
        )
    except InputError:
        raise
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = str(error).partition("\n")[0][:300]
        raise InputError(f"The circuit has no counterpart in Stim: {cause}") from None
    if len(reader.measured) != out.num_measurements:
        raise InputError(
            f"The circuit's keys hold {len(reader.measured)} bits, but it converts to "
            f"{out.num_measurements} measurements. Measure with cirq.measure."
        )
    starts = dict(zip(reader.sizes, np.cumsum([0, *reader.sizes.values()]).tolist(), strict=False))
    bits = tuple(starts[key] + place for key, place in reader.measured)
    return out, BitMap("cirq", tuple(reader.sizes.items()), bits)


def qubit_indices(qubits: frozenset[Any]) -> dict[Any, int]:
    """Indices that can be read as the qubits' names, or else their sorted order.

    >>> qubit_indices(frozenset([cirq.GridQubit(4, 5)]))
    {cirq.GridQubit(4, 5): 405}
    """
    numbers = {qubit: _number(qubit) for qubit in qubits}
    in_range = all(0 <= number < MOST_QUBITS for number in numbers.values())
    if in_range and len(set(numbers.values())) == len(qubits):
        return numbers
    return {qubit: index for index, qubit in enumerate(sorted(qubits))}


def _number(qubit: Any) -> int:
    if isinstance(qubit, cirq.GridQubit):
        return int(qubit.row * _GRID_WIDTH + qubit.col) if 0 <= qubit.col < _GRID_WIDTH else -1
    if isinstance(qubit, cirq.LineQubit):
        return int(qubit.x)
    match = re.fullmatch(r"\D*([0-9]{1,9})", qubit.name) if hasattr(qubit, "name") else None
    return int(match[1]) if match else -1


def _size(circuit: Any, known: dict[int, int]) -> int:
    """The operations and moments once subcircuits are unrolled, without unrolling them."""
    if id(circuit) not in known:
        total = len(circuit)
        for op in circuit.all_operations():
            inner = op.untagged
            if isinstance(inner, cirq.ClassicallyControlledOperation):
                inner = inner.without_classical_controls()
            if isinstance(inner, cirq.CircuitOperation):
                passes = inner.repetitions if isinstance(inner.repetitions, int) else 1
                total += abs(passes) * max(_size(inner.circuit, known), 1)
            else:
                total += 1
        known[id(circuit)] = total
    return known[id(circuit)]


class _Converted(cirq.Operation):  # type: ignore[misc]
    """Lines of Stim's text in the place of an operation, and a key for each of their results."""

    def __init__(self, qubits: Sequence[Any], lines: list[str], keys: Sequence[str] = ()) -> None:
        self._qubits, self._lines, self._keys = tuple(qubits), lines, keys

    @property
    def qubits(self) -> tuple[Any, ...]:
        return self._qubits

    def with_qubits(self, *new_qubits: Any) -> "_Converted":
        raise NotImplementedError("The lines name their qubits.")

    def _stim_conversion_(
        self, edit_circuit: stim.Circuit, edit_measurement_key_lengths: list[Any], **_: Any
    ) -> None:
        edit_circuit.append_from_stim_program_text("\n".join(self._lines))
        edit_measurement_key_lengths += [(key, 1) for key in self._keys]


class _Reader:
    """Prepares each operation in turn, and notes where its results go.

    Attributes:
        measured: For each measurement, its key and its place among all the bits of that key.
    """

    def __init__(self, indices: dict[Any, int]) -> None:
        self.indices = indices
        self.sizes: Counter[str] = Counter()
        self.measured: list[tuple[str, int]] = []
        self._uses: dict[str, list[range]] = {}

    def prepared(self, op: Any) -> Any:
        tags = [tag for tag in op.tags if isinstance(tag, str)]
        tag = escape_tag(tags[0]) if len(tags) == 1 else ""
        bare, gate, targets = op.untagged, op.gate, [self.indices[qubit] for qubit in op.qubits]
        if isinstance(bare, cirq.ClassicallyControlledOperation):
            return _Converted(op.qubits, list(self._feedback(bare, targets)))
        if isinstance(gate, cirq.MeasurementGate | cirq.PauliMeasurementGate):
            return self._measurement(op, targets, tag)
        if isinstance(gate, stimcirq.MeasureAndOrResetGate) and gate.measure:
            self._record(gate.key, 1)
        if hasattr(bare, "_stim_conversion_") or hasattr(gate, "_stim_conversion_"):
            return op
        if isinstance(gate, cirq.WaitGate | cirq.IdentityGate | cirq.GlobalPhaseGate):
            return _Converted(op.qubits, [])
        if isinstance(gate, _NOT_PAULI) and len(targets) <= 2 and not cirq.is_measurement(op):
            return _Converted(op.qubits, [_twirled(gate, targets, tag)])
        is_channel = isinstance(gate, cirq.RandomGateChannel) or not cirq.has_unitary(op)
        if is_channel:
            return op
        return _Converted(op.qubits, list(self._unitary(bare, tag)))

    def _clifford(self, op: Any) -> str | TwoQubitGate | None:
        return clifford_of(cirq.unitary(op), "big") if 1 <= len(op.qubits) <= 2 else None

    def _unitary(self, op: Any, tag: str) -> Iterator[str]:
        targets = [self.indices[qubit] for qubit in op.qubits]
        gate = self._clifford(op)
        if isinstance(gate, TwoQubitGate):
            yield from gate.lines(targets, tag)
        elif gate is not None:
            yield f"{gate}[{tag}] {targets[0]}"
        elif targets:
            parts = cirq.decompose_once(op, None) if len(targets) > 2 else None
            try:
                lines = [line for part in parts or () for line in self._unitary(part, tag)]
            except InputError:
                parts = None
            if parts is None:
                raise not_clifford(str(op)[:100])
            yield from lines

    def _record(self, key: str, count: int) -> None:
        first = len(self.measured)
        self._uses.setdefault(key, []).append(range(first, first + count))
        self.measured += [(key, self.sizes[key] + k) for k in range(count)]
        self.sizes[key] += count

    def _measurement(self, op: Any, targets: list[int], tag: str) -> _Converted:
        gate = op.gate
        if isinstance(gate, cirq.PauliMeasurementGate):
            observable = gate.observable()
            factors = [f"{pauli}{q}" for pauli, q in zip(observable, targets, strict=True)]
            name, words = "MPP", [("!" if observable.coefficient == -1 else "") + "*".join(factors)]
        elif gate.confusion_map:
            raise InputError(
                f"The measurement {gate.key!r} has a confusion_map, which is no Pauli error. Put "
                "cirq.bit_flip before it instead."
            )
        else:
            pairs = zip(gate.full_invert_mask(), targets, strict=True)
            name, words = "M", [f"!{q}" if inverted else str(q) for inverted, q in pairs]
        self._record(gate.key, len(words))
        # A `DetAnnotation` can name only a key that holds one bit.
        keys = [gate.key] if len(words) == 1 else [f"{gate.key}[{k}]" for k in range(len(words))]
        return _Converted(op.qubits, [f"{name}[{tag}] {' '.join(words)}"], keys)

    def _feedback(self, op: Any, targets: list[int]) -> Iterator[str]:
        inner = op.without_classical_controls()
        pauli = self._clifford(inner) if cirq.has_unitary(inner) else None
        condition, *others = op.classical_controls
        keys: list[tuple[str, int]] = []
        if isinstance(condition, cirq.KeyCondition):
            keys = [(str(condition.key), condition.index)]
        elif isinstance(condition, cirq.SympyCondition):
            terms = condition.expr.args if isinstance(condition.expr, sympy.Xor) else None
            terms = terms or [condition.expr]
            if all(isinstance(term, sympy.Symbol) for term in terms):
                keys = [(str(term), -1) for term in terms]
        uses = [self._use(key, index) for key, index in keys]
        if others or pauli not in ("X", "Y", "Z") or {len(use) for use in uses} != {1}:
            raise InputError(
                f"{str(op)[:100]} has no counterpart in a Stim circuit, which can control only X, "
                "Y and Z, by a key of one qubit or an XOR of such keys."
            )
        for use in uses:
            yield f"C{pauli} rec[{use[0] - len(self.measured)}] {targets[0]}"

    def _use(self, key: str, index: int) -> range:
        """The measurements of one use of a key."""
        try:
            return self._uses[key][index]
        except LookupError:
            raise InputError(f"The key {key!r} controls a gate before it is measured.") from None


def _twirled(channel: Any, targets: list[int], tag: str) -> str:
    """The Pauli twirl: P has probability sum_K |tr(P K)|^2 / 4^n, over the Kraus operators K."""
    paulis = ["".join(word) for word in product("IXYZ", repeat=len(targets))][1:]
    matrices = [cirq.unitary(cirq.DensePauliString(word)) for word in paulis]
    traces = np.einsum("pij,kji->pk", matrices, cirq.kraus(channel)) / 2 ** len(targets)
    numbers = ", ".join(f"{p:.9g}" for p in (np.abs(traces) ** 2).sum(axis=1).round(15))
    return f"PAULI_CHANNEL_{len(targets)}[{tag}]({numbers}) {' '.join(map(str, targets))}"
