"""The one exception type and the one warning type."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class InsituWarning(UserWarning):
    """A result was produced, but there is a reason not to take it at face value."""


def warn(message: str) -> None:
    """Issues an `InsituWarning`."""
    collected = _COLLECTED.get()
    if collected is None:
        warnings.warn(message, InsituWarning, stacklevel=3)
    else:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keeps this thread's messages from being issued. `catch_warnings` would affect all threads.

    >>> with collected_warnings() as messages:
    ...     warn("Look out.")
    >>> messages
    ['Look out.']
    """
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
