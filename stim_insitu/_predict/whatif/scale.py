"""Noise with some of its channels made stronger or weaker."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Floats
from stim_insitu._base.errors import InputError, option
from stim_insitu._leakage.rates import LEAK_COLUMNS, Leakage
from stim_insitu._model.model import Model, Source
from stim_insitu._model.operations import OPERATIONS, operation_of_channels
from stim_insitu._predict.noise import NoiseSampler, without_leakage

_QUBIT = re.compile(r"qubit:([0-9]{1,9})")


@dataclass(frozen=True)
class Scale:
    """A factor for each of some operations, tags and qubits. Those that meet are multiplied."""

    factors: tuple[tuple[str, float], ...]

    @staticmethod
    def of(scale: Mapping[str, float] | None, source: Source) -> "Scale":
        """Checks the argument of `predict` against the circuit or the DEM."""
        if scale is None:
            return Scale(())
        if not isinstance(scale, Mapping):
            raise InputError(
                f"scale is {scale!r}, but must be a dict such as {{'measurement': 0.5}}."
            )
        for what, factor in scale.items():
            _require_known(what, source)
            if (
                isinstance(factor, bool)
                or not isinstance(factor, Real)
                or not 0 <= float(factor) < math.inf
            ):
                raise InputError(
                    f"The factor of {what} is {factor!r}, but must be a number from 0 up; 0.5 "
                    "halves the noise."
                )
        return Scale(tuple((what, float(factor)) for what, factor in scale.items()))

    def applied(self, noise: NoiseSampler) -> NoiseSampler:
        """The scaled noise. Each rate keeps the relative error that a fit gave it."""
        if not self.factors:
            return noise
        model, leakage = noise.model, noise.leakage
        of_channel = np.ones(len(model.channels))
        of_qubit = np.ones(0 if leakage is None else len(leakage.table))
        for what, factor in self.factors:
            channels, qubits = _matched(what, model, leakage)
            if not channels.any() and not qubits.any():
                found = np.unique(operation_of_channels(model))
                names = [OPERATIONS[k] for k in found] + ["leakage"] * (leakage is not None)
                raise InputError(
                    f"{option('--scale', 'scale')} names {what!r}, but the model has no such "
                    f"noise. Leave it out. The model's operations are: {', '.join(names)}."
                )
            of_channel[channels] *= factor
            of_qubit[qubits] *= factor
        _require_probabilities(noise.totals * of_channel)
        of_fault = of_channel[model.faults.channel]
        if leakage is not None:
            table = leakage.table.copy()
            table[:, LEAK_COLUMNS] *= of_qubit[:, None]
            _require_probabilities(table)
            leakage = Leakage(table) if table[:, LEAK_COLUMNS].any() else None
        draws = noise.deviations
        if draws is not None:
            # The leakage's draws are of logarithms, which a factor does not change.
            rows = np.append(of_fault, np.ones(0 if leakage is None else leakage.table.size))
            draws = draws[: len(rows)] * rows[:, None].astype(draws.dtype)
        scaled = NoiseSampler(model, noise.probabilities * of_fault, draws, leakage=leakage)
        scaled.tuned, scaled.scaled_from = noise.tuned, noise
        return scaled


def _names_in(tag: str) -> set[str]:
    """A tag is named whole, or by any of its words."""
    return {tag, *(word.strip() for word in tag.split(";"))} - {""}


def _tags(source: Source) -> set[str]:
    """The names of the tags on noisy instructions."""
    found: set[str] = set()
    for item in source:
        if isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock):
            found |= _tags(item.body_copy())
        elif item.tag and (
            item.type == "error"
            if isinstance(item, stim.DemInstruction)
            else stim.gate_data(item.name).is_noisy_gate
        ):
            found |= _names_in(item.tag)
    return found


def _require_known(what: object, source: Source) -> None:
    is_circuit = isinstance(source, stim.Circuit)
    qubits = source.num_qubits if isinstance(source, stim.Circuit) else 0
    if isinstance(what, str):
        qubit = _QUBIT.fullmatch(what)
        if (what in OPERATIONS and is_circuit) or (qubit and int(qubit[1]) < qubits):
            return
    tags = _tags(without_leakage(source)[0])
    if what in tags or what == "other":
        return
    listed = ", ".join(sorted(tags)[:12]) + ", ..." * (len(tags) > 12) or "it has none"
    choices = f"a tag of the detector error model ({listed}), or `other` for all its errors"
    if is_circuit:
        choices = (
            f"an operation ({', '.join(OPERATIONS)}), a tag of the circuit's noise ({listed}), "
            f"or qubit:N with N from 0 to {qubits - 1}"
        )
    raise InputError(f"{option('--scale', 'scale')} names {what!r}, but must name {choices}.")


def _matched(what: str, model: Model, leakage: Leakage | None) -> tuple[Bools, Bools]:
    """The channels that a name stands for, and the qubits whose chances to leak it does."""
    channels = model.channels
    leaks: Bools = np.zeros(0, bool)
    if leakage is not None:
        leaks = leakage.table[:, LEAK_COLUMNS].sum(axis=1) > 0
    if (qubit := _QUBIT.fullmatch(what)) and model.template is not None:
        touching = channels.qubits.rows[channels.qubits.values == int(qubit[1])]
        is_own = np.arange(len(leaks)) == int(qubit[1])
        return np.isin(np.arange(len(channels)), touching), leaks & is_own
    found: Bools = np.zeros(len(channels), bool)
    if what in OPERATIONS:
        found = operation_of_channels(model) == OPERATIONS.index(what)
    if not found.any():
        found = np.array([what in _names_in(k.tag) for k in channels.kinds], bool)[channels.kind]
    return found, leaks & (what == "leakage")


def _require_probabilities(values: Floats) -> None:
    if values.max(initial=0) > 1:
        raise InputError(
            f"{option('--scale', 'scale')} raises a probability to {values.max():.3g}, which is "
            "above 1. Use a smaller factor."
        )
