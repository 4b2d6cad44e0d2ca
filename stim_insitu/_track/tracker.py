"""The history of a run, a fit of it, and the noise that the two give for its last shots."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Bytes, Floats
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.progress import progress
from stim_insitu._check.order.shots import REASON, ShotOrder
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._estimate.result import FitResult
from stim_insitu._shots.batches import ShotBatch, ShotStream
from stim_insitu._shots.outside.guards import is_histogram
from stim_insitu._solve.restrict.restriction import Restriction
from stim_insitu._solve.solve import Options, add_leakage, solve, warn_of_problems
from stim_insitu._track.infer.factors import Factors
from stim_insitu._track.infer.response import Response
from stim_insitu._track.infer.search import Search
from stim_insitu._track.moved import moved_fit, moved_noise
from stim_insitu._track.record.cutter import Cutter, discarding_mask
from stim_insitu._track.record.history import History
from stim_insitu._track.record.reading import Reading
from stim_insitu._track.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Reference:
    """The fit of a run's first `shots`, about which the model is linear. It is made when needed."""

    reading: Reading
    options: Options
    counts: Counts
    shots: int
    block_shots: float

    @cached_property
    def fit(self) -> FitResult:
        data = [Restriction(self.reading.plan, self.counts, self.options)]
        add_leakage(data, [None], self.options)
        return solve(data, self.options)[0][0]

    @cached_property
    def response(self) -> Response:
        return Response(self.reading, self.fit, self.counts, self.block_shots)


@dataclass(frozen=True, eq=False)
class Tracker:
    """Adding to it gives a new one. What it infers is computed when first asked for.

    Attributes:
        start: The squared speeds of the last search that an earlier tracker made.
    """

    options: Options
    history: History
    reference: Reference | None = None
    start: Floats | None = None

    @staticmethod
    def empty(plan: Plan, options: Options, blocks: int = SETTINGS.blocks) -> "Tracker":
        pairs = plan.default_patterns.get(DISTANT_PAIRS) if options.may_fit_leakage else None
        if pairs is None and (options.leakage == "on" or plan.stated_leakage is not None):
            is_possible = options.may_fit_leakage and plan.model.template is not None
            pairs = plan.distant_pairs if is_possible else None
        return Tracker(options, History.empty(Reading(plan, pairs), blocks))

    def with_shots(
        self, stream: ShotStream, names: list[str] | None = None, threads: int = 1, *, skip: int = 0
    ) -> "Tracker":
        """`names` are those of the stream's files. It must be able to replay.

        Args:
            skip: So many shots at the start of its first file are left out.
        """
        sizes, order = stream.shots_per_file(), ShotOrder()
        sizes[0] = max(sizes[0] - skip, 0)
        files = [(names[k] if names else None, size) for k, size in enumerate(sizes)]
        discards = discarding_mask(self.history.reading.plan, self.options.postselected)

        def batches() -> Iterator[Bytes]:
            with progress("counting", total=stream.num_shots, unit="shots") as advance:
                is_open = True
                for batch in stream.batches():
                    is_open = is_open and _watched(order, batch)
                    yield batch.detection_events
                    advance(len(batch))

        def read(is_ordered: bool) -> History:
            shots = Cutter(batches())
            shots.skip(skip)
            return self.history.with_shots(
                shots, files, discards=discards, threads=threads, is_ordered=is_ordered
            )

        # The reader of a histogram shuffles it, so its shots would pass the test of order.
        history = None if any(map(is_histogram, stream._shots)) else read(is_ordered=True)
        if history is None or order.is_lost:
            warn(f"Each file or array is taken as one block, since {REASON}.")
            history = read(is_ordered=False)
        return self._next(history=history)

    def with_counts(self, counts: Counts, name: str | None = None) -> "Tracker":
        """The first counts decide how the rounds are folded."""
        history, reading = self.history, self.history.reading
        reading.plan.require_same_model(counts)
        if not history.shots and counts.folding != reading.plan.folding:
            plan = plan_for(reading.plan.source, counts, tie_rounds=self.options.tie_rounds)
            plan.stated_leakage = reading.plan.stated_leakage
            history = Tracker.empty(plan, self.options, history.limit).history
            reading = history.reading
        counts = reading.plan.adopt(counts)
        given = counts.patterns.get(DISTANT_PAIRS)
        if reading.pairs is not None and (given is None or given.windows != reading.pairs):
            if history.shots:
                raise InputError(
                    f"The distant pairs that measure leakage are missing in {counts.name}, unlike "
                    "in the shots before. Count all with the same circuit and release, or pass "
                    f"{option('--leakage off', 'leakage=' + repr('off'))}."
                )
            history = History.empty(Reading(reading.plan, None), history.limit)
        if not counts.shots:
            warn(f"There are no shots in {counts.name}.")
        return self._next(history=history.with_counts(counts, name))

    def _next(self, **changes: Any) -> "Tracker":
        search = vars(self).get("search")
        return replace(self, start=search.wander.theta if search else self.start, **changes)

    def refitted(self, growth: float = 1.0) -> "Tracker":
        """With all shots as its reference, unless the last is of enough of them, and still near.

        Args:
            growth: The reference must be of more than the shots over this.
        """
        history, old = self.history, self.reference
        if not history.total.shots:
            why = ", since a post-selected detector fires in each" if history.shots else ""
            raise InputError(f"There are no shots to track{why}. Add shots first.")
        if old is not None and old.shots == history.shots:
            return self
        if old is not None and old.shots * growth > history.shots:
            means = history.kept @ self.factors.of()[0] / history.kept.sum()
            if means.max(initial=0) < SETTINGS.stale_factor:
                return self
        counts, typical = history.steady_counts(), float(np.median(history.kept))
        reference = Reference(history.reading, self.options, counts, history.shots, typical)
        return self._next(reference=reference)

    @property
    def fit(self) -> FitResult:
        assert self.reference is not None
        return self.reference.fit

    @property
    def response(self) -> Response:
        assert self.reference is not None
        return self.reference.response

    @cached_property
    def search(self) -> Search | None:
        """None if there is only one block, or no rate that the blocks can measure."""
        is_possible = len(self.history.blocks) > 1 and self.response.slopes.any()
        return (
            Search(self.history, self.response, self._shares, self.start) if is_possible else None
        )

    @property
    def drifts(self) -> bool:
        return self.search is not None and self.search.drift_gain > SETTINGS.drift_chi_squared

    @property
    def moves(self) -> bool:
        return self.search is not None and (self.drifts or bool(self.search.jumps))

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.response, self.search, self._shares)

    @property
    def _shares(self) -> Floats:
        """Each block's share of the shots that were fitted."""
        assert self.reference is not None
        fitted = self.history.kept * self.history.overlap(0, self.reference.shots)
        return np.asarray(fitted / fitted.sum())

    @cached_property
    def _last_factors(self) -> Floats:
        mean, variance, _ = self.factors.of(blocks=slice(-1, None))
        return np.asarray(self.factors.above_zero(mean, variance, self.history.kept[-1:])[0])

    def dem_text(self) -> str:
        """The DEM for the next shots: the fit's own, times the factors of the last block."""
        noise = self.fit._dems[self.fit.dem_choice.name]
        return moved_noise(noise, self.response.targets, self._last_factors).dem_text()

    def latest_fit(self) -> FitResult:
        """The fit with the rates of the last block, and error bars that include the factors'."""
        rng = np.random.default_rng(self.options.fixed_seed)
        errors = self.factors.last_errors(self.fit._fitted.deviations.shape[1], rng)
        targets, shots = self.response.targets, self.history.total.shots
        return moved_fit(self.fit, targets, self._last_factors, errors, shots)


def _watched(order: ShotOrder, batch: ShotBatch) -> bool:
    """Shows a batch to the test of order, until varied shots pass it. Says if it needs more."""
    rows = batch.detection_events if batch.records is None else batch.records
    head, rest = np.split(rows, [SETTINGS.ordered_shots])
    order.add(ShotBatch(head, None))
    varied = np.count_nonzero((head[1:] != head[:-1]).any(axis=1))
    if 2 * varied > SETTINGS.ordered_shots and not order.is_lost:
        return False
    order.add(ShotBatch(rest, None))
    return True


def warn_of_fit(tracker: Tracker) -> None:
    """A fit's warnings, but not that a device which moves disagrees with one steady model."""
    if not tracker.moves:
        warn_of_problems(tracker.fit)
    elif sentences := list(tracker.fit._aside.sentences()):
        warn(" ".join(sentences))
