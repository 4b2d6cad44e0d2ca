"""`report`: one HTML page that needs no network and runs no script."""

from collections.abc import Iterator
from itertools import islice

from stim_insitu._check.result import CheckResult
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.leakage.table import sentences
from stim_insitu._estimate.result import FitResult
from stim_insitu._predict.prediction import Interval, Prediction
from stim_insitu._report import marks, markup, sections, verdicts
from stim_insitu._report.document import card, document
from stim_insitu._report.draw.budget import quick_prediction, require_prediction
from stim_insitu._report.markup import Html, tag
from stim_insitu._report.scaling.page import scaling_report
from stim_insitu._report.subject import Subject, Unavailable
from stim_insitu._scaling.result import Scaling


def report(
    result: FitResult | CheckResult | Scaling,
    *,
    title: str | None = None,
    prediction: Prediction | None = None,
) -> str:
    """The report of a fit, as the text of one HTML file. Save it as UTF-8.

    Args:
        result: What `fit` returned or, to add the unexplained correlations and the drift, what
            `check` returned. The result of `tune` stands for its fit. That of `scaling` has a
            page of its own.
        title: The page's heading.
        prediction: What `predict` returned for this fit, as the error budget. By default a few
            seconds go into one under PyMatching, or under BP+OSD where matching cannot decode.
            That one has a fixed seed.

    >>> import stim, stim_insitu
    >>> circuit = stim.Circuit("X_ERROR(0.1) 0\\nM 0\\nDETECTOR rec[-1]")
    >>> result = stim_insitu.fit(circuit, [[1]] * 200 + [[0]] * 800)
    >>> "<h1>Monday &amp; Tuesday</h1>" in report(result, title="Monday & Tuesday")
    True
    """
    if isinstance(result, Scaling):
        return scaling_report(result, title, prediction)
    subject, title = Subject(result), str(title or "Learned noise")
    require_prediction(prediction)
    predicted: Prediction | str  # Or the reason why there is none.
    notes: list[str] = []
    try:
        if prediction is None:
            prediction, notes = quick_prediction(subject)
        predicted = prediction
    except Unavailable as reason:
        predicted = str(reason)
    contents = {
        "chip": ("The chip" if subject.is_circuit else "The detectors", sections.chip(subject)),
        **({"leakage": ("Leakage", sections.leakage(subject))} if len(subject.fit.leakage) else {}),
        "kinds": ("Learned against prior", sections.kinds(subject)),
        "layers": ("Layers", sections.layers(subject)),
        **({"rounds": ("Rounds", sections.rounds(subject))} if subject.fit.folded else {}),
        "sites": ("Worst sites", sections.sites(subject)),
        "agreement": ("Detection fractions", verdicts.agreement(subject)),
        "unmodelled": ("Unexplained correlations", verdicts.unmodelled(subject)),
        "budget": ("Error budget", verdicts.budget(subject, predicted, notes)),
        "learnability": ("Not learnable", verdicts.learnability(subject)),
    }
    return document(title, _header(subject, title, predicted), contents)


def _header(subject: Subject, title: str, predicted: Prediction | str) -> Iterator[Html]:
    fit, check = subject.fit, subject.check
    channels, classes = subject.copies.sum(), subject.classes["copies"].sum()
    yield tag("p", "stim-insitu noise report", class_="over")
    yield tag("h1", title)
    yield markup.text(
        f"{fit.shots:,} shots of {len(fit.detectors):,} detectors, fitted by the {fit.solver} "
        f"solver to {channels:,} channels in {classes:,} classes."
    )
    yield tag("div", *_cards(subject, predicted), class_="cards")
    of_rounds = fit.folded.findings if fit.folded else []
    findings = list(dict.fromkeys([*(check.findings if check else ()), *of_rounds]))
    if not (check or fit).consistent:
        findings.append(
            "The rates below are the likeliest that the model allows, with wider error bars."
            if fit.health.misfit is not None
            else "The rates below may be far off, and their error bars too small."
        )
    findings += [each for each in fit._aside.sentences(fit._names) if each not in findings]
    findings += fit.health.sentences()
    findings += [each for each in islice(sentences(fit.leakage), 1) if each not in findings]
    if findings:
        yield tag(
            "div", *(markup.text(each, class_="finding") for each in findings), class_="warning"
        )
    yield tag(
        "p",
        "Every ± and bar is one standard error. A rate marked ",
        sections.mark("data"),
        " was decided by the shots. One marked ",
        sections.mark("prior"),
        " owes most of its error to what the shots leave open, which the prior and like gates "
        "filled in.",
        class_="text",
    )


def _cards(subject: Subject, predicted: Prediction | str) -> Iterator[Html]:
    """The four headline figures, each a link to its section."""
    tested = subject.check or subject.fit
    tests = f"{len(tested.p_values)} {'tests' if subject.check else 'quick tests'}"
    if tested.consistent:
        yield card("agreement", "Shots and model", "Agree", f"in {tests}", "good")
    else:
        failed = sum(p < FALSE_ALARMS_PER_TEST for p in tested.p_values.values())
        yield card("agreement", "Shots and model", "Do not agree", f"in {failed} of {tests}", "bad")

    name = "Logical errors per shot, predicted"
    if isinstance(predicted, str):
        yield card("budget", name, "Not given", "the error budget says why")
    else:
        shown = Interval(predicted.logical_error_rate, predicted.low, predicted.high)
        if predicted.extrapolated_from and predicted.per_round:
            name, shown = "Logical errors per round, predicted", predicted.per_round
        rate = f"{shown.value:.3g}" if predicted.converged else "Bounds only"
        span = f"95%: {shown.low:.3g} to {shown.high:.3g}, {predicted.decoder}"
        yield card("budget", name, rate, span)

    name = "Site furthest from its prior"
    if len(subject.unusual_sites):
        site = subject.unusual_sites[0]
        factor = marks.with_error(site["ratio"], site["stderr"] / site["prior"])
        factor = "Saturated" if site["decided_by"] == "saturated" else f"{factor} times"
        where = markup.join([marks.short(site["name"]), " ", sections.mark(site["decided_by"])])
        yield card("sites", name, factor, where)
    else:
        yield card("sites", name, "None", "differs by two standard errors")

    count, total = subject.classes_decided_by("data"), int(subject.classes["copies"].sum())
    share, part = f"{100 * count // total}%", f"{count:,} of {total:,}"
    yield card("learnability", "Classes that the data decided", share, part)
