"""A repetition code whose rounds are decoded one by one, so that its rates have closed forms."""

import stim
from scipy.stats import binom

IDLE, GATE, READOUT = 0.06, 0.02, 0.12


def memory(distance, rounds, *, idle=IDLE, gate=GATE, readout=READOUT, first=0):
    """Data qubits flip in each round and at readout. Its qubits start at coordinate `first`."""
    data, checks = range(0, 2 * distance, 2), range(1, 2 * distance - 1, 2)
    on_data, count = " ".join(map(str, data)), len(checks)
    lines = [f"QUBIT_COORDS({first + q}) {q}" for q in range(2 * distance - 1)]
    for turn in range(rounds):
        lines += [f"X_ERROR[idle]({idle}) {on_data}", f"X_ERROR[one_qubit_gate]({gate}) {on_data}"]
        lines += [f"CX {q - 1} {q} {q + 1} {q}" for q in checks]
        lines += ["TICK", f"MR {' '.join(map(str, checks))}"]
        lines += ["TICK"]
        for k in range(-count, 0):
            lines += [f"DETECTOR({k}, {turn}) rec[{k}]" + (f" rec[{k - count}]" if turn else "")]
    lines += [f"M({readout}) {on_data}"]
    for k in range(-count, 0):
        lines += [f"DETECTOR({k}, {rounds}) rec[{k}] rec[{k - 1}] rec[{k - distance}]"]
    return stim.Circuit("\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1]"]))


def majority(distance, flip):
    return binom.sf(distance // 2, distance, flip)


def per_round(distance, idle=IDLE, gate=GATE):
    return majority(distance, idle + gate - 2 * idle * gate)


def with_shots(circuit, device=None, shots=20_000):
    sampler = (device or circuit).compile_detector_sampler(seed=circuit.num_detectors)
    return circuit, *sampler.sample(shots, separate_observables=True)


def holds(interval, value):
    """Whether the value is within five standard errors, as the 95% interval gives them."""
    down, up = interval.value - interval.low, interval.high - interval.value
    return interval.value - 2.55 * down <= value <= interval.value + 2.55 * up
