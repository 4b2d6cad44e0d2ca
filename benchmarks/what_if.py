"""`predict(scale=...)` and the retune list, against rewritten circuits (docs/logical.md).

The rates of the rewritten circuits come from Stim and PyMatching alone.

Usage: python benchmarks/what_if.py scale | retune DISTANCE [DEVICES [FIRST_SEED]]
"""

import sys
import warnings

import numpy as np
import pymatching
import stim
from rare_events import sampled
from rare_postselected import hadamard

from stim_insitu import fit, predict
from stim_insitu._predict.rate_estimate import binomial

SHOTS = 200_000


def memory(distance, rate):
    """Stim's surface code memory, with `rate(tag, qubits)` as the probability of each site."""
    marks = {0.1: "gate", 0.2: "prepare", 0.3: "read", 0.4: "wait"}
    marked = stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=distance,
        after_clifford_depolarization=0.1,
        after_reset_flip_probability=0.2,
        before_measure_flip_probability=0.3,
        before_round_data_depolarization=0.4,
    )
    circuit = stim.Circuit()
    for op in marked.flattened():
        if op.name not in ("DEPOLARIZE1", "DEPOLARIZE2", "X_ERROR"):
            circuit.append(op)
            continue
        tag = "cx" if op.name == "DEPOLARIZE2" else marks[op.gate_args_copy()[0]]
        for group in op.target_groups():
            circuit.append(op.name, group, rate(tag, tuple(t.value for t in group)), tag=tag)
    return circuit


def device(distance, p, seed):
    """The probability of each site: `p` times a lognormal factor of spread 0.7."""
    rng, rates = np.random.default_rng(seed), {}
    memory(distance, lambda *site: rates.setdefault(site, p * rng.lognormal(0, 0.7)))
    return rates


def fitted(distance, p, rates, seed):
    shots = memory(distance, lambda *site: rates[site]).compile_detector_sampler(seed=seed)
    return fit(memory(distance, lambda *_: p), shots.sample(SHOTS), seed=seed)


def scale(distance=5, p=0.002, seed=100):
    """One device, known or fitted, under each of some scalings."""
    rates = device(distance, p, seed)
    sources = memory(distance, lambda *site: rates[site]), fitted(distance, p, rates, seed)
    for factors, by_hand in (
        ({}, lambda tag, qubits: 1),
        ({"two_qubit_gate": 0.5}, lambda tag, qubits: 0.5 if tag == "cx" else 1),
        ({"measurement": 3, "idle": 0.5}, lambda tag, qubits: {"read": 3, "wait": 0.5}.get(tag, 1)),
        ({"qubit:27": 4}, lambda tag, qubits: 4 if 27 in qubits else 1),
    ):
        circuit = memory(distance, lambda *site, factor=by_hand: rates[site] * factor(*site))
        counted = binomial(sampled(circuit, 2_000_000), 2_000_000)
        print(factors, "by hand {:.3g} ({:.3g} to {:.3g})".format(*counted))
        for name, source in zip(("known", "fitted"), sources, strict=True):
            print(f"  {name}: {predict(source, scale=factors, precision=0.05, seed=seed)}")


def errors_of(circuit):
    """The weight `-log(1 - 2p)` of each error, on the detectors of the memory's own basis."""
    places = circuit.get_detector_coordinates()
    checks = {tuple(at[:2]) for at in places.values() if at[2] == 0}
    own = [k for k, at in places.items() if tuple(at[:2]) in checks]
    names, weights = {f"D{k}": f"D{i}" for i, k in enumerate(own)} | {"L0": "L0"}, {}
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            key = " ".join(names[str(t)] for t in error.targets_copy() if str(t) in names)
            weights[key] = weights.get(key, 0) - np.log1p(-2 * error.args_copy()[0])
    weights.pop("", None)
    return weights


def dem_of(weights):
    lines = (f"error({max(0.0, -np.expm1(-w) / 2)}) {key}" for key, w in weights.items())
    return stim.DetectorErrorModel("\n".join(lines))


def exact_rate(weights):
    dem = dem_of(weights)
    size = dem.num_detectors
    logs, syndromes = np.zeros(2 << size), np.arange(1 << size)
    for key, weight in weights.items():
        logs[sum(1 << (size if name == "L0" else int(name[1:])) for name in key.split())] = -weight
    table = hadamard(np.exp((logs.sum() - hadamard(logs)) / 2)).reshape(2, -1)
    events = (syndromes[:, None] >> np.arange(size) & 1).astype(np.uint8)
    guess = pymatching.Matching(dem).decode_batch(events)[:, 0]
    return table[1 - guess, syndromes].sum() / table.sum()


def true_gains(before, afters, seed, shots=1_000_000):
    """The fall in the rate for each mended device: exact, or from shots that share most noise."""
    if dem_of(before).num_detectors <= 16:
        return 1 - np.array(list(map(exact_rate, afters))) / exact_rate(before)
    least = {key: min(each[key] for each in (before, *afters)) for key in before}
    shared, failures = dem_of(least).compile_sampler(seed=seed).sample(shots, bit_packed=True), []
    for weights in (before, *afters):
        rest = dem_of({key: weights[key] - least[key] for key in least})
        extra = rest.compile_sampler(seed=seed + 1).sample(shots, bit_packed=True)
        matching = pymatching.Matching(dem_of(weights))
        guess = matching.decode_batch(shared[0] ^ extra[0], bit_packed_shots=True)
        failures.append((guess != shared[1] ^ extra[1]).sum())
    return 1 - np.array(failures[1:]) / failures[0]


def retune(distance, devices=10, first_seed=100, p=0.003):
    """The first five entries, each put at the true median of its tag, and all five together."""
    distance, ratios = int(distance), {"known": [], "fitted": []}
    for seed in range(int(first_seed), int(first_seed) + int(devices)):
        rates = device(distance, p, seed)

        def mended(sites, rates=rates):
            medians = {s: np.median([v for k, v in rates.items() if k[0] == s[0]]) for s in sites}
            return memory(distance, lambda *key: medians.get(key, rates[key]))

        for name, source in (("known", mended([])), ("fitted", fitted(distance, p, rates, seed))):
            rows = list(predict(source, seed=seed).retune)[:5]
            sites = [(row["tag"], tuple(row["qubits"])) for row in rows]
            promised = [row["gain"] for row in rows]
            promised.append(1 - np.prod(1 - np.array(promised)))
            afters = [errors_of(mended(some)) for some in (*([site] for site in sites), sites)]
            gains = true_gains(errors_of(mended([])), afters, seed)
            ratios[name].append(promised / gains)
            pairs = ", ".join(f"{a:.1%} for {b:.1%}" for a, b in zip(promised, gains, strict=True))
            print(f"  {seed} {name}, promised: {pairs}", [site[0] for site in sites], flush=True)
    for name, found in ratios.items():
        for how, some in (("together", np.array(found)[:, 5]), ("alone", np.array(found)[:, :5])):
            print(
                f"{name}, {how}: promised over true {some.min():.2f} to {some.max():.2f}, median "
                f"{np.median(some):.2f}; {(abs(some - 1) <= 0.25).sum()} of {some.size} within 25%"
            )


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("scale", "retune"):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    {"scale": scale, "retune": retune}[sys.argv[1]](*sys.argv[2:])
