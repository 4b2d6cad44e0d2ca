"""Whether `tune` harms a simulated device, and whether its error bar holds (docs/tune.md).

Usage: python benchmarks/tune_safety.py DECODER DISTANCE SHOTS [DEVICES]

Each device is Stim's surface code memory at p = 0.005, made uneven. `search` is correlated
PyMatching in a subclass, which `tune` takes for an unknown decoder.
"""

import sys

import numpy as np
import sinter
import stim

from stim_insitu import simulate_device, tune
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._estimate.dem.choice import paired_gain
from stim_insitu._tune import tune as tuning

UNSEEN = 200_000


class Opaque(type(sinter.BUILT_IN_DECODERS["pymatching"])):
    pass


def one_device(circuit, decoder, shots, seed):
    """The result of tuning, and the tuned DEM's gain on fresh shots, with its standard error."""
    sampler = simulate_device(circuit, seed=seed).compile_detector_sampler(seed=seed)
    seen, (events, flips) = (
        sampler.sample(size, separate_observables=True, bit_packed=True) for size in (shots, UNSEEN)
    )
    result = tune(circuit, *seen, decoder=decoder, bit_packed=True, seed=seed)
    before, after = (
        (compile_decoder(decoder, dem).decode(events)[0] != flips).any(axis=1)
        for dem in (result.fit.dem, result.dem)
    )
    return result.gain, result.gain_stderr, *paired_gain(before, after)


def main(name, distance, shots, devices="20"):
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=int(distance),
        rounds=int(distance),
        after_clifford_depolarization=0.005,
        before_round_data_depolarization=0.005,
        before_measure_flip_probability=0.005,
        after_reset_flip_probability=0.005,
    )
    decoder = Opaque(use_correlated_decoding=True) if name == "search" else name
    # To judge the error bar, the tuned DEM is needed even where `tune` would drop it.
    required, tuning.REQUIRED_SIGMAS = tuning.REQUIRED_SIGMAS, -np.inf
    runs = [one_device(circuit, decoder, int(shots), 1000 + k) for k in range(int(devices))]
    tuning.REQUIRED_SIGMAS = required
    held_out, stderr, fresh, fresh_stderr = np.array(runs).T
    kept, off = held_out > required * stderr, (held_out - fresh) / np.hypot(stderr, fresh_stderr)
    print(
        f"{name}, distance {distance}, {shots} shots: kept on {kept.sum()} of {devices} devices, "
        f"worse by two standard errors on {(kept & (fresh < -2 * fresh_stderr)).sum()}; "
        f"gain if always kept {fresh.mean():.1%} (least {fresh.min():.1%}); "
        f"held-out less fresh gain in standard errors: mean {off.mean():.2f}, "
        f"root mean square {np.sqrt(np.mean(off**2)):.2f}"
    )


if __name__ == "__main__":
    if not 4 <= len(sys.argv) <= 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
