"""The one exception type and the one warning type."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_ON_COMMAND_LINE: ContextVar[bool] = ContextVar("command line", default=False)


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


@contextmanager
def on_command_line() -> Iterator[None]:
    """Makes `option` give flags for the work inside the block.

    A new thread does not inherit this. Run its work in `contextvars.copy_context()`.
    """
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def option(flag: str, argument: str) -> str:
    """How a message names an option: by its flag on the command line, else by its argument.

    >>> option("--windows", "windows=True")
    'windows=True'
    >>> with on_command_line():
    ...     option("--windows", "windows=True")
    '--windows'
    """
    return flag if _ON_COMMAND_LINE.get() else argument


def command(name: str) -> str:
    """How a message names a job: as a command on the command line, else as a function."""
    return option(f"`stim-insitu {name}`", f"`{name}`")
