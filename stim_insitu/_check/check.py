"""`check`: whether shots agree with a model, once it is fitted."""

from typing import Any

import numpy as np

from stim_insitu._base.errors import InputError
from stim_insitu._base.table import Table
from stim_insitu._check import findings as say
from stim_insitu._check.correlations.unmodelled import find_unmodelled
from stim_insitu._check.detectors import stuck_detectors
from stim_insitu._check.drift import Drift
from stim_insitu._check.layers import Layers
from stim_insitu._check.mismatch import diagnose
from stim_insitu._check.outliers import FEWEST_SHOTS, Outliers
from stim_insitu._check.result import CheckResult
from stim_insitu._check.shots import SMALLEST_BLOCK, OrdinaryShots
from stim_insitu._check.unseen import agreement_with_unseen, is_fit_of
from stim_insitu._counts.counting import Counter, check_threads, event_batches
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.parities import MAX_ORDER
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST, Agreement
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.model import Source, as_model
from stim_insitu._shots.stream import open_shots
from stim_insitu._solve.solve import Options, solve

__all__ = ["CheckResult", "check"]

_MOST_BLOCKS = 1000


def check(
    source: Source | FitResult,
    detection_events: Any,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: Any = None,
    blocks: int | None = None,
    fit_blocks: bool = False,
    seed: int | None = None,
    threads: int = 1,
) -> CheckResult:
    """Tests whether any rates of a model explain the shots, and says what is missing if not.

    Args:
        source: A circuit or a detector error model, which is fitted first. Or a `FitResult`, which
            is not fitted again: with other shots than its own, its rates are on trial too.
        detection_events, bit_packed, measurements, sweep_bits, seed, threads: As for `fit`.
            `Counts` allow only some of the tests, and the result says which were skipped.
        blocks: The number of runs of consecutive shots that are compared for drift. By default
            20, or fewer if they would have under 50 shots.
        fit_blocks: Also fit each block by itself, as `block_fits`.

    >>> import stim
    >>> model = stim.DetectorErrorModel("error(0.02) D0\\nerror(0.02) D1\\nerror(0.02) D2")
    >>> device = model + stim.DetectorErrorModel("error(0.01) D0 D2")
    >>> result = check(model, device.compile_sampler().sample(20_000)[0])
    >>> result.consistent, result.unmodelled[0]["detectors"]
    (False, [0, 2])
    """
    options = Options(seed=seed)
    check_threads(threads)
    if blocks is not None and not (
        isinstance(blocks, int | np.integer) and 2 <= blocks <= _MOST_BLOCKS
    ):
        raise InputError(
            f"blocks is {blocks!r}, but must be a whole number from 2 to {_MOST_BLOCKS}."
        )
    plan = Plan(source.estimate.model if isinstance(source, FitResult) else as_model(source))
    counter, stream = Counter.of(plan), None
    if not isinstance(detection_events, Counts):
        stream = open_shots(
            plan.model.source,
            detection_events,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            replay=True,
        )
        counts = counter.count(event_batches(stream, "counting"), threads=threads)
    elif blocks is not None or fit_blocks:
        raise InputError(
            "Blocks need the shots themselves, whose order counts do not keep. Pass the shots "
            "(--in), or leave out --blocks and --fit_blocks."
        )
    else:
        counts = detection_events
    plan.accept(counts)
    if blocks is not None and blocks * SMALLEST_BLOCK > counts.shots:
        raise InputError(
            f"{blocks} blocks need {blocks * SMALLEST_BLOCK:,} shots, {SMALLEST_BLOCK} each, but "
            f"there are {counts.shots:,}. Ask for fewer blocks, or leave their number out."
        )
    fit = source if isinstance(source, FitResult) else solve([(plan, counts)], options)[0][0]
    block_fits: list[FitResult] = []

    def fit_block(part: Counts) -> None:
        if fit_blocks:
            block_fits.extend(solve([(plan, part)], options)[0])

    own = is_fit_of(fit, counts)
    agreement = fit._agreement if own else agreement_with_unseen(fit, plan, counts)
    layers = Layers.of(fit.estimate)
    p_stuck, stuck = stuck_detectors(plan.model, counts)
    outliers = Outliers.of(fit.estimate, counts.events)
    p_values = {**agreement.p_values, "detectors": p_stuck, "outliers": outliers.p_value}
    findings = [*say.of_detectors(stuck), *say.of_outliers(outliers, counts.events)]
    findings += say.of_selection(agreement)
    found, sample = _without_shots(), None
    if stream is not None:
        shots = OrdinaryShots(stream, outliers.limit, threads)
        survey, sample = shots.survey(counter, counts.shots, blocks, fit_block), shots.sample()
        drift = Drift.of(survey)
        errors = find_unmodelled(plan, fit.estimate, shots, survey, drift.variance)
        p_values |= {"drift": drift.p_value, "pairs": errors.p_pairs, "triples": errors.p_triples}
        findings += [*say.of_drift(drift), *say.of_correlations(errors)]
        found = {
            "unmodelled": errors.table,
            "outlier_shots": survey.outliers,
            "blocks": drift.blocks,
            "drifting_detectors": drift.detectors,
        }
    findings += say.of_agreement(agreement, own)
    findings += say.of_layers(layers, len(found["unmodelled"]) > 0)

    skipped = _skipped(counts, agreement, len(found["blocks"]))
    p_values = {test: p for test, p in p_values.items() if test not in skipped}
    failed = min(p_values.values()) < FALSE_ALARMS_PER_TEST
    mismatch = diagnose(plan, counts, found["unmodelled"], sample) if failed else None
    return CheckResult(
        shots=counts.shots,
        fit=fit,
        p_values=p_values,
        skipped=skipped,
        # Every other finding would only be a symptom of a mismatch.
        findings=(*([mismatch] if mismatch else findings), *say.of_skipped(skipped)),
        block_fits=tuple(block_fits),
        layers=layers.table,
        layer_drift=layers.p_value < FALSE_ALARMS_PER_TEST,
        stuck_detectors=stuck,
        mismatch=mismatch,
        **found,
    )


def _without_shots() -> dict[str, Any]:
    """The fields of a result that counts leave empty."""

    def empty(*columns: str) -> Table:
        return Table({name: np.zeros(0) for name in columns})

    return {
        "unmodelled": empty("detectors", "probability", "stderr", "sigmas"),
        "outlier_shots": np.zeros(0, np.int64),
        "blocks": empty("first_shot", "shots", "factor", "stderr"),
        "drifting_detectors": empty("detector", "lowest", "highest", "p_value"),
    }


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
