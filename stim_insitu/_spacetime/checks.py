"""Finds the checks and measured logicals that a circuit does not declare."""

from collections import defaultdict
from dataclasses import dataclass

from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.gf2 import Span
from stim_insitu._spacetime.flat_circuit import FlatCircuit
from stim_insitu._spacetime.local import localize
from stim_insitu._spacetime.parities import Parity, kernel_of, span_of, sparsify
from stim_insitu._spacetime.tracker import deterministic_parities


@dataclass(frozen=True)
class FoundChecks:
    """New detectors and observables as sets of measurements, and each measurement's round."""

    detectors: list[Parity]
    observables: list[Parity]
    rounds: list[int]


def find_checks(
    circuit: FlatCircuit, *, find_logicals: bool, logical_qubits: set[int] | None = None
) -> FoundChecks:
    """Completes a circuit's detectors and observables to a basis of its deterministic parities.

    With `logical_qubits`, a logical is a parity that relies on how those qubits start. Without,
    it is one that runs from the data's preparation to their readout and is no sum of shorter ones.
    """
    rounds = measurement_rounds(circuit)
    data: set[int] = logical_qubits or set()
    opening: set[int] = set()
    closing: set[int] = set()
    infer_logicals = find_logicals and logical_qubits is None
    if infer_logicals:
        data, opening, closing = _logical_ends(circuit, rounds)
    parities, relies_on = deterministic_parities(circuit.ops, data)
    _require_deterministic(circuit, span_of(parities))

    # Where a parity starts: the data preparations (as negative numbers) and the opening
    # measurements that it relies on. The sums that rely on none are checks.
    starts = [
        frozenset(-1 - q for q in qubits) | (parity & opening)
        for parity, qubits in zip(parities, relies_on, strict=True)
    ]
    checks, logicals = kernel_of(zip(starts, parities, strict=True))
    if logical_qubits is None:
        # Of those that touch the opening, keep as logicals only what must touch the closing too.
        ends = span_of(check & closing for check in checks)
        candidates, logicals = logicals, []
        for parity in candidates:
            left, combined = ends.reduce(parity & closing, parity)
            if ends.add(left, combined):
                logicals.append(parity)
            else:
                checks.append(combined)

    # No fault can flip a parity of perfect results, so those need no detector.
    perfect = {op.record for op in circuit.measurements if op.perfect}
    declared = span_of(parity for parity in parities if parity <= perfect)
    for parity in (*circuit.detectors, *circuit.observables.values()):
        declared.add(parity)
    if len(declared) == len(parities):
        return FoundChecks([], [], rounds)
    checks = localize(circuit, checks, logicals, rounds)
    detectors = [check for check in checks if declared.add(check)]
    logicals = [logical for logical in logicals if declared.add(logical)]
    # Adding checks to a logical gives an equivalent one. Take one with few measurements.
    both = checks + logicals
    sparsify(
        both, both, movable=range(len(checks), len(both)), usable=range(len(checks)), patience=0
    )
    if infer_logicals and not closing and len(set(rounds)) == 1 and _entangles(circuit):
        warn(
            "The circuit measures all its qubits at once, so data cannot be told from ancillas "
            "and a logical may have become a detector. Give the input code, or turn off the "
            "search for logicals if there are none."
        )
    detectors.sort(key=lambda check: sorted(check, reverse=True))
    return FoundChecks(detectors, both[len(checks) :], rounds)


def _entangles(circuit: FlatCircuit) -> bool:
    """Whether any operation but a measurement acts on several qubits."""
    return any(len(op.qubits) > 1 and op.kind != "measure" for op in circuit.ops)


def _require_deterministic(circuit: FlatCircuit, span: Span[Parity]) -> None:
    for what, parities in (
        ("Detector", enumerate(circuit.detectors)),
        ("Observable", circuit.observables.items()),
    ):
        for index, parity in parities:
            if parity not in span:
                only_noise = option("--noise_only", "`add_noise`")
                gauge = f" To add noise beside gauge detectors, use {only_noise}."
                raise InputError(
                    f"{what} {index} is random even without noise, but must be deterministic. "
                    "Correct or remove it, or give the input code if qubits do not start in |0>."
                    f"{gauge if what == 'Detector' else ''}"
                )


def measurement_rounds(circuit: FlatCircuit) -> list[int]:
    """Numbers the runs of measurements that no entangling operation interrupts.

    This is the time coordinate of new detectors, from which `_model/rounds.py` reads rounds.
    """
    rounds: list[int] = []
    number, interrupted = 0, False
    seen: set[tuple[int, ...]] = set()
    product_layer = None
    for op in circuit.ops:
        if op.kind != "measure":
            interrupted |= len(op.qubits) > 1
            continue
        if op.parts:
            layer = circuit.layers[op.record] if len(op.qubits) > 1 else None
            if seen and (interrupted or op.parts in seen or layer != product_layer):
                number, seen = number + 1, set()
            seen.add(op.parts)
            interrupted, product_layer = False, layer
        rounds.append(number)
    return rounds


def _logical_ends(circuit: FlatCircuit, rounds: list[int]) -> tuple[set[int], set[int], set[int]]:
    """Where logicals can start and end: data qubits, opening and closing measurements."""
    by_round = defaultdict(list)
    for op in circuit.measurements:
        if op.parts and not op.perfect:
            by_round[rounds[op.record]].append(op)
    groups = list(by_round.values())
    if len(groups) == 1:
        # One round: the ancillas are read first, in an earlier layer or by a gate that resets.
        def moment(record: int) -> tuple[int, bool]:
            return circuit.layers[record], "R" in circuit.measurements[record].name

        last = moment(groups[0][-1].record)
        early = [op for op in groups[0] if moment(op.record) != last]
        groups = [early, [op for op in groups[0] if moment(op.record) == last]]
    if not groups or not groups[0]:
        return set(), set(), set()

    # Data qubits are entangled in the first round, and not measured at its end.
    data: set[int] = set()
    for op in circuit.ops:
        if op.record > groups[0][-1].record:
            break
        if len(op.qubits) > 1:
            data.update(op.qubits)
    data -= {op.qubits[0] for op in groups[0] if len(op.qubits) == 1}
    # The readout is the last round's single-qubit measurements, but for the ancillas'.
    just_measured = {op.qubits for op in groups[-2]}
    closing = {
        op.record for op in groups[-1] if len(op.qubits) == 1 and op.qubits not in just_measured
    }

    # A product that is measured at an end of the circuit, and never in between, is a logical.
    opening: set[int] = set()
    if len(groups) > 2:
        repeated = {op.parts for group in groups[1:-1] for op in group}
        opening = {op.record for op in groups[0] if len(op.qubits) > 1 and op.parts not in repeated}
    else:
        repeated = {op.parts for op in groups[0]}
    closing |= {op.record for op in groups[-1] if len(op.qubits) > 1 and op.parts not in repeated}
    return data, opening, closing
