"""Angles that are no multiple of pi/2, in a circuit that is Clifford as a whole.

From optimization level 2 on, Qiskit's transpiler leaves rotations on one side of a two-qubit gate
and their inverses on the other. So each qubit's gates since its last two-qubit gate are written as
R C, where C is Clifford and the rotation R commutes with the next operation. R is carried past that
operation, and must vanish in the end, or leave a measured or reset qubit as it is.

Gates are held as rotations of the Bloch sphere, with the axes X, Y and Z.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import stim
from scipy.spatial.transform import Rotation

from stim_insitu._base.arrays import Floats
from stim_insitu._convert.cliffords import TOLERANCE, TwoQubitGate, gates_on, not_clifford
from stim_insitu._convert.steps import Step

_AXES = np.eye(3)
_Z = _AXES[2]


@cache
def _rotations() -> dict[str, Floats]:
    def images(tableau: stim.Tableau) -> list[Floats]:
        outputs = (tableau.x_output(0), tableau.y_output(0), tableau.z_output(0))
        return [output.sign.real * _AXES[output[0] - 1] for output in outputs]

    return {name: np.transpose(images(tableau)) for name, tableau in gates_on(1).items()}


@cache
def _kept_axis(gate: TwoQubitGate, side: int) -> tuple[Floats, Floats] | None:
    """The Pauli on one qubit of a gate that does not spread to the other, and what it becomes."""
    tableau = stim.Circuit("\n".join(gate.lines((0, 1)))).to_tableau()
    outputs = (tableau.x_output, tableau.y_output, tableau.z_output)
    for axis, output in zip(_AXES, outputs, strict=True):
        if not (image := output(side))[1 - side]:
            return axis, image.sign.real * _AXES[image[side] - 1]
    return None


def _about(axis: Floats, angle: float) -> Floats:
    return np.asarray(Rotation.from_rotvec(angle * axis).as_matrix())


def _is_close(a: Floats, b: Floats) -> bool:
    return bool(np.abs(a - b).max() <= 2 * TOLERANCE)


@dataclass
class _Qubit:
    """The gates since the last operation of another kind.

    Attributes:
        actual: What they do, after any rotation that was carried here.
        written: What the steps so far say that they do.
        state: The axis along which the qubit lay before them, if it was not entangled.
        odd_gate: The last gate that was not Clifford.
    """

    actual: Floats = field(default_factory=_AXES.copy)
    written: Floats = field(default_factory=_AXES.copy)
    state: Floats | None = field(default_factory=_Z.copy)
    odd_gate: str = ""

    def settle(self, kept: tuple[Floats, Floats] | None) -> str:
        """The gate that completes C, before an operation that takes one axis to another."""
        axis, image = kept or (np.zeros(3), np.zeros(3))
        # The nearest Clifford is tried first, so that gates that are Clifford stay as they are.
        for gate in sorted(_rotations().values(), key=lambda c: -np.vdot(c, self.actual)):
            if self.state is None:
                probe = _AXES[np.abs(gate.T @ axis).argmin()] if kept else _Z
            else:
                probe = self.state
            start, end = gate @ probe, self.actual @ probe
            is_along = abs(start @ axis) > 0.5
            turns = kept is not None and not is_along
            angle = np.arctan2(np.cross(start, end) @ axis, start @ end) if turns else 0.0
            whole = _about(axis, angle) @ gate
            if _is_close(whole, self.actual) or (
                self.state is not None and _is_close(whole @ probe, end)
            ):
                break
        else:
            raise not_clifford(self.odd_gate)
        missing = gate @ self.written.T
        self.actual, self.written = _about(image, angle), _AXES
        self.state = image if is_along and self.state is not None else None
        return next(name for name, c in _rotations().items() if _is_close(c, missing))


def without_odd_angles(steps: Sequence[Step]) -> Iterator[Step]:
    """Clifford steps with the same measurements. Refuses an angle that does not cancel."""
    qubits: dict[int, _Qubit] = defaultdict(_Qubit)
    for step in steps:
        if step.kind == "gate1":
            qubit, gate = qubits[step.qubits[0]], _rotations()[str(step.gate)]
            qubit.actual, qubit.written = gate @ qubit.actual, gate @ qubit.written
            if step.angle:
                qubit.actual = _about(_Z, step.angle) @ qubit.actual
                qubit.odd_gate = f"rz({step.angle:.6g}) on qubit {step.qubits[0]}"
        elif step.kind in ("gate2", "feedback", "measure"):
            for side, index in enumerate(step.qubits):
                if isinstance(step.gate, TwoQubitGate):
                    kept = _kept_axis(step.gate, side)
                else:
                    kept = (_AXES["XYZ".index(step.gate or "Z")],) * 2
                if (name := qubits[index].settle(kept)) != "I":
                    yield Step("gate1", (index,), name)
        if step.kind in ("measure", "reset"):
            qubits[step.qubits[0]] = _Qubit()
        yield step
