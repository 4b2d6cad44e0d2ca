"""`analyze`: what a circuit's detection events can and cannot teach, before any are taken."""

import math
from dataclasses import dataclass
from functools import cached_property
from html import escape
from numbers import Real
from typing import Any

import numpy as np

from stim_insitu._analyze.subject import Subject
from stim_insitu._analyze.tables import Tables
from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.errors import InputError
from stim_insitu._base.table import Table
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.model import Model, Source
from stim_insitu._model.read.gauge import allowing_gauge

FORMAT_VERSION = 1


def analyze(
    source: Source | Model | FitResult,
    *,
    precision: float = 0.1,
    allow_gauge_detectors: bool = False,
) -> "Analysis":
    """Says which rates of a circuit or a detector error model its detection events would fix.

    Args:
        source: Its noise instructions are the model. Their probabilities matter only to the shots
            needed, and to the ratios of channels tagged `uniform`. For a `FitResult`, or a result
            that holds one as `fit`, the model is the one that was fitted, and the shots needed are
            worked out at the learned rates.
        precision: The standard error of a class's probability, as a share of that probability, for
            which the shots are worked out. It is one standard error, not a 95% interval.
        allow_gauge_detectors: As for `fit`.

    >>> import stim
    >>> analysis = analyze(stim.Circuit("DEPOLARIZE1(0.03) 0\\nM 0\\nDETECTOR rec[-1]"))
    >>> analysis.num_faults, analysis.num_classes
    (3, 1)
    >>> analysis.channels[0]["in_sum"], analysis.channels[0]["undetectable"]
    ([['X', 'Y']], ['Z'])
    >>> int(analysis.classes["shots_needed"][0].round(-2))
    4900
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    if not isinstance(precision, Real) or not 1e-9 <= precision <= 1:
        raise InputError(
            f"precision is {precision!r}, but must be a relative error from 1e-9 to 1, such as "
            "0.1 for 10%."
        )
    subject = Subject.of(source)
    return Analysis(
        num_detectors=subject.num_detectors,
        num_observables=subject.model.num_observables,
        num_channels=subject.num_channels,
        num_faults=subject.num_faults,
        num_classes=int(subject.class_copies.sum()),
        fault_tolerant=not len(subject.witness),
        precision=float(precision),
        _subject=subject,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis:
    """The classes of a model, and what they leave open. Tables are worked out when first used.

    They list the unrolled model. If that is too large, they list its first rounds, one that stands
    for all the repeated ones, and its last; each row then has the number of its `copies`.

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
    _subject: Subject

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self._subject.listed, self.precision)

    @cached_property
    def witness(self) -> Table | None:
        """The one or two rows of `faults` that break fault tolerance, or None."""
        return None if self.fault_tolerant else self._tables.faults(self._tables.subject.witness)

    @cached_property
    def faults(self) -> Table:
        """Each fault: its `channel`, `pauli`, what it flips, and how it is `learnable`.

        That is `alone`; `in_sum` with faults of its own channel; `shared`, only in a sum with other
        channels; `undetectable`; or `fixed` by a tag.
        """
        return self._tables.faults(np.arange(len(self._tables.subject.model.faults)))

    @cached_property
    def undetectable(self) -> Table:
        """The rows of `faults` that flip no detector."""
        return self._tables.faults(np.flatnonzero(self._tables.subject.model.class_of_fault < 0))

    @cached_property
    def classes(self) -> Table:
        """Each class: its `faults` as rows of that table, their layers, and its `shots_needed`.

        `span` counts the layers from `first_layer` to `last_layer`. `shots_needed` is for a solver
        that pools nothing; it is 0 for a class of fixed faults, and infinite for a saturated one.
        Where `shots_exact` is false, it is a rough figure that errs on the high side.
        """
        return self._tables.classes

    @cached_property
    def channels(self) -> Table:
        """Each channel, with its Paulis listed by how they are learnable (see `faults`).

        `in_sum` and `shared` hold a list for each class. `total_learnable` says whether the data
        fix the channel's total probability.
        """
        return self._tables.channels()

    @cached_property
    def kinds(self) -> Table:
        """For each instruction and tag, how many of its faults are learnable in each way."""
        return self._summary_tables.kinds()

    @cached_property
    def operations(self) -> Table:
        """`kinds`, for each `operation` of the hardware."""
        return self._summary_tables.operations()

    @cached_property
    def parities(self) -> Table:
        """The paper's Algorithm 1: one set of `detectors` a class, whose parities fix them all."""
        return self._tables.parities()

    @cached_property
    def _summary_tables(self) -> Tables:
        """Those of the short model if there is one, whose rows count as often as they occur."""
        folded = self._subject.model.fold is not None
        return Tables(self._subject, self.precision) if folded else self._tables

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
            "unrolled_rows": self._tables.subject.model.fold is None,
            "kinds": self.kinds.to_records(),
            "operations": self.operations.to_records(),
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
        these = (
            "This fault flips" if len(self._subject.witness) == 1 else "Together these faults flip"
        )
        return (
            "NOT fault tolerant: detection events do not fix the logical error rate.\n"
            f"{these} an observable and no detector:"
        )

    def _shots_sentence(self) -> str:
        classes, copies = self._summary_tables.classes, self._subject.class_copies
        shots = classes["shots_needed"]
        is_finite = np.isfinite(shots) & (shots > 0)
        finite = shots[is_finite]
        notes = ""
        if saturated := copies[np.isinf(shots)].sum():
            notes += f" {saturated:,} class(es) are saturated."
        if rough := copies[~classes["shots_exact"]].sum():
            notes += f" For {rough:,} classes the figure is rough, and errs on the high side."
        if not len(finite):
            return f"No class is left to learn.{notes}"
        return (
            f"Without pooling, a standard error of {100 * self.precision:g}% takes "
            f"{_rounded(_median(finite, copies[is_finite]))} shots for the median class, and "
            f"{_rounded(finite.max())} for the hardest.{notes}"
        )

    def _parts(self) -> list[str | Table]:
        parts: list[str | Table] = [self._headline()]
        is_circuit = self._subject.model.template is not None
        if is_circuit:
            span, copies = self._summary_tables.classes["span"], self._subject.class_copies
            parts.append(
                f"{copies[span == 1].sum():,} classes lie within one layer, "
                f"{copies[span == 2].sum():,} span two, and the longest spans {span.max():,}."
            )
        parts += ["The faults of each kind, by how the data fix their rates:", self.kinds]
        if is_circuit:
            parts += ["The same for each operation:", self.operations]
        parts += [self._shots_sentence(), self._verdict()]
        if self.witness is not None:
            where = ("operation", "qubits", "coordinates", "layer", "pauli") if is_circuit else ()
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


def _median(values: Floats, copies: Ints) -> float:
    """The median, if each value occurs so many times."""
    order = np.argsort(values)
    ends = np.cumsum(copies[order])
    middle = np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], side="right")
    return float(values[order[middle]].mean())


def _rounded(shots: float) -> str:
    """A number of shots to two significant digits."""
    if shots >= 1e12:
        return f"{shots:.1e}"
    return f"{round(shots, 1 - int(math.log10(shots))):,.0f}"
