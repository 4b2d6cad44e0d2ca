"""What a report is about: a fit, perhaps with its check, and its rates grouped for display."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stim_insitu._analyze.analysis import Analysis, analyze
from stim_insitu._base.arrays import Array, Ints, label, number, sum_by
from stim_insitu._base.errors import InputError
from stim_insitu._base.table import Table
from stim_insitu._check.result import CheckResult
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._estimate.tables import class_table, ranked_sites, rate_columns
from stim_insitu._model.kinds import Kind
from stim_insitu._model.names import operation_name
from stim_insitu._model.operations import (
    OPERATIONS,
    PHASES,
    occasion_shares,
    operation_of_channels,
    phase_of_channels,
)
from stim_insitu._model.read.dem_text import target_texts
from stim_insitu._report.layout import ChipLayout, detector_times, layout_of

# With more kinds than this, colours and tabs stop telling them apart.
_MOST_FAMILIES = 10
# A folded fit with more faults than this is shown through its short model, to bound the cost.
_MOST_UNROLLED_FAULTS = 300_000


class Unavailable(InputError):
    """A plot that this result cannot give. The page prints the message in its place.

    Attributes:
        in_python: The message for a caller of `plot`, who has no use for shell commands.
    """

    def __init__(self, message: str, *, in_python: str | None = None) -> None:
        super().__init__(message)
        self.in_python = in_python or message


class Subject:
    """A fit, with the tables that several plots share.

    Attributes:
        check: The check, if the result is one.
        folded: The folded fit, if it is shown through its short model. Then `estimate` and `model`
            are the short ones, and `copies` says how many channels each stands for.
        families: The names of the *families*: groups of kinds that differ only in their `tie=`,
            and are drawn in one colour.
        family_of_kind, family_of_channel: Indices into those.
    """

    def __init__(self, result: FitResult | CheckResult) -> None:
        fit = fit_in(result)
        if fit is None:
            raise InputError(
                f"Expected the result of fit or of check, but got {type(result).__name__}."
            )
        self.fit = fit
        self.check = result if isinstance(result, CheckResult) else None
        is_long = fit.folded is not None and fit.folded.num_faults > _MOST_UNROLLED_FAULTS
        self.folded = fit.folded if is_long else None
        self.estimate = self.folded.estimate if self.folded else fit.estimate
        self.model = self.estimate.model
        ones = np.ones(len(self.model.channels), np.int64)
        self.copies = self.folded.fold.copies if self.folded else ones
        self._factors = self.folded.mean_factors if self.folded else ones
        self.is_circuit = self.model.template is not None
        self.families, self.family_of_kind = _families(self.model.channels.kinds)
        self.family_of_channel: Ints = self.family_of_kind[self.model.channels.kind]

    def means(self, group: Ints, *, by_class: bool = False, by_occasion: bool = False) -> Table:
        """The mean rate of each group of channels that has any noise; -1 is no group.

        The column `example` is a channel of the group. With `by_class`, the mean is over the
        group's classes and not its channels, since a DEM may spread one class over many lines.
        With `by_occasion`, the channels of one gate, or of one stretch of idling, count as one.
        """
        model, estimate = self.model, self.estimate
        size, of_fault = int(group.max(initial=-1)) + 1, group[model.faults.channel]
        # Below, groups are shifted by one so that -1 has a bin, which is dropped.
        times: Array = self.copies
        members, of_faults = group, self.copies[model.faults.channel]
        if by_class:
            units = label(of_fault + 1, model.class_of_fault + 1)
            first = np.unique(units, return_index=True)[1]
            members, times = of_fault[first], of_faults[first]
        if by_occasion and model.template:
            times = times * occasion_shares(model.template)[model.channels.origin]
        count = sum_by(members + 1, times, size + 1)[1:].round().astype(np.int64)
        shares = of_faults * np.append(1 / np.maximum(count, 1), 0)[of_fault]
        coefficients = shares * self._factors[model.faults.channel]
        learned, prior = (
            sum_by(of_fault + 1, values, size + 1)[1:]
            for values in (estimate.probabilities * coefficients, model.faults.prior * shares)
        )
        example = np.zeros(size + 1, np.int64)
        example[group] = np.arange(len(group))
        columns = {"example": example[:-1], "count": count, "prior": prior}
        table = Table({**columns, **rate_columns(estimate, of_fault, learned, coefficients)})
        return table.take(prior > 0)

    @cached_property
    def classes(self) -> Table:
        """What decided each class, and the `copies` of it in the whole experiment."""
        if not self.folded:
            decided_by = self.fit.classes["decided_by"]
            return Table({"decided_by": decided_by, "copies": np.ones(len(decided_by), np.int64)})
        decided_by = class_table(self.estimate)["decided_by"]
        return Table({"decided_by": decided_by, "copies": self.folded.class_copies})

    def classes_decided_by(self, verdict: str) -> int:
        return int(self.classes["copies"][self.classes["decided_by"] == verdict].sum())

    @cached_property
    def prior_fractions(self) -> Array:
        """How often each detector of the whole experiment would fire under the prior."""
        unfitted = replace(self.estimate, probabilities=self.model.faults.prior, leakage=None)
        steady = RoundFactors.steady(self.folded.fold.num_rounds if self.folded else 0)
        solved = FoldedFit(unfitted, steady, steady) if self.folded else unfitted
        return np.asarray(replace(self.fit, _solved=solved).detectors["model"])

    @cached_property
    def layout(self) -> ChipLayout | str:
        """Where to draw the chip, or why it cannot be drawn."""
        return layout_of(self.model)

    @cached_property
    def analysis(self) -> Analysis:
        return analyze(self.model)

    @cached_property
    def kinds(self) -> Table:
        """The mean channel of each family."""
        table = self.means(self.family_of_channel)
        family = self.family_of_channel[table["example"]]
        return table.with_columns(family=family, name=[self.families[k] for k in family.tolist()])

    def qubits_name(self, qubits: Sequence[int]) -> str:
        return " ".join(map(self.fit._names.qubit, qubits))

    def site_name(self, name: str, qubits: Sequence[int]) -> str:
        """The name of a site in a prediction, which ends in bare indices, as the page gives it."""
        return name.removesuffix(" ".join(map(str, qubits))) + self.qubits_name(qubits)

    @cached_property
    def operations(self) -> Table:
        """The fit's `operation_phases` that have any noise, each with a `family` for its colour."""
        table = self.fit.operation_phases
        table = table.take(table["prior"] > 0)  # Leakage has no prior, and a section of its own.
        return table.with_columns(family=np.arange(len(table)))

    @cached_property
    def operation_sites(self) -> Table:
        """The sites of `operations`, with the `family` of each."""
        family = {(row["operation"], row["phase"]): row["family"] for row in self.operations}
        table = self.fit.operation_sites
        parts = zip(table["operation"], table["phase"], strict=True)
        table = table.with_columns(family=np.array([family.get(part, -1) for part in parts]))
        return table.take((table["prior"] > 0) & (table["family"] >= 0))

    @cached_property
    def operation_of_channel(self) -> Array:
        """For each channel, the name in words of its operation and phase."""
        names = np.array([[operation_name(each, phase) for phase in PHASES] for each in OPERATIONS])
        return np.asarray(names[operation_of_channels(self.model), phase_of_channels(self.model)])

    @cached_property
    def kinds_lump_operations(self) -> bool:
        """Whether some family holds several operations, as those of an untagged circuit do."""
        pairs = label(
            self.family_of_channel, np.unique(self.operation_of_channel, return_inverse=True)[1]
        )
        return len(np.unique(pairs)) > len(np.unique(self.family_of_channel))

    @cached_property
    def sites(self) -> Table:
        """The fit's sites that have any noise, with a `name` and a `family`."""
        channels = self.model.channels
        example = np.unique(channels.site, return_index=True)[1]
        if self.is_circuit:
            places = list(map(self.qubits_name, channels.qubits.take(example).to_lists()))
        else:
            places = target_texts(channels.generators.take(example), self.model.num_detectors)
        kinds = [str(kind) for kind in channels.kinds]
        names = [
            f"{kinds[k]} {place}".strip()
            for k, place in zip(channels.kind[example].tolist(), places, strict=True)
        ]
        sites = self.fit._fitted_sites if self.folded else self.fit.sites
        sites = sites.with_columns(name=names, family=self.family_of_channel[example])
        return sites.take(sites["prior"] > 0)

    @cached_property
    def unusual_sites(self) -> Table:
        return ranked_sites(self.sites)

    @cached_property
    def layers(self) -> Table:
        """The mean of each family at each `time`: a layer, or a DEM's time coordinate."""
        time: Array | None = self.model.channels.layer
        if not self.is_circuit:
            time = detector_times(self.model)
        if time is None or len(np.unique(time[np.isfinite(time)])) < 2:
            raise Unavailable(
                "All the noise is in one layer. Put TICK instructions between the circuit's layers."
                if self.is_circuit
                else "A detector error model has no layers, and its detectors have no time "
                "coordinate to stand in for them. Fit the circuit in its place."
            )
        group = label(np.unique(time, return_inverse=True)[1], self.family_of_channel)
        table = self.means(np.where(np.isfinite(time), group, -1), by_class=not self.is_circuit)
        example = table["example"]
        return table.with_columns(time=time[example], family=self.family_of_channel[example])

    def channels_of(self, kind: str | None) -> Array:
        """A mask of the channels of a family, a kind or an operation; by default of all."""
        channels = self.model.channels
        names = [str(each) for each in channels.kinds]
        if kind is None:
            return np.ones(len(channels), bool)
        if kind in self.families:
            return np.asarray(self.family_of_channel == self.families.index(kind))
        if kind in names:
            return np.asarray(channels.kind == names.index(kind))
        if (of_phase := self.operation_of_channel == kind).any():
            return np.asarray(of_phase)
        if kind in self.operations["operation"]:
            return np.asarray(operation_of_channels(self.model) == OPERATIONS.index(kind))
        raise InputError(
            f"kind is {kind!r}, but the kinds are {', '.join(self.families)}. "
            f"The operations are: {', '.join(self.operations['name'])}."
        )


def _families(kinds: list[Kind]) -> tuple[list[str], Ints]:
    """The families' names, and the family of each kind."""

    def untied(kind: Kind) -> str:
        words = [word for word in kind.tag.split(";") if not word.strip().startswith("tie=")]
        return str(Kind(kind.instruction, ";".join(words)))

    names, family = number(map(untied, kinds))
    if len(names) > _MOST_FAMILIES:
        names, family = number(kind.instruction for kind in kinds)
    return names, family
