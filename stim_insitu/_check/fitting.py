"""The fit that shots are checked against, with its leakage."""

from stim_insitu._base.errors import InputError, option
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._estimate.result import FitResult
from stim_insitu._shots.batches import ShotStream
from stim_insitu._solve.options import Options
from stim_insitu._solve.restrict.restriction import Restriction
from stim_insitu._solve.solve import add_leakage, solve


def fit_to_check(
    plan: Plan, counts: Counts, stream: ShotStream | None, options: Options, threads: int
) -> FitResult:
    """Fits the counts by this very plan, and takes leakage in where `fit` would."""
    given = [Restriction(plan, counts, options)]
    add_leakage(given, [stream], options, threads)
    return solve(given, options)[0][0]


def patterns_to_check(plan: Plan, fit: FitResult) -> dict[str, Windows]:
    """What must be counted to test a fit's leakage."""
    pairs = None if fit._fitted.leakage is None else plan.distant_pairs
    return {} if pairs is None else {DISTANT_PAIRS: pairs}


def require_as_fitted(fit: FitResult, leakage: str) -> None:
    """Refuses a choice of `leakage` that a finished fit does not have."""
    if leakage == ("on" if fit._fitted.leakage is None else "off"):
        raise InputError(
            f"{option(f'--leakage {leakage}', f'leakage={leakage!r}')} does not match the fit, "
            "which is checked as it was made. Leave it out, or pass the circuit."
        )
