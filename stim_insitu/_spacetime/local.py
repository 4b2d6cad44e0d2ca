"""Chooses, among all bases of a circuit's checks, one in which each fault flips few of them.

The weight of a check is the number of *distinct* elementary faults that flip it: its degree in
the decoding graph. Counting measurements instead would favour checks that reach back to the
start, and counting wires would merge checks that share a long-lived ancilla.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby
from statistics import median

from stim_insitu._spacetime.parities import EMPTY, Parity, Span, lighten
from stim_insitu._spacetime.steps import Step, Steps, action
from stim_insitu._spacetime.tracker import deterministic_parities

_PASSES = 5
_PATIENCE = 2
_HEAVY = 1.5


def localize(
    circuit: Steps, checks: list[Parity], logicals: list[Parity], rounds: list[int]
) -> list[Parity]:
    """A light basis with the same span as `checks`, lightest first.

    `rounds` gives each measurement's round.
    """
    # The ancillas' last results share a round with the data's, but often not an instruction.
    rounds = [2 * r + ("R" in m.name) for r, m in zip(rounds, circuit.measurements, strict=True)]
    basis, weights = _descend(circuit.steps, _untangle(checks, rounds), logicals)
    # Where stabilizers are redundant, as on a torus, the one measured last shows up only in a
    # product with all the others. No short search undoes that, but another order avoids it.
    span = Span(checks)
    for candidates in _candidates(circuit, span, rounds):
        if not weights or weights[-1] <= _HEAVY * median(weights):
            break
        pool = list(dict.fromkeys(basis + candidates()))
        rows = flipping_faults(circuit.steps, pool, logicals)
        chosen = Span()
        lightest_first = sorted(range(len(pool)), key=_weights(pool, rows).__getitem__)
        picked = [pool[i] for i in lightest_first if chosen.add(pool[i])]
        basis, weights = _descend(circuit.steps, picked, logicals)
    return basis


def _untangle(checks: list[Parity], rounds: list[int]) -> list[Parity]:
    """Checks that end together come out of the tableau as long sums of one another.

    Those are cheaper and safer to undo by their measurements than by their faults.
    """
    by_round = defaultdict(list)
    for check in checks:
        by_round[rounds[max(check)]].append(check)
    for group in by_round.values():
        everyone = range(len(group))
        lighten(group, group, movable=everyone, usable=everyone, patience=0)
    return [check for group in by_round.values() for check in group]


def _descend(
    steps: list[Step], basis: list[Parity], logicals: list[Parity]
) -> tuple[list[Parity], list[int]]:
    everyone = range(len(basis))
    rows = flipping_faults(steps, basis, logicals)
    for _ in range(_PASSES):
        if not lighten(rows, basis, movable=everyone, usable=everyone, patience=_PATIENCE):
            break
        rows = flipping_faults(steps, basis, logicals)
    weights = _weights(basis, rows)
    return [basis[i] for i in sorted(everyone, key=weights.__getitem__)], sorted(weights)


def _weights(checks: list[Parity], rows: list[Parity]) -> list[int]:
    # Measurements count again: on a small torus, few faults flip the product of a whole round.
    return [len(check) + len(row) for check, row in zip(checks, rows, strict=True)]


def _candidates(
    circuit: Steps, span: Span, rounds: list[int]
) -> Iterator[Callable[[], list[Parity]]]:
    """Ways to find more checks in the span, the cheapest first."""

    def repeats() -> list[Parity]:
        history: dict[tuple[int, ...], list[int]] = defaultdict(list)
        guesses = []
        for step in circuit.measurements:
            earlier = history[step.parts]
            options = [[record] for record in earlier[:-3:-1]] + [earlier[-2:], []]
            parities = (frozenset({step.record, *option}) for option in options)
            guesses.append(next((parity for parity in parities if parity in span), EMPTY))
            earlier.append(step.record)
        return [guess for guess in guesses if guess]

    def reordered(turn: float) -> list[Parity]:
        parities = deterministic_parities(_reorder(circuit, turn), set())[0]
        return _untangle([parity for parity in parities if parity in span], rounds)

    yield repeats
    yield lambda: reordered(0)
    yield lambda: reordered(0.5)


def _reorder(circuit: Steps, turn: float) -> list[Step]:
    """The same circuit, with each run of like measurements or resets reversed and rotated."""

    def kind(step: Step) -> tuple[str, int] | None:
        if step.kind not in ("measure", "reset"):
            return None
        return step.name, circuit.layers[step.record] if len(step.qubits) > 1 else -1

    out: list[Step] = []
    for key, group in groupby(circuit.steps, key=kind):
        run = list(group)
        if key is not None and _commute(run):
            # The sort is stable, so a measurement stays before its reset.
            rank = {parts: i for i, parts in enumerate(dict.fromkeys(step.parts for step in run))}
            run.sort(key=lambda step: -((rank[step.parts] + int(turn * len(rank))) % len(rank)))
        out += run
    return out


def _commute(run: list[Step]) -> bool:
    holders: dict[int, Parity] = defaultdict(frozenset)
    for i, step in enumerate(run):
        if _anticommuting(holders, step.parts):
            return False
        for part in step.parts:
            holders[part] |= {i}
    return True


def _anticommuting(holders: dict[int, Parity], parts: tuple[int, ...]) -> Parity:
    found = EMPTY
    for part in parts:
        found ^= holders[part ^ 1]
    return found


def flipping_faults(steps: list[Step], checks: list[Parity], others: list[Parity]) -> list[Parity]:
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
    holders: dict[int, Parity] = defaultdict(frozenset)
    for step in reversed(steps):
        if step.kind == "gate":
            after = [holders[part] for part in step.parts]
            for part, terms in action(step.name, inverse=True):
                total = after[terms[0]]
                for term in terms[1:]:
                    total ^= after[term]
                holders[step.parts[part]] = total
        elif step.kind == "reset":
            holders[2 * step.qubits[0]] = holders[2 * step.qubits[0] + 1] = EMPTY
        elif step.kind == "measure":
            if not step.perfect:
                faults.add(includes[step.record])
            for part in step.parts:
                holders[part] ^= includes[step.record]
        else:
            anticommuting = _anticommuting(holders, step.parts)
            if step.kind == "feedback":
                includes[step.record] ^= anticommuting
            else:
                for part in step.parts:
                    holders[part] ^= anticommuting
        if not step.perfect:
            wires.update((holders[2 * q], holders[2 * q + 1]) for q in step.qubits)
    extra = frozenset(range(len(checks), len(checks) + len(others)))
    for x, z in wires:
        faults.update(sorted((x, z, x ^ z), key=lambda f: len(f - extra))[: 2 if x and z else 3])
    rows: list[set[int]] = [set() for _ in range(len(checks) + len(others))]
    for number, fault in enumerate(faults):
        for i in fault:
            rows[i].add(number)
    return [frozenset(row) for row in rows[: len(checks)]]
