"""An experiment that is sampled whole. `LongExperiment` has the same methods."""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Ints
from stim_insitu._predict.allowance.misfit import Clumping, event_cumulants
from stim_insitu._predict.allowance.splits import extreme_splits
from stim_insitu._predict.counted import count_failures
from stim_insitu._predict.estimate import EstimatorOptions, estimate
from stim_insitu._predict.long.extrapolate import flips_of, rate_of, slope_of
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.prediction import Interval, Prediction, per_round
from stim_insitu._predict.rate_estimate import RateEstimate
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._shots.stream import ShotStream

# The flips are so many times as steep as the rate where that is 0.45.
_MOST_STEEPENING = 4.0


class WholeExperiment:
    """Noise with its decoder."""

    def __init__(self, noise: NoiseSampler, shot_decoder: ShotDecoder) -> None:
        self.noise, self._shot_decoder = noise, shot_decoder
        self.decoder_name = shot_decoder.name

    def count(self, stream: ShotStream, threads: int) -> tuple[int, int, int]:
        return count_failures(stream, self._shot_decoder, threads)

    def estimate(
        self, options: EstimatorOptions, rng: np.random.Generator, least: int
    ) -> RateEstimate:
        return estimate(self.noise, self._shot_decoder, options, rng, least=least)

    def extremes(self, options: EstimatorOptions, rng: np.random.Generator) -> list[RateEstimate]:
        """The estimates at the best and the worst split, or none if no split matters."""
        others = extreme_splits(self.noise, self._shot_decoder) or ()
        return [
            estimate(other, self._shot_decoder, options.part(0.5, of_time), rng)
            for other, of_time in zip(others, (0.5, 1.0), strict=False)
        ]

    def errors(self) -> Ints:
        """A number for each fault, equal for those that act alike, or -1 if it never matters."""
        model, symptoms = self.noise.model, self.noise.symptoms
        read = np.append(self._shot_decoder.detectors_read(), np.ones(model.num_observables, bool))
        seen = symptoms.where(read[symptoms.values])
        error = np.unique(seen.hashes(), return_inverse=True)[1]
        return np.asarray(np.where(seen.sizes > 0, error, -1)[model.symptom_of_fault])

    def with_allowance(
        self, found: Prediction, clumping: Clumping, rng: np.random.Generator
    ) -> Prediction:
        """The prediction with what a model may lack whose shots have this clumping."""
        rate, count = found.logical_error_rate, self.noise.model.num_observables
        power = found.budget.total.sensitivity if found.budget else 1.0
        # Near saturation the rate hardly moves, and its noisy slope says little of the flips'.
        power *= min(slope_of(rate, count) / flips_of(rate, count), _MOST_STEEPENING)
        factor = clumping.allowance(event_cumulants(self.noise.unscaled, rng), rate, power)
        if factor is None:
            return found
        return found._allowing(
            factor, lambda end, size: rate_of(factor * flips_of(end, size), size)
        )

    def finished(self, found: Prediction, rounds: int | None) -> Prediction:
        """The prediction with its rate per round, if the rounds are known."""
        if rounds is None:
            return found
        selected = int(np.bitwise_count(self._shot_decoder.selection.observables).sum())
        count = self.noise.model.num_observables - selected
        ends = found.logical_error_rate, found.low, found.high
        return replace(found, per_round=Interval(*(per_round(x, rounds, count) for x in ends)))
