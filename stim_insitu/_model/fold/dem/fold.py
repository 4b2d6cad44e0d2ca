"""How the lines of a short DEM stand for those of the long one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Floats, Hashes, Ints, find, sum_by
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.fold.dem.blocks import DemBlocks
from stim_insitu._model.fold.dem.errors import LineShapes, error_keys
from stim_insitu._model.fold.dem.looped import Declarations, looped_text
from stim_insitu._model.fold.fold import Fold
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import no_circuit_error
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._model.write.edges import ParallelEdges, without_bare_pieces


@dataclass(frozen=True, eq=False)
class ShortLines:
    """The lines of a short DEM: those of its head, then of its body, then of its tail.

    Attributes:
        first: The first detector of each, or -1.
        keys: Their `error_keys`.
        is_tied: Whether a line reaches into the body.
        leader, copies, members: As in `Fold`.
        twins: How many of its members state the same error as another line.
    """

    heads: list[str]
    targets: list[str]
    first: Ints
    keys: Hashes
    is_tied: Bools
    leader: Ints
    copies: Ints
    members: Ints
    twins: Ints

    def text(self, chances: Floats, rows: Ints) -> str:
        """Some lines, given the probabilities of all."""
        pairs = zip(rows.tolist(), chances[rows].tolist(), strict=True)
        return "".join([f"{self.heads[k]}({p!r}) {self.targets[k]}\n" for k, p in pairs])


class DemFold(Fold):
    """A line's round is that of its first detector.

    Long lines that state one error share its weight as their priors do.
    """

    def __init__(
        self,
        source: stim.DetectorErrorModel,
        short: Model,
        period: Period,
        blocks: DemBlocks,
        lines: ShortLines,
    ) -> None:
        super().__init__(source, short, period)
        self._blocks, self._lines = blocks, lines
        self.leader, self.copies, self.members = lines.leader, lines.copies, lines.members
        self.twins = lines.twins
        copy = (lines.first - period.start) // period.detectors
        self._rounds_before = before = -int(copy[lines.is_tied].min())
        self.round_of_channel = np.where(lines.is_tied, copy + before, -1)
        self.num_rounds = before + period.copies
        self.first_round = -(-period.start // period.detectors) - before

    def _channel_maps(self, long: Model) -> tuple[Ints, Ints]:
        assert long.lines is not None
        period, text = self.period, LineShapes(long.lines, long.num_detectors)
        copy = np.clip((text.first - period.start) // period.detectors, 0, period.copies - 1)
        keys = error_keys(text.first - copy * period.detectors, text.shape)
        channel = find(self._lines.keys, keys)
        round_of = self.round_of_channel[channel]
        return channel, np.where(round_of >= 0, round_of + copy, -1)

    @cached_property
    def _shares(self) -> Floats:
        """For each long fault, its share of the weight of its error."""
        long, channel, round_of = self.unrolled()
        line = long.faults.channel
        error = np.unique((round_of * len(self.copies) + channel)[line], return_inverse=True)[1]
        weights = weight_of(long.faults.prior)
        return np.where(long.class_of_fault < 0, 1.0, weights / sum_by(error, weights, 0)[error])

    def long_probabilities(self, probabilities: Floats, factors: Floats | None = None) -> Floats:
        whole, shares = super().long_probabilities(probabilities, factors), self._shares
        return np.where(shares == 1, whole, probability_of(weight_of(whole) * shares))

    def circuit_text(
        self, probabilities: Floats, factors: Floats | None = None, independent: bool = False
    ) -> str:
        raise no_circuit_error()

    def dem_text(self, probabilities: Floats, factors: Floats | None = None) -> str:
        """A flat source keeps its lines and their order. One with loops is written with loops."""
        if not self._blocks.has_loops:
            long = self.unrolled()[0]
            return DemWriter(long).text(self.long_probabilities(probabilities, factors))
        factors, largest = self._factors(factors), self._largest_factors(probabilities)
        lines, period, channel = self._lines, self.period, self._short.faults.channel
        round_of = self.round_of_channel[channel]

        def chances(copy: int) -> Floats:
            result = np.zeros(len(lines.first))
            factor = factors[copy + np.maximum(round_of, 0)]
            result[channel] = self._scaled(probabilities, largest, factor, slice(None))
            return result

        assert self._short.lines is not None
        safe = without_bare_pieces(self._short.lines, self._short.num_detectors)
        parallel = ParallelEdges.of(safe, self._short.num_detectors)

        lines = replace(lines, targets=safe.texts)

        def text(chances: Floats, rows: Ints) -> str:
            naming, rows = parallel.arranged(chances, rows)
            return naming + lines.text(chances, rows)

        part = np.digitize(lines.first, [period.start, period.end])
        repeated = (part == 0) & (self.copies > 1)  # Lines without a detector.
        head, body, tail = (np.flatnonzero((part == k) & ~repeated) for k in range(3))
        at_first = chances(0)
        loops = [
            f"repeat {self.copies[row]} {{\n    {text(at_first, np.array([row]))}}}\n"
            for row in np.flatnonzero(repeated)
        ]
        return looped_text(
            head="".join([text(at_first, head), *loops]),
            body=lambda copy: text(chances(copy), body),
            labels=np.unique(factors[self._rounds_before :], return_inverse=True)[1],
            tail=text(at_first, tail),
            declarations=Declarations(self._blocks, period),
        )
