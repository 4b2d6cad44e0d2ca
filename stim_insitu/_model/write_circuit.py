"""A circuit written back with new probabilities, and nothing else changed."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Floats, offsets
from stim_insitu._base.errors import InputError, warn
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.model import Model
from stim_insitu._model.template import FAULTS_OF, Block, Noise, Origin, head

_GENERAL_FORM = {
    "DEPOLARIZE1": "PAULI_CHANNEL_1",
    "DEPOLARIZE2": "PAULI_CHANNEL_2",
    "HERALDED_ERASE": "HERALDED_PAULI_CHANNEL_1",
}


def circuit_text_with(model: Model, probabilities: Floats, *, independent: bool = False) -> str:
    """The circuit's text at full precision. A loop is kept if its passes come out the same.

    With `independent`, exclusive channels become independent errors, which Stim converts to a
    DEM without `approximate_disjoint_errors`.
    """
    if model.template is None:
        raise InputError(
            "The model is a detector error model, so there is no circuit to write. "
            "Ask for the DEM (--dem_out), or start from a circuit (--circuit)."
        )
    writer = _Writer(model, model.template.origins, probabilities, independent)
    text = "".join(f"{line}\n" for line in writer.lines(model.template.root))
    if writer.kept_exclusive:
        warn(
            f"{', '.join(sorted(writer.kept_exclusive))} cannot be written as independent errors "
            "and stays as it is, so Stim needs approximate_disjoint_errors=True for this circuit."
        )
    if writer.dropped < -1e-12:
        warn(
            "Independent errors cannot state these exclusive channels exactly: pseudo-faults of "
            f"negative probability (down to {writer.dropped:.2g}) are left out."
        )
    return text


class _Writer:
    def __init__(
        self, model: Model, origins: list[Origin], probabilities: Floats, independent: bool
    ) -> None:
        faults, channels = model.faults, model.channels
        self._model, self._origins = model, origins
        starts = offsets(np.array([len(o.priors) for o in origins], np.int64)[channels.origin])
        arguments = np.zeros(starts[-1])
        arguments[starts[faults.channel] + faults.position] = probabilities
        self._starts, self._arguments = starts.tolist(), arguments.tolist()
        self._changed = (model.sum_by_channel(1.0 * (probabilities != faults.prior)) > 0).tolist()
        self._pseudo = probability_of(model.slots.weights(probabilities)) if independent else None
        self._next = 0
        self._open: dict[int, int] = {}
        self.kept_exclusive: set[str] = set()
        self.dropped = 0.0

    def lines(self, block: Block) -> Iterator[str]:
        for node in block.nodes:
            if isinstance(node, str):
                yield node
            elif isinstance(node, Noise):
                yield from self._noise(node)
            else:
                passes = [list(self.lines(node)) for _ in range(node.repeat)]
                if all(body == passes[0] for body in passes):
                    yield f"{head('REPEAT', node.tag)} {node.repeat} {{"
                    yield from (f"    {line}" for line in passes[0])
                    yield "}"
                else:
                    yield from (line for body in passes for line in body)

    def _noise(self, node: Noise) -> Iterator[str]:
        if node.link == 0:
            self._open[node.origins.start] = self._next
            self._next += len(node.origins)
        first = self._open[node.origins.start]
        if self._pseudo is None and not any(self._changed[first : first + len(node.origins)]):
            yield node.text
            return
        for channel, index in enumerate(node.origins, first):
            origin = self._origins[index]
            rates = self._arguments[self._starts[channel] : self._starts[channel + 1]]
            if self._pseudo is not None and self._needs_splitting(origin, channel, rates):
                if node.link == 0:
                    yield from self._independent(origin, channel, self._pseudo)
            elif origin.link_tags:
                left = 1 - sum(rates[: node.link])
                chance = min(1.0, rates[node.link] / left) if left > 0 else 0.0
                name = "ELSE_CORRELATED_ERROR" if node.link else "E"
                start = head(name, origin.link_tags[node.link])
                yield f"{start}({chance!r}) {origin.targets[node.link]}"
            else:
                name = origin.kind.instruction
                if name in _GENERAL_FORM and _all_equal(rates):
                    rates = [rates[0] * len(rates)]
                else:
                    name = _GENERAL_FORM.get(name, name)
                arguments = ", ".join(map(repr, rates))
                yield f"{head(name, origin.kind.tag)}({arguments}) {origin.targets[0]}"

    def _needs_splitting(self, origin: Origin, channel: int, rates: list[float]) -> bool:
        name = origin.kind.instruction
        if len(rates) == 1 or (name.startswith("DEPOLARIZE") and _all_equal(rates)):
            return False
        if name.startswith("HERALDED") or origin.scattered or self._model.overmixed[channel]:
            self.kept_exclusive.add(str(origin.kind))
            return False
        return True

    def _independent(self, origin: Origin, channel: int, pseudo: Floats) -> Iterator[str]:
        model = self._model
        rank, first = int(model.channels.rank[channel]), int(model.slots.first[channel])
        if origin.link_tags:
            low, high = np.searchsorted(model.faults.channel, [channel, channel + 1])
            links = dict(
                zip(model.faults.slot[low:high], model.faults.position[low:high], strict=True)
            )
            targets = {0: ""}
            for slot, link in links.items():
                targets = {
                    **{s ^ slot: f"{t} {origin.targets[link]}" for s, t in targets.items()},
                    **targets,
                    slot: origin.targets[link],
                }
        else:
            targets = {
                slot: " ".join(
                    f"{p}{q}" for p, q in zip(pauli, origin.qubits, strict=True) if p != "I"
                )
                for pauli, slot in FAULTS_OF[origin.kind.instruction]
            }
        for slot, chance in enumerate(pseudo[first : first + (1 << rank)].tolist()):
            self.dropped = min(self.dropped, chance)
            if chance > 0:
                yield f"{head('E', origin.kind.tag)}({chance!r}) {targets[slot].strip()}"


def _all_equal(rates: list[float]) -> bool:
    return max(rates) - min(rates) <= 1e-14 * rates[0]
