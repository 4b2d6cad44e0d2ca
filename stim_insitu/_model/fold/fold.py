"""How a short model stands for a long one."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, offsets, sum_by
from stim_insitu._base.errors import InputError
from stim_insitu._model.fold.period import Period
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT, check_size
from stim_insitu._model.model import Model, Source

_NEEDS_UNROLLING = (
    "This output lists every round. Ask for the circuit or the DEM, which keep their loops, or "
    "lower the REPEAT count."
)


class Fold(ABC):
    """The link from a short model, whose `fold` it is, to the long source.

    Attributes:
        source: The long circuit or DEM.
        num_detectors: The number of its detectors.
        period: Which detectors repeat.
        leader: For each short channel, the channel whose rates it shares.
        copies: For each short channel, how many long channels it stands for. Lines of a DEM that
            are the same but for their probability count as one.
        members: As `copies`, but counting each of those lines.
        round_of_channel: For each tied short channel, its period among the tied ones; else -1.
        num_rounds: The number of periods of the long source whose channels take the shared rates.
        first_round: The round of the first of those, counted from 0 as time coordinates are.
    """

    leader: Ints
    copies: Ints
    members: Ints
    round_of_channel: Ints
    num_rounds: int
    first_round: int

    def __init__(self, source: Source, short: Model, period: Period) -> None:
        self.source = source
        self.period = period
        self.num_detectors = short.num_detectors + period.cut
        self._short = short

    @abstractmethod
    def circuit_text(
        self, probabilities: Floats, factors: Floats | None = None, independent: bool = False
    ) -> str:
        """The long circuit, from the short model's fault probabilities and a factor a round."""

    @abstractmethod
    def dem_text(self, probabilities: Floats, factors: Floats | None = None) -> str:
        """The long DEM, from the short model's fault probabilities and a factor a round."""

    @abstractmethod
    def _channel_maps(self, long: Model) -> tuple[Ints, Ints]:
        """The short channel and the round of each long channel."""

    @property
    def num_faults(self) -> int:
        """The number of faults of the long model."""
        return int(self.members[self._short.faults.channel].sum())

    def unrolled(self) -> tuple[Model, Ints, Ints]:
        """The long model, and the short channel and the round (or -1) of each of its channels.

        Take its rates from `long_probabilities`: lines of a DEM may share one short channel's.
        """
        return self._unrolled

    @cached_property
    def _unrolled(self) -> tuple[Model, Ints, Ints]:
        check_size(
            faults=self.num_faults, bytes_per_fault=FIT_BYTES_PER_FAULT, remedy=_NEEDS_UNROLLING
        )
        long = Model(self.source)
        return long, *self._channel_maps(long)

    @cached_property
    def short_fault(self) -> Ints:
        """For each fault of the long model, the short model's fault that stands for it."""
        long, channel, _ = self.unrolled()
        short_starts, long_starts = (
            offsets(np.bincount(model.faults.channel, minlength=len(model.channels)))
            for model in (self._short, long)
        )
        owner = long.faults.channel
        return np.asarray(short_starts[channel[owner]] + np.arange(len(owner)) - long_starts[owner])

    def long_probabilities(self, probabilities: Floats, factors: Floats | None = None) -> Floats:
        """The probability of each fault of the long model, as the writers state it."""
        long, _, round_of = self.unrolled()
        factor = np.append(self._factors(factors), 1.0)[round_of[long.faults.channel]]
        fault = self.short_fault
        return self._scaled(probabilities, self._largest_factors(probabilities), factor, fault)

    @cached_property
    def _scales(self) -> Bools:
        """The short channels that follow the factor of their round."""
        channels = self._short.channels
        fixed = np.array([kind.fixed for kind in channels.kinds], bool)[channels.kind]
        return np.asarray((self.round_of_channel >= 0) & ~fixed & ~self._short.overmixed)

    def _largest_factors(self, probabilities: Floats) -> Floats:
        """For each short fault, the factor at which its channel fires half of the time.

        It is at least 1, and NaN for a channel that follows no factor.
        """
        channel = self._short.faults.channel
        total = sum_by(channel, probabilities, len(self._scales))
        largest = np.maximum(1, 0.5 / np.maximum(total, 1e-300))
        return np.asarray(np.where(self._scales, largest, np.nan)[channel])

    @staticmethod
    def _scaled(
        probabilities: Floats, largest: Floats, factor: Array | float, faults: Ints | slice
    ) -> Floats:
        """The probabilities of some short faults in rounds with the given factors."""
        applied = np.minimum(factor, largest[faults])
        return np.asarray(probabilities[faults] * np.where(np.isnan(applied), 1.0, applied))

    def _factors(self, factors: Floats | None) -> Floats:
        if factors is None:
            return np.ones(self.num_rounds)
        factors = np.asarray(factors, np.float64)
        if factors.shape != (self.num_rounds,) or not (np.isfinite(factors) & (factors >= 0)).all():
            raise InputError(
                f"Expected {self.num_rounds} finite factors that are not negative, one for each "
                f"folded round, but got an array of shape {factors.shape} that is not that."
            )
        return factors


def lowest_connected(size: int, left: Ints, right: Ints) -> Ints:
    """For each of `size` nodes, the lowest node that edges from `left` to `right` join it to.

    >>> lowest_connected(4, np.array([3, 1]), np.array([2, 3])).tolist()
    [0, 1, 1, 1]
    """
    lowest = np.arange(size)
    while (lowest[left] != lowest[right]).any():
        a, b = lowest[left], lowest[right]
        np.minimum.at(lowest, np.maximum(a, b), np.minimum(a, b))
        while (lowest[lowest] != lowest).any():
            lowest = lowest[lowest]
    return lowest
