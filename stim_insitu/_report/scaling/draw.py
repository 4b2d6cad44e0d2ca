"""The usual plots of memory experiments. Bars and bands are 95% intervals."""

from collections.abc import Callable, Sequence
from dataclasses import astuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from stim_insitu._base.arrays import Floats
from stim_insitu._predict.prediction import Interval
from stim_insitu._report import marks
from stim_insitu._report.subject import Unavailable
from stim_insitu._scaling.result import Scaling
from stim_insitu._scaling.summary import heads
from stim_insitu._scaling.uncertain import flips_at, rates_of

_PREDICTED, _COUNTED, _FORECAST = "o", "s", "D"


def _bars(ax: Axes, at: Sequence[float], rates: Sequence[Interval], shape: str, tint: str) -> None:
    """Counts are filled. A rate of zero, which a logarithmic axis lacks, shows its upper end."""
    for x, each in zip(at, rates, strict=True):
        value, low, high = astuple(each)
        if value > 0:
            face = tint if shape == _COUNTED else "white"
            ax.plot([x, x], [low if low > 0 else value / 10, high], color=tint, linewidth=1.2)
            ax.plot(x, value, shape, color=tint, markerfacecolor=face, markersize=5, zorder=4)
        elif high > 0:
            ax.plot(x, high, "v", color=tint, markersize=5)


def _finish(ax: Axes, result: Scaling, keys: list[Line2D], x: str, y: str) -> None:
    if not 0 < ax.dataLim.y0 < np.inf:
        raise Unavailable("The decoder never fails on this noise, so there is nothing to draw.")
    predicted, counted = heads(result)
    both = [marks.key(predicted, shape=_PREDICTED, markerfacecolor="white")]
    if any(each.counted for each in result.experiments):
        both.append(marks.key(counted, shape=_COUNTED))
    ax.set(xlabel=x, ylabel=y)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    marks.finish_axes(ax, log="y")
    marks.legend(ax, [*both, *keys], columns=4)


def _line(per_round: Interval, ends: Interval | None, rounds: Floats, observables: int) -> Floats:
    slope, start = flips_at(np.array([per_round.value, ends.value if ends else 0]), observables)
    rates = rates_of(start + slope * rounds, observables)
    return np.where(rates > 0, rates, np.nan)


def error_by_rounds(result: Scaling, ax: Axes) -> None:
    """Each experiment's logical errors per shot, with the fitted lines."""
    keys = []
    for number, level in enumerate(result.distances):
        tint = marks.colour(number)
        own = [each for each in result.experiments if each.distance == level.distance]
        _bars(ax, [e.rounds for e in own], [e.predicted for e in own], _PREDICTED, tint)
        for each in own:
            if each.counted:
                _bars(ax, [each.rounds], [each.counted], _COUNTED, tint)
        rounds = np.linspace(level.rounds[0], level.rounds[-1], 60, dtype=np.float64)
        lines = (level.predicted, level.predicted_ends), (level.counted, level.counted_ends)
        for (rate, ends), style in zip(lines, ("--", "-"), strict=True):
            if rate and len(level.rounds) > 1:
                curve = _line(rate, ends, rounds, level.observables)
                ax.plot(rounds, curve, style, color=tint, linewidth=1)
        keys.append(marks.key(f"distance {level.distance}", tint, "_", markeredgewidth=3))
    _finish(ax, result, keys, "rounds", "logical errors per shot")


def error_by_distance(result: Scaling, ax: Axes) -> None:
    """The error per round at each distance, with the forecasts."""
    for name, shape, style, number in (
        ("predicted", _PREDICTED, "--", 0),
        ("counted", _COUNTED, "-", 1),
    ):
        own = [(e.distance, getattr(e, name)) for e in result.distances if getattr(e, name)]
        _bars(ax, [x for x, _ in own], [rate for _, rate in own], shape, marks.colour(number))
        seen = np.array([(x, rate.value) for x, rate in own if rate.value > 0]).reshape(-1, 2)
        ax.plot(*seen.T, style, color=marks.colour(number), linewidth=1)
    keys = []
    # A forecast from each source stands a little to one side, since both may be of one distance.
    for method, name, shift, number in (("circuit", "circuit", -0.06, 2), ("lambda", "Λ", 0.06, 3)):
        if ahead := [each for each in result.forecasts if each.method == method]:
            at, tint = [each.distance + shift for each in ahead], marks.colour(number)
            _bars(ax, at, [each.predicted for each in ahead], _FORECAST, tint)
            keys.append(marks.key(f"from {name}", tint, _FORECAST, markerfacecolor="white"))
    _finish(ax, result, keys, "distance", "logical errors per round")
    distances = {e.distance for e in result.distances} | {e.distance for e in result.forecasts}
    if len(distances) <= 12:
        ax.set_xticks(sorted(distances))


def budget(result: Scaling, ax: Axes) -> None:
    """Each operation's part of `1/Λ`, with bars of one standard error."""
    rows = result.budget
    if not len(rows) or not np.isfinite(rows["share"]).all():
        raise Unavailable(
            "There is no budget of 1/Λ. It needs two distances, estimates that have converged, "
            "and a Λ that is seen to fall with the noise."
        )
    inverse, at = rows["contribution"].sum(), np.arange(len(rows))
    colours = [marks.colour(k) for k in range(len(rows))]
    ax.barh(at, rows["contribution"], 0.62, color=colours, alpha=0.25)
    marks.points(
        ax, at, rows["contribution"], inverse * rows["stderr"], rows["decided_by"], colours
    )
    marks.name_rows(ax, [name.replace("_", " ") for name in rows["operation"]])
    ax.set_xlabel(f"part of 1/Λ = {inverse:.3g}")
    marks.finish_axes(ax, grid="x")
    marks.legend(ax, marks.decided_by_keys(rows["decided_by"]))


PLOTS: dict[str, Callable[..., None]] = {
    "rounds": error_by_rounds,
    "distances": error_by_distance,
    "budget": budget,
}
