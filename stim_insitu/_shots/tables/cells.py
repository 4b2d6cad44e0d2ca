"""The bits in a cell of a table, or in the entries of an array."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._shots.layout import ShotLayout

# Spreadsheets translate TRUE and FALSE.
_WORDS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"), "1"),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), "0"),
}
# 1.0, 1,00 and NumPy's 1.000e+00. But 1,000 could be a thousand.
_ONE = re.compile(r"(?!1,000$)1(?:[.,]0*)?(?:e[+-]?0+)?")
_ZERO = re.compile(r"-?0(?:[.,]0*)?(?:e[+-]?[0-9]+)?")
_MISSING = ("", "nan", "<na>", "na", "n/a", "#n/a", "none", "null")
_PART_OF_LIST = re.compile(r"\[+ *(?:[01]|true|false)\b.*|(?:[01]|true|false)\]+", re.I | re.S)
_BIT_STRING = re.compile(r"[01][01\s]*")
LOST_QUBITS = (
    "If those are measurements of lost or leaked qubits, stim_insitu.split_flags gives the bits "
    "and the flags."
)


class BadEntryError(Exception):
    """An entry of an array that is no bit, at this index."""

    def __init__(self, index: tuple[int, ...], value: object) -> None:
        self.index, self.value = index, value


@lru_cache(maxsize=64)
def cell_bits(cell: str) -> str:
    """The bits that a cell holds, or an empty string if it holds anything else.

    >>> [cell_bits(cell) for cell in ("TRUE", "0.0", " 01 10", "2", "0.5")]
    ['1', '0', '0110', '', '']
    """
    text = cell.strip().lower()
    if _BIT_STRING.fullmatch(text):
        return "".join(text.split())
    if _ZERO.fullmatch(text):
        return "0"
    return "1" if _ONE.fullmatch(text) else _WORDS.get(text, "")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return cell.strip().lower() in _MISSING


def is_list_of_bits(cell: str) -> bool:
    """Whether a cell is a printed list or array of bits, or one of its ends."""
    return bool(_PART_OF_LIST.fullmatch(cell.strip()))


def digits(strings: list[str], width: int) -> Bytes:
    """A row of zeros and ones for each string of `width` bits."""
    return np.frombuffer("".join(strings).encode(), np.uint8).reshape(-1, width) - np.uint8(48)


def entry_bits(array: Any) -> Bytes:
    """An array of bools or numbers as zeros and ones, which all its entries must be."""
    array = array.view(np.uint8) if array.dtype == np.bool_ else array
    with np.errstate(invalid="ignore"):
        ones = array == 1
        bad = ~ones & (array != 0)
    if bad.any():
        index = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
        raise BadEntryError(index, array[index].item())
    return np.asarray(ones).view(np.uint8)


def string_bits(strings: list[str], width: int) -> Bytes:
    """A row for each cell, which must hold `width` bits."""
    found = list(map(cell_bits, strings))
    if set(map(len, found)) - {width}:
        row = next(i for i, bits in enumerate(found) if len(bits) != width)
        raise BadEntryError((row,), strings[row])
    return digits(found, width)


def shown(value: object) -> str:
    """A user's value, short and harmless enough for a message."""
    if not isinstance(value, str):
        return str(value)
    return ascii(value if len(value) <= 40 else value[:40] + "...")


def remedy_for(value: object, layout: ShotLayout) -> str:
    """What to do about a value that is no bit."""
    text = str(value).strip().lower()
    if is_missing(text):
        return "Fill in the missing values, or leave those shots out of every file."
    if is_list_of_bits(text):
        return "Printed lists are not read. Give each bit a column, or save the array with np.save."
    if text in ("2", "2.0") and layout.has_measurements:
        return LOST_QUBITS
    if text in ("-1", "-1.0"):
        return "Outcomes of +1 and -1 must be saved as 0 and 1."
    if re.fullmatch(r"[01][01.,]*e\+\d+|[01]+", text):
        return (
            "If bit strings were taken for numbers, their leading zeros or last digits are lost: "
            "save them again as text."
        )
    return "Each entry must be 0 or 1, or True or False."
