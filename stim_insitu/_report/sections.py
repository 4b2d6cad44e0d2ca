"""The sections of the page: for each, a few words on how to read it, its plots and its numbers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stim_insitu._base.table import Table, cell_text
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._model.kinds import Kind
from stim_insitu._predict.prediction import Prediction
from stim_insitu._report import marks, markup
from stim_insitu._report.draw import agreement as draw_agreement
from stim_insitu._report.draw import budget as draw_budget
from stim_insitu._report.draw import chip as draw_chip
from stim_insitu._report.draw import rates as draw_rates
from stim_insitu._report.markup import Html, figure, pair, tag, text
from stim_insitu._report.subject import Subject, Unavailable

_MOST_TABLE_ROWS = 40
# Up to so many nodes two maps fit side by side. A page has room for about so many shapes in all.
_MOST_NODES_BESIDE, _MOST_TOOLTIPS = 300, 16_000
_DECIDED_BY = ("data", "prior", "fixed", "saturated")


def mark(verdict: str) -> Html:
    """A coloured label: what decided a rate, or whether a test passed."""
    return tag("span", verdict, class_=f"mark {verdict}")


def _height(rows: int) -> float:
    """The inches that a plot of so many named rows takes."""
    return 1.05 + 0.25 * max(rows, 3)


def _detectors(row: list[int]) -> str:
    return " ".join(f"D{detector}" for detector in row)


def _rate_table(what: str, table: Table) -> Html:
    rows = [
        [
            row["name"],
            marks.with_error(row["probability"], row["stderr"]),
            f"{row['prior']:.3g}",
            f"{row['probability'] / row['prior']:.3g}",
            mark(row["decided_by"]),
        ]
        for row in table.take(slice(_MOST_TABLE_ROWS))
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

    kinds = subject.kinds["name"] if len(subject.kinds) > 1 else []
    panes = [(marks.short(kind), maps(kind, _MOST_TOOLTIPS // 4 // len(kinds))) for kind in kinds]
    yield markup.tabs("map", [("All kinds", maps(None, _MOST_TOOLTIPS // 4)), *panes])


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
    height = _height(min(len(every), draw_rates.MOST_ROWS))
    yield pair(
        figure(draw, "Highest rates", height=height),
        figure(partial(draw, relative=True), "Furthest from the prior", height=height),
    )
    if len(unusual):
        yield markup.folded("The sites furthest from the prior", _rate_table("Site", unusual))
    yield markup.download("sites.csv", every.select("name", *subject.fit.sites.columns))


def agreement(subject: Subject) -> Iterator[Html]:
    check, draw = subject.check, partial(draw_agreement.detection_fractions, subject)
    yield text(
        "How often each detector fired, against what the model says. These shots trained the "
        "model, so a match proves little. A miss means that it cannot explain both these and "
        "the correlations between detectors."
    )
    if len(subject.fit.detectors) > draw_agreement.MOST_DETECTORS:
        yield text(f"The plots show a random {draw_agreement.MOST_DETECTORS:,} of the detectors.")
    yield pair(
        figure(draw, "Detection fractions", height=3.5),
        figure(partial(draw, relative=True), "What is left over", height=3.5),
    )
    yield markup.download("detectors.csv", subject.fit.detectors)
    if check is not None:
        drift = partial(draw_agreement.drift, subject)
        yield figure(drift, "Noise over the course of the run", height=2.4, wide=True)
        if len(stuck := check.stuck_detectors):
            rows = [
                [
                    f"D{row['detector']}",
                    row["state"],
                    f"{row['measured']:.3g}",
                    f"{row['prior']:.3g}",
                ]
                for row in stuck.take(slice(_MOST_TABLE_ROWS))
            ]
            heads = ["Stuck detector", "State", "Measured share", "By the prior"]
            yield markup.table(heads, rows, total=len(stuck))
    tests = [
        [name, f"{p:.2g}", mark("passed" if p >= FALSE_ALARMS_PER_TEST else "failed")]
        for name, p in (check or subject.fit).p_values.items()
    ]
    tests += [
        [name, "", f"skipped: {why}"] for name, why in (check.skipped if check else {}).items()
    ]
    yield markup.folded("The tests", markup.table(["Test", "p-value", "Verdict"], tests))


def unmodelled(subject: Subject) -> Iterator[Html]:
    yield text(
        "Detectors that fire together more often than any error of the model explains. Crosstalk "
        "shows as a few strong pairs, and leakage as bands: one place, several rounds apart."
    )
    table = draw_agreement.require_unmodelled(subject).unmodelled
    height = max(2.6, _height(min(len(table), draw_rates.MOST_ROWS)))
    top, where = (
        partial(draw, subject)
        for draw in (draw_agreement.unmodelled, draw_agreement.unmodelled_map)
    )
    yield pair(
        figure(top, f"The most significant of {len(table):,}", height=height),
        figure(where, "Where they lie; area shows probability", height=height),
    )
    rows = [
        [
            _detectors(row["detectors"]),
            marks.with_error(row["probability"], row["stderr"]),
            f"{row['sigmas']:.1f}",
        ]
        for row in table.take(slice(_MOST_TABLE_ROWS))
    ]
    heads = ["Detectors", "Probability", "Sigmas"]
    yield markup.folded("The correlations", markup.table(heads, rows, total=len(table)))
    yield markup.download("unmodelled.csv", table)


def budget(subject: Subject, prediction: Prediction | str, notes: list[str]) -> Iterator[Html]:
    if isinstance(prediction, str):
        raise Unavailable(prediction)
    yield from (text(note, class_="warning") for note in notes)
    shares = draw_budget.budget_of(prediction)
    yield text(
        f"Under {prediction.decoder}, the learned noise has a logical error rate of "
        f"{prediction.logical_error_rate:.3g} per shot (95%: {prediction.low:.3g} to "
        f"{prediction.high:.3g}). A sensitivity of 0.5 means that 10% less of that noise gives 5% "
        "fewer logical errors. All the noise together has "
        f"{marks.with_error(shares.total.sensitivity, shares.total.stderr)}. The bars are the "
        "sampling's error alone, and the marks say what decided the rate behind each share."
    )
    if prediction.extrapolated_from:
        yield text(
            "The rate was extrapolated from {} and {} rounds. ".format(
                *prediction.extrapolated_from
            )
            + f"The sensitivities are those of the rate per round, {prediction.per_round}."
        )
    draw = partial(draw_budget.budget, subject, prediction=prediction)
    height, few = _height(min(len(shares.sites), draw_budget.MOST_ROWS)), len(shares.kinds)
    yield pair(
        figure(partial(draw, by="kinds"), "By kind", height=min(height, _height(2 * few))),
        figure(partial(draw, by="sites"), "The sites that matter most", height=height),
    )


def learnability(subject: Subject) -> Iterator[Html]:
    analysis = subject.analysis
    yield text(
        "Faults that flip the same detectors form a class, and shots measure only its total. How "
        "that is shared out rests on the prior and on like gates elsewhere, at any number of shots."
    )
    draw, height = partial(draw_rates.learnability, subject), _height(len(subject.kinds))
    yield figure(draw, "What the detectors can tell apart", height=height, wide=True)
    levels = {"Sites": subject.sites, "Kinds": subject.kinds}
    rows = [["Classes", *(f"{subject.classes_decided_by(v):,}" for v in _DECIDED_BY)]] + [
        [name, *(f"{(table['decided_by'] == verdict).sum():,}" for verdict in _DECIDED_BY)]
        for name, table in levels.items()
    ]
    yield markup.table(["Decided by", *map(mark, _DECIDED_BY)], rows)
    if len(saturated := np.flatnonzero(subject.estimate.saturated)):
        classes = subject.folded.first_classes if subject.folded else subject.model.classes
        first = [_detectors(row) for row in classes.take(saturated[:8]).to_lists()]
        number = subject.classes["copies"][saturated].sum()
        if number > len(first):
            first.append("...")
        yield text(
            f"{number:,} class(es) are saturated: their detectors are coin tosses, so the "
            f"shots give no rate. Look for a dead qubit or an inverted detector at "
            f"{', '.join(first)}.",
            class_="warning",
        )
    if analysis.witness is not None:
        yield text(
            "The model is not fault tolerant, so detection events do not fix its logical error "
            "rate. What follows flips an observable and no detector.",
            class_="warning",
        )
        rows = [
            [
                str(Kind(row["instruction"], row["tag"])),
                *(cell_text(row[name], str) for name in ("pauli", "qubits", "layer")),
                _detectors(row["detectors"]),
                " ".join(f"L{k}" for k in row["observables"]),
            ]
            for row in analysis.witness
        ]
        yield markup.table(["Kind", "Fault", "Qubits", "Layer", "Detectors", "Observables"], rows)
    elif analysis.num_observables:
        yield text(
            "The model is fault tolerant: no fault or pair of faults flips an observable unseen, "
            "so the logical error rate does not hang on how a class is shared out."
        )
