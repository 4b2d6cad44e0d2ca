"""Ctrl-C, SIGTERM and SIGHUP all end a command by an exception, so that it cleans up."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    """Another program asked this one to end, by the signal of this `number`."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def raise_on_termination() -> None:
    """Makes SIGTERM and SIGHUP raise `Terminated`. Only a program's entry point may call this."""

    def terminate(number: int, _: object) -> None:
        raise Terminated(number)

    for number in _TERMINATING:
        if signal.getsignal(number) == signal.SIG_DFL:  # Under `nohup`, SIGHUP stays ignored.
            signal.signal(number, terminate)
    report = sys.unraisablehook

    def retry(event: Any) -> None:
        # Python drops what is raised in a finalizer or a C callback, of which Numba has many.
        if not isinstance(event.exc_value, KeyboardInterrupt):
            report(event)
            return
        number = getattr(event.exc_value, "number", signal.SIGINT)
        timer = threading.Timer(0.01, signal.raise_signal, [number])
        timer.daemon = True
        timer.start()

    sys.unraisablehook = retry


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Holds those three signals back until the end of the block."""
    caught: list[int] = []
    try:
        with ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, *_TERMINATING):
                    if (handler := signal.getsignal(number)) is not None:
                        restore.callback(signal.signal, number, handler)
                        signal.signal(number, lambda number, _: caught.append(number))
            yield
    finally:
        for number in dict.fromkeys(caught):
            signal.raise_signal(number)
