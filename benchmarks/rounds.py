"""How well a folded fit learns long experiments, and what it says of their rounds.

    python benchmarks/rounds.py [PART ...] [--devices 5] [--first_seed 7000]

The devices are Stim's rotated memory at p = 0.003, with each site times a log-normal factor of
spread 0.5. The error is the mean of |estimate - truth| / truth, and the coverage is the share of
rates within 1.96 standard errors of the truth.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pymatching
import stim
from accuracy import true_rates
from common import mean_and_error, memory, real_experiments, run_parts, stims_dem, wrong

import stim_insitu


def device(distance, factors, seed, p=0.003):
    """An uneven device, whose round `r > 0` has `factors[r]` times its noise."""
    short = stim_insitu.simulate_device(memory(distance, 5, p), pauli_spread=0, seed=seed)
    (at,) = [k for k, item in enumerate(short) if isinstance(item, stim.CircuitRepeatBlock)]
    factors, result = np.asarray(factors[1:]), short[:at]
    for run in np.split(factors, np.flatnonzero(np.diff(factors)) + 1):
        result += scaled(short[at].body_copy(), run[0]) * len(run)
    return result + short[at + 1 :]


def scaled(circuit, factor):
    result = stim.Circuit()
    for op in circuit:
        times = factor if stim.gate_data(op.name).is_noisy_gate else 1
        arguments = [times * value for value in op.gate_args_copy()]
        result.append(stim.CircuitInstruction(op.name, op.targets_copy(), arguments))
    return result


def sample(circuit, shots, seed):
    return circuit.compile_detector_sampler(seed=seed).sample(shots, bit_packed=True)


def fit(prior, events, **options):
    return stim_insitu.fit(prior, events, bit_packed=True, **options)


def scores(table, truth):
    off = np.abs(table["probability"] - truth)
    return np.mean(off / truth), np.mean(off <= 1.96 * table["stderr"])


def show(title, rows):
    print(f"  {title}:", *(f"{k} {mean_and_error([r[k] for r in rows])};" for k in rows[0]))
    sys.stdout.flush()


def few_shots(seeds):
    """Distance 5: sites from 20 shots of 100,000 rounds, and from 2,000 shots of 1,000."""
    rows = []
    for seed in seeds:
        truth, row = true_rates(memory(5), device(5, np.ones(5), seed))["sites"], {}
        for rounds, shots in ((100_000, 20), (1000, 2000)):
            events = sample(device(5, np.ones(rounds), seed), shots, seed)
            sites = fit(memory(5, rounds), events).sites
            row[f"error of {shots}"], row[f"coverage of {shots}"] = scores(sites, truth)
            repeated = sites["channels"] >= rounds - 1
            row[f"repeated of {shots}"] = scores(sites.take(repeated), truth[repeated])[0]
        for name in ("error", "repeated"):
            row[f"{name} ratio"] = row[f"{name} of 20"] / row[f"{name} of 2000"]
        rows.append(row)
    show("sites", rows)


def command(seeds):
    """The whole command on those 20 shots, writing the circuit and the DEM."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        memory(5, 100_000).to_file(folder / "prior.stim")
        device(5, np.ones(100_000), seeds[0]).to_file(folder / "device.stim")
        # A child starts with its parent's peak memory, so the shots are not sampled here.
        detect = "detect --in device.stim --shots 20 --out shots.b8 --out_format b8"
        subprocess.run(["stim", *detect.split()], cwd=folder, check=True)
        flags = "fit --circuit prior.stim --in shots.b8 --circuit_out c --dem_out d --quiet"
        child = subprocess.Popen([sys.executable, "-m", "stim_insitu", *flags.split()], cwd=folder)
        _, status, used = os.wait4(child.pid, 0)
        child.returncode = status
        assert status == 0
        print(f"  {used.ru_utime + used.ru_stime:.1f} s, {used.ru_maxrss / 2**20:.2f} GiB")


def against_unrolled(seeds):
    """Distance 3, 50 rounds: the default and the unrolled fit of the same shots."""
    prior, ramp = memory(3, 50), np.linspace(0.7, 1.3, 50)

    def anew(seed):
        return stim_insitu.simulate_device(prior, every_channel=True, seed=seed)

    for title, shots, make, folds in (
        ("steady", 10_000, lambda seed: device(3, np.ones(50), seed), ["auto"]),
        ("drifting", 10_000, lambda seed: device(3, ramp, seed), ["auto"]),
        ("every channel anew", 10_000, anew, ["auto", "on"]),
        ("every channel anew", 1000, anew, ["auto"]),
        ("every channel anew", 200, anew, ["auto"]),
    ):
        rows = {fold: [] for fold in (*folds, "off")}
        for seed in seeds:
            made = make(seed)
            truth, events = true_rates(prior, made), sample(made, shots, seed)
            results = {fold: fit(prior, events, fold=fold) for fold in rows}
            for fold, result in results.items():
                row = {"folded": result.folded is not None}
                row["error"] = scores(result.classes, truth["classes"])[0]
                for name in ("classes", "channels", "sites"):
                    table, other = getattr(result, name), getattr(results["off"], name)
                    row[name] = scores(table, truth[name])[1]
                    apart = np.abs(table["probability"] - other["probability"])
                    bar = np.maximum(table["stderr"], other["stderr"])
                    row[f"{name} agree"] = np.mean(apart <= 1.96 * bar)
                rows[fold].append(row)
        for fold, found in rows.items():
            show(f"{title}, {shots:,} shots, fold={fold}", found)


def stand_out(seeds):
    """250 rounds: one at three times the noise, and steady devices."""
    for distance, shots in ((3, 100), (3, 1000), (5, 1000), (3, 50_000)):
        prior, rows = memory(distance, 250), []
        for seed in seeds:
            factors, bad = np.ones(250), np.random.default_rng(seed).integers(10, 240)
            factors[bad] = 3
            table = fit(prior, sample(device(distance, factors, seed), shots, seed)).rounds
            named = table["round"][table["stands_out"]].tolist()
            factor = table["factor"][table["round"] == bad].sum()
            rows.append({"named": bad in named, "alone": named == [bad], "factor": factor})
        show(f"distance {distance}, {shots:,} shots", rows)


def false_alarms(seeds):
    """250 rounds: how many of a hundred steady runs of each device show any difference."""
    from stim_insitu._counts.from_shots import count_shots, plan_for
    from stim_insitu._estimate.rounds.find import find_round_factors

    for distance, shots in ((3, 100), (3, 2000), (5, 500)):
        plan, found = plan_for(memory(distance, 250)), []
        for seed in seeds:
            sampler = device(distance, np.ones(250), seed).compile_detector_sampler(seed=seed)
            for _ in range(100):
                events = sampler.sample(shots, bit_packed=True)
                rounds = find_round_factors(plan, count_shots(plan, events, bit_packed=True)[0])
                found.append((rounds.stands_out.any(), rounds.drifts, rounds.scatter.matters))
        counts = "stands out {}, drifts {}, scatters {}".format(*np.sum(found, axis=0))
        print(f"  distance {distance}, {shots:,} shots: {counts}, of {len(found)}", flush=True)


def tied(seeds):
    """Distance 5, 100 rounds, 10,000 shots: CPU seconds of a fit and its circuit."""
    prior, events = memory(5, 100), sample(device(5, np.ones(100), seeds[0]), 10_000, 1)
    fit(prior, events)  # Loads the compiled code.
    for options in ({"tie_rounds": True}, {}, {"fold": "off"}):
        start = time.process_time()
        fit(prior, events, **options).circuit_text()
        print(f"  {options}: {time.process_time() - start:.2f} s")


def extrapolation(seeds):
    """The extrapolated rate of a fit of 2,000 shots, and PyMatching's on 40,000 of the device."""
    burst = np.where(np.arange(400) % 100 == 50, 3.0, 1.0)
    for title, distance, p, factors in (
        ("steady", 3, 0.001, np.ones(1000)),
        ("steady", 5, 0.0015, np.ones(400)),
        ("drifting", 3, 0.001, np.linspace(0.5, 1.5, 400)),
        ("four bad rounds", 3, 0.001, burst),
    ):
        made, prior = device(distance, factors, seeds[0], p), memory(distance, len(factors), p)
        result = fit(prior, sample(made, 2000, 1))
        found = stim_insitu.predict(result, fold="on", precision=0.05, seed=1)
        sampler = made.compile_detector_sampler(seed=2)
        events, flips = sampler.sample(40_000, separate_observables=True, bit_packed=True)
        matching = pymatching.Matching.from_detector_error_model(result.dem)
        failed = (matching.decode_batch(events, bit_packed_shots=True) != flips).any(axis=1)
        print(
            f"  {title}, distance {distance}, {len(factors)} rounds, from "
            f"{found.extrapolated_from}: {found.logical_error_rate:.4f} ({found.low:.4f} to "
            f"{found.high:.4f}), sampled {failed.mean():.4f} ± {failed.std() / 200:.4f}",
            flush=True,
        )


def hardware(seeds):
    """Correlated PyMatching's mistakes in the odd shots, with a fit of the even ones."""
    for name, _, circuit, events, flips in real_experiments(("d3_r21", "d5_r15", "d3_r20")):
        print(f"  {name}: prior {wrong(stims_dem(circuit), events[1::2], flips[1::2]).sum()}")
        for fold in ("auto", "on", "off"):
            result = stim_insitu.fit(circuit, events[::2], fold=fold)
            said = " ".join(result.folded.sentences()) if result.folded else "Not folded."
            mistakes = wrong(result.dem, events[1::2], flips[1::2]).sum()
            print(f"    fold={fold}: {mistakes}. {said}", flush=True)


if __name__ == "__main__":
    parts = (command, few_shots, against_unrolled, stand_out, false_alarms, tied, extrapolation)
    run_parts(__doc__, (*parts, hardware), devices=5, first_seed=7000)
