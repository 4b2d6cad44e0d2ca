"""The result of `scaling` in words, for the terminal and for the report."""

import math
from collections.abc import Sequence

from stim_insitu._predict.prediction import Interval
from stim_insitu._scaling.result import Forecast, Scaling, Suppression, Target

Rows = list[list[str]]


def shown(interval: Interval | None) -> str:
    """An interval, or a dash for none.

    >>> shown(Interval(0.031, 0.03, 0.0325)), shown(Interval(math.inf, 4.2, math.inf))
    ('0.031 (0.03 to 0.0325)', 'at least 4.2')
    """
    if interval is None:
        return "-"
    if interval.value == math.inf:
        return f"at least {interval.low:.3g}"
    if math.isnan(interval.value):
        return "unknown"
    return f"{interval.value:.3g} ({interval.low:.3g} to {interval.high:.3g})"


def heads(result: Scaling) -> list[str]:
    """The names of the two columns."""
    return (
        ["predicted, scaled", "counted, not scaled"] if result.scale else ["predicted", "counted"]
    )


def rate_rows(result: Scaling) -> Rows:
    return [
        [
            f"distance {each.distance}",
            ", ".join(map(str, each.rounds)),
            shown(each.predicted),
            shown(each.counted),
        ]
        for each in result.distances
    ]


def end_rows(result: Scaling) -> Rows:
    return [
        [f"distance {each.distance}", shown(each.predicted_ends), shown(each.counted_ends)]
        for each in result.distances
        if each.predicted_ends
    ]


def lambda_rows(result: Scaling) -> Rows:
    def row(each: Suppression) -> list[str]:
        span = f"distance {each.distances[0]} to {each.distances[-1]}"
        return [span, shown(each.predicted), shown(each.counted)]

    overall = [result.lambda_] if len(result.steps) > 1 else []
    return list(map(row, [*overall, *result.steps]))


def budget_rows(result: Scaling) -> Rows:
    return [
        [
            row["operation"],
            f"{row['share']:.1%} +- {row['stderr']:.1%}" if row["stderr"] >= 0 else "unknown",
            f"{row['contribution']:.3f}" if row["stderr"] >= 0 else "unknown",
            row["decided_by"],
        ]
        for row in result.budget
    ]


def forecast_rows(result: Scaling) -> Rows:
    def origin(each: Forecast) -> str:
        if each.method == "lambda":
            return "Lambda"
        unseen = f"{each.unseen_qubits} of {each.qubits} qubits unseen"
        return f"its circuit of {each.rounds} rounds with its ends, {unseen}"

    return [[f"distance {e.distance}", shown(e.predicted), origin(e)] for e in result.forecasts]


def target_sentence(target: Target) -> str:
    """The distance that is needed, with its interval.

    >>> target_sentence(Target(1e-6, 25, 19, None))
    'An error of 1e-06 per round needs distance 25 (95%: 19 or more, and perhaps none will do).'
    """
    start = f"An error of {target.error_per_round:g} per round"
    if target.distance is None:
        hope = f", though the interval allows {target.low} or more" if target.low else ""
        return f"{start} is not seen to be reached at any distance{hope}."
    span = f"to {target.high}" if target.high else "or more, and perhaps none will do"
    return f"{start} needs distance {target.distance} (95%: {target.low} {span})."


def remarks(result: Scaling) -> list[str]:
    """What a reader must know to take the figures rightly."""
    said = [f"The decoder is {result.decoder}, and brackets hold 95% intervals."]
    if result.scale:
        factors = ", ".join(f"{name} x {factor:g}" for name, factor in result.scale.items())
        said.append(f"The noise is scaled: {factors}.")
    if single := [str(each.distance) for each in result.distances if not each.predicted_ends]:
        said.append(
            f"At distance {', '.join(single)} the error per round holds preparation and readout "
            "too, since it takes two numbers of rounds to set them apart."
        )
    if result.target or any(each.method == "lambda" for each in result.forecasts):
        said.append(
            "A forecast from Lambda takes the larger circuits to be built as these are, with no "
            "further step in a round."
        )
    if len(result.distances) == 1:
        said.append("Lambda and its budget need experiments at two distances.")
    return said


def _aligned(head: Sequence[str], rows: Rows) -> list[str]:
    if not rows:
        return []
    lines = [head, *([f"  {row[0]}", *row[1:]] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["", *("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)]


def summary(result: Scaling) -> str:
    both = heads(result)
    lines = [
        *remarks(result),
        *_aligned(["error per round", "rounds", *both], rate_rows(result)),
        *_aligned(["preparation and readout", *both], end_rows(result)),
        *_aligned(["Lambda", *both], lambda_rows(result)),
        *_aligned(["budget of 1/Lambda", "share", "part", "decided by"], budget_rows(result)),
        *_aligned(["forecast", "error per round", "from"], forecast_rows(result)),
    ]
    if result.target:
        lines += ["", target_sentence(result.target)]
    return "\n".join(lines)
