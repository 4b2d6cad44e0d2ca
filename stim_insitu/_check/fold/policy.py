"""When a check folds repeated rounds.

Only an unrolled check tests every pair of detectors, and tells an error in one round from one in
all. So a check folds later than a fit does.
"""

from typing import cast

from stim_insitu._base.arguments import require_one_of
from stim_insitu._base.errors import InputError
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.fold.folding import FOLD_CHOICES, fold_option
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.model import Source

# Up to this many detectors, an unrolled check takes seconds.
_MOST_DETECTORS_UNROLLED = 5000
# From this many copies on, a sum over them shows a ten times weaker error that repeats.
_COPIES_TO_FOLD = 100


def plan_to_check(source: object, shots: object, fold: str) -> Plan:
    """The plan by which to check shots or counts against a circuit, a DEM or a `FitResult`."""
    require_one_of("fold", fold, FOLD_CHOICES)
    if isinstance(source, FitResult):
        if fold == ("off" if source.folded else "on"):
            raise InputError(
                f"{fold_option(fold)} does not match the fit, which is checked as it was made. "
                "Leave it out, or pass the circuit."
            )
        return Plan(source._fitted.model)
    counts = shots if isinstance(shots, Counts) else None
    plan = plan_for(cast(Source, source), counts, fold)
    if fold != "auto" or counts is not None or plan.period is None:
        return plan
    if plan.num_detectors > _MOST_DETECTORS_UNROLLED or plan.period.copies >= _COPIES_TO_FOLD:
        return plan
    return plan_for(plan.source, None, "off")
