"""A circuit as the operations that matter to leakage, with its loops kept.

Paulis are written as in `_spacetime/flat_circuit.py`: part `2 * q` is X on qubit `q`, and part
`2 * q + 1` is Z. A one-qubit Pauli is also a number: 1 for X, 2 for Z and 3 for Y.
"""

from collections.abc import Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

import stim

from stim_insitu._model.read.instruction import split_instruction
from stim_insitu._spacetime.encoder import parts_of
from stim_insitu._spacetime.flat_circuit import is_noiseless

X, Z, Y = 1, 2, 3
_PAULI = {"X": X, "Y": Y, "Z": Z}
# The Pauli that a gate applies when a measurement controls it.
_FEEDBACK = {"CX": X, "CY": Y, "CZ": Z, "XCZ": X, "YCZ": Y}

Product = dict[int, int]


class Instruction(NamedTuple):
    """One line of a circuit. `place` numbers the lines in the order of the text, loops aside."""

    name: str
    place: int
    words: list[str]
    observable: int
    is_noiseless: bool = False


class Loop(NamedTuple):
    passes: int
    body: "list[Instruction | Loop]"


def read_operations(
    circuit: stim.Circuit, places: Iterator[int] | None = None
) -> list[Instruction | Loop]:
    """The circuit's instructions, without those that only add noise or coordinates."""
    places = places or count()
    items: list[Instruction | Loop] = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            items.append(Loop(item.repeat_count, read_operations(item.body_copy(), places)))
            continue
        place, name = next(places), item.name
        if _matters(name):
            _, arguments, targets = split_instruction(item)
            observable = int(arguments[0]) if name == "OBSERVABLE_INCLUDE" else -1
            words = targets.replace("!", "").split()
            items.append(Instruction(name, place, words, observable, is_noiseless(item)))
    return items


def count_targets(items: list[Instruction | Loop]) -> int:
    """The number of targets once loops are unrolled. An instruction has at least one."""
    return sum(
        item.passes * count_targets(item.body) if isinstance(item, Loop) else len(item.words) or 1
        for item in items
    )


@cache
def _matters(name: str) -> bool:
    gate = stim.gate_data(name)
    acts = gate.is_unitary or gate.is_reset or gate.produces_measurements
    return bool(acts or name in ("TICK", "DETECTOR", "OBSERVABLE_INCLUDE"))


def products(instruction: Instruction) -> list[Product]:
    """The Pauli on each qubit, for each product that is measured, reset or rotated about.

    >>> products(Instruction("MPP", 0, ["X0*Z1*Z0"], -1))
    [{0: 3, 1: 2}]
    """
    name, words = instruction.name, instruction.words
    if stim.gate_data(name).takes_pauli_targets:
        return [product_of(word) for word in words]
    basis = name.lstrip("MR") or "Z"
    groups = (words[at : at + len(basis)] for at in range(0, len(words), len(basis)))
    return [{int(word): _PAULI[basis[0]] for word in group} for group in groups]


def product_of(word: str) -> Product:
    """Reads a target such as `X0*Z1`."""
    product: Product = {}
    for factor in word.split("*"):
        qubit = int(factor[1:])
        product[qubit] = product.get(qubit, 0) ^ _PAULI[factor[0]]
    return {qubit: pauli for qubit, pauli in product.items() if pauli}


def feedback(name: str, first: str, second: str) -> tuple[int, Product] | None:
    """The lookback and the Pauli of a gate that a measurement controls. None for a sweep bit."""
    control, target = (first, second) if second.isdigit() else (second, first)
    if not (control.startswith("rec") and target.isdigit()):
        return None
    return int(control[4:-1]), {int(target): _FEEDBACK[name]}


@cache
def gate_images(name: str) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """For each part that a gate changes, the parts of the error that it becomes.

    >>> gate_images("CX")
    ((0, (0, 2)), (3, (1, 3)))
    """
    tableau = stim.gate_data(name).tableau
    outputs = [out(q) for q in range(len(tableau)) for out in (tableau.x_output, tableau.z_output)]
    images = [tuple(sorted(parts_of(output))) for output in outputs]
    return tuple((part, image) for part, image in enumerate(images) if image != (part,))


@cache
def gate_axes(name: str) -> tuple[int, int, bool]:
    """Each qubit's axis after a two-qubit gate, and whether the gate swaps the two.

    The axis is the Pauli that was on one qubit before the gate too; Z if all were.

    >>> gate_axes("CX"), gate_axes("ISWAP")
    ((2, 1, False), (2, 2, True))
    """
    undo = stim.gate_data(name).tableau.inverse()
    axes, swaps = [], False
    for qubit in (0, 1):
        before = {Z: undo.z_output(qubit), X: undo.x_output(qubit), Y: undo.y_output(qubit)}
        axes.append(next(pauli for pauli, image in before.items() if image.weight == 1))
        swaps = before[axes[-1]][qubit] == 0
    return axes[0], axes[1], swaps
