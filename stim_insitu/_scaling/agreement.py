"""Whether the experiments saw the same device: each two fits, on the sites that they share."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy.special
import stim

from stim_insitu._base.table import Table
from stim_insitu._device.learn import Uses
from stim_insitu._device.operations import OperationSite, learned_operations
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.operations import OPERATIONS
from stim_insitu._scaling.experiments import Memory

# Stands for the sum over the operations, which the shots fix far better than any one of them.
ALL = "all"
_COLUMNS = ("operation", "lower", "higher", "sites", "ratio", "stderr", "p_value")


@dataclass(frozen=True)
class AgreementSettings:
    """When two experiments are said to disagree."""

    # The chance of any false alarm, over all pairs and operations.
    significance: float = 0.01
    # A smaller ratio is no news on any real device, however many shots prove it.
    least_ratio: float = 1.1


SETTINGS = AgreementSettings()
Sites = dict[Hashable, OperationSite]


def _sites(fit: FitResult) -> Sites:
    sites = learned_operations([Uses.of(fit)])[0]
    return {
        (site.part, frozenset(site.qubits), site.is_data and len(site.qubits) == 1): site
        for site in sites
        if site.stderr is not None and site.moves
    }


def _log_sum(sites: Sequence[OperationSite], weights: Sequence[float]) -> tuple[float, float, int]:
    """The logarithm of the sites' weighted rates, its variance, and the draws behind that."""
    pairs = list(zip(sites, weights, strict=True))
    total = sum(weight * site.probability for site, weight in pairs)
    draws = np.sum([weight * move for site, weight in pairs for move in site.moves.values()], 0)
    if not total > 0:
        return math.nan, math.nan, len(draws)
    return math.log(total), float(np.mean(draws**2)) / total**2, len(draws)


def _comparisons(names: tuple[str, str], first: Sites, second: Sites) -> Iterator[dict[str, Any]]:
    for operation in (ALL, *OPERATIONS):
        keys = [
            k for k, site in first.items() if k in second and operation in (ALL, site.operation)
        ]
        if not keys:
            continue
        weights = [min(first[key].per_round, second[key].per_round) for key in keys]
        a, b = (_log_sum([each[key] for key in keys], weights) for each in (first, second))
        change, error = b[0] - a[0], math.sqrt(a[1] + b[1])
        if error > 0:
            p_value = 2 * scipy.special.stdtr(min(a[2], b[2]), -abs(change) / error)
            ratio, order = math.exp(abs(change)), names if change > 0 else names[::-1]
            values = operation, *order, len(keys), ratio, ratio * error, p_value
            yield dict(zip(_COLUMNS, values, strict=True))


def disagreements(memories: Sequence[Memory]) -> Table:
    """The pairs of experiments whose mean rate of an operation differs, by rising p-value."""
    fitted = [
        (each.name, _sites(each.fit))
        for each in memories
        if each.fit is not None and isinstance(each.source, stim.Circuit)
    ]
    rows = [
        row
        for (a, first), (b, second) in combinations(fitted, 2)
        for row in _comparisons((a, b), first, second)
    ]
    found = [
        {**row, "p_value": row["p_value"] * len(rows)}
        for row in sorted(rows, key=lambda row: row["p_value"])
        if row["p_value"] * len(rows) < SETTINGS.significance
        and row["ratio"] > SETTINGS.least_ratio
    ]
    columns = {name: [row[name] for row in found] for name in _COLUMNS}
    return Table({**columns, **{name: np.array(columns[name]) for name in _COLUMNS[3:]}})


def sentence(found: Table) -> str:
    """The surest disagreement of each operation, as a warning."""
    worst: dict[str, dict[str, Any]] = {}
    for row in found:
        worst.setdefault(row["operation"], row)
    parts = [
        f"{'the total error' if name == ALL else name} is {row['ratio']:.2f} +- "
        f"{row['stderr']:.2f} times as high in {row['higher']} as in {row['lower']}"
        for name, row in worst.items()
    ]
    return (
        "The gates' rates disagree between experiments, on the qubits that they share: "
        f"{'; '.join(parts)}. The device may have drifted, or its noise may grow with the size or "
        "the length of a circuit. Lambda holds those changes, and a forecast may be off."
    )
