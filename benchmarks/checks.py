"""Reproduces the figures of docs/check.md. Times are CPU seconds on one thread.

Usage: python benchmarks/checks.py NAME [ARGUMENT ...]

NAME is one of: false_alarms [SHOTS [RUNS]], crosstalk, bursts, drift, decoding,
leaky [RUNS [DISTANCE [ROUNDS [SHOTS]]]], hardware [PATTERN ...], sycamore [PATTERN ...],
speed DISTANCE, folded ROUNDS SHOTS [RUNS [DISTANCE]].
"""

import resource
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import common
import numpy as np
import pymatching
import stim
from common import memory

from stim_insitu import InsituWarning, add_channel, check, fit, simulate_device

SHOTS = 100_000
FIRST_SEED = 1000


def surface(distance=5):
    return memory(distance)


def seeds(runs):
    return range(FIRST_SEED, FIRST_SEED + int(runs))


def device(seed, scale=1.0):
    return simulate_device(surface(), scale=scale, seed=seed)


def sample(circuit, shots, seed):
    return circuit.compile_detector_sampler(seed=seed).sample(shots)


def lines(circuit):
    """The detectors, probability and tag of each line of Stim's DEM."""
    for line in circuit.detector_error_model(approximate_disjoint_errors=True).flattened():
        if line.type == "error":
            detectors = [t.val for t in line.targets_copy() if t.is_relative_detector_id()]
            yield detectors, line.args_copy()[0], line.tag


def mistakes(dem, events, flips):
    """The numbers of shots that plain and correlated PyMatching get wrong."""
    counts = []
    for correlated in (False, True):
        matching = pymatching.Matching.from_detector_error_model(
            dem, enable_correlations=correlated
        )
        guesses = matching.decode_batch(events, enable_correlations=correlated)
        counts.append(int((guesses != flips).any(axis=1).sum()))
    return np.array(counts)


def false_alarms(shots=10_000, runs=100):
    """A correct model, with a new device in every run."""
    alarms, tests, layers = 0, Counter(), 0
    for seed in seeds(runs):
        result = check(surface(), sample(device(seed), int(shots), seed + int(shots)))
        alarms, layers = alarms + (not result.consistent), layers + result.layer_drift
        tests.update(row["test"] for row in result.tests if row["verdict"] == "failed")
    print(f"{shots} shots: inconsistent in {alarms} of {runs} {dict(tests)}; layer drift {layers}")


def crosstalk(runs=20):
    """An undeclared XX of probability 0.002 on two data qubits far apart, in the third round."""
    places = surface().get_final_qubit_coordinates()
    data = [q for q, (x, _) in places.items() if x % 2]
    far = [(a, b) for a in data for b in data if np.hypot(*np.subtract(places[a], places[b])) >= 6]
    first, errors, entries = 0, [], []
    for seed in seeds(runs):
        a, b = far[np.random.default_rng(seed).integers(len(far))]
        truth = add_channel(device(seed), [(0.002, {14: f"X{a}*X{b}"})], tag="hidden")
        (hidden,) = [detectors for detectors, _, tag in lines(truth) if tag == "hidden"]
        table = check(surface(), sample(truth, SHOTS, seed)).unmodelled
        entries.append(len(table))
        if len(table) and table[0]["detectors"] == hidden:
            first += 1
            errors.append(abs(table[0]["probability"] / 0.002 - 1))
        else:
            print(f"missed X{a}*X{b}, which flips {hidden}")
    print(f"first, with exactly its detectors, in {first} of {runs}; entries {Counter(entries)}")
    print(f"within 25% in {sum(e < 0.25 for e in errors)}; off by {np.mean(errors):.1%} on average")
    print(f"and by {max(errors):.1%} at most")


def bursts(runs=10):
    """Twenty times the noise in 0.1% of the shots."""
    found = others = 0
    errors = []
    for seed in seeds(runs):
        truth, rates = device(seed), Counter()
        for detectors, probability, _ in lines(truth):
            rates[tuple(detectors)] += probability * (1 - 2 * rates[tuple(detectors)])
        clean = sample(truth, SHOTS, seed)
        at = np.random.default_rng(seed).choice(SHOTS, SHOTS // 1000, replace=False)
        shots = clean.copy()
        shots[at] = sample(device(seed, 20), len(at), seed + 1)
        result = check(surface(), shots)
        hits = int(np.isin(result.outlier_shots, at).sum())
        found, others = found + hits, others + len(result.outlier_shots) - hits
        fits = fit(surface(), clean), result.fit, fit(surface(), shots, drop_outliers=True)
        true = np.array([rates[tuple(row)] for row in result.fit.classes["detectors"]])
        errors.append([np.abs(f.classes["probability"] / true - 1).mean() for f in fits])
    print(f"found {found} of {int(runs) * SHOTS // 1000} bursts, and listed {others} other shots")
    print(
        "mean relative error of a class: {:.4f} clean, {:.4f} kept, {:.4f} dropped".format(
            *np.mean(errors, axis=0)
        )
    )


def drift(runs=10):
    """All noise rises evenly over the shots, in ten steps."""
    for rise in (0.3, 0.03):
        reported = listed = 0
        for seed in seeds(runs):
            steps = enumerate(np.linspace(1, 1 + rise, 10))
            shots = [sample(device(seed, scale), SHOTS // 10, 10 * seed + k) for k, scale in steps]
            result = check(surface(), np.vstack(shots))
            reported, listed = reported + result.drift, listed + len(result.unmodelled)
        print(f"a rise of {rise:.0%}: drift in {reported} of {runs}; {listed} unmodelled errors")


def leaky(runs=10, distance=5, rounds=10, shots=50_000):
    """Uneven leakage in the tests' frame simulation, and then an undeclared pair beside it."""
    sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
    from leaky_frames import leaky_shots

    prior, shots = memory(int(distance), int(rounds), p=0.002), int(shots)
    per_round = int(distance) ** 2 - 1
    fold, chance = ("on", 0.002) if int(rounds) > 20 else ("off", 0.005)
    for partners in ("depolarized", "dephased", "skipped"):
        seen = Counter()
        for seed in seeds(runs):
            rng = np.random.default_rng(seed)
            gate = 4e-4 * rng.lognormal(0, 0.8, prior.num_qubits)
            truth = common.uneven(prior, seed)
            found = leaky_shots(
                truth, 2 * shots, partners=partners, seed=seed, gate=gate, seepage=0.08
            )
            own, unseen = np.split(found.events, 2)
            result = check(prior, own, fold=fold, leakage="on")
            for name, each in (("own", result), ("unseen", check(result, unseen))):
                seen.update(f"{name} {r['test']}" for r in each.tests if r["verdict"] == "failed")
                seen[f"{name} inconsistent"] += not each.consistent
                seen[f"{name} entries"] += len(each.unmodelled)
                seen[f"{name} layers"] += each.layer_drift
                seen[f"{name} common factor"] += any("distant" in text for text in each.findings)
            pair = [2 * per_round + 1, 4 * per_round - 2]
            shifts = range(0, (int(rounds) - 6) * per_round, per_round) if fold == "on" else [0]
            for shift in shifts:
                own[np.ix_(rng.random(shots) < chance, np.add(pair, shift))] ^= True
            listed = check(prior, own, fold=fold).unmodelled["detectors"]
            seen["pair alone"] += [np.diff(row).tolist() for row in listed] == [[pair[1] - pair[0]]]
        print(f"{partners}, {runs} runs: {dict(+seen)}", flush=True)


def hardware(*patterns):
    """What is found in real shots, without leakage and with it."""
    for name, _, circuit, events, _ in common.real_experiments(patterns):
        pauli, result = (check(circuit, events, leakage=each) for each in ("off", "auto"))
        failed = [row["test"] for row in result.tests if row["verdict"] == "failed"]
        print(f"{name}: {len(pauli.unmodelled)} entries, then {len(result.unmodelled)}; {failed}")
        print(" ", *result.findings[:1], flush=True)


def sycamore(*patterns):
    """Each half of the shots is decoded with a fit of the other, without and with added errors."""
    for path, circuit, events, flips in common.sycamore():
        if patterns and not any(pattern in path.name for pattern in patterns):
            continue
        print(path.name)
        for add in (False, True):
            fits = [fit(circuit, events[k::2], leakage="off", add_unmodelled=add) for k in (1, 0)]
            dems = [stim.DetectorErrorModel(each.dem_text(choice="fit")) for each in fits]
            wrong = sum(mistakes(dems[k], events[k::2], flips[k::2]) for k in (0, 1))
            print(f"  add_unmodelled={add}: mistakes {wrong[0]} plain, {wrong[1]} correlated")


def decoding(runs=3):
    """Unseen shots of a device with XX crosstalk of 0.01 along its shortest logical error."""
    wrong = np.zeros((2, 2), int)
    for seed in seeds(runs):
        truth = add_channel(device(seed), [(0.01, {14: "X5*X49"})])
        seen, sampler = sample(truth, SHOTS, seed), truth.compile_detector_sampler(seed=seed + 1)
        unseen = sampler.sample(SHOTS, separate_observables=True)
        wrong += [mistakes(fit(surface(), seen, add_unmodelled=add).dem, *unseen) for add in (0, 1)]
    print(
        f"mistakes in {int(runs) * SHOTS} shots, plain and correlated: {wrong[0]}; added {wrong[1]}"
    )


def speed(distance):
    """The check of a fit that is already made, with one error between the ends of the circuit."""
    circuit = surface(int(distance))
    shots = circuit.compile_detector_sampler(seed=1).sample(SHOTS, bit_packed=True)
    shots[np.ix_(np.random.default_rng(1).random(SHOTS) < 0.002, [0, shots.shape[1] - 2])] ^= 1
    small = surface(3)
    check(small, sample(small, 1000, 0))  # Loads the compiled code.
    fitted = fit(circuit, shots, bit_packed=True, solver="analytic")
    start = time.process_time()
    result = check(fitted, shots, bit_packed=True)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{circuit.num_detectors} detectors: {seconds:.1f} s; peak {peak >> 10} MB with the fit")
    print(result)


def folded(rounds, shots, runs=20, distance=5):
    """False alarms in a long experiment, and then one undeclared error in every round."""
    prior = memory(int(distance), int(rounds))
    per_round, alarms = int(distance) ** 2 - 1, Counter()
    for seed in seeds(runs):
        shots_taken = sample(common.uneven(prior, seed), int(shots), seed)
        result = check(prior, shots_taken, fold="on")
        alarms.update(row["test"] for row in result.tests if row["verdict"] == "failed")
        alarms.update(["any"] * (not result.consistent) + ["layers"] * result.layer_drift)
    print(f"{runs} correct models: {dict(alarms) or 'no alarm'}")
    first = np.arange(per_round, prior.num_detectors - 4 * per_round, per_round)
    fires = np.random.default_rng(0).random((int(shots), len(first))) < 0.001
    for offset in (0, 3 * per_round - 1):
        shots_taken[:, first + offset] ^= fires
    print(check(prior, shots_taken, fold="on").unmodelled.to_text())


if __name__ == "__main__":
    warnings.simplefilter("ignore", InsituWarning)
    jobs = (
        false_alarms,
        crosstalk,
        bursts,
        drift,
        leaky,
        hardware,
        sycamore,
        decoding,
        speed,
        folded,
    )
    job = {job.__name__: job for job in jobs}.get("".join(sys.argv[1:2]))
    if job is None:
        sys.exit(__doc__)
    job(*sys.argv[2:])
