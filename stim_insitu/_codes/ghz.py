"""The paper's logical GHZ state: four Steane blocks, each verified by one more."""

from collections.abc import Iterable

import stim

from stim_insitu._codes.families import STEANE_CHECKS
from stim_insitu._codes.memory import line

BASES = ("ZZZZ", "XXXX", "XXYY", "XYXY", "XYYX", "YXXY", "YXYX", "YYXX", "YYYY")
# Qubits 0, 1 and 3 are each in one check, and spread to the rest of it in three layers.
_PIVOTS = (0, 1, 3)
_ENCODER = ((0, 6, 1, 2, 3, 4), (0, 2, 1, 6, 3, 5), (0, 4, 1, 5, 3, 6))
_BLOCK = range(7)
_LOGICAL = (0, 1, 2)


def ghz_circuit(basis: str) -> stim.Circuit:
    """The circuit without noise. Blocks 0 to 3 hold the state, and block `4 + b` verifies `b`."""
    blocks = range(8)

    def qubits(which: Iterable[int], within: Iterable[int] = _BLOCK) -> list[int]:
        return [7 * block + q for block in which for q in within]

    def transversal_cx(*pairs: tuple[int, int]) -> str:
        return line("CX", (7 * block + q for pair in pairs for q in _BLOCK for block in pair))

    def records(name: str, which: Iterable[int], within: Iterable[int]) -> str:
        return line(name, (f"rec[{q - 56}]" for q in qubits(which, within)))

    rotations = [
        line(gate, qubits(block for block in range(4) if basis[block] == letter))
        for letter, gate in (("X", "H"), ("Y", "H_YZ"))
        if letter in basis
    ]
    layers = [
        line("R", qubits(blocks)),
        line("H", qubits(blocks, _PIVOTS)),
        *(line("CX", qubits(blocks, pairs)) for pairs in _ENCODER),
        transversal_cx(*((block, 4 + block) for block in range(4))),
        line("H", qubits([0])),
        transversal_cx((0, 1)),
        transversal_cx((0, 2), (1, 3)),
        "\n".join(rotations),
        line("M", qubits(blocks)),
    ]
    text = [f"QUBIT_COORDS({q % 7}, {q // 7}) {q}" for q in qubits(blocks)]
    text.append("\nTICK\n".join(layers))
    for block in blocks:
        flag = block >= 4
        # A verification block is known to be in logical |0>, so that is a check too.
        for i, check in enumerate((*STEANE_CHECKS, _LOGICAL) if flag else STEANE_CHECKS):
            text.append(records(f"DETECTOR({i}, {block}, 0, {int(flag)})", [block], check))
    measured = [(0, 1), (1, 2), (2, 3)] if basis == "ZZZZ" else [range(4)]
    text += [records(f"OBSERVABLE_INCLUDE({i})", b, _LOGICAL) for i, b in enumerate(measured)]
    return stim.Circuit("\n".join(text))
