"""A circuit written back with new probabilities, and nothing else changed."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Floats, offsets
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.model import Model
from stim_insitu._model.read.template import Block, Noise, Origin, head
from stim_insitu._model.write.noise_line import GENERAL_FORM, all_equal, noise_line


def circuit_text_with(model: Model, probabilities: Floats, *, independent: bool = False) -> str:
    """The circuit's text at full precision. A loop is kept if its passes come out the same.

    With `independent`, exclusive channels become independent errors, which Stim converts to a
    DEM without `approximate_disjoint_errors`.
    """
    if model.template is None:
        raise InputError(
            "The model is a detector error model, so there is no circuit to write. "
            f"Ask for the DEM ({option('--dem_out', 'dem')}), or start from a circuit."
        )
    writer = _CircuitWriter(model, model.template.origins, probabilities, independent)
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


class _CircuitWriter:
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
            else:
                yield noise_line(origin, rates, node.link)

    def _needs_splitting(self, origin: Origin, channel: int, rates: list[float]) -> bool:
        name = origin.kind.instruction
        if len(rates) == 1 or (name.startswith("DEPOLARIZE") and all_equal(rates)):
            return False
        if name.startswith("HERALDED") or origin.scattered or self._model.overmixed[channel]:
            self.kept_exclusive.add(str(origin.kind))
            return False
        return True

    def _independent(self, origin: Origin, channel: int, pseudo: Floats) -> Iterator[str]:
        model, tag = self._model, origin.kind.tag
        rank, first = int(model.channels.rank[channel]), int(model.slots.first[channel])
        chances = pseudo[first : first + (1 << rank)].tolist()
        self.dropped = min(self.dropped, *chances)
        if origin.link_tags:
            for slot, targets in sorted(self._products(origin, channel).items()):
                if chances[slot] > 0:
                    yield f"{head('E', tag)}({chances[slot]!r}) {targets.strip()}"
            return
        # Stim converts a Pauli channel with one term exactly, and splits it into X and Z parts as
        # it did the prior. As an E, a Y fault could become an edge between the two matching graphs.
        name = origin.kind.instruction
        start, slots = head(GENERAL_FORM.get(name, name), tag), origin.slots
        for slot in slots:
            if chances[slot] > 0:
                arguments = ", ".join(repr(chances[slot]) if s == slot else "0" for s in slots)
                yield f"{start}({arguments}) {origin.targets[0]}"

    def _products(self, origin: Origin, channel: int) -> dict[int, str]:
        """For each slot that a chain's links reach, Pauli targets that have its effect."""
        faults, targets = self._model.faults, {0: ""}
        low, high = np.searchsorted(faults.channel, [channel, channel + 1])
        for slot, link in zip(faults.slot[low:high], faults.position[low:high], strict=True):
            products = {s ^ slot: f"{t} {origin.targets[link]}" for s, t in targets.items()}
            targets = {**products, **targets, int(slot): origin.targets[link]}
        return targets
