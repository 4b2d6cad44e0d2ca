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
        raise no_circuit_error()
    channels = ChannelWriter(model, independent=independent)
    channels.use(probabilities)
    text = "".join([f"{line}\n" for line in _BlockWriter(channels).lines(model.template.root)])
    channels.warn_of_losses()
    return text


def no_circuit_error() -> InputError:
    return InputError(
        "The model is a detector error model, so there is no circuit to write. "
        f"Ask for the DEM ({option('--dem_out', 'dem')}), or start from a circuit."
    )


class _BlockWriter:
    """Walks through the unrolled circuit, and so meets the channels in their order."""

    def __init__(self, channels: "ChannelWriter") -> None:
        self._channels = channels
        self._next_channel = 0
        self._channel_of_origin: dict[int, int] = {}  # In the current pass.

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

    def _noise(self, node: Noise) -> list[str]:
        if node.link == 0:
            self._channel_of_origin[node.origins.start] = self._next_channel
            self._next_channel += len(node.origins)
        first = self._channel_of_origin[node.origins.start]
        lines = self._channels.lines(range(first, first + len(node.origins)), node.link)
        return [node.text] if lines is None else lines


class ChannelWriter:
    """Writes the channels of a circuit's model as lines, at the probabilities last given."""

    def __init__(self, model: Model, *, independent: bool) -> None:
        assert model.template is not None
        self._model, self._origins = model, model.template.origins
        self._wants_independent = independent
        sizes = np.array([len(origin.priors) for origin in self._origins], np.int64)
        starts = offsets(sizes[model.channels.origin])
        self._argument_of_fault = starts[model.faults.channel] + model.faults.position
        self._starts: list[int] = starts.tolist()
        self._origin_of_channel: list[int] = model.channels.origin.tolist()
        self._kept_exclusive: set[str] = set()
        self._most_negative = 0.0

    def use(self, probabilities: Floats) -> None:
        """Sets the probability of each fault."""
        model = self._model
        self._arguments = np.zeros(self._starts[-1])
        self._arguments[self._argument_of_fault] = probabilities
        changed = model.sum_by_channel(probabilities != model.faults.prior) > 0
        self._changed_before = offsets(changed)
        self._pseudo = None
        if self._wants_independent:
            self._pseudo = probability_of(model.slots.weights(probabilities))

    def lines(self, channels: range, link: int) -> list[str] | None:
        """The lines of consecutive channels, or of one link of a chain; None if nothing changes."""
        changes = self._changed_before[channels.stop] - self._changed_before[channels.start]
        if self._pseudo is None and not changes:
            return None
        starts, base = self._starts, self._starts[channels.start]
        arguments = self._arguments[base : starts[channels.stop]].tolist()
        lines: list[str] = []
        for channel in channels:
            origin = self._origins[self._origin_of_channel[channel]]
            rates = arguments[starts[channel] - base : starts[channel + 1] - base]
            if self._pseudo is None or not self._needs_splitting(origin, channel, rates):
                lines.append(noise_line(origin, rates, link))
            elif link == 0:
                lines += self._independent(origin, channel, self._pseudo)
        return lines

    def warn_of_losses(self) -> None:
        """Says what could not be written as independent errors."""
        if self._kept_exclusive:
            warn(
                f"{', '.join(sorted(self._kept_exclusive))} cannot be written as independent "
                "errors and stays as it is, so Stim needs approximate_disjoint_errors=True for "
                "this circuit."
            )
        if self._most_negative < -1e-12:
            warn(
                "Independent errors cannot state these exclusive channels exactly: pseudo-faults "
                f"of negative probability (down to {self._most_negative:.2g}) are left out."
            )

    def _needs_splitting(self, origin: Origin, channel: int, rates: list[float]) -> bool:
        name = origin.kind.instruction
        if len(rates) == 1 or (name.startswith("DEPOLARIZE") and all_equal(rates)):
            return False
        if name.startswith("HERALDED") or origin.scattered or self._model.overmixed[channel]:
            self._kept_exclusive.add(str(origin.kind))
            return False
        return True

    def _independent(self, origin: Origin, channel: int, pseudo: Floats) -> Iterator[str]:
        model, tag = self._model, origin.kind.tag
        rank, first = int(model.channels.rank[channel]), int(model.slots.first[channel])
        chances = pseudo[first : first + (1 << rank)].tolist()
        self._most_negative = min(self._most_negative, *chances)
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
