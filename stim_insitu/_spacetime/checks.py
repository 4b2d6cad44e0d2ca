"""Finds the checks and measured logicals that a circuit does not declare."""

from collections import defaultdict
from dataclasses import dataclass

from stim_insitu._base.errors import InputError, warn
from stim_insitu._spacetime.local import localize
from stim_insitu._spacetime.parities import Parity, Span, kernel_of, lighten
from stim_insitu._spacetime.steps import Steps
from stim_insitu._spacetime.tracker import deterministic_parities


@dataclass(frozen=True)
class Checks:
    """New detectors and observables as sets of measurements, and each measurement's round."""

    detectors: list[Parity]
    observables: list[Parity]
    rounds: list[int]


def find_checks(
    circuit: Steps, *, find_logicals: bool, logical_qubits: set[int] | None = None
) -> Checks:
    """Completes a circuit's detectors and observables to a basis of its deterministic parities.

    With `logical_qubits`, a logical is a parity that relies on how those qubits start. Without,
    it is one that runs from the data's preparation to their readout and is no sum of shorter ones.
    """
    rounds = _rounds(circuit)
    data: set[int] = logical_qubits or set()
    opening: set[int] = set()
    closing: set[int] = set()
    guess = find_logicals and logical_qubits is None
    if guess:
        data, opening, closing = _ends(circuit, rounds)
    parities, relies_on = deterministic_parities(circuit.steps, data)
    _require_deterministic(circuit, Span(parities))

    starts = [
        frozenset(-1 - q for q in qubits) | (parity & opening)
        for parity, qubits in zip(parities, relies_on, strict=True)
    ]
    checks, logicals = kernel_of(zip(starts, parities, strict=True))
    if logical_qubits is None:
        # Of those that touch the opening, keep as logicals only what must touch the closing too.
        ends = Span(check & closing for check in checks)
        candidates, logicals = logicals, []
        for parity in candidates:
            left, combined = ends.reduce(parity & closing, parity)
            if ends.add(left, combined):
                logicals.append(parity)
            else:
                checks.append(combined)

    # No fault can flip a parity of perfect results, so those need no detector.
    perfect = {step.record for step in circuit.measurements if step.perfect}
    declared = Span(parity for parity in parities if parity <= perfect)
    for parity in (*circuit.detectors, *circuit.observables.values()):
        declared.add(parity)
    if len(declared) == len(parities):
        return Checks([], [], rounds)
    checks = localize(circuit, checks, logicals, rounds)
    detectors = [check for check in checks if declared.add(check)]
    logicals = [logical for logical in logicals if declared.add(logical)]
    both = checks + logicals
    lighten(
        both, both, movable=range(len(checks), len(both)), usable=range(len(checks)), patience=0
    )
    if guess and not closing and len(set(rounds)) == 1 and _entangles(circuit):
        warn(
            "The circuit measures all its qubits at once, so data cannot be told from ancillas "
            "and a logical may have become a detector. Give the input code, or turn off the "
            "search for logicals if there are none."
        )
    detectors.sort(key=lambda check: sorted(check, reverse=True))
    return Checks(detectors, both[len(checks) :], rounds)


def _entangles(circuit: Steps) -> bool:
    return any(len(step.qubits) > 1 and step.kind != "measure" for step in circuit.steps)


def _require_deterministic(circuit: Steps, span: Span) -> None:
    for what, parities in (
        ("Detector", enumerate(circuit.detectors)),
        ("Observable", circuit.observables.items()),
    ):
        for index, parity in parities:
            if parity not in span:
                raise InputError(
                    f"{what} {index} is random even without noise, but must be deterministic. "
                    "Correct or remove it, or give the input code if qubits do not start in |0>."
                )


def _rounds(circuit: Steps) -> list[int]:
    """Numbers the runs of measurements that no entangling operation interrupts."""
    rounds: list[int] = []
    number, interrupted = 0, False
    seen: set[tuple[int, ...]] = set()
    product_layer = None
    for step in circuit.steps:
        if step.kind != "measure":
            interrupted |= len(step.qubits) > 1
            continue
        if step.parts:
            layer = circuit.layers[step.record] if len(step.qubits) > 1 else None
            if seen and (interrupted or step.parts in seen or layer != product_layer):
                number, seen = number + 1, set()
            seen.add(step.parts)
            interrupted, product_layer = False, layer
        rounds.append(number)
    return rounds


def _ends(circuit: Steps, rounds: list[int]) -> tuple[set[int], set[int], set[int]]:
    """Where logicals can start and end: data qubits, opening and closing measurements."""
    by_round = defaultdict(list)
    for step in circuit.measurements:
        if step.parts and not step.perfect:
            by_round[rounds[step.record]].append(step)
    groups = list(by_round.values())
    if len(groups) == 1:
        # One round: the ancillas are read first, in an earlier layer or by a gate that resets.
        def moment(record: int) -> tuple[int, bool]:
            return circuit.layers[record], "R" in circuit.measurements[record].name

        last = moment(groups[0][-1].record)
        early = [step for step in groups[0] if moment(step.record) != last]
        groups = [early, [step for step in groups[0] if moment(step.record) == last]]
    if not groups or not groups[0]:
        return set(), set(), set()

    data: set[int] = set()
    for step in circuit.steps:
        if step.record > groups[0][-1].record:
            break
        if len(step.qubits) > 1:
            data.update(step.qubits)
    data -= {step.qubits[0] for step in groups[0] if len(step.qubits) == 1}
    just_measured = {step.qubits for step in groups[-2]}
    closing = {s.record for s in groups[-1] if len(s.qubits) == 1 and s.qubits not in just_measured}

    # A product that is measured at an end of the circuit, and never in between, is a logical.
    opening: set[int] = set()
    if len(groups) > 2:
        routine = {step.parts for group in groups[1:-1] for step in group}
        opening = {s.record for s in groups[0] if len(s.qubits) > 1 and s.parts not in routine}
    else:
        routine = {step.parts for step in groups[0]}
    closing |= {s.record for s in groups[-1] if len(s.qubits) > 1 and s.parts not in routine}
    return data, opening, closing
