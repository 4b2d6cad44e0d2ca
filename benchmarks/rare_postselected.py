"""How often the intervals of `rare` hold the exact rate under post-selection (docs/logical.md).

The exact rate is summed from Stim's DEM, with none of this package in between.

Usage: python benchmarks/rare_postselected.py CASE [RUNS [FIRST_SEED]]
"""

import sys
import time
import warnings

import common
import numpy as np
import pymatching
import stim

from stim_insitu import predict


def hadamard(values):
    """The Walsh-Hadamard transform, in place."""
    for bit in range(len(values).bit_length() - 1):
        pairs = values.reshape(-1, 2, 1 << bit)
        pairs[:, 0] += pairs[:, 1]
        pairs[:, 1] *= -2
        pairs[:, 1] += pairs[:, 0]
    return values


def exact(circuit, mask):
    """The failure rate of the kept shots, from the probability of every syndrome and flip."""
    size = circuit.num_detectors
    logs = np.zeros(2 << size)
    for error in circuit.detector_error_model(approximate_disjoint_errors=True).flattened():
        if error.type == "error":
            bits = [t.val if t.is_relative_detector_id() else size for t in error.targets_copy()]
            logs[sum(1 << bit for bit in bits)] += np.log1p(-2 * error.args_copy()[0])
    table = hadamard(np.exp((logs.sum() - hadamard(logs)) / 2)).reshape(2, -1)
    kept = np.flatnonzero(np.arange(1 << size) & int(mask @ (1 << np.arange(size))) == 0)
    guess = np.zeros(1, int)
    if not mask.all():
        events = (kept[:, None] >> np.arange(size) & 1).astype(np.uint8)
        guess = pymatching.Matching(common.stims_dem(circuit)).decode_batch(events)[:, 0]
    return float(table[1 - guess, kept].sum() / table[:, kept].sum())


def cultivation():
    return stim.Circuit.from_file(common.outside("circuits_more") / "cultivation_d3.stim")


# Each case has its circuit, and the detectors that discard a shot.
CASES = {
    "cultivation": (cultivation, slice(None)),
    "surface": (lambda: common.memory(3, 3, 1e-3), slice(None)),
    "surface_half": (lambda: common.memory(3, 2, 1e-3), slice(8)),
}


def main(case, runs=20, first_seed=100):
    make, selected = CASES[case]
    circuit = make()
    mask = np.zeros(circuit.num_detectors, bool)
    mask[selected] = True
    truth, rows = exact(circuit, mask), []
    print(f"exact {truth:.4e}", flush=True)
    # With every detector post-selected there is nothing to decode.
    decoder = {"decoder": "vacuous"} if mask.all() else {"decoder_dem": common.stims_dem(circuit)}
    for seed in range(int(first_seed), int(first_seed) + int(runs)):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            found = predict(circuit, method="rare", postselection_mask=mask, seed=seed, **decoder)
        held = found.converged and found.low <= truth <= found.high
        rows.append((found.logical_error_rate / truth, held, time.process_time() - start))
        print(f"  {found}, {found.decodes:,} decodes, {rows[-1][2]:.1f} s", flush=True)
    ratio, held, seconds = np.array(rows).T
    print(
        f"{case}: exact {truth:.4e}; {held.sum():.0f} of {len(rows)} converged and held it; "
        f"estimate over exact {common.mean_and_error(ratio)}; median {np.median(seconds):.1f} s"
    )


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in CASES:
        sys.exit(f"{__doc__}\nThe cases: {', '.join(CASES)}.")
    main(*sys.argv[1:])
