"""How much more often a set of detectors flips as one than the model's classes account for.

The total weight of the errors that flip all of a set S is its *moment*,

    M(S) = 2**-|S| * sum over the nonempty subsets T of S of (-1)**|T| * ln(m_T),

where m_T is the mean of (-1)**(the parity of T). The *excess* of S is M(S) less the weights of the
model's classes that contain S, and less the moment that any fitted leakage gives S.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Hashes, Ints, Ragged
from stim_insitu._check.leakage import SETTINGS as LEAKAGE
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.shots import OrdinaryShots
from stim_insitu._check.tails import poisson_sigmas
from stim_insitu._estimate.moments import Moments
from stim_insitu._model.exclusive import hadamard

# The parities that are worked on at a time, which bounds the memory.
_PARITIES_AT_ONCE = 1 << 19
# The columns of the values that are summed over the classes that contain a set.
_FITTED, _WITH_EXCLUSION, _MEASURED, _COINCIDENCE, _UNREADABLE, _DRAWS = range(6)


@dataclass(frozen=True, eq=False)
class Excess:
    """The excess of some sets of one size.

    Attributes:
        sets: A row of detectors for each set.
        weight: The weight of the unknown errors that flip all of the set.
        variance: The variance of that estimate.
        null_variance: Its variance if there are no such errors.
        jump: The most that one shot adds to the estimate.
        sigmas: Its z-score if there are no such errors.
    """

    sets: Ints
    weight: Floats
    variance: Floats
    null_variance: Floats
    jump: Floats
    sigmas: Floats

    @staticmethod
    def of(sets: Ints, columns: Floats) -> "Excess":
        """From what `KnownClasses.excess` returns."""
        weight, variance, null_variance, jump = columns
        sigmas = poisson_sigmas(weight, null_variance, jump)
        return Excess(sets, weight, variance, null_variance, jump, sigmas)

    def take(self, rows: Array) -> "Excess":
        """The excess of the sets at these indices, or under this mask."""
        return Excess(*(getattr(self, field.name)[rows] for field in fields(self)))


class Estimator(Protocol):
    def measure(self, groups: Sequence[Ints]) -> list[Excess]:
        """The excess of each group, in one pass over the shots. A group has a row for each set."""


def moment_coefficients(num_subsets: int) -> Floats:
    """The coefficient of each subset's log mean in the moment of a set."""
    subsets = np.arange(num_subsets)
    signs = np.where(np.bitwise_count(subsets) % 2, -1, 1)
    return np.asarray(signs * (subsets > 0) / num_subsets)


def class_values(
    moments: Moments, fitted: Floats, measured: Floats, leaked: Floats | None = None
) -> Floats:
    """What `KnownClasses` needs of each class, from the fit's class weights and the moments'.

    `leaked` has leakage's part in each `measured` weight, and then draws of that part's error.
    """
    size = moments.model.num_classes
    copies = (moments.row_shots / moments.shots)[:size]
    # The rows after `size` are no classes: they correct for faults that exclude each other.
    values, with_leakage = np.zeros((len(fitted), _DRAWS)), fitted.copy()
    if leaked is not None:
        values = np.pad(values, ((0, 0), (0, leaked.shape[1] - 1)))
        values[:size, _DRAWS:], measured = leaked[:size, 1:], measured - leaked[:, 0]
        with_leakage[:size] += np.maximum(leaked[:size, 0], 0)
    values[:, _FITTED] = values[:, _WITH_EXCLUSION] = fitted
    values[:size, _WITH_EXCLUSION] += (measured - moments.expected(fitted))[:size]
    values[:size, _MEASURED] = measured[:size]
    values[:size, _COINCIDENCE] = moments.coincidence(with_leakage)[:size] * copies
    values[:size, _UNREADABLE] = (moments.spread(1.0 * moments.unreadable) > 0)[:size]
    return values


@dataclass(frozen=True, eq=False)
class KnownClasses:
    """What an excess is measured against.

    The classes' weights are their measured ones, so that a poor prior cannot pass for an unknown
    error. The fit gives only the shot noise, and the correction for faults that exclude each other.

    Attributes:
        classes_of: The classes of each detector.
        values: A row of `class_values` for each class.
        common_variance: The variance of a factor on all noise, which correlates every set.
    """

    classes_of: Ragged
    values: Floats
    common_variance: float

    def excess(
        self,
        sets: Ints,
        odd: Array,
        samples: Floats,
        leaked: Callable[[Ints], Floats] | None = None,
    ) -> Floats:
        """The rows `weight`, `variance`, `null_variance` and `jump` of `Excess`.

        `odd[i, mask]` is in how many of `samples[i]` that subset of `sets[i]` has odd parity.
        `leaked` gives `FittedLeakage.of_subsets` for the sets at some indices. A set that is far
        from significant even with leakage's part keeps that part in its weight.
        """
        step, columns = _PARITIES_AT_ONCE // odd.shape[1], np.zeros((4, len(sets)))
        for start in range(0, len(sets), step):
            rows = slice(start, start + step)
            columns[:, rows] = self._estimate(sets[rows], odd[rows], samples[rows])
        if leaked is not None:
            sifted = np.flatnonzero(Excess.of(sets, columns).sigmas > LEAKAGE.sifting_sigmas)
            for start in range(0, len(sifted), step):
                at = sifted[start : start + step]
                columns[:, at] = self._estimate(sets[at], odd[at], samples[at], leaked(at))
        return columns

    def _estimate(
        self, sets: Ints, odd: Array, shots: Floats, leaked: Floats | None = None
    ) -> tuple[Floats, ...]:
        num_subsets = odd.shape[1]
        flipping, containing = self._sum_classes(sets)
        is_odd = np.bitwise_count(np.arange(num_subsets)) % 2 == 1
        coefficients = moment_coefficients(num_subsets)

        # A mean within four standard errors of zero has no usable logarithm.
        floor = np.minimum(4 / np.sqrt(shots[:, None]), 1.0)
        means = np.abs(1 - 2 * (odd / shots[:, None]))
        readable = (means > floor).all(axis=1) & (containing[:, _UNREADABLE] == 0)
        means = np.maximum(means, floor)
        # Less the logarithm's bias.
        log_means = np.log(means) + (means**-2 - 1) / (2 * shots[:, None])
        of_leakage = np.zeros(len(sets))
        if leaked is not None:
            log_means -= leaked[..., 0]
            flipping -= leaked[..., 0] / 2
            # What more leakage adds to the set, it takes from the classes that contain the set.
            of_leakage = np.square(coefficients @ leaked[..., 1:] - containing[:, _DRAWS:]).sum(1)
        # A common factor of variance v adds 2 v w**2 to the log mean of a parity of weight w.
        common = 2 * self.common_variance * flipping**2 @ coefficients
        # Which faults exclude each other may be the prior's guess, so that may add no excess.
        explained = np.maximum(containing[:, _WITH_EXCLUSION], containing[:, _MEASURED])
        weight = (log_means @ coefficients - common - explained) * readable

        variance, jump = _one_shot_noise(means, coefficients)
        # Two guesses at the means without the excess. The larger variance is the safer.
        without_excess = np.minimum(means * np.exp(2 * np.clip(weight, 0, 5)[:, None] * is_odd), 1)
        by_the_fit = np.maximum(np.exp(-2 * flipping), floor)
        null_variance = np.maximum(
            _one_shot_noise(without_excess, coefficients)[0],
            _one_shot_noise(by_the_fit, coefficients)[0],
        )
        # The errors of the classes' weights, of the common factor's part, and of the bias.
        rest = containing[:, _COINCIDENCE] / shots + (common / 2) ** 2 + (jump / shots) ** 2 / 2
        rest += of_leakage
        return weight, variance / shots + rest, null_variance / shots + rest, jump / shots

    def _sum_classes(self, sets: Ints) -> tuple[Floats, Floats]:
        """The fitted weight that flips each subset, and the sums over the containing classes."""
        from stim_insitu._check.correlations.kernels import sum_over_classes

        classes_of, values = self.classes_of, self.values
        by_overlap = np.zeros((len(sets), 1 << sets.shape[1]))
        containing = np.zeros((len(sets), values.shape[1]))
        sum_over_classes(classes_of.starts, classes_of.values, sets, values, by_overlap, containing)
        flipping = (by_overlap.sum(axis=1, keepdims=True) - hadamard(by_overlap)) / 2
        return np.maximum(flipping, 0), containing


class ExcessEstimator:
    """Measures the excess of any sets of an unrolled model. `fitted` are its class weights."""

    def __init__(
        self,
        shots: OrdinaryShots,
        moments: Moments,
        fitted: Floats,
        common_variance: float,
        leakage: FittedLeakage | None = None,
    ) -> None:
        classes, size = moments.model.classes, moments.model.num_detectors
        self._shots, self._num_shots = shots, float(moments.counts.shots)
        self._leakage, leaked = leakage, None
        if leakage is not None:
            leaked = moments.reading() @ leakage.of_sets(moments.plan.parities.sets)
        self._known = KnownClasses(
            Ragged.from_pairs(classes.values, classes.rows, size),
            class_values(moments, fitted, moments.weights, leaked),
            common_variance,
        )

    def measure(self, groups: Sequence[Ints]) -> list[Excess]:
        from stim_insitu._check.correlations.kernels import count_subsets

        groups = [np.ascontiguousarray(sets, np.int64) for sets in groups]

        def add(sliced: Hashes, tables: list[Ints]) -> None:
            for sets, odd in zip(groups, tables, strict=True):
                count_subsets(sliced, sets, odd)

        tables = self._shots.tally([(len(sets), 1 << sets.shape[1]) for sets in groups], add)
        return [self._excess(*each) for each in zip(groups, tables, strict=True)]

    def _excess(self, sets: Ints, odd: Ints) -> Excess:
        leakage, samples = self._leakage, np.full(len(sets), self._num_shots)
        leaked = None if leakage is None else lambda rows: leakage.of_subsets(sets[rows])
        return Excess.of(sets, self._known.excess(sets, odd, samples, leaked))


def _one_shot_noise(means: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """The variance of one shot's part in each moment, and its largest size, by the delta method."""
    part_by_outcome = hadamard(coefficients / means) - coefficients.sum()
    chances = np.maximum(hadamard(means), 0) / len(coefficients)
    variance = np.einsum("ij,ij,ij->i", chances, part_by_outcome, part_by_outcome)
    return variance, np.abs(part_by_outcome).max(axis=1)
