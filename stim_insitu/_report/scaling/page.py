"""The report of `scaling`."""

from collections.abc import Iterator
from functools import partial

from stim_insitu._base.errors import InputError
from stim_insitu._report import markup, sections
from stim_insitu._report.document import card, document
from stim_insitu._report.markup import Html, tag
from stim_insitu._report.scaling import draw
from stim_insitu._scaling import summary
from stim_insitu._scaling.result import Scaling
from stim_insitu._scaling.summary import shown


def scaling_report(result: Scaling, title: str | None, prediction: object) -> str:
    if prediction is not None:
        raise InputError("prediction is for the report of a fit, not of scaling. Leave it out.")
    title = str(title or "Error per round and Λ")
    contents = {
        "rates": ("Error per round", _rates(result)),
        "budget": ("Budget of 1/Λ", _budget(result)),
    }
    if result.forecasts or result.target:
        contents["forecasts"] = "Forecasts", _forecasts(result)
    contents["experiments"] = "Experiments", _experiments(result)
    return document(title, _header(result, title), contents)


def _greek(text: str) -> str:
    return text.replace("Lambda", "Λ").replace("+-", "±")


def _table(heads: list[str], rows: summary.Rows) -> Html:
    return markup.table(heads, [list(map(_greek, row)) for row in rows]) if rows else Html()


def _header(result: Scaling, title: str) -> Iterator[Html]:
    yield tag("p", "stim-insitu scaling report", class_="over")
    yield tag("h1", title)
    yield markup.text(_greek(" ".join(summary.remarks(result))))
    predicted, counted = summary.heads(result)
    largest = result.distances[-1]
    figures = {
        f"Λ, {predicted}": result.lambda_.predicted,
        f"Λ, {counted}": result.lambda_.counted,
        f"Error per round at distance {largest.distance}, {predicted}": largest.predicted,
        f"Error per round at distance {largest.distance}, {counted}": largest.counted,
    }
    cards = [
        card("rates", name, value, f"95%: {span.rstrip(')')}" if span else "")
        for name, each in figures.items()
        if each
        for value, _, span in [shown(each).partition(" (")]
    ]
    yield tag("div", *cards, class_="cards")
    if result.warnings:
        findings = (markup.text(each, class_="finding") for each in result.warnings)
        yield tag("div", *findings, class_="warning")


def _rates(result: Scaling) -> Iterator[Html]:
    yield markup.text(
        "Predicted figures come from the detection events alone, and counted ones from the "
        "observable flips. Λ is the factor by which two more of distance lower the error per round."
    )
    yield markup.pair(
        markup.figure(partial(draw.error_by_rounds, result), "Over the rounds", height=3.8),
        markup.figure(partial(draw.error_by_distance, result), "Over the distance", height=3.8),
    )
    both = summary.heads(result)
    yield _table(["Error per round", "rounds", *both], summary.rate_rows(result))
    yield _table(["Preparation and readout", *both], summary.end_rows(result))
    yield _table(["Λ", *both], summary.lambda_rows(result))


def _budget(result: Scaling) -> Iterator[Html]:
    yield markup.text(
        "An operation's share is how strongly 1/Λ follows its rate, over the sum for all of them. "
        "Here each ± and bar is one standard error."
    )
    height = sections.height_of(len(result.budget)) + 0.3
    figure = markup.figure(partial(draw.budget, result), "By operation", height=height)
    heads = ["Operation", "share", "part of 1/Λ", "decided by"]
    yield markup.pair(figure, _table(heads, summary.budget_rows(result)))
    if len(result.budget):
        yield markup.download("budget.csv", result.budget)


def _forecasts(result: Scaling) -> Iterator[Html]:
    yield markup.text(
        "Qubits that no experiment had are taken to be like those that were seen, and the "
        "intervals allow for their scatter. A defect of a kind that was not seen is not foreseen."
    )
    yield _table(["Forecast", "error per round", "from"], summary.forecast_rows(result))
    if result.target:
        yield markup.text(_greek(summary.target_sentence(result.target)))


def _experiments(result: Scaling) -> Iterator[Html]:
    heads = ["Errors per shot", "distance", "rounds", "shots", *summary.heads(result)]
    rows = [
        [
            each.name + ("" if each.used else " (left out of the line)"),
            str(each.distance),
            str(each.rounds),
            "-" if each.shots is None else f"{each.shots:,}",
            shown(each.predicted),
            shown(each.counted),
        ]
        for each in result.experiments
    ]
    yield markup.table(heads, rows)
    if len(found := result.disagreements):
        rows = [
            [r["operation"], r["higher"], r["lower"], f"{r['ratio']:.2f} ± {r['stderr']:.2f}"]
            for r in found.take(slice(12))
        ]
        heads = ["Rates that disagree", "higher in", "than in", "by a factor of"]
        yield markup.table(heads, rows, total=len(found))
