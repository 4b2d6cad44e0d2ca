"""The shots against the fitted model: detection fractions, unexplained correlations and drift."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from stim_insitu._base.arrays import Ragged
from stim_insitu._base.table import shown_text
from stim_insitu._check.result import CheckResult
from stim_insitu._report import marks
from stim_insitu._report.subject import Subject, Unavailable

_MOST_ROWS = 12
MOST_DETECTORS = 100_000  # Of more, a random sample is drawn.
_NEEDS_SHOTS = "This takes a second pass over the shots themselves, which a fit does not keep."


def detection_fractions(subject: Subject, ax: Axes, *, relative: bool = False) -> None:
    """Each detector's modelled rate against its measured one; if `relative`, their difference."""
    table, shown = subject.fit.detectors, np.arange(len(subject.fit.detectors))
    if len(shown) > MOST_DETECTORS:
        shown = np.sort(np.random.default_rng(0).choice(shown, MOST_DETECTORS, replace=False))
        table = table.take(shown)
    measured, rasterized = table["measured"], len(table) > marks.MOST_VECTOR
    size, blue = 2 if rasterized else 7, marks.colour(0)

    def dots(x: np.ndarray, y: np.ndarray, colour: str, alpha: float) -> None:
        ax.plot(x, y, ".", color=colour, markersize=size, alpha=alpha, mew=0, rasterized=rasterized)

    if relative:
        ax.axhspan(-2, 2, color=marks.FAINT, alpha=0.7, linewidth=0)
        dots(table["detector"], (measured - table["model"]) / table["stderr"], blue, 0.9)
        ax.set(xlabel="detector", ylabel="measured - model, in standard errors")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        marks.legend(ax, [marks.key("two standard errors", marks.FAINT, "s")])
    else:
        dots(measured, subject.prior_fractions[shown], marks.GREY, 0.55)
        dots(measured, table["model"], blue, 0.9)
        middle = float(measured.mean())
        ax.axline((middle, middle), slope=1, color=marks.INK, linewidth=0.8, zorder=1)
        ax.set(xlabel="measured share of shots", ylabel="modelled share of shots")
        ax.locator_params(nbins=6)
        marks.legend(ax, [marks.key("learned", blue), marks.key("prior", marks.GREY)])
    marks.finish_axes(ax)


def _require_check(subject: Subject) -> CheckResult:
    if subject.check is None:
        raise Unavailable(
            f"{_NEEDS_SHOTS} Run `stim-insitu check --in FILE --report_out FILE`, or pass the "
            "result of `check`.",
            in_python=f"{_NEEDS_SHOTS} Pass the result of `check`.",
        )
    return subject.check


def require_unmodelled(subject: Subject) -> CheckResult:
    """The check, if it found any unexplained correlation."""
    check = _require_check(subject)
    if len(check.unmodelled):
        return check
    reasons = [
        f" The test of {test} was skipped: {check.skipped[test].rstrip('.')}."
        for test in ("pairs", "triples")
        if test in check.skipped
    ]
    start = "The search could not be made." if "pairs" in check.skipped else "None was found."
    raise Unavailable(start + "".join(reasons))


def unmodelled(subject: Subject, ax: Axes) -> None:
    """The probabilities of the most significant unmodelled errors."""
    table = require_unmodelled(subject).unmodelled.take(slice(_MOST_ROWS))
    at, values = np.arange(len(table)), table["probability"]
    decided_by, colours = np.full(len(at), "data"), [marks.ALARM] * len(at)
    marks.points(ax, at, values, table["stderr"], decided_by, colours)
    names = [row["place"] or shown_text("detectors", row["detectors"]) for row in table]
    marks.name_rows(ax, names)
    ax.axvline(0, color=marks.GREY, linewidth=1)
    ax.set_xlabel("probability of an error that would explain it")
    ax.locator_params(axis="x", nbins=5)
    marks.finish_axes(ax, grid="x")


def unmodelled_map(subject: Subject, ax: Axes) -> None:
    """The unmodelled errors and the model's edges, by their first detector and their length."""
    table = require_unmodelled(subject).unmodelled

    def positions(sets: Ragged) -> tuple[np.ndarray, np.ndarray]:
        first = np.minimum.reduceat(sets.values, sets.starts[:-1])
        last = np.maximum.reduceat(sets.values, sets.starts[:-1])
        return first, last - first

    known = subject.model.classes.take(np.arange(subject.model.num_classes))
    pairs = known.take(np.flatnonzero(known.sizes == 2))
    if len(pairs):
        rasterized = len(pairs) > marks.MOST_VECTOR
        ax.plot(
            *positions(pairs),
            ".",
            color="#b9c3cd",
            ms=1 if rasterized else 4,
            mew=0,
            rasterized=rasterized,
        )
    strength = np.abs(table["probability"])
    ax.scatter(
        *positions(Ragged.from_lists(table["detectors"])),
        s=4 + 40 * strength / strength.max(),
        color=marks.ALARM,
        alpha=0.65,
        linewidths=0,
        rasterized=len(table) > marks.MOST_VECTOR,
        zorder=3,
    )
    ax.set(xlabel="first detector", ylabel="last detector - first")
    ax.locator_params(nbins=6, integer=True)
    marks.finish_axes(ax)
    keys = [marks.key("unexplained", marks.ALARM), marks.key("edges of the model", "#b9c3cd")]
    marks.legend(ax, keys)


def drift(subject: Subject, ax: Axes) -> None:
    """Each block's factor on all noise."""
    check = _require_check(subject)
    if len(blocks := check.blocks) < 2:
        reason = check.skipped.get("drift", "there are too few shots").rstrip(".")
        raise Unavailable(f"Drift was not tested: {reason}.")
    at, colour = blocks["first_shot"] + blocks["shots"] / 2, marks.colour(0)
    ax.axhline(1, color=marks.GREY, linewidth=1.5)
    decided_by, colours = (
        np.full(len(at), "data"),
        [marks.ALARM if check.drift else colour] * len(at),
    )
    marks.points(ax, at, blocks["factor"], blocks["stderr"], decided_by, colours, horizontal=False)
    ax.set(xlabel="shot", ylabel="noise, relative to all shots")
    ax.locator_params(nbins=6)
    marks.finish_axes(ax, grid="y")
