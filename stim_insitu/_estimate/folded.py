"""The fit of a folded model, for the code that can use it without unrolling it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import stim
from numpy.lib.stride_tricks import sliding_window_view

from stim_insitu._base.arrays import Floats, Ints, Ragged, label
from stim_insitu._base.errors import InputError
from stim_insitu._base.table import Table
from stim_insitu._estimate import tables
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.parts import TAIL, copies_of, part_of
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._estimate.rounds.mixture import end_factors, follows_factors
from stim_insitu._estimate.rounds.words import findings
from stim_insitu._estimate.unrolled import UnrolledRates
from stim_insitu._model.fold.fold import Fold
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT, check_size
from stim_insitu._model.model import Model
from stim_insitu._model.names import Names


def factors_of_ends(model: Model, probabilities: Floats, rounds: RoundFactors) -> Floats:
    """For each fault, the factor that a solver's rate still lacks at the two ends."""
    # As in the tied rounds, no factor makes a channel fire more often than not.
    largest = 0.5 / model.sum_by_channel(probabilities).clip(1e-300, 0.5)
    return np.asarray(np.minimum(end_factors(model, rounds), largest)[model.faults.channel])


@dataclass(frozen=True, eq=False)
class FoldedFit:
    """A long experiment's rates: those of its short model, times a factor for each round.

    In round `r` of the fold's `num_rounds`, a tied channel has the probabilities of `estimate`
    times `rounds.factors[r]`, unless it is fixed. Every other channel has them as they are.

    Attributes:
        estimate: Of the short model, whose `fold` says how it stands for the long one.
        rounds: The factors and the scatter that apply.
        found: Those that the shots show. They are the same, unless the rounds were tied.
    """

    estimate: Estimate
    rounds: RoundFactors
    found: RoundFactors

    @staticmethod
    def of(estimate: Estimate, rounds: RoundFactors, found: RoundFactors) -> "FoldedFit":
        """From a solver's estimate, whose two ends are at factor one and are scaled in place."""
        if rounds.drifts:
            factor = factors_of_ends(estimate.model, estimate.probabilities, rounds)
            estimate.probabilities[:] *= factor
            for draws in (estimate.deviations, estimate.prior_deviations):
                draws *= factor[:, None].astype(draws.dtype)
        return FoldedFit(estimate, rounds, found)

    @property
    def fold(self) -> Fold:
        assert self.estimate.model.fold is not None
        return self.estimate.model.fold

    @property
    def factors(self) -> Floats | None:
        """The factors as the fold's writers take them: None if all are one."""
        return None if (self.rounds.factors == 1).all() else self.rounds.factors

    @property
    def mean_factors(self) -> Floats:
        """For each short channel, the mean factor of the channels that share its rates."""
        follows = (self.fold.round_of_channel >= 0) & follows_factors(self.estimate.model)
        return np.where(follows, self.rounds.factors.mean(), 1.0)

    @property
    def num_faults(self) -> int:
        """The number of faults of the long model."""
        return int(self.fold.copies[self.estimate.model.faults.channel].sum())

    @property
    def class_copies(self) -> Ints:
        """How many classes of the long model each short one stands for."""
        return copies_of(self.fold.period, self._class_parts)

    @property
    def _class_parts(self) -> Ints:
        model = self.estimate.model
        first = model.classes.values[model.classes.starts[: model.num_classes]]
        return part_of(self.fold.period, first)

    @property
    def first_classes(self) -> Ragged:
        """For each short class, the detectors of the first long class that it stands for."""
        model = self.estimate.model
        classes = model.classes.take(np.arange(model.num_classes))
        shift = self.fold.period.cut * (self._class_parts == TAIL)
        return Ragged(classes.starts, classes.values + shift[classes.rows])

    @property
    def first_layers(self) -> Ints:
        """For each short channel, the layer of the first long channel that it stands for."""
        model, long = self.estimate.model, self.fold.source
        if not (isinstance(long, stim.Circuit) and isinstance(model.source, stim.Circuit)):
            return model.channels.layer
        later = np.arange(len(model.channels)) > np.flatnonzero(self.fold.copies > 1)[-1]
        return np.asarray(model.channels.layer + later * (long.num_ticks - model.source.num_ticks))

    @cached_property
    def unrolled_rates(self) -> UnrolledRates:
        """The long model's rates. Past the size limits this raises an `InputError`."""
        return UnrolledRates(self.estimate, self.rounds)

    @cached_property
    def unrolled_estimate(self) -> Estimate:
        return self.unrolled_rates.estimate()

    @property
    def can_unroll(self) -> bool:
        """Whether the machine has the memory for tables that list every round."""
        try:
            check_size(faults=self.num_faults, bytes_per_fault=FIT_BYTES_PER_FAULT)
        except InputError:
            return False
        return True

    def detector_weights(self) -> tuple[Floats, Floats]:
        """As `tables.detector_weights`, for the detectors of the long model."""
        model, probabilities = self.estimate.model, self.estimate.probabilities
        period = self.fold.period
        ends = [period.start, period.end]

        def long(values: Floats) -> Floats:
            head, body, tail = np.split(values, ends)
            return np.concatenate([head, np.tile(body, period.copies), tail])

        weight, inverted = map(long, tables.detector_weights(model, probabilities))
        if self.factors is not None:
            place = np.where(follows_factors(model), self.fold.round_of_channel, -1)
            by_round = [
                tables.detector_weights(model, probabilities * (place == r)[model.faults.channel])
                for r in range(self.fold.num_rounds - period.copies + 1)
            ]
            head, body, tail = np.split(np.array([w for w, _ in by_round]), ends, axis=1)
            rises = sliding_window_view(self.factors - 1, len(by_round))
            weight += np.concatenate([rises[0] @ head, (rises @ body).ravel(), rises[-1] @ tail])
        return weight, inverted

    def short_tables(self) -> dict[str, Table]:
        """`layers`, `classes` and `channels` of the short model, at a factor of one.

        Each row has its `copies`, and the layer or the detectors of the first of them.
        """
        estimate, copies, layers = self.estimate, self.fold.copies, self.first_layers
        group = label(layers, estimate.model.channels.kind, copies)
        example = np.unique(group, return_index=True)[1]

        means = tables.mean_table(estimate, group, show="layer")
        detectors = self.first_classes.to_lists()
        return {
            "layers": means.with_columns(layer=layers[example], copies=copies[example]),
            "classes": tables.class_table(estimate).with_columns(
                detectors=detectors, copies=self.class_copies
            ),
            "channels": tables.channel_table(estimate).with_columns(layer=layers, copies=copies),
        }

    @cached_property
    def names(self) -> Names:
        return Names.of(self.estimate.model)

    @property
    def findings(self) -> list[str]:
        """A sentence for each way in which the rounds differ."""
        return findings(self.found, self.fold.first_round, self.names)

    def sentences(self) -> list[str]:
        """What the printed summary says of the rounds."""
        first, last = self.fold.first_round, self.fold.first_round + self.fold.num_rounds - 1
        shared = f"Rounds {first} to {last} were folded: they share their rates."
        return [shared, *self.findings]

    def to_json(self) -> dict[str, Any]:
        period, scatter = self.fold.period, self.found.scatter
        return {
            "first_round": int(self.fold.first_round),
            "num_rounds": int(self.fold.num_rounds),
            "first_detector": int(period.start),
            "detectors_per_round": int(period.detectors),
            "copies": int(period.copies),
            "drifts": self.found.drifts,
            "stand_out": (self.fold.first_round + np.flatnonzero(self.found.stands_out)).tolist(),
            "channel_scatter": scatter.of_channels,
            "unrolled_rows": self.can_unroll,
        }
