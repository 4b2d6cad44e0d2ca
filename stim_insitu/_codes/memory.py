"""The paper's surface code memory, whose ancillas are never reset."""

from collections.abc import Iterable

import stim

from stim_insitu._codes.families import surface_checks
from stim_insitu._spacetime.flat_circuit import NOISELESS

# The directions in which an ancilla meets its data qubits, in the four layers of CX gates.
_ROWS_FIRST = ((1, 1), (-1, 1), (1, -1), (-1, -1))
_COLUMNS_FIRST = ((1, 1), (1, -1), (-1, 1), (-1, -1))


def line(name: str, targets: Iterable[object]) -> str:
    """One instruction as text."""
    return " ".join([name, *map(str, targets)])


def memory_circuit(d: int, rounds: int, *, basis: str, swap_cx_order: bool) -> stim.Circuit:
    """The circuit without noise. Its first layer prepares the code state and stays perfect."""
    layout = surface_checks(d)
    checks = [(kind, place, data) for kind in "XZ" for place, data in layout[kind].items()]
    size, count = d * d, len(checks)
    ancillas = range(size, size + count)
    orders = (_COLUMNS_FIRST, _ROWS_FIRST) if swap_cx_order else (_ROWS_FIRST, _COLUMNS_FIRST)
    order = dict(zip("XZ", orders, strict=True))

    places = [(2 * (q // d) + 1, 2 * (q % d) + 1) for q in range(size)] + [c[1] for c in checks]
    start = [f"QUBIT_COORDS{place} {q}" for q, place in enumerate(places)]
    products = ("*".join(f"{kind}{q}" for q in data.values()) for kind, _, data in checks)
    start += [
        line(f"R{basis}[{NOISELESS}]", range(size)),
        line(f"R[{NOISELESS}]", ancillas),
        line(f"MPP[{NOISELESS}]", products),
        "TICK",
    ]

    hadamards = [line("H", ancillas[: len(layout["X"])]), "TICK"]
    gates = list(hadamards)
    for layer in range(4):
        pairs: list[int] = []
        for ancilla, (kind, _, data) in zip(ancillas, checks, strict=True):
            if (q := data.get(order[kind][layer])) is not None:
                pairs += (ancilla, q) if kind == "X" else (q, ancilla)
        gates += [line("CX", pairs), "TICK"]
    gates += [*hadamards, line("M", ancillas)]

    def one_round(*rounds_back: int) -> stim.Circuit:
        """A round whose detectors add up each ancilla's results from so many rounds back."""
        detectors = [
            line(f"DETECTOR({x}, {y}, 0)", (f"rec[{i - count * (1 + r)}]" for r in rounds_back))
            for i, (_, (x, y), _) in enumerate(checks)
        ]
        return stim.Circuit("\n".join([*gates, *detectors, "SHIFT_COORDS(0, 0, 1)", "TICK"]))

    # An ancilla holds the sum of all its syndromes so far, so a change shows against the result
    # two rounds back. Before the first round it holds zero.
    circuit = stim.Circuit("\n".join(start)) + one_round(0, 1)
    if rounds > 1:
        circuit += one_round(0) + one_round(0, 2) * (rounds - 2)

    end = [line(f"M{basis}", range(size))]
    for i, (kind, (x, y), data) in enumerate(checks):
        if kind == basis:
            records = [q - size for q in data.values()]
            records += [i - size - count * (1 + r) for r in range(min(rounds, 2))]
            end.append(line(f"DETECTOR({x}, {y}, 0)", (f"rec[{r}]" for r in records)))
    logical = range(0, size, d) if basis == "Z" else range(d)
    end.append(line("OBSERVABLE_INCLUDE(0)", (f"rec[{q - size}]" for q in logical)))
    return circuit + stim.Circuit("\n".join(end))
