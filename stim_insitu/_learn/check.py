"""`check`: whether shots agree with a model, once it is fitted."""

from typing import Any

import numpy as np

from stim_insitu._base.table import Table
from stim_insitu._learn.check_result import CheckResult
from stim_insitu._learn.fit import fit
from stim_insitu._learn.result import FitResult
from stim_insitu._model.model import Source

__all__ = ["CheckResult", "check"]


def check(
    source: Source | FitResult,
    detection_events: Any,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: Any = None,
    seed: int | None = None,
    threads: int = 1,
) -> CheckResult:
    """Runs the tests on the counts."""
    if not isinstance(source, FitResult):
        source = fit(
            source,
            detection_events,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            seed=seed,
            threads=threads,
        )

    def empty(*names: str) -> Table:
        return Table({name: np.zeros(0) for name in names})

    return CheckResult(
        shots=source.shots,
        fit=source,
        p_values=source.p_values,
        skipped=dict.fromkeys(("detectors", "outliers", "drift", "pairs", "triples"), "not run"),
        findings=(),
        unmodelled=empty("detectors", "probability", "stderr", "sigmas"),
        outlier_shots=np.zeros(0, np.int64),
        blocks=empty("first_shot", "shots", "factor", "stderr"),
        block_fits=(),
        drifting_detectors=empty("detector", "lowest", "highest", "p_value"),
        layers=empty("layer", "factor", "stderr"),
        layer_drift=False,
        stuck_detectors=empty("detector", "state", "measured", "prior"),
        mismatch=None,
    )
