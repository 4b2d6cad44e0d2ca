"""Tables of an estimate's rates, each with its standard error and what decided it."""

from typing import Any

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, Ragged, label, sum_by
from stim_insitu._base.table import Table
from stim_insitu._estimate.estimate import HIDDEN, LOST, PLAIN, Rates, summing
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.model import Model
from stim_insitu._model.names import Names
from stim_insitu._model.operations import OPERATIONS, operation_of_channels

_VERDICTS = np.array(["data", "prior", "fixed", "saturated"])
# The prior has not decided a rate if the error that it leaves is below this share of the rate.
# The bound is stricter where the classes alone do not fix the rate.
_SLIGHT, _SLIGHT_IF_SPLIT = 0.1, 0.03


def rate_columns(
    estimate: Rates, group: Ints, values: Floats, slopes: Array | None = None
) -> dict[str, Any]:
    """The columns that every table has, for values that are sums of faults over groups.

    Args:
        group: The row that each fault counts towards, or -1.
        slopes: The derivative of that row's value by the fault's probability; by default one.
    """
    model, size = estimate.model, len(values)
    matrix = summing(group, size, np.ones(len(group)) if slopes is None else slopes)
    stderr, from_prior = estimate.errors(matrix)

    def any_of(faults: Array) -> Array:
        return sum_by(group + 1, faults, size + 1)[1:] > 0

    fitted, classes = ~estimate.fixed, model.class_of_fault
    low, high = np.full(model.num_classes + 1, size), np.full(model.num_classes + 1, -1)
    np.minimum.at(low, classes[fitted], group[fitted])
    np.maximum.at(high, classes[fitted], group[fitted])
    identifiable = ~any_of(fitted & ((classes < 0) | (low != high)[classes]))
    of_saturated = fitted & np.append(estimate.saturated, False)[classes]
    saturated, hidden = any_of(of_saturated), np.zeros(size, bool)
    if (sight := estimate.sight) is not None:
        # What detectors that were left out would have seen decides a row only if it is all of it.
        identifiable &= ~any_of(fitted & (sight != PLAIN))
        unseen = ~any_of(fitted & (classes >= 0) & (sight != HIDDEN) & (sight != LOST))
        saturated = any_of(of_saturated & (sight != LOST)) | (unseen & any_of(of_saturated))
        hidden = unseen & any_of(fitted & (sight == HIDDEN))
    slight = from_prior < values * np.where(identifiable, _SLIGHT, _SLIGHT_IF_SPLIT)
    by_prior = ((2 * from_prior**2 > stderr**2) & ~slight) | hidden
    verdict = np.select([~any_of(fitted), saturated, by_prior], [2, 3, 1], 0)
    return {
        "probability": values,
        "stderr": np.where(saturated, np.nan, stderr),
        "decided_by": _VERDICTS[verdict],
        "identifiable": identifiable,
    }


def class_table(estimate: Rates) -> Table:
    model, probabilities = estimate.model, estimate.probabilities
    real = model.num_classes

    def chances(faults: Floats) -> Floats:
        inverted = sum_by(model.class_of_symptom + 1, model.inverted_symptoms(faults), real + 1)
        chance = probability_of(model.class_weights(faults)[:real])
        return np.where(inverted[1 : real + 1] % 2 == 1, 1 - chance, np.maximum(chance, 0))

    values = chances(probabilities)
    slopes = model.slots.slopes(probabilities) * np.abs(1 - 2 * values)[model.class_of_fault]
    return Table(
        {
            "detectors": model.classes.take(np.arange(real)).to_lists,
            **rate_columns(estimate, model.class_of_fault, values, slopes),
            "prior": lambda: chances(model.faults.prior),
        }
    )


def _names(estimate: Rates, channels: Ints) -> dict[str, Any]:
    table = estimate.model.channels
    kinds = [table.kinds[k] for k in table.kind[channels].tolist()]
    return {"instruction": [k.instruction for k in kinds], "tag": [k.tag for k in kinds]}


def channel_table(estimate: Rates) -> Table:
    model = estimate.model
    faults, channels = model.faults, model.channels
    # The links of a chain may repeat a Pauli, and then they are reported as one.
    entry = label(faults.channel, faults.pauli)
    first = np.unique(entry, return_index=True)[1]
    totals = sum_by(entry, estimate.probabilities, len(first))
    order = np.argsort(first)
    rows = Ragged.from_pairs(faults.channel[first[order]], order, len(channels))
    found: dict[str, Any] = {}

    def by_pauli(column: str) -> list[dict[str, Any]]:
        if not found:
            found.update(rate_columns(estimate, entry, totals))
        names = [faults.paulis[k] for k in faults.pauli[first[rows.values]].tolist()]
        pairs = list(zip(names, found[column][rows.values].tolist(), strict=True))
        starts = rows.starts.tolist()
        return [dict(pairs[starts[i] : starts[i + 1]]) for i in range(len(channels))]

    table = Table(
        {
            **_names(estimate, np.arange(len(channels))),
            "qubits": channels.qubits.to_lists,
            "layer": channels.layer,
            **rate_columns(estimate, faults.channel, model.sum_by_channel(estimate.probabilities)),
            "prior": model.sum_by_channel(faults.prior),
            "paulis": lambda: by_pauli("probability"),
            "pauli_stderr": lambda: by_pauli("stderr"),
            "pauli_decided_by": lambda: by_pauli("decided_by"),
            "operation": lambda: [OPERATIONS[k] for k in operation_of_channels(model).tolist()],
        }
    )
    return Names.of(model).with_coordinates(table)


def counted_channels(estimate: Rates, group: Ints) -> Bools:
    """The channels that count in their group's mean.

    Those that only dead detectors see have no rate, and count only in a group that has no other.
    """
    model, sight = estimate.model, estimate.sight
    if sight is None:
        return np.ones(len(group), bool)
    lost = model.sum_by_channel(sight == LOST) > 0
    lost &= model.sum_by_channel(model.detectable & (sight != LOST)) == 0
    others = np.bincount(group, ~lost & (model.sum_by_channel(model.detectable) > 0))
    return np.asarray(~lost | (others == 0)[group])


def mean_table(
    estimate: Rates,
    group: Ints,
    *,
    show: str | None = None,
    copies: Ints | None = None,
    factors: Floats | None = None,
    shares: Floats | None = None,
) -> Table:
    """The mean total probability of the channels in each group, with their `qubits` or `layer`.

    Args:
        copies: How many channels each one stands for; by default one.
        factors: The mean factor on the fitted rates of those channels; by default one.
        shares: To average over something other than channels, how much of one each channel is.
    """
    model = estimate.model
    example = np.unique(group, return_index=True)[1]
    copies = np.ones(len(group), np.int64) if copies is None else copies
    shares = np.ones(len(group)) if shares is None else shares
    members = np.bincount(group, copies * shares).round().astype(np.int64)
    of_fault = group[model.faults.channel]
    times = counted_channels(estimate, group) * copies
    number, times = np.bincount(group, times * shares), times[model.faults.channel]
    scale = times if factors is None else times * factors[model.faults.channel]

    def mean(values: Floats) -> Floats:
        return sum_by(of_fault, values, len(members)) / number

    columns = _names(estimate, example)
    if show == "qubits":
        columns["qubits"] = model.channels.qubits.take(example).to_lists
    elif show == "layer":
        columns["layer"] = model.channels.layer[example]
    values = mean(estimate.probabilities * scale)
    rates = rate_columns(estimate, of_fault, values, scale / number[of_fault])
    prior = mean(model.faults.prior * times)
    return Table({**columns, "channels": members, **rates, "prior": prior})


def detector_weights(model: Model, probabilities: Floats) -> tuple[Floats, Floats]:
    """For each detector, the weight of the errors that flip it, and how many are inverted."""
    flips = model.symptoms.where(model.symptoms.values < model.num_detectors)
    weight, inverted = (
        sum_by(flips.values, values[flips.rows], model.num_detectors)
        for values in (model.symptom_weights(probabilities), model.inverted_symptoms(probabilities))
    )
    return weight, inverted


def ranked_sites(sites: Table) -> Table:
    """The sites that differ from their prior by over 1.96 standard errors, in log rate.

    They are sorted by the end of the ratio's 95% interval that is nearer to one, so that a site
    comes first for being far off, and not merely for being well measured.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = sites["probability"] / sites["prior"]
        width = sites["stderr"] / sites["probability"]
        sigmas = np.log(ratio) / width
        bound = np.abs(np.log(ratio)) - 1.96 * width
    bound = np.where(sites["decided_by"] == "saturated", np.inf, np.nan_to_num(bound, nan=-1))
    bound[sites["decided_by"] == "fixed"] = -1
    order = np.argsort(-bound, kind="stable")[: int((bound > 0).sum())]
    columns = {name: sites[name] for name in sites.columns}
    return Table({**columns, "ratio": ratio, "sigmas": sigmas}).take(order)
