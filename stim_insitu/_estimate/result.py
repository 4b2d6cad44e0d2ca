"""The result of a fit."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ints, label
from stim_insitu._base.errors import InputError
from stim_insitu._base.table import Table
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import count_shots
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import CLASS_WINDOWS
from stim_insitu._estimate import operations, tables
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.aside import Aside
from stim_insitu._estimate.dem.choice import DemCandidates, DemChoice
from stim_insitu._estimate.dem.of_fit import candidates_of
from stim_insitu._estimate.estimate import Estimate, Rates
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.health import FitHealth, health_of
from stim_insitu._estimate.leakage.rows import window_means
from stim_insitu._estimate.leakage.table import leakage_table, sentences
from stim_insitu._estimate.likelihood.windows import WindowLikelihood
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._leakage.circuit.text import leaky_text
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.names import Names
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._shots.arguments import Shots, SideBits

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
        health: Whether the fit converged, and how well it reproduces the shots.
    """

    shots: int
    solver: str
    _solved: Estimate | FoldedFit
    _agreement: Agreement
    _fractions: Floats
    health: FitHealth
    _aside: Aside
    _rival: Callable[[], Floats] | None = None

    @staticmethod
    def _of(
        solver: str,
        solved: Estimate | FoldedFit,
        agreement: Agreement,
        counts: Counts,
        aside: Aside,
        rival: Callable[[], Floats] | None,
    ) -> "FitResult":
        fitted = solved.estimate if isinstance(solved, FoldedFit) else solved
        health, failures = health_of(
            fitted.ending, counts, _fractions(solved, aside), fitted.saturated, aside
        )
        agreement = replace(agreement, p_values=agreement.p_values | failures)
        fractions = counts.fired / counts.shots
        return FitResult(counts.shots, solver, solved, agreement, fractions, health, aside, rival)

    @property
    def estimate(self) -> Estimate:
        """The arrays behind the tables. Their layout may change between releases.

        They are those of the unrolled model, so a folded fit builds them when first asked.
        """
        solved = self._solved
        return solved.unrolled_estimate if isinstance(solved, FoldedFit) else solved

    @property
    def folded(self) -> FoldedFit | None:
        """The short model's arrays and the factors of the rounds, or None if not folded.

        Like those of `estimate`, their layout may change between releases.
        """
        return self._solved if isinstance(self._solved, FoldedFit) else None

    @property
    def _fitted(self) -> Estimate:
        """The estimate of the model that the solver saw."""
        return self.folded.estimate if self.folded else self.estimate

    @property
    def _rates(self) -> Rates:
        return self.folded.unrolled_rates if self.folded else self.estimate

    @cached_property
    def _names(self) -> Names:
        return self.folded.names if self.folded else Names.of(self._fitted.model)

    def _mean_table(self, group: Ints, **options: Any) -> Table:
        if self.folded:
            fold = self.folded.fold
            options |= {"copies": fold.copies, "factors": self.folded.mean_factors}
            if options.get("shares") is None:  # Lines of a DEM that were merged count singly.
                options["shares"] = fold.members / fold.copies
        return tables.mean_table(self._fitted, group, **options)

    def circuit_text(self, *, independent_errors: bool = False) -> str:
        """The calibrated circuit at full precision, which Stim's own printing does not keep.

        With `independent_errors`, Stim turns it into a DEM without `approximate_disjoint_errors`.
        """
        model, probabilities = self._fitted.model, self._fitted.probabilities
        if self.folded:
            factors = self.folded.factors
            text = self.folded.fold.circuit_text(probabilities, factors, independent_errors)
        else:
            text = circuit_text_with(model, probabilities, independent=independent_errors)
        found = self._fitted.leakage
        return text if found is None else leaky_text(stim.Circuit(text), found.rates)

    @cached_property
    def _dems(self) -> DemCandidates:
        return candidates_of(self._solved, self._aside, self._rival)

    @property
    def dem_choice(self) -> DemChoice:
        """Which DEM `dem` is. Under leakage or a refuted model, asking first takes some seconds."""
        return self._dems.choice

    def dem_text(self, *, choice: str = "auto") -> str:
        """The calibrated detector error model as text. Leakage enters by its Pauli stand-ins.

        Each dead detector is a coin toss in it, so that a decoder takes nothing from it.

        Args:
            choice: `auto` for `dem_choice`, `fit` for the rates of the tables, or another name
                that `DemChoice` lists.
        """
        return self._dems[self.dem_choice.name if choice == "auto" else choice].dem_text()

    @cached_property
    def circuit(self) -> stim.Circuit | None:
        """The circuit with the learned noise, or None if a DEM was fitted."""
        return stim.Circuit(self.circuit_text()) if self._fitted.model.template else None

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The DEM for a decoder (see `dem_choice`), decomposed wherever the prior can be."""
        return stim.DetectorErrorModel(self.dem_text())

    @cached_property
    def classes(self) -> Table:
        """Each syndrome class, by its `detectors`. Its probability is that of a line in a DEM."""
        return tables.class_table(self._rates)

    @cached_property
    def channels(self) -> Table:
        """Each channel of the unrolled circuit, with its total probability and its `paulis`.

        It has its `operation`, and its `qubits` as indices, with their `coordinates`.
        """
        return tables.channel_table(self._rates)

    @cached_property
    def sites(self) -> Table:
        """The mean channel of each kind on each set of `qubits`, with their `coordinates`."""
        if self.folded and not self._fitted.model.template and self.folded.can_unroll:
            # A DEM without coordinates has its sites from its text, which folding rewrites.
            table = tables.mean_table(self._rates, self._rates.model.channels.site, show="qubits")
            return self._names.with_coordinates(table)
        return self._fitted_sites

    @cached_property
    def _fitted_sites(self) -> Table:
        """`sites`, as the model that the solver saw numbers them."""
        table = self._mean_table(self._fitted.model.channels.site, show="qubits")
        return self._names.with_coordinates(table)

    @cached_property
    def kinds(self) -> Table:
        """The mean channel of each instruction and tag."""
        return self._mean_table(self._fitted.model.channels.kind)

    @cached_property
    def operations(self) -> Table:
        """The mean error of each `operation` of the hardware, over the `count` of them in a shot.

        It is that of one `two_qubit_gate`, `one_qubit_gate` or `reset`; of the result of one
        `measurement`; of a qubit that is `idle` for a layer or a whole readout; or of any `other`
        channel, as all of a DEM's are. For `leakage` it is the chance to leak in a measurement or
        in a gate with other qubits.
        """
        return operations.by_operation(self._fitted, self._mean_table)

    @cached_property
    def operation_phases(self) -> Table:
        """`operations` with a row for each `phase`, and its `name` in words.

        The phase is `readout` for idling while other qubits are measured or reset, `after` for
        what a measurement does to its qubit's state, and else empty.
        """
        return operations.by_phase(self._fitted, self._mean_table)

    @cached_property
    def operation_sites(self) -> Table:
        """`operation_phases` on each set of `qubits`, with their `coordinates`. Without leakage."""
        return operations.by_site(self._fitted.model, self._mean_table, self._names)

    @cached_property
    def layers(self) -> Table:
        """The mean channel of each kind in each layer."""
        channels = self._rates.model.channels
        return tables.mean_table(self._rates, label(channels.layer, channels.kind), show="layer")

    @cached_property
    def rounds(self) -> Table:
        """Each folded `round`, with the `factor` on its rates, its `stderr`, and `stands_out`.

        The factors are exactly one unless the rounds differ significantly. The table is empty if
        the fit was not folded.
        """
        rounds = self.folded.rounds if self.folded else RoundFactors.steady(0)
        first = self.folded.fold.first_round if self.folded else 0
        return Table(
            {
                "round": first + np.arange(len(rounds.factors)),
                "factor": rounds.factors,
                "stderr": rounds.stderr,
                "stands_out": rounds.stands_out,
            }
        )

    @cached_property
    def leakage(self) -> Table:
        """Each `qubit` that leaks, the worst first. It is empty if no leakage was fitted.

        `population` is the mean share of the layers that it spends leaked, with its `stderr` and
        `decided_by`. `lifetime` is the mean length of an episode in rounds.
        """
        found, model = self._fitted.leakage, self._fitted.model
        return leakage_table(found, model.source.get_final_qubit_coordinates() if found else {})

    @cached_property
    def unusual_sites(self) -> Table:
        """Sites that differ from their prior, sorted by the near end of the ratio's interval."""
        return tables.ranked_sites(self.sites)

    @cached_property
    def detectors(self) -> Table:
        """How often each detector fired (`measured`, `stderr`), and how often the `model` says."""
        measured = self._fractions
        return Table(
            {
                "detector": np.arange(len(measured)),
                "measured": measured,
                "stderr": np.sqrt((measured * (1 - measured) + 1 / self.shots) / self.shots),
                "model": _fractions(self._solved, self._aside),
            }
        )

    @cached_property
    def set_aside(self) -> Table:
        """Each `detector` that the fit left out, its `state`, and how often it fired (`measured`).

        It is `random`, `inverted`, `silent`, a `repeat` of such a one, or `postselected`. Its
        `place` says in words what `qubits`, `coordinates` and `rounds` hold.
        """
        return self._aside.table(self._fractions)

    @property
    def spreads(self) -> dict[str, float]:
        """The learned spread of log rates at each pooling level. Empty for the other solvers."""
        return dict(self._fitted.spreads)

    @property
    def consistent(self) -> bool:
        """Whether the short form of `check` found the shots to agree with the model."""
        return self._agreement.consistent

    @property
    def p_values(self) -> dict[str, float]:
        """The tests behind `consistent`."""
        return dict(self._agreement.p_values)

    @property
    def converged(self) -> bool:
        """Whether the solver reached its optimum, to half a standard error. See `health`."""
        return self.health.converged

    def log_likelihood(
        self,
        detection_events: Shots,
        *,
        bit_packed: bool = False,
        measurements: bool = False,
        sweep_bits: SideBits = None,
        bit_order: str = "forward",
        threads: int = 1,
    ) -> float:
        """The log likelihood of a shot under the fitted noise, in nats, averaged over these shots.

        Give it shots that were not fitted, to compare fits of one circuit: the higher, the better.
        It is taken on small overlapping windows of detectors, and counts each detector once. The
        arguments are those of `fit`.
        """
        if self._aside.postselected.any():
            raise InputError(
                "The log likelihood is not defined for a fit of post-selected shots. Compare such "
                "fits by `health.misfit`."
            )
        rates = self._fitted if self.folded and not self.folded.can_unroll else self._rates
        plan = Plan(rates.model)
        counts, _ = count_shots(
            plan,
            detection_events,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            bit_order=bit_order,
            patterns={CLASS_WINDOWS: plan.class_windows},
            threads=threads,
        )
        plan.accept(counts)
        likelihood = WindowLikelihood.of(plan, counts)
        if likelihood is None:
            raise InputError("These counts lack windows. Pass the shots themselves.")
        found, added = self._fitted.leakage, None
        if found is not None:
            means = window_means(plan.timeline, likelihood.windows, found.rates["spread"] > 0)
            added = means.at(found.rates).log_means
        return likelihood.per_shot(rates.model.class_weights(rates.probabilities), added)

    def to_json(self, *, choose_dem: bool = False) -> dict[str, Any]:
        """What `--json_out` holds. A `dem_choice` that takes work is None without `choose_dem`."""
        is_chosen = choose_dem or not self._dems.has_rivals
        names = (
            "operations",
            "operation_phases",
            "operation_sites",
            "kinds",
            "sites",
            "unusual_sites",
            "layers",
            "classes",
            "channels",
            "rounds",
            "leakage",
        )
        short = self.folded.short_tables() if self.folded and not self.folded.can_unroll else {}
        shown = {name: short[name] if name in short else getattr(self, name) for name in names}
        return {
            "format_version": FORMAT_VERSION,
            "shots": self.shots,
            "solver": self.solver,
            "consistent": self.consistent,
            "converged": self.converged,
            "health": asdict(self.health),
            "p_values": self.p_values,
            "spreads": self.spreads,
            "set_aside": self.set_aside.to_records(),
            **{name: table.to_records() for name, table in shown.items()},
            "dem_choice": asdict(self.dem_choice) if is_chosen else None,
            "folded": self.folded.to_json() if self.folded else None,
        }

    def _headline(self) -> str:
        classes, channels = self._fitted.model.num_classes, len(self._fitted.model.channels)
        if self.folded:
            classes, channels = self.folded.class_copies.sum(), self.folded.fold.members.sum()
        verdict = "agree with" if self.consistent else "do NOT agree with"
        return (
            f"Fitted {classes:,} classes of {channels:,} channels to "
            f"{self.shots:,} shots ({self.solver}). The shots {verdict} the model."
        )

    def _sentences(self) -> list[str]:
        rounds = self.folded.sentences() if self.folded else []
        return [
            self._headline(),
            *self._aside.sentences(),
            *self.health.sentences(),
            *rounds,
            *sentences(self.leakage),
        ]

    def _summaries(self) -> list[Table]:
        rates = ("prior", "probability", "stderr", "decided_by")
        kinds = self.kinds.select("instruction", "tag", "channels", *rates)
        if not self._fitted.model.template:
            return [kinds]
        phases = self.operation_phases
        columns = {name: phases[name] for name in ("count", *rates)}
        return [Table({"operation": phases["name"], **columns}), kinds]

    def __str__(self) -> str:
        return "\n\n".join(["\n".join(self._sentences()), *map(Table.to_text, self._summaries())])

    def __repr__(self) -> str:
        return f"<stim_insitu.FitResult: {self._headline()}>"

    def _repr_html_(self) -> str:
        shown = "".join(map(Table.to_html, self._summaries()))
        return f"<p>{escape(' '.join(self._sentences()))}</p>{shown}"


def _fractions(solved: Estimate | FoldedFit, aside: Aside) -> Floats:
    """How often the fitted model fires each detector."""
    if aside.fractions is not None:
        return aside.fractions
    if isinstance(solved, FoldedFit):
        weight, inverted = solved.detector_weights()
    else:
        weight, inverted = tables.detector_weights(solved.model, solved.probabilities)
    found = (solved.estimate if isinstance(solved, FoldedFit) else solved).leakage
    if found is not None and found.detector_weights is not None:
        weight = weight + found.detector_weights
    inverted[aside.inverted] += 1
    return np.asarray(np.abs(inverted % 2 - probability_of(weight)))


def fit_in(value: object) -> FitResult | None:
    """The fit that a value is, or holds as `fit` as the results of `check` and `tune` do."""
    for candidate in (value, getattr(value, "fit", None)):
        if isinstance(candidate, FitResult):
            return candidate
    return None
