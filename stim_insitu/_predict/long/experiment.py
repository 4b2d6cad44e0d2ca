"""A long experiment, sampled at two shorter lengths."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from stim_insitu._base.arrays import Ints, label
from stim_insitu._base.errors import InputError, InsituWarning, option, warn
from stim_insitu._decode.registry import DecoderLike
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT, check_size
from stim_insitu._predict.allowance.misfit import Clumping, event_cumulants
from stim_insitu._predict.allowance.splits import extreme_splits
from stim_insitu._predict.counted import count_failures
from stim_insitu._predict.estimate import EstimatorOptions, estimate
from stim_insitu._predict.long.extrapolate import (
    SETTINGS,
    Point,
    effect_of_factors,
    extrapolate,
    flips_of,
    rate_of,
)
from stim_insitu._predict.long.noise import LongNoise
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.prediction import Interval, Prediction
from stim_insitu._predict.rate_estimate import RateEstimate
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.whatif.scale import Scale
from stim_insitu._shots.stream import ShotStream


@dataclass(frozen=True, eq=False)
class _Length:
    copies: int
    noise: NoiseSampler
    short_fault: Ints
    shot_decoder: ShotDecoder

    def point(
        self, options: EstimatorOptions, rng: np.random.Generator, noise: NoiseSampler | None = None
    ) -> Point:
        found = estimate(noise or self.noise, self.shot_decoder, options, rng)
        return Point(self.copies, self.short_fault, found)


def sampled_copies(long: LongNoise) -> tuple[int, int]:
    """The copies of the body at the shorter length, and the most at the longer one."""
    settling = min(SETTINGS.lifetimes * long.leaked_rounds, long.fold.period.copies)
    near = SETTINGS.fewest_copies + math.isqrt(long.fold.period.detectors) + round(settling)
    return near, near + round(long.rounds(near) * (SETTINGS.most_ratio - 1))


class _CannotShortenError(Exception):
    """Why an experiment cannot be had with fewer rounds."""


class LongExperiment:
    """Its estimates are of the flips per round, which `finished` turns into rates.

    Attributes:
        noise: That of the short model, to which the estimates' gradients belong.
    """

    def __init__(self, long: LongNoise, decoder: DecoderLike, prior: LongNoise | None) -> None:
        self._long, self._decoder, self._prior = long, decoder, prior
        self.noise = long.short
        self._near = self._far = self._length(sampled_copies(long)[0])
        self._width_of_factors = 0.0
        self.decoder_name = self._near.shot_decoder.name

    @staticmethod
    def of(
        source: object,
        decoder: DecoderLike,
        decoder_dem: object,
        fold: str,
        scale: Scale,
        *,
        selects: bool,
    ) -> "LongExperiment | None":
        """None if the whole experiment is to be sampled. `selects` says that shots are dropped."""
        long = None if fold == "off" else LongNoise.of(source)
        if long is None or (fold == "auto" and long.num_faults <= SETTINGS.most_faults):
            return None
        long = replace(long, short=scale.applied(long.short))
        is_short = long.fold.period.copies <= sampled_copies(long)[1]
        if is_short and not (long.leaked_rounds and long.num_faults > SETTINGS.most_faults):
            return None
        try:
            if is_short:
                raise _CannotShortenError("its qubits stay leaked for too many of them")
            if selects:
                raise _CannotShortenError("post-selection holds for one length only")
            prior = None if decoder_dem is None else LongNoise.of(decoder_dem)
            if decoder_dem is not None and (prior is None or prior.fold.period != long.fold.period):
                raise _CannotShortenError("the decoder's DEM does not repeat as the noise does")
            return LongExperiment(long, decoder, prior)
        except _CannotShortenError as reason:
            why = f"The rate cannot be extrapolated from fewer rounds, since {reason}."
        remedy = f"{why} Predict for a circuit with fewer rounds."
        check_size(faults=long.num_faults, bytes_per_fault=FIT_BYTES_PER_FAULT, remedy=remedy)
        off = option("--fold off", "fold='off'")
        warn(f"{why} All {long.num_faults:,} faults are sampled, as with {off}. That may be slow.")
        return None

    def _length(self, copies: int) -> _Length:
        own = self._long.with_copies(copies)
        prior = own if self._prior is None else self._prior.with_copies(copies)
        if own is None or prior is None:
            raise _CannotShortenError("the model's rounds cannot be cut apart")
        return _Length(copies, *own, ShotDecoder(own[0], self._decoder, prior[0].dem()))

    def count(self, stream: ShotStream, threads: int) -> tuple[int, int, int] | None:
        """As `count_failures`, or None if the whole experiment is too large to decode."""
        try:
            check_size(faults=self._long.num_faults, remedy="Only the prediction is given.")
        except InputError as error:
            warn(f"The shots' failures were not counted. {error}")
            return None
        dem = (self._prior or self._long).dem()
        return count_failures(stream, ShotDecoder(dem, self._decoder), threads)

    def estimate(
        self, options: EstimatorOptions, rng: np.random.Generator, least: int
    ) -> RateEstimate:
        """`least` is ignored: each sampled round tells as much as a round of the user's shots."""
        near = self._near.point(_for_near(options), rng)
        count = self.noise.model.num_observables
        flips, rounds = flips_of(near.estimated.rate, count) / count, self._long.rounds(near.copies)
        room = SETTINGS.most_flips / max(flips, 1e-9)
        ratio = min(max(room, SETTINGS.least_ratio), SETTINGS.most_ratio)
        self._far = self._length(near.copies + round(rounds * (ratio - 1)))
        found = extrapolate(self._long, near, self._far.point(_for_far(options), rng))
        self._width_of_factors = effect_of_factors(self._long, found.sensitivity)[1]
        return found

    def extremes(self, options: EstimatorOptions, rng: np.random.Generator) -> list[RateEstimate]:
        """The estimates at the best and the worst split, or none if no split matters."""
        near, far = self._near, self._far
        if not (at_near := extreme_splits(near.noise, near.shot_decoder)):
            return []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InsituWarning)  # The first length has said it all.
            at_far = extreme_splits(far.noise, far.shot_decoder) or (far.noise, far.noise)
        found = []
        for a, b, of_time in zip(at_near, at_far, (0.5, 1.0), strict=True):
            own = options.part(0.5, of_time)
            points = near.point(_for_near(own), rng, a), far.point(_for_far(own), rng, b)
            found.append(extrapolate(self._long, *points))
        return found

    def errors(self) -> Ints:
        """As in `WholeExperiment`. A fault of the body stands for many, and so is kept apart."""
        model, fold = self.noise.model, self._long.fold
        channel = model.faults.channel
        return label(model.symptom_of_fault, fold.copies[channel], fold.round_of_channel[channel])

    def _unscaled(self, length: _Length) -> NoiseSampler:
        if self.noise.scaled_from is None:
            return length.noise
        found = replace(self._long, short=self.noise.unscaled).with_copies(length.copies)
        assert found is not None  # The same text has been cut apart once already.
        return found[0]

    def with_allowance(
        self, found: Prediction, clumping: Clumping, rng: np.random.Generator
    ) -> Prediction:
        """The prediction, in flips, with what a model may lack whose shots have this clumping."""
        near, far = self._near, self._far
        a, b = (event_cumulants(self._unscaled(length), rng) for length in (near, far))
        reach = (self._long.fold.period.copies - near.copies) / (far.copies - near.copies)
        rate = found.logical_error_rate * self._long.rounds(near.copies)
        power = found.budget.total.sensitivity if found.budget else 1.0
        factor = clumping.allowance(a + reach * (b - a), rate, power)
        if factor is None:
            return found
        return found._allowing(factor, lambda flips, _: flips * factor)

    def finished(self, found: Prediction, rounds: int | None) -> Prediction:
        """The prediction for a whole shot, from one whose rates are flips per period."""
        periods = self._long.rounds(self._long.fold.period.copies)
        count = self.noise.model.num_observables

        def rates(flips: Interval, times: float = periods, observables: int = count) -> Interval:
            ends = flips.value, flips.low, flips.high
            return Interval(*(rate_of(times * end, observables) for end in ends))

        def wider(flips: Interval) -> Interval:
            value, width = flips.value, flips.value * self._width_of_factors
            down, up = (math.hypot(end - value, width) for end in (flips.low, flips.high))
            return Interval(value, max(0.0, value - down), value + up)

        flips = wider(Interval(found.logical_error_rate, found.low, found.high))
        total, splits = rates(flips), found.splits
        return replace(
            found,
            logical_error_rate=total.value,
            low=total.low,
            high=total.high,
            estimator=rates(found.estimator),
            splits=splits
            and (rate_of(periods * splits[0], count), rate_of(periods * splits[1], count)),
            observables=tuple(rates(wider(each), observables=1) for each in found.observables),
            per_round=rates(flips, periods / (rounds or periods)),
            extrapolated_from=(
                self._long.rounds(self._near.copies),
                self._long.rounds(self._far.copies),
            ),
        )


def _for_near(options: EstimatorOptions) -> EstimatorOptions:
    return options.part(0.5, SETTINGS.time_share)


def _for_far(options: EstimatorOptions) -> EstimatorOptions:
    precision = max(1e-6, SETTINGS.precision_share * options.precision)
    return replace(options.part(0.5, 1.0), precision=precision)
