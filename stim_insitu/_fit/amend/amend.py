"""Acting on a check before a fit: leaving out the outliers, and adding the unmodelled errors."""

import stim

from stim_insitu._base.errors import InputError, collected_warnings, option, warn
from stim_insitu._check.correlations.unmodelled import find_unmodelled
from stim_insitu._check.drift import Drift
from stim_insitu._check.fitting import fit_to_check
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.mismatch import diagnose
from stim_insitu._check.outliers import Outliers
from stim_insitu._check.shots import OrdinaryShots
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.result import FitResult
from stim_insitu._fit.amend.circuit import circuit_with
from stim_insitu._fit.amend.errors import TAG, new_errors
from stim_insitu._model.model import Model
from stim_insitu._model.read.gauge import allows_gauge
from stim_insitu._shots.batches import ShotStream
from stim_insitu._solve.options import Options


def amended(
    plan: Plan,
    counts: Counts,
    stream: ShotStream,
    options: Options,
    drop_outliers: bool,
    add_unmodelled: bool,
    threads: int,
) -> tuple[Plan, Counts]:
    """The model and the counts to fit in place of these. A warning tells of each change."""
    source = plan.model.source
    if add_unmodelled and options.tie_rounds and isinstance(source, stim.Circuit):
        raise InputError(
            "An unmodelled error belongs to one round, so adding it unrolls the REPEAT blocks that "
            "tying the rounds would keep. Use only one of "
            f"{option('--add_unmodelled', 'add_unmodelled')} and "
            f"{option('--tie_rounds', 'tie_rounds')}, or fit the circuit's DEM."
        )
    # As in `check`, the tests use the default solver's fit, whichever solver follows.
    with collected_warnings():  # The fit that follows has its own.
        default = Options(seed=options.seed, leakage=options.leakage, flags=options.flags)
        fit = fit_to_check(plan, counts, stream, default, threads)
    leakage = FittedLeakage.of(plan, fit._fitted)
    outliers = Outliers.of(fit._fitted, counts.events, leakage)
    ordinary = OrdinaryShots(stream, outliers.limit, threads)
    dropping = drop_outliers and outliers.number > 0
    if dropping:
        warn(
            f"Left out {outliers.number:,} of the {counts.shots:,} shots as outliers: each has "
            f"more than {outliers.limit} detection events. The rates are those of the other shots."
        )
    new_plan = _with_unmodelled(plan, fit, ordinary, leakage) if add_unmodelled else plan
    if new_plan is plan and not dropping:
        return plan, counts
    shots = ordinary if dropping else OrdinaryShots(stream, stream.num_detectors, threads)
    counter = Counter.of(new_plan, windows=options.needs_windows)
    return new_plan, counter.count(shots.batches("counting"), threads=threads, total=counts.shots)


def _with_unmodelled(
    plan: Plan, fit: FitResult, shots: OrdinaryShots, leakage: FittedLeakage | None
) -> Plan:
    """The plan of the model with the errors that the search finds, or the same plan if none."""
    blocks = shots.count_blocks(plan, fit.shots)
    drift = Drift.of(blocks, plan.model.class_weights(fit.estimate.probabilities), leakage)
    table = find_unmodelled(plan, fit.estimate, shots, blocks, drift.variance, leakage).table
    if not len(table):
        return plan
    if mismatch := diagnose(plan, blocks.total, table, leakage):
        mismatch = mismatch.replace("--measurements", option("--measurements", "measurements=True"))
        warn(f"{mismatch} Adding errors to the model hides this.")
    fitted = stim.DetectorErrorModel(fit.dem_text(choice="fit"))
    source, errors = plan.model.source, new_errors(fitted, table)
    if isinstance(source, stim.Circuit):
        source, added = circuit_with(source, errors)
        if not _decomposes(source) and _decomposes(plan.model.source):
            edges = [error for error in errors if len(error.pieces) == 1]
            source, added = circuit_with(plan.model.source, edges)
        where = " In the circuit each is an E on a spare qubit, which flips measurements."
    else:
        # They come first, where no shift of the detectors has yet been made.
        source = stim.DetectorErrorModel("\n".join(error.line for error in errors)) + source
        added, where = errors, ""
    if len(added) < len(errors):
        warn(
            f"{len(errors) - len(added):,} unmodelled error(s) were not added, since the circuit "
            "cannot state them in a form that Stim decomposes. To add them, fit the circuit's DEM."
        )
    if not added:
        return plan
    warn(
        f"Added {len(added):,} error(s) that the model lacked, tagged [{TAG}]. Detection events do "
        f"not show which observables they flip, so these are inferred from the known errors.{where}"
    )
    new_plan = Plan(Model(source))
    new_plan.stated_leakage = plan.stated_leakage
    return new_plan


def _decomposes(circuit: stim.Circuit) -> bool:
    try:
        circuit.detector_error_model(
            decompose_errors=True,
            approximate_disjoint_errors=True,
            allow_gauge_detectors=allows_gauge(circuit),
        )
    except ValueError:
        return False
    return True
