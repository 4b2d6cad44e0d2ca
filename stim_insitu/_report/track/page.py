"""The page of a track: what changed, the level, a map of sites against time, and the bursts."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stim_insitu._report import marks, markup
from stim_insitu._report.document import card, document
from stim_insitu._report.markup import Html, tag
from stim_insitu._report.track import draw
from stim_insitu._track.result import TrackResult
from stim_insitu._track.settings import SETTINGS
from stim_insitu._track.tell.places import in_files

_MOST_ROWS, _MAPPED_SITES, _DRAWN_RATES = 30, 30, 4


def track_report(result: TrackResult, title: str | None = None) -> str:
    title = str(title or "Noise through time")
    contents = {
        "changes": ("Changes", _changes(result)),
        "level": ("Overall level", _level(result)),
        "map": ("Sites against time", _map(result)),
        "rates": ("Rates that moved most", _rates(result, is_leakage=False)),
    }
    if len(result.mean.leakage):
        contents["leakage"] = "Leakage", _rates(result, is_leakage=True)
    contents["bursts"] = "Bursts", _bursts(result)
    return document(title, _header(result, title), contents)


def _header(result: TrackResult, title: str) -> Iterator[Html]:
    yield tag("p", "stim-insitu tracking report", class_="over")
    yield tag("h1", title)
    yield markup.text(result._headline())
    changes, bursts, level = len(result.changes), len(result.bursts), result.blocks["level"]
    last = marks.with_error(level[-1], result.blocks["stderr"][-1])
    alarms = f"false alarms in {SETTINGS.false_alarm_rate:.0%} of runs"
    yield tag(
        "div",
        card("changes", "Sudden changes", f"{changes}", alarms, "bad" if changes else "good"),
        card("map", "Slow drift", "Found" if result.drifts else "Not found", "beside the changes"),
        card("level", "Level of the last block", last, "times the mean"),
        card("bursts", "Bursts", f"{bursts:,}", "of shots with far more events"),
        class_="cards",
    )
    findings = (markup.text(each, class_="finding") for each in result.findings)
    yield tag("div", *findings, class_="warning" if changes or result.drifts else "absent")


def _changes(result: TrackResult) -> Iterator[Html]:
    if not len(result.changes):
        yield markup.absent("No sudden change was found.")
        return
    rows = (
        [
            row["name"],
            "{factor:.3g} ({low:.3g} to {high:.3g})".format(**row),
            f"{row['first_shot']:,} to {row['last_shot']:,}{in_files(row['files'])}",
            f"{row['sigmas']:.1f}",
        ]
        for row in result.changes.take(slice(_MOST_ROWS))
    )
    yield markup.table(("What", "Factor (95%)", "Shots", "Sigmas"), rows, total=len(result.changes))
    yield markup.download("changes.csv", result.changes)


def _level(result: TrackResult) -> Iterator[Html]:
    yield markup.text(
        "The level is the mean factor on the sites' rates, each weighted by the events that it "
        "makes. Dotted lines mark the first changes, and ticks at the top the ends of files."
    )
    yield markup.figure(partial(draw.level, result), "The level of the noise", height=3, wide=True)
    yield markup.download("blocks.csv", result.blocks)


def _map(result: TrackResult) -> Iterator[Html]:
    yield markup.text(
        "Each row is a site, and its colour the rate over its own mean. Neighbouring blocks and "
        "sites share strength, so what the shots cannot tell from steady is drawn as steady."
    )
    views: list[tuple[str, int | None]] = [("All sites", None)]
    if len(result._series.rows) > _MAPPED_SITES:
        views.append((f"The {_MAPPED_SITES} that moved most", _MAPPED_SITES))
    panes = [
        (name, markup.figure(partial(draw.site_map, result, most=most), name, height=6, wide=True))
        for name, most in views
    ]
    yield markup.tabs("map", panes)


def _rates(result: TrackResult, *, is_leakage: bool) -> Iterator[Html]:
    series, rows = result._series, draw.by_movement(result)
    yield markup.text("Each band is a 95% interval, and includes the error of the mean rate.")
    figures = []
    for row in rows[(rows >= series.num_sites) == is_leakage][:_DRAWN_RATES].tolist():
        leans = np.mean(series.values["decided_by"][row] == "prior") > 0.5
        caption = series.rows["name"][row] + (" (leans on the prior)" if leans else "")
        figures.append(markup.figure(partial(draw.rate, result, row), caption, height=2.3))
    yield markup.pair(*figures)


def _bursts(result: TrackResult) -> Iterator[Html]:
    bursts, outliers = result._bursts
    if not len(bursts):
        of_counts = (
            f"Counts do not say which {outliers:,} shots have far more events than the rest."
        )
        yield markup.absent(of_counts if outliers else "No shot has far more events than the rest.")
        return
    yield markup.figure(partial(draw.bursts, result), "Bursts", height=2.6, wide=True)
    worst = bursts.take(np.argsort(-bursts["most_events"], kind="stable")[:_MOST_ROWS])
    rows = (
        [
            f"{row['first_shot']:,} to {row['last_shot']:,}",
            *(str(row[name]) for name in ("file", "shots", "most_events")),
        ]
        for row in worst
    )
    heads = "Shots", "File", "Outlying shots", "Most events"
    yield markup.folded("The worst bursts", markup.table(heads, rows, total=len(bursts)))
    yield markup.download("bursts.csv", bursts)
