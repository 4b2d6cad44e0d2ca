"""From counts to a result, by the chosen solver."""

from collections.abc import Sequence

import numpy as np

from stim_insitu._base.errors import command, option, warn
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.rounds import words
from stim_insitu._estimate.rounds.find import find_round_factors
from stim_insitu._estimate.solution import Experiment
from stim_insitu._solve.options import Options
from stim_insitu._solve.registry import SOLVERS

__all__ = ["Options", "experiment_of", "solve", "warn_of_problems"]


def experiment_of(plan: Plan, counts: Counts) -> Experiment:
    """The counts of a model, with what they show of its rounds if it is folded."""
    return Experiment(plan, counts, find_round_factors(plan, counts))


def solve(
    data: Sequence[tuple[Plan, Counts] | Experiment], options: Options, *, start: object = None
) -> tuple[list[FitResult], object]:
    """Fits the models together. Also returns where a later fit of them may start."""
    given = [each if isinstance(each, Experiment) else experiment_of(*each) for each in data]
    experiments = [
        each._replace(rounds=each.rounds.tied()) if each.rounds and options.tie_rounds else each
        for each in given
    ]
    constraints = Constraints.of([each.plan.model for each in given], tie_rounds=options.tie_rounds)
    solution = SOLVERS[options.solver].load()(experiments, constraints, options, start)
    results = []
    for (_, counts, found), used, fit in zip(given, experiments, solution.fits, strict=True):
        estimate, agreement = fit
        rates = FoldedFit.of(estimate, used.rounds, found) if found and used.rounds else estimate
        fractions = counts.fired / counts.shots
        results.append(FitResult(counts.shots, options.solver, rates, agreement, fractions))
    return results, solution.warm_start


def warn_of_problems(result: FitResult) -> None:
    """Says what a user must know before quoting the result."""
    folded = result.folded
    estimate = folded.estimate if folded else result.estimate
    saturated = np.flatnonzero(estimate.saturated)
    if len(saturated):
        detectors, number = estimate.model.classes[int(saturated[0])], len(saturated)
        if folded:
            detectors = folded.first_classes[int(saturated[0])]
            number = folded.class_copies[saturated].sum()
        first = " ".join(f"D{d}" for d in detectors)
        warn(
            f"{number} class(es) are saturated, the first being {first}: a parity of their "
            "detectors is odd in about half of the shots or more, so these shots do not measure "
            "their rates. Look for a dead qubit or an inverted detector, or take more shots."
        )
    if folded:
        _warn_of_rounds(folded)
    if not result.consistent:
        test, p_value = min(result.p_values.items(), key=lambda item: item[1])
        warn(
            f"The shots do not agree with the model (test {test}, p = {p_value:.1g}). The rates "
            "are the nearest Pauli model, and their error bars may be too small. "
            f"{command('check')} says what is missing."
        )


def _warn_of_rounds(folded: FoldedFit) -> None:
    found, first_round = folded.found, folded.fold.first_round
    if folded.rounds is not found:
        if sentences := words.findings(found, first_round):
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
            f"{words.of_scatter(found)} They were folded all the same, so a single round's rates "
            "are less certain than their mean. To fit each round by itself, fit the shots with "
            f"{option('--fold off', 'fold=' + repr('off'))}."
        )
