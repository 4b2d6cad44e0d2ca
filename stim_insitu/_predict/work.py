"""The limits on an estimate's decodes and time, and the forecast of what it will cost."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from stim_insitu._base.arrays import Array, Bytes
from stim_insitu._base.errors import option
from stim_insitu._base.progress import announce

# Under a deadline, shots are decoded in pieces that grow until one takes about so many seconds.
_PIECE_SECONDS = 0.05
# Work is announced if it will take so many seconds.
_LONG_SECONDS = 10.0


class OutOfWorkError(Exception):
    """The next decodes would pass a limit."""


class Work:
    """Counts decodes, and stops them at a number or at a `deadline` on `time.monotonic`.

    It belongs to one thread. Another gets a `part`, so that no count depends on the threads' order.

    Attributes:
        spent, seconds: The decodes so far, and the time that the decoder took for them.
    """

    def __init__(self, most: float = math.inf, deadline: float = math.inf) -> None:
        self._most, self._deadline = most, deadline
        self.spent, self.seconds = 0, 0.0
        self._piece, self._quickest = 2, math.inf

    @property
    def left(self) -> float:
        return self._most - self.spent

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def is_late(self) -> bool:
        return self.seconds_left <= 0

    def part(self, of_decodes: float = 1.0, of_time: float = 1.0) -> "Work":
        """These shares of what is left. The caller adds what the part has `spent` to its own."""
        return Work(of_decodes * self.left, earlier(self._deadline, of_time))

    def spend(self, decodes: int) -> None:
        """Counts decodes that are about to be made, or refuses them."""
        if decodes > self.left or self.is_late:
            raise OutOfWorkError
        self.spent += decodes

    def pieces(self, count: int) -> Iterator[slice]:
        """Slices of so many shots, to decode in turn. After the first they end at the deadline."""
        done = 0
        while True:
            size, started = count if self._deadline == math.inf else self._piece, time.monotonic()
            yield slice(done, done + size)
            done, took = done + size, time.monotonic() - started
            self.seconds, self._quickest = self.seconds + took, min(self._quickest, took)
            # A decoder that reads files takes long over any call, however few its shots.
            if done <= count and took < max(_PIECE_SECONDS, 2 * self._quickest):
                self._piece = 2 * size
            if done >= count or self.is_late:
                return

    def decode(self, outcome: Callable[[Bytes], Array], rows: Bytes) -> Array:
        """`outcome(rows)`, if the limits allow all of it.

        >>> work = Work(3)
        >>> work.decode(np.negative, np.arange(2)), work.left
        (array([ 0, -1]), 1)
        """
        self.spend(len(rows))
        found = np.concatenate([outcome(rows[piece]) for piece in self.pieces(len(rows))])
        if len(found) < len(rows):
            self.spent -= len(rows) - len(found)
            raise OutOfWorkError
        return found


def earlier(deadline: float, share: float) -> float:
    """The moment at which this share of the time to a deadline will have passed."""
    now = time.monotonic()
    return now + share * (deadline - now)


class Forecast:
    """Announces long work once, and again if it turns out to take over twice as long."""

    def __init__(self, work: Work) -> None:
        self._work, self._started, self._told = work, time.monotonic(), 0.0

    def tell(self, what: str, decodes: float, seconds_each: float) -> None:
        """`what` starts the sentence, as in "sampling will take about"."""
        seconds, allowed = decodes * seconds_each, self._work.seconds_left
        total = time.monotonic() - self._started + seconds
        if min(seconds, allowed) < _LONG_SECONDS or total < 2 * self._told:
            return
        self._told, flag = total, option("--max_seconds", "max_seconds")
        text = f"{what} {duration(seconds)} ({float(f'{decodes:.2g}'):,.0f} decodes)."
        if allowed == math.inf:
            text += f" {flag} sets a limit."
        elif allowed < seconds:
            text += f" {flag} will stop it in {duration(allowed)}."
        announce(text)


def duration(seconds: float) -> str:
    """A time in the unit that suits it.

    >>> duration(42.4), duration(600), duration(9000)
    ('42 s', '10 min', '2.5 h')
    """
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
