"""The circuits, hardware shots and scores that the benchmarks share."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pymatching
import stim

import stim_insitu

_BESIDE = Path(__file__).resolve().parents[2] / "shared" / "data"
DATA = Path(os.environ.get("STIM_INSITU_DATA", _BESIDE)).resolve()


def memory(distance, rounds=None, p=0.003):
    """Stim's rotated surface code memory, with all four noise parameters at `p`."""
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=rounds or distance,
        after_clifford_depolarization=p,
        after_reset_flip_probability=p,
        before_measure_flip_probability=p,
        before_round_data_depolarization=p,
    )


def uneven(circuit, seed):
    """The circuit with a lognormal factor on each site's noise. It keeps its REPEAT blocks."""
    rng, factors = np.random.default_rng(seed), {}

    def scaled(block):
        result = stim.Circuit()
        for op in block:
            if isinstance(op, stim.CircuitRepeatBlock):
                result += scaled(op.body_copy()) * op.repeat_count
            elif stim.gate_data(op.name).is_noisy_gate and op.gate_args_copy():
                for group in op.target_groups():
                    factor = factors.setdefault((op.name, *group), rng.lognormal(0, 0.4))
                    arguments = [factor * p for p in op.gate_args_copy()]
                    result.append(op.name, group, arguments, tag=op.tag)
            else:
                result.append(op)
        return result

    return scaled(circuit)


def outside(name):
    """A folder of outside data."""
    if not (DATA / name).is_dir():
        raise SystemExit(f"{DATA / name} is absent. Set STIM_INSITU_DATA to the folder above it.")
    return DATA / name


def sycamore(name="sycamore"):
    """Each experiment's folder, circuit, detection events and observable flips."""
    for folder in sorted(path for path in outside(name).iterdir() if path.is_dir()):
        circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
        events = stim.read_shot_data_file(
            path=folder / "detection_events.b8", format="b8", num_detectors=circuit.num_detectors
        )
        flips = stim.read_shot_data_file(
            path=folder / "obs_flips_actual.01", format="01", num_observables=1
        )
        yield folder, circuit, events, flips


def from_measurements(folder):
    """The same for a folder of raw measurements. A noiseless circuit gets SI1000 noise at 0.003."""
    if (folder / "circuit_noisy.stim").exists():
        circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    else:
        ideal = stim.Circuit.from_file(folder / "circuit_ideal.stim")
        circuit = stim_insitu.add_noise(ideal, noise="si1000", p=0.003)
    measurements = stim.read_shot_data_file(
        path=folder / "measurements.b8", format="b8", num_measurements=circuit.num_measurements
    )
    converter = circuit.compile_m2d_converter()
    events, flips = converter.convert(measurements=measurements, separate_observables=True)
    if (given := folder / "obs_flips_actual.b8").exists():
        flips = stim.read_shot_data_file(path=given, format="b8", num_observables=flips.shape[1])
    return folder, circuit, events, flips


def real_experiments(patterns=()):
    """Every real experiment whose name holds one of the patterns, or all of them, with its name."""

    def named(experiments):
        for folder, *rest in experiments:
            name = str(folder.relative_to(DATA)).replace("surface_code_", "").split("_center")[0]
            if not patterns or any(pattern in name for pattern in patterns):
                yield name, folder, *rest

    yield from named(sycamore())
    yield from named(sycamore("sycamore_more"))
    yield from named(map(from_measurements, [*sorted(outside("ibm").iterdir()), outside("atoms")]))


def stims_dem(circuit):
    return circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)


def wrong(dem, events, flips):
    """Which shots correlated PyMatching gets wrong."""
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    return (matching.decode_batch(events, enable_correlations=True) != flips).any(axis=1)


def mean_and_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def run_parts(description, parts, *, devices, first_seed):
    """Runs the functions that the command line names, or all, each on a range of seeds."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(named))
    parser.add_argument("--devices", type=int, default=devices)
    parser.add_argument("--first_seed", type=int, default=first_seed)
    args = parser.parse_args()
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    for name in args.parts or named:
        print(named[name].__doc__, flush=True)
        named[name](range(args.first_seed, args.first_seed + args.devices))
