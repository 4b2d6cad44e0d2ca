"""Chooses, among all bases of a circuit's checks, one in which each fault flips few of them.

It is a local search that lowers the sum of the checks' costs, where

    cost = (distinct elementary faults that flip the check) + (its measurements).

The first term is the check's degree in the decoding graph. Counting measurements alone would favour
checks that reach back to the start, and counting wires would merge checks that share a long-lived
ancilla.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from statistics import median

from stim_insitu._base.gf2 import Span
from stim_insitu._spacetime.flat_circuit import CliffordOp, FlatCircuit, gate_action
from stim_insitu._spacetime.parities import EMPTY, Parity, span_of, sparsify
from stim_insitu._spacetime.tracker import deterministic_parities


@dataclass(frozen=True)
class _BasisSearchSettings:
    """How hard the search tries. It changes which basis is found, but never its span."""

    # Which faults are distinct depends on the basis, so they are listed anew up to this many times.
    passes: int = 5
    # Additions without a gain that one check may take, to cross a plateau.
    patience: int = 2
    # A check that costs more than this times the median is a sign of a local minimum.
    outlier_ratio: float = 1.5


_SETTINGS = _BasisSearchSettings()


def localize(
    circuit: FlatCircuit, checks: list[Parity], logicals: list[Parity], rounds: list[int]
) -> list[Parity]:
    """A basis of low cost with the same span as `checks`, sorted by cost.

    `rounds` gives each measurement's round.
    """
    # The ancillas' last results share a round with the data's, but often not an instruction.
    rounds = [2 * r + ("R" in m.name) for r, m in zip(rounds, circuit.measurements, strict=True)]
    basis, costs = _local_search(circuit.ops, _shorten_within_rounds(checks, rounds), logicals)
    # Where stabilizers are redundant, as on a torus, the one measured last shows up only in a
    # product with all the others. No short search undoes that, but another order avoids it.
    span = span_of(checks)
    for candidates in _candidates(circuit, span, rounds):
        if not costs or costs[-1] <= _SETTINGS.outlier_ratio * median(costs):
            break
        pool = list(dict.fromkeys(basis + candidates()))
        rows = flipping_faults(circuit.ops, pool, logicals)
        chosen = span_of()
        cheapest_first = sorted(range(len(pool)), key=_costs(pool, rows).__getitem__)
        picked = [pool[i] for i in cheapest_first if chosen.add(pool[i])]
        basis, costs = _local_search(circuit.ops, picked, logicals)
    return basis


def _shorten_within_rounds(checks: list[Parity], rounds: list[int]) -> list[Parity]:
    """Checks that end together come out of the tableau as long sums of one another.

    Those are cheaper and safer to undo by their measurements than by their faults.
    """
    by_round = defaultdict(list)
    for check in checks:
        by_round[rounds[max(check)]].append(check)
    for group in by_round.values():
        indices = range(len(group))
        sparsify(group, group, movable=indices, usable=indices, patience=0)
    return [check for group in by_round.values() for check in group]


def _local_search(
    ops: list[CliffordOp], basis: list[Parity], logicals: list[Parity]
) -> tuple[list[Parity], list[int]]:
    """A basis that no short run of additions improves, sorted by cost, and the costs."""
    indices = range(len(basis))
    rows = flipping_faults(ops, basis, logicals)
    for _ in range(_SETTINGS.passes):
        if not sparsify(rows, basis, movable=indices, usable=indices, patience=_SETTINGS.patience):
            break
        rows = flipping_faults(ops, basis, logicals)
    costs = _costs(basis, rows)
    return [basis[i] for i in sorted(indices, key=costs.__getitem__)], sorted(costs)


def _costs(checks: list[Parity], rows: list[Parity]) -> list[int]:
    # Measurements count again: on a small torus, few faults flip the product of a whole round.
    return [len(check) + len(row) for check, row in zip(checks, rows, strict=True)]


def _candidates(
    circuit: FlatCircuit, span: Span[Parity], rounds: list[int]
) -> Iterator[Callable[[], list[Parity]]]:
    """Ways to find more checks in the span, the quickest first."""

    def repeats() -> list[Parity]:
        """Each measurement against the last two of the same operator, or by itself."""
        history: dict[tuple[int, ...], list[int]] = defaultdict(list)
        guesses = []
        for op in circuit.measurements:
            earlier = history[op.parts]
            options = [[record] for record in reversed(earlier[-2:])] + [earlier[-2:], []]
            parities = (frozenset({op.record, *option}) for option in options)
            guesses.append(next((parity for parity in parities if parity in span), EMPTY))
            earlier.append(op.record)
        return [guess for guess in guesses if guess]

    def reordered(rotation: float) -> list[Parity]:
        parities = deterministic_parities(_reorder(circuit, rotation), set())[0]
        return _shorten_within_rounds([parity for parity in parities if parity in span], rounds)

    yield repeats
    yield lambda: reordered(0)
    yield lambda: reordered(0.5)


def _reorder(circuit: FlatCircuit, rotation: float) -> list[CliffordOp]:
    """The same circuit, with each run of like measurements or resets reversed and rotated."""

    def kind(op: CliffordOp) -> tuple[str, int] | None:
        if op.kind not in ("measure", "reset"):
            return None
        return op.name, circuit.layers[op.record] if len(op.qubits) > 1 else -1

    out: list[CliffordOp] = []
    for key, group in groupby(circuit.ops, key=kind):
        run = list(group)
        if key is not None and _commute(run):
            # The sort is stable, so a measurement stays before its reset.
            rank = {parts: i for i, parts in enumerate(dict.fromkeys(op.parts for op in run))}
            run.sort(key=lambda op: -((rank[op.parts] + int(rotation * len(rank))) % len(rank)))
        out += run
    return out


def _commute(run: list[CliffordOp]) -> bool:
    """Whether all the operations' Pauli products commute with each other."""
    parities_with: dict[int, Parity] = defaultdict(frozenset)
    for i, op in enumerate(run):
        if _anticommuting(parities_with, op.parts):
            return False
        for part in op.parts:
            parities_with[part] |= {i}
    return True


def _anticommuting(parities_with: dict[int, Parity], parts: tuple[int, ...]) -> Parity:
    found = EMPTY
    for part in parts:
        found ^= parities_with[part ^ 1]
    return found


def flipping_faults(
    ops: list[CliffordOp], checks: list[Parity], others: list[Parity]
) -> list[Parity]:
    """For each check, the distinct elementary faults that flip it.

    Faults are told apart by `others` too. Of X, Y and Z on a wire, the one that flips most checks
    is the product of the other two and is left out, as a matching decoder would split it.
    """
    includes: dict[int, Parity] = defaultdict(frozenset)
    for i, parity in enumerate(checks + others):
        for record in parity:
            includes[record] |= {i}
    faults: set[Parity] = set()
    wires: set[tuple[Parity, Parity]] = set()
    # For each part, the parities whose back-propagated operator holds it now.
    parities_with: dict[int, Parity] = defaultdict(frozenset)
    for op in reversed(ops):
        if op.kind == "gate":
            after = [parities_with[part] for part in op.parts]
            for part, terms in gate_action(op.name, inverse=True):
                total = after[terms[0]]
                for term in terms[1:]:
                    total ^= after[term]
                parities_with[op.parts[part]] = total
        elif op.kind == "reset":
            parities_with[2 * op.qubits[0]] = parities_with[2 * op.qubits[0] + 1] = EMPTY
        elif op.kind == "measure":
            if not op.perfect:
                faults.add(includes[op.record])
            for part in op.parts:
                parities_with[part] ^= includes[op.record]
        else:
            anticommuting = _anticommuting(parities_with, op.parts)
            if op.kind == "feedback":
                includes[op.record] ^= anticommuting
            else:
                for part in op.parts:
                    parities_with[part] ^= anticommuting
        if not op.perfect:
            wires.update((parities_with[2 * q], parities_with[2 * q + 1]) for q in op.qubits)
    extra = frozenset(range(len(checks), len(checks) + len(others)))
    for x, z in wires:
        paulis = sorted((x, z, x ^ z), key=lambda flipped: len(flipped - extra))
        faults.update(paulis[:2] if x and z else paulis)
    rows: list[set[int]] = [set() for _ in range(len(checks) + len(others))]
    for number, fault in enumerate(faults):
        for i in fault:
            rows[i].add(number)
    return [frozenset(row) for row in rows[: len(checks)]]
