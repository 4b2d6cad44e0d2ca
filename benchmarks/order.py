"""Which wrong orders of bits and shots are noticed, and whether a right one ever is.

Usage: python benchmarks/order.py hardware | simulated [RUNS]
"""

import sys
import warnings
from collections import Counter, defaultdict

import common
import numpy as np
import stim

from stim_insitu import InsituWarning, simulate_device
from stim_insitu._check.order.bits import misreading
from stim_insitu._check.order.shots import order_is_lost
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._shots.stream import open_shots


def verdicts(circuit, model, shots, measurements=False, **side_bits):
    """What is said of the shots as they are, with their bits reversed, sorted, and grouped."""

    def said(bits, rows=slice(None)):
        sides = {name: side[rows] for name, side in side_bits.items()}
        stream = open_shots(circuit, bits[rows], measurements=measurements, **sides)
        is_lost, found = order_is_lost(stream), misreading(model, stream)
        words = []
        if found is not None:
            name = "reversed" if "reversed:" in found.message else "another order"
            words = [name if found.is_sure else "doubt"]
        return "+".join(words + ["unordered"] * is_lost) or "-"

    _, first, group = np.unique(np.packbits(shots, axis=1), True, True, axis=0)
    return {
        "as taken": said(shots),
        "reversed": said(shots[:, ::-1]),
        "sorted": said(shots, np.argsort(group, kind="stable")),
        "grouped": said(shots, np.argsort(first[group], kind="stable")),
    }


def hardware():
    for name, folder, circuit, events, flips in common.real_experiments():
        model = plan_for(circuit).model
        events, flips = events[:200_000], flips[:200_000]
        print(f"{name}, events: {verdicts(circuit, model, events)}")
        if circuit.num_observables:
            found = verdicts(circuit, model, events, observable_flips=flips)
            print(f"{name}, events and flips: {found}", flush=True)
        if (folder / "measurements.b8").exists():

            def read(file, bits, folder=folder):
                path = folder / file
                return stim.read_shot_data_file(path=path, format="b8", num_measurements=bits)

            reading = {"measurements": True}
            if circuit.num_sweep_bits:
                reading["sweep_bits"] = read("sweep.b8", circuit.num_sweep_bits)
            shots = read("measurements.b8", circuit.num_measurements)[:200_000]
            print(f"{name}, measurements: {verdicts(circuit, model, shots, **reading)}", flush=True)


def simulated(runs=5, shots=10_000):
    for task, distance, rounds in (
        ("repetition_code:memory", 3, 3),
        ("repetition_code:memory", 9, 9),
        ("surface_code:rotated_memory_z", 3, 3),
        ("surface_code:rotated_memory_x", 5, 5),
        ("surface_code:rotated_memory_z", 3, 100),
        ("surface_code:unrotated_memory_z", 3, 3),
        ("color_code:memory_xyz", 3, 4),
    ):
        noise = ("after_clifford_depolarization", "before_measure_flip_probability")
        prior = stim.Circuit.generated(
            task, distance=distance, rounds=rounds, **dict.fromkeys(noise, 0.002)
        )
        model, seen = plan_for(prior).model, defaultdict(Counter)
        for seed in range(1000, 1000 + int(runs)):
            device = simulate_device(prior, seed=seed)
            raw = device.compile_sampler(seed=seed).sample(shots)
            converter = prior.compile_m2d_converter()
            events, flips = converter.convert(measurements=raw, separate_observables=True)
            for name, found in {
                "measurements": verdicts(prior, model, raw, measurements=True),
                "events": verdicts(prior, model, events),
                "events and flips": verdicts(prior, model, events, observable_flips=flips),
            }.items():
                seen[name].update(f"{k}: {v}" for k, v in found.items() if v != "-")
        print(f"{task}, distance {distance}, {rounds} rounds, {runs} runs")
        for name, counts in seen.items():
            print(f"  {name}: {dict(counts)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", InsituWarning)
    job = {"hardware": hardware, "simulated": simulated}.get("".join(sys.argv[1:2]))
    if job is None:
        sys.exit(__doc__)
    job(*sys.argv[2:])
