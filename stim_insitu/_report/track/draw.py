"""The plots of a track. Time runs along each, in shots."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, NullLocator

from stim_insitu._base.arrays import Ints
from stim_insitu._report import marks
from stim_insitu._track.result import TrackResult

_MOST_LABELS, _MOST_FILE_TICKS, _MOST_MARKED_CHANGES = 40, 200, 6
# A steady device must look steady, so the colours span at least this factor.
_LEAST_SPAN = 2.0


def _time_axis(result: TrackResult, ax: Axes) -> Ints:
    """Labels the axis, marks the ends of the files above it, and gives the blocks' edges."""
    history = result._tracker.history
    ax.set(xlim=(0, result.shots), xlabel="shot")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda shot, _: f"{shot:,.0f}"))
    if 1 < len(history.file_ends) <= _MOST_FILE_TICKS:
        ends = history.file_ends
        ax.plot(ends, np.ones(len(ends)), "|", color=marks.GREY, transform=ax.get_xaxis_transform())
    return history.edges


def level(result: TrackResult, ax: Axes) -> None:
    edges, blocks = _time_axis(result, ax), result.blocks
    mean, reach = blocks["level"], 1.96 * blocks["stderr"]
    ax.stairs(mean + reach, edges, baseline=mean - reach, fill=True, color=marks.FAINT)
    ax.stairs(mean, edges, baseline=None, color=marks.colour(0), label="level, with its 95% band")
    if typical := np.average(blocks["events"], weights=blocks["shots"]):
        middles, events = (edges[1:] + edges[:-1]) / 2, blocks["events"] / typical
        ax.plot(middles, events, ".", color=marks.INK, markersize=3, label="detection events")
    for change in result.changes.take(slice(_MOST_MARKED_CHANGES)):
        for shot in {change["first_shot"], change["last_shot"] + 1} - {0, result.shots}:
            ax.axvline(shot, color=marks.ALARM, linewidth=0.8, linestyle=":")
    ax.set_ylabel("times the mean")
    ax.use_sticky_edges = False
    ax.margins(y=0.1)
    ax.legend(frameon=False)


def by_movement(result: TrackResult) -> Ints:
    """The rows of the series, by how far their factors are surely from one."""
    values = result._series.values
    factor, stderr = values["factor"], values["factor_stderr"]
    moved = (np.abs(np.log(factor)) - 2 * stderr / factor).max(axis=1)
    # Of sites that move together, those that the shots measure best come first.
    rough = np.nan_to_num(values["stderr"] / values["probability"].clip(1e-30), nan=np.inf)
    return np.asarray(np.lexsort((rough.mean(axis=1), -moved.round(2))))


def site_map(result: TrackResult, ax: Axes, *, most: int | None = None) -> None:
    """All sites by their qubits, or the `most` that moved furthest."""
    series, edges = result._series, _time_axis(result, ax)
    rows = np.arange(len(series.rows)) if most is None else by_movement(result)[:most]
    rows = np.array(sorted(rows, key=series.rows["qubits"].__getitem__))
    factors = series.values["factor"][rows]
    span = max(factors.max(), 1 / factors.min(), _LEAST_SPAN)
    norm, steps = LogNorm(1 / span, span), np.arange(len(rows) + 1) - 0.5
    mesh = ax.pcolormesh(edges, steps, factors, cmap="RdBu_r", norm=norm, rasterized=True)
    labelled = np.arange(0, len(rows), -(-len(rows) // _MOST_LABELS))
    names = [marks.short(series.rows["name"][row], 52) for row in rows[labelled]]
    ax.set_yticks(labelled, names, fontsize=7.5, parse_math=False)
    ax.set_ylim(steps[-1], steps[0])
    ticks = span ** np.linspace(-1, 1, 5)
    bar = ax.figure.colorbar(mesh, ax=ax, ticks=ticks, format="{x:.2g}", label="times its mean")
    bar.ax.yaxis.set_minor_locator(NullLocator())


def rate(result: TrackResult, row: int, ax: Axes) -> None:
    edges, values = _time_axis(result, ax), result._series.values
    low, high = values["low"][row], values["high"][row]
    if np.isfinite(high).all():
        ax.stairs(high, edges, baseline=low, fill=True, color=marks.FAINT)
    ax.stairs(values["probability"][row], edges, baseline=None, color=marks.colour(0))
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=4)
    ax.set_ylabel("probability" if row < result._series.num_sites else "share of layers leaked")


def bursts(result: TrackResult, ax: Axes) -> None:
    _time_axis(result, ax)
    found, blocks = result.bursts, result.blocks
    many = len(found) > marks.MOST_VECTOR
    ax.vlines(found["first_shot"], 0, found["most_events"], color=marks.ALARM, rasterized=many)
    edges = np.append(blocks["first_shot"], result.shots)
    ax.stairs(blocks["events"], edges, baseline=None, color=marks.INK, label="mean of a block")
    ax.set(ylim=(0, None), ylabel="detection events in a shot")
    ax.legend(frameon=False)
