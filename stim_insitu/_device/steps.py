"""Steps: the channels of a circuit that are one operation of the hardware, round after round."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ints, label, sum_by
from stim_insitu._estimate.estimate import root_mean_square, summing
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.tables import rate_columns
from stim_insitu._model.read.roles import role_of
from stim_insitu._model.read.template import Origin, Template, link_paulis
from stim_insitu._model.sites import Place, qubit_places
from stim_insitu._model.write.noise_line import GENERAL_FORM

# Priors this far apart mark different operations, such as an idle and a wait for the readout.
_PRIOR_GAP = 1.5


class StepKey(NamedTuple):
    """What a step is known by in any circuit: its site and its role."""

    instruction: str
    tag: str
    qubits: tuple[Place, ...]
    role: str

    @property
    def kind(self) -> tuple[str, str]:
        return self.instruction, self.tag

    @property
    def site(self) -> tuple[str, str, tuple[Place, ...]]:
        return self.instruction, self.tag, self.qubits

    def qubit_lists(self) -> list[int | list[float]]:
        """The qubits as files and tables hold them."""
        return [qubit if isinstance(qubit, int) else list(qubit) for qubit in self.qubits]


@dataclass(frozen=True)
class Step:
    """The mean over rounds of some channels with one key and much the same prior.

    Attributes:
        channels: The number of channels that were averaged.
        stderr: The standard error of the total probability, or None if it is saturated.
        paulis, pauli_stderr, pauli_prior: Each fault's probability, standard error and prior.
    """

    key: StepKey
    channels: int
    stderr: float | None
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


def keys_of(circuit: stim.Circuit, template: Template) -> list[StepKey]:
    """The key of each channel in the circuit's text."""
    places = qubit_places(circuit)
    return [
        StepKey(
            # A calibrated circuit has the general form, and must still match its device.
            GENERAL_FORM.get(origin.kind.instruction, origin.kind.instruction),
            origin.kind.tag,
            tuple(places.get(qubit, qubit) for qubit in origin.qubits),
            role_of(origin, template),
        )
        for origin in template.origins
    ]


def pauli_names(origin: Origin) -> list[str]:
    """A name for each fault. A chain may repeat a Pauli, and the repeats are numbered."""
    if not origin.link_tags:
        return origin.paulis
    names, seen = [], Counter[str]()
    for pauli in link_paulis(origin):
        seen[pauli] += 1
        names.append(pauli if seen[pauli] == 1 else f"{pauli}#{seen[pauli]}")
    return names


def group_by_prior(priors: Sequence[float]) -> list[list[int]]:
    """The indices of the priors, in rising groups that are split at every wide gap.

    >>> group_by_prior([0.03, 0.001, 0.0012])
    [[1, 2], [0]]
    """
    groups: list[list[int]] = []
    for index in sorted(range(len(priors)), key=priors.__getitem__):
        if not groups or priors[index] > _PRIOR_GAP * priors[groups[-1][-1]]:
            groups.append([])
        groups[-1].append(index)
    return groups


def matching_steps(priors: Sequence[float], steps: Sequence[Step]) -> list[Step | None]:
    """For each prior of one key, the step that is the same operation, or None.

    Both lists are sorted by prior. If they are equally long they are paired in order, so that a
    circuit with another strength of noise still matches. Otherwise each prior takes the nearest.
    """
    if len(priors) == len(steps):
        return list(steps)
    found: list[Step | None] = []
    for prior in priors:
        gaps = [max(prior / step.prior, step.prior / prior) for step in steps]
        found.append(steps[gaps.index(min(gaps))] if gaps and min(gaps) <= _PRIOR_GAP else None)
    return found


def by_key(steps: Sequence[Step]) -> Mapping[StepKey, list[Step]]:
    """The steps of each key, by rising prior."""
    result: dict[StepKey, list[Step]] = {}
    for step in sorted(steps, key=lambda step: step.prior):
        result.setdefault(step.key, []).append(step)
    return result


def learned_steps(results: Sequence[FitResult]) -> tuple[list[Step], list[KindMean]]:
    """The steps and the kinds of fitted circuits. Channels that were not fitted are left out."""
    origins: list[Origin] = []
    keys: list[StepKey] = []
    origin_of_fault = []
    for result in results:
        model = result.estimate.model
        assert model.template is not None
        origin_of_fault.append(model.channels.origin[model.faults.channel] + len(origins))
        origins += model.template.origins
        keys += keys_of(model.source, model.template)
    origin = np.concatenate(origin_of_fault)
    members: dict[StepKey, list[int]] = {}
    fitted = ~np.concatenate([result.estimate.fixed for result in results])
    for index in np.unique(origin[fitted]).tolist():
        members.setdefault(keys[index], []).append(index)

    # An origin is a channel in a circuit's text, and an entry is one Pauli of one step.
    step_of, kind_of = np.full((2, len(origins)), -1)
    step_keys: list[StepKey] = []
    kinds: dict[tuple[str, str], int] = {}
    entries: dict[tuple[int, str], int] = {}
    entry_of = np.full((len(origins), max(len(o.priors) for o in origins)), -1)
    for key, group in members.items():
        kind_of[group] = kinds.setdefault(key.kind, len(kinds))
        for alike in group_by_prior([sum(origins[index].priors) for index in group]):
            for index in (group[k] for k in alike):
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
    by_step = _GroupMeans(results, step_of[origin], np.arange(len(step_keys)))
    by_kind = _GroupMeans(results, kind_of[origin], np.arange(len(kinds)))
    by_entry = _GroupMeans(results, entry_of[origin, position], step_of_entry)
    steps = [
        Step(key, int(by_step.channels[k]), by_step.error(k), by_step.decided_by(k), {}, {}, {})
        for k, key in enumerate(step_keys)
    ]
    columns = by_entry.mean.tolist(), by_entry.stderr.tolist(), by_entry.prior.tolist()
    for (step, name), mean, stderr, prior in zip(entries, *columns, strict=True):
        if prior > 0:
            steps[step].paulis[name] = mean
            steps[step].pauli_stderr[name] = stderr
            steps[step].pauli_prior[name] = prior
    return steps, [
        KindMean(*kind, float(by_kind.mean[k]), by_kind.error(k), by_kind.decided_by(k))
        for kind, k in kinds.items()
    ]


class _GroupMeans:
    """The mean per channel of groups of faults, over several fits that count by their shots.

    The fits' errors are added as if fully correlated, which those of a joint fit nearly are.

    Args:
        group: The group of each fault of the fits, laid end to end, or -1.
        owner: For each group, the set of channels that it is averaged over. The Paulis of a step
            share one, since not each of its channels need have each Pauli.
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
            mean, prior, num_saturated = (
                sum_by(own + 1, values, size + 1)[1:]
                for values in (estimate.probabilities, model.faults.prior, saturated)
            )
            stderr = root_mean_square(summing(own, size, np.ones(len(own))) @ estimate.deviations)
            sums += result.shots * np.array([mean, prior, stderr, channels])
            self.channels += channels
            self._saturated |= num_saturated > 0
            self._by_data |= rate_columns(estimate, own, mean)["decided_by"] == "data"
        self.mean, self.prior, self.stderr = sums[:3] / sums[3]

    def error(self, index: int) -> float | None:
        return None if self._saturated[index] else float(self.stderr[index])

    def decided_by(self, index: int) -> str:
        if self._saturated[index]:
            return "saturated"
        return "data" if self._by_data[index] else "prior"
