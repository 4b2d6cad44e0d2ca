"""From counts to a result, by the chosen solver."""

from collections.abc import Sequence

from stim_insitu._base.errors import collected_warnings
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.solution import Experiment, Solution
from stim_insitu._shots.batches import ShotStream
from stim_insitu._solve.leakage import rounds_beside_leakage, with_leakage_parts
from stim_insitu._solve.options import Options
from stim_insitu._solve.problems import warn_of_problems
from stim_insitu._solve.registry import SOLVERS
from stim_insitu._solve.restrict.restore import of_prior
from stim_insitu._solve.restrict.restriction import Restriction
from stim_insitu._solve.restrict.settings import SETTINGS
from stim_insitu._solve.rival import MomentFit

__all__ = ["Options", "add_leakage", "solve", "warn_of_problems"]


def solve(
    data: Sequence[tuple[Plan, Counts] | Restriction], options: Options, *, start: object = None
) -> tuple[list[FitResult], object]:
    """Fits the models together. Also returns where a later fit of them may start."""
    given = [
        each if isinstance(each, Restriction) else Restriction(*each, options) for each in data
    ]
    # A solver's unknowns depend on what is left out, and that may change with more shots.
    is_whole = all(each.model is each.plan.model for each in given)
    solution = _solution(given, options, start if is_whole else None)
    for _ in range(SETTINGS.most_passes - 1):
        moved = [each.update(fit[0]) for each, fit in zip(given, solution.fits, strict=True)]
        if not any(moved):
            break
        with collected_warnings():  # The first pass gave them.
            solution = _solution(given, options, None)
    if any(
        each.experiment and each.experiment.leakage and each.experiment.rounds for each in given
    ):
        solution = _with_rounds_beside_leakage(given, options, solution)

    results = []
    for each, (found, agreement) in zip(given, solution.fits, strict=True):
        estimate, aside = each.restored(found)
        rounds = each.experiment.rounds if each.experiment else None
        used = rounds.tied() if rounds and options.tie_rounds else rounds
        rates = FoldedFit.of(estimate, used, rounds) if rounds and used else estimate
        rival = MomentFit.beside(found, each.experiment, options, consistent=agreement.consistent)
        results.append(FitResult._of(options.solver, rates, agreement, each.counts, aside, rival))
    return results, solution.warm_start if is_whole else None


def _solution(given: Sequence[Restriction], options: Options, start: object) -> Solution:
    constraints = Constraints.of([each.model for each in given], tie_rounds=options.tie_rounds)
    experiments: list[Experiment] = []
    for each in given:
        if (experiment := each.experiment) is None:  # A joint fit has no post-selection.
            estimate = of_prior(each.model, constraints, options.fixed_seed)
            return Solution([(estimate, Agreement.untested())])
        if experiment.rounds and options.tie_rounds:
            experiment = experiment._replace(rounds=experiment.rounds.tied())
        experiments.append(experiment)
    return SOLVERS[options.solver].load()(experiments, constraints, options, start)


def _with_rounds_beside_leakage(
    given: Sequence[Restriction], options: Options, solution: Solution
) -> Solution:
    """Finds the rounds' factors now that the leakage is known, and fits again if they differ."""
    differ = False
    for each, (found, _) in zip(given, solution.fits, strict=True):
        assert each.experiment is not None
        each.experiment = rounds_beside_leakage(each.experiment, found.leakage)
        if rounds := each.experiment.rounds:
            differ |= not (rounds.tied() if options.tie_rounds else rounds).are_alike
    if not differ:
        return solution
    with collected_warnings():
        return _solution(given, options, solution.warm_start)


def add_leakage(
    given: Sequence[Restriction],
    streams: Sequence[ShotStream | None],
    options: Options,
    threads: int = 1,
) -> None:
    """Gives the experiments their leakage, if that is to be fitted."""
    experiments = [each.experiment for each in given if each.experiment is not None]
    if len(experiments) == len(given):
        leaky = with_leakage_parts(experiments, streams, options, threads)
        for each, experiment in zip(given, leaky, strict=True):
            each.experiment = experiment
