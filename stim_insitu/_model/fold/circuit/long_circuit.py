"""The long circuit at the short model's rates, with its loops wherever passes come out equal."""

from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np

from stim_insitu._base.arrays import Array, Floats, offsets
from stim_insitu._model.fold.circuit.repetition import Repetition
from stim_insitu._model.fold.circuit.steps import Loop
from stim_insitu._model.model import Model
from stim_insitu._model.read.template import head
from stim_insitu._model.write.circuit import ChannelWriter

# The probabilities of a slice of the short model's faults, in a round with the given factor.
Rates = Callable[[Array | float, slice], Floats]


class LongCircuit:
    """Walks through the source's text, and takes each noise step from the short model."""

    def __init__(
        self,
        short: Model,
        repetition: Repetition,
        tied: range,
        texts: list[str],
        rates: Rates,
        factors: Floats,
        *,
        independent: bool,
    ) -> None:
        self._steps, self._length = repetition.steps, repetition.length
        self._texts, self._rates, self._factors = texts, rates, factors
        self._low = repetition.position(tied.start)
        self._high = self._low + len(factors) * self._length
        self._cut = len(factors) - len(tied)
        self._channels = ChannelWriter(short, independent=independent)
        self._factor_in_use = np.nan
        self._written: dict[tuple[int, float], str] = {}

        order = repetition.shortened(repetition.units - self._cut, tied.stop)
        self._starts = offsets(self._steps.channels[order]).tolist()
        # For each later link of a chain: the position of its E, and its number.
        self._links: dict[int, tuple[int, int]] = {}
        chain = link = 0
        for at, index in enumerate(order.tolist()):
            name = self._steps.steps[index].name
            if name == "E":
                chain, link = at, 0
            elif name == "ELSE_CORRELATED_ERROR":
                link += 1
                self._links[at] = chain, link

    def text(self) -> str:
        text = self._pass(self._steps.root, 0)
        self._channels.warn_of_losses()
        return text

    def _pass(self, loop: Loop, position: int) -> str:
        parts: list[str] = []
        for item in loop.items:
            if isinstance(item, Loop):
                parts += self._loop(item, position)
                position += item.length * item.repeat
            else:
                is_noise = self._steps.steps[item].is_noise
                parts.append(self._noise(position) if is_noise else self._steps.text(item))
                position += 1
        return "".join(parts)

    def _loop(self, loop: Loop, position: int) -> Iterator[str]:
        for text, runs in groupby(self._runs(loop, position), lambda run: run[0]):
            times = sum(count for _, count in runs)
            if times == 1 and loop.repeat > 1:
                yield text
            else:
                body = "".join([f"    {line}\n" for line in text.split("\n")[:-1]])
                yield f"{head('REPEAT', loop.tag)} {times} {{\n{body}}}\n"

    def _runs(self, loop: Loop, position: int) -> Iterator[tuple[str, int]]:
        """The text of each pass, with a count where it is known to repeat."""
        if not loop.length:
            yield self._pass(loop, position), loop.repeat
            return
        done = 0
        while done < loop.repeat:
            start = position + done * loop.length
            times = 1
            if self._low <= start < self._high and loop.length % self._length == 0:
                times = max(1, (self._end_of_equal_factors(start) - start) // loop.length)
            times = min(times, loop.repeat - done)
            yield self._pass(loop, start), times
            done += times

    def _end_of_equal_factors(self, position: int) -> int:
        unit = (position - self._low) // self._length
        differs = np.append(self._factors[unit:] != self._factors[unit], True)
        return self._low + (unit + int(differs.argmax())) * self._length

    def _noise(self, position: int) -> str:
        """The text of the noise step at a position of the unrolled circuit."""
        factor = 1.0
        if position >= self._high:
            position -= self._cut * self._length
        elif position >= self._low:
            unit, place = divmod(position - self._low, self._length)
            position, factor = self._low + place, float(self._factors[unit])
        if (position, factor) not in self._written:
            if factor != self._factor_in_use:
                self._channels.use(self._rates(factor, slice(None)))
                self._factor_in_use = factor
            owner, link = self._links.get(position, (position, 0))
            lines = self._channels.lines(range(self._starts[owner], self._starts[owner + 1]), link)
            text = self._texts[position] if lines is None else "\n".join([*lines, ""])
            self._written[position, factor] = text
        return self._written[position, factor]
