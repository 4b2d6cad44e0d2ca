"""How much more often a set of detectors flips as one than the model's classes account for."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Hashes, Ints, Ragged
from stim_insitu._check.shots import OrdinaryShots
from stim_insitu._check.tails import poisson_sigmas
from stim_insitu._estimate.moments import Moments
from stim_insitu._model.exclusive import hadamard

_PIECE = 1 << 19


@dataclass(frozen=True, eq=False)
class Excess:
    """For sets of one size, the weight of the unknown errors that flip all of a set.

    Attributes:
        variance: That of the weight.
        null_variance: The same, were there no such errors.
        jump: The most that one shot adds to the weight.
    """

    sets: Ints
    weight: Floats
    variance: Floats
    null_variance: Floats
    jump: Floats
    sigmas: Floats

    def take(self, rows: Array) -> "Excess":
        return Excess(*(getattr(self, field.name)[rows] for field in fields(self)))


class Gauge:
    """Measures sets by their moments, as `Moments` does the classes.

    What the classes account for is taken from their own measured moments, so that a poor prior
    cannot pass for an unknown error. The fit gives only the ghosts and the noise.
    """

    def __init__(
        self, shots: OrdinaryShots, moments: Moments, fitted: Floats, common_variance: float
    ) -> None:
        model, real = moments.model, moments.model.num_classes
        self._shots, self._number, self._common = shots, moments.counts.shots, common_variance
        classes = model.classes
        self._holders = Ragged.from_pairs(classes.values, classes.rows, model.num_detectors)
        # The columns are the fitted weight; the measured one, with and without ghosts; the noise
        # that coincidences give it; and whether it could not be measured.
        self._values = np.zeros((len(classes), 5))
        self._values[:, :2] = fitted[:, None]
        self._values[:real, 1] += (moments.weights - moments.expected(fitted))[:real]
        self._values[:real, 2] = moments.weights[:real]
        self._values[:real, 3] = moments.coincidence(fitted)[:real]
        self._values[:real, 4] = (moments.spread(1.0 * moments.unreadable) > 0)[:real]

    def measure(self, families: Sequence[Ints]) -> list[Excess]:
        """Takes one pass over the shots. A family has a row of detectors for each set."""
        from stim_insitu._check.correlations.kernels import count_subsets

        families = [np.ascontiguousarray(sets, np.int64) for sets in families]

        def add(sliced: Hashes, tables: list[Ints]) -> None:
            for sets, odd in zip(families, tables, strict=True):
                count_subsets(sliced, sets, odd)

        tables = self._shots.tally([(len(sets), 1 << sets.shape[1]) for sets in families], add)
        found = []
        for sets, odd in zip(families, tables, strict=True):
            step, columns = _PIECE // odd.shape[1], np.zeros((4, len(sets)))
            for start in range(0, len(sets), step):
                piece = slice(start, start + step)
                columns[:, piece] = self._judge(sets[piece], odd[piece])
            weight, variance, null, jump = columns
            sigmas = poisson_sigmas(weight, null, jump)
            found.append(Excess(sets, weight, variance, null, jump, sigmas))
        return found

    def _judge(self, sets: Ints, odd: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        from stim_insitu._check.correlations.kernels import sum_over_classes

        shots, size, holders = self._number, odd.shape[1], self._holders
        overlaps, holding = np.zeros(odd.shape), np.zeros((len(sets), self._values.shape[1]))
        sum_over_classes(holders.starts, holders.values, sets, self._values, overlaps, holding)
        _, with_ghosts, without_ghosts, coincidence, unreadable = holding.T
        flipping = (overlaps.sum(axis=1, keepdims=True) - hadamard(overlaps)) / 2
        is_odd = np.bitwise_count(np.arange(size)) % 2 == 1
        signs = np.where(is_odd, -1, 1) * (np.arange(size) > 0) / size

        floor = min(4 / np.sqrt(shots), 1.0)
        means = np.abs(1 - 2 * (odd / shots))
        readable = (means.min(axis=1) > floor) & (unreadable == 0)
        means = np.maximum(means, floor)
        logs = np.log(means) + (means**-2 - 1) / (2 * shots)
        common = 2 * self._common * np.maximum(flipping, 0) ** 2 @ signs
        # Which faults exclude each other may be the prior's guess, so no ghost may add to this.
        weight = (logs @ signs - common - np.maximum(with_ghosts, without_ghosts)) * readable

        variance, jump = _noise(means, signs)
        removed = np.minimum(means * np.exp(2 * np.clip(weight, 0, 5)[:, None] * is_odd), 1)
        modelled = np.maximum(np.exp(-2 * np.maximum(flipping, 0)), floor)
        null = np.maximum(_noise(removed, signs)[0], _noise(modelled, signs)[0])
        rest = coincidence / shots + (common / 2) ** 2 + (jump / shots) ** 2 / 2
        return weight, variance / shots + rest, null / shots + rest, jump / shots


def _noise(means: Floats, signs: Floats) -> tuple[Floats, Floats]:
    """The variance of a shot's part in a moment, and its largest size, given the parity means."""
    part = hadamard(signs / means) - signs.sum()
    chances = np.maximum(hadamard(means), 0) / len(signs)
    return np.einsum("ij,ij,ij->i", chances, part, part), np.abs(part).max(axis=1)
