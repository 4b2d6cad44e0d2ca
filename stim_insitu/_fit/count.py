"""`count`, `expected_counts` and the accumulator: shots reduced once, and fitted at will."""

from dataclasses import replace
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Ints, Ragged
from stim_insitu._base.errors import InputError
from stim_insitu._counts.counting import Counter, check_threads, event_batches
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.moments import exact_means
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.model import Model, Source, as_model
from stim_insitu._shots.stream import open_shots
from stim_insitu._solve.solve import Options, solve, warn_of_doubts


def count(
    source: Source,
    detection_events: Any,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: Any = None,
    windows: bool = False,
    threads: int = 1,
    client: Any = None,
) -> Counts:
    """Reduces shots to additive counts, which `fit` takes in their place.

    Args:
        source: A circuit or a detector error model.
        detection_events, bit_packed, measurements, sweep_bits, threads: As for `fit`.
        windows: Also count what the `likelihood` solver needs, which takes far longer.
        client: A `dask.distributed.Client`, or a scheduler's address. Its workers count shards of
            the files, which they must see under the same paths.

    >>> import stim
    >>> dem = stim.DetectorErrorModel("error(0.1) D0 D1")
    >>> (count(dem, [[1, 1], [0, 0]]) + count(dem, [[0, 0]])).shots
    3
    """
    check_threads(threads)
    plan = Plan(as_model(source))
    counter, source = Counter.of(plan, windows=windows), plan.model.source
    if client is not None:
        from stim_insitu._counts.cluster import count_on_cluster

        if measurements or sweep_bits is not None:
            raise InputError("On a cluster, give measurements and sweep bits through ShotFiles.")
        return count_on_cluster(counter, source, detection_events, client)
    stream = open_shots(
        source,
        detection_events,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
    )
    return counter.count(event_batches(stream, "counting"), threads=threads)


def expected_counts(source: Source, *, shots: int = 2**52, windows: bool = False) -> Counts:
    """The counts that the source's own noise gives on average, free of shot noise.

    By default they stand for so many shots that they are exact expectations.

    >>> import stim
    >>> expected_counts(stim.DetectorErrorModel("error(0.25) D0"), shots=1000).fired.tolist()
    [250]
    """
    if not isinstance(shots, int | np.integer) or not 0 < shots < 2**62:
        raise InputError(f"shots is {shots!r}, but must be a whole number from 1 to below 2**62.")
    plan = Plan(as_model(source))
    model = plan.model
    weights = model.class_weights(model.faults.prior)
    inverted = model.symptoms.take(np.flatnonzero(model.inverted_symptoms(model.faults.prior)))
    flipped = np.bincount(inverted.values, minlength=model.num_detectors) % 2

    def odd(family: Parities) -> Ints:
        signs = np.add.reduceat(flipped[family.sets.values], family.sets.starts[:-1]) % 2
        means = exact_means(family, model.classes, weights) * (1 - 2 * signs)
        return np.asarray(np.round((1 - means) / 2 * shots), np.int64)

    alone = np.arange(model.num_detectors + 1)
    return Counts(
        model.fingerprint,
        int(shots),
        odd(plan.parities),
        odd(Parities.of(Ragged(alone, alone[:-1]))),
        np.zeros(model.num_detectors + 1, np.int64),
        odd(plan.windows) if windows else np.zeros(0, np.int64),
    )


class Accumulator:
    """Takes shots batch by batch, and fits all that it has seen, starting from its last fit.

    The options are those of `fit`. Memory does not grow with the shots.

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
        solver: str = "pooled",
        split: str = "prior",
        tie_rounds: bool = False,
        seed: int | None = None,
        threads: int = 1,
    ) -> None:
        self._options = Options(solver=solver, split=split, tie_rounds=tie_rounds, seed=seed)
        check_threads(threads)
        self._plan, self._threads = Plan(as_model(source)), threads
        self._counter = Counter.of(self._plan, windows=solver == "likelihood")
        self._counts = replace(self._counter.empty(), name="the accumulator")
        self._start: Any = None

    @property
    def counts(self) -> Counts:
        """The counts of all shots so far."""
        return self._counts

    def add(
        self,
        detection_events: Any,
        *,
        bit_packed: bool = False,
        measurements: bool = False,
        sweep_bits: Any = None,
    ) -> None:
        """Adds shots or `Counts`, given as for `fit`. If they are refused, nothing is added."""
        counts = detection_events
        if not isinstance(counts, Counts):
            stream = open_shots(
                self._plan.model.source,
                detection_events,
                bit_packed=bit_packed,
                measurements=measurements,
                sweep_bits=sweep_bits,
            )
            counts = self._counter.count(event_batches(stream, "counting"), threads=self._threads)
        elif len(counts.window_odd) < len(self._counts.window_odd):
            counts.require(self._counts.fingerprint, len(self._counts.odd), of="the accumulator")
            raise InputError(
                f"The likelihood solver needs windows, and there are none in {counts.name}. Count "
                "the shots again with windows=True."
            )
        elif not len(self._counts.window_odd):
            counts = replace(counts, window_odd=counts.window_odd[:0])
        self._counts += counts

    def fit(self) -> FitResult:
        """The fit of all shots so far."""
        (result,), self._start = solve(
            [(self._plan, self._counts)], self._options, start=self._start
        )
        warn_of_doubts(result)
        return result
