"""Simulated devices: a circuit's noise, made uneven."""

from typing import TypeVar

import numpy as np
import stim

from stim_insitu._base.arrays import label
from stim_insitu._base.errors import InputError
from stim_insitu._model.model import Model
from stim_insitu._model.write_circuit import circuit_text_with
from stim_insitu._model.write_dem import DemWriter

_Source = TypeVar("_Source", stim.Circuit, stim.DetectorErrorModel)


def simulate_device(
    source: _Source,
    *,
    spread: float = 0.5,
    pauli_spread: float = 0.3,
    scale: float = 1.0,
    every_channel: bool = False,
    seed: int | None = None,
) -> _Source:
    """The same circuit or DEM with uneven noise, to stand in for hardware.

    Each site (a kind of channel on some qubits) is multiplied by `scale` and by a log-normal factor
    of `spread`, and each of its Paulis by one of `pauli_spread`. Channels tagged `fixed` stay as
    they are, tied ones move together, and `uniform` ones keep their ratios. No channel is raised
    to flip a parity more than 45% of the time.

    Args:
        every_channel: Draw each channel anew, so that rounds differ.

    >>> device = simulate_device(stim.Circuit("DEPOLARIZE1(0.01) 0 1"), seed=1)
    >>> [instruction.name for instruction in device]
    ['PAULI_CHANNEL_1', 'PAULI_CHANNEL_1']
    """
    if not (spread >= 0 and pauli_spread >= 0 and scale > 0):
        raise InputError(
            f"spread is {spread}, pauli_spread {pauli_spread} and scale {scale}, but the spreads "
            "must be at least 0 and the scale above 0."
        )
    model, rng = Model(source), np.random.default_rng(seed)
    channels, faults = model.channels, model.faults
    if not len(faults):
        raise InputError("There is no noise to make uneven. Add some first, with `annotate`.")
    kinds, kind = channels.kinds, channels.kind[faults.channel]
    ties = [k.tie for k in kinds]
    tie = np.array([-1 if name is None else ties.index(name) for name in ties])[kind]
    site = faults.channel if every_channel else channels.site[faults.channel]
    site = label(tie, np.where(tie < 0, site, 0))
    pauli = label(site, faults.slot)
    uniform = np.array([k.uniform for k in kinds])[kind]
    logs = spread * rng.standard_normal(site.max() + 1)[site]
    logs += pauli_spread * rng.standard_normal(pauli.max() + 1)[pauli] * ~uniform
    rates = faults.prior * scale * np.exp(logs)
    excess = np.maximum(model.slots.load(rates) / 0.45, model.sum_by_channel(rates))
    rates /= np.maximum(excess, 1)[faults.channel]
    known = np.array([k.fixed for k in kinds])[kind] | model.overmixed[faults.channel]
    rates = np.where(known, faults.prior, rates)
    if isinstance(source, stim.Circuit):
        return stim.Circuit(circuit_text_with(model, rates))
    return stim.DetectorErrorModel(DemWriter(model).text(rates))
