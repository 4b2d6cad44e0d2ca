"""`from_qiskit` and `from_cirq`."""

from typing import Any

import stim

from stim_insitu._base.errors import InputError, warn
from stim_insitu._base.extras import import_extra
from stim_insitu._codes.noise import add_noise
from stim_insitu._convert.backend import BackendRates
from stim_insitu._convert.checks import with_checks, with_checks_of
from stim_insitu._convert.qasm import circuit_of_qasm
from stim_insitu._convert.write import lines_of
from stim_insitu._shots.outside.bit_map import BitMap


def from_qiskit(
    circuit: Any,
    *,
    backend: Any = None,
    noise: str | None = None,
    p: float | None = None,
    original: Any = None,
    annotate: bool = True,
) -> stim.Circuit:
    """Converts a Clifford circuit of Qiskit, and finds its detectors and observables.

    Qubits keep their indices, which in a transpiled circuit are the hardware's. The new circuit
    says which classical bit holds each measurement, so `fit` and the rest take Qiskit's results
    as they are. It needs the `qiskit` extra.

    Args:
        circuit: A `QuantumCircuit`, best as it ran, or the text of OpenQASM 2 or 3.
        backend: A backend or a `Target`, whose reported error rates, durations, T1 and T2 become
            the noise. The circuit must be transpiled for it.
        noise: A model for `add_noise` to put on the circuit, in place of a backend's.
        p: That model's strength.
        original: The circuit before it was transpiled, in which to find the detectors and
            observables. Give it if the transpiler had to move qubits.
        annotate: If False, no detectors or observables are added.

    >>> from qiskit import QuantumCircuit
    >>> bell = QuantumCircuit(2, 2)
    >>> _ = bell.h(0), bell.cx(0, 1), bell.measure([0, 1], [1, 0])
    >>> print(from_qiskit(bell, annotate=False)[1:])
    R 0 1
    TICK
    H 0
    TICK
    CX 0 1
    TICK
    M 1 0
    """
    if backend is not None and (noise is not None or p is not None):
        raise InputError("backend and noise each give the prior. Pass only one of them.")
    bare, bit_map = _bare_qiskit(circuit, backend)
    out = _with_noise(bare, bit_map, noise, p)
    if not annotate:
        return out
    if original is not None:
        twin, twin_map = _bare_qiskit(original, None)
        return with_checks_of(out, bit_map.bits, twin, twin_map.bits)
    if _was_routed(circuit):
        warn(
            "The transpiler moved qubits, so data cannot be told from ancillas, nor a logical from "
            "a detector. Pass the circuit that was transpiled as `original`."
        )
    return with_checks(out)


def _was_routed(circuit: Any) -> bool:
    layout = getattr(circuit, "layout", None)
    moves = layout.routing_permutation() if layout is not None else []
    return moves != sorted(moves)


def _bare_qiskit(circuit: Any, backend: Any) -> tuple[stim.Circuit, BitMap]:
    qiskit = import_extra("qiskit", "qiskit")
    from stim_insitu._convert.qiskit_steps import steps_of

    if isinstance(circuit, str):
        circuit = circuit_of_qasm(circuit)
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise InputError(
            "from_qiskit needs a QuantumCircuit or the text of OpenQASM, but got a "
            f"{type(circuit).__name__}."
        )
    rates = None if backend is None else BackendRates(backend)
    try:
        lines, bits = lines_of(steps_of(circuit), rates)
    except RecursionError:
        raise InputError(
            "The circuit's blocks or gate definitions are nested too deeply."
        ) from None
    if rates is not None:
        rates.warn_of_broken()
    registers = tuple((register.name, register.size) for register in circuit.cregs)
    if [bit for register in circuit.cregs for bit in register] != list(circuit.clbits):
        registers = (("", circuit.num_clbits),)  # Some bits are in no register, or in two.
    return stim.Circuit("\n".join(lines)), BitMap("qiskit", registers, tuple(bits))


def from_cirq(
    circuit: Any, *, noise: str | None = None, p: float | None = None, annotate: bool = True
) -> stim.Circuit:
    """Converts a Clifford circuit of Cirq, and finds its detectors and observables.

    `LineQubit(7)` becomes qubit 7, and `GridQubit(4, 5)` qubit 405 at the coordinates (4, 5). The
    circuit's noise channels are the prior. The new circuit says which key holds each measurement,
    so `fit` and the rest take a `cirq.Result` as it is. It needs the `cirq` extra.

    Args:
        circuit: A `cirq.Circuit` or `cirq.FrozenCircuit`. Each moment becomes a layer.
        noise: A model for `add_noise` to put on a noiseless circuit.
        p: That model's strength.
        annotate: If False, no detectors or observables are added. Nor are any if the circuit has
            detectors, as `stimcirq.DetAnnotation`.

    >>> import cirq
    >>> a, b = cirq.LineQubit(3), cirq.LineQubit(7)
    >>> bell = cirq.Circuit(cirq.H(a), cirq.CNOT(a, b), cirq.measure(a, b, key="m"))
    >>> print(from_cirq(bell, annotate=False)[1:])
    H 3
    TICK
    CX 3 7
    TICK
    M 3 7
    TICK
    """
    cirq = import_extra("cirq", "cirq")
    import_extra("cirq", "stimcirq")
    from stim_insitu._convert.cirq_circuit import converted

    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"from_cirq needs a cirq.Circuit, but got a {type(circuit).__name__}.")
    try:
        bare, bit_map = converted(circuit)
    except RecursionError:
        raise InputError("The circuit's subcircuits are nested too deeply.") from None
    out = _with_noise(bare, bit_map, noise, p)
    return with_checks(out) if annotate else out


def _with_noise(
    bare: stim.Circuit, bit_map: BitMap, noise: str | None, p: float | None
) -> stim.Circuit:
    if (noise is None) != (p is None):
        raise InputError(
            f"noise is {noise!r} and p is {p!r}, but they go together. Give both or neither."
        )
    if not bit_map.bits:
        raise InputError("The circuit measures nothing, so it has no shots. Add its measurements.")
    circuit = stim.Circuit(bit_map.line()) + bare
    return circuit if noise is None or p is None else add_noise(circuit, noise=noise, p=p)
