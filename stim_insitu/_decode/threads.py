"""Decoding on several threads, with results that do not depend on their number."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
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
    pool, context = ThreadPoolExecutor(threads), copy_context()

    def mapper(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        # The caller's context lets an error on any thread name its options rightly.
        return pool.map(lambda item: context.copy().run(function, item), items)

    try:
        yield mapper
    finally:
        pool.shutdown(cancel_futures=True)
