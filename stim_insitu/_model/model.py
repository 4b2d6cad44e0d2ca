"""A noise model: channels, their faults, and the syndrome classes that these fall into."""

import hashlib
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import stim

from stim_insitu._base.arguments import how_to_get_a_circuit
from stim_insitu._base.arrays import Array, Bools, Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._base.errors import InputError, command, option
from stim_insitu._model.exclusive import Slots
from stim_insitu._model.limits import MODEL_BYTES_PER_FAULT
from stim_insitu._model.read.circuit import read_channels
from stim_insitu._model.read.dem import read_errors, read_lines
from stim_insitu._model.read.dem_text import DemLines
from stim_insitu._model.read.gauge import Gauges
from stim_insitu._model.read.template import Template

if TYPE_CHECKING:
    from stim_insitu._model.fold.fold import Fold

Source: TypeAlias = stim.Circuit | stim.DetectorErrorModel


class Model:
    """The channels of a circuit or a DEM, and what each fault flips.

    A *symptom* is a set of detectors and observables; observable `k` is written as target
    `num_detectors + k`. Symptoms with the same detectors form a *class*. The first `num_classes`
    rows of `classes` hold a fault. The rest are *pseudo-fault classes*, which no single fault
    gives: the product of two faults that exclude each other, for one. A fault or symptom that
    flips no detector has class -1. `fold` is None, unless this is the short model of a longer
    source (see `folded_model`). A source is refused if the job at hand, at `bytes_per_fault`, would
    not fit in memory.

    >>> model = Model(stim.Circuit("DEPOLARIZE1(0.3) 0\\nM 0\\nDETECTOR rec[-1]"))
    >>> model.classes.to_lists(), model.class_of_fault.tolist()
    ([[0]], [0, 0, -1])
    """

    def __init__(self, source: Source, *, bytes_per_fault: int = MODEL_BYTES_PER_FAULT) -> None:
        self.fold: Fold | None = None
        self.template: Template | None = None
        self.lines: DemLines | None = None
        self.gauges: Gauges | None = None
        if isinstance(source, stim.Circuit):
            self.template = Template(source)
            self.channels, self.faults, self.gauges = read_channels(
                source, self.template, bytes_per_fault
            )
        elif isinstance(source, stim.DetectorErrorModel):
            self.lines, origin = read_lines(source, bytes_per_fault)
            self.channels, self.faults = read_errors(source, self.lines, origin)
        else:
            raise InputError(
                f"Expected a stim.Circuit or a stim.DetectorErrorModel, but got "
                f"{type(source).__name__}. {how_to_get_a_circuit(source)}"
            )
        self.source: Source = source.copy()
        self.num_detectors: int = source.num_detectors
        self.num_observables: int = source.num_observables
        self.slots = Slots(self.channels.rank, self.faults.channel, self.faults.slot)
        self._find_symptoms()
        self._find_classes()

    def _find_symptoms(self) -> None:
        channels, slots = self.channels, self.slots
        keys = slots.combine(channels.generators.hashes(), channels.rank)
        distinct, inverse = np.unique(keys, return_inverse=True)
        self.symptom_of_slot: Ints = inverse.astype(np.int64)
        self.symptom_of_fault: Ints = self.symptom_of_slot[slots.of_fault]
        example = np.empty(len(distinct), np.int64)
        example[inverse] = np.arange(slots.size)
        channel = slots.channel[example]
        bits = np.arange(channels.rank.max(initial=0))
        symptom, bit = np.nonzero((example - slots.first[channel])[:, None] >> bits & 1)
        parts = channels.generators.take(offsets(channels.rank)[channel[symptom]] + bit)
        starts = offsets(np.bincount(symptom, minlength=len(distinct)))
        self.symptoms = Ragged(parts.starts[starts], parts.values).odd()

    def _find_classes(self) -> None:
        syndromes = self.symptoms.where(self.symptoms.values < self.num_detectors)
        _, example, inverse = np.unique(syndromes.hashes(), return_index=True, return_inverse=True)
        found = syndromes.take(example)
        real = np.bincount(inverse[self.symptom_of_fault], minlength=len(found)) > 0
        padded = np.append(found.values, -1)
        leading = [
            padded[np.where(k < found.sizes, found.starts[:-1] + k, -1)] for k in range(3, -1, -1)
        ]
        order = np.lexsort([*leading, ~real])
        order = order[found.sizes[order] > 0]
        index = np.full(len(found), -1, np.int64)
        index[order] = np.arange(len(order))
        self.classes = found.take(order)
        self.num_classes = int(real[order].sum())
        self.class_of_symptom: Ints = index[inverse]
        self.class_of_fault: Ints = self.class_of_symptom[self.symptom_of_fault]

    def symptom_weights(self, probabilities: Floats) -> Floats:
        """The exact weight of each symptom, given the faults' probabilities."""
        return sum_by(self.symptom_of_slot, self.slots.weights(probabilities), len(self.symptoms))

    def class_weights(self, probabilities: Floats) -> Floats:
        """The exact weight `-log(nu) / 2` of each class, pseudo-fault classes included."""
        weights = self.symptom_weights(probabilities)
        return sum_by(self.class_of_symptom + 1, weights, len(self.classes) + 1)[1:]

    def sum_by_class(self, values: Array) -> Floats:
        """The sum of a value of each fault over each class that holds a fault."""
        return sum_by(self.class_of_fault + 1, values, self.num_classes + 1)[1:]

    def sum_by_channel(self, values: Array) -> Floats:
        return sum_by(self.faults.channel, values, len(self.channels))

    @property
    def detectable(self) -> Bools:
        """The faults that flip a detector."""
        return self.class_of_fault >= 0

    @cached_property
    def overmixed(self) -> Bools:
        """The channels with a negative eigenvalue: they flip some parity more often than not."""
        return self.slots.load(self.faults.prior) > 0.5 + 1e-9

    def inverted_symptoms(self, probabilities: Floats) -> Bools:
        """The symptoms whose probability is one minus that which their weight gives."""
        if not self.overmixed.any():
            return np.zeros(len(self.symptoms), bool)
        inverted = self.slots.inverted(probabilities) & self.overmixed[self.slots.channel]
        times = np.bincount(self.symptom_of_slot[inverted], minlength=len(self.symptoms))
        return np.asarray(times % 2 == 1)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models whose counts mean the same: those with the same real classes."""
        digest = hashlib.sha256(f"{self.num_detectors} {self.num_classes}".encode())
        starts = self.classes.starts[: self.num_classes + 1]
        for part in (starts, self.classes.values[: starts[-1]]):
            digest.update(part.astype("<i8").tobytes())
        return digest.hexdigest()[:32]

    def require_learnable(self) -> None:
        """Refuses a model from which detection events can teach nothing."""
        what = "circuit" if self.template else "detector error model"
        if not self.num_detectors:
            raise InputError(
                f"The {what} has no detectors, so its shots hold no detection events. "
                f"Add DETECTOR instructions, or let {command('annotate')} find them."
            )
        if not len(self.faults):
            raise InputError(
                f"The {what} has no noise, so there is nothing to learn. Add noise instructions "
                "with probabilities above zero, or "
                f"{option('pass --noise uniform|si1000|paper with --p', 'call `add_noise`')}."
            )
        if not self.num_classes:
            raise InputError(
                f"None of the {len(self.faults)} faults of the {what} flips a detector, so there "
                "is nothing to learn. Add noise that the detectors can see."
            )


def as_model(source: "Source | Model") -> Model:
    """The model of a circuit or a DEM, built unless it already is one."""
    return source if isinstance(source, Model) else Model(source)
