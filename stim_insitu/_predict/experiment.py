"""An experiment that is sampled whole. `LongExperiment` has the same methods."""

from dataclasses import replace

import numpy as np

from stim_insitu._predict.counted import count_failures
from stim_insitu._predict.estimate import EstimatorOptions, estimate
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.prediction import Interval, Prediction, per_round
from stim_insitu._predict.rate_estimate import RateEstimate
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.splits import extreme_splits
from stim_insitu._shots.stream import ShotStream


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
        return [estimate(other, self._shot_decoder, options, rng) for other in others]

    def finished(self, found: Prediction, rounds: int | None) -> Prediction:
        """The prediction with its rate per round, if the rounds are known."""
        if rounds is None:
            return found
        selected = int(np.bitwise_count(self._shot_decoder.selection.observables).sum())
        count = self.noise.model.num_observables - selected
        ends = found.logical_error_rate, found.low, found.high
        return replace(found, per_round=Interval(*(per_round(x, rounds, count) for x in ends)))
