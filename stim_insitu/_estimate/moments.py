"""From parity means to class weights, and the shot noise of the result.

For a set S of detectors, inclusion-exclusion over the logarithms of its subsets' means gives its
*moment*: the total weight of the classes that hold all of S. A moment's shot noise has two parts.
The faults of those classes fire a Poisson number of times, which every subset's moment shares.
Faults of other classes cover S between them by *coincidence*; that part's variance is exact here,
and it is taken as independent between sets.
"""

from functools import cache
from typing import TypeAlias

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, Ragged, sum_by
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.parts import BODY, NoiseSources, copies_of, part_of
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._estimate.rounds.mixture import Mixture
from stim_insitu._model.exclusive import hadamard
from stim_insitu._model.fold.period import Period

Matrix: TypeAlias = sparse.csr_array


@cache
def _signs(size: int) -> Floats:
    """The coefficient of each subset's log mean in a moment."""
    order = np.bitwise_count(np.arange(size)).astype(np.int64)
    return np.asarray((1 - 2 * (order & 1)) * (order > 0) / size)


def exact_means(parities: Parities, classes: Ragged, weights: Floats) -> Floats:
    """The mean of every parity set, if independent errors of these weights flip the classes."""
    sets, owners = parities.within(classes)
    terms = sum_by(sets, weights[owners], len(parities)) * (-2.0) ** parities.sets.sizes
    # Summing over subsets one detector at a time costs an addition for each entry, not 2**size.
    rows, without = parities.sets.rows, parities.without
    by_detector = Ragged.from_pairs(parities.sets.values, np.arange(len(rows)), 0)
    terms = np.append(terms, 0)
    for detector in range(len(by_detector)):
        entries = by_detector[detector]
        terms[rows[entries]] += terms[without[entries]]
    return np.asarray(np.exp(terms[:-1]))


def model_means(moments: Floats, table: Ints) -> Floats:
    """The mean parity of each subset in `table`, given the moment of every set."""
    return np.asarray(np.exp(np.clip(_model_logs(moments, table), -30, 0)))


def _model_logs(moments: Floats, table: Ints) -> Floats:
    size = table.shape[1]
    logs = moments[table] * (-2.0) ** np.bitwise_count(np.arange(size))
    logs[:, 0] = 0
    for bit in range(size.bit_length() - 1):
        halves = logs.reshape(len(logs), -1, 2, 1 << bit)
        halves[:, :, 1] += halves[:, :, 0]
    return np.asarray(logs)


def own_variance(weights: Floats) -> Floats:
    """The variance of one shot's estimate of a class's weight, were it the only class."""
    return np.asarray(np.expm1(4 * np.clip(weights, 0, 5)) / 4)


def containment(sets: Ints, owners: Ints, shape: tuple[int, int]) -> Matrix:
    return Matrix((np.ones(len(sets)), (sets, owners)), shape)


class Moments:
    """The measured moments of a model's classes, one a row; with `nulls`, the null moments too.

    A *null moment* is that of a single detector or a pair that some class holds, but that is no
    class itself. Once its supersets are subtracted its weight is zero under any rates. So it
    cancels noise in the other rows, and where it is not zero the model is wrong.

    The noise of `weights` has the covariance `diag(own_variance / row_shots) + unmix @
    diag(coincidence / shots) @ unmix.T`. The columns of `unmix` are the *noise sources*. They are
    the rows themselves, and if the model is folded a few more: see `NoiseSources`.

    Args:
        rounds: The factors of a folded model's rounds. The weights are then those at factor one.

    Attributes:
        rows: The parity set of each row. The first rows are the classes, in order.
        shots: The number of shots, as far as noise is concerned.
        row_shots: The same for each row. A folded model's body has a shot for each copy.
        class_factors: The mean factor that the rounds put on each class's weight.
        source_row: The row whose moment each noise source disturbs.
        signed_means: The measured mean of every parity set, over its copies.
        unmix: Takes moments to the rows' own weights, by subtracting their supersets'.
        weights: The measured weight of each row, pseudo-fault classes not yet subtracted.
        roughness: The relative shot noise of the smallest mean among each row's subsets.
        unreadable: The sources with a subset whose mean cannot be told from zero.
        saturated: Those of them for which more shots would not help much: it is close to zero.
            Like `unreadable`, it starts with the rows.
    """

    def __init__(
        self,
        plan: Plan,
        counts: Counts,
        rounds: RoundFactors | None = None,
        *,
        nulls: bool = False,
        most_shots: float = np.inf,
    ) -> None:
        plan.accept(counts)
        model, parities = plan.model, plan.parities
        self.plan, self.model, self.counts = plan, model, counts
        self.shots = min(float(counts.shots), most_shots)
        extra = (parities.sets.sizes <= 2) & nulls
        extra[parities.of_class] = False
        self.rows = np.append(parities.of_class, np.flatnonzero(extra))
        self.sizes = parities.sets.sizes[self.rows]
        self._tables = list(parities.subsets(self.rows))
        self.holds = containment(
            *parities.within(model.classes), (len(parities), len(model.classes))
        )
        own = self.holds[self.rows]
        within_nulls = parities.within(parities.sets.take(self.rows[model.num_classes :]))
        shape = (len(parities), len(self.rows) - model.num_classes)
        self.mix = sparse.hstack(
            [own[:, : model.num_classes], containment(*within_nulls, shape)[self.rows]],
            format="csr",
        )
        self.unmix = self._unmix_rows = _inverse(self.mix)
        self._pseudo_fault_part = self.unmix @ own[:, model.num_classes :]

        self.rounds_are_alike = rounds is None or rounds.are_alike
        self.class_factors: Floats = np.ones(len(model.classes))
        self.source_row = np.arange(len(self))
        self._source_copies: Array = np.ones(len(self))
        self.row_shots: Floats = np.full(len(self), self.shots)
        if model.fold is None:
            self.signed_means: Floats = 1 - 2 * (counts.odd / float(counts.shots))
            self.weights, smallest = self._read(self.unsigned(self.signed_means), counts.shots)
        else:
            self.weights, smallest = self._read_folded(model.fold.period, rounds)
        noise = (float(counts.shots) * self._source_copies) ** -0.5
        roughness = noise * np.sqrt(1 - smallest**2) / np.maximum(smallest, noise)
        self.roughness: Floats = roughness[: len(self)]
        self.unreadable: Bools = smallest < 4 * noise
        self.saturated: Bools = self.unreadable & (smallest + 3 * noise < 0.5)

    def _read(self, means: Floats, samples: float) -> tuple[Floats, Floats]:
        """Each row's weight, and the smallest mean among its subsets."""
        logs = np.append(self.logs(means, samples), 0)
        moments, smallest = np.zeros(len(self)), np.zeros(len(self))
        for at, table in self._tables:
            moments[at] = logs[table] @ _signs(table.shape[1])
            smallest[at] = means[table[:, 1:]].min(axis=1)
        return self.unmix @ moments, smallest

    def _read_folded(self, period: Period, rounds: RoundFactors | None) -> tuple[Floats, Floats]:
        """Reads each row from its own part's view, and sets the noise sources up for that."""
        sets = self.plan.parities.sets
        samples = float(self.counts.shots) * copies_of(period, np.arange(3))
        signed = 1 - 2 * (np.array(self.plan.views(self.counts)) / samples[:, None])
        set_parts = part_of(period, sets.values[sets.starts[:-1]])
        self.signed_means = signed[set_parts, np.arange(len(sets))]
        means, parts = self.unsigned(signed).copy(), set_parts[self.rows]
        mixture = None
        if rounds is not None and not rounds.are_alike:
            mixture = Mixture(self.model, rounds)
            means[BODY] = mixture.unmixed(means[BODY], self._set_weights)
        weights, smallest = np.stack(list(map(self._read, means, samples)), axis=1)
        weights = weights[parts, np.arange(len(self))]

        sources = NoiseSources.of(period, sets.take(self.rows), self.unmix)
        self.unmix, self.source_row = sources.unmix, sources.row
        self._source_copies = 1.0 * copies_of(period, sources.part)
        self.row_shots = self.shots * self._source_copies[: len(self)]
        if mixture is not None:
            real = slice(self.model.num_classes)
            factor, relative_variance = mixture.of_classes(parts[real])
            weights[real] /= factor
            self.class_factors[real] = factor
            # A variance v on top of w / n is the noise of n / (1 + n v / w) shots.
            shots = self.row_shots[real] * factor
            self.row_shots[real] = shots / (1 + shots * relative_variance * np.abs(weights[real]))
        return weights, smallest[sources.part, sources.row]

    def _set_weights(self, class_weights: Floats) -> Floats:
        """For every parity set, the total weight of the classes that flip it."""
        moments, result = self.holds @ class_weights, np.zeros(len(self.plan.parities))
        for _, table in self._tables:
            result[table[:, 1:]] = _model_logs(moments, table)[:, 1:] / -2
        return result

    def reading(self) -> Matrix:
        """The matrix that takes the log mean of every parity set to the rows' weights."""
        rows, sets, signs = [], [], []
        for at, table in self._tables:
            rows.append(np.repeat(at, table.shape[1] - 1))
            sets.append(table[:, 1:].ravel())
            signs.append(np.tile(_signs(table.shape[1])[1:], len(at)))
        entries = np.concatenate(signs), (np.concatenate(rows), np.concatenate(sets))
        return Matrix(self._unmix_rows @ Matrix(entries, (len(self), len(self.plan.parities))))

    def unsigned(self, means: Floats) -> Floats:
        """The means without the signs that the model's certain flips give them."""
        return np.abs(means) if self.model.overmixed.any() else means

    def logs(self, means: Floats, samples: float) -> Floats:
        """The logarithms of means of so many samples, kept finite and rid of their bias."""
        clipped = np.maximum(means, min(samples**-0.5, 0.5))
        bias = np.minimum((clipped**-2 - 1) / (2 * samples), 0.5)
        return np.asarray(np.log(clipped) + bias * self.counts.is_sampled)

    def __len__(self) -> int:
        return len(self.rows)

    def expected(self, class_weights: Floats) -> Floats:
        """What `weights` would be without shot noise, given the weights of all classes."""
        real = self.model.num_classes
        result: Floats = self._pseudo_fault_part @ class_weights[real:]
        result[:real] += class_weights[:real]
        return result

    def coincidence(self, class_weights: Floats) -> Floats:
        """For each noise source, the variance of one shot's moment beyond the Poisson part."""
        moments = self.holds @ class_weights
        variance = np.zeros(len(self.rows))
        for at, table in self._tables:
            size = table.shape[1]
            means = np.maximum(model_means(moments, table), 1e-4)
            influence = hadamard(_signs(size) / means)
            chance = hadamard(means) / size
            variance[at] = np.einsum("ij,ij,ij->i", chance, influence, influence) - size**-2.0
        poisson = (self.holds @ own_variance(class_weights))[self.rows]
        variance = np.maximum(variance - poisson, 1e-3 * poisson + 1e-14)
        return np.asarray(variance[self.source_row] / self._source_copies)

    def spread(self, variance: Array) -> Floats:
        """The variance of each row's weight, given that of each noise source."""
        return np.asarray(self.unmix.power(2) @ variance)


def _inverse(mix: Matrix) -> Matrix:
    """The inverse of one plus a nilpotent matrix, as its series."""
    one = sparse.eye_array(mix.shape[0], format="csr")
    step = one - mix
    result, term = one, step
    while term.nnz:
        result, term = result + term, term @ step
    return Matrix(result)
