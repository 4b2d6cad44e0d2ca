"""The likelihood of the patterns in windows of detectors.

On a window, the classes fall into bins by the mask `m` of its detectors that they flip. With `b[m]`
the total weight of a bin and `H` the Walsh-Hadamard transform, the mean parities and the exact
probabilities of the patterns are

    means = exp(H b - sum(b)),    P = H means / 2**size.

The *composite* log likelihood is `sum(count * log P)` over all windows and patterns.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints, Ragged, sum_by
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.patterns import Patterns
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import CLASS_WINDOWS, margin_of, shifted_copies, single_detectors
from stim_insitu._model.exclusive import hadamard

# This share of the shots is taken to be uniformly random, far above the transform's rounding.
_UNIFORM_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class _Group:
    """The windows of one size. `bins` takes the sets' weights to every window's `b`, end to end."""

    bins: sparse.csr_array
    cells: Ints  # The place of each subset among those of all windows.
    counts: Floats
    totals: Floats  # The shots times the copies, as a column.

    def log_means(self, weights: Floats) -> Floats:
        table = hadamard((self.bins @ weights).reshape(self.counts.shape))
        return np.asarray(table - table[:, :1])

    def by_weight(self, by_log_mean: Floats) -> Floats:
        """Turns a derivative by each subset's log mean into one by each set's weight."""
        table = hadamard(by_log_mean)
        return np.asarray(self.bins.T @ (table - table[:, :1]).ravel())


class WindowLikelihood:
    """The composite likelihood as a function of the weights of a model's classes.

    An error of a folded model's body stands for all its copies.

    Args:
        more_sets: Further errors, whose weights follow those of the classes.

    Attributes:
        shots: The number that the patterns were counted in.
        overlap: In how many windows the mean detector lies, of those that lie in any.
    """

    def __init__(self, plan: Plan, patterns: Patterns, more_sets: Ragged | None = None) -> None:
        model, windows = plan.model, patterns.windows
        sets = (
            model.classes if more_sets is None else Ragged.concatenate([model.classes, more_sets])
        )
        symptoms = model.inverted_symptoms(model.faults.prior)
        inverted = sum_by(model.class_of_symptom + 1, symptoms, len(sets) + 1)[1:]
        origin, size = np.arange(len(sets)), len(sets)
        if plan.period is not None:
            sets, origin = shifted_copies(sets, plan.period, 2 * margin_of(sets, plan.period) + 1)
        members = windows.detectors
        # Only the detectors that some set flips are numbered, however long the experiment is.
        used, columns = np.unique(np.append(members.values, sets.values), return_inverse=True)
        bits = 2 ** (np.arange(len(members.values)) - members.starts[members.rows])
        reads = sparse.csr_array(
            (bits, columns[: len(bits)], members.starts), (len(members), len(used))
        )
        flips = sparse.csr_array(
            (np.ones_like(sets.values), columns[len(bits) :], sets.starts), (len(sets), len(used))
        )
        self.windows, self.shots = windows, patterns.shots
        self.overlap = float(members.sizes @ windows.copies / _num_seen(plan))
        self._groups = []
        for width in np.unique(members.sizes).tolist():
            chosen = np.flatnonzero(members.sizes == width)
            masks = (reads[chosen] @ flips.T).tocoo()
            cells = (masks.row.astype(np.int64) << width) + masks.data
            bins = sparse.csr_array(
                (np.ones(masks.nnz), (cells, origin[masks.col])), (len(chosen) << width, size)
            )
            # Errors that are all but certain only rename the patterns.
            certain = np.zeros(len(chosen), np.int64)
            np.bitwise_xor.at(
                certain, masks.row, masks.data * (inverted[origin[masks.col]] % 2 > 0)
            )
            cells = windows.starts[chosen, None] + np.arange(1 << width)
            counts = patterns.histogram[cells[:, :1] + (np.arange(1 << width) ^ certain[:, None])]
            totals = counts.sum(axis=1, keepdims=True)
            self._groups.append(_Group(bins, cells, counts.astype(float), totals.astype(float)))

    @staticmethod
    def of(plan: Plan, counts: Counts) -> "WindowLikelihood | None":
        """That of the windows around the classes, or None if the counts lack them."""
        patterns = counts.patterns.get(CLASS_WINDOWS)
        return None if patterns is None else WindowLikelihood(plan, patterns)

    @staticmethod
    def of_detectors(plan: Plan, counts: Counts) -> "WindowLikelihood":
        """That of each detector by itself, which all counts hold."""
        windows = single_detectors(plan.classes, plan.period)
        fired = counts.fired[windows.first]
        for at in np.flatnonzero(windows.copies > 1):
            fired[at] = counts.fired[windows.first[at] :: windows.stride][
                : windows.copies[at]
            ].sum()
        histogram = np.stack([counts.shots * windows.copies - fired, fired], axis=1)
        return WindowLikelihood(plan, Patterns(windows, histogram.ravel(), counts.shots))

    def at(self, weights: Floats, log_means: Floats | None = None) -> "WindowPoint":
        """`log_means` is what other noise adds to each subset's, in the order of the patterns."""
        added = np.zeros(self.windows.starts[-1]) if log_means is None else log_means
        return WindowPoint(self._groups, weights, added)

    def per_shot(self, weights: Floats, log_means: Floats | None = None) -> float:
        """The log likelihood of one shot, with each detector counted once."""
        best = sum(
            _sum_of_logs(group.counts, group.counts / group.totals) for group in self._groups
        )
        return float(best - self.at(weights, log_means).divergence) / self.overlap / self.shots


def _sum_of_logs(counts: Floats, values: Floats) -> float:
    """`sum(counts * log(values))`, where a count of zero adds nothing."""
    return float(np.vdot(counts, np.log(np.maximum(values, 1e-300))))


def _num_seen(plan: Plan) -> int:
    """The number of a shot's detectors that some class flips."""
    seen, period = np.unique(plan.classes.values), plan.period
    if period is None:
        return len(seen)
    return len(seen) + (period.copies - 1) * int(
        ((seen >= period.start) & (seen < period.end)).sum()
    )


@cache
def _noise_table() -> tuple[Floats, Floats]:
    """`log(mean)`, and the expectation of `n log(n / mean)` for a Poisson count `n`."""
    means, n = np.geomspace(1e-12, 200, 400), np.arange(1, 400)[:, None]
    chances = np.exp(n * np.log(means) - means - np.cumsum(np.log(n), axis=0))
    return np.log(means), (chances * n * np.log(n / means)).sum(axis=0)


class WindowPoint:
    """The composite likelihood at some weights.

    Attributes:
        divergence: `sum(count * log(count / expected count))`: the negative log likelihood, less
            the least that any model could have.
        score, score_of_log_means: The derivatives of the log likelihood by each weight, and by
            each log mean that is added.
    """

    def __init__(self, groups: list[_Group], weights: Floats, added: Floats) -> None:
        self.divergence, self.score = 0.0, np.zeros(len(weights))
        self.score_of_log_means = np.zeros(len(added))
        self._parts = []
        for group in groups:
            means, size = (
                np.exp(group.log_means(weights) + added[group.cells]),
                group.cells.shape[1],
            )
            chances = (np.maximum(hadamard(means), 0) + _UNIFORM_SHARE) / size
            ratios = group.counts / (group.totals * chances)
            self.divergence += _sum_of_logs(group.counts, ratios)
            by_log_mean = means * hadamard(group.totals * (ratios - 1)) / size
            self.score += group.by_weight(by_log_mean)
            self.score_of_log_means[group.cells] = by_log_mean
            self._parts.append((group, means, chances))

    @property
    def noise_divergence(self) -> float:
        """The divergence that shot noise alone would give, on average."""
        logs = (np.log(group.totals * chances) for group, _, chances in self._parts)
        # A window's counts have a fixed sum, which takes one of their degrees of freedom.
        return sum(float(np.interp(each, *_noise_table()).sum() - len(each) / 2) for each in logs)

    @property
    def dispersion(self) -> float:
        """How many times as far from the shots the model is as shot noise explains."""
        return self.divergence / max(self.noise_divergence, 1.0)

    def information_times(self, direction: Floats) -> Floats:
        """Fisher's information, times a change of the weights."""
        result = np.zeros(len(direction))
        for group, means, chances in self._parts:
            # A tenth of a count a window keeps the patterns that never occur from counting.
            curvature = group.totals / (chances + 0.1 / group.totals / means.shape[1])
            change = hadamard(means * group.log_means(direction)) / means.shape[1]
            result += group.by_weight(means * hadamard(curvature * change) / means.shape[1])
        return result
