"""Learned rates by kind, by layer and by site, and what the circuit leaves open."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stim_insitu._base.arrays import Floats, sum_by
from stim_insitu._base.table import Table
from stim_insitu._report import marks
from stim_insitu._report.subject import Subject, Unavailable

MOST_ROWS = 12
_LEARNABLE = {
    "alone": ("by itself", "#17936f"),
    "in_sum": ("summed in its channel", "#86cbb2"),
    "shared": ("summed across channels", "#f0bd72"),
    "undetectable": ("undetectable", marks.ALARM),
    "fixed": ("fixed", marks.GREY),
}


def _quantity(relative: bool) -> str:
    return "learned / prior" if relative else "probability"


def _rows(ax: Axes, table: Table, *, relative: bool, floor: float | None = None) -> None:
    """One named row for each rate, with its prior beside it."""
    at, (values, errors) = np.arange(len(table)), marks.rates(table, relative=relative)
    priors = np.ones(len(table)) if relative else table["prior"]
    floor = floor or marks.floor_of(np.append(values, priors))
    ax.scatter(priors, at, s=170, marker="|", color=marks.GREY, linewidths=2, zorder=2)
    colours = [marks.colour(family) for family in table["family"]]
    marks.points(ax, at, values, errors, table["decided_by"], colours, floor=floor)
    marks.name_rows(ax, table["name"])
    ax.set_xlabel(_quantity(relative))
    marks.finish_axes(ax, log="x", grid="x")
    marks.legend(ax, [*marks.decided_by_keys(table["decided_by"]), marks.prior_key()])


def kinds(subject: Subject, ax: Axes, *, relative: bool = False) -> None:
    """The mean of each family of kinds, with a dot for each of its sites."""
    _means_with_sites(ax, subject.kinds, subject.sites, relative)


def operations(subject: Subject, ax: Axes, *, relative: bool = False) -> None:
    """The mean error of each operation, with a dot for each of its sites."""
    if not subject.is_circuit:
        raise Unavailable("A detector error model has no operations. Fit the circuit in its place.")
    _means_with_sites(ax, subject.operations, subject.operation_sites, relative)


def _means_with_sites(ax: Axes, table: Table, sites: Table, relative: bool) -> None:
    values = marks.rates(sites, relative=relative)[0]
    floor, rasterized = marks.floor_of(values), len(sites) > marks.MOST_VECTOR
    jitter = np.random.default_rng(0).uniform(0.14, 0.42, len(sites))
    for row, family in enumerate(table["family"]):
        own = sites["family"] == family
        ax.plot(
            np.maximum(values[own], floor),
            row + jitter[own],
            ".",
            color=marks.colour(family),
            markersize=2 if rasterized else 5,
            markeredgewidth=0,
            alpha=0.45,
            rasterized=rasterized,
        )
    _rows(ax, table, relative=relative, floor=floor)


def worst_sites(subject: Subject, ax: Axes, *, relative: bool = False) -> None:
    """The sites with the highest rates or, if `relative`, those furthest from their prior."""
    if relative:
        table = subject.unusual_sites
        if not len(table):
            raise Unavailable("No site differs from its prior by two standard errors.")
    else:
        table = subject.sites.take(np.argsort(-subject.sites["probability"], kind="stable"))
    _rows(ax, table.take(slice(MOST_ROWS)), relative=relative)


def layers(subject: Subject, ax: Axes, *, relative: bool = False) -> None:
    """The mean of each family of kinds in each layer."""
    table = subject.layers
    time, (values, errors) = table["time"], marks.rates(table, relative=relative)
    size = 5 if len(table) < 150 else 3
    if relative:
        ax.axhline(1, color=marks.GREY, linewidth=1.5)
    else:
        rasterized = len(table) > marks.MOST_VECTOR
        ax.plot(time, table["prior"], "_", color=marks.GREY, ms=1.8 * size, rasterized=rasterized)
    colours = [marks.colour(family) for family in table["family"]]
    style = {"floor": marks.floor_of(values), "size": size}
    marks.points(ax, time, values, errors, table["decided_by"], colours, horizontal=False, **style)
    ax.set_xlabel("layer (TICKs before it)" if subject.is_circuit else "time coordinate")
    ax.set_ylabel(_quantity(relative))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    marks.finish_axes(ax, log="y", grid="y")
    families = [marks.key(subject.families[k], marks.colour(k)) for k in np.unique(table["family"])]
    prior = marks.key("prior", marks.GREY, "_", markersize=10)
    marks.legend(ax, [*families, *marks.decided_by_keys(table["decided_by"]), prior], columns=6)


def rounds(subject: Subject, ax: Axes) -> None:
    """The factor of each folded round, with its standard error and the rounds that stand out."""
    if subject.fit.folded is None:
        raise Unavailable("The fit was not folded, so its rounds have no factors. See `layers`.")
    found, blue = subject.fit.folded.found, marks.colour(0)
    at = subject.fit.folded.fold.first_round + np.arange(len(found.factors))
    line = np.flatnonzero(~found.stands_out)[:: 1 + len(at) // marks.MOST_VECTOR]
    smooth, error = found.smooth[line], found.stderr[line]
    ax.axhline(1, color=marks.GREY, linewidth=1.5)
    ax.fill_between(at[line], smooth - error, smooth + error, color=blue, alpha=0.25, linewidth=0)
    ax.plot(at[line], smooth, color=blue)
    keys = [marks.key("smooth factor", blue, "_", markersize=10)]
    if (apart := found.stands_out).any():
        style = {"color": marks.ALARM, "rasterized": apart.sum() > marks.MOST_VECTOR}
        ax.errorbar(at[apart], found.factors[apart], found.stderr[apart], fmt="o", **style)
        keys.append(marks.key("stands out", marks.ALARM))
    ax.set(xlabel="round", ylabel="factor on the shared rates")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    marks.finish_axes(ax, grid="y")
    marks.legend(ax, keys)


def learnability(subject: Subject, ax: Axes) -> None:
    """The share of each family's faults that is learnable in each way."""
    table, shown = subject.analysis.kinds, subject.kinds["family"]

    def by_family(column: str) -> Floats:
        sums = sum_by(subject.family_of_kind, table[column], len(subject.families))
        return np.asarray(sums[shown])

    left, keys = np.zeros(len(shown)), []
    for status, (name, colour) in _LEARNABLE.items():
        share = by_family(status) / by_family("faults")
        if share.any():
            ax.barh(np.arange(len(shown)), share, 0.62, left=left, color=colour)
            keys.append(marks.key(name, colour, "s"))
        left = left + share
    marks.name_rows(ax, subject.kinds["name"])
    ax.set(xlim=(0, 1), xlabel="share of the kind's faults, by how the shots fix their rate")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    marks.finish_axes(ax, grid="x")
    marks.legend(ax, keys, columns=5)
