"""The result of a fit."""

from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, label, sum_by
from stim_insitu._base.table import Table
from stim_insitu._estimate import tables
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._model.write.dem import DemWriter

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """Learned noise: as a circuit, as a DEM, and as tables of rates.

    Every table has the columns `probability`, `stderr` (one standard error), `prior`,
    `identifiable` (the classes alone fix it, with no assumed ratios) and `decided_by`: `data`,
    `prior`, `fixed` by a tag, or `saturated`, where the standard error is NaN.

    Attributes:
        shots: The number of shots that were fitted.
        solver: The solver's name.
        estimate: The arrays behind the tables. Their layout may change between releases.
    """

    shots: int
    solver: str
    estimate: Estimate
    _agreement: Agreement
    _fractions: Floats

    def circuit_text(self, *, independent_errors: bool = False) -> str:
        """The calibrated circuit at full precision, which Stim's own printing does not keep.

        With `independent_errors`, Stim turns it into a DEM without `approximate_disjoint_errors`.
        """
        model, probabilities = self.estimate.model, self.estimate.probabilities
        return circuit_text_with(model, probabilities, independent=independent_errors)

    def dem_text(self) -> str:
        """The calibrated detector error model as text."""
        return DemWriter(self.estimate.model).text(self.estimate.probabilities)

    @cached_property
    def circuit(self) -> stim.Circuit | None:
        """The circuit with the learned noise, or None if a DEM was fitted."""
        return stim.Circuit(self.circuit_text()) if self.estimate.model.template else None

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The learned noise as a DEM, decomposed for matching wherever the prior can be."""
        return stim.DetectorErrorModel(self.dem_text())

    @cached_property
    def classes(self) -> Table:
        """Each syndrome class, by its `detectors`. Its probability is that of a line in a DEM."""
        return tables.class_table(self.estimate)

    @cached_property
    def channels(self) -> Table:
        """Each channel of the unrolled circuit, with its total probability and its `paulis`."""
        return tables.channel_table(self.estimate)

    @cached_property
    def sites(self) -> Table:
        """The mean channel of each kind on each set of qubits."""
        return tables.mean_table(self.estimate, self.estimate.model.channels.site, show="qubits")

    @cached_property
    def kinds(self) -> Table:
        """The mean channel of each instruction and tag."""
        return tables.mean_table(self.estimate, self.estimate.model.channels.kind)

    @cached_property
    def layers(self) -> Table:
        """The mean channel of each kind in each layer."""
        channels = self.estimate.model.channels
        return tables.mean_table(self.estimate, label(channels.layer, channels.kind), show="layer")

    @cached_property
    def unusual_sites(self) -> Table:
        """Sites that differ from their prior, sorted by the near end of the ratio's interval."""
        return tables.ranked_sites(self.sites)

    @cached_property
    def detectors(self) -> Table:
        """How often each detector fired (`measured`, `stderr`), and how often the `model` says."""
        model, probabilities = self.estimate.model, self.estimate.probabilities
        flips = model.symptoms.where(model.symptoms.values < model.num_detectors)
        weight, inverted = (
            sum_by(flips.values, values[flips.rows], model.num_detectors)
            for values in (
                model.symptom_weights(probabilities),
                model.inverted_symptoms(probabilities),
            )
        )
        measured = self._fractions
        return Table(
            {
                "detector": np.arange(model.num_detectors),
                "measured": measured,
                "stderr": np.sqrt((measured * (1 - measured) + 1 / self.shots) / self.shots),
                "model": np.abs(inverted % 2 - probability_of(weight)),
            }
        )

    @property
    def spreads(self) -> dict[str, float]:
        """The learned spread of log rates at each pooling level. Empty for the other solvers."""
        return dict(self.estimate.spreads)

    @property
    def consistent(self) -> bool:
        """Whether the short form of `check` found the shots to agree with the model."""
        return self._agreement.consistent

    @property
    def p_values(self) -> dict[str, float]:
        """The tests behind `consistent`."""
        return dict(self._agreement.p_values)

    def to_json(self) -> dict[str, Any]:
        """What `--json_out` holds."""
        names = ("kinds", "sites", "unusual_sites", "layers", "classes", "channels")
        return {
            "format_version": FORMAT_VERSION,
            "shots": self.shots,
            "solver": self.solver,
            "consistent": self.consistent,
            "p_values": self.p_values,
            "spreads": self.spreads,
            **{name: getattr(self, name).to_records() for name in names},
        }

    def _headline(self) -> str:
        model = self.estimate.model
        verdict = "agree with" if self.consistent else "do NOT agree with"
        return (
            f"Fitted {model.num_classes:,} classes of {len(model.channels):,} channels to "
            f"{self.shots:,} shots ({self.solver}). The shots {verdict} the model."
        )

    def _summary(self) -> Table:
        shown = ("instruction", "tag", "channels", "prior", "probability", "stderr", "decided_by")
        return self.kinds.select(*shown)

    def __str__(self) -> str:
        return f"{self._headline()}\n\n{self._summary().to_text()}"

    def __repr__(self) -> str:
        return f"<stim_insitu.FitResult: {self._headline()}>"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._headline())}</p>{self._summary().to_html()}"


def fit_in(value: object) -> FitResult | None:
    """The fit that a value is, or holds as `fit` as the results of `check` and `tune` do."""
    for candidate in (value, getattr(value, "fit", None)):
        if isinstance(candidate, FitResult):
            return candidate
    return None
