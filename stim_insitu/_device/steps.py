"""Steps: the channels of a circuit that are one operation of the hardware, round after round."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import stim

from stim_insitu._base.arrays import Floats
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
        operation, phase: Those of most of its channels. Empty in the files of the first release.
        moves: Draws of the errors of `paulis`, which only a device made from fits has.
    """

    key: StepKey
    channels: int
    stderr: float | None
    decided_by: str
    paulis: dict[str, float]
    pauli_stderr: dict[str, float]
    pauli_prior: dict[str, float]
    operation: str = ""
    phase: str = ""
    moves: dict[str, Floats] = field(default_factory=dict, compare=False, repr=False)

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
