"""The tests that need the shots themselves: drift, and the search for correlations."""

from dataclasses import dataclass, field, replace

import numpy as np

from stim_insitu._base.arrays import Ints
from stim_insitu._base.errors import command
from stim_insitu._base.table import Table
from stim_insitu._check import findings
from stim_insitu._check.correlations.unmodelled import find_unmodelled
from stim_insitu._check.drift import Drift
from stim_insitu._check.fitting import fit_to_check, patterns_to_check
from stim_insitu._check.fold.search import find_repeated_errors
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.order.shots import order_is_lost
from stim_insitu._check.shots import OrdinaryShots
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.result import FitResult
from stim_insitu._solve.options import Options


def empty_table(*columns: str) -> Table:
    return Table({name: np.zeros(0) for name in columns})


@dataclass(frozen=True, eq=False, kw_only=True)
class TestsOnShots:
    """The part of a `CheckResult` that needs the shots themselves. For counts it stays empty."""

    p_values: dict[str, float] = field(default_factory=dict)
    of_drift: tuple[str, ...] = ()
    drift_variance: float = 0.0
    findings: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()
    unmodelled: Table = field(
        default_factory=lambda: empty_table("detectors", "probability", "stderr", "sigmas")
    )
    outlier_shots: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    blocks: Table = field(
        default_factory=lambda: empty_table("first_shot", "shots", "factor", "stderr")
    )
    block_fits: tuple[FitResult, ...] = ()
    drifting_detectors: Table = field(
        default_factory=lambda: empty_table("detector", "lowest", "highest", "p_value")
    )
    order_is_lost: bool = False


def run_on_shots(
    plan: Plan,
    fit: FitResult,
    leakage: FittedLeakage | None,
    shots: OrdinaryShots,
    num_shots: int,
    num_blocks: int | None,
    block_options: Options | None,
) -> TestsOnShots:
    """Tests for drift and for correlations. With `block_options`, also fits each block."""
    block_fits: list[FitResult] = []
    if is_unordered := order_is_lost(shots.stream):  # Blocks of sorted shots would all differ.
        num_blocks, block_options = 1, None

    def fit_block(counts: Counts) -> None:
        assert block_options is not None
        # Blocks can be compared only if all are fitted with leakage, or none.
        options = replace(block_options, leakage="on" if leakage else "off")
        block_fits.append(fit_to_check(plan, counts, None, options, shots.threads))

    if block_options is None:
        blocks = shots.count_blocks(plan, num_shots, num_blocks)
    else:
        patterns = {**plan.window_patterns, **patterns_to_check(plan, fit)}
        blocks = shots.count_blocks(plan, num_shots, num_blocks, fit_block, patterns)
    drift = Drift.of(blocks, plan.model.class_weights(fit._fitted.probabilities), leakage)
    if fit.folded:
        errors = find_repeated_errors(plan, fit.folded, shots, blocks, drift.variance, leakage)
    else:
        errors = find_unmodelled(plan, fit.estimate, shots, blocks, drift.variance, leakage)
    return TestsOnShots(
        p_values={"drift": drift.p_value, "pairs": errors.p_pairs, "triples": errors.p_triples},
        findings=tuple(findings.of_correlations(errors, fit._names)),
        of_drift=(*findings.of_drift(drift, fit._names), *_how_to_follow(drift)),
        drift_variance=drift.variance,
        limits=tuple(findings.of_span(errors)),
        unmodelled=errors.table,
        outlier_shots=blocks.outliers,
        blocks=drift.blocks,
        block_fits=tuple(block_fits),
        drifting_detectors=drift.detectors,
        order_is_lost=is_unordered,
    )


def _how_to_follow(drift: Drift) -> tuple[str, ...]:
    if drift.p_value >= FALSE_ALARMS_PER_TEST:
        return ()
    return (f"{command('track')} follows the drift, and says which qubits changed and when.",)
