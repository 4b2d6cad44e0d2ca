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


def how_to_get_a_circuit(value: object) -> str:
    """The remedy for a value that should have been a `stim.Circuit`.

    >>> how_to_get_a_circuit("memory.stim")
    'To read a file, use stim.Circuit.from_file.'
    """
    libraries = {base.__module__.partition(".")[0] for base in type(value).__mro__}
    for library in libraries & {"qiskit", "cirq"}:
        return f"Convert a circuit of {library.title()} with stim_insitu.from_{library}."
    return "To read a file, use stim.Circuit.from_file."
