"""The section that opens the page: what to retune, and what that would gain."""

from collections.abc import Iterator
from typing import Any

from stim_insitu._model.kinds import Kind
from stim_insitu._model.names import operation_name
from stim_insitu._predict.prediction import Prediction
from stim_insitu._report import marks, markup
from stim_insitu._report.draw.budget import budget_of
from stim_insitu._report.markup import Html, text
from stim_insitu._report.sections import mark
from stim_insitu._report.subject import Subject, Unavailable

_SHOWN = 5
_HEADS = ("Site", "Kind", "Logical errors fall by, %", "Rate", "Median", "Decided by")


def retune(subject: Subject, prediction: Prediction | str) -> Iterator[Html]:
    if isinstance(prediction, str):
        raise Unavailable(prediction)
    budget_of(prediction)  # Without a budget there is no list, and this says why.
    table = prediction.retune
    if table is None or not len(table):
        raise Unavailable("Nothing: no site that matters is worse than the median of its kind.")
    doubt = ""
    if not (subject.check or subject.fit).consistent:
        doubt = " The shots do not agree with the model, so read the findings below first."
    if not (table["gain"] > 2 * table["gain_stderr"]).any():
        doubt += " No gain is two standard errors above zero, so the order may be chance."
    yield text(
        f"The fall in the logical error rate under {prediction.decoder}, if one site alone were as "
        f"good as the median of its kind.{doubt}"
    )
    rows = [_row(subject, row) for row in table]
    yield markup.table(_HEADS, rows[:_SHOWN])
    if len(rows) > _SHOWN:
        yield markup.folded(f"{len(rows) - _SHOWN} more", markup.table(_HEADS, rows[_SHOWN:]))
    yield markup.download("retune.csv", table)


def _row(subject: Subject, row: dict[str, Any]) -> list[str]:
    name = row["site"]
    if row["qubits"]:
        name = f"{operation_name(row['operation'])} on {subject.fit._names.qubits(row['qubits'])}"
    return [
        name,
        marks.short(str(Kind(row["instruction"], row["tag"]))),
        marks.with_error(100 * row["gain"], 100 * row["gain_stderr"]),
        marks.with_error(row["probability"], row["stderr"]),
        f"{row['median']:.3g}",
        mark(row["decided_by"]),
    ]
