"""Qiskit's bit strings and counts. The last character is bit 0, and spaces part the registers."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from stim_insitu._shots.layout import counted
from stim_insitu._shots.outside.outcomes import Outcomes, Register, UnreadableError

# A few bytes of a histogram can ask for any number of shots.
MOST_COUNTED_SHOTS = 100_000_000
_HEXADECIMAL = re.compile(r"0x[0-9a-fA-F]+")


def is_bit_string(value: object) -> bool:
    """Whether it is a shot as Qiskit writes one.

    >>> is_bit_string("01 110"), is_bit_string("0x1f"), is_bit_string("run.01")
    (True, True, False)
    """
    if not isinstance(value, str):
        return False
    if value.startswith("0x"):
        return bool(_HEXADECIMAL.fullmatch(value))
    return not value.strip("01 ") and bool(value.strip())


def registers_of_strings(strings: Sequence[Any], num_bits: int) -> list[Register]:
    """The registers, first to last. Hexadecimal strings do not tell their `num_bits`.

    >>> [(r.size, r.rows.tolist()) for r in registers_of_strings(["10 011"], 5)]
    [(3, [[3]]), (2, [[2]])]
    """
    if not len(strings):
        raise UnreadableError("holds no shots. At least one is needed.")
    first = strings[0]
    for shot, string in enumerate(strings):
        if not is_bit_string(string) or string.startswith("0x") != first.startswith("0x"):
            raise UnreadableError(
                f"holds {repr(string)[:40]} as entry {shot}, but bit strings are expected, all "
                "like '01 101' or all like '0x1d'."
            )
    if first.startswith("0x"):
        return [_register_of_numbers([int(string, 16) for string in strings], num_bits)]
    for shot, string in enumerate(strings):
        if len(string) != len(first):
            raise UnreadableError(
                f"has {counted(len(string), 'character')} in entry {shot}, but {len(first)} in "
                "the first. Are they cut off, or from several circuits?"
            )
    text = np.frombuffer("".join(strings).encode(), np.uint8).reshape(len(strings), -1)[:, ::-1]
    is_space = text == ord(" ")
    if (is_space != is_space[0]).any():
        raise UnreadableError("has spaces in places that differ. Is it from several circuits?")
    registers = []
    for word in re.finditer("[01]+", first[::-1]):
        rows = np.packbits(text[:, word.start() : word.end()] & 1, axis=1, bitorder="little")
        registers.append(Register("", len(word[0]), rows))
    return registers


def _register_of_numbers(numbers: list[int], num_bits: int) -> Register:
    if (longest := max(numbers).bit_length()) > num_bits:
        raise UnreadableError(
            f"holds an outcome of {longest} bits, but a shot has {num_bits}. Does it belong to "
            "another circuit?"
        )
    width = (num_bits + 7) // 8
    data = b"".join(number.to_bytes(width, "little") for number in numbers)
    return Register("", num_bits, np.frombuffer(data, np.uint8).reshape(len(numbers), width))


def outcomes_of_counts(counts: Mapping[Any, Any], num_bits: int) -> Outcomes:
    """A histogram of bit strings."""
    if any(isinstance(key, int | tuple) for key in counts):
        raise UnreadableError(
            "has numbers as keys, which do not tell the order of their bits. Pass the result "
            "itself, or Qiskit's get_counts()."
        )
    registers = registers_of_strings(list(counts), num_bits)
    for key, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Real) or count < 0 or count % 1 != 0:
            raise UnreadableError(
                f"gives {key[:40]!r} the count {repr(count)[:40]}, but a whole number of shots is "
                "expected. Probabilities do not say how sure they are: pass the counts."
            )
    repeats = [int(count) for count in counts.values()]
    if sum(repeats) > MOST_COUNTED_SHOTS:
        raise UnreadableError(
            f"counts more than {MOST_COUNTED_SHOTS:,} shots, the most that one histogram may. "
            "Split it into several."
        )
    return Outcomes("qiskit", registers, np.array(repeats, np.int64))
