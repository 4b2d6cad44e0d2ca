"""From each experiment's prediction and count to the rates by distance, and their warnings."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from stim_insitu._base.errors import command
from stim_insitu._predict.prediction import Interval, Prediction
from stim_insitu._predict.rate_estimate import binomial
from stim_insitu._scaling.experiments import Memory
from stim_insitu._scaling.levels import Level, levels_of
from stim_insitu._scaling.points import counted_point, predicted_point
from stim_insitu._scaling.result import DistanceRate, ExperimentRate, Suppression
from stim_insitu._scaling.suppression import suppression


class Outcomes:
    """The predictions, and the failures and shots of the experiments that were counted.

    Attributes:
        levels: The predicted ones.
    """

    def __init__(
        self, predictions: Mapping[Memory, Prediction], counts: Mapping[Memory, tuple[int, int]]
    ) -> None:
        self._predictions, self._counts = predictions, counts
        # These samples only carry errors along, so they need no seed of the user.
        rng = np.random.default_rng(0)
        self._points = {m: predicted_point(p, m.rounds, rng) for m, p in predictions.items()}
        counted = {
            each: counted_point(*count, each.rounds, each.source.num_observables, rng)
            for each, count in counts.items()
        }
        self._saturated = [
            each.name
            for each, point in self._points.items()
            if point.is_saturated or counted.get(each, point).is_saturated
        ]
        self.levels = levels_of(self._points)
        self._counted = {each.distance: each for each in levels_of(counted)}

    def distances(self) -> tuple[DistanceRate, ...]:
        def rates(level: Level | None) -> tuple[Interval | None, Interval | None]:
            if level is None:
                return None, None
            line, count = level.line, level.observables
            ends = line.ends.rate_interval(count) if line.ends else None
            return line.per_round.rate_interval(count), ends

        found = []
        for level in self.levels:
            predicted, ends = rates(level)
            counted, counted_ends = rates(self._counted.get(level.distance))
            assert predicted is not None
            rounds = tuple(sorted({each.rounds for each in level.memories}))
            own = predicted, counted, rounds, ends, counted_ends
            found.append(DistanceRate(level.distance, *own, level.observables))
        return tuple(found)

    def suppression(self, levels: Sequence[Level]) -> Suppression:
        distances = tuple(each.distance for each in levels)
        counted = [self._counted[each] for each in distances if each in self._counted]
        if len(levels) < 2:
            return Suppression(distances, None, None)
        is_counted = len(counted) == len(levels)
        return Suppression(
            distances,
            suppression(levels).interval(),
            suppression(counted).interval() if is_counted else None,
        )

    def steps(self) -> tuple[Suppression, ...]:
        return tuple(map(self.suppression, pairwise(self.levels)))

    def experiments(self) -> tuple[ExperimentRate, ...]:
        levels, found = {each.distance: each for each in self.levels}, []
        for memory, prediction in self._predictions.items():
            level, count = levels[memory.distance], self._counts.get(memory)
            series = list(dict.fromkeys(each.series for each in level.memories))
            rate = Interval(prediction.logical_error_rate, prediction.low, prediction.high)
            found.append(
                ExperimentRate(
                    name=memory.name,
                    distance=memory.distance,
                    rounds=memory.rounds,
                    series=series.index(memory.series),
                    shots=count[1] if count else memory.fit.shots if memory.fit else None,
                    failures=count[0] if count else None,
                    predicted=rate,
                    counted=Interval(*binomial(*count)) if count else None,
                    used=self._points[memory] in level.line.used,
                )
            )
        return tuple(found)

    def doubts(self, *, is_scaled: bool) -> Iterator[str]:
        """The reasons not to take the rates at face value."""
        if self._saturated:
            yield (
                f"In {', '.join(self._saturated)}: The observables may be coin tosses, which say "
                "nothing of the error per round. Such a point is left out if its series has others."
            )
        if len({line.ends is None for each in self.levels for line in each.lines}) > 1:
            yield (
                "Some patches or bases were run for several numbers of rounds and some for one, so "
                "only some errors per round hold preparation and readout. Lambda and the means may "
                "be off. Run each for two numbers of rounds or more."
            )
        if 0 < len(self._counts) < len(self._predictions):
            names = ", ".join(each.name for each in self._predictions if each not in self._counts)
            yield f"The counted figures leave out {names}, for lack of observable flips."
        for each in () if is_scaled else self.distances():
            predicted, counted = each.predicted, each.counted
            if counted and (counted.low > predicted.high or counted.high < predicted.low):
                yield (
                    f"At distance {each.distance} the shots disagree with the prediction: the "
                    f"error per round is counted as {counted}, but the model gives {predicted}. "
                    f"{command('check')} looks for noise that the model lacks."
                )
