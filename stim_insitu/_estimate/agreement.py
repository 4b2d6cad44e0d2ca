"""The short form of `check`: whether the counts agree with a fitted model."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.statistics import normal_tail, poisson_deviance
from stim_insitu._counts.parities import MAX_ORDER
from stim_insitu._estimate.moments import Moments, own_variance
from stim_insitu._estimate.parts import pair_products
from stim_insitu._model.model import Model

# Each test calls a correct model inconsistent at most this often. `check` makes eight in all.
FALSE_ALARMS_PER_TEST = 0.00125


class FurtherRows(NamedTuple):
    """The distant pairs of a model with leakage.

    Attributes:
        level_sigmas: How significantly the noise of whole shots varies. This takes the place of
            the events' variance, to which leakage adds more pairs than are counted.
    """

    residuals: Floats
    variances: Floats
    shots: Floats
    level_sigmas: float


@dataclass(frozen=True, eq=False)
class Agreement:
    """P-values of tests on the counts. Each errs on the side of the model.

    Attributes:
        p_values: `residuals` tests the rows' mean squared residual, `worst_residual` the largest,
            and `event_variance` how much the number of events varies from shot to shot.
        event_variance: That variance, measured and as the model's pairs explain it.
    """

    p_values: dict[str, float]
    event_variance: tuple[float, float]

    @property
    def consistent(self) -> bool:
        return min(self.p_values.values()) >= FALSE_ALARMS_PER_TEST

    @staticmethod
    def untested() -> "Agreement":
        """That of shots which show no class, and so cannot refute the model."""
        tests = ("residuals", "worst_residual", "event_variance")
        return Agreement(dict.fromkeys(tests, 1.0), (math.nan, math.nan))

    @staticmethod
    def of(
        moments: Moments,
        class_weights: Floats,
        coincidence: Floats,
        expected: Floats | None = None,
        pairs: FurtherRows | None = None,
    ) -> "Agreement":
        """Compares the moments with the model. `coincidence` is their variance by that name.

        Args:
            expected: The rows' weights, if they are not those that the class weights give.
        """
        expected = moments.expected(class_weights) if expected is None else expected
        shots = moments.row_shots
        variance = own_variance(np.abs(expected)) / shots + moments.spread(coincidence)
        # The logarithm of a small mean strays further than its slope says.
        variance *= (1 + 4 * moments.roughness) ** 2
        # This keeps a single event in a rare class from looking like many sigmas.
        variance += (3 / shots) ** 2 + 1e-20
        usable = moments.spread(1.0 * moments.unreadable) == 0
        residual = (moments.weights - expected) * usable
        measured, explained, error = event_variance(moments, class_weights)
        excess = abs(measured - explained) / error
        p_bulk = _p_value_of_mean((residual**2 / variance)[usable])
        if pairs is not None:
            # No rate takes up the pairs' residuals, so mixing them with the rows' would hide them.
            of_pairs = _p_value_of_mean(pairs.residuals**2 / (pairs.variances + 9 / pairs.shots**2))
            p_bulk, excess = min(1.0, 2 * p_bulk, 2 * of_pairs), pairs.level_sigmas
            residual, variance, shots = map(np.append, (residual, variance, shots), pairs[:3])
            usable = np.append(usable, np.ones(len(pairs.shots), bool))
        size = max(1, int(usable.sum()))
        # Counts have a Poisson tail, which is longer than the normal one.
        count = (variance * shots**2)[usable]
        rise = np.abs(residual * shots)[usable] / count
        deviance = poisson_deviance(count, count * rise)
        worst = math.sqrt(max(0.0, deviance.max(initial=0)))
        return Agreement(
            p_values={
                "residuals": p_bulk,
                "worst_residual": min(1.0, 2 * size * normal_tail(worst)),
                "event_variance": 2 * normal_tail(excess) if math.isfinite(excess) else 1.0,
            },
            event_variance=(measured, explained),
        )


def _p_value_of_mean(squares: Floats) -> float:
    """Of squared residuals, by Wilson and Hilferty's approximation of chi-square."""
    size = max(1, len(squares))
    # Neighbouring rows are correlated, so they count as a quarter as many independent ones.
    width = 2 / (9 * max(1.0, size / 4))
    return normal_tail(((squares.sum() / size) ** (1 / 3) - 1 + width) / math.sqrt(width))


def pair_moments(model: Model, class_weights: Floats) -> sparse.csr_array:
    """Detectors by detectors: the weight of the classes that flip both."""
    classes = model.classes
    shape = (len(classes), model.num_detectors)
    holds = sparse.csr_array((np.ones(len(classes.values)), classes.values, classes.starts), shape)
    return sparse.csr_array(holds.T @ sparse.diags_array(class_weights) @ holds)


def event_variance(moments: Moments, class_weights: Floats) -> tuple[float, float, float]:
    """The variance of the events in a shot; the same without distant pairs; a standard error."""
    histogram: Ints = moments.counts.events
    # The pairs within a class of more than MAX_ORDER detectors are not all counted.
    is_counted = moments.model.classes.sizes[: moments.model.num_classes].max() <= MAX_ORDER
    if not (moments.counts.is_sampled and histogram.any() and is_counted) or moments.shots < 30:
        return math.nan, math.nan, math.nan
    share = histogram / moments.counts.shots
    events = np.arange(len(share))
    centred = events - share @ events
    measured = float(share @ centred**2)
    parities, means = moments.plan.parities, moments.signed_means
    sizes, first = parities.sets.sizes, parities.sets.starts[:-1]
    alone = 1 - 2 * moments.counts.fired / moments.counts.shots
    a, b = (parities.sets.values[first[sizes == 2] + k] for k in (0, 1))
    copies, products = pair_products(moments.model, alone, a, b)
    explained = (1 - alone**2).sum() / 4 + (copies * (means[sizes == 2] - products)).sum() / 2
    # Exclusive faults also anticorrelate pairs that share no class, and these were not counted.
    real = moments.model.num_classes
    if len(class_weights) > real:
        pairs = sparse.triu(pair_moments(moments.model, class_weights), 1).tocoo()
        rest = ~np.isin(pairs.row * np.int64(len(alone)) + pairs.col, a * len(alone) + b)
        copies, products = pair_products(moments.model, alone, pairs.row[rest], pairs.col[rest])
        explained += (copies * products) @ np.expm1(4 * pairs.data[rest]) / 2
    fourth = max(float(share @ centred**4) - measured**2, measured**2)
    return measured, float(explained), math.sqrt(fourth / moments.shots) + 3 / moments.shots
