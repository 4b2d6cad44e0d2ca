"""The marks and axes that all plots share: filled where the data decided, hollow for the prior."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._base.table import Table

INK, GREY, FAINT, ALARM = "#1c2733", "#8592a0", "#e3e8ed", "#c2372b"
_COLOURS = (
    *("#1f6fb5", "#e07b1a", "#17936f", "#b8509a", "#6b5bc7"),
    *("#8a6234", "#3fa9cf", "#7f9419", "#d1566a", "#4d5d6c"),
)
# Beyond this many marks, a vector drawing grows large and slow.
MOST_VECTOR = 1500
# In characters. The end of a row's name has room for two qubits with their coordinates.
_WIDEST_ROW_NAME, _ROW_NAME_END = 48, 28
# The ticks within a decade, for axes of up to so many decades.
_TICKS = {0.5: (), 0.7: (1, 1.5, 2, 3, 5, 7), 1.1: (1, 2, 3, 5), 1.9: (1, 2, 5), 3: (1, 3)}
_SHAPES = {"data": "o", "prior": "o", "fixed": "s", "saturated": "X"}
_MEANINGS = {
    "data": "decided by data",
    "prior": "leans on prior",
    "fixed": "fixed",
    "saturated": "saturated",
}


def colour(family: int) -> str:
    """The colour of a family of kinds."""
    return _COLOURS[family % len(_COLOURS)]


def printable(text: str) -> str:
    """The text, with escapes for what can be neither drawn nor encoded."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def short(text: str, most: int = 34, end: int = 7) -> str:
    """A label that fits. Its end is kept, since that tells sites apart.

    >>> short("DEPOLARIZE2[a very long tag] 3 4", 20)
    'DEPOLARIZE2…ag] 3 4'
    """
    text = printable(text)
    return text if len(text) <= most else f"{text[: most - end - 2]}…{text[-end:]}"


def with_error(value: float, stderr: float) -> str:
    """A number and its standard error, rounded to the error's second digit.

    >>> with_error(0.0123456, 0.00034), with_error(0.5, math.nan), with_error(2e-8, 1e-9)
    ('0.01235 ± 0.00034', '0.5 ± ?', '2e-08 ± 1e-09')
    """
    if not math.isfinite(stderr):
        return f"{value:.3g} ± ?"
    if stderr < 1e-7:
        return f"{value:.3g} ± {stderr:.2g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:.{digits}f} ± {stderr:.{digits}f}"


def rates(table: Table, *, relative: bool) -> tuple[Floats, Floats]:
    """The rates and their errors, or both as multiples of the prior."""
    unit = table["prior"] if relative else 1.0
    return table["probability"] / unit, table["stderr"] / unit


def floor_of(values: Floats) -> float:
    """The foot of a logarithmic axis, where rates of zero are drawn."""
    positive = values[values > 0]
    return float(max(positive.min(), np.median(positive) * 1e-4)) / 2 if len(positive) else 1e-6


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Plain numbers, as many as suit the span."""
    decades = math.log10(high / low)
    steps = next((steps for most, steps in _TICKS.items() if decades < most), (1,))
    axis.set_major_locator(
        LogLocator(subs=steps, numticks=7) if steps else MaxNLocator(5, steps=[1, 2, 5, 10])
    )
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))


def finish_axes(ax: Axes, *, log: str = "", grid: Literal["both", "x", "y"] = "both") -> None:
    """Finishes the axes, once all is drawn. `log` names the logarithmic ones."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.grid(axis=grid, color=FAINT, linewidth=0.7)
    ax.set_axisbelow(True)
    for name in log:
        low, high = getattr(ax.dataLim, f"interval{name}")
        margin = max(1.08, (high / low) ** 0.05)
        ax.set(**{f"{name}lim": (low / margin, high * margin)})
        ax.set(**{f"{name}scale": "log"})
        log_ticks(getattr(ax, f"{name}axis"), low / margin, high * margin)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Labels rows from the top down. A dollar sign in a tag stays one."""
    labels = [short(name, _WIDEST_ROW_NAME, _ROW_NAME_END) for name in names]
    size = "small" if max(map(len, labels), default=0) > _ROW_NAME_END else "medium"
    ax.set_yticks(range(len(names)), labels, parse_math=False, usetex=False, size=size)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def points(
    ax: Axes,
    at: Array,
    values: Floats,
    errors: Floats,
    decided_by: Array,
    colours: Sequence[str],
    *,
    floor: float = -math.inf,
    horizontal: bool = True,
    size: float = 6,
) -> None:
    """Values with bars of one standard error, along x if `horizontal` and else along y."""
    errors, palette, rasterized = np.nan_to_num(errors), np.array(colours), len(at) > MOST_VECTOR
    low, values, high = (np.maximum(values + k * errors, floor) for k in (-1, 0, 1))
    bars = ax.hlines if horizontal else ax.vlines
    bars(at, low, high, colors=list(colours), linewidth=size / 5, rasterized=rasterized, zorder=3)
    x, y = (values, at) if horizontal else (at, values)
    for decider, shape in _SHAPES.items():
        if (own := decided_by == decider).any():
            ax.scatter(
                x[own],
                y[own],
                s=size**2,
                marker=shape,
                facecolors="white" if decider == "prior" else palette[own],
                edgecolors=palette[own],
                linewidths=size / 5,
                rasterized=rasterized,
                zorder=4,
            )


def key(name: str, tint: str = INK, shape: str = "o", **style: Any) -> Line2D:
    """An entry of a legend."""
    return Line2D([], [], linestyle="", marker=shape, color=tint, label=short(name, 26), **style)


def prior_key() -> Line2D:
    """A legend's entry for the tick that marks a prior."""
    return key("prior", GREY, "|", markersize=10, markeredgewidth=2)


def decided_by_keys(decided_by: Array) -> list[Line2D]:
    """A legend's entries for the marks that are in use."""
    return [
        key(_MEANINGS[decider], INK, shape, markerfacecolor="white" if decider == "prior" else INK)
        for decider, shape in _SHAPES.items()
        if decider in decided_by
    ]


def legend(ax: Axes, entries: Sequence[Line2D], *, columns: int = 3) -> None:
    """A legend above the axes, where it hides nothing."""
    box = ax.legend(
        handles=entries,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        handletextpad=0.2,
        columnspacing=0.9,
        borderaxespad=0.1,
    )
    for text in box.get_texts():
        text.set(parse_math=False, usetex=False)
