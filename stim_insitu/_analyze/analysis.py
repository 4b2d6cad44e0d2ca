"""`analyze`: what a circuit's detection events can and cannot teach, before any are taken."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from html import escape
from itertools import pairwise
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from stim_insitu._analyze.learnability import STATUSES, Learnability, find_witness
from stim_insitu._analyze.shots_needed import one_shot_variances
from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, sum_by
from stim_insitu._base.errors import InputError
from stim_insitu._base.table import Table
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.model import Model, Source, as_model
from stim_insitu._solve.unpooled.minimal import minimal_parities

FORMAT_VERSION = 1
_Item = TypeVar("_Item")


def analyze(source: Source | Model | FitResult, *, precision: float = 0.1) -> "Analysis":
    """Says which rates of a circuit or a detector error model its detection events would fix.

    Args:
        source: Its noise instructions are the model. Their probabilities matter only to the shots
            needed, and to the ratios of channels tagged `uniform`. For a `FitResult`, or a result
            that holds one as `fit`, the model is the one that was fitted, and the shots needed are
            worked out at the learned rates.
        precision: The standard error of a class's probability, as a share of that probability, for
            which the shots are worked out. It is one standard error, not a 95% interval.

    >>> import stim
    >>> analysis = analyze(stim.Circuit("DEPOLARIZE1(0.03) 0\\nM 0\\nDETECTOR rec[-1]"))
    >>> analysis.num_faults, analysis.num_classes
    (3, 1)
    >>> analysis.channels[0]["in_sum"], analysis.channels[0]["undetectable"]
    ([['X', 'Y']], ['Z'])
    >>> int(analysis.classes["shots_needed"][0].round(-2))
    4900
    """
    if not isinstance(precision, Real) or not 1e-9 <= precision <= 1:
        raise InputError(
            f"precision is {precision!r}, but must be a relative error from 1e-9 to 1, such as "
            "0.1 for 10%."
        )
    fit = fit_in(source)
    if fit is None:
        assert not isinstance(source, FitResult)
        model = as_model(source)
    else:
        model = fit.estimate.model
    model.require_learnable()
    witness = find_witness(model)
    return Analysis(
        num_detectors=model.num_detectors,
        num_observables=model.num_observables,
        num_channels=len(model.channels),
        num_faults=len(model.faults),
        num_classes=model.num_classes,
        fault_tolerant=not len(witness),
        precision=float(precision),
        _model=model,
        _constraints=Constraints.of([model]),
        _witness=witness,
        _learned=None if fit is None else fit.estimate.probabilities,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis:
    """The classes of a model, and what they leave open. Tables are worked out when first used.

    Attributes:
        num_detectors, num_observables: Those of the circuit or the DEM.
        num_channels: The noise channels of the unrolled circuit, or the lines of the DEM.
        num_faults: The faults whose probability is above zero.
        num_classes: The syndrome classes, without the undetectable one.
        fault_tolerant: No fault, and no pair of faults, flips an observable and no detector. Then
            detection events fix the logical error rate. As in the paper, two faults of one channel
            count as a pair, though they exclude each other.
        precision: The relative standard error that `shots_needed` is for.
    """

    num_detectors: int
    num_observables: int
    num_channels: int
    num_faults: int
    num_classes: int
    fault_tolerant: bool
    precision: float
    _model: Model
    _constraints: Constraints
    _witness: Ints
    _learned: Floats | None = None

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self._model)

    @cached_property
    def _learnability(self) -> Learnability:
        return Learnability(self._model, self._constraints)

    @cached_property
    def _class_weights(self) -> Floats:
        """The weights at which the shots are worked out."""
        rates = self._model.faults.prior if self._learned is None else self._learned
        return self._model.class_weights(rates)

    @cached_property
    def _variances(self) -> tuple[Floats, Bools]:
        return one_shot_variances(self._plan, self._class_weights)

    def _shots_needed(self) -> Floats:
        probabilities = probability_of(self._class_weights[: self.num_classes])
        stderr = self.precision * np.maximum(probabilities, 1e-100)
        shots = np.ceil(self._variances[0] / stderr**2)
        is_fitted = self._model.sum_by_class(1.0 * ~self._constraints.fixed) > 0
        return np.where(is_fitted, shots, 0.0)

    @cached_property
    def witness(self) -> Table | None:
        """The one or two rows of `faults` that break fault tolerance, or None."""
        return self._fault_table(self._witness) if len(self._witness) else None

    @cached_property
    def faults(self) -> Table:
        """Each fault: its `channel`, `pauli`, what it flips, and how it is `learnable`.

        That is `alone`; `in_sum` with faults of its own channel; `shared`, only in a sum with other
        channels; `undetectable`; or `fixed` by a tag.
        """
        return self._fault_table(np.arange(self.num_faults))

    @cached_property
    def undetectable(self) -> Table:
        """The rows of `faults` that flip no detector."""
        return self._fault_table(np.flatnonzero(self._model.class_of_fault < 0))

    @cached_property
    def classes(self) -> Table:
        """Each class: its `faults` as rows of that table, their layers, and its `shots_needed`.

        `span` counts the layers from `first_layer` to `last_layer`. `shots_needed` is for a solver
        that pools nothing; it is 0 for a class of fixed faults, and infinite for a saturated one.
        Where `shots_exact` is false, it is a rough figure that errs on the high side.
        """
        model, size = self._model, self.num_classes
        seen = np.flatnonzero(model.class_of_fault >= 0)
        members = Ragged.from_pairs(model.class_of_fault[seen], seen, size)
        layers = model.channels.layer[model.faults.channel[members.values]]
        first = np.minimum.reduceat(layers, members.starts[:-1])
        last = np.maximum.reduceat(layers, members.starts[:-1])
        prior = np.maximum(probability_of(model.class_weights(model.faults.prior)[:size]), 0)
        return Table(
            {
                "detectors": model.classes.take(np.arange(size)).to_lists,
                "faults": members.to_lists,
                "first_layer": first,
                "last_layer": last,
                "span": last - first + 1,
                "prior": prior,
                "shots_needed": self._shots_needed,
                "shots_exact": lambda: self._variances[1],
            }
        )

    @cached_property
    def channels(self) -> Table:
        """Each channel, with its Paulis listed by how they are learnable (see `faults`).

        `in_sum` and `shared` hold a list for each class. `total_learnable` says whether the data
        fix the channel's total probability.
        """
        return Table(
            {
                **self._channel_columns(np.arange(self.num_channels)),
                **{status: partial(self._paulis_by_channel, status) for status in STATUSES},
                "total_learnable": lambda: self._learnability.total_is_learnable,
            }
        )

    def _paulis_by_channel(self, status: str) -> list[list[str]] | list[list[list[str]]]:
        """Each channel's Paulis with this status. Those that show in sums are grouped by class."""
        faults, part = self._model.faults, self._learnability.part
        chosen = np.flatnonzero(self._learnability.status == STATUSES.index(status))
        if status not in ("in_sum", "shared"):
            return _split(self._pauli_names(chosen), faults.channel[chosen], self.num_channels)
        chosen = chosen[np.argsort(part[chosen], kind="stable")]
        _, first, group = np.unique(part[chosen], return_index=True, return_inverse=True)
        sums = _split(self._pauli_names(chosen), group, len(first))
        return _split(sums, faults.channel[chosen[first]], self.num_channels)

    def _pauli_names(self, index: Ints) -> list[str]:
        faults = self._model.faults
        return [faults.paulis[k] for k in faults.pauli[index].tolist()]

    @cached_property
    def kinds(self) -> Table:
        """For each instruction and tag, how many of its faults are learnable in each way."""
        model, status = self._model, self._learnability.status
        kinds, kind = model.channels.kinds, model.channels.kind[model.faults.channel]
        return Table(
            {
                "instruction": [k.instruction for k in kinds],
                "tag": [k.tag for k in kinds],
                "faults": np.bincount(kind, minlength=len(kinds)),
                **{
                    name: sum_by(kind, status == k, len(kinds)).astype(np.int64)
                    for k, name in enumerate(STATUSES)
                },
            }
        )

    @cached_property
    def parities(self) -> Table:
        """The paper's Algorithm 1: one set of `detectors` a class, whose parities fix them all."""
        sets = self._plan.parities.sets.take(minimal_parities(self._plan))
        return Table({"detectors": sets.to_lists()})

    def _channel_columns(self, index: Ints) -> dict[str, Any]:
        channels = self._model.channels
        kinds, kind = channels.kinds, channels.kind[index]
        return {
            "instruction": lambda: [kinds[k].instruction for k in kind.tolist()],
            "tag": lambda: [kinds[k].tag for k in kind.tolist()],
            "qubits": lambda: channels.qubits.take(index).to_lists(),
            "layer": channels.layer[index],
        }

    def _fault_table(self, index: Ints) -> Table:
        model, faults = self._model, self._model.faults

        def detectors() -> list[list[int]]:
            rows = model.symptoms.take(model.symptom_of_fault[index])
            return rows.where(rows.values < model.num_detectors).to_lists()

        def observables() -> list[list[int]]:
            rows = model.symptoms.take(model.symptom_of_fault[index])
            rows = rows.where(rows.values >= model.num_detectors)
            return Ragged(rows.starts, rows.values - model.num_detectors).to_lists()

        return Table(
            {
                "channel": faults.channel[index],
                **self._channel_columns(faults.channel[index]),
                "pauli": lambda: self._pauli_names(index),
                "prior": faults.prior[index],
                "detectors": detectors,
                "observables": observables,
                "learnable": lambda: [
                    STATUSES[k] for k in self._learnability.status[index].tolist()
                ],
            }
        )

    def to_json(self) -> dict[str, Any]:
        """What `--json_out` holds. A fault is named by its channel's row and its Pauli there."""
        names = list(zip(self.faults["channel"].tolist(), self.faults["pauli"], strict=True))
        classes = self.classes.to_records()
        for row in classes:
            row["faults"] = [list(names[k]) for k in row["faults"]]
        return {
            "format_version": FORMAT_VERSION,
            "num_detectors": self.num_detectors,
            "num_observables": self.num_observables,
            "num_channels": self.num_channels,
            "num_faults": self.num_faults,
            "num_classes": self.num_classes,
            "fault_tolerant": self.fault_tolerant,
            "witness": None if self.witness is None else self.witness.to_records(),
            "precision": self.precision,
            "kinds": self.kinds.to_records(),
            "classes": classes,
            "channels": self.channels.to_records(),
            "undetectable": self.undetectable.select(
                "channel", "pauli", "observables"
            ).to_records(),
            "parities": self.parities["detectors"],
        }

    def _headline(self) -> str:
        return (
            f"{self.num_faults:,} faults of {self.num_channels:,} channels fall into "
            f"{self.num_classes:,} classes on {self.num_detectors:,} detectors."
        )

    def _verdict(self) -> str:
        if not self.num_observables:
            return "There are no observables, so there is no logical error rate to learn."
        if self.fault_tolerant:
            return "Fault tolerant: detection events fix the logical error rate."
        these = "This fault flips" if len(self._witness) == 1 else "Together these faults flip"
        return (
            "NOT fault tolerant: detection events do not fix the logical error rate.\n"
            f"{these} an observable and no detector:"
        )

    def _shots_sentence(self) -> str:
        shots = self.classes["shots_needed"]
        finite = shots[np.isfinite(shots) & (shots > 0)]
        notes = ""
        if saturated := np.isinf(shots).sum():
            notes += f" {saturated:,} class(es) are saturated."
        if rough := (~self.classes["shots_exact"]).sum():
            notes += f" For {rough:,} classes the figure is rough, and errs on the high side."
        if not len(finite):
            return f"No class is left to learn.{notes}"
        return (
            f"Without pooling, a standard error of {100 * self.precision:g}% takes "
            f"{_rounded(np.median(finite))} shots for the median class, and "
            f"{_rounded(finite.max())} for the hardest.{notes}"
        )

    def _parts(self) -> list[str | Table]:
        parts: list[str | Table] = [self._headline()]
        if self._model.template:
            span = self.classes["span"]
            parts.append(
                f"{(span == 1).sum():,} classes lie within one layer, {(span == 2).sum():,} span "
                f"two, and the longest spans {span.max():,}."
            )
        parts += ["The faults of each kind, by how the data fix their rates:", self.kinds]
        parts += [self._shots_sentence(), self._verdict()]
        if self.witness is not None:
            where = ("qubits", "layer", "pauli") if self._model.template else ()
            shown = ("channel", "instruction", "tag", *where, "detectors", "observables")
            parts.append(self.witness.select(*shown))
        return parts

    def __str__(self) -> str:
        parts = (p if isinstance(p, str) else f"\n{p.to_text()}\n" for p in self._parts())
        return "\n".join(parts).rstrip()

    def __repr__(self) -> str:
        verdict = "Fault tolerant" if self.fault_tolerant else "Not fault tolerant"
        return f"<stim_insitu.Analysis: {self._headline()} {verdict}.>"

    def _repr_html_(self) -> str:
        parts = self._parts()
        return "".join(f"<p>{escape(p)}</p>" if isinstance(p, str) else p.to_html() for p in parts)


def _split(items: list[_Item], group: Ints, size: int) -> list[list[_Item]]:
    """The items of each of `size` groups. They must be sorted by their `group`."""
    edges = np.searchsorted(group, np.arange(size + 1))
    return [items[start:stop] for start, stop in pairwise(edges.tolist())]


def _rounded(shots: float) -> str:
    """A number of shots to two significant digits."""
    if shots >= 1e12:
        return f"{shots:.1e}"
    return f"{round(shots, 1 - int(math.log10(shots))):,.0f}"
