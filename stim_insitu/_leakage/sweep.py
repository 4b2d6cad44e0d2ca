"""One pass backwards through a circuit, which finds what an error at each step would flip.

Once a loop's passes repeat, the rest of them are copied. Observable `k` is target `-1 - k` here.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import stim

from stim_insitu._base.arrays import Ints
from stim_insitu._base.errors import InputError
from stim_insitu._leakage.operations import (
    Instruction,
    Loop,
    Product,
    X,
    Z,
    count_targets,
    feedback,
    gate_axes,
    gate_images,
    product_of,
    products,
    read_operations,
)
from stim_insitu._spacetime.parities import EMPTY, Parity

# The kinds of step. In an operation on three or more qubits, each qubit has a `KICK` for each
# partner but the last, whose step is the `GATE`. A `SWAP` is a gate that exchanges its qubits.
START_STEP, GATE_STEP, SWAP_STEP, MEASURE_STEP, RESET_STEP, KICK_STEP = range(6)
# The columns of a step. `PARTNER` is the partner's row less the step's own, or 0 for none.
QUBIT, KIND, AXIS, PARTNER, RECORD, LAYER, PLACE = range(7)
# Most targets make a step, which takes a few hundred bytes while the timeline is built.
_MOST_TARGETS = 30_000_000
# Passes of a loop that have not repeated by now are unlikely to.
_PASSES_COMPARED = 32


class Sweep:
    """The steps of a circuit, the last first. Each has three effects, as `Timeline` describes."""

    def __init__(self, circuit: stim.Circuit) -> None:
        # What X and what Z on each qubit would flip, and what each result is part of.
        self._flips: list[Parity] = [EMPTY] * (2 * circuit.num_qubits)
        self._results: dict[int, Parity] = {}
        self._records, self._detectors = circuit.num_measurements, circuit.num_detectors
        self._has_ticks = circuit.num_ticks > 0
        self._rows: list[tuple[int, ...]] = []
        self._effects: list[Parity] = []
        self._detector_places: list[int] = []
        self._chunks: list[tuple[Ints, Ints, Ints, Ints]] = []
        self._earliest: dict[int, tuple[Parity, Parity, int]] = {}
        self._used: set[int] = set()  # The qubits that act later in the present instruction.
        self._place, self._depth = -1, 0
        self.layers = 0  # So far, and so counted from the end.

        items = read_operations(circuit)
        if count_targets(items) > _MOST_TARGETS:
            raise InputError(
                f"The circuit has {count_targets(items):,} targets with its loops unrolled, but "
                f"leakage is followed through at most {_MOST_TARGETS:,}. Lower the REPEAT counts."
            )
        self._undo(items)
        for qubit, (x, z, place) in self._earliest.items():
            self._rows.append((qubit, START_STEP, Z, 0, -1, self.layers, place))
            self._effects += (z, x, EMPTY)
        self._flush()
        self.steps, self.sizes, self.targets, self.detector_places = self._joined(0)

    def _undo(self, items: list[Instruction | Loop]) -> None:
        for item in reversed(items):
            if isinstance(item, Loop):
                self._depth += 1
                self._undo_loop(item)
                self._depth -= 1
            else:
                self._place, self._used = item.place, set()
                self._undo_instruction(item)
                self.layers += item.name == "TICK" if self._has_ticks else bool(self._used)

    def _undo_instruction(self, item: Instruction) -> None:
        name, words, gate = item.name, item.words, stim.gate_data(item.name)
        if name == "DETECTOR":
            self._detectors -= 1
            self._detector_places.append(item.place)
            self._declare(words, frozenset({self._detectors}))
        elif name == "OBSERVABLE_INCLUDE":
            self._declare(words, frozenset({-1 - item.observable}))
        elif name == "MPAD" or name.startswith("HERALDED"):
            for _ in words:
                self._take_result()
        elif gate.is_unitary and gate.is_two_qubit_gate:
            for second, first in zip(words[::-2], words[-2::-2], strict=True):
                self._undo_pair(name, first, second, item.is_noiseless)
        elif gate.is_unitary and gate.is_single_qubit_gate:
            for word in reversed(words) if gate_images(name) else ():
                self._conjugate(name, (2 * int(word), 2 * int(word) + 1))
        elif name != "TICK":
            for product in reversed(products(item)):
                self._undo_product(gate, product)

    def _declare(self, words: list[str], target: Parity) -> None:
        for word in words:
            if word.startswith("rec"):
                self._add_to_result(int(word[4:-1]), target)
            else:
                self._add_to_anticommuting(product_of(word), target)

    def _add_to_result(self, lookback: int, targets: Parity) -> None:
        record = self._records + lookback
        if record < 0:
            raise InputError(
                f"The circuit refers to rec[{lookback}] after only {self._records} measurements. "
                "Correct that target."
            )
        self._results[record] = self._results.get(record, EMPTY) ^ targets

    def _take_result(self) -> Parity:
        self._records -= 1
        return self._results.pop(self._records, EMPTY)

    def _add_to_anticommuting(self, product: Product, targets: Parity) -> None:
        for qubit, pauli in product.items():
            if pauli & Z:
                self._flips[2 * qubit] ^= targets
            if pauli & X:
                self._flips[2 * qubit + 1] ^= targets

    def _effect(self, product: Product) -> Parity:
        effect = EMPTY
        for qubit, pauli in product.items():
            if pauli & X:
                effect ^= self._flips[2 * qubit]
            if pauli & Z:
                effect ^= self._flips[2 * qubit + 1]
        return effect

    def _conjugate(self, name: str, parts: tuple[int, ...]) -> None:
        after = [self._flips[part] for part in parts]
        for part, image in gate_images(name):
            effect = after[image[0]]
            for other in image[1:]:
                effect ^= after[other]
            self._flips[parts[part]] = effect

    def _undo_pair(self, name: str, first: str, second: str, is_noiseless: bool) -> None:
        if not (first.isdigit() and second.isdigit()):
            if controlled := feedback(name, first, second):
                self._add_to_result(controlled[0], self._effect(controlled[1]))
        elif name != "II":
            a, b = int(first), int(second)
            parts = (2 * a, 2 * a + 1, 2 * b, 2 * b + 1)
            if is_noiseless:  # It is bookkeeping, such as a spare qubit's, and makes no step.
                self._conjugate(name, parts)
                return
            axis_a, axis_b, swaps = gate_axes(name)
            self._step(a, SWAP_STEP if swaps else GATE_STEP, axis_a, 1)
            self._step(b, SWAP_STEP if swaps else GATE_STEP, axis_b, -1)
            self._conjugate(name, parts)
            self._note_earliest(a)
            self._note_earliest(b)

    def _undo_product(self, gate: stim.GateData, product: Product) -> None:
        if gate.is_reset:
            (qubit,) = product
            self._rows.append((qubit, RESET_STEP, Z, 0, -1, self.layers, -1))
            self._effects += (EMPTY, EMPTY, EMPTY)
            self._flips[2 * qubit] = self._flips[2 * qubit + 1] = EMPTY
        if gate.produces_measurements:
            result = self._take_result()
            self._product_steps(product, self._records, result)
            self._add_to_anticommuting(product, result)
        elif gate.is_unitary:
            if len(product) > 1:
                self._product_steps(product, -1, EMPTY)
            self._add_to_anticommuting(product, self._effect(product))
        if gate.produces_measurements or len(product) > 1:
            for qubit in product:
                self._note_earliest(qubit)

    def _product_steps(self, product: Product, record: int, result: Parity) -> None:
        size = len(product)
        for at, (qubit, axis) in enumerate(product.items()):
            kind = GATE_STEP if size > 1 else MEASURE_STEP
            self._step(qubit, kind, axis, (at + 1) % size - at, record, result)
        for turn in range(2, size):
            for at, (qubit, axis) in enumerate(product.items()):
                self._step(qubit, KICK_STEP, axis, (at + turn) % size - at - (turn - 1) * size)

    def _step(
        self, qubit: int, kind: int, axis: int, partner: int, record: int = -1, read: Parity = EMPTY
    ) -> None:
        place = -1 if qubit in self._used else self._place
        self._used.add(qubit)
        self._rows.append((qubit, kind, axis, partner, record, self.layers, place))
        x, z = self._flips[2 * qubit], self._flips[2 * qubit + 1]
        self._effects += (z, x, read) if axis == Z else (x if axis == X else x ^ z, z, read)

    def _note_earliest(self, qubit: int) -> None:
        place = -1 if self._depth else self._place
        self._earliest[qubit] = (self._flips[2 * qubit], self._flips[2 * qubit + 1], place)

    def _undo_loop(self, loop: Loop) -> None:
        seen: dict[object, tuple[int, ...]] = {}
        left = loop.passes
        while left:
            if len(seen) < _PASSES_COMPARED:
                self._flush()
                now = (left, len(self._chunks), self._detectors, self._records, self.layers)
                then = seen.setdefault(tuple(self._relative_state()), now)
                # The first pass is never copied, since a qubit's first step may be in it.
                if then != now and (times := (left - 1) // (then[0] - left)):
                    self._repeat(times, then[1], *np.subtract(now, then)[2:].tolist())
                    left -= times * (then[0] - left)
                    seen.clear()
            self._undo(loop.body)
            left -= 1

    def _relative_state(self) -> Iterator[object]:
        yield from (_shifted(each, -self._detectors) for each in self._flips)
        for record, targets in sorted(self._results.items()):
            yield record - self._records, _shifted(targets, -self._detectors)

    def _repeat(self, times: int, chunk: int, detectors: int, records: int, layers: int) -> None:
        """Copies the steps from a chunk on, given how much one copy changes each count."""
        steps, sizes, targets, places = self._joined(chunk)
        copy = np.arange(1, times + 1)[:, None]
        copied = np.tile(steps, (times, 1))
        copied[:, RECORD] += (copy * records * (steps[:, RECORD] >= 0)).ravel()
        copied[:, LAYER] += np.repeat(copy * layers, len(steps))
        targets = (targets + copy * detectors * (targets >= 0)).ravel()
        self._chunks.append((copied, np.tile(sizes, times), targets, np.tile(places, times)))
        shift = times * detectors
        self._flips = [frozenset(t + shift * (t >= 0) for t in each) for each in self._flips]
        self._results = {
            record + times * records: frozenset(t + shift * (t >= 0) for t in each)
            for record, each in self._results.items()
        }
        self._detectors += shift
        self._records += times * records
        self.layers += times * layers

    def _flush(self) -> None:
        steps = np.fromiter(chain.from_iterable(self._rows), np.int64).reshape(-1, PLACE + 1)
        sizes = np.fromiter(map(len, self._effects), np.int64)
        targets = np.fromiter(chain.from_iterable(self._effects), np.int64)
        self._chunks.append((steps, sizes, targets, np.array(self._detector_places, np.int64)))
        self._rows, self._effects, self._detector_places = [], [], []

    def _joined(self, first: int) -> tuple[Ints, Ints, Ints, Ints]:
        steps, sizes, targets, places = map(np.concatenate, zip(*self._chunks[first:], strict=True))
        return steps, sizes, targets, places


def _shifted(targets: Parity, by: int) -> Parity:
    """A key for the targets with their detectors shifted. Observables are its odd numbers."""
    return frozenset(2 * (t + by) if t >= 0 else 2 * t + 1 for t in targets)
