"""The default solver on devices that its pooling did not assume.

    python benchmarks/hostile.py [DEVICE ...] [--fits 20] [--first_seed 5000]

Each device is a distance-3, three-round memory at p = 0.003 with sites of spread 0.3, changed as
its line says, and fitted from 2,000 to 4,000 shots unless it says otherwise. The coverage is the
share of rates within 1.96 standard errors of the truth. |z| is a class's distance from the truth
in standard errors, and a fit is silently wrong if one is past 6 and there was no warning.
"""

import argparse
import warnings

import numpy as np
import stim
from accuracy import true_rates, with_sites
from common import memory

import stim_insitu
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with

PRIOR = memory(3)
MODEL = Model(PRIOR)
SITES = MODEL.channels.site.max() + 1


def uneven(circuit, rng):
    return stim_insitu.simulate_device(circuit, spread=0.3, seed=int(rng.integers(2**31)))


def bias(rng):
    """Z errors of 3 to 10 times the depolarizing part, in both kinds of gate or in one."""
    faults = MODEL.faults
    is_z = np.array([set(pauli) <= set("IZ_") for pauli in faults.paulis])[faults.pauli]
    extra = MODEL.sum_by_channel(faults.prior) / np.maximum(MODEL.sum_by_channel(is_z), 1)
    extra *= MODEL.channels.qubits.sizes != rng.integers(3)
    rates = faults.prior + is_z * extra[faults.channel] * rng.uniform(3, 10)
    return PRIOR, uneven(stim.Circuit(circuit_text_with(MODEL, rates)), rng), None


def wrong_ratios(rng):
    """A prior whose measurement noise is 30 to 100 times too high against its gates."""
    ratio = rng.uniform(30, 100)
    names = np.array([kind.instruction for kind in MODEL.channels.kinds])[MODEL.channels.kind]
    factors = np.where(names == "X_ERROR", ratio, 1)[MODEL.faults.channel] / np.sqrt(ratio)
    prior = stim.Circuit(circuit_text_with(MODEL, MODEL.faults.prior * factors))
    return prior, uneven(PRIOR, rng), None


def noiseless_gates(rng):
    """A third of the sites have next to no noise."""
    return PRIOR, uneven(with_sites(PRIOR, np.where(rng.random(SITES) < 1 / 3, 1e-4, 1)), rng), None


def heavy_tails(rng):
    """Each site's log factor is half a Student t of three degrees of freedom."""
    return PRIOR, uneven(with_sites(PRIOR, np.exp(0.5 * rng.standard_t(3, SITES))), rng), None


def few_events(rng):
    """Noise so weak that 1,000 shots hold from none to about 30 events."""
    weak = with_sites(PRIOR, np.full(SITES, 10 ** rng.uniform(-4, -1.2)))
    return PRIOR, uneven(weak, rng), 1000


def measure(make, seed):
    rng = np.random.default_rng(seed)
    prior, device, shots = make(rng)
    events = device.compile_detector_sampler(seed=seed).sample(shots or rng.integers(2000, 4001))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = stim_insitu.fit(prior, events)
    distances = {
        name: abs(getattr(result, name)["probability"] - rates) / getattr(result, name)["stderr"]
        for name, rates in true_rates(prior, device).items()
    }
    coverages = [np.mean(distances[name] <= 1.96) for name in ("classes", "sites", "kinds")]
    return *coverages, np.nanmax(distances["classes"]), bool(caught), result.converged


def main():
    named = {f.__name__: f for f in (bias, wrong_ratios, noiseless_gates, heavy_tails, few_events)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("devices", nargs="*", metavar="DEVICE", help=", ".join(named))
    parser.add_argument("--fits", type=int, default=20)
    parser.add_argument("--first_seed", type=int, default=5000)
    args = parser.parse_args()
    for name in args.devices or named:
        seeds = range(args.first_seed, args.first_seed + args.fits)
        rows = [measure(named[name], seed) for seed in seeds]
        *coverages, worst, warned, converged = np.transpose(rows)
        classes, sites, kinds = np.mean(coverages, axis=1)
        print(
            f"{named[name].__doc__}\n  coverage: classes {classes:.0%}, sites {sites:.0%}, kinds "
            f"{kinds:.0%}; largest |z| {worst.max():.1f}, median {np.median(worst):.1f}; warned "
            f"{warned.sum():.0f}, silently wrong {((worst > 6) & (warned == 0)).sum()}, "
            f"not converged {(converged == 0).sum()}",
            flush=True,
        )


if __name__ == "__main__":
    main()
