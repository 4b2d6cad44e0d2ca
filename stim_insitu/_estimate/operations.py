"""A fit's rates by the operation of the hardware that they belong to.

A rate here is the sum over the channels of one *occasion*, such as one gate or a qubit's idling
through one readout, averaged over the occasions. So it does not depend on how many instructions a
circuit spreads that noise over.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Ints, label, number
from stim_insitu._base.table import Table
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.leakage.table import mean_chance_to_leak
from stim_insitu._model.model import Model
from stim_insitu._model.names import Names, operation_name
from stim_insitu._model.operations import (
    OPERATIONS,
    PHASES,
    occasion_shares,
    operation_of_channels,
    phase_of_channels,
)

# `tables.mean_table` of a fit, which takes a group for each channel.
MeanTable = Callable[..., Table]
_RATES = ("probability", "stderr", "decided_by", "identifiable", "prior")


def _means(model: Model, means: MeanTable, group: Ints) -> dict[str, Any]:
    """The columns of each group of channels. Its first channel gives the operation and phase."""
    example = np.unique(group, return_index=True)[1]
    shares = occasion_shares(model.template)[model.channels.origin] if model.template else None
    table = means(group, shares=shares)
    return {
        "operation": [OPERATIONS[k] for k in operation_of_channels(model)[example]],
        "phase": [PHASES[k] for k in phase_of_channels(model)[example]],
        "count": table["channels"],
        **{name: table[name] for name in _RATES},
    }


def _rows(estimate: Estimate, means: MeanTable, phase: Ints) -> list[dict[str, Any]]:
    model, found = estimate.model, estimate.leakage
    rows = list(Table(_means(model, means, label(operation_of_channels(model), phase))))
    if found is not None and found.line is not None:
        rows = [row for row in rows if row["operation"] != "leakage"]
        rows.append({"operation": "leakage", "phase": "", **mean_chance_to_leak(found)})
    return sorted(rows, key=lambda row: OPERATIONS.index(row["operation"]))


def _table(rows: list[dict[str, Any]], *names: str) -> Table:
    numbers = {name: np.array([row[name] for row in rows]) for name in ("count", *_RATES)}
    return Table({**{name: [row[name] for row in rows] for name in names}, **numbers})


def by_operation(estimate: Estimate, means: MeanTable) -> Table:
    """One row for each operation. A measurement's is that of its result, if that has noise."""
    rows: dict[str, dict[str, Any]] = {}
    for row in _rows(estimate, means, phase_of_channels(estimate.model) == PHASES.index("after")):
        rows.setdefault(row["operation"], row)
    return _table(list(rows.values()), "operation")


def by_phase(estimate: Estimate, means: MeanTable) -> Table:
    rows = _rows(estimate, means, phase_of_channels(estimate.model))
    named = [{**row, "name": operation_name(row["operation"], row["phase"])} for row in rows]
    return _table(named, "operation", "phase", "name")


def site_of_channels(model: Model) -> Ints:
    """For each channel, its row in `by_site`. A coupler is one site, whichever way round."""
    channels = model.channels
    example = np.unique(channels.site, return_index=True)[1]
    qubits = number(tuple(sorted(row)) for row in channels.qubits.take(example).to_lists())[1]
    return label(operation_of_channels(model), phase_of_channels(model), qubits[channels.site])


def by_site(model: Model, means: MeanTable, names: Names) -> Table:
    group = site_of_channels(model)
    columns = _means(model, means, group)
    operations, phases = columns.pop("operation"), columns.pop("phase")
    qubits = model.channels.qubits.take(np.unique(group, return_index=True)[1]).to_lists()
    return Table(
        {
            "operation": operations,
            "phase": phases,
            "name": list(map(names.site, operations, qubits, phases)),
            "qubits": qubits,
            "coordinates": [list(map(names.coordinates, row)) for row in qubits],
            **columns,
        }
    )
