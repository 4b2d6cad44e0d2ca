"""Simulated devices: a circuit's noise, made uneven."""

from collections.abc import Sequence
from typing import Any, TypeVar, overload

import numpy as np
import stim

from stim_insitu._base.arguments import require_seed
from stim_insitu._base.arrays import Floats, Ints, label, offsets
from stim_insitu._base.errors import InputError
from stim_insitu._leakage.circuit.text import split_leakage, with_leakage
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.model import Model
from stim_insitu._model.sites import shared_sites
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._model.write.dem import DemWriter

_Source = TypeVar("_Source", stim.Circuit, stim.DetectorErrorModel)
# A normal factor can be negative. Stopping above zero keeps every fault in the model.
_LEAST_FACTOR = 0.01
# A parity that flips half of the time says nothing of the rates, so channels stay short of that.
_MOST_FLIP_CHANCE = 0.45
# Within the 2 to 9 rounds for which Sycamore's qubits stay leaked.
_LEAKED_ROUNDS = 4
# Between the usual idealisations, in which partners are dephased, depolarized or left alone.
_PARTNER_PHASE, _PARTNER_FLIP = 0.3, 0.1


@overload
def simulate_device(
    source: list[stim.Circuit],
    *,
    spread: float = ...,
    pauli_spread: float = ...,
    scale: float = ...,
    every_channel: bool = ...,
    distribution: str = ...,
    leakage: float = ...,
    seed: int | None = ...,
) -> list[stim.Circuit]: ...


@overload
def simulate_device(
    source: _Source,
    *,
    spread: float = ...,
    pauli_spread: float = ...,
    scale: float = ...,
    every_channel: bool = ...,
    distribution: str = ...,
    leakage: float = ...,
    seed: int | None = ...,
) -> _Source: ...


def simulate_device(
    source: Any,
    *,
    spread: float = 0.5,
    pauli_spread: float = 0.3,
    scale: float = 1.0,
    every_channel: bool = False,
    distribution: str = "lognormal",
    leakage: float = 0.0,
    seed: int | None = None,
) -> Any:
    """The same circuit or DEM with uneven noise, to stand in for hardware.

    Each site (a kind of channel on some qubits) is multiplied by `scale` and by a random factor
    of `spread`, and each of its Paulis by one of `pauli_spread`. Channels tagged `fixed` stay as
    they are, tied ones move together, and `uniform` ones keep their ratios. No channel is raised
    to flip a parity more than 45% of the time.

    Args:
        source: A circuit or a DEM. A list of circuits gives a list that ran on one device: a site
            has the same factors in all of them. As in `fit_jointly`, qubits are matched by their
            coordinates, or by their indices where they have none.
        every_channel: Draw each channel anew, so that rounds differ.
        distribution: `lognormal` factors have median 1, and the spread is their logarithm's.
            `normal` ones, which the paper uses, have mean 1 and stop at 0.01.
        leakage: The chance that a qubit leaks at a gate, times a factor of `spread` for each qubit.
            It returns after about four rounds or at a reset, and partly depolarizes its partners.
            Take shots with `sample`. With 0, a circuit keeps any leakage that it carries.
        seed: Makes the device repeatable. With None, each call draws a new one.

    >>> device = simulate_device(stim.Circuit("DEPOLARIZE1(0.01) 0 1"), seed=1)
    >>> [instruction.name for instruction in device]
    ['PAULI_CHANNEL_1', 'PAULI_CHANNEL_1']
    """
    if not (spread >= 0 and pauli_spread >= 0 and scale > 0):
        raise InputError(
            f"spread is {spread}, pauli_spread {pauli_spread} and scale {scale}, but the spreads "
            "must be at least 0 and the scale above 0."
        )
    if distribution not in ("lognormal", "normal"):
        raise InputError(f"distribution is {distribution!r}, but must be lognormal or normal.")
    family = isinstance(source, list | tuple)
    if family and not (source and all(isinstance(each, stim.Circuit) for each in source)):
        raise InputError(
            "A list must hold one or more stim.Circuit, since sites are matched by their qubits. "
            "Give a detector error model by itself."
        )
    sources = list(source) if family else [source]
    if not 0 <= leakage <= 1:
        raise InputError(f"leakage is {leakage}, but must be a probability from 0 to 1.")
    parts = [
        split_leakage(each) if leakage or isinstance(each, stim.Circuit) else (each, None)
        for each in sources
    ]
    models = [Model(plain) for plain, _ in parts]
    if not all(len(model.faults) for model in models):
        raise InputError("There is no noise to make uneven. Add some first, with `annotate`.")
    rng = np.random.default_rng(require_seed(seed))

    def factors(group: Ints, width: float) -> Floats:
        draws = width * rng.standard_normal(group.max() + 1)[group]
        if distribution == "normal":
            return np.asarray(np.maximum(1 + draws, _LEAST_FACTOR))
        return np.asarray(np.exp(draws))

    site = _factor_groups(models, every_channel)
    by_site = scale * factors(site, spread)
    by_pauli = factors(label(site, np.concatenate([m.faults.slot for m in models])), pauli_spread)
    ends = offsets(np.array([len(model.faults) for model in models]))[1:-1]
    devices = list(map(_scaled, models, np.split(by_site, ends), np.split(by_pauli, ends)))
    leaks = [carried for _, carried in parts]
    if leakage:
        qubit = _shared_qubits(devices)
        rates = np.minimum(leakage * factors(np.concatenate(qubit), spread), 1)
        ends = offsets(np.array([len(each) for each in qubit]))[1:-1]
        leaks = list(map(_leakage_of, devices, np.split(rates, ends)))
    devices = [
        device if leak is None else with_leakage(device, leak)
        for device, leak in zip(devices, leaks, strict=True)
    ]
    return devices if family else devices[0]


def _shared_qubits(circuits: Sequence[stim.Circuit]) -> list[Ints]:
    """Numbers the qubits of all circuits alike where their coordinates, or else indices, agree."""
    numbers: dict[object, int] = {}
    result = []
    for circuit in circuits:
        places = circuit.get_final_qubit_coordinates()
        names = [tuple(places.get(qubit, ())) or qubit for qubit in range(circuit.num_qubits)]
        result.append(np.array([numbers.setdefault(name, len(numbers)) for name in names]))
    return result


def _leakage_of(circuit: stim.Circuit, rates: Floats) -> Leakage:
    per_round = Timeline(circuit).operations_per_round
    used = per_round > 0
    return Leakage.of(
        circuit.num_qubits,
        gate=rates * used,
        seepage=used / np.maximum(_LEAKED_ROUNDS * per_round, 1),
        partner_phase=_PARTNER_PHASE * used,
        partner_flip=_PARTNER_FLIP * used,
    )


def _factor_groups(models: Sequence[Model], every_channel: bool) -> Ints:
    """Numbers the faults of all models alike where they share a site or a tie."""
    starts = offsets(np.array([len(model.channels) for model in models]))
    site = np.arange(starts[-1]) if every_channel else shared_sites(models)
    if len(models) > 1:
        # In order of appearance, so that the draws do not depend on how qubits are known.
        _, first_channel, which = np.unique(site, return_index=True, return_inverse=True)
        site = first_channel[which]
    names = [kind.tie for model in models for kind in model.channels.kinds]
    ties, sites = [], []
    for model, start in zip(models, starts[:-1], strict=True):
        channels, channel = model.channels, model.faults.channel
        tie_of_kind = np.array(
            [-1 if k.tie is None else names.index(k.tie) for k in channels.kinds]
        )
        tie = tie_of_kind[channels.kind[channel]]
        ties.append(tie)
        sites.append(np.where(tie < 0, site[start + channel], 0))
    return label(np.concatenate(ties), np.concatenate(sites))


def _scaled(
    model: Model, by_site: Floats, by_pauli: Floats
) -> stim.Circuit | stim.DetectorErrorModel:
    """The model's source, with each fault's prior multiplied by its two factors."""
    faults = model.faults
    kinds, kind = model.channels.kinds, model.channels.kind[faults.channel]
    uniform = np.array([k.uniform for k in kinds])[kind]
    rates = faults.prior * by_site * np.where(uniform, 1, by_pauli)
    excess = np.maximum(model.slots.load(rates) / _MOST_FLIP_CHANCE, model.sum_by_channel(rates))
    rates /= np.maximum(excess, 1)[faults.channel]
    known = np.array([k.fixed for k in kinds])[kind] | model.overmixed[faults.channel]
    rates = np.where(known, faults.prior, rates)
    if isinstance(model.source, stim.Circuit):
        return stim.Circuit(circuit_text_with(model, rates))
    return stim.DetectorErrorModel(DemWriter(model).text(rates))
