"""The channels in a circuit's text, as a device is learned from them or put on them."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import stim

from stim_insitu._base.arrays import number
from stim_insitu._device.steps import keys_of, pauli_names
from stim_insitu._model.measurements import Measurements
from stim_insitu._model.operations import contexts_of
from stim_insitu._model.read.template import Block, Noise, Origin, Template
from stim_insitu._model.sites import Place, qubit_places

# An operation, its phase and its number of qubits.
Part = tuple[str, str, int]
# The instruction, tag and role of each channel that an operation's noise is written with.
Form = frozenset[tuple[str, str, str]]
# A rate that is extrapolated, and not measured, stops short of full mixing.
HIGHEST_EXTRAPOLATED = 0.45


class Occasion(NamedTuple):
    """One gate, measurement or reset in the text, or a qubit's idling in a layer or a readout.

    Attributes:
        origins: Its free channels.
        times: How often it runs.
    """

    part: Part
    qubits: tuple[Place, ...]
    basis: str
    origins: list[int]
    times: int
    form: Form


class TextChannels:
    """A circuit's channels, each once however often its loop runs.

    Attributes:
        repetitions: How often each runs.
        free: Those whose rates a fit would learn.
    """

    def __init__(self, circuit: stim.Circuit, template: Template | None = None) -> None:
        self.circuit, self.template = circuit, template or Template(circuit)
        self.origins = self.template.origins
        self.keys = keys_of(circuit, self.template)
        self.repetitions = dict(_repetitions(self.template.root, 1))
        self.free = [k for k, origin in enumerate(self.origins) if _is_free(origin)]

    @cached_property
    def occasions(self) -> list[Occasion]:
        """The operations with plain Pauli noise. Heralded errors and chains belong to none."""
        contexts, free = contexts_of(self.template), set(self.free)
        members: dict[Hashable, list[int]] = defaultdict(list)
        for index, (origin, context) in enumerate(zip(self.origins, contexts, strict=True)):
            if origin.link_tags or origin.kind.instruction.startswith("HERALDED"):
                continue
            is_known = index not in free and any(origin.priors)
            if not is_known and context.operation not in ("other", "leakage"):
                members[context.operation, context.occasion].append(index)
        found = []
        for group in members.values():
            context, qubits = contexts[group[0]], self.keys[group[0]].qubits
            own = [index for index in group if index in free]
            form = frozenset((*self.keys[index].kind, self.keys[index].role) for index in own)
            part = context.operation, context.phase, len(qubits)
            found.append(
                Occasion(part, qubits, context.basis, own, self.repetitions[group[0]], form)
            )
        return found

    @cached_property
    def _times_measured(self) -> dict[Place, int]:
        places = qubit_places(self.circuit)
        return {places.get(q, q): n for q, n in Measurements(self.circuit).times.items()}

    @cached_property
    def rounds(self) -> int:
        """The most measurements that any qubit has."""
        return max(self._times_measured.values(), default=1)

    def distinct(self) -> tuple["TextChannels", list[int]]:
        """These with one channel for all that take the same rates, and each one's index there.

        A flat circuit repeats its channels in every round. The result cannot be written as text.
        """
        kinds = [
            (k, *o.priors, *pauli_names(o)) for k, o in zip(self.keys, self.origins, strict=True)
        ]
        alike: list[Hashable] = list(kinds)
        occasions: dict[Hashable, list[Occasion]] = defaultdict(list)
        for each in self.occasions:
            key = each.part, each.qubits, each.basis, *(kinds[index] for index in each.origins)
            occasions[key].append(each)
            for position, index in enumerate(each.origins):
                alike[index] = key, position
        index_of = number(alike)[1].tolist()
        examples = dict(zip(index_of, range(len(index_of)), strict=True))
        short = copy(self)
        short.origins = [self.origins[examples[k]] for k in range(len(examples))]
        short.keys = [self.keys[examples[k]] for k in range(len(examples))]
        short.free = sorted({index_of[index] for index in self.free})
        short.repetitions = dict.fromkeys(range(len(examples)), 0)
        for index, times in self.repetitions.items():
            short.repetitions[index_of[index]] += times
        short.occasions = [
            group[0]._replace(
                origins=[index_of[index] for index in group[0].origins],
                times=sum(each.times for each in group),
            )
            for group in occasions.values()
        ]
        return short, index_of

    def is_data(self, qubit: Place) -> bool:
        """Whether the qubit goes unmeasured in half of the rounds or more."""
        return 2 * self._times_measured.get(qubit, 0) <= self.rounds


def _repetitions(block: Block, times: int) -> Iterator[tuple[int, int]]:
    """Each channel of a block that runs so many `times`, with how often the channel runs."""
    for node in block.nodes:
        if isinstance(node, Noise):
            yield from ((index, times) for index in node.origins)
        elif isinstance(node, Block):
            yield from _repetitions(node, times * node.repeat)


def _is_free(origin: Origin) -> bool:
    total = sum(origin.priors)
    return (
        total > 0
        and not origin.kind.fixed
        and flip_probability(origin, origin.priors) <= 0.5 + 1e-9
    )


def flip_probability(origin: Origin, rates: list[float]) -> float:
    """The largest chance that the channel flips a parity, or a bound on it where that is small."""
    if sum(rates) <= HIGHEST_EXTRAPOLATED:
        return sum(rates)
    if origin.link_tags:
        return max(rates)
    return max(
        sum(p for p, slot in zip(rates, origin.slots, strict=True) if (slot & mask).bit_count() % 2)
        for mask in range(1 << origin.rank)
    )


def effects(occasion: Occasion, origin: Origin) -> list[str | None]:
    """What each fault of a channel does, in terms that do not depend on its instruction.

    That is its Pauli, but at a measurement or a reset it is `flip`, or None if it is harmless.
    """
    if occasion.part[:2] not in (("measurement", ""), ("reset", "")):
        return list(origin.paulis)
    harmless = ("I", occasion.basis)
    return [
        "flip" if name == "flip" or sum(p not in harmless for p in name) % 2 else None
        for name in origin.paulis
    ]
