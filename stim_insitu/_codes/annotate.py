"""Adds detectors, observables and noise to a bare circuit."""

from collections.abc import Iterable

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._codes.noise import add_noise
from stim_insitu._codes.static import StaticCode
from stim_insitu._spacetime.checks import find_checks
from stim_insitu._spacetime.declare import declarations_at_end, with_declarations
from stim_insitu._spacetime.encoder import encoder
from stim_insitu._spacetime.flat_circuit import flatten, require_circuit


def annotate(
    circuit: stim.Circuit,
    *,
    input_code: StaticCode | Iterable[stim.PauliString | str] | None = None,
    noise: str | None = None,
    p: float | None = None,
    find_logicals: bool = True,
) -> stim.Circuit:
    """Declares all parity checks and measured logicals of a circuit (the paper's Algorithm 2).

    Checks become local detectors and logicals become observables. The measurement record does not
    change, and detectors and observables that are already there keep their numbers.

    Args:
        circuit: A Clifford circuit, which is left unchanged.
        input_code: The code, or its stabilizers, in which the qubits arrive. Gates tagged
            `noiseless` are put in front to prepare it. By default all qubits start in |0>.
        noise: A model for `add_noise` to put on the circuit.
        p: That model's strength.
        find_logicals: Without an input code, whether a parity that runs from the data qubits'
            preparation to their readout is an observable. If not, it is a detector.

    >>> print(annotate(stim.Circuit("MZZ 0 1\\nTICK\\nMZZ 0 1\\nTICK\\nM 0 1")))
    MZZ 0 1
    DETECTOR rec[-1]
    TICK
    MZZ 0 1
    DETECTOR rec[-1] rec[-2]
    TICK
    M 0 1
    DETECTOR rec[-1] rec[-2] rec[-3]
    OBSERVABLE_INCLUDE(0) rec[-2]
    """
    require_circuit(circuit, "annotate")
    if (noise is None) != (p is None):
        raise InputError(
            f"noise is {noise!r} and p is {p!r}, but they go together. Give both or neither."
        )
    logical_qubits = None
    if input_code is not None:
        if not isinstance(input_code, StaticCode):
            input_code = StaticCode.from_stabilizers(input_code)
        gates, logical_qubits = encoder(input_code.stabilizers, circuit)
        start = next((i for i, item in enumerate(circuit) if item.name != "QUBIT_COORDS"), 0)
        circuit = circuit[:start] + gates + circuit[start:]
    flat = flatten(circuit)
    if noise is not None and p is not None:
        circuit = add_noise(circuit, noise=noise, p=p)
    checks = find_checks(flat, find_logicals=find_logicals, logical_qubits=logical_qubits)
    if circuit.num_detectors:
        return circuit + declarations_at_end(circuit, flat, checks)
    return with_declarations(circuit, flat, checks)


def missing_checks(circuit: stim.Circuit, *, find_logicals: bool = True) -> stim.Circuit:
    """The detectors and observables that a circuit lacks, as instructions to append to it.

    The result is empty if every deterministic parity of measurements is a sum of declared ones.
    `find_logicals` is as for `annotate`.

    >>> print(missing_checks(stim.Circuit("M 0 1\\nDETECTOR rec[-1]")))
    DETECTOR rec[-2]
    """
    require_circuit(circuit, "missing_checks")
    flat = flatten(circuit)
    return declarations_at_end(circuit, flat, find_checks(flat, find_logicals=find_logicals))
