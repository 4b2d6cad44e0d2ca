"""Long memory experiments whose rounds differ in known ways. It uses Stim alone."""

import functools
import zlib

import lab
import numpy as np
import stim

ROUNDS = 60


@functools.cache
def _site_factor(*site):
    return np.random.default_rng(zlib.crc32(repr(site).encode())).lognormal(0, 0.4)


def device(prior, factor=lambda round_, name, qubits: 1.0):
    """A flat circuit with uneven sites, each channel times `factor`. Rounds count from 0."""
    lines, round_, has_detectors = [], 0, False
    for op in prior.flattened():
        if has_detectors and op.name not in ("DETECTOR", "SHIFT_COORDS"):
            round_, has_detectors = round_ + 1, False
        has_detectors |= op.name == "DETECTOR"
        if not op.name.startswith(("DEPOLARIZE", "X_ERROR")):
            lines.append(str(op))
            continue
        for group in op.target_groups():
            qubits = tuple(target.value for target in group)
            chance = op.gate_args_copy()[0] * _site_factor(op.name, qubits)
            chance *= factor(round_, op.name, qubits)
            lines.append(f"{op.name}({chance}) {' '.join(map(str, qubits))}")
    return stim.Circuit("\n".join(lines))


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
