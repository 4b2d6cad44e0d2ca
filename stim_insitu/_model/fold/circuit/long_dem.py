"""The long circuit's DEM, from the lines of the short circuit's."""

from functools import lru_cache

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ints, sum_by
from stim_insitu._model.exclusive import Slots
from stim_insitu._model.fold.circuit.long_circuit import Rates
from stim_insitu._model.fold.dem.blocks import DemBlocks
from stim_insitu._model.fold.dem.looped import Declarations, looped_text, window_labels
from stim_insitu._model.fold.period import Period, extents
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter


class LongDem:
    """Copy `k` of the body is the short model's body, with the factors of rounds `k` and up.

    The head is that of the first copy's short model, and the tail that of the last's.
    """

    def __init__(self, source: stim.Circuit, short: Model, period: Period, round_of: Ints) -> None:
        self._short, self._period = short, period
        self._writer = writer = DemWriter(short)
        noiseless = source.without_noise().detector_error_model(allow_gauge_detectors=True)
        self._declarations = Declarations(DemBlocks(noiseless), period)
        self._first = extents(short.symptoms, short.num_detectors)[0]
        self._first_of_line = self._first[writer.symptom_of_line]
        self._tied = round_of >= 0

        # All tied units have the same weights at the same factor, so only the first is computed.
        self._units = int(round_of.max()) + 1
        members = np.flatnonzero(round_of == 0)
        low, high = np.searchsorted(short.faults.channel, [members[0], members[-1] + 1]).tolist()
        self._unit_faults = faults = slice(low, high)
        channel = short.faults.channel[faults] - members[0]
        self._slots = slots = Slots(
            short.channels.rank[members], channel, short.faults.slot[faults]
        )
        mask = np.arange(slots.size) - slots.first[slots.channel]
        self._symptoms_of_unit = [
            short.symptom_of_slot[
                short.slots.first[members + k * len(members)][slots.channel] + mask
            ]
            for k in range(self._units)
        ]

    def text(self, rates: Rates, factors: Floats) -> str:
        short, period, size = self._short, self._period, len(self._short.symptoms)
        probabilities = rates(1.0, slice(None))
        free = np.where(self._tied[short.slots.channel], 0, short.slots.weights(probabilities))
        free = sum_by(short.symptom_of_slot, free, size)
        inverted = short.inverted_symptoms(probabilities)
        # Faults without a detector make one line for all rounds, which stands in the head.
        undetected = self._first < 0
        hidden = np.flatnonzero(undetected[self._symptoms_of_unit[0]])
        hidden_symptom = self._symptoms_of_unit[0][hidden]

        def slot_weights(factor: float) -> Floats:
            return self._slots.weights(rates(factor, self._unit_faults))

        all_rounds = free.copy()
        if short.symptoms.sizes[hidden_symptom].any():
            for factor, times in zip(*np.unique(factors, return_counts=True), strict=True):
                all_rounds += times * sum_by(hidden_symptom, slot_weights(factor)[hidden], size)
            if period.copies % 2 == 0:
                flips = self._slots.inverted(probabilities[self._unit_faults])
                flips &= short.overmixed[self._tied][self._slots.channel]
                inverted = inverted ^ (sum_by(hidden_symptom, flips[hidden], size) % 2 == 1)

        shares = self._writer.tags.shares(probabilities)
        recent_weights = lru_cache(self._units + 1)(slot_weights)

        @lru_cache(2)
        def lines(window: tuple[float, ...]) -> Floats:
            weights = free.copy()
            for symptoms, factor in zip(self._symptoms_of_unit, window, strict=True):
                weights += sum_by(symptoms, recent_weights(factor), size)
            return self._writer.circuit_lines(np.where(undetected, all_rounds, weights), inverted)

        def part(copy: int, low: int, high: int) -> str:
            """The lines whose first detector lies in `low:high`."""
            chances = lines(tuple(factors[copy : copy + self._units].tolist()))
            wanted = (chances > 0) & (self._first_of_line >= low) & (self._first_of_line < high)
            return self._writer.circuit_text(chances, wanted, shares)

        return looped_text(
            head=part(0, -1, period.start),
            body=lambda copy: part(copy, period.start, period.end),
            labels=window_labels(factors, self._units),
            tail=part(period.copies - 1, period.end, short.num_detectors),
            declarations=self._declarations,
        )
