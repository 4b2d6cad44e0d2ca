"""Unitary matrices on one or two qubits, as Stim's named gates."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import stim

from stim_insitu._base.errors import InputError
from stim_insitu._spacetime.flat_circuit import NOISELESS

# An angle may be rounded to five decimals in a file. A rotation by this much errs once in 10^8.
TOLERANCE = 1e-4
# Where several gates would do, the first is taken.
_COMMON = ("II", "CX", "CZ", "SWAP", "ISWAP")
_BASIS_CHANGES = ("I", "C_XYZ", "C_ZYX")


class TwoQubitGate(NamedTuple):
    """One of Stim's two-qubit gates, between changes of basis that are part of the same pulse."""

    before: tuple[str, str]
    name: str
    after: tuple[str, str]

    def lines(self, qubits: Sequence[int], tag: str = "") -> list[str]:
        def perfect(names: tuple[str, str]) -> list[str]:
            pairs = zip(names, qubits, strict=True)
            return [f"{name}[{NOISELESS}] {qubit}" for name, qubit in pairs if name != "I"]

        gate = f"{self.name}{f'[{tag}]' if tag else ''} {qubits[0]} {qubits[1]}"
        return [*perfect(self.before), gate, *perfect(self.after)]


@cache
def gates_on(qubits: int) -> dict[str, stim.Tableau]:
    """Stim's unitary gates on one qubit, or on two."""
    gates = {
        name: gate.tableau
        for name, gate in stim.gate_data().items()
        if gate.is_unitary and not gate.takes_pauli_targets and len(gate.tableau) == qubits
    }
    return {name: gates[name] for name in (*_COMMON, *sorted(gates)) if name in gates}


@cache
def _one_qubit_names() -> dict[str, str]:
    return {str(tableau): name for name, tableau in gates_on(1).items()}


@cache
def then(first: str, second: str) -> str:
    """The one-qubit gate that does one and then the other.

    >>> then("S", "S"), then(then("S", "SQRT_X"), "S")
    ('Z', 'H')
    """
    return _one_qubit_names()[str(gates_on(1)[first].then(gates_on(1)[second]))]


def not_clifford(gate: str) -> InputError:
    """The refusal of a gate, given by its name and its qubits."""
    hint = " If Qiskit's transpiler made it, use optimization_level=1." if "rz(" in gate else ""
    return InputError(
        f"The gate {gate} is not Clifford, and only Clifford circuits have detectors to learn "
        f"from. Replace it by the Clifford gate that it stands for.{hint}"
    )


def clifford_of(matrix: Any, endian: str) -> str | TwoQubitGate | None:
    """The gate with this matrix, up to a phase, or None if it is not Clifford.

    >>> clifford_of(np.diag([1, 1j]), "little"), clifford_of(np.diag([1, 1j**0.99]), "little")
    ('S', None)
    """
    return _clifford_of(np.asarray(matrix, np.complex128).tobytes(), len(matrix), endian)


@cache
def _clifford_of(data: bytes, size: int, endian: str) -> str | TwoQubitGate | None:
    matrix: Any = np.frombuffer(data, np.complex128).reshape(size, size)
    if not np.isfinite(matrix).all():
        return None
    # Stim rounds a matrix to a Clifford one that is far from it, so the answer is checked.
    largest = matrix.flat[np.abs(matrix).argmax()]
    matrix = matrix * abs(largest) / largest
    try:
        tableau = stim.Tableau.from_unitary_matrix(matrix.round(6), endian=endian)
    except ValueError:
        return None
    exact = tableau.to_unitary_matrix(endian=endian)
    if np.abs(matrix - exact * np.vdot(exact, matrix) / size).max() > TOLERANCE:
        return None
    return _one_qubit_names()[str(tableau)] if size == 2 else _two_qubit_gate(tableau)


def _two_qubit_gate(tableau: stim.Tableau) -> TwoQubitGate:
    """Prefers nothing after the gate, so that the Paulis of its noise are the hardware's."""
    singles = gates_on(1)
    for name, gate in gates_on(2).items():
        if gate == tableau:
            return TwoQubitGate(("I", "I"), name, ("I", "I"))
    for a, b, (name, gate) in product(_BASIS_CHANGES, _BASIS_CHANGES, gates_on(2).items()):
        rest = tableau.then(gate.then(singles[a] + singles[b]).inverse())
        images = [(rest.x_output(q), rest.z_output(q)) for q in (0, 1)]
        if not any(image[1 - q] for q in (0, 1) for image in images[q]):
            first, second = (
                stim.Tableau.from_conjugated_generators(
                    xs=[stim.PauliString([x[q]]) * x.sign], zs=[stim.PauliString([z[q]]) * z.sign]
                )
                for q, (x, z) in enumerate(images)
            )
            names = _one_qubit_names()
            return TwoQubitGate((names[str(first)], names[str(second)]), name, (a, b))
    raise AssertionError("Every two-qubit Clifford is one of Stim's gates, up to one-qubit gates.")
