"""The sections on the learned rates: for each, how to read it, its plots and its numbers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stim_insitu._base.table import Table
from stim_insitu._estimate.leakage.table import sentences
from stim_insitu._report import marks, markup
from stim_insitu._report.draw import chip as draw_chip
from stim_insitu._report.draw import leakage as draw_leakage
from stim_insitu._report.draw import rates as draw_rates
from stim_insitu._report.markup import Html, figure, pair, tag, text
from stim_insitu._report.subject import Subject, Unavailable

MOST_TABLE_ROWS, _WORST_OF_AN_OPERATION = 40, 3
# Up to so many nodes two maps fit side by side. A page has room for about so many shapes in all.
_MOST_NODES_BESIDE, _MOST_TOOLTIPS = 300, 16_000


def mark(verdict: str) -> Html:
    """A coloured label: what decided a rate, or whether a test passed."""
    return tag("span", verdict, class_=f"mark {verdict}")


def height_of(rows: int) -> float:
    """The inches that a plot of so many named rows takes."""
    return 1.05 + 0.25 * max(rows, 3)


def _rate_table(what: str, table: Table) -> Html:
    rows = [
        [
            row["name"],
            marks.with_error(row["probability"], row["stderr"]),
            f"{row['prior']:.3g}",
            f"{row['probability'] / row['prior']:.3g}",
            mark(row["decided_by"]),
        ]
        for row in table.take(slice(MOST_TABLE_ROWS))
    ]
    heads = [what, "Learned", "Prior", "Learned / prior", "Decided by"]
    return markup.table(heads, rows, total=len(table))


def chip(subject: Subject) -> Iterator[Html]:
    layout = subject.layout
    if isinstance(layout, str):
        raise Unavailable(layout)
    if subject.is_circuit:
        words = "Each qubit and coupler shows the mean probability of its channels. "
        unplaced = "The circuit does not give each qubit QUBIT_COORDS of its own"
    else:
        words = (
            "A detector error model has no qubits, so this is the map of its detectors. Each disc "
            "and link shows the mean probability of the errors that flip one or two of them there. "
        )
        unplaced = "They have no coordinates"
    if not layout.has_coordinates:
        words += f"{unplaced}, so they are arranged by their links. "
    wider = int((layout.nodes.sizes > 2).sum())
    if subject.is_circuit and wider:
        words += f"{wider:,} channel(s) on three or more qubits are not drawn. "
    yield text(
        f"{words}A white core means that the rate leans on the prior, and black that it is "
        "saturated. Point at a shape for its numbers."
    )
    wide = len(layout.points) > _MOST_NODES_BESIDE
    width, depth = np.ptp(layout.points, axis=0) + np.ptp(layout.points) / 6 + 1e-9
    height = 1 + (8.6 if wide else 4.5) * float(np.clip(depth / width, 0.3, 1))

    def maps(kind: str | None, most_shapes: int) -> Html:
        draw = partial(draw_chip.chip, subject, kind=kind, most_shapes=most_shapes, tooltips=True)
        plots = [
            figure(partial(draw, relative=relative), caption, height=height, wide=wide)
            for relative, caption in (
                (False, f"{kind or 'All kinds'}: learned rate"),
                (True, f"{kind or 'All kinds'}: against the prior"),
            )
        ]
        return markup.join(plots) if wide else pair(*plots)

    groups = subject.operations if subject.kinds_lump_operations else subject.kinds
    kinds = groups["name"] if len(groups) > 1 else []
    panes = [(marks.short(kind), maps(kind, _MOST_TOOLTIPS // 4 // len(kinds))) for kind in kinds]
    yield markup.tabs("map", [("All kinds", maps(None, _MOST_TOOLTIPS // 4)), *panes])


def leakage(subject: Subject) -> Iterator[Html]:
    table = subject.fit.leakage
    yield text(" ".join(sentences(table)))
    yield text(
        "A leaked qubit makes errors round after round. Those were fitted apart, and are not part "
        "of the rates in the other sections. The share of the time is a mean over the layers."
    )
    height = max(4.6, height_of(min(len(table), draw_leakage.MOST_ROWS)))
    on_chip = partial(draw_leakage.leakage_map, subject, tooltips=True)
    yield pair(
        figure(on_chip, "Leakage on the chip", height=height),
        figure(partial(draw_leakage.leakage, subject), "The leakiest qubits", height=height),
    )
    rows = [
        [
            draw_leakage.qubit_name(row["qubit"], row["coordinates"]),
            marks.with_error(100 * row["population"], 100 * row["stderr"]),
            marks.with_error(row["lifetime"], row["lifetime_stderr"]),
            mark(row["decided_by"]),
        ]
        for row in table.take(slice(MOST_TABLE_ROWS))
    ]
    heads = ["Qubit", "Leaked, % of the time", "For so many rounds", "Decided by"]
    yield markup.folded("The qubits that leak", markup.table(heads, rows, total=len(table)))
    yield markup.download("leakage.csv", table)


def operations(subject: Subject) -> Iterator[Html]:
    yield text(
        "The error of one gate, reset or measurement, or of a qubit that idles for a layer or "
        "through a readout, however the circuit writes it. The large mark is the mean, and each "
        "small dot is one qubit or coupler."
    )
    table, sites = subject.operations, subject.operation_sites
    draw, height = partial(draw_rates.operations, subject), 1.1 + 0.5 * max(2, len(table))
    yield pair(
        figure(draw, "Learned error of each operation", height=height),
        figure(partial(draw, relative=True), "Each operation against its prior", height=height),
    )
    yield _rate_table("Operation", table)
    order = np.lexsort([-sites["probability"], sites["family"]])
    family = sites["family"][order]
    worst = order[np.arange(len(order)) - np.searchsorted(family, family) < _WORST_OF_AN_OPERATION]
    yield markup.folded("The worst of each operation", _rate_table("Site", sites.take(worst)))
    yield markup.download("operations.csv", subject.fit.operation_sites)


def kinds(subject: Subject) -> Iterator[Html]:
    yield text(
        "A kind is the channels with one instruction and tag. Its large mark is their mean, and "
        "each small dot is one site: the kind in one place, averaged over the rounds."
    )
    draw, height = partial(draw_rates.kinds, subject), 1.1 + 0.5 * max(2, len(subject.kinds))
    yield pair(
        figure(draw, "Learned rate of each kind", height=height),
        figure(partial(draw, relative=True), "Each kind against its prior", height=height),
    )
    yield _rate_table("Kind", subject.kinds)
    yield markup.download("kinds.csv", subject.fit.kinds)


def layers(subject: Subject) -> Iterator[Html]:
    shown = subject.layers
    yield text(
        f"The mean of each kind {'in each layer' if subject.is_circuit else 'at each time'}. "
        "Against the prior, a slope is noise that builds up during a shot, as leakage does."
    )
    if subject.folded:
        yield text("The folded rounds are left out here, but for a few that have their mean rates.")
    draw = partial(figure, height=3.3 + 0.04 * len(np.unique(shown["family"])), wide=True)
    plot = partial(draw_rates.layers, subject)
    panes = [
        ("Against the prior", draw(partial(plot, relative=True), "Layers against their prior")),
        ("Learned rate", draw(plot, "Learned rate of each layer")),
    ]
    yield markup.tabs("layer", panes)
    if subject.is_circuit:
        table = subject.folded.short_tables()["layers"] if subject.folded else subject.fit.layers
        yield markup.download("layers.csv", table)


def rounds(subject: Subject) -> Iterator[Html]:
    assert subject.fit.folded is not None
    yield text(
        f"{' '.join(subject.fit.folded.sentences())} Each round's factor multiplies those rates. "
        "It is exactly one unless the rounds differ significantly."
    )
    yield figure(partial(draw_rates.rounds, subject), "Factor of each round", height=2.4, wide=True)
    yield markup.download("rounds.csv", subject.fit.rounds)


def sites(subject: Subject) -> Iterator[Html]:
    every, unusual = subject.sites, subject.unusual_sites
    yield text(
        f"{len(unusual):,} of {len(every):,} sites differ from their prior by over two standard "
        "errors, as one in twenty may by chance. They are ranked by the factor that is left once "
        "those errors are taken off."
    )
    draw = partial(draw_rates.worst_sites, subject)
    height = height_of(min(len(every), draw_rates.MOST_ROWS))
    yield pair(
        figure(draw, "Highest rates", height=height),
        figure(partial(draw, relative=True), "Furthest from the prior", height=height),
    )
    if len(unusual):
        yield markup.folded("The sites furthest from the prior", _rate_table("Site", unusual))
    yield markup.download("sites.csv", every.select("name", *subject.fit.sites.columns))
