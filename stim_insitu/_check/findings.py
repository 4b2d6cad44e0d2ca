"""What a check found, in sentences. Each function gives none if there is nothing to say."""

import math
from collections.abc import Iterator

import numpy as np

from stim_insitu._base.arrays import Ints
from stim_insitu._base.table import Table
from stim_insitu._check.correlations.unmodelled import Unmodelled
from stim_insitu._check.drift import Drift
from stim_insitu._check.layers import LayerDrift
from stim_insitu._check.outliers import Outliers
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST, Agreement
from stim_insitu._estimate.leakage.table import sentences
from stim_insitu._model.names import Names

_STATES = {
    "silent": "Never firing, though the other detectors say that it should: {}. Look for a "
    "readout that is stuck or was not recorded.",
    "always": "Firing in every shot: {}. Look for a readout that is stuck or inverted.",
    "inverted": "Inverted, firing when it should be quiet: {}. Look for a Pauli gate or a readout "
    "convention that the circuit lacks.",
    "random": "Firing in half of the shots: {}. Look for a dead qubit, a wrong rec target, or "
    "sweep bits that belong to other shots.",
}
# Leakage is known by errors that last for longer than the two rounds of a measurement error.
_ROUNDS_TO_TELL_LEAKAGE = 3
# The keys that the p-values of a fit gain when it is unhealthy.
_UNHEALTHY = {
    "detection_fractions": "The fitted model fires the detectors far more or less often than the "
    "shots do, so do not quote its rates. Look for noise that the circuit lacks or holds fixed.",
    "saturation": "Most classes are saturated: a parity of their detectors is odd in about half of "
    "the shots, so these shots do not measure their rates.",
    "windows": "Neighbouring detectors fire in patterns that the fitted rates and leakage do not "
    "reproduce. The error bars are widened for that.",
    "dead_detectors": "Most detectors are dead, so these shots measure few of the rates.",
}


def of_leakage(leakage: Table, rounds: int, is_undeclared: bool) -> Iterator[str]:
    """The worst qubits, and what their leakage means for the verdict."""
    yield from sentences(leakage)
    if rounds < _ROUNDS_TO_TELL_LEAKAGE:
        yield (
            f"In only {rounds} round(s), leakage cannot be told from any other fault that spoils "
            "several gates of one qubit. An experiment of more rounds would tell."
        )
    if is_undeclared:
        yield (
            "The circuit has no leakage, and no Pauli rates imitate it. The other tests allow for "
            "the leakage that was fitted. `fit` writes a circuit that carries it, and "
            "`--leakage on` takes it as part of the model."
        )


def of_detectors(stuck: Table, names: Names) -> Iterator[str]:
    """A sentence for each state in which detectors are stuck."""
    for state, sentence in _STATES.items():
        if len(found := stuck["detector"][stuck["state"] == state]):
            yield sentence.format(names.detectors(found))


def of_outliers(outliers: Outliers, histogram: Ints) -> Iterator[str]:
    """Bursts. `histogram[k]` is the number of shots with k events."""
    if outliers.number:
        shots, ordinary = int(histogram.sum()), histogram[: outliers.limit + 1]
        usual = ordinary @ np.arange(len(ordinary)) / ordinary.sum()
        yield (
            f"Bursts: {outliers.number:,} of the {shots:,} shots ({outliers.number / shots:.2%}) "
            f"have more than {outliers.limit} detection events, where the rest have {usual:.3g} on "
            "average. The tests of drift and correlations leave them out, and so does "
            "`fit --drop_outliers`."
        )


def of_drift(drift: Drift, names: Names) -> Iterator[str]:
    """Drift of all noise together, and then of single detectors."""
    factor, first = drift.blocks["factor"], drift.blocks["first_shot"]
    if drift.p_common < FALSE_ALARMS_PER_TEST and np.isfinite(factor).all():
        low, high = factor.argmin(), factor.argmax()
        yield (
            f"The noise drifts over the shots: it is {factor[low]:.2f} times its mean in the block "
            f"from shot {first[low]:,}, and {factor[high]:.2f} times in that from shot "
            f"{first[high]:,}. The fit is an average; --fit_blocks fits each block."
        )
    elif drift.p_common < FALSE_ALARMS_PER_TEST:
        yield "The number of detection events drifts over the shots."
    if len(drift.detectors):
        worst = drift.detectors[0]
        drifting = names.detectors(drift.detectors["detector"])
        name = (
            "It" if len(drift.detectors) == 1 else f"Of these, {names.detector(worst['detector'])}"
        )
        yield (
            f"Drifting apart from the other detectors: {drifting}. {name} fires in "
            f"{worst['lowest']:.2%} of one block's shots and in {worst['highest']:.2%} of "
            "another's."
        )


def of_correlations(found: Unmodelled, names: Names) -> Iterator[str]:
    """A common factor on all noise, unmodelled errors, and anticorrelated pairs."""
    if found.common_variance:
        yield (
            "Even distant detectors are correlated, as if all noise rose and fell together by "
            f"{math.sqrt(found.common_variance):.0%} from shot to shot. Only correlations beyond "
            "that are listed."
        )
    if len(found.table):
        first = found.table[0]
        at_least = "at least " if found.truncated else ""
        flips = names.detectors(first["detectors"])
        if first.get("copies", 1) > 1:
            flips += (
                f", and likewise every {first['stride']:,} detectors later ({first['copies']:,} "
                "copies in all), on average"
            )
        yield (
            f"The model lacks {at_least}{len(found.table):,} error(s). The "
            f"most significant flips {flips} with probability "
            f"{first['probability']:.3g} +- {first['stderr']:.1g}. `fit --add_unmodelled` adds "
            "them to the model."
        )
    if len(found.anticorrelated):
        yield (
            f"{len(found.anticorrelated):,} pair(s) of detectors fire together too seldom, most of "
            f"all {names.detectors(found.anticorrelated[0])}. No further error can explain that. "
            "Look for post-selected shots, or for faults that exclude each other."
        )


def of_span(found: Unmodelled) -> Iterator[str]:
    """What the search for correlations leaves out in a folded model."""
    if found.span is not None:
        yield (
            f"The rounds were folded: correlations were summed over them, and sought up to "
            f"{found.span} periods apart. `--fold off` tests each round and every pair by itself."
        )


def of_selection(agreement: Agreement) -> Iterator[str]:
    """Too little variance in the events per shot, which is the mark of post-selection."""
    measured, explained = agreement.event_variance
    if agreement.p_values["event_variance"] < FALSE_ALARMS_PER_TEST and measured < explained:
        yield (
            "The number of detection events varies too little from shot to shot. If the shots were "
            "post-selected, pass all of them, or name the detectors: else the rates are biased."
        )


def of_agreement(agreement: Agreement, own_shots: bool, has_leakage: bool = False) -> Iterator[str]:
    """The tests on the counts, which say that something is wrong but not what."""
    failed = {name for name, p in agreement.p_values.items() if p < FALSE_ALARMS_PER_TEST}
    yield from (sentence for key, sentence in _UNHEALTHY.items() if key in failed)
    failed -= _UNHEALTHY.keys()
    if "event_variance" in failed and has_leakage:
        yield "The noise varies from shot to shot by more than the leakage explains."
    elif "event_variance" in failed:
        measured, explained = agreement.event_variance
        yield (
            f"The number of detection events in a shot has variance {measured:.4g}, where the "
            f"model's classes explain {explained:.4g}."
        )
    if failed - {"event_variance"} and not own_shots:
        yield (
            "The rates that were fitted to other shots do not reproduce these. Check these against "
            "the circuit, to learn whether the noise has changed or the model lacks something."
        )
    elif failed - {"event_variance"}:
        yield (
            "The fitted rates do not reproduce the measured parities, so they also stand in for "
            "noise that the model lacks. A single rate may be further off than its error bar says."
        )


def of_layers(layers: LayerDrift, lacks_errors: bool) -> Iterator[str]:
    """The layer that differs most significantly, and the trend if there is one."""
    if layers.p_value < FALSE_ALARMS_PER_TEST:
        table = layers.table
        worst = table[int(np.argmax(np.abs(table["factor"] - 1) / (table["stderr"] + 1e-5)))]
        trend = ""
        if abs(layers.rise) > 3 * layers.rise_stderr:
            change = f"{layers.rise:+.0%} of its mean"
            trend = f", and the noise changes by {change} from first layer to last"
        meaning = "The fit allows for this, unless rounds are tied."
        if lacks_errors:
            meaning = "The errors that the model lacks may be the cause."
        yield (
            f"The same gates differ between layers: layer {worst['layer']} has "
            f"{worst['factor']:.2f} +- {worst['stderr']:.2f} times their mean noise{trend}. "
            f"{meaning}"
        )


def of_skipped(skipped: dict[str, str]) -> Iterator[str]:
    """A sentence for each reason why tests were skipped."""
    for reason in dict.fromkeys(skipped.values()):
        tests = ", ".join(test for test in skipped if skipped[test] == reason)
        yield f"Not tested, since {reason}: {tests}."
