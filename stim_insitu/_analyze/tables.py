"""The tables of an analysis."""

from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from stim_insitu._analyze.learnability import STATUSES, Learnability
from stim_insitu._analyze.shots_needed import one_shot_variances
from stim_insitu._analyze.subject import Subject, without_fold
from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, sum_by
from stim_insitu._base.table import Table
from stim_insitu._counts.plan import Plan
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.names import Names
from stim_insitu._model.operations import OPERATIONS, operation_of_channels
from stim_insitu._solve.unpooled.minimal import minimal_parities

_Item = TypeVar("_Item")


class Tables:
    """Builds the tables of a model. Those of a short model have the column `copies` too."""

    def __init__(self, subject: Subject, precision: float) -> None:
        self.subject, self._model, self._precision = subject, subject.model, precision
        self._constraints, self._names = subject.constraints, Names.of(subject.model)

    def _copies(self, copies: Ints) -> dict[str, Ints]:
        return {} if self._model.fold is None else {"copies": copies}

    @cached_property
    def _plan(self) -> Plan:
        return Plan(without_fold(self._model))

    @cached_property
    def _operation(self) -> Ints:
        return operation_of_channels(self._model)

    @cached_property
    def _learnability(self) -> Learnability:
        return Learnability(self._model, self._constraints)

    @cached_property
    def _class_weights(self) -> Floats:
        """The weights at which the shots are worked out."""
        return self._model.class_weights(self.subject.rates)

    @cached_property
    def _variances(self) -> tuple[Floats, Bools]:
        return one_shot_variances(self._plan, self._class_weights)

    def _shots_needed(self) -> Floats:
        probabilities = probability_of(self._class_weights[: self._model.num_classes])
        stderr = self._precision * np.maximum(probabilities, 1e-100)
        shots = np.ceil(self._variances[0] / stderr**2)
        is_fitted = self._model.sum_by_class(1.0 * ~self._constraints.fixed) > 0
        return np.where(is_fitted, shots, 0.0)

    @cached_property
    def classes(self) -> Table:
        model, size = self._model, self._model.num_classes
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
                **self._copies(self.subject.class_copies),
            }
        )

    def channels(self) -> Table:
        return Table(
            {
                **self._channel_columns(np.arange(len(self._model.channels))),
                **{status: partial(self._paulis_by_channel, status) for status in STATUSES},
                "total_learnable": lambda: self._learnability.total_is_learnable,
                **self._copies(self.subject.channel_copies),
            }
        )

    def _paulis_by_channel(self, status: str) -> list[list[str]] | list[list[list[str]]]:
        """Each channel's Paulis with this status. Those that show in sums are grouped by class."""
        faults, part = self._model.faults, self._learnability.part
        chosen = np.flatnonzero(self._learnability.status == STATUSES.index(status))
        if status not in ("in_sum", "shared"):
            return _split(
                self._pauli_names(chosen), faults.channel[chosen], len(self._model.channels)
            )
        chosen = chosen[np.argsort(part[chosen], kind="stable")]
        _, first, group = np.unique(part[chosen], return_index=True, return_inverse=True)
        sums = _split(self._pauli_names(chosen), group, len(first))
        return _split(sums, faults.channel[chosen[first]], len(self._model.channels))

    def _pauli_names(self, index: Ints) -> list[str]:
        faults = self._model.faults
        return [faults.paulis[k] for k in faults.pauli[index].tolist()]

    def kinds(self) -> Table:
        channels = self._model.channels
        names = {
            name: [getattr(k, name) for k in channels.kinds] for name in ("instruction", "tag")
        }
        return Table({**names, **self._fault_counts(channels.kind, len(channels.kinds))})

    def operations(self) -> Table:
        counts = self._fault_counts(self._operation, len(OPERATIONS))
        return Table({"operation": list(OPERATIONS), **counts}).take(counts["faults"] > 0)

    def _fault_counts(self, group: Ints, size: int) -> dict[str, Ints]:
        """For each group of channels, its `faults`, and how many have each status."""
        model, status = self._model, self._learnability.status
        copies = self.subject.fault_copies
        counts = {name: copies * (status == k) for k, name in enumerate(STATUSES)}
        # Two lines that a short model holds as one show only in their sum, unless they are tied.
        untied = np.array([k.tie is None for k in model.channels.kinds])[model.channels.kind]
        twins = self.subject.fault_twins * (counts["alone"] > 0) * untied[model.faults.channel]
        counts["alone"], counts["shared"] = counts["alone"] - twins, counts["shared"] + twins
        return {
            name: sum_by(group[model.faults.channel], each, size).astype(np.int64)
            for name, each in {"faults": copies, **counts}.items()
        }

    def parities(self) -> Table:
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
            "operation": lambda: [OPERATIONS[k] for k in self._operation[index].tolist()],
            "coordinates": lambda: [
                list(map(self._names.coordinates, row))
                for row in channels.qubits.take(index).to_lists()
            ],
        }

    def faults(self, index: Ints) -> Table:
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
                **self._copies(self.subject.fault_copies[index]),
            }
        )


def _split(items: list[_Item], group: Ints, size: int) -> list[list[_Item]]:
    """The items of each of `size` groups. They must be sorted by their `group`."""
    edges = np.searchsorted(group, np.arange(size + 1))
    return [items[start:stop] for start, stop in pairwise(edges.tolist())]
