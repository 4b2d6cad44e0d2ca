"""A device on another circuit, with the errors of its rates carried along."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, offsets
from stim_insitu._base.errors import InputError
from stim_insitu._device.device import Device, transfer
from stim_insitu._device.leakage import LeakyQubit
from stim_insitu._device.operations import OperationSite
from stim_insitu._device.steps import Step
from stim_insitu._device.transfer import Transfer
from stim_insitu._leakage.rates import Leakage
from stim_insitu._model.model import Model
from stim_insitu._model.sites import Place

_SMALL_STEP = 0.01  # Of a draw, to take a derivative along it.
_Entry = TypeVar("_Entry", Step, OperationSite)


class AppliedNoise(NamedTuple):
    """The noise of `Device.apply`, with zero-mean draws of its error, to first order.

    Attributes:
        model: Of the circuit with the device's Pauli noise. Its priors are the rates.
        deviations: Parameters by draws. The parameters are the faults' probabilities, and then the
            logarithms of the leakage's table, if there is any. Draw `k` is that of the fits.
        of_new_sites: Likewise, what is unknown of the sites that the device lacks: their scatter,
            and the error of a mean over the few sites that it has. Independent of `deviations`.
    """

    model: Model
    leakage: Leakage | None
    deviations: Floats
    of_new_sites: Floats


def applied_noise(
    device: Device, circuit: stim.Circuit, *, draws: int = 32, seed: int | None = None
) -> AppliedNoise:
    """The device, which must come from `Device.from_fit`, on a circuit that can be unrolled."""
    if not device._steps[0].moves:
        raise InputError(
            "A device file does not hold the correlations between its rates' errors. Make the "
            "device with Device.from_fit."
        )
    central = transfer(device, circuit, draw_new_sites=False, seed=seed)
    model, rng = Model(stim.Circuit(central.pauli_text())), np.random.default_rng(seed)
    distinct, index_of = central.channels.distinct()
    starts = offsets(np.array([len(origin.priors) for origin in distinct.origins]))[index_of]
    at = starts[model.channels.origin[model.faults.channel]] + model.faults.position
    leakage = central.leakage.leakage if central.leakage else None
    chains = central.leakage.chains if central.leakage else None

    def parameters(other: Device, rng: np.random.Generator | None) -> Floats:
        each = Transfer(other, distinct, rng=rng, chains=chains)
        rates: Floats = np.array([p for rates in each.rates for p in rates])[at]
        if leakage is None or each.leakage is None:
            return rates
        # Relative changes, and not their logarithms, have a mean of zero.
        return np.append(rates, each.leakage.leakage.table / np.maximum(leakage.table, 1e-300))

    centre = parameters(device, None)

    def moved(other: Device, rng: np.random.Generator | None) -> Floats:
        return parameters(other, rng) - centre

    numbers = range(min(draws, device._draws))
    along = [moved(_along(device, k), None) / _SMALL_STEP for k in numbers]
    new = [moved(_resampled(device, rng), rng) for _ in numbers]
    return AppliedNoise(model, leakage, np.column_stack(along), np.column_stack(new))


def _along(device: Device, draw: int) -> Device:
    """The device after a small step along a draw of its error."""

    def stepped(rates: dict[str, float], moves: dict[str, Floats]) -> dict[str, float]:
        return {k: max(p + _SMALL_STEP * float(moves[k][draw]), p / 2) for k, p in rates.items()}

    def entry(each: _Entry) -> _Entry:
        # A step that no detector saw is known by its rate, which is its prior, and must stay so.
        if isinstance(each, Step) and abs(each.probability / each.prior - 1) < 1e-12:
            return each
        return replace(each, paulis=stepped(each.paulis, each.moves))

    def qubit(each: LeakyQubit) -> LeakyQubit:
        return replace(each, rates=stepped(each.rates, each.moves))

    return replace(
        device,
        _steps=list(map(entry, device._steps)),
        _sites=list(map(entry, device._sites)),
        _leakage=list(map(qubit, device._leakage)),
    )


def _resampled(device: Device, rng: np.random.Generator) -> Device:
    """The device with a random weight on each site in its means: the Bayesian bootstrap."""
    weights: dict[frozenset[Place], float] = defaultdict(rng.exponential)
    # A step's number of channels is whole, so all are multiplied to keep the weights' ratios.
    steps = [
        replace(step, channels=1 + int(1000 * step.channels * weights[frozenset(step.key.qubits)]))
        for step in device._steps
    ]
    sites = [replace(s, count=s.count * weights[frozenset(s.qubits)]) for s in device._sites]
    leakage = [replace(q, weight=weights[frozenset([q.qubit])]) for q in device._leakage]
    return replace(device, _steps=steps, _sites=sites, _leakage=leakage)
