"""Forecasts for a circuit that was never run: the learned device is put on it, and sampled.

Sites that no experiment had take the mean rate of their like. Their scatter about that mean, the
error of the mean and the fits' own error are carried to first order in the rate's logarithm.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import stim

from stim_insitu._codes.noise import add_noise
from stim_insitu._decode.registry import DecoderLike
from stim_insitu._device.device import Device
from stim_insitu._device.uncertainty import applied_noise
from stim_insitu._predict.estimate import EstimatorOptions, estimate
from stim_insitu._predict.long.extrapolate import flips_of, slope_of
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.predict import warn_if_imprecise
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.rate_estimate import NORMAL_95, fit_uncertainty
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.whatif.scale import Scale
from stim_insitu._scaling.experiments import Memory
from stim_insitu._scaling.levels import Level
from stim_insitu._scaling.points import scattered
from stim_insitu._scaling.result import Forecast
from stim_insitu._scaling.shape import places_of
from stim_insitu._scaling.uncertain import Uncertain, flips_at


@dataclass(frozen=True)
class ForecastSettings:
    """The constants of a forecast for a circuit. All were chosen by argument."""

    # Each draw puts the device on the circuit twice. Student's t allows for so few.
    draws: int = 16
    # The unseen sites decide the interval, so the estimator may be so many times less precise.
    coarser: float = 2.0
    # A noiseless circuit gets the channels of this model, which has one for every operation.
    noise: str = "si1000"
    p: float = 1e-3


SETTINGS = ForecastSettings()


def is_noiseless(circuit: stim.Circuit) -> bool:
    return bool(circuit == circuit.without_noise())


def with_channels(circuit: stim.Circuit) -> stim.Circuit:
    """The circuit with places for the device's rates, if it has none."""
    if not is_noiseless(circuit):
        return circuit
    return add_noise(circuit, noise=SETTINGS.noise, p=SETTINGS.p)


def forecast_on(
    memory: Memory,
    device: Device,
    levels: Sequence[Level],
    decoder: DecoderLike,
    scale: Mapping[str, float],
    options: EstimatorOptions,
    rng: np.random.Generator,
) -> Forecast:
    """The device that was learned from the levels, on the circuit of `memory`."""
    circuit, count = memory.source, memory.source.num_observables
    assert isinstance(circuit, stim.Circuit)
    applied = applied_noise(device, circuit, draws=SETTINGS.draws, seed=int(rng.integers(2**63)))
    both = np.hstack([applied.deviations, applied.of_new_sites])
    noise = NoiseSampler(applied.model, applied.model.faults.prior, both, leakage=applied.leakage)
    noise = Scale.of(scale, circuit).applied(noise)
    options = replace(options, precision=min(1.0, SETTINGS.coarser * options.precision))
    found = estimate(noise, ShotDecoder(noise, decoder), options, rng)
    warn_if_imprecise(found, options.precision)
    assert noise.deviations is not None
    (of_fit, fit_width), (of_unseen, unseen_width) = (
        fit_uncertainty([(1.0, found.sensitivity, draws)])
        for draws in np.hsplit(noise.deviations, 2)
    )
    log_stderr = math.hypot(fit_width, unseen_width) / NORMAL_95
    rates = scattered(Interval(found.rate, found.low, found.high), log_stderr, rng)
    # What the model lacks counts for more where more faults are needed.
    largest = levels[-1]
    power = max(1.0, (memory.distance + 1) / (largest.distance + 1))
    shot = Uncertain(flips_at(rates, count), power * largest.rate.down, power * largest.rate.up)
    steepness = slope_of(found.rate, count) / flips_of(found.rate, count) if found.rate else np.nan
    seen = frozenset().union(*(places_of(m.source) for level in levels for m in level.memories))
    places = places_of(circuit)
    return Forecast(
        memory.distance,
        replace(shot, values=shot.values / memory.rounds).rate_interval(count),
        "circuit",
        fit_error=of_fit * steepness,
        unseen_error=of_unseen * steepness,
        rounds=memory.rounds,
        per_shot=shot.rate_interval(count),
        qubits=len(places),
        unseen_qubits=len(places - seen),
    )
