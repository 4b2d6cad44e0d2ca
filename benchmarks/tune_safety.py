"""Whether `tune` harms a device whose Pauli model is right (docs/tune.md).

Usage: python benchmarks/tune_safety.py DECODER DISTANCE P SHOTS DEVICES [flips]

Each device is Stim's surface code memory at noise P, made uneven. It is tuned from the syndromes of
SHOTS shots, or with their flips too. `search` is correlated PyMatching in a subclass, which `tune`
takes for an unknown decoder.
"""

import sys

import numpy as np
import sinter
from common import memory

from stim_insitu import simulate_device, tune
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._estimate.dem.choice import paired_gain

UNSEEN = 500_000


class Opaque(type(sinter.BUILT_IN_DECODERS["pymatching"])):
    pass


def one_device(circuit, decoder, shots, with_flips, seed):
    """The gain on fresh shots, and its standard error. None if `tune` returns the fit."""
    sampler = simulate_device(circuit, seed=seed).compile_detector_sampler(seed=seed)
    seen = sampler.sample(shots, separate_observables=True, bit_packed=True)
    options = {"decoder": decoder, "from_syndromes": not with_flips, "seed": seed}
    result = tune(circuit, *seen[: 1 + with_flips], bit_packed=True, **options)
    if not result.improved:
        return None
    events, flips = sampler.sample(UNSEEN, separate_observables=True, bit_packed=True)
    before, after = (
        (compile_decoder(decoder, dem).decode(events)[0] != flips).any(axis=1)
        for dem in (result.fit.dem, result.dem)
    )
    gain, stderr = paired_gain(before, after)
    print(f"  reported {result.gain:+.1%}, fresh {gain:+.1%} ± {stderr:.1%}", flush=True)
    return gain, stderr


def main(name, distance, p, shots, devices, flips=None):
    circuit = memory(int(distance), p=float(p))
    decoder = Opaque(use_correlated_decoding=True) if name == "search" else name
    runs = [
        one_device(circuit, decoder, int(shots), flips is not None, 1000 + k)
        for k in range(int(devices))
    ]
    kept = np.array([run for run in runs if run is not None]).reshape(-1, 2)
    print(f"{name}, distance {distance}: the tuning is kept on {len(kept)} of {devices} devices")
    if len(kept):
        gains, stderrs = kept.T
        print(
            f"their gain is {gains.mean():+.1%} on average and {gains.min():+.1%} at least; "
            f"{(gains < -2 * stderrs).sum()} are worse by two standard errors"
        )


if __name__ == "__main__":
    if len(sys.argv) < 6 or sys.argv[6:] not in ([], ["flips"]):
        sys.exit(__doc__)
    main(*sys.argv[1:])
