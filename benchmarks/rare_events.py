"""Reproduces the figures of docs/logical.md, and those of docs/paper.md that name this script.

Times are CPU seconds on one thread.

Usage: python benchmarks/rare_events.py NAME [ARGUMENT ...]
"""

import contextlib
import io
import math
import sys
import tempfile
import time
import warnings

import common
import numpy as np
import pymatching
import stim
from common import memory

from stim_insitu import (
    Leakage,
    fit,
    generate,
    logical_classes,
    predict,
    simulate_device,
    with_leakage,
)
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._predict.prediction import per_round
from stim_insitu._predict.rate_estimate import binomial


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def surface(distance, p):
    return memory(distance, p=p)


def uneven(circuit, rng):
    """Each gate site times a lognormal factor of spread 1, and each fault one of spread 0.3."""
    model = Model(circuit)
    site = model.channels.site[model.faults.channel]
    factors = rng.lognormal(0, 1, site.max() + 1)[site] * rng.lognormal(0, 0.3, len(site))
    return stim.Circuit(circuit_text_with(model, model.faults.prior * factors))


def gaussian(circuit, seed, *, by_qubit):
    """The paper's true noise: each qubit or each Pauli at its prior, give or take half of that."""
    spreads = {"spread": 0.5 * by_qubit, "pauli_spread": 0.5 * (not by_qubit)}
    return simulate_device(circuit, distribution="normal", seed=seed, **spreads)


def sampled(circuit, shots, dem=None):
    """The failures of PyMatching on Stim's own samples, with none of this package in between."""
    dem = dem or circuit.detector_error_model(
        decompose_errors=True, approximate_disjoint_errors=True
    )
    matching, sampler = pymatching.Matching(dem), circuit.compile_detector_sampler(seed=1)
    failures = 0
    for _ in range(shots // 50_000):
        events, flips = sampler.sample(50_000, separate_observables=True, bit_packed=True)
        guesses = matching.decode_batch(events, bit_packed_shots=True, bit_packed_predictions=True)
        failures += int((guesses != flips).sum())
    return failures


def chain(rates):
    names = ["L0", *(f"D{k}" for k in range(len(rates) - 1)), ""]
    lines = [f"error({rate}) {names[i]} {names[i + 1]}" for i, rate in enumerate(rates)]
    return stim.DetectorErrorModel("\n".join(lines))


def optimal_repetition(rates):
    """The exact failure rate of matching: each half's patterns, joined by sorting."""
    costs, halves = np.log((1 - rates) / rates), []
    for part in np.array_split(costs, 2):
        sums = np.zeros(1)
        for cost in part:
            sums = np.append(sums, sums + cost)
        halves.append(np.sort(sums))
    tails = np.append(np.exp(-halves[1])[::-1].cumsum()[::-1], 0)
    beyond = tails[np.searchsorted(halves[1], costs.sum() / 2 - halves[0])]
    return float(np.prod(1 - rates) * (np.exp(-halves[0]) @ beyond))


def repetition(repeats=10):
    """Against the exact rate of a repetition code whose rates have a lognormal spread of 0.8."""
    for size, target in ((11, 1e-6), (17, 1e-12), (25, 1e-18)):
        rows = []
        for seed in range(100, 100 + int(repeats)):
            rates = 0.01 * np.random.default_rng(seed).lognormal(0, 0.8, size)
            for _ in range(20):
                rates *= (target / optimal_repetition(rates)) ** (1 / size)
            truth = optimal_repetition(rates)
            result, seconds = timed(predict, chain(rates), seed=seed)
            error = abs(result.logical_error_rate / truth - 1)
            rows.append((error, result.low <= truth <= result.high, seconds))
        errors, held, times = np.array(rows).T
        print(
            f"{size} qubits at {truth:.1e}: error median {np.median(errors):.1%}, worst "
            f"{errors.max():.1%}; held {held.sum():.0f} of {len(rows)}; slowest {times.max():.1f} s"
        )


def agreement(*only):
    """Against Stim and PyMatching, where both can run. Arguments such as `d5` choose circuits."""
    rng = np.random.default_rng(100)
    for name, circuit, shots in (
        ("d5 p=0.001", surface(5, 1e-3), 10**7),
        ("d7 p=0.001", surface(7, 1e-3), 2 * 10**7),
        ("d9 p=0.002", surface(9, 2e-3), 3 * 10**6),
        ("d5 p=0.0003 uneven", uneven(surface(5, 3e-4), rng), 4 * 10**7),
        ("d7 p=0.0007 uneven", uneven(surface(7, 7e-4), rng), 2 * 10**7),
    ):
        if only and name.split()[0] not in only:
            continue
        dem = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
        failures, direct_seconds = timed(sampled, circuit, shots, dem)
        result, seconds = timed(predict, circuit, decoder_dem=dem, method="rare", seed=100)
        direct = "{:.3g} ({:.3g} to {:.3g})".format(*binomial(failures, shots))
        print(f"{name}: {direct} in {direct_seconds:.0f} s; {result.estimator} in {seconds:.0f} s")


def speed(repeats=5):
    """The time to a 95% interval of 20% either way. Direct sampling's is extrapolated."""
    circuit, shots = surface(7, 2.8e-4), 5 * 10**6
    seeds = range(100, 100 + int(repeats))
    runs = [timed(predict, circuit, precision=0.2, seed=seed) for seed in seeds]
    rates, times = np.array([(run.logical_error_rate, seconds) for run, seconds in runs]).T
    held = sum(run.low <= rates.mean() <= run.high for run, _ in runs)
    needed = (1.96 / 0.2) ** 2 / rates.mean()
    per_shot = timed(sampled, circuit, shots)[1] / shots
    print(f"rate {rates.mean():.3g}, scatter {rates.std(ddof=1) / rates.mean():.1%}, held {held}")
    print(f"rare: mean {times.mean():.1f} s, {times.min():.1f} to {times.max():.1f} s")
    print(f"direct: {needed:.3g} shots at {per_shot * 1e6:.2f} us, {needed * per_shot:.0f} s")
    print(f"ratio {needed * per_shot / times.mean():.0f}")


def coverage(repeats=40, reference=None):
    """How often short runs on an uneven distance-7 circuit hold the rate of one long run."""
    circuit = uneven(surface(7, 1e-4), np.random.default_rng(101))
    truth = float(reference or predict(circuit, precision=0.03, seed=99).logical_error_rate)
    for options in ({"precision": 0.2}, {"max_decodes": 100_000, "method": "rare"}):
        with warnings.catch_warnings(action="ignore"):
            runs = [predict(circuit, seed=200 + k, **options) for k in range(int(repeats))]
        print(
            f"{options}: {sum(run.converged for run in runs)} of {len(runs)} converged, "
            f"{sum(run.low <= truth <= run.high for run in runs)} hold {truth:.3g}; "
            f"mean {np.mean([run.logical_error_rate for run in runs]):.3g}"
        )


def distance_11(precision=0.3, seed=100):
    """Distance 11 at p = 0.0005."""
    result, seconds = timed(predict, surface(11, 5e-4), precision=float(precision), seed=int(seed))
    print(f"{result}: {result.decodes:,} decodes in {seconds:.0f} s")


def trend():
    """What distances 5, 7 and 9 at p = 0.0005 lead one to expect of distance 11."""
    runs = [predict(surface(d, 5e-4), precision=0.3, seed=100) for d in (5, 7, 9)]
    logs = np.log([run.logical_error_rate for run in runs])
    print(*runs, sep="\n")
    print(f"extrapolated: {np.exp(np.polyval(np.polyfit((5, 7, 9), logs, 1), 11)):.3g}")


def scaler(distance=5, p=3e-4, shots=5e7):
    """Beside scalerqec, on its own noise model, with Stim and PyMatching as the reference."""
    from scalerqec.QEC.noisemodel import SIDNoiseModel
    from scalerqec.Stratified import Scaler

    distance, p, shots = int(distance), float(p), int(float(shots))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        surface(distance, 0).to_file("bare.stim")
        for budget in (5, 5, 5, 60):
            other = Scaler(error_rate=p, time_budget=budget)
            with contextlib.redirect_stdout(io.StringIO()):
                rate, seconds = timed(other.calculate_LER_from_file, "bare.stim", p, distance)
            print(f"scalerqec, budget {budget} s: {rate} in {seconds:.0f} s")
    # It rewrites the gates before it adds noise, so the common circuit is taken from it.
    circuit = SIDNoiseModel(p).inject_noise(other._cliffordcircuit.stimcircuit)
    dem = circuit.detector_error_model(decompose_errors=True)
    for seed in range(100, 103):
        result, seconds = timed(predict, circuit, decoder_dem=dem, seed=seed)
        print(f"predict: {result.estimator} in {seconds:.1f} s")
    failures, seconds = timed(sampled, circuit, shots)
    print(
        "direct: {:.3g} ({:.3g} to {:.3g})".format(*binomial(failures, shots)), f"{seconds:.0f} s"
    )


def paper(distance, repeats=30):
    """3,000 shots under code-capacity noise. Each repeat draws a new true noise."""
    prior, rows = generate("surface", distance=int(distance), basis="Z", p=1e-3), []
    for seed in range(100, 100 + int(repeats)):
        device = gaussian(prior, seed, by_qubit=True)
        result = fit(prior, device.compile_detector_sampler(seed=seed).sample(3000), seed=seed)
        found = predict(result, precision=0.15, seed=seed)
        truth = predict(device, decoder_dem=result.dem, seed=seed + 10**6).logical_error_rate
        error = abs(math.log(found.logical_error_rate / truth))
        rows.append(
            (truth, error, (found.high / found.low) ** 0.5, found.low <= truth <= found.high)
        )
    truth, error, width, _ = np.median(rows, axis=0)
    print(
        f"distance {distance}: median rate {truth:.2g}, error factor {math.exp(error):.2f}, "
        f"interval factor {width:.2f}; held {sum(row[3] for row in rows)} of {len(rows)}"
    )


def five_qubit(solver="pooled", repeats=100):
    """The 64 classes of the five-qubit code from 8,000 shots, beside the true noise's."""
    prior, held, errors, optimal = generate("five_qubit", p=3e-3), [], [], 0
    for seed in range(100, 100 + int(repeats)):
        device = gaussian(prior, seed, by_qubit=False)
        events = device.compile_detector_sampler(seed=seed).sample(8000)
        found = logical_classes(fit(prior, events, solver=solver, seed=seed))
        truth = logical_classes(device)
        held.append((found.low <= truth.probabilities) & (truth.probabilities <= found.high))
        errors.append(abs(np.log(found.probabilities / truth.probabilities)))
        best = found.optimal_error_rate
        optimal += best.low <= truth.optimal_error_rate.value <= best.high
    print(
        f"held {np.mean(held):.1%} of {np.size(held)}; median error factor "
        f"{np.exp(np.median(errors)):.2f}; optimal decoder's rate held {optimal} of {len(held)}"
    )


def leakage():
    """Both methods on circuits whose leaked qubits depolarize their partners."""
    for distance, p, gate in ((3, 0.001, 1e-3), (5, 0.0003, 1e-4)):
        circuit = memory(distance, distance, p)
        rates = Leakage.of(circuit.num_qubits, gate=gate, seepage=0.06, partner_flip=0.5)
        for method in ("direct", "rare"):
            start = time.process_time()
            found = predict(with_leakage(circuit, rates), method=method, seed=100)
            print(distance, p, gate, found, found.budget, f"{time.process_time() - start:.0f} s")


def sycamore():
    """The error per round predicted from the even shots, over that counted in the odd."""
    for path, circuit, events, flips in (*common.sycamore(), *common.sycamore("sycamore_more")):
        shots = {"detection_events": events[1::2], "observable_flips": flips[1::2]}
        rounds = int(path.name.split("_r")[1][:2])
        with warnings.catch_warnings(action="ignore"):
            result = predict(
                fit(circuit, events[::2], seed=100),
                decoder="pymatching-correlated",
                precision=0.03,
                rounds=rounds,
                seed=100,
                **shots,
            )
        counted, found = per_round(result.counted.rate.value, rounds, 1), result.per_round
        print(
            f"{path.name}: {result}, counted {result.counted.rate.value:.3f}, ratio "
            f"{found.value / counted:.2f} ({found.low / counted:.2f} to {found.high / counted:.2f})"
            f", allowance {result.model_allowance}"
        )


if __name__ == "__main__":
    BENCHMARKS = (
        repetition,
        agreement,
        speed,
        coverage,
        distance_11,
        trend,
        scaler,
        paper,
        five_qubit,
        leakage,
        sycamore,
    )
    NAMED = {function.__name__: function for function in BENCHMARKS}
    if len(sys.argv) < 2 or sys.argv[1] not in NAMED:
        sys.exit(__doc__ + "".join(f"\n{name}: {f.__doc__}" for name, f in NAMED.items()))
    predict(chain([1e-4] * 3), seed=0)  # Loading the kernels is not part of any time.
    NAMED[sys.argv[1]](*sys.argv[2:])
