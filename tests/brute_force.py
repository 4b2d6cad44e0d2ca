"""References that use nothing of the package: faults injected one by one, and their distribution.

A symptom is a bit mask over the detectors and then the observables. A channel is a list of
(probability, symptom) pairs that exclude each other.
"""

import random
from itertools import product

import numpy as np
import stim

PAULIS = {"DEPOLARIZE1": 3, "PAULI_CHANNEL_1": 3, "DEPOLARIZE2": 15, "PAULI_CHANNEL_2": 15}
HERALDED = ("HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1")


def masks(bits):
    return bits @ (1 << np.arange(bits.shape[1]))


def _single_groups(circuit):
    for op in circuit.flattened():
        noisy = stim.gate_data(op.name).is_noisy_gate or op.name == "MPAD"
        if op.name in ("E", "ELSE_CORRELATED_ERROR") or not noisy:
            yield op
            continue
        for group in op.target_groups():
            targets = stim.target_combined_paulis(group) if op.name == "MPP" else group
            yield stim.CircuitInstruction(op.name, targets, op.gate_args_copy())


def _faults(op):
    """Each fault of an instruction: its probability, and the instruction that makes it certain."""
    name, targets, args = op.name, op.targets_copy(), op.gate_args_copy()
    size = 4 if name in HERALDED else PAULIS.get(name, 1)
    chances = args if len(args) == size else [args[0] / size] * size
    if name in HERALDED:
        ones = np.eye(4).tolist()
        certain = [stim.CircuitInstruction(HERALDED[1], targets, one) for one in ones]
    elif name in PAULIS:
        words = list(product("IXYZ", repeat=len(targets)))[1:]
        paulis = [map(stim.target_pauli, [t.value for t in targets], word) for word in words]
        certain = [
            stim.CircuitInstruction("E", [t for t in each if not t.is_qubit_target], [1])
            for each in paulis
        ]
    else:
        certain = [stim.CircuitInstruction("E" if "ELSE" in name else name, targets, [1])]
    return zip(chances, certain, strict=True)


def channels_of(source):
    """The channels of a circuit or a DEM, without the faults of probability zero."""
    if isinstance(source, stim.DetectorErrorModel):
        return [
            _dem_channel(e, source.num_detectors) for e in source.flattened() if e.type == "error"
        ]
    ops = list(_single_groups(source))
    quiet = [stim.Circuit(str(op)).without_noise() for op in ops]
    before, after = [stim.Circuit()], [stim.Circuit()]
    for first, last in zip(quiet, quiet[::-1], strict=True):
        before.append(before[-1] + first)
        after.append(last + after[-1])
    channels, chain = [], None
    for at, op in enumerate(ops):
        data = stim.gate_data(op.name)
        noisy = data.is_noisy_gate or data.produces_measurements
        if not (noisy and op.gate_args_copy()) or op.name in ("I_ERROR", "II_ERROR"):
            continue
        if op.name != "ELSE_CORRELATED_ERROR":
            channels.append([])
        chain = channels[-1] if op.name == "E" else chain
        channel = chain if op.name == "ELSE_CORRELATED_ERROR" else channels[-1]
        left = 1 - sum(p for p, _ in channel)
        for chance, certain in _faults(op):
            if chance * left > 0:
                faulty = before[at].copy()
                faulty.append(certain)
                faulty += after[len(ops) - at - 1]
                flips = faulty.compile_detector_sampler().sample(1, append_observables=True)
                channel.append((chance * left, sum(1 << int(k) for k in np.flatnonzero(flips))))
    return channels


def _dem_channel(error, num_detectors):
    symptom = 0
    for target in error.targets_copy():
        if not target.is_separator():
            symptom ^= 1 << target.val + num_detectors * target.is_logical_observable_id()
    return [(p, symptom) for p in error.args_copy() if p > 0]


def convolved(channels, bits):
    """The probability of every pattern of the first `bits` detectors and observables."""
    index = np.arange(1 << bits)
    chance = 1.0 * (index == 0)
    for channel in channels:
        chance = chance + sum(p * (chance[index ^ s % (1 << bits)] - chance) for p, s in channel)
    return chance


def distribution(source):
    return convolved(channels_of(source), source.num_detectors + source.num_observables)


_MEASUREMENTS = [
    "M{} 0 !1 2",
    "MR{} 2 0 1",
    "H 0 1 2\nMX{} 0 1 !2",
    "H 0 1 2\nMRX{} 0 1 2",
    "H_YZ 0 1 2\nMY{} 1 0 2",
    "H_YZ 0 1 2\nMRY{} !0 1 2",
    "MZZ{} 0 1 !1 2 0 2",
    "H 0 1 2\nMXX{} 0 1 1 2 2 0",
    "H_YZ 0 1 2\nMYY{} 0 1 1 !2 0 2",
    "H 1\nH_YZ 2\nMPP{} Z0*X1*Y2 !X1 Y2*Z0",
    "M 0 1\nMPAD{} 0 1",
]
_TAGS = ["", "", "[cz]", "[a b;c]", "[100%d\\C (0.5) #\\B]", "[é{}]"]
NOISE = ("X_ERROR", "Y_ERROR", "Z_ERROR", *PAULIS, "E", *HERALDED)


def _noise(rng, names, strength):
    name, tag = rng.choice(names), rng.choice(_TAGS)
    if name == "E":
        links = [
            f"{'ELSE_CORRELATED_ERROR' if k else 'E'}{tag}({rng.uniform(0, strength / 3)}) "
            + " ".join(
                f"{rng.choice('XYZ')}{q}" for q in rng.choices(range(3), k=rng.randint(1, 3))
            )
            for k in range(rng.randint(1, 4))
        ]
        return "\n".join(links)
    size = 4 if name == HERALDED[1] else PAULIS[name] if name.startswith("PAULI") else 1
    chances = [rng.uniform(0, strength / size) * (rng.random() < 0.8) for _ in range(size)]
    targets = rng.sample(range(3), 2) * rng.randint(1, 2)
    return f"{name}{tag}({', '.join(map(str, chances))}) {' '.join(map(str, targets))}"


def random_circuit(seed, *, noise=NOISE, strength=0.2):
    """A small circuit with every kind of instruction, and at most 10 detectors and observables."""
    rng = random.Random(seed)

    def measured_round(detectors):
        gates = [
            f"{rng.choice(['CX', 'CZ', 'ISWAP', 'SQRT_XX', 'CY'])} {a} {b}\nC_XYZ {a}"
            for a, b in (rng.sample(range(3), 2) for _ in range(2))
        ]
        lines = ["R 0 1 2", rng.choice(["CX rec[-1] 1", "CY rec[-1] 2", "CX sweep[1] 0", "X 2"])]
        for gate in [*gates, *(str(stim.Circuit(g).inverse()) for g in gates[::-1])]:
            lines += [gate, _noise(rng, noise, strength), "TICK"][:: rng.choice([1, 1, 2])]
        flip = rng.choice(["", f"({rng.uniform(0, strength)})", f"[m]({rng.uniform(0, strength)})"])
        lines += [_noise(rng, noise, strength), rng.choice(_MEASUREMENTS).format(flip)]
        for k in range(detectors):
            records = " ".join(f"rec[-{r}]" for r in rng.sample(range(1, 7), rng.randint(1, 3)))
            lines.append(f"DETECTOR{rng.choice(_TAGS)}({k}, 0.123456789, 0) {records}")
        lines += [f"OBSERVABLE_INCLUDE({rng.randint(0, 1)}) rec[-2]", "SHIFT_COORDS(0, 0, 1)"]
        return "\n".join(lines)

    return stim.Circuit(f"""
        QUBIT_COORDS(0.123456789, 2) 1
        M 0 1 2
        {measured_round(2)}
        REPEAT{rng.choice(_TAGS)} {rng.randint(1, 2)} {{
            REPEAT {rng.randint(1, 2)} {{
                {measured_round(1)}
            }}
            I_ERROR[leak](0.1) 0
        }}
        {measured_round(2)}
    """)
