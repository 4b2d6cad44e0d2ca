"""Mistakes with and without the flags of lost qubits, each half decoded with a model of the other.

python benchmarks/flags.py atoms       # BP+OSD on real shots; needs the outside data
python benchmarks/flags.py simulated   # PyMatching at distance 5
"""

import sys
import time
import warnings

import numpy as np
import stim
from common import DATA, memory

import stim_insitu
from stim_insitu._decode.decoders import compile_decoder


def atoms():
    folder = DATA / "atoms"
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")

    def read(name, bits):
        return stim.read_shot_data_file(path=folder / name, format="b8", num_measurements=bits)

    raw, flags = (read(f"{n}.b8", circuit.num_measurements) for n in ("measurements", "loss_flags"))
    events = circuit.compile_m2d_converter().convert(measurements=raw, append_observables=False)
    return circuit, events, read("obs_flips_actual.b8", 1), flags, "bposd"


def simulated():
    circuit = memory(5, p=0.004)
    rates = 0.003 * np.random.default_rng(5).lognormal(0, 0.5, circuit.num_qubits)
    lossy = stim_insitu.with_leakage(circuit, stim_insitu.Leakage.of(len(rates), gate=rates))
    shots = stim_insitu.sample(lossy, 20_000, seed=5, leakage_flags=True)
    return circuit, *vars(shots).values(), "pymatching"


def main(case, *wanted):
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    circuit, events, flips, flags, decoder = {"atoms": atoms, "simulated": simulated}[case]()

    def blind(dem, test):
        packed = np.packbits(events[test], axis=1, bitorder="little")
        return compile_decoder(decoder, dem).decode(packed)[0]

    def flagged(source, test):
        return stim_insitu.FlagDecoder(source, decoder=decoder).decode(events[test], flags[test])

    stims = circuit.detector_error_model(
        approximate_disjoint_errors=True, decompose_errors=decoder == "pymatching"
    )
    halves = slice(0, None, 2), slice(1, None, 2)
    fits = {}

    def fit(train, with_flags):
        if (key := (train.start, with_flags)) not in fits:
            given = flags[train] if with_flags else None
            fits[key] = stim_insitu.fit(circuit, events[train], leakage_flags=given)
        return fits[key]

    def by_flags(train):
        found = stim_insitu.fit_flags(circuit, flags[train])
        return stim_insitu.with_leakage(circuit, found.leakage)

    ways = {
        "circuit": lambda train, test: blind(stims, test),
        "fit": lambda train, test: blind(fit(train, False).dem, test),
        "fit_with_flags": lambda train, test: blind(fit(train, True).dem, test),
        "flagged:circuit": lambda train, test: flagged(circuit, test),
        "flagged:fit_flags": lambda train, test: flagged(by_flags(train), test),
        "flagged:fit_with_flags": lambda train, test: flagged(fit(train, True), test),
    }
    for name in wanted or ways:
        start = time.process_time()
        wrong = sum(int((ways[name](a, b) != flips[b]).sum()) for a, b in (halves, halves[::-1]))
        print(f"{name}: {wrong} of {len(events)}, {time.process_time() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
