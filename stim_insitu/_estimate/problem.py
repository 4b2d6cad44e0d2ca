"""The moments of one or more circuits as a function of their faults' log rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, offsets, sum_by
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.moments import Matrix, Moments
from stim_insitu._model.model import Model

# A channel's load follows its rate up to the knee, and then bends towards full mixing.
_KNEE = 0.25
_HIGHEST_START = 0.45


@dataclass(frozen=True, eq=False)
class Point:
    """The model at some rates. `slope` is each fault's class weight differentiated by log rate."""

    probabilities: Floats
    gain: Floats  # Each probability differentiated by its log rate.
    slope: Floats
    class_weights: list[Floats]
    expected: Floats
    chain_slopes: Matrix | None = None  # Each row, differentiated by the unknowns of the leakage.


class Problem:
    """Several circuits' faults, and their rows of moments, laid end to end.

    Attributes:
        row_owner, source_owner: The experiment of each row, and of each noise source.
    """

    def __init__(self, moments: Sequence[Moments], constraints: Constraints) -> None:
        self.moments, self.constraints = list(moments), constraints
        self.models = [part.model for part in moments]
        self.fault_starts = offsets(np.array([len(model.faults) for model in self.models]))
        self.row_starts = offsets(np.array([len(part) for part in moments]))
        self.measured = np.concatenate([part.weights for part in moments])
        self.shots = np.concatenate([part.row_shots for part in moments])
        self.sizes = np.concatenate([part.sizes for part in moments])
        each = np.arange(len(moments))
        self.row_owner = np.repeat(each, np.diff(self.row_starts))
        self._source_starts = offsets(np.array([len(part.source_row) for part in moments]))
        self.source_owner = np.repeat(each, np.diff(self._source_starts))
        self.saturated = np.concatenate([part.saturated[: len(part)] for part in moments])
        unmix = [part.unmix for part in moments]
        self.unmix: Matrix = sparse.block_diag(unmix, format="csr") if unmix[1:] else unmix[0]
        self.unmix_squared: Matrix = self.unmix.power(2)
        # A fault that flips nothing is filed under row zero, with a slope of zero.
        classes = np.concatenate([model.class_of_fault for model in self.models])
        self.seen = classes >= 0
        first_row = np.repeat(self.row_starts[:-1], np.diff(self.fault_starts))
        self.row_of_fault = np.where(self.seen, classes + first_row, 0)

        load = self._each(_load, constraints.prior)
        start = np.minimum(load, _HIGHEST_START)
        unbent = np.where(start > _KNEE, _KNEE - _KNEE * np.log(2 - start / _KNEE), start)
        self._start = constraints.prior * np.where(
            load > _KNEE, unbent / np.maximum(load, _KNEE), 1
        )

    def __len__(self) -> int:
        return len(self.measured)

    def split(self, values: Array) -> list[Array]:
        """A value of each fault, model by model."""
        return np.split(values, self.fault_starts[1:-1])

    def split_rows(self, values: Array) -> list[Array]:
        """A value of each row, model by model."""
        return np.split(values, self.row_starts[1:])[:-1]

    def split_sources(self, values: Array) -> list[Array]:
        """A value of each noise source, model by model."""
        return np.split(values, self._source_starts[1:])[:-1]

    def by_row(self, values: Floats) -> Floats:
        """The sum of a value of each fault over each row's class."""
        return sum_by(self.row_of_fault, values * self.seen, len(self))

    def _each(self, function: Callable[[Model, Floats], Floats], values: Floats) -> Floats:
        parts = zip(self.models, self.split(values), strict=True)
        return np.concatenate([function(model, part) for model, part in parts])

    def at(self, log_factors: Floats, chains: Floats | None = None) -> Point:
        """The model at these log rates. `chains` is for a `LeakyProblem`."""
        constraints = self.constraints
        rates = self._start * np.exp(np.clip(log_factors, -200, 30))
        total = self._each(lambda m, p: m.sum_by_channel(p)[m.faults.channel], rates)
        probabilities, gain = rates, rates
        if total.max() > _KNEE:
            load = np.maximum(self._each(_load, rates), _KNEE)
            bend = np.exp(-np.minimum(load / _KNEE - 1, 12))
            shrink = np.minimum((2 - bend) * _KNEE / load, 1 / np.maximum(total, 1e-300))
            probabilities, gain = rates * shrink, rates * bend
        probabilities = np.where(constraints.free, probabilities, constraints.prior)
        slope = self._each(lambda m, p: m.slots.slopes(p), probabilities) * gain
        parts = zip(self.models, self.split(probabilities), strict=True)
        weights = [model.class_weights(part) for model, part in parts]
        expected = [part.expected(w) for part, w in zip(self.moments, weights, strict=True)]
        return Point(
            probabilities,
            gain * constraints.free,
            slope * (constraints.free & self.seen),
            weights,
            np.concatenate(expected),
        )

    def gradient(self, point: Point, by_class_weight: Sequence[Floats]) -> Floats:
        """Turns each model's derivative by its class weights into one by the log rates."""
        found = []
        parts = self.split(point.probabilities), self.split(point.gain), by_class_weight
        for model, rates, gain, by_class in zip(self.models, *parts, strict=True):
            by_slot = np.append(by_class, 0)[model.class_of_symptom[model.symptom_of_slot]]
            by_rate, channel = model.slots.gradient(rates, by_slot), model.faults.channel
            # Past the knee, a fault that rises holds back the others of its channel.
            held = model.sum_by_channel(by_rate * (gain - rates))[channel]
            share = rates / np.maximum(model.sum_by_channel(rates), 1e-300)[channel]
            found.append(by_rate * rates + held * share)
        return np.asarray(np.concatenate(found) * self.constraints.free)

    def coincidence(self, point: Point) -> Floats:
        """The variance that coincidences give each noise source: each column of `unmix`."""
        variances = []
        for part, weights in zip(self.moments, point.class_weights, strict=True):
            # A saturated detector makes nonsense of the larger sets that hold it.
            spoiled = part.saturated & (part.sizes[part.source_row] > 1)
            variances.append(np.where(spoiled, 1e2, part.coincidence(weights) / part.shots))
        return np.concatenate(variances)

    def agreements(self, point: Point, coincidence: Floats, expected: Floats) -> list[Agreement]:
        """Tests each model's moments against these weights of its rows."""
        parts = point.class_weights, self.split_sources(coincidence), self.split_rows(expected)
        return [Agreement.of(*part) for part in zip(self.moments, *parts, strict=True)]


def _load(model: Model, probabilities: Floats) -> Floats:
    return model.slots.load(probabilities)[model.faults.channel]
