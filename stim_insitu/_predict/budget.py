"""The error budget: the rate's sensitivity to each operation, kind of channel, site and qubit."""

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._base.table import Table
from stim_insitu._estimate.estimate import root_mean_square, summing
from stim_insitu._leakage.rates import LEAK_COLUMNS, NAMES
from stim_insitu._model.model import Model
from stim_insitu._model.operations import OPERATIONS, operation_of_channels
from stim_insitu._model.read.dem_text import target_texts
from stim_insitu._model.sites import qubit_places
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.prediction import Budget, Share
from stim_insitu._predict.rate_estimate import LogGradient

# The name of leakage among the kinds and the operations.
LEAKAGE = "leakage"

Named = tuple[str, tuple[int, ...]]  # A group's name, and its qubits.


def error_budget(noise: NoiseSampler, sensitivity: LogGradient) -> Budget:
    """Sums the faults' sensitivities over each group of channels.

    A qubit's leakage counts as one more channel, whose strength is the chance to leak.
    """
    model, channels = noise.model, noise.model.channels
    leaky = np.zeros(0, np.int64) if noise.leakage is None else noise.leakage.leaky_qubits
    places = qubit_places(model.source)

    def of_channels(row: Floats) -> Floats:
        faults, table = np.split(row, [len(noise.probabilities)])
        leaks = table.reshape(-1, len(NAMES))[leaky][:, LEAK_COLUMNS].sum(axis=1)
        return np.append(model.sum_by_channel(faults * noise.probabilities), leaks)

    def shares(channel: Array, group: Ints, names: dict[int, Named]) -> tuple[Share, ...]:
        sums = _sums(by_channel, channel, group, max(names, default=0) + 1)
        errors = np.linalg.norm(sums[1:], axis=0)
        found = [
            Share(name, at, float(sums[0, k]), float(errors[k]), coordinates_of(places, at))
            for k, (name, at) in names.items()
        ]
        return tuple(sorted(found, key=lambda share: -share.sensitivity))

    by_channel = np.array(list(map(of_channels, (sensitivity.gradient, *sensitivity.influence))))
    every = np.arange(len(channels) + len(leaky))
    kinds = {k: (str(channels.kinds[k]), ()) for k in np.unique(channels.kind).tolist()}
    numbers, examples = np.unique(channels.site, return_index=True)
    sites = dict(zip(numbers.tolist(), site_names(model, examples), strict=True))
    kind = np.append(channels.kind, np.full(len(leaky), len(channels.kinds)))
    site = np.append(channels.site, channels.site.max(initial=-1) + 1 + np.arange(len(leaky)))
    leaking = zip(site[len(channels) :].tolist(), leaky.tolist(), strict=True)
    sites |= {number: (f"{LEAKAGE} {q}", (q,)) for number, q in leaking}
    if len(leaky):
        kinds[len(channels.kinds)] = LEAKAGE, ()
    owner = np.append(channels.qubits.rows, every[len(channels) :])
    qubit = np.append(channels.qubits.values, leaky)
    qubits = {q: (f"qubit {q}", (q,)) for q in np.unique(qubit).tolist()}
    return Budget(
        total=shares(every, np.zeros_like(every), {0: ("all noise", ())})[0],
        kinds=shares(every, kind, dict(kinds)),
        sites=shares(every, site, sites),
        qubits=shares(owner, qubit, dict(qubits)),
        operations=_operations(noise, sensitivity.gradient, by_channel),
    )


def site_names(model: Model, examples: Ints) -> list[Named]:
    """The sites of these channels. A DEM has no qubits, so there a site goes by its example."""
    channels = model.channels
    places = channels.qubits.take(examples).to_lists()
    if model.template is None:
        texts = target_texts(channels.generators.take(examples), model.num_detectors)
    else:
        texts = [" ".join(map(str, qubits)) for qubits in places]
    return [
        (f"{channels.kinds[kind]} {text}".strip(), tuple(qubits))
        for kind, text, qubits in zip(channels.kind[examples].tolist(), texts, places, strict=True)
    ]


def coordinates_of(
    places: dict[int, tuple[float, ...]], qubits: tuple[int, ...]
) -> tuple[tuple[float, ...], ...]:
    """Each qubit's coordinates, which are empty if it has none."""
    return tuple(places.get(qubit, ()) for qubit in qubits)


def _sums(by_channel: Floats, channel: Array, group: Ints, size: int) -> Floats:
    """Adds `channel[i]` to `group[i]`. Row 0 is the sensitivity, and the rest give its error."""
    return np.array([sum_by(group, row[channel], size) for row in by_channel])


def _operations(noise: NoiseSampler, gradient: Floats, by_channel: Floats) -> Table:
    """Each operation's sensitivity `s`, and its share `s / sum(s)`.

    A draw of the fit's error moves `s` by the gradient times the draw, over that operation's rates.
    """
    model, size, leakage = noise.model, len(OPERATIONS), OPERATIONS.index(LEAKAGE)
    of_channel = operation_of_channels(model)

    def with_leakage(operations: Ints, length: int) -> Ints:
        return np.append(operations, np.full(length - len(operations), leakage))

    group = with_leakage(of_channel, by_channel.shape[1])
    sums = _sums(by_channel, np.arange(len(group)), group, size)
    values, errors = sums[0], sums[1:].T
    draws = np.zeros((size, 1))
    if noise.deviations is not None:
        of_parameter = with_leakage(of_channel[model.faults.channel], len(gradient))
        draws = summing(of_parameter, size, gradient) @ noise.deviations
    total = values.sum() if values.sum() > 0 else np.nan
    share = values / total

    def of_share(changes: Floats) -> Floats:
        return np.asarray((changes - share[:, None] * changes.sum(axis=0)) / total)

    stderr = np.hypot(np.linalg.norm(of_share(errors), axis=1), root_mean_square(of_share(draws)))
    rows = np.unique(group)
    rows = rows[np.argsort(-values[rows], kind="stable")]
    return Table(
        {
            "operation": [OPERATIONS[k] for k in rows],
            "share": share[rows],
            "stderr": stderr[rows],
            "sensitivity": values[rows],
            "sensitivity_stderr": np.linalg.norm(errors, axis=1)[rows],
        }
    )
