"""How well leakage is learned, on devices from simulators that share no code with the fit.

    python benchmarks/leakage_fit.py [PART ...] [--devices 3] [--first_seed 5000]

The device is the uneven distance-5, ten-round memory at p = 0.002, whose data qubits are leaked
about 0.1% to 2% of the time. Each fit has 100,000 shots.
"""

import sys
import time
from pathlib import Path

import numpy as np
from accuracy import true_rates
from common import memory, real_experiments, run_parts, stims_dem, wrong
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


def without_and_with_spreading(circuit, events):
    """Each fit with its CPU seconds."""
    spreads = stim_insitu.Leakage.of(circuit.num_qubits, spread=0.05)
    for source in (circuit, stim_insitu.with_leakage(circuit, spreads)):
        start = time.process_time()
        yield stim_insitu.fit(source, events), time.process_time() - start


def spreading(seeds):
    """Distance 3, even noise, 50,000 shots: fits without and with spreading, over the truth."""
    circuit = memory(3, 10, p=0.002)
    for spread in (0, 0.03, 0.1, 0.25):
        for seed in seeds:
            rates = {"gate": 0.001, "seepage": 0.06, "spread": spread}
            shots = leaky_shots(circuit, 50_000, partners="depolarized", seed=seed, **rates)
            for result, _ in without_and_with_spreading(circuit, shots.events):
                qubits, kinds = result.leakage["qubit"], result.kinds
                found = stim_insitu.split_leakage(result.circuit)[1]["spread"][qubits].mean()
                gates = kinds["probability"][kinds["instruction"].index("DEPOLARIZE2")] / 0.002
                leaked = result.leakage["population"].sum() / shots.population[qubits].sum()
                print(
                    f"  spread {found:.3f} for {spread}; two-qubit error {gates:.2f}; "
                    f"populations {leaked:.2f}; agrees {result.consistent}",
                    flush=True,
                )


def spreading_on_hardware(seeds):
    """What spreading adds to the log likelihood of an odd shot, with fits of the even ones."""
    for name, _, circuit, events, _ in real_experiments(["d3_r11", "d5_r05", "surface_d3_r10"]):
        fits, seconds = zip(*without_and_with_spreading(circuit, events[::2]), strict=True)
        without, with_it = (result.log_likelihood(events[1::2]) for result in fits)
        times = seconds[1] / seconds[0]
        print(f"  {name}: {with_it - without:+.4f} nats, in {times:.1f} times as long", flush=True)


if __name__ == "__main__":
    parts = (frames, deltakit, false_alarms, spreading, spreading_on_hardware)
    run_parts(__doc__, parts, devices=3, first_seed=5000)
