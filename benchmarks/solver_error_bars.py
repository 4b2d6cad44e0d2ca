"""How often the error bars of the solvers that do not pool hold the truth.

    python benchmarks/solver_error_bars.py --distance 3 --devices 10

Each device is Stim's rotated surface code memory, all four noise parameters 0.003 and rounds equal
to the distance, made uneven by `simulate_device`. The table gives the share of rates within 1.96
standard errors of the truth, the mean relative error of a class, and the CPU seconds of a fit.
"""

import argparse
import time
import warnings

import numpy as np
from accuracy import true_rates
from common import memory

import stim_insitu

TABLES = ("classes", "channels", "sites", "kinds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--distance", type=int, default=3)
    parser.add_argument("--devices", type=int, default=10)
    parser.add_argument("--first_seed", type=int, default=1000)
    parser.add_argument("--shots", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument(
        "--solvers", nargs="+", default=["analytic", "linear", "nonlinear", "likelihood"]
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    prior = memory(args.distance)
    seeds = range(args.first_seed, args.first_seed + args.devices)
    devices = [stim_insitu.simulate_device(prior, seed=seed) for seed in seeds]
    truths = [true_rates(prior, device) for device in devices]
    print(f"| Solver | Shots | {' | '.join(map(str.title, TABLES))} | Class error | Seconds |")
    print("|---" * (len(TABLES) + 4) + "|")
    for solver in args.solvers:
        for shots in args.shots:
            rows = []
            for seed, device, truth in zip(seeds, devices, truths, strict=True):
                events = device.compile_detector_sampler(seed=seed + shots).sample(shots)
                start = time.process_time()
                result = stim_insitu.fit(prior, events, solver=solver, seed=seed)
                seconds = time.process_time() - start
                misses = {n: abs(getattr(result, n)["probability"] - truth[n]) for n in TABLES}
                held = [np.mean(misses[n] <= 1.96 * getattr(result, n)["stderr"]) for n in TABLES]
                rows.append([*held, np.mean(misses["classes"] / truth["classes"]), seconds])
            *held, error, seconds = np.mean(rows, axis=0)
            shares = " | ".join(f"{share:.1%}" for share in held)
            print(
                f"| `{solver}` | {shots:,} | {shares} | {error:.2f} | {seconds:.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
