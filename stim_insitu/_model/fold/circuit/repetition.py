"""The repeating stretch of a circuit, and the proof that units can be cut out of it.

A *unit* is the steps of one period. What an error flips depends only on what follows it. So if
every Pauli error before the first unit of a shortened circuit flips the same as before the second,
one period earlier, then by induction any number of units put in front behave as the first does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Ints, offsets
from stim_insitu._model.fold.circuit.steps import Steps
from stim_insitu._model.fold.period import shapes
from stim_insitu._model.fold.stretch import longest_stretch
from stim_insitu._model.read.circuit import probe_symptoms

_READ_RECORDS_ONLY = ("DETECTOR", "OBSERVABLE_INCLUDE")


@dataclass(frozen=True, eq=False)
class Repetition:
    """`units` times the same `length` steps, from position `start` of the unrolled `order`."""

    steps: Steps
    order: Array
    start: int
    length: int
    units: int

    @staticmethod
    def of(steps: Steps) -> "Repetition | None":
        order = steps.root.order()
        declares = (steps.detectors > 0)[order]
        stretch = longest_stretch(steps.key[order], declares)
        if stretch is None:
            return None
        # A round ends with its detectors.
        start = stretch.start + int(declares[stretch.start - 1 :].argmax()) if stretch.start else 0
        units = (stretch.end - start) // stretch.length
        return Repetition(steps, order, start, stretch.length, units)

    def grouped(self, times: int) -> "Repetition":
        """The same stretch, with `times` of these units as one."""
        length, units = self.length * times, self.units // times
        return Repetition(self.steps, self.order, self.start, length, units)

    def position(self, unit: int) -> int:
        return self.start + unit * self.length

    def before(self, values: Ints) -> int:
        """The sum of a value of each step over the steps before the first unit."""
        return int(values[self.order[: self.start]].sum())

    def per_unit(self, values: Ints) -> int:
        return int(values[self.order[self.start : self.position(1)]].sum())

    @cached_property
    def detectors(self) -> int:
        """The number of detectors in one unit."""
        return self.per_unit(self.steps.detectors)

    def shortened(self, kept: int, cut_at: int = 0) -> Array:
        """The order of the steps with only `kept` units; the others go from unit `cut_at` on."""
        resume = self.position(cut_at + self.units - kept)
        return np.concatenate([self.order[: self.position(cut_at)], self.order[resume:]])

    def can_shorten_to(self, kept: int) -> bool:
        """Whether every unit that is cut is sure to flip what the first kept one does, shifted."""
        if not 2 <= kept <= self.units:
            return False
        order = self.shortened(kept)
        steps = [self.steps.steps[index] for index in order.tolist()]
        names = [step.name for step in steps]
        for boundary in (self.start, self.position(kept)):
            links = (name for name in names[boundary:] if name in ("E", "ELSE_CORRELATED_ERROR"))
            if next(links, "E") != "E":
                return False
        # From the last unit on, nothing may read a measurement that the cut would renumber.
        lookback, measured = self.steps.lookback[order], offsets(self.steps.measurements[order])
        earliest = (measured[:-1] - lookback)[self.position(kept - 1) :]
        if (earliest[: self.length] < measured[self.start]).any():
            return False
        if (earliest[self.length :] < measured[self.position(1)]).any():
            return False

        # A measurement that controls a later gate carries errors past the start of a unit.
        feedback = [
            at
            for at in range(self.length)
            if lookback[self.start + at] and names[self.start + at] not in _READ_RECORDS_ONLY
        ]
        reach = max((int(lookback[self.start + at]) for at in feedback), default=0)
        probed = 2 + reach // max(1, self.per_unit(self.steps.measurements)) if feedback else 2
        return probed <= kept and self._errors_repeat(order, sorted({0, *feedback}), probed)

    def _errors_repeat(self, order: Array, places: list[int], units: int) -> bool:
        """Whether each Pauli error at these places flips the same in the first units, shifted."""
        texts = []
        for index in order.tolist():
            step = self.steps.steps[index]
            if step.name == "DETECTOR":
                texts.append("".join([f"DETECTOR{line[2]}\n" for line in step.lines]))
            elif step.is_noise and not self.steps.measurements[index]:
                texts.append("")
            else:
                targets = "".join([line[2] for line in step.lines])
                texts.append(_noiseless(step.name, step.lines[0][1], targets))
        errors = [(pauli, qubit) for qubit in self.steps.qubits for pauli in "XZ"]
        probes = 0
        for at in (self.position(unit) + place for unit in range(units) for place in places):
            lines = [f"{p}_ERROR[{k}](0.125) {q}\n" for k, (p, q) in enumerate(errors, probes)]
            texts[at] = "".join(lines) + texts[at]
            probes += len(errors)
        try:
            circuit = stim.Circuit("".join(texts))
            dem = circuit.detector_error_model()
        except (ValueError, IndexError):
            return False
        symptoms = probe_symptoms(dem, circuit.num_detectors, probes)
        shift = np.repeat(np.arange(units) * self.detectors, probes // units)
        keys = shapes(symptoms, shift, circuit.num_detectors).reshape(units, -1)
        return bool((keys == keys[0]).all())


def _noiseless(name: str, args: list[float], targets: str) -> str:
    if name in ("QUBIT_COORDS", "SHIFT_COORDS"):
        return ""
    if name == "OBSERVABLE_INCLUDE":
        return f"{name}({int(args[0])}){targets}\n"
    if name.startswith("HERALDED"):
        return f"MPAD{' 0' * targets.count(' ')}\n"
    return f"{name}{targets}\n"
