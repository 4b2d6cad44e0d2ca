"""How well leakage is learned, on devices from simulators that share no code with the fit.

    python benchmarks/leakage_fit.py [PART ...] [--devices 3] [--first_seed 5000]

The device is the uneven distance-5, ten-round memory at p = 0.002, whose data qubits are leaked
about 0.1% to 2% of the time. Each fit has 100,000 shots.
"""

import sys
from pathlib import Path

import numpy as np
from accuracy import true_rates
from common import memory, run_parts, stims_dem, wrong
from leakage_shots import deltakit_shots, uneven_rates

import stim_insitu
from stim_insitu._counts.from_shots import count_shots, plan_for
from stim_insitu._solve.leakage import with_leakage_parts
from stim_insitu._solve.options import Options
from stim_insitu._solve.restrict.restriction import Restriction

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from leaky_frames import leaky_shots

PRIOR, SHOTS = memory(5, 10, p=0.002), 100_000


def measure(simulate, seeds):
    rows, dem = [], stims_dem(PRIOR)
    for seed in seeds:
        device = stim_insitu.simulate_device(PRIOR, seed=seed)
        shots = simulate(device, 3 * SHOTS, seed=seed, **uneven_rates(PRIOR, seed))
        result = stim_insitu.fit(PRIOR, shots.events[:SHOTS])
        leakage, truth = result.leakage, true_rates(PRIOR, device)
        populations = shots.population[leakage["qubit"]]
        gates = result.kinds["instruction"].index("DEPOLARIZE2")
        drawn = stim_insitu.sample(result.circuit, 2 * SHOTS, seed=seed)
        counted = wrong(dem, shots.events[SHOTS:], shots.flips[SHOTS:]).sum()
        rows.append(
            {
                "true population of the first over the worst": populations[0] / populations.max(),
                "worst's population": (leakage["population"] / populations)[populations.argmax()],
                "two-qubit error": result.kinds["probability"][gates] / truth["kinds"][gates],
                "logical": wrong(dem, drawn.detection_events, drawn.observable_flips).sum()
                / counted,
                "failures": counted,
                "populations held": np.mean(
                    abs(leakage["population"] - populations) < 1.96 * leakage["stderr"]
                ),
                "sites held": np.mean(
                    abs(result.sites["probability"] - truth["sites"])
                    < 1.96 * result.sites["stderr"]
                ),
            }
        )
        print(" ", *(f"{name} {value:.3g};" for name, value in rows[-1].items()), flush=True)


def frames(seeds):
    """The frame simulation of the tests. Rates are fitted over true."""
    for partners in ("depolarized", "dephased", "skipped"):
        print(f" partners {partners}")
        measure(lambda *a, partners=partners, **k: leaky_shots(*a, partners=partners, **k), seeds)


def deltakit(seeds):
    """The same with deltakit-stim, whose partners are depolarized."""
    measure(deltakit_shots, seeds)


def false_alarms(seeds):
    """Of 100 devices without leakage, those whose shots would have leakage fitted."""
    plan, found = plan_for(PRIOR), 0
    for seed in range(seeds[0], seeds[0] + 100):
        sampler = stim_insitu.simulate_device(PRIOR, seed=seed).compile_detector_sampler(seed=seed)
        shots = sampler.sample(SHOTS, bit_packed=True)
        counts, stream = count_shots(plan, shots, bit_packed=True, patterns={})
        experiment = Restriction(plan, counts, Options()).experiment
        found += with_leakage_parts([experiment], [stream], Options())[0].leakage is not None
    print(f"  {found}")


if __name__ == "__main__":
    run_parts(__doc__, (frames, deltakit, false_alarms), devices=3, first_seed=5000)
