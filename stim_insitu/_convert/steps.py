"""A circuit without moments, as a list of steps, and those steps sorted into layers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from stim_insitu._convert.cliffords import TwoQubitGate, then

Kind: TypeAlias = Literal["gate1", "gate2", "measure", "reset", "feedback", "delay", "barrier"]
# Which steps go first, of those that are ready. Measurements wait until nothing else can run, so
# that those of a round share a layer. The first three kinds take no layer.
_INSTANT: tuple[Kind, ...] = ("barrier", "delay", "feedback")
_LAYERED: tuple[Kind, ...] = ("reset", "gate1", "gate2", "measure")


@dataclass(frozen=True, slots=True)
class Step:
    """One operation.

    Attributes:
        gate: Stim's gate, or the Pauli of feedback.
        pulses: The backend's names of what it runs. A change of frame runs nothing.
        bits: The classical bit of a measurement, or those on whose parity feedback acts.
        duration: That of a delay, with its unit.
        angle: That of an `rz` which is not Clifford. Its gate is `I`.
    """

    kind: Kind
    qubits: tuple[int, ...]
    gate: str | TwoQubitGate = ""
    pulses: tuple[str, ...] = ()
    bits: tuple[int, ...] = ()
    duration: tuple[float, str] = (0.0, "s")
    angle: float = 0.0


def merged(steps: Sequence[Step]) -> list[Step]:
    """The steps with each run of one-qubit gates as one gate, and every qubit reset at the start.

    Shots cannot tell the errors of such a run apart. Qubits that only wait are left out, and so is
    waiting before a qubit's first operation, which does nothing to |0>.

    >>> run = [Step("gate1", (5,), "S"), Step("gate1", (5,), "SQRT_X", ("sx",))]
    >>> [(step.kind, step.gate, step.pulses) for step in merged(run)]
    [('reset', '', ()), ('gate1', 'C_ZNYX', ('sx',))]
    """
    resets: list[Step] = []
    out: list[Step] = []
    last: dict[int, int] = {}
    for step in steps:
        if step.kind in ("barrier", "delay"):
            if not last.keys() & step.qubits:
                continue
        elif step.kind != "reset":
            resets += [Step("reset", (qubit,)) for qubit in step.qubits if qubit not in last]
        before = out[last[step.qubits[0]]] if step.qubits[0] in last else None
        if before is not None and before.kind == step.kind == "gate1":
            gate, pulses = then(str(before.gate), str(step.gate)), before.pulses + step.pulses
            out[last[step.qubits[0]]] = replace(step, gate=gate, pulses=pulses)
            continue
        for qubit in step.qubits:
            if step.kind != "barrier" or qubit in last:
                last[qubit] = len(out)
        out.append(step)
    return resets + out


def schedule(steps: Sequence[Step]) -> Iterator[list[int]]:
    """The indices of steps of one kind on distinct qubits, in an order in which they can run.

    Measurements are sorted by their classical bits, and other steps by their qubits.
    """
    followers: list[list[int]] = [[] for _ in steps]
    waits_for = [0] * len(steps)
    last: dict[tuple[str, int], int] = {}
    for index, step in enumerate(steps):
        wires = [("qubit", q) for q in step.qubits] + [("bit", b) for b in step.bits]
        for earlier in {last[wire] for wire in wires if wire in last}:
            followers[earlier].append(index)
            waits_for[index] += 1
        last.update(dict.fromkeys(wires, index))
    ready: dict[Kind, list[int]] = defaultdict(list)
    for index, step in enumerate(steps):
        if not waits_for[index]:
            ready[step.kind].append(index)
    while kind := next((kind for kind in _INSTANT + _LAYERED if ready[kind]), None):
        layer = ready.pop(kind)
        yield sorted(layer, key=lambda index: (steps[index].bits, steps[index].qubits))
        for index in layer:
            for follower in followers[index]:
                waits_for[follower] -= 1
                if not waits_for[follower]:
                    ready[steps[follower].kind].append(follower)
