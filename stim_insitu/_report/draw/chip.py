"""The chip: qubits and couplers, coloured by their learned rate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.colors import LogNorm
from scipy.spatial import KDTree

from stim_insitu._base.arrays import Array, Floats, Ints, label
from stim_insitu._base.table import Table
from stim_insitu._model.operations import OPERATIONS
from stim_insitu._report import marks
from stim_insitu._report.layout import ChipLayout
from stim_insitu._report.subject import Subject, Unavailable

_MOST_LABELLED = 80
# Matplotlib's SVG has links but no tooltips, so a tooltip travels as a link with this prefix.
TOOLTIP = "#tooltip:"


def chip(
    subject: Subject,
    ax: Axes,
    *,
    kind: str | None = None,
    relative: bool = False,
    most_shapes: int = 10_000,
    tooltips: bool = False,
) -> None:
    """Draws each node as a disc and each link as a bar, with a white core if the prior decided it.

    With more than `most_shapes`, the shapes become an image, which has no tooltips.
    """
    layout = subject.layout
    if isinstance(layout, str):
        raise Unavailable(layout)
    table, first, last = _rates_on_nodes_and_links(subject, layout, kind)
    values = marks.rates(table, relative=relative)[0]
    order = np.argsort(values, kind="stable")  # Where links cross, the worst lies on top.
    table, first, last, values = table.take(order), first[order], last[order], values[order]
    rasterized = len(table) > most_shapes
    tips = list(_tooltips(table, layout, first, last)) if tooltips and not rasterized else []
    name, verdicts = "learned / prior" if relative else "learned probability", table["decided_by"]
    paint(ax, layout, (first, last), values, verdicts, tips, name, relative, rasterized)


def paint(
    ax: Axes,
    layout: ChipLayout,
    ends: tuple[Ints, Ints],
    values: Floats,
    decided_by: Array,
    tooltips: list[str],
    name: str,
    relative: bool = False,
    rasterized: bool = False,
) -> None:
    """Colours the link between each pair of `ends`, or the node if they are one, by its value."""
    scale = _colour_scale(values[decided_by != "saturated"], relative)
    colours = scale.to_rgba(np.maximum(values, 1e-300))
    colours[decided_by == "saturated"] = 0, 0, 0, 1
    (first, last), tips = ends, np.array(tooltips)
    points, hollow = layout.points, decided_by == "prior"
    spacing = float(np.median(KDTree(points).query(points, 2)[0][:, 1])) if len(points) > 1 else 1.0
    labelled = len(points) <= _MOST_LABELLED and any(layout.labels)
    is_node, outline = first == last, 0.5 if len(points) < 300 else 0.15

    def style(rows: Array) -> dict[str, Any]:
        urls = tips[rows].tolist() if len(tips) else None
        return {"facecolors": colours[rows], "urls": urls, "edgecolors": marks.GREY}

    def bars(rows: Array, width: float, **look: Any) -> None:
        if rows.any():
            corners = _link_corners(
                points[first[rows]], points[last[rows]], width * spacing, 2 * spacing
            )
            ax.add_collection(PolyCollection(list(corners), rasterized=rasterized, **look))

    def discs(centres: Floats, width: float, **look: Any) -> None:
        if len(centres):
            look.update(offsets=centres, offset_transform=ax.transData, rasterized=rasterized)
            ax.add_collection(
                EllipseCollection(width * spacing, width * spacing, 0, units="xy", **look)
            )

    # Links cross where they join more than nearest neighbours, so there they are thinner.
    crowded = (~is_node).sum() > 2 * len(points)
    width = 0.11 if crowded else 0.24
    disc = 0.4 if crowded and not labelled else 0.62
    core = {"facecolors": "white", "linewidths": 0, "gid": "core"}
    bars(~is_node, width, linewidths=0.1 if crowded else outline, **style(~is_node))
    bars(~is_node & hollow, width / 4.5, **core)
    bare = np.setdiff1d(np.arange(len(points)), first[is_node])
    discs(points[bare], 0.46 if labelled else 0.3, facecolors=marks.FAINT, linewidths=0)
    discs(points[first[is_node]], disc, linewidths=outline, **style(is_node))
    discs(points[first[is_node & hollow]], 0.33 if labelled else disc / 3, **core)

    low, high = points.min(axis=0), points.max(axis=0)
    margin = np.maximum(0.5 * spacing, (5 * spacing - (high - low)) / 2)
    (left, top), (right, bottom) = low - margin, high + margin
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    if labelled:
        dark = np.zeros(len(points), bool)
        brightness = colours[:, :3] @ [0.3, 0.6, 0.1]
        dark[first[is_node]] = ((brightness < 0.5) & ~hollow)[is_node]
        size = min(10.0, 62 * spacing / max(right - left, bottom - top))
        for (x, y), text, on_dark in zip(points, layout.labels, dark, strict=True):
            colour = "white" if on_dark else marks.INK
            ax.text(x, y, text, color=colour, size=size, ha="center", va="center_baseline")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0, labelsize="small", labelcolor=marks.GREY)
    if not layout.has_coordinates:
        ax.set(xticks=[], yticks=[])
    _colour_bar(ax, scale, values, name)


def _rates_on_nodes_and_links(
    subject: Subject, layout: ChipLayout, kind: str | None
) -> tuple[Table, Ints, Ints]:
    """The mean rate on each node and link, and its two ends."""
    nodes = layout.nodes
    drawn = np.flatnonzero(subject.channels_of(kind) & (nodes.sizes >= 1) & (nodes.sizes <= 2))
    first, last, group = np.full((3, len(nodes)), -1)
    first[drawn] = nodes.values[nodes.starts[drawn]]
    last[drawn] = nodes.values[nodes.starts[drawn + 1] - 1]
    if len(drawn):
        group[drawn] = label(first[drawn], last[drawn])
        is_operation = kind in (*subject.operations["name"], *OPERATIONS)
        table = subject.means(group, by_class=not subject.is_circuit, by_occasion=is_operation)
        if len(table):
            return table, first[table["example"]], last[table["example"]]
    what = "acts on one or two qubits" if subject.is_circuit else "flips one or two detectors"
    raise Unavailable(f"None of this noise {what}, so it has no place on the map.")


def _colour_scale(values: Floats, relative: bool) -> ScalarMappable:
    """Colours on a log scale. The lowest few rates are cut off, lest they flatten the rest."""
    positive = values[values > 0] if (values > 0).any() else np.ones(1)
    low, high = max(np.quantile(positive, 0.02), np.median(positive) / 100), positive.max()
    if relative:
        reach = max(1.5, high, 1 / low)
        return ScalarMappable(LogNorm(1 / reach, reach), "RdBu_r")
    room = max(1.0, 1.5 * low / high) ** 0.5
    return ScalarMappable(LogNorm(low / room, high * room), "YlOrRd")


def _colour_bar(ax: Axes, scale: ScalarMappable, values: Floats, name: str) -> None:
    low, high = scale.get_clim()
    bar = ax.figure.colorbar(
        scale,
        ax=ax,
        location="bottom",
        shrink=0.75,
        aspect=35,
        pad=0.03,
        label=name,
        extend="min" if values.min() < low * 0.999 else "neither",
    )
    bar.outline.set(visible=False)
    marks.log_ticks(bar.ax.xaxis, low, high)


def _link_corners(start: Floats, end: Floats, width: float, reach: float) -> Floats:
    """The corners of each link. Beyond `reach` a longer one is thinner, lest it hide the rest."""
    along = end - start
    length = np.hypot(*along.T)[:, None]
    across = along[:, ::-1] * [1, -1] / length * width / 2 * np.minimum(1, reach / length)
    return np.stack([start + across, end + across, end - across, start - across], axis=1)


def _tooltips(table: Table, layout: ChipLayout, first: Ints, last: Ints) -> Iterator[str]:
    for row, a, b in zip(table, first.tolist(), last.tolist(), strict=True):
        where = layout.names[a] if a == b else f"{layout.names[a]} and {layout.names[b]}"
        rate = marks.with_error(row["probability"], row["stderr"])
        yield f"{TOOLTIP}{where}: {rate} [{row['decided_by']}], prior {row['prior']:.3g}"
