"""Which columns of a table hold the bits of a shot, and in which order.

A column is left out only if it is empty or a label: an index, a time or a note. A column of bits
never is, so a table with one too many is refused.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from stim_insitu._base.errors import warn
from stim_insitu._shots.formats import MalformedError
from stim_insitu._shots.layout import ShotLayout, counted, measurements_option, reversed_option
from stim_insitu._shots.tables.cells import cell_bits, is_list_of_bits, remedy_for, shown

# The columns are told apart by this many of the first shots.
SAMPLE_ROWS = 64
# Fewer rising numbers than this could be the counts of a histogram, and not an index.
_ENOUGH_NUMBERS = 32
_LABEL_NAME = re.compile(
    r"unnamed: \d+|level_\d+|(shot|row|run|job|trial|sample)?[ _]?(index|idx|id|no\.?|number|#)"
    r"|shot|row|run|job|trial|sample|time|timestamp|date"
)
_COUNT_NAME = re.compile(
    r"(n|num|number)?[ _]?(counts?|shots|occurrences)|freq|frequency|weight|prob|probability"
    r"|proportion|multiplicity"
)
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|nan|<na>", re.I)
_NUMBERED = re.compile(r"(\D*?)[ _\[(]?(\d{1,9})?[\])]?")
# Names whose numbers are positions in a shot. Others, such as q3, may number anything.
_LETTERS = {
    **dict.fromkeys(("d", "det", "detector"), "D"),
    **dict.fromkeys(("m", "meas", "measurement"), "M"),
    **dict.fromkeys(("l", "obs", "observable", "logical"), "L"),
}
_HISTOGRAM = "If it counts how often each row occurred, repeat each row that often, and drop it."


@dataclass(frozen=True)
class BitColumns:
    """The columns that hold a shot's bits, in the shot's order, and the bits in each."""

    positions: list[int]
    widths: list[int]


def bit_columns_of(
    names: Sequence[str] | None, rows: Sequence[Sequence[str]], layout: ShotLayout
) -> BitColumns:
    """The columns of bits, from a table's header, if it has one, and its first rows."""
    found: dict[int, int] = {}
    empty: list[str] = []
    for position, cells in enumerate(zip(*rows, strict=True)):
        name = None if names is None else names[position].strip()
        if name and _COUNT_NAME.fullmatch(name.lower()) and not _counts_up(cells):
            raise MalformedError(f"has a column {shown(name)}.", _HISTOGRAM)
        filled = [cell for cell in cells if cell.strip()]
        if name and not filled:
            empty.append(name)
        if not filled or _is_label(name, cells, is_first=position == 0):
            continue
        lengths = [len(bits) for bits in map(cell_bits, filled) if bits]
        if 2 * len(lengths) < len(filled):
            value = next(cell for cell in filled if not cell_bits(cell))
            remedy = remedy_for(value, layout)
            remedy += " If the column is a label, name it 'index' or drop it."
            if value.strip().isdigit() and value.strip() != "2":
                remedy += f" {_HISTOGRAM}"
            where = shown(name) if name else position + 1
            raise MalformedError(f"has {shown(value.strip())} in column {where}.", remedy)
        # The longest string is the one that lost no zeros. A column of single bits may hold a typo.
        found[position] = 1 if 2 * lengths.count(1) > len(lengths) else max(lengths)
    if (total := sum(found.values())) < layout.bits and empty:
        raise MalformedError(f"has no values in column {shown(empty[0])}.", remedy_for("", layout))
    positions = list(found)
    kept = [] if names is None else [names[p] for p in positions]
    if total != layout.bits:
        raise MalformedError(
            f"has {counted(total, 'bit')} in a row, but shots of {layout.what} need {layout.bits}.",
            _width_remedy(total, [[row[p] for row in rows] for p in found], kept, layout),
        )
    if len(kept) == layout.bits:
        positions = [positions[k] for k in _order(kept, layout)]
    return BitColumns(positions, [found[p] for p in positions])


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether most cells are whole numbers, each one more than the last, and not all are bits."""
    numbers = [int(cell) for cell in map(str.strip, cells) if re.fullmatch(r"[0-9]{1,18}", cell)]
    steps = sum(b == a + 1 for a, b in pairwise(numbers))
    return max(numbers, default=0) > 1 and 3 * steps >= 2 * (len(cells) - 1) > 0


def _is_label(name: str | None, cells: Sequence[str], *, is_first: bool) -> bool:
    if name is not None and _LABEL_NAME.fullmatch(name.lower()):
        return True
    others = [cell.strip() for cell in cells if cell.strip() and not cell_bits(cell)]
    if name == "" and is_first:  # pandas' index, unless it holds the bit strings of a histogram.
        return bool(others) or all(len(cell) == 1 for cell in cells) or _counts_up(cells)
    is_text = not any(_NUMBER.fullmatch(cell) or is_list_of_bits(cell) for cell in others)
    if is_text and len(others) == sum(bool(cell.strip()) for cell in cells):
        return True
    return _counts_up(cells) or (len(others) >= _ENOUGH_NUMBERS and _never_varies_or_rises(others))


def _never_varies_or_rises(cells: Sequence[str]) -> bool:
    """Whether the cells are a setting, a time or a thinned index. Counts of outcomes are not."""
    if not all(map(_NUMBER.fullmatch, cells)):
        return False
    numbers = [float(cell.lower().replace(",", ".").replace("<na>", "nan")) for cell in cells]
    return all(a == b for a, b in pairwise(numbers)) or all(a < b for a, b in pairwise(numbers))


def _width_remedy(
    total: int, columns: list[list[str]], names: list[str], layout: ShotLayout
) -> str:
    for cells in columns:
        if len({len(cell_bits(cell)) for cell in cells} - {0}) > 1:
            return remedy_for("10", layout)
    remedies = [remedy for bits, remedy in layout.alternatives if bits == total]
    if not remedies and columns and len(columns[0]) == min(layout.bits, SAMPLE_ROWS):
        remedies.append("If each column is a shot, transpose the table.")
    if total > layout.bits:
        odd = ", ".join(shown(names[k]) for k in _odd_ones(names)[:4])
        such = f", such as {odd}" if odd else ""
        remedies.append(f"Delete any columns of 0s and 1s that are not the shot's bits{such}.")
    elif total == 1 and not remedies:
        remedies.append("Give each shot one row, and each of its bits a column.")
    elif not remedies:
        remedies.append("Is a column empty or missing?")
    return " ".join([*remedies, "Or does it belong to another circuit?"])


def _odd_ones(names: Sequence[str]) -> list[int]:
    """The names that stand out, where most differ only in their numbers."""
    forms = [re.sub(r"\d+", "0", name.strip()) for name in names]
    usual, count = Counter(forms).most_common(1)[0] if forms else ("", 0)
    return [k for k, form in enumerate(forms) if form != usual and 2 * count > len(forms)]


def _key(name: str) -> tuple[str, int]:
    """The letter of a name such as D3 or obs, if it has one, and its number or -1."""
    match = _NUMBERED.fullmatch(name.strip().lower())
    return (_LETTERS.get(match[1], ""), int(match[2] or -1)) if match else ("", -1)


def _stated_order(names: Sequence[str], layout: ShotLayout) -> list[int] | None:
    """The order of the columns, if names such as D0, D1 and L0 give each its place in a shot."""
    keys = list(map(_key, names))
    letters = Counter(letter for letter, _ in keys)
    if (set(letters), layout.role) in (({"D"}, "measurements"), ({"M"}, "detectors")):
        change = "Leave out" if layout.has_measurements else "Pass"
        raise MalformedError(
            f"has a column {shown(names[0])}, but shots of {layout.what} are expected.",
            f"{change} {measurements_option()}, or rename the columns.",
        )
    if layout.role == "detectors" and 2 * letters["D"] > len(keys):
        # Columns of any name after the detectors' can be the observables.
        detectors = layout.sections[0][1]
        for k, (letter, _) in enumerate(keys):
            if letter != "D" and (letters["D"] < detectors or (letter != "L" and k < detectors)):
                raise MalformedError(
                    f"has a column {shown(names[k])} in place of one of its {layout.what}.",
                    "Delete it. Is another column missing, or is the table another circuit's?",
                )
            if letter not in ("D", "L"):
                keys[k] = "L", k
    if not all(letter for letter, _ in keys):
        return None
    if len(set(keys)) < len(keys):
        twice = names[keys.index(Counter(keys).most_common(1)[0][0])]
        raise MalformedError(f"has two columns {shown(twice)}.", "Give each bit one column.")
    numbers = [number for letter, number in keys if letter != "L"]
    if numbers and max(numbers) - min(numbers) >= len(numbers):  # They number qubits, perhaps.
        return None
    return sorted(range(len(keys)), key=lambda k: (keys[k][0] == "L", keys[k][1]))


def _order(names: Sequence[str], layout: ShotLayout) -> list[int]:
    """The columns in the order that their names state, or else as they stand."""
    as_they_stand = list(range(len(names)))
    if len(names) == 1:
        return as_they_stand
    if order := _stated_order(names, layout):
        return as_they_stand if layout.reversed and order == as_they_stand[::-1] else order
    pieces = [re.split(r"([0-9]{1,9})", name.strip()) for name in names]
    keys = [[int(text) if k % 2 else text for k, text in enumerate(each)] for each in pieces]
    is_one_series = len({tuple(each[::2]) for each in pieces}) == 1 and len(pieces[0]) == 3
    if len(set(names)) < len(names) or not (is_one_series or list(names) == sorted(names)):
        return as_they_stand
    falls = [k for k in as_they_stand[:-1] if keys[k] > keys[k + 1]]
    is_backward = len(falls) == len(names) - 1
    if falls and not (is_backward and layout.reversed):
        remedy = f"pass {reversed_option()}" if is_backward else "sort them by number"
        warn(
            f"The columns of the {layout.what} are read in the order in which they stand, though "
            f"{shown(names[falls[0]])} comes before {shown(names[falls[0] + 1])}. If their numbers "
            f"give the order of the bits, {remedy}."
        )
    return as_they_stand
