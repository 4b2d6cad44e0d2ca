"""How the channels of a short circuit stand for those of the long one."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Floats, Ints, offsets, ranges
from stim_insitu._model.fold.circuit.long_circuit import LongCircuit
from stim_insitu._model.fold.circuit.long_dem import LongDem
from stim_insitu._model.fold.circuit.repetition import Repetition
from stim_insitu._model.fold.fold import Fold, lowest_connected
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model


class CircuitFold(Fold):
    """The short circuit is flat. Its first `tied` unit stands for itself and for all that are cut.

    `texts` holds the text of each of its steps. With `tie_rounds`, `leader` also ties the passes
    of every REPEAT block.
    """

    def __init__(
        self,
        source: stim.Circuit,
        short: Model,
        period: Period,
        repetition: Repetition,
        tied: range,
        texts: list[str],
        *,
        tie_rounds: bool,
    ) -> None:
        super().__init__(source, short, period)
        steps = repetition.steps
        self._circuit, self._repetition, self._tied, self._texts = source, repetition, tied, texts
        self._per_unit = each = repetition.per_unit(steps.channels)
        self._first_tied = first = repetition.before(steps.channels) + tied.start * each
        self.num_rounds = len(tied) + period.copies - 1
        self.first_round = tied.start + -(-repetition.before(steps.detectors) // period.detectors)

        size = len(short.channels)
        self.round_of_channel = np.full(size, -1)
        self.round_of_channel[first : first + len(tied) * each] = np.arange(len(tied)).repeat(each)
        self.leader = np.arange(size) - np.maximum(self.round_of_channel, 0) * each
        self.copies = self.members = np.ones(size, np.int64)
        self.copies[first : first + each] = period.copies
        if tie_rounds:
            self.leader = self._with_passes_tied()

    def _with_passes_tied(self) -> Ints:
        """The leaders, if all that one step of the source's text stands for shares its rates."""
        repetition, tied = self._repetition, self._tied
        short_order = repetition.shortened(repetition.units - self.period.copies + 1, tied.stop)
        size = len(short_order)
        low, high = (repetition.position(tied.start + k) for k in (0, self.num_rounds))
        # Each step of the text lies at one place of the unit, however many passes it has.
        place = np.full(len(repetition.steps.steps), -1)
        place[repetition.order[low:high]] = np.tile(np.arange(repetition.length), self.num_rounds)
        inside = np.flatnonzero(place >= 0)
        lowest = lowest_connected(
            size + len(place),
            np.append(np.arange(size), low + place[inside]),
            size + np.append(short_order, inside),
        )
        sizes = repetition.steps.channels[short_order]
        by_step = ranges(offsets(sizes)[lowest[:size]], sizes)
        channels = np.arange(len(by_step))
        return lowest_connected(
            len(channels), np.tile(channels, 2), np.append(by_step, self.leader)
        )

    def _channel_maps(self, long: Model) -> tuple[Ints, Ints]:
        first, each, cut = self._first_tied, self._per_unit, self.period.copies - 1
        channel = np.arange(len(long.channels))
        unit = (channel - first) // each
        round_of = np.where((unit >= 0) & (unit < self.num_rounds), unit, -1)
        return channel - np.clip(unit, 0, cut) * each, round_of

    def text_channels(self, factors: Floats | None = None) -> tuple[Ints, Ints, Ints, Floats]:
        """Each pair of a channel in the source's text and a short channel that stands for it.

        Returns the number of each, how many long channels the pair is, and their mean factor.
        """
        repetition, length = self._repetition, self._repetition.length
        order, steps = repetition.order, repetition.steps
        low, cut = repetition.position(self._tied.start), self.period.copies - 1
        at = np.flatnonzero((steps.channels > 0)[order])
        unit = (at - low) // length
        factor = np.pad(self._factors(factors), 1, constant_values=1.0)
        factor = factor[np.clip(unit, -1, self.num_rounds) + 1]
        short_at = at - np.clip(unit, 0, cut) * length
        pairs, pair = np.unique(short_at * len(steps.steps) + order[at], return_inverse=True)
        short_at, step = np.divmod(pairs, len(steps.steps))
        sizes, times = steps.channels[step], np.bincount(pair)
        short_order = repetition.shortened(repetition.units - cut, self._tied.stop)
        short = ranges(offsets(steps.channels[short_order])[short_at], sizes)
        mean = np.repeat(np.bincount(pair, factor) / times, sizes)
        own = ranges(offsets(steps.channels)[step], sizes)
        return own, short, np.repeat(times, sizes), np.where(self._scales[short], mean, 1.0)

    def _rates(self, probabilities: Floats) -> Callable[[Array | float, slice], Floats]:
        largest = self._largest_factors(probabilities)
        return lambda factor, faults: self._scaled(probabilities, largest, factor, faults)

    def circuit_text(
        self, probabilities: Floats, factors: Floats | None = None, independent: bool = False
    ) -> str:
        writer = LongCircuit(
            self._short,
            self._repetition,
            self._tied,
            self._texts,
            self._rates(probabilities),
            self._factors(factors),
            independent=independent,
        )
        return writer.text()

    def dem_text(self, probabilities: Floats, factors: Floats | None = None) -> str:
        return self._long_dem.text(self._rates(probabilities), self._factors(factors))

    @cached_property
    def _long_dem(self) -> LongDem:
        return LongDem(self._circuit, self._short, self.period, self.round_of_channel)
