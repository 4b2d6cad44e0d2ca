"""A small device whose qubits can be made worse, for the tests of tracking."""

from functools import cache

import numpy as np
import stim

PRIOR = stim.Circuit.generated(
    "repetition_code:memory",
    distance=5,
    rounds=3,
    after_clifford_depolarization=0.01,
    before_round_data_depolarization=0.01,
    before_measure_flip_probability=0.01,
)
DEM = PRIOR.detector_error_model(decompose_errors=True)


@cache
def device(factor=1.0, qubit=None):
    """The circuit with all noise on a qubit, or on all of them, so many times as high."""
    circuit = stim.Circuit()
    for op in PRIOR.flattened():
        if not (stim.gate_data(op.name).is_noisy_gate and op.gate_args_copy()):
            circuit.append(op)
            continue
        for group in op.target_groups():
            is_hit = qubit is None or qubit in [target.value for target in group]
            circuit.append(op.name, group, op.gate_args_copy()[0] * (factor if is_hit else 1))
    return circuit


def shots(number, factor=1.0, qubit=None, *, seed):
    return device(factor, qubit).compile_detector_sampler(seed=seed).sample(number)


def save(path, events):
    np.packbits(events, axis=1, bitorder="little").tofile(path)
    return str(path)


def fractions(dem):
    """How often a DEM fires each detector."""
    means = np.ones(dem.num_detectors)
    for error in dem.flattened():
        if error.type == "error":
            targets = [t.val for t in error.targets_copy() if t.is_relative_detector_id()]
            odd = np.bincount(targets, minlength=len(means)) % 2 == 1
            means[odd] *= 1 - 2 * error.args_copy()[0]
    return (1 - means) / 2


def distance(dem, circuit):
    """The largest relative error of a DEM's detection fractions."""
    return np.abs(
        fractions(dem) / fractions(circuit.detector_error_model(approximate_disjoint_errors=True))
        - 1
    ).max()
