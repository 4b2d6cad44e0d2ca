"""The warnings about a fit: what a user must know before quoting it."""

from collections.abc import Iterator

import numpy as np

from stim_insitu._base.errors import command, option, warn
from stim_insitu._estimate.estimate import LOST
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.rounds import words

# With a wider spread than this between Paulis, site coverage fell in `benchmarks/hostile.py`.
_WIDEST_PAULI_SPREAD = 0.7


def warn_of_problems(result: FitResult) -> None:
    """Says what a user must know before quoting the result."""
    folded, aside = result.folded, result._aside
    for sentence in aside.of_postselection():
        warn(sentence)
    if sentences := [*aside.of_dead(), *_of_saturated_classes(result)]:
        warn(" ".join(sentences))
    if folded:
        _warn_of_rounds(folded)
    health = result.health
    if not health.converged:
        warn(
            "The fit did not converge, so its rates and error bars are rough. "
            f"{command('check')} may say what the model lacks."
        )
    if not result.consistent:
        warn(_disagreement(result))
    elif (
        max(result.spreads.get(level, 0) for level in ("axis", "kind_pauli")) > _WIDEST_PAULI_SPREAD
    ):
        warn(
            "The ratios between Paulis are far from the prior's, as under biased noise. The shots "
            "fix the classes, but hardly how those are shared among gates. State the bias in the "
            "circuit, with PAULI_CHANNEL_1 and PAULI_CHANNEL_2."
        )


def _of_saturated_classes(result: FitResult) -> Iterator[str]:
    """Those that are not already explained by the detectors that were set aside."""
    folded, estimate = result.folded, result._fitted
    lost = [] if estimate.sight is None else estimate.model.class_of_fault[estimate.sight == LOST]
    saturated = np.setdiff1d(np.flatnonzero(estimate.saturated), lost)
    if not len(saturated):
        return
    detectors, number = estimate.model.classes[int(saturated[0])], len(saturated)
    if folded:
        detectors = folded.first_classes[int(saturated[0])]
        number = folded.class_copies[saturated].sum()
    first = result._names.detectors(detectors)
    yield (
        f"{number} class(es) are saturated, the first being {first}: a parity of their "
        "detectors is odd in about half of the shots or more, so these shots do not measure "
        "their rates. Look for a dead qubit or an inverted detector, or take more shots."
    )


def _disagreement(result: FitResult) -> str:
    test, p_value = min(result.p_values.items(), key=lambda item: item[1])
    health = result.health
    if health.objective == "windows":
        meaning = "The rates are the likeliest that it allows, and their error bars are widened."
    elif not result.spreads:
        meaning = (
            "This solver's rates may then be far off, and their error bars too small. The default "
            "solver allows for that."
        )
    else:
        meaning = (
            "The counts lack windows, so the rates could not be taken to the maximum of the "
            "likelihood. They fit the moments alone, and may be far off. Fit the shots themselves, "
            f"or count them again with {option('--windows', 'windows=True')}."
        )
    sentences = [
        f"The shots do not agree with the model (test {test}, p = {p_value:.1g}).",
        *health.sentences(),
        meaning,
        f"{command('check')} says what is missing.",
    ]
    return " ".join(sentences)


def _warn_of_rounds(folded: FoldedFit) -> None:
    found, first_round = folded.found, folded.fold.first_round
    if folded.rounds is not found:
        if sentences := folded.findings:
            warn(
                f"{' '.join(sentences)} The rounds were tied, so the rates are their mean. To "
                f"follow them, leave out {option('--tie_rounds', 'tie_rounds')}."
            )
        return
    if found.stands_out.any():
        warn(
            f"{words.of_bursts(found, first_round)} Such a round gets one factor on all its rates, "
            "and does not bias the others."
        )
    if found.scatter.matters:
        warn(
            f"{words.of_scatter(found, folded.names)} They were folded all the same, so a single "
            "round's rates are less certain than their mean. To fit each round by itself, fit the "
            f"shots with {option('--fold off', 'fold=' + repr('off'))}."
        )
