"""Layers of steps as the text of a Stim circuit, with a backend's noise if there is one."""

from collections.abc import Iterator, Sequence

from stim_insitu._convert.backend import BackendRates
from stim_insitu._convert.cliffords import TwoQubitGate
from stim_insitu._convert.steps import Step, merged, schedule
from stim_insitu._spacetime.flat_circuit import NOISELESS

_CHANNELS = {"reset": "X_ERROR", "gate1": "DEPOLARIZE1", "gate2": "DEPOLARIZE2"}


def lines_of(steps: Sequence[Step], rates: BackendRates | None) -> tuple[list[str], list[int]]:
    """The lines of the circuit, and the classical bit of each measurement.

    Channels have the tags of `add_noise`. Reported rates have few digits, and six are kept.
    """
    lines: list[str] = []
    records: dict[int, int] = {}
    steps = merged(steps)
    for indices in schedule(steps):
        layer = [steps[index] for index in indices]
        kind = layer[0].kind
        idling = rates.advance(layer) if rates else []
        if kind in ("barrier", "delay"):
            continue
        if kind == "feedback":
            for step in layer:
                controls = [f"rec[{records[bit] - len(records)}]" for bit in step.bits]
                lines += [f"C{step.gate} {control} {step.qubits[0]}" for control in controls]
            continue
        for idle in idling:
            tag = "wait" if idle.in_readout else "idle"
            numbers = ", ".join(f"{p:.6g}" for p in idle.probabilities)
            lines.append(f"PAULI_CHANNEL_1[{tag}]({numbers}) {idle.qubit}")
        if lines:
            lines.append("TICK")
        for step in layer:
            lines += _operation(step, rates)
            if kind == "measure":
                records[step.bits[0]] = len(records)
        for step in layer:
            if rates and kind in _CHANNELS and (p := rates.probability(step)):
                qubits = " ".join(map(str, step.qubits))
                lines.append(f"{_CHANNELS[kind]}[{kind}]({p:.6g}) {qubits}")
    return lines, list(records)


def _operation(step: Step, rates: BackendRates | None) -> Iterator[str]:
    qubit = step.qubits[0]
    if isinstance(step.gate, TwoQubitGate):
        yield from step.gate.lines(step.qubits)
    elif step.kind == "gate1":
        yield f"{step.gate} {qubit}" if step.pulses else f"{step.gate}[{NOISELESS}] {qubit}"
    elif step.kind == "reset":
        yield f"R {qubit}"
    else:
        yield f"M[measure]({rates.probability(step):.6g}) {qubit}" if rates else f"M {qubit}"
