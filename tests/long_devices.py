"""Long memory experiments whose rounds differ in known ways. It uses Stim alone."""

import functools

import lab
import numpy as np
import stim

ROUNDS = 60
PRIOR = lab.memory(3, ROUNDS)


def device(factors=(1.0,) * ROUNDS, p=0.004):
    """A device with uneven sites, whose round `r > 0` has `factors[r]` times their noise."""
    short = lab.uneven(lab.memory(3, 5, p=p), spread=0.4)
    (at,) = [k for k, item in enumerate(short) if isinstance(item, stim.CircuitRepeatBlock)]
    factors, result = np.asarray(factors[1:]), short[:at]
    for run in np.split(factors, np.flatnonzero(np.diff(factors)) + 1):
        result += lab.scaled(short[at].body_copy(), lambda *_, f=run[0]: f) * len(run)
    return result + short[at + 1 :]


def with_one_round(round_, factor, rounds=ROUNDS):
    return np.where(np.arange(rounds) == round_, factor, 1.0)


@functools.cache
def scattered():
    """A device on which every channel is drawn anew."""
    rng = np.random.default_rng(5)
    return lab.scaled(PRIOR.flattened(), lambda *_: rng.lognormal(0, 0.5))


def class_truth(circuit, classes):
    """The probability of each row of a table of classes, from Stim's own DEM."""
    means = {}
    dem = circuit.detector_error_model(approximate_disjoint_errors=True)
    for error in dem.flattened():
        if error.type == "error":
            key = tuple(t.val for t in error.targets_copy() if t.is_relative_detector_id())
            means[key] = means.get(key, 1.0) * (1 - 2 * error.args_copy()[0])
    return np.array([(1 - means[tuple(row)]) / 2 for row in classes["detectors"]])


def site_truth(circuit, sites):
    found = {}
    for name, qubits, total in lab.totals(circuit):
        found.setdefault((name, *qubits), []).append(total)
    rows = zip(sites["instruction"], sites["qubits"], strict=True)
    return np.array([np.mean(found[(name, *qubits)]) for name, qubits in rows])


def sigmas(table, truth):
    return (table["probability"] - truth) / table["stderr"]


def coverage(result, circuit):
    """For classes, channels and sites, how often 1.96 standard errors hold the truth."""
    pairs = (
        (result.classes, class_truth(circuit, result.classes)),
        (result.channels, lab.rates(circuit)),
        (result.sites, site_truth(circuit, result.sites)),
    )
    return [float(np.mean(np.abs(sigmas(*pair)) < 1.96)) for pair in pairs]
