"""Decoding on several threads, with results that do not depend on their number."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeAlias

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


@contextmanager
def thread_map(threads: int) -> Iterator[Mapper]:
    """A `map` that runs on this many threads, and keeps the order.

    >>> with thread_map(2) as mapper:
    ...     list(mapper(abs, [-1, 2, -3]))
    [1, 2, 3]
    """
    if threads == 1:
        yield map
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
