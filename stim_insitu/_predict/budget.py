"""The error budget: the rate's sensitivity to each kind of channel, gate site and qubit."""

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._leakage.rates import GATE, MEASUREMENT, NAMES, START
from stim_insitu._model.read.dem_text import target_texts
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.prediction import Budget, Share
from stim_insitu._predict.rate_estimate import LogGradient

# The name of leakage among the kinds.
LEAKAGE = "leakage"


def error_budget(noise: NoiseSampler, sensitivity: LogGradient) -> Budget:
    """Sums the faults' sensitivities over each group of channels.

    A qubit's leakage counts as one more channel, whose strength is the chance to leak.
    """
    model, channels = noise.model, noise.model.channels
    leaky = np.zeros(0, np.int64) if noise.leakage is None else noise.leakage.leaky_qubits

    def of_channels(row: Floats) -> Floats:
        faults, table = np.split(row, [len(noise.probabilities)])
        leaks = table.reshape(-1, len(NAMES))[leaky][:, [START, GATE, MEASUREMENT]].sum(axis=1)
        return np.append(model.sum_by_channel(faults * noise.probabilities), leaks)

    by_channel = np.array(list(map(of_channels, (sensitivity.gradient, *sensitivity.influence))))
    every = np.arange(len(channels) + len(leaky))
    kinds = {k: (str(channels.kinds[k]), ()) for k in np.unique(channels.kind).tolist()}
    numbers, examples = np.unique(channels.site, return_index=True)
    places = channels.qubits.take(examples).to_lists()
    if model.template is None:  # A DEM has no qubits, so a site goes by its first error.
        texts = target_texts(channels.generators.take(examples), model.num_detectors)
    else:
        texts = [" ".join(map(str, qubits)) for qubits in places]
    sites = {
        int(site): (f"{kinds[channels.kind[example]][0]} {text}".strip(), tuple(qubits))
        for site, example, text, qubits in zip(numbers, examples, texts, places, strict=True)
    }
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
        total=_shares(by_channel, every, np.zeros_like(every), {0: ("all noise", ())})[0],
        kinds=_shares(by_channel, every, kind, dict(kinds)),
        sites=_shares(by_channel, every, site, sites),
        qubits=_shares(by_channel, owner, qubit, dict(qubits)),
    )


def _shares(
    by_channel: Floats, channel: Array, group: Ints, names: dict[int, tuple[str, tuple[int, ...]]]
) -> tuple[Share, ...]:
    """Adds `channel[i]` to `group[i]`. Row 0 is the sensitivity, and the rest give its error."""
    sums = np.array([sum_by(group, row[channel], max(names, default=0) + 1) for row in by_channel])
    errors = np.linalg.norm(sums[1:], axis=0)
    shares = [Share(*names[k], float(sums[0, k]), float(errors[k])) for k in names]
    return tuple(sorted(shares, key=lambda share: -share.sensitivity))
