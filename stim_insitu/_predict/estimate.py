"""Choosing between the two estimators, and the work that they may do."""

import math
import time
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from stim_insitu._base.arguments import require_one_of, require_seed, require_threads, require_whole
from stim_insitu._base.errors import InputError, option
from stim_insitu._decode.threads import Mapper, thread_map
from stim_insitu._predict.direct import FEWEST_FAILURES, ShotTotals, sample_until
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.rare.poisson import PoissonNoise
from stim_insitu._predict.rare.replicas import estimate_rare
from stim_insitu._predict.rate_estimate import NORMAL_95, RateEstimate
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.work import Forecast, Work, earlier

METHODS = ("auto", "direct", "rare")


@dataclass(frozen=True)
class DecodeLimits:
    """The numbers of decodes by which the work is limited and the method is chosen."""

    # The default of `max_decodes`.
    default: int = 30_000_000
    # A slow decoder's time grows with the model, so its default is this over the symptoms.
    slow_decoder_work: float = 3e8
    # Direct sampling takes at least these, and a slow decoder is allowed at least these.
    fewest: int = 20_000
    # Annealing costs about this many decodes over the precision squared.
    annealing_cost: int = 30_000
    # With fewer decodes annealing seldom converges, so a few counted failures are worth more.
    fewest_for_annealing: int = 200_000
    # The pilot samples that choose the method are a fiftieth, then a tenth, of at most these.
    pilot_scale: float = 1e6
    # The share of the time left that a stage of sampling may take if annealing may follow, and
    # the share of a small `max_decodes` that the pilot may.
    before_annealing: float = 0.25


LIMITS = DecodeLimits()


@dataclass(frozen=True)
class EstimatorOptions:
    """How an estimate is made; see `predict` for the meaning of the first four fields.

    Attributes:
        deadline: The `time.monotonic` at which it stops.
        share: How much of `max_decodes` is this estimate's, if a prediction needs several.
    """

    method: str = "auto"
    precision: float = 0.1
    max_decodes: int | None = None
    threads: int = 1
    deadline: float = math.inf
    share: float = 1.0

    def __post_init__(self) -> None:
        require_one_of("method", self.method, METHODS)
        if not isinstance(self.precision, Real) or not 1e-6 <= self.precision <= 1:
            raise InputError(
                f"precision is {self.precision!r}, but must be from 1e-6 to 1; 0.1 asks for a 95% "
                "interval of 10% either way."
            )
        require_threads(self.threads)
        if self.max_decodes is not None:
            require_whole("max_decodes", self.max_decodes, 1)

    def part(self, of_decodes: float, of_time: float) -> "EstimatorOptions":
        """With a share of the decodes, and a share of the time that is left now."""
        share, deadline = self.share * of_decodes, earlier(self.deadline, of_time)
        return replace(self, share=share, deadline=deadline)

    def decode_limit(self, noise: NoiseSampler, shot_decoder: ShotDecoder) -> int:
        """The share of `max_decodes`, or of its default for this model and decoder."""
        limit: float = self.max_decodes or LIMITS.default
        if self.max_decodes is None and shot_decoder.capabilities.slow:
            affordable = LIMITS.slow_decoder_work / max(len(noise.symptoms), 1)
            limit = min(max(affordable, LIMITS.fewest), limit)
        return max(1, int(self.share * limit))


def deadline_after(max_seconds: float | None) -> float:
    """The `time.monotonic` so many seconds from now. It is infinite for None."""
    if max_seconds is None:
        return math.inf
    if isinstance(max_seconds, bool) or not isinstance(max_seconds, Real) or not max_seconds > 0:
        raise InputError(
            f"{option('--max_seconds', 'max_seconds')} is {max_seconds!r}, but must be a number "
            "above 0. Leave it out for no limit."
        )
    return time.monotonic() + float(max_seconds)


def seeded_rng(seed: int | None) -> np.random.Generator:
    """The source of all of a call's randomness. None gives fresh entropy."""
    return np.random.default_rng(require_seed(seed))


def estimate(
    noise: NoiseSampler,
    shot_decoder: ShotDecoder,
    options: EstimatorOptions,
    rng: np.random.Generator,
    *,
    least: int = 0,
) -> RateEstimate:
    """The failure rate of the kept shots. If they are sampled directly, `least` or more are."""
    with thread_map(options.threads) as mapper:
        run = _Estimation(noise, shot_decoder, options, rng, mapper)
        if options.method != "direct" and run.pilot_favours_rare():
            poisson = PoissonNoise.of(noise, shot_decoder.detectors_read())
            if poisson is not None:
                # Where the limits allow no replica, sampling at least gives a bound.
                return run.rare(poisson) or run.direct(least)
            if options.method == "rare":
                remedy = option("--method direct", "method='direct'")
                raise InputError(
                    "The rare-event method cannot take this noise: some exclusive channels "
                    f"are too close to fully mixing, or beyond it. Use {remedy}."
                )
        return run.direct(least)


class _Estimation:
    """One estimate in the making. Every stage adds its directly sampled shots to one total."""

    def __init__(
        self,
        noise: NoiseSampler,
        shot_decoder: ShotDecoder,
        options: EstimatorOptions,
        rng: np.random.Generator,
        mapper: Mapper,
    ) -> None:
        self._noise, self._shot_decoder, self._rng, self._mapper = noise, shot_decoder, rng, mapper
        self._method, self._precision = options.method, options.precision
        self._limit = options.decode_limit(noise, shot_decoder)
        # The default limit yields to the dozen replicas without which there is no interval.
        self._is_strict = options.max_decodes is not None
        self._work = Work(self._limit if self._is_strict else math.inf, options.deadline)
        self._forecast = Forecast(self._work)
        self._totals = ShotTotals(noise, shot_decoder)

    def _sample(self, least: float, most: float, of_time: float = LIMITS.before_annealing) -> None:
        before = self._totals.shots
        sample_until(
            self._totals,
            self._noise,
            self._shot_decoder,
            precision=self._precision,
            least=int(least),
            most=max(1, int(min(most, self._limit, before + self._work.left))),
            work=self._work.part(of_time=of_time),
            forecast=self._forecast,
            rng=self._rng,
            mapper=self._mapper,
        )
        self._work.spent += self._totals.shots - before

    def pilot_favours_rare(self) -> bool:
        """Samples a little, and says whether annealing is asked for or would be cheaper."""
        annealing_cost = min(self._limit, LIMITS.annealing_cost / self._precision**2)
        scale = min(annealing_cost, LIMITS.pilot_scale)
        self._sample(0, scale / 50)
        if self._method == "rare":
            return True
        if self._totals.shots_needed(self._precision) < 10 * annealing_cost:
            self._sample(0, scale / 10)  # The choice is close, so it gets more shots.
        if self._limit >= LIMITS.fewest_for_annealing:
            return self._totals.shots_needed(self._precision) > annealing_cost
        if self._is_strict and self._limit < LIMITS.fewest:
            return False
        share = LIMITS.before_annealing if self._is_strict else 1.0
        self._sample(0, share * self._limit)
        return self._totals.failures < share * FEWEST_FAILURES

    def direct(self, least: int) -> RateEstimate:
        self._sample(max(least, min(LIMITS.fewest, self._limit // 20)), math.inf, 1.0)
        found = replace(self._totals.estimate(), decodes=self._work.spent)
        wanted = min(self._limit, self._totals.shots_needed(self._precision))
        if self._work.is_late and self._work.left > 0 and self._totals.shots < wanted:
            return _out_of_time(found)
        return found

    def rare(self, poisson: PoissonNoise) -> RateEstimate | None:
        if not len(poisson.rates):
            return _as_exact(self._totals.estimate())
        # The rate is divided by the acceptance, which is sampled to a third of the precision.
        kept = (self._totals.kept + 1) / (self._totals.shots + 1)
        wanted = (1 - kept) / kept * (3 * NORMAL_95 / self._precision) ** 2
        self._sample(wanted, min(wanted, self._limit / 2))
        found = estimate_rare(
            poisson,
            self._shot_decoder,
            self._totals,
            precision=self._precision,
            max_decodes=self._limit,
            work=self._work,
            forecast=self._forecast,
            rng=self._rng,
            mapper=self._mapper,
        )
        return _out_of_time(found) if found is not None and found.out_of_time else found


def _out_of_time(found: RateEstimate) -> RateEstimate:
    """An estimate that the deadline cut short. Its interval is what the work done supports."""
    reason = ", and ".join(filter(None, ["time ran out", found.failure_reason]))
    return replace(found, failure_reason=reason, out_of_time=True)


def _as_exact(sampled: RateEstimate) -> RateEstimate:
    """Without noise every shot is the same, so the sampled rate is exact."""
    if not sampled.acceptance[0]:
        return sampled
    return replace(
        sampled,
        low=sampled.rate,
        high=sampled.rate,
        log_stderr=0.0,
        observables=[(rate, rate, rate) for rate, _, _ in sampled.observables],
        failure_reason="",
    )
