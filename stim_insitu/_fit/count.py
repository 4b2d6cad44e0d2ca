"""`count`, `expected_counts` and the accumulator: shots reduced once, and fitted at will."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stim_insitu._base.arguments import require_threads, require_whole
from stim_insitu._base.arrays import Ints, Ragged
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import count_shots
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.moments import exact_means
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.model import Model, Source, as_model
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._solve.solve import Options, solve, warn_of_problems

if TYPE_CHECKING:
    from distributed import Client


def count(
    source: Source,
    detection_events: Shots | Counts,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    windows: bool = False,
    threads: int = 1,
    client: "Client | str | None" = None,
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
    return count_shots(
        Plan(as_model(source)),
        detection_events,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        windows=windows,
        threads=threads,
        client=client,
    )[0]


def expected_counts(source: Source, *, shots: int = 2**52, windows: bool = False) -> Counts:
    """The counts that the source's own noise gives on average, free of shot noise.

    By default they stand for so many shots that they are exact expectations.

    >>> import stim
    >>> expected_counts(stim.DetectorErrorModel("error(0.25) D0"), shots=1000).fired.tolist()
    [250]
    """
    require_whole("shots", shots, 1, 2**62 - 1)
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
        self._threads = require_threads(threads)
        self._plan = Plan(as_model(source))
        empty = Counter.of(self._plan, windows=self._options.needs_windows).empty()
        self._counts = replace(empty, name="the accumulator")
        self._start: object = None

    @property
    def counts(self) -> Counts:
        """The counts of all shots so far."""
        return self._counts

    def add(
        self,
        detection_events: Shots | Counts,
        *,
        bit_packed: bool = False,
        measurements: bool = False,
        sweep_bits: SideBits = None,
    ) -> None:
        """Adds shots or `Counts`, given as for `fit`. If they are refused, nothing is added."""
        windows = self._options.needs_windows
        counts, _ = count_shots(
            self._plan,
            detection_events,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            windows=windows,
            threads=self._threads,
        )
        if not windows:
            counts = replace(counts, window_odd=counts.window_odd[:0])
        self._counts += counts

    def fit(self) -> FitResult:
        """The fit of all shots so far."""
        (result,), self._start = solve(
            [(self._plan, self._counts)], self._options, start=self._start
        )
        warn_of_problems(result)
        return result
