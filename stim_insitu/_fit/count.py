"""`count`, `expected_counts` and the accumulator: shots reduced once, and fitted at will."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_threads, require_whole
from stim_insitu._base.arrays import Ints, Ragged
from stim_insitu._base.errors import InputError, warn
from stim_insitu._check.order.bits import warn_of_measurements
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.counts import Counts, warn_of_folding
from stim_insitu._counts.expected_patterns import expected_patterns
from stim_insitu._counts.fold.long_classes import unrolled_detectors
from stim_insitu._counts.from_shots import count_shots, fold_to_postselect, plan_for
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.moments import exact_means
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.masks import postselected_detectors
from stim_insitu._model.model import Model, Source
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.stream import open_shots
from stim_insitu._solve.registry import SOLVERS
from stim_insitu._solve.restrict.restriction import Restriction
from stim_insitu._solve.solve import Options, add_leakage, solve, warn_of_problems
from stim_insitu._track.forgetting import Recent, require_forget_after
from stim_insitu._track.record.cutter import discarding_mask
from stim_insitu._track.settings import SETTINGS
from stim_insitu._track.tracker import Tracker, warn_of_fit

if TYPE_CHECKING:
    from distributed import Client

# With so many shots, rounding a count loses no more than a float does.
_EXACT_SHOTS = 2**52


def count(
    source: Source,
    detection_events: Shots | Counts,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    bit_order: str = "forward",
    postselection_mask: ArrayLike | None = None,
    windows: bool = False,
    fold: str = "auto",
    threads: int = 1,
    client: "Client | str | None" = None,
    allow_gauge_detectors: bool = False,
) -> Counts:
    """Reduces shots to additive counts, which `fit` takes in their place.

    Args:
        source: A circuit or a detector error model.
        detection_events, bit_packed, measurements, sweep_bits, bit_order, threads: As for `fit`.
        postselection_mask: Shots in which one of these detectors fired are left out, and the
            counts are not folded. They do not keep the mask, so give it to `fit` too.
        windows: Also count what the `likelihood` solver needs, which takes far longer.
            Such counts are not folded.
        fold: Sum the counts over repeated rounds: `auto` where that pays, `on` wherever the rounds
            repeat, or `off`.
        client: A `dask.distributed.Client`, or a scheduler's address. Its workers count shards of
            the files, which they must see under the same paths.
        allow_gauge_detectors: As for `fit`.

    >>> import stim
    >>> dem = stim.DetectorErrorModel("error(0.1) D0 D1")
    >>> (count(dem, [[1, 1], [0, 0]]) + count(dem, [[0, 0]])).shots
    3
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    postselected = postselected_detectors(source, postselection_mask)
    fold = fold_to_postselect(fold, postselected, detection_events)
    plan = plan_for(source, detection_events, fold, windows=windows)
    counts, stream = count_shots(
        plan,
        detection_events,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        bit_order=bit_order,
        windows=windows,
        postselected=postselected,
        threads=threads,
        client=client,
    )
    warn_of_measurements(plan.model, stream)
    return counts


def expected_counts(
    source: Source,
    *,
    shots: int = _EXACT_SHOTS,
    windows: bool = False,
    fold: str = "auto",
    allow_gauge_detectors: bool = False,
) -> Counts:
    """The counts that the source's own noise gives on average, free of shot noise.

    By default they stand for so many shots that they are exact expectations: 2**52, or fewer
    where a sum over more than a thousand rounds needs the room. The options are those of `count`.

    >>> import stim
    >>> expected_counts(stim.DetectorErrorModel("error(0.25) D0"), shots=1000).fired.tolist()
    [250]
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    require_whole("shots", shots, 1, 2**62 - 1)
    return expected_for(plan_for(source, None, fold, windows=windows), int(shots), windows=windows)


def expected_for(
    plan: Plan,
    shots: int = _EXACT_SHOTS,
    *,
    windows: bool = False,
    patterns: Mapping[str, Windows] | None = None,
) -> Counts:
    """The expected counts of a plan. `windows` and `patterns` are as for `count_shots`."""
    if plan.stated_leakage is not None:
        warn("These expected counts are those of the Pauli noise alone, without the leakage.")
    model, folding = plan.model, plan.folding
    families = plan.patterns_to_count(plan.window_patterns if patterns is None else patterns)
    copies = 1 if folding is None else folding.period.copies
    shots = _shots_that_fit(
        shots, max([copies, *(int(each.copies.max(initial=1)) for each in families.values())])
    )
    weights = model.class_weights(model.faults.prior)
    inverted = model.symptoms.take(np.flatnonzero(model.inverted_symptoms(model.faults.prior)))
    flipped = np.bincount(inverted.values, minlength=model.num_detectors)[: model.num_detectors] % 2

    def odd_counts(family: Parities) -> Ints:
        signs = np.add.reduceat(flipped[family.sets.values], family.sets.starts[:-1]) % 2
        means = exact_means(family, model.classes, weights) * (1 - 2 * signs)
        return np.asarray(np.round((1 - means) / 2 * shots), np.int64)

    alone, none = np.arange(model.num_detectors + 1), np.zeros(0, np.int64)
    odd, end_odd = odd_counts(plan.parities), none
    fired = odd_counts(Parities.of(Ragged(alone, alone[:-1])))
    if folding is not None:
        fired = unrolled_detectors(fired, folding.period, copies)
        end_odd = np.tile(odd[folding.body], 2 * folding.end_copies)
        odd[folding.body] *= copies
    return Counts(
        plan.fingerprint,
        shots,
        odd,
        fired,
        np.zeros(plan.num_detectors + 1, np.int64),
        odd_counts(plan.windows) if windows else none,
        patterns={
            name: expected_patterns(each, shots, model.classes, weights, flipped, plan.period)
            for name, each in families.items()
        },
        folding=folding,
        end_odd=end_odd,
    )


def _shots_that_fit(shots: int, copies: int) -> int:
    """The shots, if their sums over so many copies fit in 62 bits. The default is lowered."""
    most = (2**62 - 1) // copies
    if shots == _EXACT_SHOTS:
        return min(shots, 1 << (most.bit_length() - 1))
    if shots > most:
        raise InputError(
            f"The counts of {shots:,} shots, summed over {copies:,} periods, would not fit in 64 "
            f"bits. Ask for at most {most:,} shots."
        )
    return shots


class Accumulator:
    """Takes shots batch by batch, and fits all that it has seen, starting from its last fit.

    Memory does not grow with the shots. The options are those of `fit`, and:

    Args:
        forget_after: For a device that changes. With a number, only the last so many shots are
            fitted, and up to an eighth more; `Counts` are kept or dropped whole. With `auto`, the
            rates are those of the latest shots, as `track` finds them: each forgets at the speed
            at which it is seen to drift, and at once after a sudden change.

    >>> import stim
    >>> dem = stim.DetectorErrorModel("error(0.1) D0 D1")
    >>> accumulator, sampler = Accumulator(dem), dem.compile_sampler()
    >>> for _ in range(3):
    ...     accumulator.add(sampler.sample(1000)[0])
    >>> accumulator.fit().shots
    3000
    """

    def __init__(
        self,
        source: Source | Model,
        *,
        postselection_mask: ArrayLike | None = None,
        solver: str = "pooled",
        split: str = "prior",
        tie_rounds: bool = False,
        fold: str = "auto",
        leakage: str = "auto",
        seed: int | None = None,
        threads: int = 1,
        allow_gauge_detectors: bool = False,
        forget_after: int | str | None = None,
    ) -> None:
        require_forget_after(forget_after)
        source = allowing_gauge(source, allow_gauge_detectors)
        postselected = postselected_detectors(source, postselection_mask)
        fold = fold_to_postselect(fold, postselected)
        self._options = Options(
            solver=solver,
            split=split,
            tie_rounds=tie_rounds,
            leakage=leakage,
            seed=seed,
            postselected=postselected,
        )
        self._threads = require_threads(threads)
        self._fold, windows = fold, self._options.needs_windows
        by_default = SOLVERS[solver].folds_by_default
        self._plan = plan_for(
            source, None, fold, windows=windows, folds_by_default=by_default, tie_rounds=tie_rounds
        )
        self._counts = _no_counts(self._plan, windows)
        self._start: object = None
        self._recent: Recent | None = None
        self._tracker: Tracker | None = None
        if forget_after == "auto":
            if windows:
                raise InputError(
                    f"The {solver} solver cannot follow a device with forget_after='auto'. Use the "
                    "default solver, or give a number of shots."
                )
            self._tracker = Tracker.empty(self._plan, self._options)
        elif forget_after is not None:
            self._recent = Recent(int(forget_after))

    @property
    def counts(self) -> Counts:
        """The counts of all shots so far, or of those within a `forget_after` of so many."""
        return self._tracker.history.total if self._tracker else self._counts

    def add(
        self,
        detection_events: Shots | Counts,
        *,
        bit_packed: bool = False,
        measurements: bool = False,
        sweep_bits: SideBits = None,
        bit_order: str = "forward",
    ) -> None:
        """Adds shots or `Counts`, given as for `fit`. If they are refused, nothing is added."""
        reading: dict[str, Any] = {
            "bit_packed": bit_packed,
            "measurements": measurements,
            "sweep_bits": sweep_bits,
            "bit_order": bit_order,
        }
        if isinstance(detection_events, Counts):
            self._add_counts(detection_events, bit_order)
        elif self._tracker is not None:
            stream = open_shots(self._plan.source, detection_events, **reading, replay=True)
            self._tracker = self._tracker.with_shots(stream, threads=self._threads)
        elif self._recent is not None:
            plan, windows = self._plan, self._options.needs_windows
            stream = open_shots(plan.source, detection_events, **reading, replay=True)
            discards = discarding_mask(plan, self._options.postselected)
            counter = Counter.of(plan, windows=windows)
            self._keep(self._recent.with_shots(counter, stream, discards, self._threads))
        else:
            counts = self._counted(self._plan, detection_events, **reading)
            self._counts = replace(self._counts + counts, name=self._counts.name)

    def _counted(self, plan: Plan, shots: Shots | Counts, **reading: Any) -> Counts:
        windows, postselected = self._options.needs_windows, self._options.postselected
        counts, _ = count_shots(
            plan,
            shots,
            **reading,
            windows=windows,
            postselected=postselected,
            threads=self._threads,
        )
        return counts if windows else replace(counts, window_odd=counts.window_odd[:0])

    def _add_counts(self, given: Counts, bit_order: str) -> None:
        plan, total = self._room_for(given)
        counts = self._counted(plan, given, bit_order=bit_order)
        if self._tracker is not None:
            self._tracker = self._tracker.with_counts(given)
            self._plan = self._tracker.history.reading.plan
            return
        if self._recent is not None:
            pieces = tuple(map(plan.adopt, self._recent.pieces))
            self._keep(replace(self._recent, pieces=pieces).with_counts(counts))
        else:
            self._counts = replace(total + counts, name=total.name)
        if plan.folding is not None:
            warn_of_folding(given)
        if plan is not self._plan:
            self._plan, self._start = plan, None

    def _keep(self, recent: Recent) -> None:
        if recent.pieces:
            first, *rest = recent.pieces
            self._recent, self._counts = recent, replace(sum(rest, first), name=self._counts.name)

    def _room_for(self, counts: Counts) -> tuple[Plan, Counts]:
        """The plan, and the counts so far, in a folding that these counts can join."""
        plan, ours = self._plan, self._plan.folding
        plan.require_same_model(counts)
        can_join = counts.folding is None if ours is None else ours.follows_from(counts.folding)
        if can_join or self._options.needs_windows:
            return plan, self._counts
        plan = plan_for(plan.source, counts, self._fold, tie_rounds=self._options.tie_rounds)
        plan.stated_leakage = self._plan.stated_leakage
        if not self._counts.shots:
            return plan, _no_counts(plan, windows=False)
        total = self._counts.folded_as(plan.folding, like=counts.name)
        warn_of_folding(self._counts)
        return plan, total

    def fit(self) -> FitResult:
        """The fit of all shots so far, or under `forget_after` the one for the next shots."""
        if self._tracker is not None:
            self._tracker = self._tracker.refitted(SETTINGS.growth)
            warn_of_fit(self._tracker)
            return self._tracker.latest_fit()
        data = [Restriction(self._plan, self._counts, self._options)]
        add_leakage(data, [None], self._options)
        (result,), self._start = solve(data, self._options, start=self._start)
        warn_of_problems(result)
        return result


def _no_counts(plan: Plan, windows: bool) -> Counts:
    return replace(Counter.of(plan, windows=windows).empty(), name="the accumulator")
