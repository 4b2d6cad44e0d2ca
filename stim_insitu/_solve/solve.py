"""From counts to a result, by the chosen solver."""

from collections.abc import Sequence

from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.rounds.find import find_round_factors
from stim_insitu._estimate.solution import Experiment
from stim_insitu._solve.leakage import rounds_beside_leakage
from stim_insitu._solve.options import Options
from stim_insitu._solve.problems import warn_of_problems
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
    constraints = Constraints.of([each.plan.model for each in given], tie_rounds=options.tie_rounds)
    solver = SOLVERS[options.solver].load()
    experiments = [_tied(each, options) for each in given]
    solution = solver(experiments, constraints, options, start)
    if any(each.leakage and each.rounds for each in given):
        leakages = [estimate.leakage for estimate, _ in solution.fits]
        given = list(map(rounds_beside_leakage, given, leakages))
        experiments = [_tied(each, options) for each in given]
        if any(each.rounds and not each.rounds.are_alike for each in experiments):
            solution = solver(experiments, constraints, options, solution.warm_start)
    results = []
    for (_, counts, found, _), used, fit in zip(given, experiments, solution.fits, strict=True):
        estimate, agreement = fit
        rates = FoldedFit.of(estimate, used.rounds, found) if found and used.rounds else estimate
        results.append(FitResult._of(options.solver, rates, agreement, counts))
    return results, solution.warm_start


def _tied(experiment: Experiment, options: Options) -> Experiment:
    rounds = experiment.rounds
    return (
        experiment._replace(rounds=rounds.tied()) if rounds and options.tie_rounds else experiment
    )
