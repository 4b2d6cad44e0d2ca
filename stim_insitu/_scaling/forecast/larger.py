"""Forecasts for a circuit that was never run: the learned device is put on it, and sampled.

Sites that no experiment had take the mean rate of their like. Their scatter about that mean, the
error of the mean and the fits' own error are carried to first order in the rate's logarithm.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import stim

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import warn
from stim_insitu._codes.noise import add_noise
from stim_insitu._decode.registry import DecoderLike
from stim_insitu._device.device import Device
from stim_insitu._device.uncertainty import applied_noise
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._predict.estimate import EstimatorOptions, estimate
from stim_insitu._predict.long.extrapolate import flips_of, slope_of
from stim_insitu._predict.long.noise import LongNoise
from stim_insitu._predict.noise import NoiseSampler, long_source, without_leakage
from stim_insitu._predict.predict import warn_if_imprecise
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.rate_estimate import NORMAL_95, fit_uncertainty
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.whatif.scale import Scale
from stim_insitu._scaling.experiments import Memory
from stim_insitu._scaling.levels import Level
from stim_insitu._scaling.points import scattered
from stim_insitu._scaling.result import Forecast
from stim_insitu._scaling.shape import places_of, rounds_of
from stim_insitu._scaling.uncertain import Uncertain, flips_at


@dataclass(frozen=True)
class ForecastSettings:
    """The constants of a forecast for a circuit. All were chosen by argument."""

    # Each draw puts the device on the circuit twice. Student's t allows for so few.
    draws: int = 16
    # The unseen sites decide the interval, so the estimator may be so many times less precise.
    coarser: float = 2.0
    # A circuit of over twice so many rounds is cut to these, which leakage needs to settle.
    rounds: int = 30
    # A noiseless circuit gets the channels of this model, which has one for every operation.
    noise: str = "si1000"
    p: float = 1e-3


SETTINGS = ForecastSettings()


def to_forecast(
    name: str, circuit: stim.Circuit, distance: int | None, rounds: int | None, allow_gauge: bool
) -> Memory:
    """The circuit with places for the device's rates, and cut short if it is long."""
    if circuit == circuit.without_noise():
        circuit = add_noise(circuit, noise=SETTINGS.noise, p=SETTINGS.p)
    circuit, measured = allowing_gauge(circuit, allow_gauge), rounds_of(circuit)
    rounds = measured if rounds is None else require_whole("rounds", rounds, 1)
    if rounds > 2 * SETTINGS.rounds and (short := _shortened(circuit, rounds)) is not None:
        circuit, whole, rounds = short, rounds, round(rounds * rounds_of(short) / measured)
        warn(f"The forecast is for {rounds} of its {whole:,} rounds, which is quicker.")
    return Memory.of(name, circuit, distance, rounds)


def _shortened(circuit: stim.Circuit, rounds: int) -> stim.Circuit | None:
    """None if its rounds do not repeat."""
    model = folded_model(without_leakage(long_source(circuit))[0], when="possible")
    if model.fold is None:
        return None
    steady = RoundFactors.steady(model.fold.num_rounds)
    long = LongNoise(NoiseSampler(model, model.faults.prior), steady)
    periods = SETTINGS.rounds * long.rounds(model.fold.period.copies) / rounds
    found = long.with_copies(max(1, round(periods) - long.rounds(0)))
    return None if found is None else found[0].model.source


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
    warn_if_imprecise(found, options)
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
