"""Reversed detection events, where the model is its own mirror image.

A memory experiment of a surface or repetition code usually is: reversing its detectors reverses
time and turns the chip around, which maps every class onto a class. So reversed events are those of
another possible device. Only the observables, which lie on one side, and the prior can tell.
"""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import sum_by
from stim_insitu._check.detectors import prior_rates
from stim_insitu._check.fold.copies import Copies
from stim_insitu._check.order.links import Links, Sample
from stim_insitu._model.exclusive import weight_of
from stim_insitu._model.model import Model
from stim_insitu._shots.batches import ShotBatch


@dataclass(frozen=True)
class MirrorSettings:
    """The constants of both tests.

    Attributes:
        sigmas, missing_share: As in `BitOrderSettings`.
        most_observables: Only the first are asked, which bounds the cost.
        smallest_asymmetry: The median size of the prior's asymmetry, below which it has none. An
            even prior is asymmetric only in its first and last rounds, and leakage or a poor
            readout turns that around on a device whose events are in order.
        slopes, correlation, slope_sigmas: The measured asymmetry must be about minus the prior's.
            In the right order, the hardware experiments of `benchmarks/order.py` have slopes of
            +0.35 and more.
    """

    sigmas: float = 6
    missing_share: float = 0.3
    most_observables: int = 8
    smallest_asymmetry: float = 0.02
    slopes: tuple[float, float] = (-2.0, -0.4)
    correlation: float = -0.4
    slope_sigmas: float = 3.5


SETTINGS = MirrorSettings()


def observables_are_mirrored(model: Model, links: Links, shots: ShotBatch) -> bool:
    """Whether the observables flip with the mirror images of the detectors that they should."""
    if shots.observable_flips is None:
        return False
    sample = Sample(np.hstack([shots.detection_events, shots.observable_flips]))
    symptoms, size, rates = model.symptoms, model.num_detectors, sample.rates
    totals, variance = np.zeros(2), 0.0
    for observable in range(min(model.num_observables, SETTINGS.most_observables)):
        flipping = symptoms.take(symptoms.rows[symptoms.values == size + observable]).values
        flipping = flipping[flipping < size]
        beside = Copies.of(model).repeated(sum_by(flipping, np.ones(len(flipping)), size)) > 0
        given = np.flatnonzero(beside & ~beside[::-1])
        given = given[links.in_ends(given)]
        column = 8 * shots.detection_events.shape[1] + observable
        for side, detectors in enumerate((given, links.num_detectors - 1 - given)):
            both = sample.both(detectors, np.full(len(detectors), column))
            chance = rates[detectors] * rates[column]
            totals[side] += abs((both - chance).sum())  # An observable may be inverted.
            variance += np.maximum(both, chance).sum() / sample.shots
    return bool(
        totals[0] < SETTINGS.missing_share * totals[1]
        and totals[1] - totals[0] > SETTINGS.sigmas * np.sqrt(variance)
    )


def rates_are_mirrored(model: Model, links: Links, shots: ShotBatch) -> bool:
    """Whether the model is symmetric, and the rates' asymmetry is the opposite of its prior's.

    A detector's *asymmetry* is the log of its weight over that of its mirror image. The measured
    one is regressed on the prior's. A poor prior can give the same, so this is only a doubt.
    """
    near, last = links.strongest(links.num_detectors), links.num_detectors - 1
    if not len(near.a) or not links.hold(last - near.a, last - near.b).all():
        return False
    rates = Sample(shots.detection_events).rates[: last + 1] + 0.5 / len(shots)
    prior = Copies.of(model).repeated(prior_rates(model))
    usable = (prior > 0) & (np.maximum(prior, rates) < 0.45)
    half = np.flatnonzero((usable & usable[::-1])[: (last + 1) // 2])
    half = half[links.in_ends(half)]
    if len(half) < 4:
        return False
    x, y = (np.log(weight_of(p[half]) / weight_of(p[last - half])) for p in (prior, rates))
    if np.quantile(abs(x), 0.5, method="lower") < SETTINGS.smallest_asymmetry:
        return False
    slope = x @ y / (x @ x)
    stderr = np.linalg.norm(y - slope * x) / np.sqrt((len(x) - 1) * (x @ x))
    return bool(
        SETTINGS.slopes[0] < slope < SETTINGS.slopes[1]
        and x @ y < SETTINGS.correlation * np.linalg.norm(x) * np.linalg.norm(y)
        and slope < -SETTINGS.slope_sigmas * stderr
    )
