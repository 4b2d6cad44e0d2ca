"""A fit whose rates are multiplied by factors."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._estimate.dem.choice import DemCandidates, DemChoice
from stim_insitu._estimate.dem.noise import FittedNoise
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.result import FitResult
from stim_insitu._leakage.rates import LEAK_COLUMNS, Leakage
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model
from stim_insitu._track.infer.targets import Targets, seen_loads


def ratio(load: Array, factor: Array) -> Floats:
    """The factor on a channel's probabilities if its weight has this one. It stops at full mixing.

    Args:
        load: Its largest chance of flipping a parity.

    >>> ratio(np.array([1e-9, 0.1]), np.array([3.0, 1000.0])).round(3).tolist()
    [3.0, 5.0]
    """
    load = np.clip(load, 1e-12, 0.5 - 1e-9)
    return np.asarray(probability_of(weight_of(load) * factor) / load)


def _by_fault(targets: Targets, values: Array) -> Array:
    """A value of each unknown, for each fault. Those without an unknown get a row of zeros."""
    padded = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])
    return np.asarray(padded[targets.of_fault])


def _fault_ratios(model: Model, rates: Floats, targets: Targets, factors: Floats) -> Floats:
    channel = model.faults.channel
    load = np.where(
        model.detectable, seen_loads(model, rates)[channel], model.slots.load(rates)[channel]
    )
    found = np.where(load < 0.5, ratio(load, 1 + _by_fault(targets, factors - 1)), 1.0)
    return np.asarray(found / model.sum_by_channel(rates * found).clip(1)[channel])


def _moved_leakage(leakage: Leakage, targets: Targets, factors: Floats) -> Leakage:
    table = leakage.table.copy()
    table[targets.leaky[:, None], LEAK_COLUMNS] *= factors[targets.num_pauli :, None]
    return Leakage(np.minimum(table, 1))


def moved_noise(noise: FittedNoise, targets: Targets, factors: Floats) -> FittedNoise:
    rates = noise.probabilities
    return replace(
        noise,
        probabilities=rates * _fault_ratios(noise.model, rates, targets, factors),
        leakage=noise.leakage and _moved_leakage(noise.leakage, targets, factors),
    )


def moved_fit(
    fit: FitResult, targets: Targets, factors: Floats, errors: Floats, shots: int
) -> FitResult:
    """`errors` are draws of the factors' error, as many as the fit has of its own."""
    old = fit._fitted
    model, rates = old.model, old.probabilities
    ratios = _fault_ratios(model, rates, targets, factors)
    scale = ratios[:, None].astype(np.float32)
    added = rates[:, None].astype(np.float32) * _by_fault(targets, errors.astype(np.float32))
    if (leakage := old.leakage) is not None:
        deviations, own = leakage.deviations.copy(), slice(targets.num_pauli, None)
        relative = errors[own] / factors[own, None]
        deviations[targets.leaky[:, None], LEAK_COLUMNS] += relative[:, None]
        moved = _moved_leakage(leakage.rates, targets, factors)
        leakage = replace(leakage, rates=moved, deviations=deviations)
    estimate: Estimate = replace(
        old,
        probabilities=rates * ratios,
        deviations=old.deviations * scale + added,
        prior_deviations=old.prior_deviations * scale,
        leakage=leakage,
    )
    solved = replace(fit.folded, estimate=estimate) if fit.folded else estimate
    result = replace(fit, shots=shots, _solved=solved, _rival=None)
    # Choosing among the DEMs takes a second fit and some decoding, so the fit's choice is kept.
    vars(result)["_dems"] = _MovedCandidates(fit, targets, factors)
    return result


class _MovedCandidates(DemCandidates):
    def __init__(self, fit: FitResult, targets: Targets, factors: Floats) -> None:
        self._fit, self._targets, self._factors = fit, targets, factors

    @property
    def has_rivals(self) -> bool:
        return self._fit._dems.has_rivals

    def __getitem__(self, name: str) -> FittedNoise:
        return moved_noise(self._fit._dems[name], self._targets, self._factors)

    @cached_property
    def choice(self) -> DemChoice:
        return self._fit.dem_choice
