"""Decoding in helper processes, since decoders hold Python's lock and gain nothing from threads.

`multiprocessing` would either fork a process that has threads, or run the user's script again in
each child. So a helper is a fresh interpreter that reads pickled calls from a pipe. It ends when
that pipe closes, as it does if the parent dies.
"""

import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Any, TypeVar

from stim_insitu._decode.threads import Mapper, thread_map

_Result = TypeVar("_Result")

# A helper takes about this long to start, so none does until the calls have taken as long.
START_SECONDS = 1.0
_PROGRAM = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from stim_insitu._decode.workers import serve; serve()"
)


class Workers:
    """Threads, each of which can hand a call to a process. The default has neither.

    Attributes:
        count: The number of threads.
        map: Runs jobs on them, and keeps the order.
    """

    def __init__(self, count: int = 1, mapper: Mapper = map) -> None:
        self.count, self.map = count, mapper
        # In a frozen program, `sys.executable` is no interpreter.
        self._most = count if count > 1 and sys.executable and not hasattr(sys, "frozen") else 0
        self._seconds, self._closed, self._lock = 0.0, False, Lock()
        self._started: list[subprocess.Popen[bytes]] = []
        self._idle: list[subprocess.Popen[bytes]] = []

    def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """The result of a module's function that has no side effects, wherever it ran.

        If a helper fails in any way, the call is made here, and so raises its own error.
        """
        with suppress(OSError, EOFError, ValueError, pickle.PickleError):
            if helper := self._take():
                assert helper.stdin is not None and helper.stdout is not None
                pickle.dump((function, arguments), helper.stdin)
                helper.stdin.flush()
                result: _Result = pickle.load(helper.stdout)
                self._idle.append(helper)
                return result
        if self._closed:
            raise InterruptedError("The work was stopped.")
        start = time.monotonic()
        result = function(*arguments)
        self._seconds += time.monotonic() - start
        return result

    def _take(self) -> "subprocess.Popen[bytes] | None":
        with self._lock:
            if self._idle:
                return self._idle.pop()
            # A helper that fails never comes back, and is not replaced.
            if self._closed or self._seconds < START_SECONDS or len(self._started) >= self._most:
                return None
            helper = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for the parent, which would redo a failed call.
            )
            self._started.append(helper)
        assert helper.stdin is not None
        pickle.dump(sys.path, helper.stdin)
        return helper

    def close(self) -> None:
        """Ends the helpers, and with them any call that is waiting for one."""
        with self._lock:
            self._closed = True
        for helper in self._started:
            helper.kill()
            with suppress(OSError), helper:  # Leaving closes its pipes, and waits for it.
                pass


@contextmanager
def open_workers(threads: int) -> Iterator[Workers]:
    """This many threads, and at most as many helper processes.

    >>> with open_workers(2) as workers:
    ...     list(workers.map(lambda x: workers.call(abs, x), [-1, 2, -3]))
    [1, 2, 3]
    """
    with thread_map(threads) as mapper:
        workers = Workers(threads, mapper)
        try:
            yield workers
        finally:
            workers.close()


def serve() -> None:
    """A helper's whole life. What a decoder prints must not get into the answers."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*arguments), answers)
        answers.flush()
