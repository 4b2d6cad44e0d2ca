"""Forecasts from Λ alone, for a distance whose circuit is not at hand.

    log(error per round) = constant - log(Λ) * distance / 2 + luck + bend

A patch's *luck* is that of its sites: to first order its deviation is the spread of their log rates
times the norm of their sensitivities. It has tilted the measured Λ, and the larger patch has its
own. Patches that share qubits share some of it. The *bend* is that Λ changes with the distance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._estimate.result import FitResult
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.rate_estimate import NORMAL_95
from stim_insitu._scaling.levels import Level
from stim_insitu._scaling.result import Forecast, Target
from stim_insitu._scaling.shape import places_of
from stim_insitu._scaling.suppression import slope_weights


@dataclass(frozen=True)
class TrendSettings:
    """The constants of a forecast from Λ."""

    # The standard deviation of the change in log(Λ) beyond the measured distances. Chosen by
    # argument; `benchmarks/scaling.py trend` measures that change in Stim's surface code memories.
    bend: float = 0.1
    # The correlation of two patches' luck over the share of qubits that they have in common. It is
    # below one since a site matters otherwise at an edge than in the bulk. Chosen by argument.
    shared_luck: float = 0.75
    # No distance beyond this is offered for a target.
    most_distance: int = 1000


SETTINGS = TrendSettings()


def site_spread(fit: FitResult) -> float:
    """The spread of log rates between like sites.

    The learned spread misses what the prior knew already, and the fitted rates what pooling hid.
    """
    sites, spreads = fit.operation_sites, [fit.spreads.get("site", 0.0)]
    own = [row for row in sites if row["probability"] > 0 and not row["phase"]]
    groups = [
        np.log([row["probability"] for row in own if row["operation"] == name])
        for name in ("two_qubit_gate", "measurement")
    ]
    deviations = [x for logs in groups if len(logs) for x in logs - logs.mean()]
    return max(*spreads, float(np.std(deviations)) if deviations else 0.0)


def _luck(level: Level) -> float:
    """The standard deviation of a patch's log rate. Known noise is taken to go on as it is."""
    fits = [each.fit for each in level.memories if each.fit is not None]
    norms = [each.site_norm for each in level.line.used if math.isfinite(each.site_norm)]
    return float(np.mean(norms) * np.mean(list(map(site_spread, fits)))) if fits and norms else 0.0


class Trend:
    """The line through two or more levels."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self._distances = np.array([each.distance for each in levels])
        self._slope = slope_weights(levels)
        self._most = 1 - 0.5 ** levels[-1].observables
        rates = [each.rate for each in levels]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log([each.values for each in rates])
            low, high = np.quantile(logs[:, 1:], [0.025, 0.975], axis=1, method="nearest")
            self._logs, self._errors = logs[:, 0], (high - low) / (2 * NORMAL_95)
        self._allowed = np.array([(each.down, each.up) for each in rates]).T
        self._luck = np.array(list(map(_luck, levels)))
        places = [frozenset().union(*(places_of(m.source) for m in e.memories)) for e in levels]
        self._overlap = np.array(
            [[len(a & b) / math.sqrt(len(a) * len(b) or 1) for a in places] for b in places]
        )

    def _variance_of_luck(self, weights: Floats, distance: int) -> float:
        """The new patch is taken to hold the largest measured one, or to lie within it."""
        size, largest = len(weights), self._distances[-1]
        overlap = np.ones((size + 1, size + 1))
        overlap[:size, :size] = self._overlap
        nested = min(distance, largest) / max(distance, largest)
        overlap[size, :size] = overlap[:size, size] = self._overlap[-1] * nested
        correlation = SETTINGS.shared_luck * overlap
        np.fill_diagonal(correlation, 1)
        terms = np.append(weights * self._luck, -self._luck[-1])
        return float(terms @ correlation @ terms)

    def at(self, distance: int) -> Forecast:
        weights = 1 / len(self._slope) + self._slope * (distance - self._distances.mean()) / 2
        if not np.isfinite([self._logs, self._errors]).all():
            return Forecast(distance, Interval(math.nan, 0.0, self._most), "lambda")
        of_fit = float(np.linalg.norm(weights * self._errors))
        of_luck = math.sqrt(self._variance_of_luck(weights, distance))
        beyond = max(distance - self._distances[-1], self._distances[0] - distance, 0) / 2
        width = NORMAL_95 * math.hypot(of_fit, of_luck, SETTINGS.bend * beyond)
        own, other = self._allowed, self._allowed[::-1]
        down, up = np.where(weights > 0, own, np.where(weights < 0, other, 0)) @ np.abs(weights)
        logs = weights @ self._logs + np.array([0, -width - down, width + up])
        rates = np.exp(np.minimum(logs, math.log(self._most)))
        return Forecast(
            distance, Interval(*rates.tolist()), "lambda", fit_error=of_fit, unseen_error=of_luck
        )

    def distance_for(self, target: float) -> Target:
        """The first distances, in steps of two, whose forecast and whose two ends reach it."""
        found: list[int | None] = [None] * 3
        if math.isnan(self.at(int(self._distances[0])).predicted.value):
            return Target(target, *found)
        for distance in range(int(self._distances[0]), SETTINGS.most_distance, 2):
            rate = self.at(distance).predicted
            for k, end in enumerate((rate.value, rate.low, rate.high)):
                if found[k] is None and end <= target:
                    found[k] = distance
            if None not in found:
                break
        return Target(target, *found)
