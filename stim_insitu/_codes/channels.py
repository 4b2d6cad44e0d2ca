"""Channels of exclusive faults with any support in space and time, written as valid Stim."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import product
from typing import TypeAlias

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._spacetime.code import read_pauli
from stim_insitu._spacetime.flat_circuit import NOISELESS, require_circuit

Pauli: TypeAlias = stim.PauliString | str
_Faults = list[tuple[float, dict[int, stim.PauliString]]]


def add_channel(
    circuit: stim.Circuit,
    faults: Iterable[tuple[float, Mapping[int, Pauli]]],
    *,
    tag: str = "correlated",
) -> stim.Circuit:
    """Adds one channel of exclusive faults, each on any qubits at any times.

    Time `t` is just after the `t`-th `TICK`, and time 0 is the start. The channel is written at
    its earliest time. A fault that acts later also flips a new spare qubit, which then controls
    perfect gates. Measurements, detectors and observables keep their numbers.

    Args:
        circuit: The circuit, which is left unchanged.
        faults: Pairs of a probability and a fault. A fault maps times to Pauli strings.
        tag: The channel's tag.

    >>> circuit = stim.Circuit("R 0\\nTICK\\nMR 0\\nTICK\\nMR 0")
    >>> print(add_channel(circuit, [(0.01, {1: "X0", 2: "X0"})], tag="echo"))
    R 0
    TICK
    E[echo](0.01) X0 X1
    MR 0
    TICK
    CX[noiseless] 1 0
    MR 0
    """
    require_circuit(circuit, "add_channel")
    size = spare = circuit.num_qubits
    read = _read_faults(faults, size, circuit.num_ticks)
    first = min(time for _, fault in read for time in fault)
    inserts: dict[int, stim.Circuit] = defaultdict(stim.Circuit)
    chain = []
    for probability, fault in read:
        now = fault.get(first, stim.PauliString(0))
        later = {time: pauli for time, pauli in fault.items() if time != first}
        for time, pauli in later.items():
            for q in pauli.pauli_indices():
                inserts[time].append("C" + "_XYZ"[pauli[q]], [spare, q], tag=NOISELESS)
        if later:
            now = now * stim.PauliString(f"X{spare}")
            spare += 1
        chain.append((probability, now))
    inserts[first] = _chain(chain, tag)
    start = next((i for i, item in enumerate(circuit) if item.name != "QUBIT_COORDS"), 0)
    opening = inserts.pop(0, stim.Circuit())
    return circuit[:start] + opening + _insert(circuit[start:], dict(inserts), 0)


def local_channel(faults: Mapping[Pauli, float], size: int, tag: str) -> stim.Circuit:
    """One channel at one time, as `PAULI_CHANNEL_1`, `PAULI_CHANNEL_2` or a chain."""
    read = _read_faults([(p, {0: pauli}) for pauli, p in faults.items()], size, 0)
    paulis = [(probability, fault[0]) for probability, fault in read]
    support = sorted({q for _, pauli in paulis for q in pauli.pauli_indices()})
    if len(support) > 2:
        return _chain(paulis, tag)
    rates = dict.fromkeys(product(range(4), repeat=len(support)), 0.0)
    for probability, pauli in paulis:
        rates[tuple(pauli[q] if q < len(pauli) else 0 for q in support)] += probability
    out = stim.Circuit()
    out.append(f"PAULI_CHANNEL_{len(support)}", support, list(rates.values())[1:], tag=tag)
    return out


def _read_faults(
    faults: Iterable[tuple[float, Mapping[int, Pauli]]], size: int, ticks: int
) -> _Faults:
    """The user's faults, checked against a circuit of `size` qubits and `ticks` TICKs."""
    try:
        given = [(float(probability), dict(fault.items())) for probability, fault in faults]
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The faults are {faults!r}, but each must be a probability and a fault, such as "
            "(0.01, {3: 'X0', 10: 'X0*Z1'})."
        ) from error
    total = math.fsum(probability for probability, _ in given if probability >= 0)
    if not given or total > 1 or not all(probability >= 0 for probability, _ in given):
        raise InputError(
            f"A channel has the probabilities {[probability for probability, _ in given]}, but "
            "needs at least one, none negative and at most 1 in all: its faults are exclusive."
        )
    read: _Faults = []
    for probability, fault in given:
        paulis = {time: read_pauli(pauli, "A fault") for time, pauli in fault.items()}
        for time, pauli in paulis.items():
            if time not in range(ticks + 1):
                raise InputError(
                    f"A fault is at time {time!r}, but the circuit's times run from 0 to {ticks}. "
                    "A time is the number of TICKs before the fault."
                )
            if pauli.weight and (q := pauli.pauli_indices()[-1]) >= size:
                raise InputError(
                    f"The fault {fault[time]} acts on qubit {q}, but there are only {size} "
                    "qubits, numbered from 0. Correct the channel."
                )
        paulis = {time: pauli for time, pauli in paulis.items() if pauli.weight}
        if not paulis:
            raise InputError(
                "A fault is the identity, but must act on a qubit. Leave it out: a channel does "
                "nothing with whatever probability its faults leave."
            )
        read.append((probability, paulis))
    return read


def _chain(faults: list[tuple[float, stim.PauliString]], tag: str) -> stim.Circuit:
    """Exclusive faults as an `E` and its `ELSE_CORRELATED_ERROR`s."""
    out, left = stim.Circuit(), 1.0
    for probability, pauli in faults:
        targets = [stim.target_pauli(q, pauli[q]) for q in pauli.pauli_indices()]
        # Each link's number is its probability given that no earlier link fired.
        conditional = min(1.0, probability / left) if left > 0 else 0.0
        out.append("ELSE_CORRELATED_ERROR" if len(out) else "E", targets, conditional, tag=tag)
        left -= probability
    return out


def _insert(block: stim.Circuit, inserts: dict[int, stim.Circuit], time: int) -> stim.Circuit:
    """Puts instructions after given TICKs, peeling off only the loop passes that hold those."""
    out = stim.Circuit()
    for item in block:
        if not isinstance(item, stim.CircuitRepeatBlock):
            out.append(item)
            if item.name == "TICK":
                time += 1
                out += inserts.get(time, stim.Circuit())
            continue
        body, count, done = item.body_copy(), item.repeat_count, 0
        ticks = body.num_ticks
        passes = {(t - time - 1) // ticks for t in inserts if time < t <= time + ticks * count}
        for index in [*sorted(passes), count]:
            if index > done:
                out.append(stim.CircuitRepeatBlock(index - done, body, tag=item.tag))
            if index < count:
                out += _insert(body, inserts, time + index * ticks)
            done = index + 1
        time += ticks * count
    return out
