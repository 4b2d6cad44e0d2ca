"""What a saved device is worth on another circuit, and how well two devices are told apart.

python benchmarks/transfer.py rounds     # fit 5 rounds, decode 25
python benchmarks/transfer.py sycamore   # fit one round count, decode the other
python benchmarks/transfer.py si1000     # the same, onto a circuit with another noise model
python benchmarks/transfer.py compare    # false alarms and power of Device.compare

The Sycamore folders are looked for under STIM_INSITU_DATA.
"""

import argparse
import warnings

import common
import numpy as np
import stim
from common import memory

import stim_insitu
from stim_insitu._device.dem import dem_text_of


def wrong(circuit, events, flips, *, by_stim=False):
    """The shots that correlated PyMatching gets wrong, with the circuit's noise as its DEM."""
    dem = stim.DetectorErrorModel(dem_text_of(circuit))  # All are written as `dem_for` writes.
    return common.wrong(common.stims_dem(circuit) if by_stim else dem, events, flips)


def device_of(circuit, events):
    return stim_insitu.Device.from_fit(stim_insitu.fit(circuit, events))


def rounds(seeds):
    print("Distance 5, spread 1.0. Mistakes in 100,000 shots of 25 rounds, after a fit of 5.")
    print("seed  prior   true   fitted shots: mistakes (share of the true noise's gain)")
    short, long = memory(5, 5), memory(5, 25)
    for seed in seeds:
        # The two circuits have the same sites, so one seed makes one device of both.
        samplers = [
            stim_insitu.simulate_device(c, spread=1.0, seed=seed).compile_detector_sampler(seed=k)
            for k, c in enumerate((short, long), 2 * seed)
        ]
        shots = samplers[1].sample(100_000, separate_observables=True)
        truth = stim_insitu.simulate_device(long, spread=1.0, seed=seed)
        prior, true = wrong(long, *shots).sum(), wrong(truth, *shots).sum()
        line = f"{seed:4}  {prior:5}  {true:5}"
        for size in (10_000, 100_000):
            found = wrong(device_of(short, samplers[0].sample(size)).apply(long), *shots).sum()
            line += f"   {size:,}: {found} ({(prior - found) / (prior - true):.0%})"
        print(line, flush=True)


def sycamore(_):
    print("Mistakes in 50,000 shots. The gain has one standard error, from the paired shots.")
    print("fitted   decoded   own prior   transferred   gain       transferred, Stim's DEM")
    found = {folder.name: rest for folder, *rest in common.sycamore()}
    for distance, centre in ((3, "3_5"), (5, "5_5")):
        runs = {r: found[f"surface_code_bX_d{distance}_r{r:02}_center_{centre}"] for r in (5, 11)}
        for fitted, decoded in ((5, 11), (11, 5)):
            circuit, *shots = runs[decoded]
            before = wrong(circuit, *shots)
            applied = device_of(*runs[fitted][:2]).apply(circuit)
            after, stims = wrong(applied, *shots), wrong(applied, *shots, by_stim=True).sum()
            gain, error = before.sum() - after.sum(), np.sqrt((before != after).sum())
            print(
                f"d{distance} r{fitted:02}   d{distance} r{decoded:02}    {before.sum():9}   "
                f"{after.sum():11}   {gain} ± {error:.0f}   {stims}",
                flush=True,
            )


def si1000(_):
    print("Distance 3. A fit of 5 rounds, applied to 11 rounds under SI1000 noise at 0.003.")
    found = {folder.name: (folder, *rest) for folder, *rest in common.sycamore()}
    short, long = (found[f"surface_code_bX_d3_r{r:02}_center_3_5"] for r in (5, 11))
    device, (folder, own, events, flips) = device_of(*short[1:3]), long
    ideal = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    circuit = stim_insitu.add_noise(ideal, noise="si1000", p=0.003)
    print({source: count for source, count in device.coverage(circuit).items() if count})
    models = {"SI1000": circuit, "applied to it": device.apply(circuit)}
    for name, model in {**models, "applied to the experimenters'": device.apply(own)}.items():
        print(f"{name}: {wrong(model, events, flips).sum()} mistakes", flush=True)


def compare(seeds):
    print("Distance 3, 5 rounds, spread 0.5, 100,000 shots a fit, significance 0.01.")
    print("Each seed makes 20 trials.")
    prior, alarms, first, trials = memory(3, 5), 0, dict.fromkeys((2, 3), 0), 0
    means = 0
    for seed in (100 * base + k for base in seeds for k in range(20)):
        truth = stim_insitu.simulate_device(prior, seed=seed)
        couplers = [op for op in truth if op.name == "PAULI_CHANNEL_2"]
        targets = couplers[np.random.default_rng(seed).integers(len(couplers))].targets_copy()
        places = [prior.get_final_qubit_coordinates()[target.value] for target in targets]

        def fitted(factor, draw, *, everywhere=False, truth=truth, targets=targets, seed=seed):
            changed = stim.Circuit()
            for op in truth.flattened():
                if op.name == "PAULI_CHANNEL_2" and (everywhere or op.targets_copy() == targets):
                    rates = [factor * p for p in op.gate_args_copy()]
                    changed.append(op.name, op.targets_copy(), rates)
                else:
                    changed.append(op)
            sampler = changed.compile_detector_sampler(seed=10 * seed + draw)
            return device_of(prior, sampler.sample(100_000))

        before, trials = fitted(1, 0), trials + 1
        alarms += len(before.compare(fitted(1, 1))) > 0
        for draw, factor in enumerate(first, 3):
            changes = before.compare(fitted(factor, draw))
            first[factor] += [q for q in changes["qubits"] if q][:1] == [places]
        means += "two-qubit gate, mean" in before.compare(fitted(1.2, 5, everywhere=True))["name"]
    print(f"An unchanged device had anything listed in {alarms} of {trials} trials.")
    for factor, count in first.items():
        print(f"A coupler {factor} times worse was the first step listed in {count} of {trials}.")
    print(f"With all couplers 1.2 times worse, their mean was listed in {means} of {trials}.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rounds, sycamore, si1000, compare)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    parts[arguments.part](arguments.seeds)
