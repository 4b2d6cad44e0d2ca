"""Choosing between the two estimators, and the work that they may do."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from stim_insitu._base.errors import InputError
from stim_insitu._predict.direct import FEWEST_FAILURES, Counts, sample_until
from stim_insitu._predict.noise import Noise
from stim_insitu._predict.rare.poisson import Rates
from stim_insitu._predict.rare.replicas import estimate_rare
from stim_insitu._predict.shot_decoder import Judge, require_whole
from stim_insitu._predict.tally import NORMAL_95, Tally, workers

METHODS = ("auto", "direct", "rare")
_DECODES = 30_000_000
# BP+OSD takes milliseconds on a large model, where matching takes microseconds.
_SLOW_WORK = 3e8
# With fewer decodes annealing seldom converges, so a few counted failures are worth more.
_LEAST_FOR_RARE = 200_000


@dataclass(frozen=True)
class Effort:
    """How an estimate is made; see `predict` for the meaning of each field."""

    method: str = "auto"
    precision: float = 0.1
    max_decodes: int | None = None
    threads: int = 1

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}, but must be one of {', '.join(METHODS)}.")
        if not isinstance(self.precision, Real) or not 1e-6 <= self.precision <= 1:
            raise InputError(
                f"precision is {self.precision!r}, but must be from 1e-6 to 1; 0.1 asks for a 95% "
                "interval of 10% either way."
            )
        require_whole("threads", self.threads, 1)
        if self.max_decodes is not None:
            require_whole("max_decodes", self.max_decodes, 1)

    def budget(self, noise: Noise, judge: Judge) -> int:
        if self.max_decodes is None and judge.name == "bposd":
            return int(np.clip(_SLOW_WORK / max(len(noise.symptoms), 1), 20_000, _DECODES))
        return self.max_decodes or _DECODES


def generator(seed: int | None) -> np.random.Generator:
    """The source of all of a call's randomness."""
    if seed is not None:
        require_whole("seed", seed, 0)
    return np.random.default_rng(seed)


def estimate(
    noise: Noise, judge: Judge, effort: Effort, rng: np.random.Generator, *, least: int = 0
) -> Tally:
    """The failure rate of the kept shots. If they are sampled directly, `least` or more are."""
    budget, precision, counts = effort.budget(noise, judge), effort.precision, Counts(noise, judge)
    with workers(effort.threads) as mapper:

        def sample(fewest: float, most: float) -> None:
            limits = {"least": int(fewest), "most": max(1, int(min(most, budget)))}
            sample_until(
                counts, noise, judge, precision=precision, rng=rng, mapper=mapper, **limits
            )

        if effort.method != "direct":
            # Annealing costs about this many decodes, each of a harder shot than most.
            par = min(budget, 30_000 / precision**2)
            sample(0, min(par, 1e6) / 50)
            if effort.method == "auto" and counts.shots_needed(precision) < 10 * par:
                sample(0, min(par, 1e6) / 10)
            slow = counts.shots_needed(precision) > par
            if effort.method == "auto" and budget < _LEAST_FOR_RARE:
                sample(0, budget)
                slow = counts.failures < FEWEST_FAILURES
            if effort.method == "rare" or slow:
                rates = Rates.of(noise, judge.detectors_read())
                if rates is None and effort.method == "rare":
                    raise InputError(
                        "The rare-event method cannot take this noise: some exclusive channels "
                        "are too close to fully mixing, or beyond it. Use --method direct."
                    )
                if rates is not None and len(rates.sizes):
                    kept = (counts.kept + 1) / (counts.shots + 1)
                    wanted = (1 - kept) / kept * (3 * NORMAL_95 / precision) ** 2
                    sample(wanted, min(wanted, budget / 2))
                    return estimate_rare(
                        rates,
                        judge,
                        counts,
                        precision=precision,
                        budget=budget,
                        rng=rng,
                        mapper=mapper,
                    )
                if rates is not None:
                    return _certain(counts.tally())
        sample(max(least, min(20_000, budget // 20)), math.inf)
    return counts.tally()


def _certain(tally: Tally) -> Tally:
    """Without noise every shot is the same, so the sampled rate is exact."""
    if not tally.acceptance[0]:
        return tally
    exact = [(rate, rate, rate) for rate, _, _ in tally.observables]
    rate = tally.rate
    return replace(tally, low=rate, high=rate, log_stderr=0.0, observables=exact, doubt="")
