"""A stretch of a few rounds that stands for a long experiment in the search for correlations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, Ragged
from stim_insitu._base.table import Table
from stim_insitu._check.correlations.repeats import Repeats
from stim_insitu._check.fold.copies import Copies
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.shots import OrdinaryShots
from stim_insitu._counts.fold.long_classes import unrolled_classes, unrolled_detectors
from stim_insitu._counts.patterns import Windows
from stim_insitu._model.model import Model


@dataclass(frozen=True)
class StretchSettings:
    """How far apart the detectors of a pair may lie, which the time of the scan grows with.

    Attributes:
        most_periods: Leakage, the longest-lived known cause, is strongest within a few rounds.
        pairs_per_period: A large code is scanned over fewer periods, for about so many pairs...
        fewest_periods: ...but always further than one, which a measurement error spans.
    """

    most_periods: int = 10
    pairs_per_period: int = 1 << 19
    fewest_periods: int = 2


SETTINGS = StretchSettings()


class Stretch:
    """A short model with its body repeated a few times. Sets of detectors are in its numbering.

    Attributes:
        span: Pairs are scanned up to this many periods apart.
        classes, own: Its classes, and the class of the short model that each is a copy of.
        short: The detector of the short model that each of its detectors is a copy of.
        inflation: The variance of a count of coincidences summed over the copies, relative to that
            of independent copies. By Bartlett's formula it is `1 + 2 sum_k rho_a(k) rho_b(k)`, and
            this is the largest for any two detectors.
    """

    def __init__(
        self, model: Model, class_weights: Floats, leakage: FittedLeakage | None = None
    ) -> None:
        self.copies = Copies.of(model)
        self.period = period = self.copies.period
        affordable = max(SETTINGS.fewest_periods, SETTINGS.pairs_per_period // period.detectors**2)
        self.span = max(1, min(SETTINGS.most_periods, affordable, (period.copies - 1) // 2))
        kept = min(2 * self.span + 1, period.copies)
        self.classes, self.own = unrolled_classes(model.classes, period, kept)
        self.short = unrolled_detectors(np.arange(model.num_detectors), period, kept)
        self.repeats = Repeats(len(self.short), period.start, period.detectors, kept)
        squares = self.copies.autocorrelation(class_weights, 2, leakage)
        self.inflation = 1 + 2 * float(squares.max())
        self._long_size = model.num_detectors + period.cut

    def first_copies(self, first: Ints, last: Ints) -> tuple[Ints, Ints]:
        """What takes each set to its first copy in the long model, and its number of copies."""
        repeats, period = self.repeats, self.period
        left_out = self._long_size - repeats.size
        shift = np.where(first >= repeats.end, left_out, repeats.shift_to(0, first))
        fitting = (self._long_size - 1 - last - shift) // period.detectors + 1
        return shift, np.where(repeats.in_body(first), np.minimum(fitting, period.copies), 1)

    def in_long_model(self, sets: Ints) -> tuple[Ints, Ints]:
        """The first copy of each sorted row, and its number of copies."""
        shift, copies = self.first_copies(sets[:, 0], sets[:, -1])
        return sets + shift[:, None], copies

    def count(self, shots: OrdinaryShots, groups: Sequence[Ints]) -> list[Ints]:
        """For each group of sets, a row of pattern counts for each set, summed over its copies."""
        families = []
        for sets in groups:
            first, copies = self.in_long_model(sets)
            rows = Ragged(np.arange(len(sets) + 1) * sets.shape[1], first.ravel())
            families.append(Windows(rows, copies, self.repeats.step))
        totals = shots.patterns(families)
        return [
            total.reshape(-1, 1 << sets.shape[1])
            for total, sets in zip(totals, groups, strict=True)
        ]

    def with_copies(self, errors: Table) -> Table:
        """A table of errors with the `detectors` of the long model, their `copies` and `stride`."""
        sets = errors["detectors"]
        first, last = (np.array([row[end] for row in sets], np.int64) for end in (0, -1))
        shift, copies = self.first_copies(first, last)
        return Table(
            {
                **{name: errors[name] for name in errors.columns},
                "detectors": [np.add(*each).tolist() for each in zip(sets, shift, strict=True)],
                "copies": copies,
                "stride": np.full(len(errors), self.repeats.step),
            }
        )
