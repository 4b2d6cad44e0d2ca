"""Mistakes of correlated PyMatching on Sycamore, each half decoded with a model of the other.

    python benchmarks/hardware.py

The gain is the mean over experiments of the fall in -ln(1 - 2P) against the experimenters' `pij`
models, with the standard error of a comparison on the same shots.
"""

import warnings

import numpy as np
import stim
from common import stims_dem, sycamore, wrong

import stim_insitu

_PIJ = ("pij_from_even_for_odd.dem", "pij_from_odd_for_even.dem")


def models(folder, circuit, events, half):
    ideal = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    train = events[half::2]
    return {
        "pij": stim.DetectorErrorModel.from_file(folder / _PIJ[half]),
        "the circuit's own DEM": stims_dem(circuit),
        "fit": stim_insitu.fit(circuit, train).dem,
        "fit from SI1000": stim_insitu.fit(
            stim_insitu.add_noise(ideal, noise="si1000", p=1e-3), train
        ).dem,
        "fit of 1,000 shots": stim_insitu.fit(circuit, train[:1000]).dem,
        "analytic": stim_insitu.fit(circuit, train, solver="analytic").dem,
    }


def main():
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    rows = {}
    for folder, circuit, events, flips in sycamore():
        print(folder.name, flush=True)
        failed = {}
        for half in (0, 1):
            for name, dem in models(folder, circuit, events, half).items():
                found = wrong(dem, events[1 - half :: 2], flips[1 - half :: 2])
                failed[name] = np.append(failed.get(name, []), found)
        base = failed["pij"].mean()
        for name, found in failed.items():
            gain = 1 - np.log1p(-2 * found.mean()) / np.log1p(-2 * base)
            slope = 2 / (1 - 2 * base) / np.log1p(-2 * base)
            variance = slope**2 * np.var(found - failed["pij"]) / len(found)
            rows.setdefault(name, []).append((found.sum(), gain, variance))
    for name, row in rows.items():
        mistakes, gains, variances = np.transpose(row)
        error = np.sqrt(variances.sum()) / len(row)
        print(
            f"{name:<22}", *(f"{m:>7,.0f}" for m in mistakes), f"{gains.mean():+.1%} ± {error:.1%}"
        )


if __name__ == "__main__":
    main()
