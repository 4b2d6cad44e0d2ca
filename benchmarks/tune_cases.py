"""Prior, fit and tuned, from syndromes alone, for other decoders and devices (docs/tune.md).

Usage: python benchmarks/tune_cases.py CASE [UNSEEN_SHOTS [DRAWS]]

The cases are listed in `CASES`. Each fits 10,000 simulated shots or half of the real ones, tunes
without flips, and decodes unseen shots. `transfer` tunes on 10 rounds and decodes 250.
"""

import sys
import time
import warnings

import numpy as np
import stim
from common import memory, outside, real_experiments, uneven

import stim_insitu
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._estimate.dem.choice import paired_gain
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter

MATCHING = "pymatching-correlated"


def drawn(device, shots, seed):
    found = stim_insitu.sample(device, shots, seed=seed, bit_packed=True)
    return found.detection_events, found.observable_flips


def simulated(circuit, unseen, **options):
    device = stim_insitu.simulate_device(circuit, seed=7, **options)
    return circuit, drawn(device, 10_000, 1)[0], circuit, drawn(device, unseen, 2)


def from_file(name):
    return stim.Circuit.from_file(outside("circuits") / f"{name}.stim")


def one_basis(circuit):
    """With the Z detectors alone, as BP decoders are usually run. The fourth coordinate tells."""
    kept = stim.Circuit()
    for op in circuit.flattened():
        if op.name != "DETECTOR" or op.gate_args_copy()[3] >= 3:
            kept.append(op)
    return kept


def sycamore(unseen):
    _, _, circuit, *shots = next(real_experiments(["sycamore/bX_d3_r05"]))
    events, flips = (np.packbits(bits, axis=1, bitorder="little") for bits in shots)
    return circuit, events[::2], circuit, (events[1::2][:unseen], flips[1::2][:unseen])


def transfer(unseen):
    short, long = memory(3, 10, 0.001), memory(3, 250, 0.001)
    leakage = stim_insitu.Leakage.of(short.num_qubits, gate=3e-4, seepage=0.05, partner_flip=0.5)
    devices = [stim_insitu.with_leakage(uneven(each, 7), leakage) for each in (short, long)]
    return short, drawn(devices[0], 50_000, 1)[0], long, drawn(devices[1], unseen, 2)


# The decoder, the unseen shots, and the experiment.
CASES = {
    "distance_7": (MATCHING, 2_000_000, lambda n: simulated(memory(7, p=0.001), n, leakage=7e-5)),
    "distance_11": (MATCHING, 200_000, lambda n: simulated(memory(11, p=0.002), n, leakage=5e-4)),
    "transfer": (MATCHING, 20_000, transfer),
    "tesseract": ("tesseract", 10_000, sycamore),
    "chromobius": (
        "chromobius",
        100_000,
        lambda n: simulated(from_file("superdense_color_d5"), n, leakage=5e-4),
    ),
    "relay-bp": (
        "relay-bp",
        2000,
        lambda n: simulated(one_basis(from_file("bivariate_bicycle_72")), n, scale=2),
    ),
}


def main(case, unseen=None, draws=None):
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    decoder, shots, make = CASES[case]
    circuit, seen, target, (events, flips) = make(int(unseen or shots))
    start = time.process_time()
    options = {"decoder": decoder, "from_syndromes": True, "draws": draws and int(draws)}
    result = stim_insitu.tune(circuit, seen, bit_packed=True, **options)
    print(f"{result}\n{result.fit.dem_choice}\n{time.process_time() - start:.0f} CPU seconds")
    dems, wrong = {"fit": result.fit.dem}, {}
    if result.improved:
        dems["tuned"] = result.dem
    if decoder != MATCHING:
        model = Model(circuit)
        dems["prior"] = stim.DetectorErrorModel(DemWriter(model).text(model.faults.prior))
    for name, dem in dems.items():
        dem = dem if target is circuit else stim_insitu.transfer_prior(dem, target)
        wrong[name] = (compile_decoder(decoder, dem).decode(events)[0] != flips).any(axis=1)
        gain, stderr = paired_gain(wrong["fit"], wrong[name])
        print(f"{name:<6}{wrong[name].sum():>7,} of {len(events):,}  {gain:+.1%} ± {stderr:.1%}")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in CASES:
        sys.exit(__doc__)
    main(*sys.argv[1:])
