"""Chooses, among all bases of a circuit's checks, one in which each fault flips few of them.

The weight of a check is the number of *distinct* elementary faults that flip it: its degree in
the decoding graph. Counting measurements instead would favour checks that reach back to the
start, and counting wires would merge checks that share a long-lived ancilla.
"""

from collections import defaultdict

from stim_insitu._spacetime.parities import EMPTY, Parity, lighten
from stim_insitu._spacetime.steps import Step, action

_PASSES = 5
_PATIENCE = 2


def localize(
    steps: list[Step], checks: list[Parity], logicals: list[Parity], rounds: list[int]
) -> list[Parity]:
    """A light basis with the same span as `checks`. `rounds` gives each measurement's round."""
    by_round = defaultdict(list)
    for check in checks:
        by_round[rounds[max(check)]].append(check)
    basis = []
    # Checks that end together come out of the tableau as long sums of one another. Those are
    # cheaper and safer to undo by their measurements than by their faults.
    for group in by_round.values():
        everyone = range(len(group))
        lighten(group, group, movable=everyone, usable=everyone, patience=0)
        basis += group
    everyone = range(len(basis))
    for _ in range(_PASSES):
        rows = flipping_faults(steps, basis, logicals)
        if not lighten(rows, basis, movable=everyone, usable=everyone, patience=_PATIENCE):
            break
    return [basis[i] for i in sorted(everyone, key=lambda i: len(rows[i]))]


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
            faults.add(includes[step.record])
            for part in step.parts:
                holders[part] ^= includes[step.record]
        else:
            anticommuting = EMPTY
            for part in step.parts:
                anticommuting ^= holders[part ^ 1]
            if step.kind == "feedback":
                includes[step.record] ^= anticommuting
            else:
                for part in step.parts:
                    holders[part] ^= anticommuting
        if not step.noiseless:
            wires.update((holders[2 * q], holders[2 * q + 1]) for q in step.qubits)
    extra = frozenset(range(len(checks), len(checks) + len(others)))
    for x, z in wires:
        faults.update(sorted((x, z, x ^ z), key=lambda f: len(f - extra))[: 2 if x and z else 3])
    rows: list[set[int]] = [set() for _ in range(len(checks) + len(others))]
    for number, fault in enumerate(faults):
        for i in fault:
            rows[i].add(number)
    return [frozenset(row) for row in rows[: len(checks)]]
