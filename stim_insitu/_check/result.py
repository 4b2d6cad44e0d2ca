"""The result of a check."""

from dataclasses import dataclass
from html import escape
from typing import Any

from stim_insitu._base.arrays import Ints
from stim_insitu._base.table import Table
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.names import for_print

FORMAT_VERSION = 1
_TABLES = ("leakage", "unmodelled", "blocks", "drifting_detectors", "layers", "stuck_detectors")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckResult:
    """Whether shots agree with a fitted model, and if not, in what way.

    A table is empty where nothing was found, or where its test is among the `skipped`. Those of
    detectors have their `place` in words, their `qubits` with `coordinates`, and their `rounds`.

    Attributes:
        shots: The number of shots that were checked.
        fit: The fit that they were compared with.
        p_values: One for each test that ran, corrected for the comparisons within it.
        skipped: The tests that could not run, each with the reason.
        findings: What was found, in sentences, causes first.
        leakage: Each `qubit` that leaks, the worst first, as in `FitResult`. Every test allows for
            it. If the model that was given has none, `p_values` gains a zero for `leakage`.
        unmodelled: Errors that the model lacks, most significant first: the `detectors` that each
            flips, its `probability` with one `stderr`, and its significance in `sigmas`. In a
            folded model it has `copies`, `stride` detectors apart, and their mean probability.
        outlier_shots: The indices of the shots with far too many detection events.
        blocks: Runs of consecutive shots, outliers left out: `first_shot`, `shots`, and the
            `factor` on all noise, relative to the mean of all shots, with its `stderr`.
        block_fits: A full fit of each block, if `fit_blocks` asked for them.
        drifting_detectors: Each `detector` that drifts apart from the rest: the `lowest` and
            `highest` share of a block's shots in which it fired, and the `p_value`.
        layers: For each `layer`, the `factor` on its noise, relative to the same gates in all
            layers, with its `stderr`.
        layer_drift: Whether those factors differ. The fit allows for that, so it does not make
            the shots inconsistent.
        stuck_detectors: Each `detector` whose `state` is `silent`, `always`, `inverted` or
            `random`, with the share of shots in which it fired: `measured`, and by the `prior`.
        mismatch: Why the shots seem not to be this model's detection events at all, or None.
    """

    shots: int
    fit: FitResult
    p_values: dict[str, float]
    skipped: dict[str, str]
    findings: tuple[str, ...]
    leakage: Table
    unmodelled: Table
    outlier_shots: Ints
    blocks: Table
    block_fits: tuple[FitResult, ...]
    drifting_detectors: Table
    layers: Table
    layer_drift: bool
    stuck_detectors: Table
    mismatch: str | None

    @property
    def consistent(self) -> bool:
        """Whether every test passed. A correct model fails in at most 1% of checks."""
        return min(self.p_values.values()) >= FALSE_ALARMS_PER_TEST

    @property
    def consistent_with_leakage(self) -> bool:
        """Whether the shots agree with the model once the fitted leakage is part of it."""
        return all(p >= FALSE_ALARMS_PER_TEST for t, p in self.p_values.items() if t != "leakage")

    @property
    def drift(self) -> bool:
        """Whether the noise changes over the shots."""
        return self.p_values.get("drift", 1.0) < FALSE_ALARMS_PER_TEST

    @property
    def tests(self) -> Table:
        """Each `test`, with its `p_value` and its `verdict`: passed, failed or skipped."""
        verdicts = [
            "passed" if p >= FALSE_ALARMS_PER_TEST else "failed" for p in self.p_values.values()
        ]
        return Table(
            {
                "test": [*self.p_values, *self.skipped],
                "p_value": [*self.p_values.values(), *(None for _ in self.skipped)],
                "verdict": [*verdicts, *("skipped" for _ in self.skipped)],
            }
        )

    def to_json(self) -> dict[str, Any]:
        """What `--json_out` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "shots": self.shots,
            "consistent": self.consistent,
            "consistent_with_leakage": self.consistent_with_leakage,
            "p_values": dict(self.p_values),
            "skipped": dict(self.skipped),
            "findings": list(self.findings),
            "mismatch": self.mismatch,
            "drift": self.drift,
            "layer_drift": self.layer_drift,
            "outlier_shots": self.outlier_shots.tolist(),
            **{name: getattr(self, name).to_records() for name in _TABLES},
            "block_fits": [
                {"shots": f.shots, "kinds": f.kinds.to_records(), "sites": f.sites.to_records()}
                for f in self.block_fits
            ],
        }

    def _headline(self) -> str:
        verdict = "agree with" if self.consistent else "do NOT agree with"
        model = "the model and its leakage" if len(self.leakage) else "the model"
        if "leakage" in self.p_values:
            then = "they agree" if self.consistent_with_leakage else "they still do not"
            model = f"the model, which lacks leakage. With leakage, {then}"
        return f"Checked {self.shots:,} shots. They {verdict} {model}."

    def _shown(self) -> list[Table]:
        """The tests, and the tables that the findings speak of."""
        if self.mismatch:
            return [self.tests]
        tables = [self.leakage, self.stuck_detectors]
        if self.drift:
            tables.append(self.blocks)
        tables.append(self.unmodelled)
        return [self.tests, *(for_print(table) for table in tables if len(table))]

    def __str__(self) -> str:
        findings = "\n".join(f"- {finding}" for finding in self.findings)
        parts = [self._headline(), findings, *(table.to_text(10) for table in self._shown())]
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return f"<stim_insitu.CheckResult: {self._headline()}>"

    def _repr_html_(self) -> str:
        findings = "".join(f"<li>{escape(finding)}</li>" for finding in self.findings)
        tables = "".join(table.to_html(10) for table in self._shown())
        return f"<p>{escape(self._headline())}</p><ul>{findings}</ul>{tables}"
