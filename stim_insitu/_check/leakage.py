"""A fit's leakage as the tests need it: what it adds to any set of detectors, and how surely.

Leakage adds its own term to the log mean of every parity. So it adds to the moment of every set,
and to the measured weight of every class.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats, Ints, Ragged
from stim_insitu._base.table import Table
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._estimate.leakage.pairs import PAIR_SIGNS
from stim_insitu._leakage import summary
from stim_insitu._leakage.means.means import LeakageMeans
from stim_insitu._leakage.rates import LEAK_COLUMNS
from stim_insitu._model.fold.period import Period


@dataclass(frozen=True)
class AllowanceSettings:
    """The constants of the allowance for leakage.

    Attributes:
        draws: The draws of the fitted leakage's error that give its variance. Each costs a pass.
        step: The share of a draw over which a derivative is taken.
        sifting_sigmas: Leakage only adds to a set's moment, so its part is computed only for the
            sets whose excess is above this z-score without it. No test fails below 3.
        grid: A sum over lags, or over an episode's lengths, is taken on so many geometric steps.
        lifetimes: Episodes are followed for so many lifetimes, which one in 10**9 outlasts.
        largest_episode: The events of an episode are counted up to this, which bounds the memory.
        largest_shots_ratio: The fit's error is not all shot noise, so it is scaled up to fewer
            shots by no more than this ratio. Else a small sample could refute nothing.
        imitating_drift: Drift of this standard deviation may pass for leakage. Less adds too little
            to the covariance of distant rounds.
    """

    draws: int = 12
    step: float = 0.01
    sifting_sigmas: float = 2.0
    grid: int = 32
    lifetimes: float = 21.0
    largest_episode: int = 4096
    largest_shots_ratio: float = 8.0
    imitating_drift: float = 0.1


SETTINGS = AllowanceSettings()

MAY_BE_DRIFT = (
    "Drift makes whole shots noisier or quieter, as does leakage that outlasts a shot. So the "
    "leakage below may be the drift: check a steady stretch of the shots to tell."
)


def may_be_drift(qubits: Table, rounds: int, drift_variance: float) -> bool:
    """Whether the drift is strong, and all leakage that the data decide outlasts a shot."""
    returns = (qubits["decided_by"] == "data") & (qubits["lifetime"] < rounds)
    return len(qubits) > 0 and drift_variance > SETTINGS.imitating_drift**2 and not returns.any()


class FittedLeakage:
    """The leakage of a fit. Detectors are those of the long model, unless a method says otherwise.

    A set with `copies` stands for its shifts by whole periods, and gets their mean.

    Args:
        shots_ratio: The fit's shots over those that are checked, or zero if they are the same
            shots. Other shots have episodes of their own, whose noise adds to the fit's error.
    """

    def __init__(self, plan: Plan, found: LeakageEstimate, shots_ratio: float = 0.0) -> None:
        self._widening = np.sqrt(1 + min(shots_ratio, SETTINGS.largest_shots_ratio))
        self.found, self.line = found, plan.timeline if found.line is None else found.line
        self._size = plan.model.num_detectors
        self._period = plan.period or Period(self._size, 0, 1)
        self._spreading = found.rates["spread"] > 0

    @staticmethod
    def of(plan: Plan, estimate: Estimate, shots_ratio: float = 0.0) -> "FittedLeakage | None":
        return (
            None if estimate.leakage is None else FittedLeakage(plan, estimate.leakage, shots_ratio)
        )

    def evaluated(self, means: LeakageMeans) -> Floats:
        """A row for each parity: its log mean, and then draws of its error.

        The draws are scaled so that their squares add up to the variance.
        """
        found = self.found
        draws = np.moveaxis(found.deviations, -1, 0)[: SETTINGS.draws].astype(np.float64)
        rates = [found.rates, *(found.moved(SETTINGS.step * draw) for draw in draws)]
        logs = np.column_stack([means.at(each).log_means for each in rates])
        logs[:, 1:] = (logs[:, 1:] - logs[:, :1]) / (SETTINGS.step * np.sqrt(len(draws)))
        logs[:, 1:] *= self._widening
        return logs

    def of_sets(self, sets: Ragged, copies: Ints | None = None) -> Floats:
        """`evaluated` for the parity of each set."""
        return self.evaluated(self._compiled(sets, copies))

    def of_subsets(self, sets: Ints, copies: Ints | None = None) -> Floats:
        """`evaluated` for every subset of each row, in the shape (rows, subsets, 1 + draws)."""
        rows = Ragged(np.arange(len(sets) + 1) * sets.shape[1], sets.ravel())
        stride = self._period.detectors
        means = LeakageMeans.of_windows(
            self.line, rows, copies=copies, stride=stride, spreading=self._spreading
        )
        return self.evaluated(means).reshape(len(sets), 1 << sets.shape[1], -1)

    def of_pairs(self, pairs: Ints, copies: Ints | None = None) -> tuple[Floats, Floats]:
        """The weight with which it flips both detectors of each pair, and its variance."""
        if not len(pairs):
            return np.zeros(0), np.zeros(0)
        moments = PAIR_SIGNS @ self.of_subsets(pairs, copies)
        return moments[:, 0], np.square(moments[:, 1:]).sum(axis=1)

    def _compiled(self, sets: Ragged, copies: Ints | None) -> LeakageMeans:
        stride = self._period.detectors
        return LeakageMeans.of_sets(
            self.line, sets, copies=copies, stride=stride, spreading=self._spreading
        )

    @cached_property
    def _singles(self) -> tuple[Floats, Floats]:
        """The weight of each short detector, and that of all long ones which each qubit causes."""
        period, short, rates = self._period, np.arange(self._size), self.found.rates
        copies = np.where((short >= period.start) & (short < period.end), period.copies, 1)
        each = Ragged(np.arange(self._size + 1), short + period.cut * (short >= period.end))
        point = self._compiled(each, copies).at(rates)
        # A weight is nearly proportional to the rates of leaking.
        by_qubit = (point.gradient(copies / -2) * rates.table)[:, LEAK_COLUMNS].sum(axis=1)
        return np.maximum(point.log_means / -2, 0), by_qubit

    @property
    def detector_weights(self) -> Floats:
        """What it adds to the weight of each detector of the short model."""
        return self._singles[0]

    @cached_property
    def between_copies(self) -> tuple[Floats, Floats]:
        """The weight that flips a detector of the body and a later copy, by detector and lag.

        Also the number of lags that each column stands for, less the share without a later copy.
        """
        period = self._period
        lags, widths = _grid(period.copies - 1)
        first = np.repeat(np.arange(period.start, period.end), len(lags))
        lag = np.tile(lags, period.detectors)
        pairs = np.column_stack([first, first + lag * period.detectors])
        weights = self.of_pairs(pairs, period.copies - lag)[0].reshape(period.detectors, -1)
        return np.maximum(weights, 0), widths * (1 - lags / period.copies)

    def episodes_by_size(self) -> Floats:
        """At index k, the mean number of episodes in a shot that cause k detection events.

        An episode ends at a constant rate, or with the shot. Its events are Poisson in number, at
        the rate that gives its qubit's share of all events.
        """
        line, rates, events = self.line, self.found.rates, self._singles[1]
        rounds = max(line.num_rounds, 1)
        leaked_rounds = summary.population(line, rates) * rounds
        lifetimes, result = summary.lifetime(line, rates), np.zeros(SETTINGS.largest_episode)
        for qubit in np.flatnonzero((events > 0) & (leaked_rounds > 0)):
            lifetime, at_start = lifetimes[qubit], rates["start"][qubit]
            lengths, widths = _grid(int(np.ceil(min(rounds, SETTINGS.lifetimes * lifetime))))
            # Of the episodes, the share that would reach each length if none ended by itself.
            first = min(at_start * min(lifetime, rounds) / leaked_rounds[qubit], 1)
            shorter = lengths - widths
            reach = np.exp(-shorter / lifetime) * (1 - (1 - first) * shorter / rounds)
            shares = reach - np.append(reach[1:], 0)
            means = lengths * events[qubit] / leaked_rounds[qubit]
            sizes = np.arange(min(int(means[-1] + 7 * means[-1] ** 0.5) + 9, len(result)))[:, None]
            chances = np.exp(sizes * np.log(means) - means - special.gammaln(sizes + 1))
            result[: len(sizes)] += chances @ shares * events[qubit] / (shares @ means)
        result[0] = 0
        return np.trim_zeros(result, "b")


def _grid(last: int) -> tuple[Ints, Ints]:
    """Whole numbers from 1 to `last` in geometric steps, and each one's step from the one before.

    >>> _grid(3)
    (array([1, 2, 3]), array([1, 1, 1]))
    """
    points = np.unique(np.geomspace(1, max(last, 1), SETTINGS.grid).round().astype(np.int64))
    return points, np.diff(points, prepend=0)
