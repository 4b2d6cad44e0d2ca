"""Checks of the arguments of public functions."""

from collections.abc import Iterable
from numbers import Integral

from stim_insitu._base.errors import InputError


def require_whole(name: str, value: object, least: int, most: int | None = None) -> int:
    """The value as an `int`, if it is a whole number in range. `True` and `False` are refused.

    >>> require_whole("threads", 2, 1)
    2
    """
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{name} is {value!r}, but must be a whole number {span}.")


def require_threads(threads: object) -> int:
    """The number of threads, which every function that reads shots or decodes takes."""
    return require_whole("threads", threads, 1)


def require_seed(seed: object) -> int | None:
    """The seed, which may be None."""
    return None if seed is None else require_whole("seed", seed, 0)


def require_one_of(name: str, value: object, allowed: Iterable[str]) -> None:
    """Refuses a value that is none of the allowed names."""
    names = list(allowed)
    if value not in names:
        raise InputError(f"{name} is {value!r}, but must be one of {', '.join(names)}.")
