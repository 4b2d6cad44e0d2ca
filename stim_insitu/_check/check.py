"""`check`: whether shots agree with a model, once it is fitted."""

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import InputError, option
from stim_insitu._check import findings
from stim_insitu._check.detectors import stuck_detectors
from stim_insitu._check.fitting import fit_to_check, patterns_to_check, require_as_fitted
from stim_insitu._check.fold.policy import plan_to_check
from stim_insitu._check.fold.rounds import RoundsAndLayers
from stim_insitu._check.leakage import MAY_BE_DRIFT, FittedLeakage, may_be_drift
from stim_insitu._check.mismatch import diagnose
from stim_insitu._check.on_shots import TestsOnShots, empty_table, run_on_shots
from stim_insitu._check.order import bits
from stim_insitu._check.order.shots import REASON
from stim_insitu._check.outliers import FEWEST_SHOTS, Outliers
from stim_insitu._check.result import CheckResult
from stim_insitu._check.shots import SMALLEST_BLOCK, OrdinaryShots
from stim_insitu._check.unseen import agreement_with_unseen, is_fit_of
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import count_shots, fold_to_postselect
from stim_insitu._counts.parities import MAX_ORDER
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST, Agreement
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._model.masks import postselected_detectors
from stim_insitu._model.model import Source
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._solve.options import Options

__all__ = ["CheckResult", "check"]

_MOST_BLOCKS = 1000


def check(
    source: Source | FitResult,
    detection_events: Shots | Counts,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    bit_order: str = "forward",
    postselection_mask: ArrayLike | None = None,
    allow_gauge_detectors: bool = False,
    blocks: int | None = None,
    fit_blocks: bool = False,
    fold: str = "auto",
    leakage: str = "auto",
    seed: int | None = None,
    threads: int = 1,
) -> CheckResult:
    """Tests whether any rates of a model explain the shots, and says what is missing if not.

    Args:
        source: A circuit or a detector error model, which is fitted first. Or a `FitResult`, or a
            result that holds one as `fit`, which is not fitted again. With other shots than the
            fit's own, its rates are tested too.
        detection_events, bit_packed, measurements, sweep_bits, bit_order, threads: As for `fit`.
            `Counts` allow only some of the tests, and the result says which were skipped.
        postselection_mask: As for `fit`. A `FitResult` brings its own. Post-selected shots allow
            only the tests on counts.
        allow_gauge_detectors: As for `fit`.
        blocks: The number of runs of consecutive shots that are compared for drift. By default
            20, or fewer if they would have under 50 shots.
        fit_blocks: Also fit each block by itself, as `block_fits`.
        fold: Test the sums over repeated rounds: `auto` in a long or large experiment, `on`
            wherever the rounds repeat, or `off`. A `FitResult` is checked as it was fitted.
        leakage: As for `fit`. Every test allows for the leakage that is fitted. But under `auto`,
            shots that leak are not `consistent` with a circuit that carries no leakage.
        seed: Seeds the fits that are made. None is the same as 0. The tests draw nothing.

    >>> import stim
    >>> model = stim.DetectorErrorModel("error(0.02) D0\\nerror(0.02) D1\\nerror(0.02) D2")
    >>> device = model + stim.DetectorErrorModel("error(0.01) D0 D2")
    >>> result = check(model, device.compile_sampler().sample(20_000)[0])
    >>> result.consistent, result.unmodelled[0]["detectors"]
    (False, [0, 2])
    """
    fit, source = fit_in(source), allowing_gauge(source, allow_gauge_detectors)
    postselected = _postselected(fit or source, postselection_mask)
    options = Options(seed=seed, leakage=leakage, postselected=postselected)
    if fit is not None:
        require_as_fitted(fit, leakage)
    fold = fold_to_postselect(fold, options.postselected, detection_events)
    if blocks is not None:
        blocks = require_whole("blocks", blocks, 2, _MOST_BLOCKS)
    if isinstance(detection_events, Counts) and (blocks is not None or fit_blocks):
        raise InputError(
            "Blocks need the shots themselves, whose order counts do not keep. Pass the shots "
            f"({option('--in', 'detection_events')}), or leave out {option('--blocks', 'blocks')} "
            f"and {option('--fit_blocks', 'fit_blocks')}."
        )
    plan = plan_to_check(source if fit is None else fit, detection_events, fold)
    counts, stream = count_shots(
        plan,
        detection_events,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        bit_order=bit_order,
        patterns=plan.window_patterns if fit is None else patterns_to_check(plan, fit),
        postselected=options.postselected,
        replay=True,
        threads=threads,
    )
    plan.accept(counts)
    if blocks is not None and blocks * SMALLEST_BLOCK > counts.shots:
        raise InputError(
            f"{blocks} blocks need {blocks * SMALLEST_BLOCK:,} shots, {SMALLEST_BLOCK} each, but "
            f"there are {counts.shots:,}. Ask for fewer blocks, or leave their number out."
        )
    order = bits.misreading(plan.model, stream)
    mismatch = order.message if order and order.is_sure else None
    may_leak = fit is not None or leakage == "on" or plan.stated_leakage is not None
    if fit is None:
        fit = fit_to_check(plan, counts, stream, options, threads)

    own_shots = is_fit_of(fit, counts)
    if fit._aside.postselected.any():
        return _check_postselected(fit, own_shots, mismatch)
    leaked = FittedLeakage.of(plan, fit._fitted, 0 if own_shots else fit.shots / counts.shots)
    agreement = fit._agreement if own_shots else agreement_with_unseen(fit, plan, counts, leaked)
    layers = RoundsAndLayers.of(fit)
    p_stuck, stuck = stuck_detectors(plan.model, counts, leaked)
    outliers = Outliers.of(fit._fitted, counts.events, leaked)
    on_shots = TestsOnShots()
    if stream is not None:
        shots = OrdinaryShots(stream, outliers.limit, threads)
        block_options = options if fit_blocks else None
        on_shots = run_on_shots(plan, fit, leaked, shots, counts.shots, blocks, block_options)

    skipped = _skipped(counts, agreement, len(on_shots.blocks))
    if on_shots.order_is_lost:
        skipped["drift"] = REASON
    if own_shots and counts.fired[fit._aside.marginalised].any():
        skipped["event_variance"] = "dead detectors add to the events of a shot"
    if leaked and not own_shots and DISTANT_PAIRS not in counts.patterns:
        skipped["event_variance"] = "the counts lack the distant pairs that leakage needs"
    p_values = {**agreement.p_values, "detectors": p_stuck, "outliers": outliers.p_value}
    p_values = {
        test: p for test, p in (p_values | on_shots.p_values).items() if test not in skipped
    }
    if mismatch:
        p_values[bits.TEST] = 0.0
    elif min(p_values.values()) < FALSE_ALARMS_PER_TEST:
        mismatch = diagnose(plan, counts, on_shots.unmodelled, leaked)
    leaky_qubits = fit.leakage
    if mismatch:  # Every other finding would only be a symptom of it.
        sentences, leaky_qubits = [mismatch], leaky_qubits.take(slice(0))
    else:
        rounds = leaked.line.num_rounds if leaked else 0
        drift_first = leaked is not None and may_be_drift(
            leaky_qubits, rounds, on_shots.drift_variance
        )
        is_undeclared = leaked is not None and not may_leak and not drift_first
        if is_undeclared:
            p_values = {"leakage": 0.0, **p_values}
        sentences = [
            *([order.message] if order else ()),
            *((*on_shots.of_drift, MAY_BE_DRIFT) if drift_first else ()),
            *(findings.of_leakage(leaky_qubits, rounds, is_undeclared) if leaked else ()),
            *findings.of_detectors(stuck, fit._names),
            *findings.of_outliers(outliers, counts.events),
            *findings.of_selection(agreement),
            *(() if drift_first else on_shots.of_drift),
            *on_shots.findings,
            *findings.of_agreement(agreement, own_shots, leaked is not None),
            *layers.sentences(lacks_errors=len(on_shots.unmodelled) > 0),
            *on_shots.limits,
        ]
    return CheckResult(
        shots=counts.shots,
        fit=fit,
        p_values=p_values,
        skipped=skipped,
        findings=(*sentences, *findings.of_skipped(skipped)),
        leakage=leaky_qubits,
        unmodelled=fit._names.with_places(on_shots.unmodelled),
        outlier_shots=on_shots.outlier_shots,
        blocks=on_shots.blocks,
        block_fits=on_shots.block_fits,
        drifting_detectors=fit._names.with_places(on_shots.drifting_detectors),
        layers=layers.table,
        layer_drift=layers.differ,
        stuck_detectors=fit._names.with_places(stuck),
        mismatch=mismatch,
    )


def _postselected(source: Source | FitResult, mask: ArrayLike | None) -> tuple[int, ...]:
    if not isinstance(source, FitResult):
        return postselected_detectors(source, mask)
    if mask is not None:
        raise InputError("A fit is checked as it was made. Leave out postselection_mask.")
    return tuple(np.flatnonzero(source._aside.postselected).tolist())


def _check_postselected(fit: FitResult, own_shots: bool, mismatch: str | None) -> CheckResult:
    """The fit's own tests. The others would take the selection's correlations for new errors."""
    if not own_shots:
        raise InputError(
            "A fit of post-selected shots can be checked only on its own shots. To check others, "
            "pass the circuit and postselection_mask."
        )
    tests = ("outliers", "drift", "pairs", "triples")
    skipped = dict.fromkeys(tests, "the shots are post-selected")
    nothing, agreement = TestsOnShots(), fit._agreement
    p_values = {**fit.p_values, "detectors": float(not fit._aside.dead.any())}
    sentences = [
        *fit._aside.sentences(),
        *findings.of_selection(agreement),
        *findings.of_agreement(agreement, own_shots),
    ]
    return CheckResult(
        shots=fit.shots,
        fit=fit,
        p_values={**p_values, bits.TEST: 0.0} if mismatch else p_values,
        skipped=skipped,
        findings=(*([mismatch] if mismatch else sentences), *findings.of_skipped(skipped)),
        leakage=fit.leakage,
        unmodelled=fit._names.with_places(nothing.unmodelled),
        outlier_shots=nothing.outlier_shots,
        blocks=nothing.blocks,
        block_fits=(),
        drifting_detectors=fit._names.with_places(nothing.drifting_detectors),
        layers=RoundsAndLayers.of(fit).table,
        layer_drift=False,
        stuck_detectors=fit._names.with_places(
            empty_table("detector", "state", "measured", "prior")
        ),
        mismatch=mismatch,
    )


def _skipped(counts: Counts, agreement: Agreement, blocks: int) -> dict[str, str]:
    """The tests that these data do not allow, each with the reason."""
    skipped: dict[str, str] = {}
    on_events = ("event_variance", "outliers")
    if not counts.is_sampled:
        skipped |= dict.fromkeys(on_events, "expected counts have no events per shot")
    elif counts.shots < FEWEST_SHOTS:
        skipped |= dict.fromkeys(on_events, f"there are fewer than {FEWEST_SHOTS} shots")
    elif np.isnan(agreement.event_variance[0]):
        skipped["event_variance"] = f"a class has more than {MAX_ORDER} detectors"
    if blocks == 0:
        skipped |= dict.fromkeys(("drift", "pairs", "triples"), "counts do not keep the shots")
    elif blocks == 1:
        skipped["drift"] = "there are too few shots for two blocks"
    return skipped
