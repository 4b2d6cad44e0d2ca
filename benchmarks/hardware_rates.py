"""What the default fit of real shots gives back: their events, their failures, and the gates.

    python benchmarks/hardware_rates.py [NAME ...]

Each experiment is fitted on its even shots. "Events" are those of the calibrated circuit under
Stim's own sampler, over those of the odd shots, dead detectors aside. "Predicted" is the error per
round from `predict`, over that counted in the odd shots with the same decoder, PyMatching.
"""

import sys
import time
import warnings

import numpy as np
from common import real_experiments

import stim_insitu

# Matching cannot decode these, or they have too few rounds for an error per round.
NOT_PREDICTED = ("atoms", "ibm/heavy_hex_r1")
MOST_SHOTS = 150_000


def event_ratio(result, events):
    alive = np.ones(events.shape[1], bool)
    alive[result.set_aside["detector"]] = False
    sampled = result.circuit.compile_detector_sampler(seed=1).sample(50_000)
    return sampled[:, alive].mean() / events[:, alive].mean()


def prediction(result, events, flips):
    found = stim_insitu.predict(
        result, detection_events=events, observable_flips=flips, precision=0.02, seed=1
    )
    value, low, high, counted = (
        -np.log1p(-2 * min(rate, 0.4999))
        for rate in (found.logical_error_rate, found.low, found.high, found.counted.rate.value)
    )
    return f"predicted {value / counted:.2f} ({low / counted:.2f} to {high / counted:.2f})"


def row(name, circuit, events, flips):
    start = time.process_time()
    result = stim_insitu.fit(circuit, events[::2])
    yield f"{name:<26} {time.process_time() - start:4.1f} s"
    yield f"events {event_ratio(result, events[1::2]):.3f}"
    for kind in result.kinds:
        if kind["instruction"] in ("DEPOLARIZE2", "PAULI_CHANNEL_2"):
            yield f"two-qubit {kind['probability']:.2%} ± {kind['stderr']:.2%}"
    yield f"most leaked {result.leakage['population'].max(initial=0):.1%}"
    yield f"misfit {result.health.misfit or 0:.3f}" + " NOT converged" * (not result.converged)
    if flips is not None and name not in NOT_PREDICTED:
        yield prediction(result, events[1::2], flips[1::2])


def main():
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    for name, _, circuit, events, flips in real_experiments(sys.argv[1:]):
        every = -(-len(events) // (2 * MOST_SHOTS))
        print(*row(name, circuit, events[::every], flips[::every]), sep="; ", flush=True)
        if name == "ibm/surface_d3_r10":
            # Each shot twice, so that the quiet even shots are both fitted and compared with.
            quiet = np.repeat(events[::2][events[::2].sum(axis=1) < 20], 2, axis=0)
            print(*row("  those under 20 events", circuit, quiet, None), sep="; ", flush=True)


if __name__ == "__main__":
    main()
