"""`report`: one HTML page that needs no network and runs no script."""

from collections.abc import Iterator
from itertools import islice

from stim_insitu._base.errors import InputError, warn
from stim_insitu._check.result import CheckResult
from stim_insitu._decode.registry import DecoderLike, resolve_decoder
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.leakage.table import sentences
from stim_insitu._estimate.result import FitResult
from stim_insitu._predict.prediction import Counted, Interval, Prediction
from stim_insitu._report import marks, markup, sections, verdicts
from stim_insitu._report.document import card, document, or_reason
from stim_insitu._report.draw.budget import quick_prediction, require_prediction
from stim_insitu._report.markup import Html, tag
from stim_insitu._report.retune import retune
from stim_insitu._report.scaling.page import scaling_report
from stim_insitu._report.subject import Subject, Unavailable
from stim_insitu._report.track.page import track_report
from stim_insitu._scaling.result import Scaling
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.stream import ShotStream, open_shots
from stim_insitu._track.result import TrackResult


def report(
    result: FitResult | CheckResult | Scaling | TrackResult,
    *,
    title: str | None = None,
    prediction: Prediction | None = None,
    decoder: "DecoderLike | None" = None,
    detection_events: Shots | None = None,
    observable_flips: SideBits = None,
    bit_packed: bool = False,
) -> str:
    """The report of a fit, as the text of one HTML file. Save it as UTF-8.

    Args:
        result: What `fit` returned or, to add the unexplained correlations and the drift, what
            `check` returned. The result of `tune` stands for its fit. Those of `scaling` and
            `track` have pages of their own.
        title: The page's heading.
        prediction: What `predict` returned for this fit: the retune list, the error budget, and
            any counted failures. By default a few seconds go into one, with a fixed seed.
        decoder: The decoder of that default, as for `predict`. By default PyMatching, or BP+OSD
            where matching cannot decode.
        detection_events, observable_flips, bit_packed: As for `predict`: shots whose failures are
            counted, to stand beside that default. Of very many, only the first are decoded.

    >>> import stim, stim_insitu
    >>> circuit = stim.Circuit("X_ERROR(0.1) 0\\nM 0\\nDETECTOR rec[-1]")
    >>> result = stim_insitu.fit(circuit, [[1]] * 200 + [[0]] * 800)
    >>> "<h1>Monday &amp; Tuesday</h1>" in report(result, title="Monday & Tuesday")
    True
    """
    if isinstance(result, Scaling):
        if any(each is not None for each in (decoder, detection_events, observable_flips)):
            raise InputError("The result of scaling has its own decoder and shots. Leave them out.")
        return scaling_report(result, title, prediction)
    if isinstance(result, TrackResult):
        if any(each is not None for each in (prediction, decoder, detection_events)):
            raise InputError("The page of a track has no logical error rate. Report its `fit`.")
        return track_report(result, title)
    subject, title = Subject(result), str(title or "Learned noise")
    require_prediction(prediction)
    if prediction is not None and not (decoder is None and detection_events is None):
        raise InputError(
            "The prediction has its own decoder and counted failures. Pass decoder and "
            "detection_events to predict, or leave out prediction."
        )
    if decoder is not None:
        resolve_decoder(decoder)
    shots = _shots_to_count(subject, detection_events, observable_flips, bit_packed)
    predicted: Prediction | str  # Or the reason why there is none.
    notes: list[str] = []
    try:
        if prediction is None:
            prediction, notes = quick_prediction(subject, decoder, shots)
        predicted = prediction
    except Unavailable as reason:
        predicted = str(reason)
        if decoder is not None:
            warn(f"The report has no logical error rate. {reason}")
    of_circuit = {"operations": ("Operations", sections.operations(subject))}
    contents = {
        "chip": ("The chip" if subject.is_circuit else "The detectors", sections.chip(subject)),
        **({"leakage": ("Leakage", sections.leakage(subject))} if len(subject.fit.leakage) else {}),
        **(of_circuit if subject.is_circuit else {}),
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


def _shots_to_count(
    subject: Subject, events: Shots | None, flips: SideBits, bit_packed: bool
) -> ShotStream | None:
    if events is None:
        if flips is not None:
            raise InputError("observable_flips needs the detection_events of the same shots.")
        return None
    model = subject.fit._fitted.model
    source = model.source if model.fold is None else model.fold.source
    shots = open_shots(source, events, observable_flips=flips, bit_packed=bit_packed)
    if not shots.has_observables:
        raise InputError(
            shots.why_no_observables
            or "detection_events is for counting failures, which needs observable_flips too."
        )
    return shots


def _header(subject: Subject, title: str, predicted: Prediction | str) -> Iterator[Html]:
    fit, check = subject.fit, subject.check
    channels, classes = subject.copies.sum(), subject.classes["copies"].sum()
    yield tag("p", "stim-insitu noise report", class_="over")
    yield tag("h1", title)
    yield markup.text(
        f"{fit.shots:,} shots of {len(fit.detectors):,} detectors, fitted by the {fit.solver} "
        f"solver to {channels:,} channels in {classes:,} classes."
    )
    listed = or_reason(retune(subject, predicted))
    yield tag("section", tag("h2", "What to retune"), *listed, id="retune")
    yield tag("div", *_cards(subject, predicted), class_="cards")
    of_rounds = fit.folded.findings if fit.folded else []
    findings = list(dict.fromkeys([*(check.findings if check else ()), *of_rounds]))
    if not (check or fit).consistent:
        findings.append(
            "The rates below are the likeliest that the model allows, with wider error bars."
            if fit.health.misfit is not None
            else "The rates below may be far off, and their error bars too small."
        )
    findings += [each for each in fit._aside.sentences() if each not in findings]
    findings += filter(None, [" ".join(fit.health.sentences())])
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


def _counted_card(counted: Counted) -> Html:
    rate, verdict = counted.rate, "agrees" if counted.agrees else "DISAGREES"
    detail = (
        f"95%: {rate.low:.3g} to {rate.high:.3g}; {counted.failures:,} of {counted.kept:,} shots: "
        f"{verdict}"
    )
    name, style = "Logical errors per shot, counted", "" if counted.agrees else "bad"
    return card("budget", name, f"{rate.value:.3g}", detail, style)


def _cards(subject: Subject, predicted: Prediction | str) -> Iterator[Html]:
    """The headline figures, each a link to its section."""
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
        if predicted.counted and shown is predicted.per_round:  # Failures are counted per shot.
            span += f"; {predicted.logical_error_rate:.3g} per shot"
        yield card("budget", name, rate, span)
        if predicted.counted:
            yield _counted_card(predicted.counted)

    name = "Site furthest from its prior"
    if len(subject.unusual_sites):
        site = subject.unusual_sites[0]
        factor = marks.with_error(site["ratio"], site["stderr"] / site["prior"])
        factor = "Saturated" if site["decided_by"] == "saturated" else f"{factor} times"
        where = markup.join(
            [marks.short(site["name"], 60, 28), " ", sections.mark(site["decided_by"])]
        )
        yield card("sites", name, factor, where)
    else:
        yield card("sites", name, "None", "differs by two standard errors")

    count, total = subject.classes_decided_by("data"), int(subject.classes["copies"].sum())
    share, part = f"{100 * count // total}%", f"{count:,} of {total:,}"
    yield card("learnability", "Classes that the data decided", share, part)
