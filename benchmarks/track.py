"""The figures of docs/track.md. Each part prints its own, and takes seeds as a range.

python benchmarks/track.py qubit|steady|bands|leakage|prior|speed|memory|follow [FIRST STOP]
python benchmarks/track.py ibm
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pymatching
import stim
from common import from_measurements, memory, outside, stims_dem

import stim_insitu
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._model.write.dem import DemWriter

PRIOR = memory(5)
QUBITS = sorted(PRIOR.get_final_qubit_coordinates())


class Device:
    """An uneven distance-5 memory, each of whose sites takes a factor."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.model = Model(stim_insitu.simulate_device(PRIOR, seed=seed))
        channels, self._writer = self.model.channels, DemWriter(self.model)
        first = np.unique(channels.site, return_index=True)[1]
        sites = channels.qubits.take(first).to_lists()
        self.touches = np.array([[qubit in site for qubit in QUBITS] for site in sites])
        self.rates = self.model.sum_by_channel(self.model.faults.prior)[first]
        self.steady = np.ones(len(sites))

    def probabilities(self, factors):
        model = self.model
        factors = np.minimum(factors, 0.3 / self.rates)
        return model.faults.prior * factors[model.channels.site[model.faults.channel]]

    def circuit(self, factors):
        return stim.Circuit(circuit_text_with(self.model, self.probabilities(factors)))

    def dem(self, factors):
        """Decomposed as a fit's DEM is, which decodes better than Stim's of the same circuit."""
        return stim.DetectorErrorModel(self._writer.text(self.probabilities(factors)))

    def sample(self, factors, shots):
        sampler = self.circuit(factors).compile_detector_sampler(seed=self.rng.integers(2**32))
        return sampler.sample(shots, separate_observables=True, bit_packed=True)

    def files(self, folder, factors, shots):
        """A file for each row of factors."""
        paths = [f"{folder}/{k:03}.b8" for k in range(len(factors))]
        for path, row in zip(paths, factors, strict=True):
            self.sample(row, shots)[0].tofile(path)
        return paths

    def walk(self, steps, *, level=0.0, qubit=0.0, site=0.0):
        """Factors whose logarithms make random walks, of these deviations at the end."""
        normal = self.rng.standard_normal
        moves = level * normal((steps, 1)) + site * normal((steps, len(self.rates)))
        moves += qubit * normal((steps, len(QUBITS))) @ self.touches.T
        return np.exp(np.cumsum(moves, axis=0) / np.sqrt(steps))


def mistakes(dem, events, flips):
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    packed = {"bit_packed_shots": True, "bit_packed_predictions": True}
    return int((matching.decode_batch(events, enable_correlations=True, **packed) != flips).sum())


def qubit(seeds):
    """40 files of 5,000 shots. One qubit is six times worse in three of them."""
    for seed in seeds:
        device = Device(seed)
        which, first = device.rng.integers(len(QUBITS)), device.rng.integers(38)
        factors = np.tile(device.steady, (40, 1))
        factors[first : first + 3, device.touches[:, which]] = 6
        with tempfile.TemporaryDirectory() as folder:
            paths = device.files(folder, factors, 5000)
            changes = stim_insitu.track(PRIOR, paths).changes
        found = changes[0]
        is_right = (found["qubits"], found["files"]) == ([QUBITS[which]], paths[first : first + 3])
        factor = "{factor:.2f} ({low:.2f} to {high:.2f})".format(**found)
        print(seed, "right" if is_right else "WRONG", factor, f"{len(changes)} change(s)")


def steady(seeds):
    """Ten runs of 200,000 shots for each steady device."""
    alarms = drifts = 0
    for seed in seeds:
        device = Device(seed)
        for _ in range(10):
            with tempfile.TemporaryDirectory() as folder:
                paths = [f"{folder}/{k:03}.b8" for k in range(40)]
                shots = np.split(device.sample(device.steady, 200_000)[0], 40)
                for path, part in zip(paths, shots, strict=True):
                    part.tofile(path)
                result = stim_insitu.track(PRIOR, paths)
            alarms, drifts = alarms + bool(len(result.changes)), drifts + result.drifts
        print(f"Of {10 * (seed + 1 - seeds[0])} runs, {alarms} have a change and {drifts} a drift.")


def bands(seeds):
    """How often the 95% bands hold the true rate, in 40 files of 5,000 shots."""
    for seed in seeds:
        device = Device(seed)
        phases = device.rng.uniform(0, 2 * np.pi, len(device.rates))
        drifts = {
            "walks": device.walk(40, level=0.15, qubit=0.2, site=0.3),
            "waves": np.exp(0.3 * np.sin(np.linspace(0, 2 * np.pi, 40)[:, None] + phases)),
            "ramp": np.outer(np.linspace(0.7, 1.3, 40), device.steady),
        }
        for name, factors in drifts.items():
            with tempfile.TemporaryDirectory() as folder:
                result = stim_insitu.track(PRIOR, device.files(folder, factors, 5000))
            series, true = result.series, factors[result.blocks["first_shot"] // 5000]
            rates, true = (true * device.rates).T.ravel(), (true / true.mean(axis=0)).T.ravel()
            held = np.mean((series["low"] <= rates) & (rates <= series["high"]))
            of_factors = np.mean(np.abs(series["factor"] - true) <= 1.96 * series["factor_stderr"])
            print(f"{seed} {name}: rates {held:.3f}, factors {of_factors:.3f},", repr(result))


def leakage(seeds):
    """On a leaky device, one data qubit leaks five times as often in the last third."""
    for seed in seeds:
        leaky = stim_insitu.simulate_device(memory(5, 10), leakage=0.001, seed=seed)
        circuit, rates = stim_insitu.split_leakage(leaky)
        which = np.random.default_rng(seed).choice(
            [q for q in QUBITS if q % 2 and q // 11 % 2 == 0]
        )
        factors = np.where(np.arange(circuit.num_qubits) == which, 5, 1)
        worse = rates.replace(
            **{way: rates[way] * factors for way in ("start", "gate", "measurement")}
        )
        parts = [(leaky, 200_000), (stim_insitu.with_leakage(circuit, worse), 100_000)]
        drawn = [stim_insitu.sample(*part, seed=2 * seed + k) for k, part in enumerate(parts)]
        events = np.concatenate([each.detection_events for each in drawn])
        print(seed, f"q{which}:", stim_insitu.track(memory(5, 10), events))


def following(prior, blocks, **options):
    """The mistakes if each block is decoded with a prior from the earlier ones."""
    accumulator, dem, total = stim_insitu.Accumulator(prior, **options), stims_dem(prior), []
    for events, flips in blocks:
        total.append(mistakes(dem, events, flips))
        accumulator.add(events, bit_packed=True)
        dem = accumulator.fit().dem
    return total


def prior(seeds, steps=60, shots=10_000):
    """Sites and qubits wander. Every 20 blocks, three other qubits become eight times worse."""
    for seed in seeds:
        device = Device(seed)
        factors = device.walk(steps, qubit=0.4, site=0.8) / 1.5
        for part in np.split(factors, 3):
            part[:, device.touches[:, device.rng.choice(len(QUBITS), 3)].any(axis=1)] *= 8
        blocks = [device.sample(row, shots) for row in factors]
        events = np.concatenate([events for events, _ in blocks])
        dem = stim_insitu.fit(PRIOR, events, bit_packed=True, leakage="off").dem
        fixed = mistakes(dem, events, np.concatenate([flips for _, flips in blocks]))
        dems = [stims_dem(PRIOR), *map(device.dem, factors)]
        true, late = (
            sum(mistakes(dem, *block) for dem, block in zip(own, blocks, strict=True))
            for own in (dems[1:], dems[:-1])
        )
        ours = sum(following(PRIOR, blocks, forget_after="auto"))
        print(seed, f"fixed {fixed}, following {ours}, true {true}, true but a block late {late}")


def ibm(_):
    _, circuit, events, flips = from_measurements(outside("ibm") / "repetition_d3_r5")
    events, flips = (np.packbits(each, axis=1, bitorder="little") for each in (events, flips))
    print(stim_insitu.track(circuit, events, bit_packed=True))
    fixed = mistakes(stim_insitu.fit(circuit, events, bit_packed=True).dem, events, flips)
    print("The prior:", mistakes(stims_dem(circuit), events, flips), "One fit of all:", fixed)
    for number in (20, 100):
        blocks = list(zip(np.split(events, number), np.split(flips, number), strict=True))
        print(
            f"Following in {number} blocks:", sum(following(circuit, blocks, forget_after="auto"))
        )


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(seeds):
    """60 files of 5,000 shots from a drifting device, with every table made."""
    for seed in seeds:
        device = Device(seed)
        with tempfile.TemporaryDirectory() as folder:
            paths = device.files(folder, device.walk(60, level=0.1, qubit=0.2, site=0.3), 5000)
            stim_insitu.track(PRIOR, paths[:2])
            fit = seconds(lambda paths=paths: stim_insitu.fit(PRIOR, paths).to_json())
            ours = seconds(lambda paths=paths: stim_insitu.track(PRIOR, paths).to_json())
        print(seed, f"fit {fit:.2f} s, track {ours:.2f} s")


def peak_memory(seeds):
    device = Device(seeds[0])
    with tempfile.TemporaryDirectory() as folder:
        paths = device.files(folder, [device.steady] * 24, 250_000)
        stim_insitu.track(PRIOR, paths[:1])
        for files in (4, 24):
            tracemalloc.start()
            stim_insitu.track(PRIOR, paths[:files])
            print(f"{files * 250_000:,} shots: {tracemalloc.get_traced_memory()[1] >> 20} MiB")
            tracemalloc.stop()


def follow(seeds):
    """CPU seconds of each update for 30 files of 100,000 shots, and of decoding one."""
    for seed in seeds:
        device, times = Device(seed), []
        with tempfile.TemporaryDirectory() as folder:
            paths = device.files(folder, device.walk(30, level=0.1, qubit=0.2, site=0.3), 100_000)
            outputs = {"state": Path(folder, "state"), "dem_out": Path(folder, "now.dem")}
            updates = stim_insitu.follow(PRIOR, folder, **outputs, idle_seconds=0, settle_seconds=0)
            start = time.process_time()
            for _ in updates:
                times.append(time.process_time() - start)
                start = time.process_time()
            dem = stim.DetectorErrorModel.from_file(outputs["dem_out"])
            events = np.fromfile(paths[-1], np.uint8).reshape(100_000, -1)
        print(seed, "updates", np.round(times, 2).tolist(), f"median {np.median(times):.2f}")
        for both in (False, True):
            matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=both)
            start = time.process_time()
            matching.decode_batch(events, bit_packed_shots=True, enable_correlations=both)
            print(f"decoding, correlated {both}: {time.process_time() - start:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    parts = [qubit, steady, bands, leakage, prior, ibm, speed, follow]
    by_name = {part.__name__: part for part in parts} | {"memory": peak_memory}
    by_name[sys.argv[1]](range(*map(int, sys.argv[2:] or (100, 103))))
