"""The spacetime code of a Clifford circuit."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._spacetime.encoder import flows, parts_of, pauli_of
from stim_insitu._spacetime.flat_circuit import require_circuit, unrolled
from stim_insitu._spacetime.parities import EMPTY, Parity, kernel_of

Fault: TypeAlias = stim.PauliString | Mapping[int, stim.PauliString | str]


@dataclass(frozen=True, eq=False, repr=False)
class SpacetimeCode:
    """A circuit seen as a subsystem code, with one qubit for each wire at each time.

    Time `t` is just after the `t`-th `TICK`; time 0 is the start and the last time is the end.
    Qubit `q` at time `t` has index `t * num_wires + q`. Operators carry no signs.

    >>> circuit = stim.Circuit('''
    ...     R 0 1 2
    ...     TICK
    ...     CX 0 2 1 2
    ...     TICK
    ...     M 2 0
    ...     DETECTOR rec[-2]
    ...     OBSERVABLE_INCLUDE(0) rec[-1]
    ... ''')
    >>> code = SpacetimeCode.from_circuit(circuit)
    >>> code
    SpacetimeCode(3 wires at 4 times, 1 stabilizers, 1 logicals)
    >>> print(code.stabilizers[0])
    +___ZZZ__Z___
    >>> code.syndrome({1: "X0"}), code.logical_effect({1: "X0"}), code.syndrome({2: "X0"})
    ((0,), (0,), ())

    Attributes:
        num_wires: The number of qubits in the circuit.
        num_times: The number of layers, plus one.
    """

    num_wires: int
    num_times: int
    _circuit: stim.Circuit = field(kw_only=True)
    _detectors: list[Parity] = field(kw_only=True)
    _observables: list[Parity] = field(kw_only=True)

    @staticmethod
    def from_circuit(circuit: stim.Circuit) -> "SpacetimeCode":
        """The code whose stabilizers are the circuit's detectors. Its noise is ignored."""
        require_circuit(circuit, "SpacetimeCode.from_circuit")
        wires = circuit.num_qubits
        try:
            regions = (stim.Circuit("TICK") + circuit).detecting_regions()
        except (ValueError, IndexError) as error:
            raise InputError(
                "Every detector and observable must be deterministic without noise, but Stim "
                f"says: {str(error).splitlines()[0]} Correct it, or remove it and run annotate."
            ) from error

        def operator(target: stim.DemTarget) -> Parity:
            slices = regions.get(target, {}).items()
            return frozenset(2 * wires * t + part for t, p in slices for part in parts_of(p))

        detectors = map(stim.target_relative_detector_id, range(circuit.num_detectors))
        observables = map(stim.target_logical_observable_id, range(circuit.num_observables))
        return SpacetimeCode(
            wires,
            circuit.num_ticks + 2,
            _circuit=circuit.copy(),
            _detectors=[operator(target) for target in detectors],
            _observables=[operator(target) for target in observables],
        )

    def __repr__(self) -> str:
        return (
            f"SpacetimeCode({self.num_wires} wires at {self.num_times} times, "
            f"{len(self._detectors)} stabilizers, {len(self._observables)} logicals)"
        )

    @property
    def num_qubits(self) -> int:
        """The number of spacetime qubits."""
        return self.num_wires * self.num_times

    @cached_property
    def stabilizers(self) -> tuple[stim.PauliString, ...]:
        """For each detector, the operator that anticommutes with the faults that flip it."""
        return tuple(pauli_of(parts, self.num_qubits) for parts in self._detectors)

    @cached_property
    def logicals(self) -> tuple[stim.PauliString, ...]:
        """For each observable, the operator that anticommutes with the faults that flip it."""
        return tuple(pauli_of(parts, self.num_qubits) for parts in self._observables)

    @cached_property
    def gauge_generators(self) -> tuple[stim.PauliString, ...]:
        """Generators of the faults that do nothing, each within two consecutive times.

        They are Z at the start, anything at the end, a Pauli before a layer times what it becomes
        after it, and the Paulis that a measurement or a reset absorbs.
        """
        width = 2 * self.num_wires
        layers = [stim.Circuit()]
        for instruction in unrolled(self._circuit):
            if instruction.name == "TICK":
                layers.append(stim.Circuit())
            else:
                layers[-1].append(instruction)
        gauge = [frozenset({part}) for part in range(1, width, 2)]
        measured = 0
        for time, layer in enumerate(layers):
            start = time * width
            carried = [
                frozenset(start + p for p in before) | {start + width + p for p in after}
                for before, after in flows(layer, self.num_wires, measured=measured)
            ]
            # An observable with Pauli targets can start or end inside a layer, as no flow does.
            both_times = range(start, start + 2 * width)
            carried += [logical.intersection(both_times) for logical in self._observables]
            flipped = _flipped_by(carried)
            gauge += kernel_of((flipped.get(p, EMPTY), frozenset({p})) for p in both_times)[0]
            measured += layer.num_measurements
        gauge += [frozenset({len(layers) * width + part}) for part in range(width)]
        return tuple(pauli_of(parts, self.num_qubits) for parts in dict.fromkeys(gauge))

    def syndrome(self, fault: Fault) -> tuple[int, ...]:
        """The detectors that a fault flips.

        Args:
            fault: A Pauli string on the spacetime qubits, or a Pauli string on the circuit's
                qubits for each of some times, such as `{3: "X0*Z5", 10: "Y2"}`.
        """
        return self._flips(fault, self._detectors_flipped_by)

    def logical_effect(self, fault: Fault) -> tuple[int, ...]:
        """The observables that a fault flips. It is given as for `syndrome`."""
        return self._flips(fault, self._observables_flipped_by)

    @cached_property
    def _detectors_flipped_by(self) -> dict[int, Parity]:
        return _flipped_by(self._detectors)

    @cached_property
    def _observables_flipped_by(self) -> dict[int, Parity]:
        return _flipped_by(self._observables)

    def _flips(self, fault: Fault, flipped_by: dict[int, Parity]) -> tuple[int, ...]:
        if isinstance(fault, Mapping):
            parts: list[int] = []
            for time, pauli in fault.items():
                if time not in range(self.num_times):
                    raise InputError(
                        f"The fault is at time {time!r}, but times run from 0 to "
                        f"{self.num_times - 1}. A time is the number of TICKs before the fault."
                    )
                start = 2 * self.num_wires * time
                parts += [start + part for part in _checked_parts(pauli, self.num_wires)]
        else:
            parts = list(_checked_parts(fault, self.num_qubits))
        flipped = EMPTY
        for part in parts:
            flipped ^= flipped_by.get(part, EMPTY)
        return tuple(sorted(flipped))


def read_pauli(pauli: object, what: str) -> stim.PauliString:
    """A copy of a Pauli string, or one parsed from text."""
    try:
        if isinstance(pauli, str | stim.PauliString):
            return stim.PauliString(pauli)
    except ValueError:
        pass
    raise InputError(f"{what} is {pauli!r}, but must be a Pauli string such as 'XZ_Y' or 'X0*Z3'.")


def _checked_parts(pauli: object, size: int) -> Parity:
    parts = parts_of(read_pauli(pauli, "The fault"))
    if parts and max(parts) // 2 >= size:
        raise InputError(
            f"The fault acts on qubit {max(parts) // 2}, but there are only {size} qubits. "
            "Qubits are numbered from 0."
        )
    return parts


def _flipped_by(operators: list[Parity]) -> dict[int, Parity]:
    """For each part, the operators that anticommute with it."""
    found = defaultdict(list)
    for i, operator in enumerate(operators):
        for part in operator:
            found[part ^ 1].append(i)
    return {part: frozenset(indices) for part, indices in found.items()}
