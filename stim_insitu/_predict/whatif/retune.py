"""What to retune: the fall in the logical error rate if a site were as good as its peers.

Faults that flip the same things act as one *error*, of total probability `q` and sensitivity
`s = d log(rate) / d log(q)`. Lowering some errors by factors `f` takes away

    x = the sum of s (1 - f**a) / a

of the `n` faults that make a failure, where `n` is the sensitivity to all noise. The rate falls by
the share `1 - (1 - x / n)**n`. Under a fixed decoder the rate is linear in each `q`, so `a = 1`.
A decoder that learns of the change gains more: a long path fails as the root of each of its `q`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Floats, Ints, label, sum_by
from stim_insitu._base.table import Table
from stim_insitu._estimate.estimate import root_mean_square, summing
from stim_insitu._estimate.tables import rate_columns
from stim_insitu._leakage.means.chain import KINDS, LEAK
from stim_insitu._leakage.rates import LEAK_COLUMNS, NAMES, START
from stim_insitu._model.operations import OPERATIONS, operation_of_channels
from stim_insitu._model.sites import qubit_places
from stim_insitu._predict.budget import LEAKAGE, coordinates_of, site_names
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.rate_estimate import LogGradient


@dataclass(frozen=True)
class RetuneSettings:
    """All were chosen by argument. `benchmarks/what_if.py` measures what they achieve."""

    # The power `a` if the decoder's DEM follows the noise: between the 1 of a short path, whose
    # decoding hardly depends on the rates, and the 1/2 of a long one.
    power: float = 0.75
    # The list is cut after so many entries.
    most: int = 20
    # A site within this share of its median is as good, but for rounding.
    same: float = 1e-3


SETTINGS = RetuneSettings()
_TEXTS = ("site", "operation", "instruction", "tag", "qubits", "coordinates")
_COLUMNS = (*_TEXTS, "probability", "stderr", "decided_by", "median", "gain", "gain_stderr")


def retune_list(
    noise: NoiseSampler, sensitivity: LogGradient, errors: Ints, total: float, *, relearns: bool
) -> Table:
    """The sites that are worse than their median, the largest gain first.

    Args:
        errors: For each fault its error, or -1 if it cannot change a shot's outcome.
        total: The sensitivity to all noise.
        relearns: Whether the decoder's DEM would change with the noise.
    """
    rows = np.vstack([sensitivity.gradient, sensitivity.influence])
    of_faults, of_leakage = np.split(rows, [len(noise.probabilities)], axis=1)
    found = _of_channels(noise, of_faults, errors, SETTINGS.power if relearns else 1.0)
    found += _of_leakage(noise, of_leakage)
    found = sorted(found, key=lambda entry: -entry["removed"])[: SETTINGS.most]
    places, faults = qubit_places(noise.model.source), max(total, 1.0)
    for entry in found:
        left = max(1 - entry["removed"] / faults, 1e-9)
        entry["gain"] = 1 - left**faults
        entry["gain_stderr"] = entry["removed_stderr"] * left ** (faults - 1)
        entry["coordinates"] = list(map(list, coordinates_of(places, entry["qubits"])))
    columns = {name: [entry[name] for entry in found] for name in _COLUMNS}
    return Table({k: v if k in _TEXTS else np.array(v) for k, v in columns.items()})


def _of_channels(
    noise: NoiseSampler, rows: Floats, errors: Ints, power: float
) -> list[dict[str, Any]]:
    """Row 0 is the gradient by the faults' probabilities, and the rest give its error."""
    model, chances = noise.model, noise.probabilities
    if not len(chances):
        return []
    channels, operation = model.channels, operation_of_channels(model)
    site = label(channels.site, operation)
    copies = np.ones(len(site)) if model.fold is None else model.fold.copies
    size, of_fault = int(site.max()) + 1, site[model.faults.channel]
    weight = copies / np.bincount(site, copies)[site]  # Of each channel in its site's mean.
    rate = sum_by(site, weight * noise.totals, size)
    medians = _medians(noise.totals, site, label(channels.role, operation))
    median = sum_by(site, weight * medians, size)
    cut = 1 - np.divide(median, rate, out=np.ones(size), where=rate > median)

    # All faults of an error have one derivative, so their mean has less of the estimator's noise.
    error = errors + 1
    total = np.maximum(np.bincount(error, chances), 1e-300)
    slopes = np.array([np.bincount(error, row * chances * (errors >= 0)) for row in rows])
    # Sites by errors: the share of the error that goes, and then the weight of its sensitivity.
    shares = chances * cut[of_fault] / total[error]
    goes = sparse.csr_array((shares, (of_fault, error)), (size, len(total)))
    goes.data = (1 - np.maximum(1 - goes.data, 0) ** power) / power
    removed = goes @ slopes.T

    stderr, from_fit, verdicts = 0 * rate, 0 * rate, np.full(size, "fixed")
    if noise.deviations is not None and (fitted := noise.unscaled.estimate) is not None:
        draws, weight = noise.deviations[: len(chances)], weight[model.faults.channel]
        stderr = root_mean_square(summing(of_fault, size, weight) @ draws)
        from_fit = root_mean_square(summing(of_fault, size, (slopes[0] / total)[error]) @ draws)
        means = sum_by(of_fault, weight * fitted.probabilities, size)
        verdicts = rate_columns(fitted, of_fault, means, weight)["decided_by"]
        stderr[verdicts == "saturated"] = np.nan
    chosen = _best(removed[:, 0], cut)
    examples = np.unique(site, return_index=True)[1][chosen]
    return [
        {
            "site": name,
            "operation": OPERATIONS[operation[channel]],
            "instruction": channels.kinds[channels.kind[channel]].instruction,
            "tag": channels.kinds[channels.kind[channel]].tag,
            "qubits": list(qubits),
            **_numbers(rate[k], stderr[k], verdicts[k], median[k], removed[k], from_fit[k]),
        }
        for k, channel, (name, qubits) in zip(
            chosen, examples, site_names(model, examples), strict=True
        )
    ]


def _of_leakage(noise: NoiseSampler, rows: Floats) -> list[dict[str, Any]]:
    """A qubit's rate is its mean chance to leak at a gate or measurement. All are its peers."""
    if noise.leaks is None or noise.leakage is None:
        return []
    table, line = noise.leakage.table, noise.leaks.line
    column = np.array([LEAK.get(kind, START) for kind in range(KINDS)])[line.kind]
    steps = np.zeros(table.shape)
    np.add.at(steps, (line.qubit, column), column != START)
    acts = steps.any(axis=1)
    parts = table * steps / np.maximum(steps.sum(axis=1, keepdims=True), 1)
    rate = parts.sum(axis=1)
    median = float(np.median(rate[acts])) if acts.any() else 0.0
    cut = 1 - np.divide(median, rate, out=np.ones(len(rate)), where=rate > median)
    slopes = rows.reshape(len(rows), -1, len(NAMES))
    removed = (slopes[:, :, LEAK_COLUMNS].sum(axis=2) * cut).T

    def error_of(weights: Floats, draws: Array) -> Floats:
        """The standard error of each qubit's weighted sum of the logarithms of its table."""
        return root_mean_square(np.einsum("qc,qcd->qd", weights, draws.reshape(*table.shape, -1)))

    stderr, from_fit, verdicts = 0 * rate, 0 * rate, np.full(len(rate), "fixed")
    if noise.deviations is not None and (fit := noise.unscaled.fit) is not None:
        draws = noise.deviations[len(noise.probabilities) :]
        stderr, from_fit = error_of(parts, draws), error_of(slopes[0], draws)
        verdicts[:] = "prior"
        verdicts[np.asarray(fit.leakage["qubit"], int)] = fit.leakage["decided_by"]
    return [
        {
            "site": f"{LEAKAGE} {q}",
            "operation": LEAKAGE,
            "instruction": "",
            "tag": "",
            "qubits": [q],
            **_numbers(rate[q], stderr[q], verdicts[q], median, removed[q], from_fit[q]),
        }
        for q in _best(removed[:, 0], cut).tolist()
    ]


def _medians(totals: Floats, site: Ints, peers: Ints) -> Floats:
    """For each channel, the median over the sites of the mean total among its peers there."""
    cell = label(peers, site)
    means = np.bincount(cell, totals) / np.bincount(cell)
    group = peers[np.unique(cell, return_index=True)[1]]
    ordered, sizes = means[np.lexsort([means, group])], np.bincount(group)
    first = np.cumsum(sizes) - sizes
    return np.asarray((ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2])[peers] / 2)


def _best(removed: Floats, cut: Floats) -> Ints:
    order = np.argsort(-removed, kind="stable")
    return np.asarray(order[((removed > 0) & (cut > SETTINGS.same))[order]][: SETTINGS.most])


def _numbers(
    rate: float, stderr: float, verdict: str, median: float, removed: Floats, from_fit: float
) -> dict[str, Any]:
    """`removed` is the `x` above, followed by the terms of the estimator's error in it."""
    return {
        "probability": rate,
        "stderr": stderr,
        "decided_by": verdict,
        "median": median,
        "removed": removed[0],
        "removed_stderr": np.hypot(np.linalg.norm(removed[1:]), from_fit),
    }
