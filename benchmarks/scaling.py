"""Λ on Sycamore, and forecasts of simulated devices. The figures are in docs/scaling.md.

python benchmarks/scaling.py sycamore [FLAG...]
python benchmarks/scaling.py willow [FOLDER]
python benchmarks/scaling.py family [FOLDER]
python benchmarks/scaling.py trend

The flags go to `stim-insitu scaling`. With a folder, finished work is kept there, and a
later run goes on from it.
"""

import pickle
import re
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymatching
import stim
from common import memory, outside, stims_dem, wrong
from common import sycamore as sycamore_experiments

import stim_insitu

DEVICES, SHOTS, TRUE_SHOTS = 20, 30_000, 60_000


def kept(folder, name, make):
    """What `make` returns, which is saved in the folder if there is one."""
    if folder is None:
        return make()
    path = Path(folder) / f"{name}.pickle"
    if not path.exists():
        made = pickle.dumps(make())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(made)
    return pickle.loads(path.read_bytes())


def simulated(circuits, seed, **device):
    """One device's fits at distances 3 and 5, and its failures in shots at distance 7."""
    *small, large = stim_insitu.simulate_device(circuits, seed=seed, **device)
    fits = [
        stim_insitu.fit(circuit, stim_insitu.sample(each, shots=SHOTS, seed=seed).detection_events)
        for circuit, each in zip(circuits, small, strict=False)
    ]
    shots = stim_insitu.sample(large, shots=TRUE_SHOTS, seed=seed)
    matching = pymatching.Matching.from_detector_error_model(stims_dem(large))
    failed = matching.decode_batch(shots.detection_events) != shots.observable_flips
    return fits, int(failed.sum())


def study(folder, prefix, circuits, rounds, wanted, **device):
    """The forecasts of each device beside its counted error per round."""
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    rows = []
    for seed in range(DEVICES):
        make = partial(simulated, circuits, seed, **device)
        fits, failures = kept(folder, f"{prefix}device_{seed}", make)
        run = partial(stim_insitu.scaling, fits, forecast=wanted, seed=seed)
        found = kept(folder, f"{prefix}forecast_{seed}", lambda run=run: run().to_json())
        true = (1 - (1 - 2 * failures / TRUE_SHOTS) ** (1 / rounds)) / 2
        rates = [each["predicted"] for each in found["forecasts"]]
        rows.append([[rate[end] / true for end in ("value", "low", "high")] for rate in rates])
        shown = "  ".join("{:.2f} ({:.2f} to {:.2f})".format(*row) for row in rows[-1])
        print(
            f"device {seed}: Lambda {found['lambda']['predicted']['value']:.2f}, {failures} "
            f"failures, {true:.2e} a round; forecast over that {shown}; "
            f"{len(found['disagreements'])} disagreements",
            flush=True,
        )
    for each, (value, low, high) in zip(found["forecasts"], np.moveaxis(rows, 0, 2), strict=True):
        logs = np.log(value)
        print(
            f"from {each['method']}: {((low <= 1) & (high >= 1)).sum()} of {DEVICES} hold; "
            f"forecast over counted {np.exp(logs.mean()):.2f}, scatter {logs.std(ddof=1):.2f}; "
            f"median interval x{np.median(np.sqrt(high / low)):.2f} either way"
        )


def willow(folder=None):
    """Uneven, leaky devices on Willow's circuits."""
    circuits = [stim.Circuit.from_file(outside("willow") / f"d{d}_r10.stim") for d in (3, 5, 7)]
    study(folder, "", circuits, 10, [circuits[2], 7], scale=1.2, leakage=3e-4)


def family(folder=None):
    """Λ alone, on uneven devices whose circuits are all built alike."""
    study(folder, "family_", [memory(distance, 6) for distance in (3, 5, 7)], 6, [7])


def sycamore(*flags):
    """The command on the Z series, and Λ counted apart from it, with the circuits' own DEMs."""
    words, flips_by_distance = ["scaling", "--decoder", "pymatching-correlated", "--seed", "1"], {}
    for folder, circuit, events, flips in sycamore_experiments("sycamore_more"):
        if "_bZ_" in folder.name:
            files = "circuit_noisy.stim", "detection_events.b8", "obs_flips_actual.01"
            words += ["--experiment", *(folder / name for name in files)]
            distance, rounds = map(int, re.search(r"_d(\d+)_r(\d+)", folder.name).groups())
            rate = wrong(stims_dem(circuit), events, flips).mean()
            flips_by_distance.setdefault(distance, []).append((rounds, np.log(1 - 2 * rate)))
    stim_insitu.main(command_line_args=[*words, *flags])
    small, large = (
        (1 - np.exp(np.polyfit(*np.transpose(flips_by_distance[d]), 1)[0])) / 2 for d in (3, 5)
    )
    print(f"with the circuits' DEMs: {small:.4f} and {large:.4f}, Lambda {small / large:.3f}")


def trend():
    """How Λ changes with the distance in Stim's surface code memories, whose noise is even."""
    for p in (0.003, 0.005):
        circuits = [memory(distance, 10, p) for distance in (3, 5, 7)]
        steps = stim_insitu.scaling(circuits, method="direct", precision=0.07, seed=1).steps
        print(f"p = {p}:", ", ".join(str(each.predicted) for each in steps), flush=True)


if __name__ == "__main__":
    studies = {"sycamore": sycamore, "willow": willow, "family": family, "trend": trend}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        raise SystemExit(__doc__)
    studies[sys.argv[1]](*sys.argv[2:])
