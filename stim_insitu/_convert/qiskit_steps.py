"""A Qiskit circuit as steps. Importing this module imports Qiskit."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

from qiskit.circuit import ClassicalRegister, Clbit, ControlFlowOp, Gate, Instruction
from qiskit.circuit.classical import expr
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from stim_insitu._base.errors import InputError
from stim_insitu._convert.angles import without_odd_angles
from stim_insitu._convert.cliffords import clifford_of, not_clifford, then
from stim_insitu._convert.limits import require_few_operations
from stim_insitu._convert.rotations import without_odd_rotations
from stim_insitu._convert.steps import Step

_STANDARD = {*get_standard_gate_name_mapping(), "unitary"}
# Hardware does these by a change of frame, which takes no time and has no error.
_VIRTUAL = ("rz", "p", "u1")
_NATIVE = {"id", "x", "sx", "sxdg", "cx", "cz", "ecr"}
_PAULIS = ("I", "X", "Y", "Z")
# A standard gate that a file defines for itself, as OpenQASM must `ecr`, has a short definition.
_LONGEST_DEFINITION = 50
# A sum of classical bits, modulo two. The member -1 is the constant one.
_Parity = frozenset[int]
_ONE: _Parity = frozenset([-1])


def steps_of(circuit: Any) -> list[Step]:
    """The operations of a `QuantumCircuit`, on the indices of its qubits and classical bits."""
    reader = _Reader(circuit)
    require_few_operations(reader.size(circuit))
    qubits, bits = range(circuit.num_qubits), range(circuit.num_clbits)
    steps = list(reader.block(circuit, qubits, bits, ""))
    odd = next((step for step in steps if step.angle), None)
    if odd is None:
        return steps
    # Outside a transpiled circuit, such an angle is meant, even where it would not show.
    pulses = {name for step in steps if step.kind.startswith("gate") for name in step.pulses}
    if "sx" not in pulses or not pulses <= _NATIVE:
        raise not_clifford(f"rz({odd.angle:.6g}) on qubit {odd.qubits[0]}")
    try:
        return list(without_odd_angles(steps))
    except InputError as refusal:
        try:
            return list(without_odd_rotations(steps))
        except InputError:
            raise refusal from None


class _Reader:
    """Walks through a circuit, its blocks and its gates' definitions."""

    def __init__(self, circuit: Any) -> None:
        self._circuit = circuit
        self._written: set[int] = set()
        self._sizes: dict[str, int] = {}
        self._gates: dict[object, Any] = {}

    def size(self, block: Any) -> int:
        """The operations once loops and definitions are unrolled, without unrolling them."""
        return sum(self._size(instruction.operation) for instruction in block.data)

    def _size(self, op: Any) -> int:
        if isinstance(op, ControlFlowOp):
            passes = len(op.params[0]) if op.name == "for_loop" else 1
            return passes * (1 + sum(map(self.size, op.blocks)))
        if getattr(op, "_standard_gate", None) is not None or op.name == "unitary":
            return 1
        if op.name not in self._sizes:
            definition = getattr(op, "definition", None)
            self._sizes[op.name] = 1 if definition is None else max(self.size(definition), 1)
        return self._sizes[op.name]

    def block(
        self, block: Any, qubits: Sequence[int], bits: Sequence[int], within: str
    ) -> Iterator[Step]:
        qubit_of = dict(zip(block.qubits, qubits, strict=True))
        bit_of = dict(zip(block.clbits, bits, strict=True))
        for instruction in block.data:
            op = instruction.operation
            on = tuple(qubit_of[qubit] for qubit in instruction.qubits)
            into = tuple(bit_of[bit] for bit in instruction.clbits)
            if op.name == "if_else":
                yield from self._feedback(op, on, into, self._parity(op.condition, bit_of))
            elif op.name == "for_loop":
                values, variable, body = op.params
                for value in values:
                    is_used = variable is not None and variable in body.parameters
                    bound = body.assign_parameters({variable: value}) if is_used else body
                    yield from self.block(bound, on, into, within)
            elif op.name == "box":
                yield from self.block(op.blocks[0], on, into, within)
            elif on or not (isinstance(op, Gate) or op.name == "barrier"):
                yield from self._operation(op, on, into, within)

    def _operation(
        self, op: Any, qubits: tuple[int, ...], bits: tuple[int, ...], within: str
    ) -> Iterator[Step]:
        if not isinstance(op, Instruction) and hasattr(op, "to_instruction"):  # A `Clifford`.
            op = op.to_instruction()
        name, definition = op.name, None
        is_whole = name in _STANDARD and self._size(op) <= _LONGEST_DEFINITION
        if not is_whole:
            definition = getattr(op, "definition", None)
        # Backends offer variants for the middle of a circuit, such as `measure_2`, and
        # Qiskit numbers the delays that it writes as OpenQASM 2.
        family = name.rstrip("0123456789").removesuffix("_") if definition is None else ""
        if family == "measure" and len(qubits) == len(bits) == 1:
            self._write(bits[0])
            yield Step("measure", qubits, pulses=(name,), bits=bits)
        elif family == "reset" and len(qubits) == 1:
            yield Step("reset", qubits, pulses=(name,))
        elif name == "barrier":
            yield Step("barrier", qubits)
        elif family == "delay":
            length = op.params[0] if op.params else None  # A stretch has no length yet.
            known = float(length) if isinstance(length, Real) else 0.0
            yield Step("delay", qubits, duration=(known, getattr(op, "unit", "dt")))
        elif definition is not None:
            yield from self.block(definition, qubits, bits, within or f" (within {name!r})")
        elif isinstance(op, Gate):
            yield self._gate(op, qubits, within)
        else:
            raise InputError(
                f"The instruction {name!r}{within} has no counterpart in a Stim circuit, which "
                "holds Clifford gates, measurements, resets, and Paulis under `if_test`."
            )

    def _gate(self, op: Any, qubits: tuple[int, ...], within: str) -> Step:
        angles = [value for value in op.params if isinstance(value, Real)]
        key = (op.name, *angles) if len(angles) == len(op.params) else object()
        where = f"qubit{'s' if len(qubits) > 1 else ''} {', '.join(map(str, qubits))}{within}"
        if op.is_parameterized():
            raise InputError(f"{op.name!r} on {where} has a free parameter. Use assign_parameters.")
        if op.name not in _STANDARD or (op.name == "unitary" and len(qubits) > 2):
            raise InputError(
                f"The gate {op.name!r} on {where} is not defined by gates on one or two qubits. "
                "Transpile the circuit, and convert the transpiled one."
            )
        if key not in self._gates and len(qubits) <= 2:
            self._gates[key] = clifford_of(Operator(op).data, "little")
        if (gate := self._gates.get(key)) is None:
            if op.name == "rz" and not within and math.isfinite(angles[0]):
                return Step("gate1", qubits, "I", angle=float(angles[0]))
            shown = f"({', '.join(f'{float(angle):.6g}' for angle in angles)})" if angles else ""
            raise not_clifford(f"{op.name}{shown} on {where}")
        pulses = () if op.name in _VIRTUAL else (op.name,)
        return Step("gate1" if len(qubits) == 1 else "gate2", qubits, gate, pulses)

    def _write(self, bit: int) -> None:
        if bit in self._written:
            places = self._circuit.find_bit(self._circuit.clbits[bit]).registers
            name = f"{places[0][0].name}[{places[0][1]}]" if places else str(bit)
            raise InputError(
                f"Two measurements write the classical bit {name}, so a result holds only the "
                "last. Give each measurement a bit of its own."
            )
        self._written.add(bit)

    def _feedback(
        self, op: Any, qubits: tuple[int, ...], bits: tuple[int, ...], parity: _Parity
    ) -> Iterator[Step]:
        """Each block's Paulis act on the parity, or for `else` on its complement."""
        for body, condition in zip(op.blocks, (parity, parity ^ _ONE), strict=False):
            paulis: dict[int, str] = {}
            for step in self.block(body, qubits, bits, ""):
                if step.kind == "gate1" and not step.angle:
                    so_far = paulis.get(step.qubits[0], "I")
                    paulis[step.qubits[0]] = then(so_far, str(step.gate))
                elif step.kind not in ("barrier", "delay"):
                    paulis[-1] = ""
            if not set(paulis.values()) <= set(_PAULIS):
                names = ", ".join(dict.fromkeys(item.operation.name for item in body.data))
                raise InputError(
                    f"A classically controlled block ({names}) is not a Pauli. A Stim circuit "
                    "can control only X, Y and Z by measurements."
                )
            for qubit, pauli in paulis.items():
                if pauli != "I" and condition >= _ONE:
                    yield Step("gate1", (qubit,), pauli)
                if pauli != "I" and condition - _ONE:
                    yield Step("feedback", (qubit,), pauli, bits=tuple(sorted(condition - _ONE)))

    def _parity(self, condition: Any, bit_of: dict[Any, int]) -> _Parity:
        """The condition as a sum of bits. A bit that nothing has written yet is 0."""
        if isinstance(condition, tuple):
            return self._equals(condition[0], int(condition[1]), bit_of)
        if isinstance(condition, expr.Var) and isinstance(condition.var, Clbit):
            return self._equals(condition.var, 1, bit_of)
        if isinstance(condition, expr.Value) and condition.value in (0, 1):
            return _ONE if condition.value else frozenset()
        name = condition.op.name if isinstance(condition, expr.Unary | expr.Binary) else ""
        if name in ("LOGIC_NOT", "BIT_NOT"):
            return self._parity(condition.operand, bit_of) ^ _ONE
        if name in ("BIT_XOR", "NOT_EQUAL", "EQUAL"):
            left, right = condition.left, condition.right
            if _is_register(left) and isinstance(right, expr.Value) and name != "BIT_XOR":
                differ = self._equals(left.var, int(right.value), bit_of) ^ _ONE
            else:
                differ = self._parity(left, bit_of) ^ self._parity(right, bit_of)
            return differ ^ _ONE if name == "EQUAL" else differ
        raise _not_a_parity()

    def _equals(self, target: Any, value: int, bit_of: dict[Any, int]) -> _Parity:
        bits = [bit_of[bit] for bit in ([target] if isinstance(target, Clbit) else target)]
        written = [k for k, bit in enumerate(bits) if bit in self._written]
        if len(written) > 1:
            raise _not_a_parity()
        if value & ~sum(1 << k for k in written):
            return frozenset()
        return frozenset(bits[k] for k in written) ^ (frozenset() if value else _ONE)


def _is_register(value: Any) -> bool:
    return isinstance(value, expr.Var) and isinstance(value.var, ClassicalRegister)


def _not_a_parity() -> InputError:
    return InputError(
        "The condition of an `if_test` is not one classical bit or an XOR of bits, and a Stim "
        "circuit can express no other. Test single bits, or correct in the decoder."
    )
