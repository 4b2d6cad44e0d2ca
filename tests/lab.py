"""A simulated lab for the tests of reports, Sinter and devices. It uses Stim alone."""

import zlib

import numpy as np
import pymatching
import stim

_SCALED = ("DEPOLARIZE1", "DEPOLARIZE2", "X_ERROR", "Z_ERROR")


def memory(distance=3, rounds=3, *, basis="z", p=0.004):
    return stim.Circuit.generated(
        f"surface_code:rotated_memory_{basis}",
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        after_reset_flip_probability=p,
        before_measure_flip_probability=p,
        before_round_data_depolarization=p,
    )


def scaled(circuit, factor, places=None):
    """The circuit with each channel multiplied by `factor(instruction, its qubits' places)`."""
    places = places or circuit.get_final_qubit_coordinates()
    result = stim.Circuit()
    for op in circuit:
        if isinstance(op, stim.CircuitRepeatBlock):
            result += scaled(op.body_copy(), factor, places) * op.repeat_count
        elif op.name in _SCALED:
            for group in op.target_groups():
                where = [places.get(target.value, target.value) for target in group]
                chance = min(0.2, op.gate_args_copy()[0] * factor(op.name, where))
                result.append(op.name, group, chance, tag=op.tag)
        else:
            result.append(op)
    return result


def uneven(circuit, *, spread=1.0, device=0):
    """The circuit on a device that has one log-normal factor for each instruction and place."""

    def factor(*site):
        return np.random.default_rng([device, zlib.crc32(repr(site).encode())]).lognormal(0, spread)

    return scaled(circuit, factor)


def events(circuit, shots, seed=1):
    return circuit.compile_detector_sampler(seed=seed).sample(shots)


def save(path, circuit, shots, seed=1):
    sampler = circuit.compile_detector_sampler(seed=seed)
    sampler.sample_write(shots, filepath=str(path), format="b8")


def stims_dem(circuit):
    return circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)


def mistakes(dem, detection_events, flips):
    """Which shots correlated PyMatching gets wrong."""
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    return (matching.decode_batch(detection_events, enable_correlations=True) != flips).any(axis=1)


def totals(circuit):
    """The instruction, qubits and total probability of each channel of the unrolled circuit."""
    return [
        (op.name, [target.value for target in group], sum(op.gate_args_copy()))
        for op in circuit.flattened()
        if op.name in _SCALED or op.name.startswith("PAULI_CHANNEL")
        for group in op.target_groups()
    ]


def rates(circuit):
    return np.array([total for _, _, total in totals(circuit)])
