"""The sections on what follows from the rates, and on how far they can be trusted."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from stim_insitu._base.table import shown_text
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._model.kinds import Kind
from stim_insitu._predict.prediction import Prediction
from stim_insitu._report import marks, markup
from stim_insitu._report.draw import agreement as draw_agreement
from stim_insitu._report.draw import budget as draw_budget
from stim_insitu._report.draw import rates as draw_rates
from stim_insitu._report.markup import Html, figure, pair, text
from stim_insitu._report.sections import MOST_TABLE_ROWS, height_of, mark
from stim_insitu._report.subject import Subject, Unavailable

_DECIDED_BY = ("data", "prior", "fixed", "saturated")


def agreement(subject: Subject) -> Iterator[Html]:
    check, draw = subject.check, partial(draw_agreement.detection_fractions, subject)
    yield text(
        "How often each detector fired, against what the model says. These shots trained the "
        "model, so a match proves little. A miss means that it cannot explain both these and "
        "the correlations between detectors."
    )
    health = subject.fit.health
    if health.event_ratio is not None:
        yield text(
            f"The fit {'converged' if health.converged else 'did not converge'}. Its model fires "
            f"{health.event_ratio:.3f} times the shots' events, and misses a detector's share by "
            f"{health.detection_miss:.1%} beyond shot noise, in the root mean square."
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
                    row["place"],
                    row["state"],
                    f"{row['measured']:.3g}",
                    f"{row['prior']:.3g}",
                ]
                for row in stuck.take(slice(MOST_TABLE_ROWS))
            ]
            heads = ["Stuck detector", "Where", "State", "Measured share", "By the prior"]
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
    height = max(2.6, height_of(min(len(table), draw_rates.MOST_ROWS)))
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
            shown_text("detectors", row["detectors"]),
            row["place"],
            marks.with_error(row["probability"], row["stderr"]),
            f"{row['sigmas']:.1f}",
        ]
        for row in table.take(slice(MOST_TABLE_ROWS))
    ]
    heads = ["Detectors", "Where", "Probability", "Sigmas"]
    yield markup.folded("The correlations", markup.table(heads, rows, total=len(table)))
    yield markup.download("unmodelled.csv", table)


def budget(subject: Subject, prediction: Prediction | str, notes: list[str]) -> Iterator[Html]:
    if isinstance(prediction, str):
        raise Unavailable(prediction)
    yield from (text(note, class_="warning") for note in notes)
    if counted := prediction.counted:
        yield text(
            f"{prediction.decoder} failed on {counted.failures:,} of {counted.kept:,} shots: a "
            f"rate of {counted.rate}, which {'agrees' if counted.agrees else 'disagrees'} with the "
            "prediction. The fit saw no observable flips."
        )
    if prediction.acceptance.value < 1:
        yield text(
            f"The rates are those of the shots that post-selection keeps, a share of "
            f"{prediction.acceptance}."
        )
    shares = draw_budget.budget_of(prediction)
    yield text(
        f"Under {prediction.decoder}, the learned noise has a logical error rate of "
        f"{prediction.logical_error_rate:.3g} per shot (95%: {prediction.low:.3g} to "
        f"{prediction.high:.3g}). A sensitivity of 0.5 means that 10% less of that noise gives 5% "
        "fewer logical errors. All the noise together has "
        f"{marks.with_error(shares.total.sensitivity, shares.total.stderr)}. The bars of kinds "
        "and sites are the sampling's error alone, and the marks say what decided the rate behind "
        "each."
    )
    if prediction.model_allowance is not None:
        yield text(
            "The shots show noise that the model lacks, so the interval allows for a rate per "
            f"round that is {prediction.model_allowance:.2f} times as high."
        )
    if prediction.extrapolated_from:
        yield text(
            "The rate was extrapolated from {} and {} rounds. ".format(
                *prediction.extrapolated_from
            )
            + f"The sensitivities are those of the rate per round, {prediction.per_round}."
        )
    draw = partial(draw_budget.budget, subject, prediction=prediction)
    height, few = height_of(min(len(shares.sites), draw_budget.MOST_ROWS)), len(shares.kinds)
    if subject.is_circuit:
        most = height_of(min(len(shares.qubits), draw_budget.MOST_ROWS))
        yield pair(
            figure(partial(draw, by="operations"), "By operation", height=most),
            figure(partial(draw, by="qubits"), "The qubits that matter most", height=most),
        )
    yield pair(
        figure(partial(draw, by="kinds"), "By kind", height=min(height, height_of(2 * few))),
        figure(partial(draw, by="sites"), "The sites that matter most", height=height),
    )


def learnability(subject: Subject) -> Iterator[Html]:
    analysis = subject.analysis
    yield text(
        "Faults that flip the same detectors form a class, and shots measure only its total. How "
        "that is shared out rests on the prior and on like gates elsewhere, at any number of shots."
    )
    draw, height = partial(draw_rates.learnability, subject), height_of(len(subject.kinds))
    yield figure(draw, "What the detectors can tell apart", height=height, wide=True)
    levels = {"Sites": subject.sites, "Kinds": subject.kinds}
    rows = [["Classes", *(f"{subject.classes_decided_by(v):,}" for v in _DECIDED_BY)]] + [
        [name, *(f"{(table['decided_by'] == verdict).sum():,}" for verdict in _DECIDED_BY)]
        for name, table in levels.items()
    ]
    yield markup.table(["Decided by", *map(mark, _DECIDED_BY)], rows)
    if len(saturated := np.flatnonzero(subject.estimate.saturated)):
        classes = subject.folded.first_classes if subject.folded else subject.model.classes
        first = list(map(subject.fit._names.detectors, classes.take(saturated[:4]).to_lists()))
        number = subject.classes["copies"][saturated].sum()
        if number > len(first):
            first.append("...")
        yield text(
            f"{number:,} class(es) are saturated: their detectors are dead, so the "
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
                row["pauli"],
                subject.qubits_name(row["qubits"]),
                *(shown_text(name, row[name]) for name in ("layer", "detectors", "observables")),
            ]
            for row in analysis.witness
        ]
        yield markup.table(["Kind", "Fault", "Qubits", "Layer", "Detectors", "Observables"], rows)
    elif analysis.num_observables:
        yield text(
            "The model is fault tolerant: no fault or pair of faults flips an observable unseen, "
            "so the logical error rate does not hang on how a class is shared out."
        )
