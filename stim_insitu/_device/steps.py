"""Steps: the channels of a circuit that are one operation of the hardware, round after round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ints, label, sum_by
from stim_insitu._estimate.estimate import root_mean_square, summing
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.tables import rate_columns
from stim_insitu._model.read.template import Origin, Template, link_paulis
from stim_insitu._model.sites import qubit_places
from stim_insitu._model.write.noise_line import GENERAL_FORM

# A qubit's coordinates, or its index if it has none of its own.
Place: TypeAlias = int | tuple[float, ...]

# Priors this far apart mark different operations, such as an idle and a wait for the readout.
_GAP = 1.5


class Key(NamedTuple):
    """What a step is known by in any circuit. The first two are its kind, and three its site."""

    instruction: str
    tag: str
    qubits: tuple[Place, ...]
    role: str


@dataclass(frozen=True)
class Step:
    """The mean over rounds of some channels with one key and much the same prior."""

    key: Key
    channels: int
    stderr: float | None  # Of the total. None if it is saturated.
    decided_by: str
    paulis: dict[str, float]
    pauli_stderr: dict[str, float]
    pauli_prior: dict[str, float]

    @property
    def probability(self) -> float:
        return sum(self.paulis.values())

    @property
    def prior(self) -> float:
        return sum(self.pauli_prior.values())


@dataclass(frozen=True)
class KindMean:
    """The mean channel of a kind, whose error is not that of independent steps."""

    instruction: str
    tag: str
    probability: float
    stderr: float | None
    decided_by: str


def keys_of(circuit: stim.Circuit, template: Template) -> list[Key]:
    """The key of each channel in the circuit's text."""
    places = qubit_places(circuit)
    return [
        Key(
            # A calibrated circuit has the general form, and must still match its device.
            GENERAL_FORM.get(origin.kind.instruction, origin.kind.instruction),
            origin.kind.tag,
            tuple(places.get(qubit, qubit) for qubit in origin.qubits),
            _role(origin, template),
        )
        for origin in template.origins
    ]


def _role(origin: Origin, template: Template) -> str:
    # Saved devices hold these words, so they are kept apart from the pooling's own roles.
    gate, layer = origin.after
    if origin.paulis == ["flip"]:
        return "measurement"
    if origin.before_measurement and origin.rank == 1:
        return "before measurement"
    return (
        f"after {gate}{' in readout' * (layer in template.measuring_layers)}" if gate else "start"
    )


def pauli_names(origin: Origin) -> list[str]:
    """A name for each fault. A chain may repeat a Pauli, and the repeats are numbered."""
    if not origin.link_tags:
        return origin.paulis
    names = link_paulis(origin)
    return [
        f"{name}#{names[:k].count(name) + 1}" if name in names[:k] else name
        for k, name in enumerate(names)
    ]


def levels(priors: Sequence[float]) -> list[list[int]]:
    """The indices of the priors, in rising groups that are split at every wide gap.

    >>> levels([0.03, 0.001, 0.0012])
    [[1, 2], [0]]
    """
    groups: list[list[int]] = []
    for index in sorted(range(len(priors)), key=priors.__getitem__):
        if not groups or priors[index] > _GAP * priors[groups[-1][-1]]:
            groups.append([])
        groups[-1].append(index)
    return groups


def partners(priors: Sequence[float], steps: Sequence[Step]) -> list[Step | None]:
    """For each of a key's rising priors, the one of its rising steps that is the same operation."""
    if len(priors) == len(steps):
        return list(steps)
    found: list[Step | None] = []
    for prior in priors:
        gaps = [max(prior / step.prior, step.prior / prior) for step in steps]
        found.append(steps[gaps.index(min(gaps))] if gaps and min(gaps) <= _GAP else None)
    return found


def by_key(steps: Sequence[Step]) -> Mapping[Key, list[Step]]:
    """The steps of each key, by rising prior."""
    result: dict[Key, list[Step]] = {}
    for step in sorted(steps, key=lambda step: step.prior):
        result.setdefault(step.key, []).append(step)
    return result


def learned_steps(results: Sequence[FitResult]) -> tuple[list[Step], list[KindMean]]:
    """The steps and the kinds of fitted circuits. Channels that were not fitted are left out."""
    origins: list[Origin] = []
    keys: list[Key] = []
    origin_of_fault = []
    for result in results:
        model = result.estimate.model
        assert model.template is not None
        origin_of_fault.append(model.channels.origin[model.faults.channel] + len(origins))
        origins += model.template.origins
        keys += keys_of(model.source, model.template)
    origin = np.concatenate(origin_of_fault)
    members: dict[Key, list[int]] = {}
    fitted = ~np.concatenate([result.estimate.fixed for result in results])
    for index in np.unique(origin[fitted]).tolist():
        members.setdefault(keys[index], []).append(index)

    step_of, kind_of = np.full((2, len(origins)), -1)
    step_keys: list[Key] = []
    kinds: dict[tuple[str, str], int] = {}
    entries: dict[tuple[int, str], int] = {}
    entry_of = np.full((len(origins), max(len(o.priors) for o in origins)), -1)
    for key, group in members.items():
        kind_of[group] = kinds.setdefault((key.instruction, key.tag), len(kinds))
        for level in levels([sum(origins[index].priors) for index in group]):
            for index in (group[k] for k in level):
                step_of[index] = step = len(step_keys)
                names = pauli_names(origins[index])
                entry_of[index, : len(names)] = [
                    entries.setdefault((step, name), len(entries)) for name in names
                ]
            step_keys.append(key)
    if not step_keys:
        return [], []

    position = np.concatenate([result.estimate.model.faults.position for result in results])
    step_of_entry = np.array([step for step, _ in entries])
    by_step = _Means(results, step_of[origin], np.arange(len(step_keys)))
    by_kind = _Means(results, kind_of[origin], np.arange(len(kinds)))
    by_entry = _Means(results, entry_of[origin, position], step_of_entry)
    steps = [
        Step(key, int(by_step.channels[k]), by_step.error(k), by_step.verdict(k), {}, {}, {})
        for k, key in enumerate(step_keys)
    ]
    columns = by_entry.mean.tolist(), by_entry.stderr.tolist(), by_entry.prior.tolist()
    for (step, name), mean, stderr, prior in zip(entries, *columns, strict=True):
        if prior > 0:
            steps[step].paulis[name] = mean
            steps[step].pauli_stderr[name] = stderr
            steps[step].pauli_prior[name] = prior
    return steps, [
        KindMean(*kind, float(by_kind.mean[k]), by_kind.error(k), by_kind.verdict(k))
        for kind, k in kinds.items()
    ]


class _Means:
    """Sums of faults over groups, per channel of each group's `owner`, weighted by shots.

    The fits' errors are added as if fully correlated, which those of a joint fit nearly are.
    """

    def __init__(self, results: Sequence[FitResult], group: Ints, owner: Ints) -> None:
        size = len(owner)
        sums: Floats = np.zeros((4, size))
        self.channels, self._saturated = np.zeros(size, np.int64), np.zeros(size, bool)
        self._by_data = np.zeros(size, bool)
        start = 0
        for result in results:
            estimate, model = result.estimate, result.estimate.model
            own = group[start : start + len(model.faults)]
            start += len(own)
            owners, channel = owner[own[own >= 0]], model.faults.channel[own >= 0]
            first = np.unique(label(channel), return_index=True)[1]
            channels = np.bincount(owners[first], minlength=size)[owner]
            saturated = np.append(estimate.saturated, False)[model.class_of_fault]
            mean, prior, lost = (
                sum_by(own + 1, values, size + 1)[1:]
                for values in (estimate.probabilities, model.faults.prior, saturated)
            )
            stderr = root_mean_square(summing(own, size, np.ones(len(own))) @ estimate.deviations)
            sums += result.shots * np.array([mean, prior, stderr, channels])
            self.channels += channels
            self._saturated |= lost > 0
            self._by_data |= rate_columns(estimate, own, mean)["decided_by"] == "data"
        self.mean, self.prior, self.stderr = sums[:3] / sums[3]

    def error(self, index: int) -> float | None:
        return None if self._saturated[index] else float(self.stderr[index])

    def verdict(self, index: int) -> str:
        if self._saturated[index]:
            return "saturated"
        return "data" if self._by_data[index] else "prior"
