"""Angles that cancel between different qubits, which `angles` cannot follow.

The transpiler merges a SWAP with the gate beside it, and may then leave a rotation on one qubit
and its inverse on the other. Here each odd `rz` is a rotation exp(-i angle P / 2) about a Pauli
string P. It is carried through the Clifford gates until it meets another about the same P, and
must commute with every measurement on its way.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import stim

from stim_insitu._convert.cliffords import TOLERANCE, TwoQubitGate, gates_on, not_clifford
from stim_insitu._convert.steps import Step

_QUARTER_TURNS = ("I", "S", "Z", "S_DAG")
# Rotations that cancel do so within a few gates. This bounds the work on those that do not.
_MOST_CARRIED = 1000


@dataclass
class _Rotation:
    axis: stim.PauliString
    angle: float
    origin: str


@cache
def _tableau(gate: str | TwoQubitGate) -> stim.Tableau:
    if isinstance(gate, str):
        return gates_on(1)[gate]
    return stim.Circuit("\n".join(gate.lines((0, 1)))).to_tableau()


def without_odd_rotations(steps: Sequence[Step]) -> Iterator[Step]:
    """Clifford steps with the same measurements. Refuses a rotation that does not cancel."""
    size = 1 + max(qubit for step in steps for qubit in step.qubits)
    carried: list[_Rotation] = []  # They act in this order, after the steps so far.

    def passed(step: Step) -> Step:
        for each in carried:
            each.axis = each.axis.after(_tableau(step.gate), targets=step.qubits)
        return step

    for step in steps:
        if step.kind in ("barrier", "delay"):
            yield step
            continue
        qubit, axis = step.qubits[0], stim.PauliString(size)
        axis[qubit] = step.gate if step.kind == "feedback" else "Z"
        if step.angle:
            new = _Rotation(axis, step.angle, f"rz({step.angle:.6g}) on qubit {qubit}")
            new.angle += _take_like(carried, axis)
            turns = round(new.angle / (math.pi / 2))
            if abs(new.angle - turns * math.pi / 2) <= TOLERANCE:
                yield passed(Step("gate1", (qubit,), _QUARTER_TURNS[turns % 4]))
            elif len(carried) < _MOST_CARRIED:
                carried.append(new)
            else:
                raise not_clifford(carried[0].origin)
        elif step.kind in ("gate1", "gate2"):
            yield passed(step)
        else:
            if step.kind != "feedback":
                _take_like(carried, axis)  # It only changes the phase of each outcome.
            for each in carried:
                if not each.axis.commutes(axis) or (step.kind == "reset" and each.axis[qubit]):
                    raise not_clifford(each.origin)
            yield step


def _take_like(carried: list[_Rotation], axis: stim.PauliString) -> float:
    """Removes the rotations about this axis that commute with all later ones, and sums them."""
    total = 0.0
    for index in reversed(range(len(carried))):
        if not carried[index].axis.commutes(axis):
            break
        if carried[index].axis in (axis, -axis):
            like = carried.pop(index)
            total += like.angle * like.axis.sign.real
    return total
