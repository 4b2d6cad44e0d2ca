"""A table of results, column by column."""

import csv
import html
import io
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.files import PathLike, write_outputs
from stim_insitu._base.json_text import plain_json

_SHOWN_ROWS, _WIDEST_CELL = 12, 72


class Table:
    """Named columns of equal length.

    `table["probability"]` and `table.probability` are a column: a NumPy array if it holds numbers,
    else a list. `table[3]` is a row as a dict, and iterating gives every row. Where it is
    printed, a qubit's index reads `q5`, coordinates `(2, 7)` and a detector `D5`.

    >>> table = Table({"tag": ["=1+1", "cz"], "probability": np.array([0.25, 0.5])})
    >>> table[1]
    {'tag': 'cz', 'probability': 0.5}
    >>> print(table.to_csv(), end="")
    tag,probability
    '=1+1,0.25
    cz,0.5
    """

    def __init__(self, columns: Mapping[str, Any]) -> None:
        # A column may be a function, which is called when first needed.
        self._columns = dict(columns)

    @property
    def columns(self) -> list[str]:
        """The names of the columns, in order."""
        return list(self._columns)

    def __len__(self) -> int:
        return len(self[self.columns[0]])

    def __getitem__(self, key: str | int) -> Any:
        if not isinstance(key, str):
            return {name: _without_numpy(self[name][key]) for name in self._columns}
        if callable(self._columns[key]):
            self._columns[key] = self._columns[key]()
        return self._columns[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(f"The table has no column {name!r}.")
        return self[name]

    def __getstate__(self) -> dict[str, Any]:
        return {"_columns": {name: self[name] for name in self._columns}}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        names = self.columns
        for row in zip(*(_without_numpy(self[name]) for name in names), strict=True):
            yield dict(zip(names, row, strict=True))

    def to_records(self) -> list[dict[str, Any]]:
        """Every row, ready for JSON: an unknown number is None."""
        columns = [_json_column(self[name]) for name in self._columns]
        return [dict(zip(self._columns, row, strict=True)) for row in zip(*columns, strict=True)]

    def select(self, *names: str) -> "Table":
        """The table of these columns."""
        return Table({name: self[name] for name in names})

    def with_columns(self, **columns: Any) -> "Table":
        """The table with more columns, or with others in place of those of the same names."""
        return Table(
            {**{name: partial(self.__getitem__, name) for name in self._columns}, **columns}
        )

    def take(self, rows: ArrayLike | slice) -> "Table":
        """The table of these rows, given by indices, a slice or a mask."""
        index = np.arange(len(self))[cast(Any, rows)]

        def pick(name: str) -> Callable[[], Any]:
            def column() -> Any:
                values = self[name]
                return values[index] if hasattr(values, "dtype") else [values[i] for i in index]

            return column

        return Table({name: pick(name) for name in self._columns})

    def to_csv(self, path: PathLike | None = None) -> str:
        """The table as CSV, also written to `path` if given. Unknown numbers are empty cells.

        Text that a spreadsheet would run as a formula gets an apostrophe in front.
        """
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(self.columns)
        writer.writerows([_csv_cell(value) for value in row.values()] for row in self)
        if path is not None:
            write_outputs({path: text.getvalue()})
        return text.getvalue()

    def _cells(self, most: int) -> list[list[str]]:
        rows = (self[index].items() for index in range(min(most, len(self))))
        return [self.columns, *([shown_text(*cell) for cell in row] for row in rows)]

    def to_text(self, most: int = _SHOWN_ROWS) -> str:
        """The first rows, in aligned columns."""
        cells = [
            [c if len(c) <= _WIDEST_CELL else c[: _WIDEST_CELL - 3] + "..." for c in row]
            for row in self._cells(most)
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        if len(self) > most:
            lines.append(f"... {len(self):,} rows in all")
        return "\n".join(lines)

    def to_html(self, most: int = _SHOWN_ROWS) -> str:
        """The first rows as an HTML table."""
        names, *rows = ([html.escape(cell) for cell in row] for row in self._cells(most))
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
        caption = f"<caption>{most} of {len(self):,} rows</caption>" if len(self) > most else ""
        head = f"<tr><th>{'</th><th>'.join(names)}</th></tr>"
        return f'<table class="tex2jax_ignore">{caption}<thead>{head}</thead>{body}</table>'

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _without_numpy(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _json_column(column: Any) -> Any:
    # Only arrays and dicts hold unknown numbers, and walking the other columns would be slow.
    if isinstance(column, np.ndarray) or (column and isinstance(column[0], dict)):
        return plain_json(column)
    return column


def cell_text(value: Any, number: Callable[[float], str]) -> str:
    """A cell as text, with `number` formatting its floats. An unknown value is empty."""
    if isinstance(value, dict):
        return " ".join(f"{key}={cell_text(item, number)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        nested = any(isinstance(item, list | tuple | dict) for item in value)
        return ("; " if nested else " ").join(cell_text(item, number) for item in value)
    if isinstance(value, float):
        return number(value) if math.isfinite(value) else ""
    return "" if value is None else str(value)


def point_name(coordinates: Iterable[float]) -> str:
    return f"({', '.join(f'{x:.10g}' for x in coordinates)})"


def shown_text(column: str, value: Any) -> str:
    """A cell as people are shown it, in which an index cannot be taken for a coordinate.

    >>> shown_text("qubits", [2, 7]), shown_text("qubits", [[2.0, 7.0]])
    ('q2 q7', '(2, 7)')
    >>> shown_text("coordinates", [2.0, 7.0]), shown_text("coordinates", [[], [1.5]])
    ('(2, 7)', '- (1.5)')
    """
    is_list = isinstance(value, list | tuple)
    is_point = is_list and column == "coordinates" and any(np.isscalar(x) for x in value)
    if column in ("qubit", "detector") or is_point:
        value = [value]
    elif not is_list or column not in ("qubits", "coordinates", "detectors", "observables"):
        return cell_text(value, "{:.3g}".format)
    letter = {"d": "D", "o": "L"}.get(column[0], "q")

    def name(item: Any) -> str:
        if isinstance(item, list | tuple):
            return point_name(item) if item else "-"
        return f"{letter}{item}" if isinstance(item, int) else cell_text(item, "{:.3g}".format)

    return "" if all(item in ([], ()) for item in value) else " ".join(map(name, value))


def _csv_cell(value: Any) -> str:
    text = cell_text(value, repr).replace("\r", "\n")
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith("\t")
    return f"'{text}" if is_formula and not isinstance(value, int | float) else text
