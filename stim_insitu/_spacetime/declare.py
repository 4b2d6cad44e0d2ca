"""Writes found checks into a circuit, as DETECTOR and OBSERVABLE_INCLUDE instructions."""

from collections import Counter, defaultdict
from itertools import groupby, zip_longest

import stim

from stim_insitu._spacetime.checks import FoundChecks
from stim_insitu._spacetime.flat_circuit import FlatCircuit, unrolled
from stim_insitu._spacetime.parities import Parity

_Coordinates = tuple[float, ...]


def declarations_at_end(
    circuit: stim.Circuit, flat: FlatCircuit, checks: FoundChecks
) -> stim.Circuit:
    """The declarations as instructions to put at the end, where they renumber nothing."""
    writer = _DetectorWriter(circuit, flat, checks)
    writer.measured = circuit.num_measurements
    for instruction in unrolled(circuit):
        writer.track_shift(instruction)
    return writer.detectors(range(len(checks.detectors))) + _observables(circuit, checks)


def with_declarations(
    circuit: stim.Circuit, flat: FlatCircuit, checks: FoundChecks
) -> stim.Circuit:
    """The circuit with each detector after its last measurement, and loops kept if possible."""
    return _DetectorWriter(circuit, flat, checks).block(circuit) + _observables(circuit, checks)


def _targets(parity: Parity, measured: int) -> str:
    return " ".join(f"rec[{record - measured}]" for record in sorted(parity, reverse=True))


def _observables(circuit: stim.Circuit, checks: FoundChecks) -> stim.Circuit:
    measured = circuit.num_measurements
    return stim.Circuit(
        "\n".join(
            f"OBSERVABLE_INCLUDE({index}) {_targets(parity, measured)}"
            for index, parity in enumerate(checks.observables, circuit.num_observables)
        )
    )


def _coordinates(
    circuit: stim.Circuit, flat: FlatCircuit, checks: FoundChecks
) -> list[_Coordinates]:
    """Each detector's place (that of its most used measurement: the ancilla's) and round."""
    # Only two are kept, because Sinter reads a fourth coordinate as a flag.
    places = {q: c[:2] for q, c in circuit.get_final_qubit_coordinates().items() if c}
    uses = Counter(op.parts for op in flat.measurements)
    latest: dict[_Coordinates, int] = {}
    out: list[_Coordinates] = []
    for parity in checks.detectors:
        measurements = [flat.measurements[record] for record in parity]
        most = max(uses[op.parts] for op in measurements)
        qubits = {q for op in measurements if uses[op.parts] == most for q in op.qubits}
        known = [places[q] for q in sorted(qubits) if q in places]
        place = tuple(round(sum(axis) / len(known), 3) for axis in zip_longest(*known, fillvalue=0))
        latest[place] = max(checks.rounds[max(parity)], latest.get(place, -1) + 1)
        out.append((*place, latest[place]) if place else ())
    return out


class _DetectorWriter:
    """Walks through a circuit, keeping count of its measurements and its SHIFT_COORDS."""

    def __init__(self, circuit: stim.Circuit, flat: FlatCircuit, checks: FoundChecks) -> None:
        self.checks = checks
        self.coordinates = _coordinates(circuit, flat, checks)
        self.time_axis = max(map(len, self.coordinates), default=0) - 1
        self.ending_at = defaultdict(list)
        for i, parity in enumerate(checks.detectors):
            self.ending_at[max(parity)].append(i)
        self.measured = 0
        self.shift: dict[int, float] = defaultdict(float)

    def track_shift(self, instruction: stim.CircuitInstruction) -> None:
        if instruction.name == "SHIFT_COORDS":
            for axis, offset in enumerate(instruction.gate_args_copy()):
                self.shift[axis] += offset

    def detectors(self, which: range | list[int]) -> stim.Circuit:
        """The DETECTOR instructions of these checks, as they must read at the present place."""
        lines = []
        for i in which:
            place = ",".join(repr(c - self.shift[a]) for a, c in enumerate(self.coordinates[i]))
            targets = _targets(self.checks.detectors[i], self.measured)
            lines.append(f"DETECTOR({place}) {targets}" if place else f"DETECTOR {targets}")
        return stim.Circuit("\n".join(lines))

    def block(self, block: stim.Circuit) -> stim.Circuit:
        """A copy of a block with its detectors. Passes that come out equal stay in one loop."""
        out = stim.Circuit()
        for item in block:
            if isinstance(item, stim.CircuitRepeatBlock):
                body = item.body_copy()
                for copy, run in groupby(self.iteration(body) for _ in range(item.repeat_count)):
                    count = sum(1 for _ in run)
                    if count > 1 or item.tag:
                        out.append(stim.CircuitRepeatBlock(count, copy, tag=item.tag))
                    else:
                        out += copy
                continue
            out.append(item)
            self.track_shift(item)
            records = range(self.measured, self.measured + item.num_measurements)
            self.measured = records.stop
            out += self.detectors([i for record in records for i in self.ending_at[record]])
        return out

    def iteration(self, body: stim.Circuit) -> stim.Circuit:
        """One pass through a loop, which moves time on so that the next pass can look the same."""
        before = self.unshifted_rounds()
        out = self.block(body)
        elapsed = self.unshifted_rounds() - before
        if self.time_axis > 0 and elapsed:
            out.append("SHIFT_COORDS", [], [0] * self.time_axis + [elapsed])
            self.shift[self.time_axis] += elapsed
        return out

    def unshifted_rounds(self) -> float:
        """The rounds so far that no SHIFT_COORDS accounts for."""
        rounds = self.checks.rounds[self.measured - 1] + 1 if self.measured else 0
        return rounds - self.shift[self.time_axis]
