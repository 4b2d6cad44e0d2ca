"""The qubits that leak: on the chip, and the worst with their error bars."""

import numpy as np
from matplotlib.axes import Axes

from stim_insitu._base.table import Table
from stim_insitu._report import marks
from stim_insitu._report.draw.chip import TOOLTIP, paint
from stim_insitu._report.subject import Subject, Unavailable

MOST_ROWS = 12
_SHARE = "share of the time spent leaked"


def _leaky_qubits(subject: Subject) -> Table:
    if not len(subject.fit.leakage):
        raise Unavailable("The fit has no leakage.")
    return subject.fit.leakage


def qubit_name(qubit: int, coordinates: list[float]) -> str:
    """A qubit as the page names it.

    >>> qubit_name(27, [3.0, 5.0]), qubit_name(4, [])
    ('qubit 27 at (3, 5)', 'qubit 4')
    """
    place = ", ".join(f"{x:g}" for x in coordinates)
    return f"qubit {qubit} at ({place})" if place else f"qubit {qubit}"


def leakage_map(subject: Subject, ax: Axes, *, tooltips: bool = False) -> None:
    """Each qubit as a disc, with a white core if the prior decided its population."""
    table, layout = _leaky_qubits(subject), subject.layout
    if isinstance(layout, str):
        raise Unavailable(layout)
    node_of = {int(label): node for node, label in enumerate(layout.labels)}
    table = table.take(np.isin(table["qubit"], list(node_of)))
    if not len(table):
        raise Unavailable("No qubit that leaks has a noise channel, so none is on the map.")
    nodes = np.array([node_of[qubit] for qubit in table["qubit"].tolist()])
    tips = [
        f"{TOOLTIP}{layout.names[node]}: {marks.with_error(row['population'], row['stderr'])} "
        f"[{row['decided_by']}], leaked for {row['lifetime']:.2g} rounds at a time"
        for node, row in zip(nodes.tolist(), table, strict=True)
        if tooltips
    ]
    paint(ax, layout, (nodes, nodes), table["population"], table["decided_by"], tips, _SHARE)


def leakage(subject: Subject, ax: Axes) -> None:
    """The qubits that spend the most time leaked."""
    table = _leaky_qubits(subject).take(slice(MOST_ROWS))
    at, colours = np.arange(len(table)), [marks.INK] * len(table)
    ax.barh(at, table["population"], 0.62, color=colours, alpha=0.15)
    marks.points(ax, at, table["population"], table["stderr"], table["decided_by"], colours)
    marks.name_rows(ax, [qubit_name(row["qubit"], row["coordinates"]) for row in table])
    ax.set_xlabel(_SHARE)
    marks.finish_axes(ax, grid="x")
    if keys := marks.decided_by_keys(table["decided_by"]):
        marks.legend(ax, keys)
