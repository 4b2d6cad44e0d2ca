"""Progress bars: on standard error, on a terminal only, and only once work proves long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHOWN: ContextVar[bool] = ContextVar("progress", default=False)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Turns progress bars on or off for the work inside the block."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def announce(text: str) -> None:
    """Tells of work to come. Unlike a bar, this is also written to a file or a pipe."""
    if _SHOWN.get() and sys.stderr is not None:
        print(f"note: {text}", file=sys.stderr, flush=True)


@contextmanager
def progress(what: str, *, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Gives a function that advances a bar by a number of units."""
    if not (_SHOWN.get() and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=what, total=total, unit=f" {unit}", delay=0.5, leave=False) as bar:
        yield bar.update
