"""The cost of a fit, as ratios to other work in the same run.

    python benchmarks/speed.py [PART ...]

Shots come from Stim's rotated surface code memory or from Willow's circuit, with uneven noise.
Times are CPU seconds of whole commands on one thread, with a warm cache. The decode is PyMatching's
own command on the prior's DEM and the same shots. With `--keep FOLDER` the shots are simulated only
once. It runs on Linux or macOS, in a quarter of an hour and then `peer`, which is slow and needs
the `bench` extra.
`sycamore` compares with another release, if STIM_INSITU_BASELINE is the full path of its source.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import stim
from common import memory, outside, stims_dem, uneven

import stim_insitu

_DECODE = "import sys, pymatching; pymatching.cli(command_line_args=sys.argv[1:])"
_PEER = """
import sys, correlation, stim
dem = stim.DetectorErrorModel.from_file(sys.argv[1])
events = stim.read_shot_data_file(path=sys.argv[2], format="b8", num_detectors=dem.num_detectors)
correlation.cal_high_order_correlations(events, correlation.TannerGraph(dem).hyperedges)
"""
# Runs the command, and notes the time within its call of `fit`.
_TIME_CALL = """
import pathlib, runpy, sys, time, stim_insitu
def timed(*args, fit=stim_insitu.fit, **options):
    start = time.process_time()
    result = fit(*args, **options)
    pathlib.Path("call.txt").write_text(str(time.process_time() - start))
    return result
sys.modules[stim_insitu.fit.__module__].fit = timed
runpy.run_module("stim_insitu", run_name="__main__")
"""
# A child's peak memory starts at its parent's, so a small process in between reports it.
_WATCH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def run(*words, source=None):
    """The seconds and the peak GiB of a Python command. `source` is another copy of the package."""
    command = [sys.executable, "-c", _WATCH, sys.executable, *map(str, words)]
    one_thread = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    # An installed package has its bytecode, whatever this checkout or shell says.
    one_thread |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(Path.cwd() / "pyc")}
    one_thread |= {"PYTHONPATH": source} if source else {}
    seconds, peak = map(float, subprocess.check_output(command, env=one_thread).split())
    return seconds, peak / 2 ** (30 if sys.platform == "darwin" else 20)


def save(name, circuit, shots, device=None):
    """Writes the circuit and shots of its device, unless they were kept from an earlier run."""
    if not Path(f"{name}.stim").exists():
        device = device or stim_insitu.simulate_device(circuit, seed=7)
        sampler = device.compile_detector_sampler(seed=8)
        sampler.sample_write(shots, filepath=f"{name}.b8", format="b8")
        circuit.to_file(f"{name}.stim")
    return name


def experiment(distance, shots, *, p=0.003, rounds=None):
    return save(f"{distance}_{rounds}_{p}_{shots}", memory(distance, rounds, p), shots)


def willow_experiment():
    circuit = stim.Circuit.from_file(outside("willow") / "d7_r250.stim")
    return save("willow", circuit, 50_000)


def fit(name, *flags):
    files = ("--circuit", f"{name}.stim", "--in", f"{name}.b8")
    outputs = ("--circuit_out", "out.stim", "--dem_out", "out.dem")
    return run("-m", "stim_insitu", "fit", *files, *outputs, *flags)


def check(name):
    return run("-m", "stim_insitu", "check", "--circuit", f"{name}.stim", "--in", f"{name}.b8")


def decode_seconds(name):
    stims_dem(stim.Circuit.from_file(f"{name}.stim")).to_file(f"{name}.dem")
    files = ("--dem", f"{name}.dem", "--in", f"{name}.b8", "--in_format", "b8", "--out", "out.b8")
    return run("-c", _DECODE, "predict", *files, "--out_format", "b8")[0]


def against_decode(name, *solvers):
    """Each fit runs before and after the decode, so that a drift of the machine's speed cancels."""
    before = [fit(name, "--solver", solver) for solver in solvers]
    decode = decode_seconds(name)
    print(f"  decode {decode:.1f} s")
    for solver, first in zip(solvers, before, strict=True):
        seconds, peak = np.mean([first, fit(name, "--solver", solver)], axis=0)
        print(f"  {solver} {seconds:.1f} s, {seconds / decode:.2f} of the decode, {peak:.2f} GiB")


def start_up():
    """--help, the best of five."""
    print(f"  {min(run('-m', 'stim_insitu', 'fit', '--help')[0] for _ in range(5)):.3f} s")


def distance_11():
    """Distance 11, a million shots, at p = 0.003 and then 0.001."""
    for p in (0.003, 0.001):
        against_decode(experiment(11, 10**6, p=p), "pooled", "analytic")


def distance_25():
    """Distance 25, 100,000 shots, at p = 0.001 and then 0.003."""
    for p in (0.001, 0.003):
        against_decode(experiment(25, 10**5, p=p), "pooled")


def willow():
    """Willow's distance 7 with 250 rounds, 50,000 shots."""
    name = willow_experiment()
    against_decode(name, "pooled")
    print("  check {:.1f} s, {:.2f} GiB".format(*check(name)))


def leaky():
    """Distance 11, a million shots, where a qubit leaks at three gates in 10,000."""
    if not Path("leaky.stim").exists():
        device = stim_insitu.simulate_device(memory(11), leakage=3e-4, seed=7)
        with Path("leaky.b8").open("wb") as file:
            for seed in range(10):
                shots = stim_insitu.sample(device, 10**5, seed=seed, bit_packed=True)
                file.write(shots.detection_events.tobytes())
        memory(11).to_file("leaky.stim")
    against_decode("leaky", "pooled")


def sycamore():
    """Each Sycamore experiment: the command, and the call of `fit` within it."""
    sources = [None, *filter(None, [os.environ.get("STIM_INSITU_BASELINE")])]
    for source in sources:  # This fills the caches of compiled code.
        command_and_call(outside("sycamore") / "surface_code_bX_d3_r05_center_3_5", source)
    for folder in sorted([*outside("sycamore").iterdir(), *outside("sycamore_more").iterdir()]):
        ours, *theirs = (command_and_call(folder, source) for source in sources)
        ratios = [", {:.1f} and {:.1f} times the baseline".format(*ours / each) for each in theirs]
        print(f"  {folder.name}: {ours[0]:.1f} s, {ours[1]:.1f} s", *ratios, sep="", flush=True)


def command_and_call(folder, source):
    files = ("--circuit", folder / "circuit_noisy.stim", "--in", folder / "detection_events.b8")
    outputs = ("--circuit_out", "out.stim", "--dem_out", "out.dem")
    seconds, _ = run("-c", _TIME_CALL, "fit", *files, *outputs, source=source)
    return np.array([seconds, float(Path("call.txt").read_text())])


def long():
    """Distance 5: 20 shots of 100,000 rounds, and 2,000 shots of 1,000 rounds."""
    for rounds, shots in ((100_000, 20), (1000, 2000)):
        circuit = memory(5, rounds)
        device = uneven(circuit, 7)
        name = save(f"long_{rounds}", circuit, shots, device)
        print(f"  {rounds} rounds:", "fit {:.1f} s, {:.2f} GiB;".format(*fit(name)), end=" ")
        print("check {:.1f} s, {:.2f} GiB;".format(*check(name)), end=" ")
        sites = stim_insitu.fit(circuit, f"{name}.b8").sites
        truth = site_rates(uneven(memory(5, 3), 7))
        keys = zip(sites["instruction"], sites["qubits"], strict=True)
        ratios = sites["probability"] / [truth[(name, *qubits)] for name, qubits in keys]
        errors, repeats = np.abs(ratios - 1), sites["channels"] > rounds / 2
        print(f"sites are off by {errors.mean():.1%}, repeated ones {errors[repeats].mean():.1%}")


def site_rates(device):
    return {
        (op.name, *(target.value for target in group)): op.gate_args_copy()[0]
        for op in device.flattened()
        if stim.gate_data(op.name).is_noisy_gate and op.gate_args_copy()
        for group in op.target_groups()
    }


def peer():
    """correlation-analysis against the analytic solver, at distance 11 and 500,000 shots."""
    name = experiment(11, 500_000)  # On a million it needs more than 20 GiB.
    stims_dem(memory(11)).to_file(f"{name}.dem")
    theirs, peak = run("-c", _PEER, f"{name}.dem", f"{name}.b8")
    ours, _ = fit(name, "--solver", "analytic")
    print(f"  {theirs:.0f} s in {peak:.1f} GiB against {ours:.1f} s: {theirs / ours:.0f} times")


def growth():
    """Ten times the shots at distance 11, and ten times the rounds at distance 7."""
    few, many = (fit(experiment(11, n, p=0.003), "--solver", "pooled")[1] for n in (10**5, 10**6))
    print(f"  memory {few:.3f} to {many:.3f} GiB: {many / few:.2f} times")
    few, many = (fit(experiment(7, 10**5, rounds=rounds))[0] for rounds in (20, 200))
    print(f"  20 to 200 rounds, {few:.1f} to {many:.1f} s: {many / few:.1f} times")


def threads():
    """Counting ten million shots at distance 11, in a running process, the best of three."""
    name, best = experiment(11, 10**6, p=0.003), {1: [], 2: []}
    accumulators = {n: stim_insitu.Accumulator(memory(11), threads=n) for n in best}
    for n in (1, 2) * 3:
        start = time.perf_counter()
        accumulators[n].add([f"{name}.b8"] * 10)
        best[n].append(time.perf_counter() - start)
    one, two = min(best[1]), min(best[2])
    print(f"  one thread {one:.2f} s, two {two:.2f} s: {one / two:.2f} times")


def bicycle():
    """The [[144,12,12]] code's circuit, 100,000 shots."""
    circuit = stim.Circuit.from_file(outside("circuits") / "bivariate_bicycle_144.stim")
    print("  {:.0f} s, {:.2f} GiB".format(*fit(save("bicycle", circuit, 10**5))))


def main():
    parts = (start_up, distance_11, distance_25, willow, leaky, sycamore, long, growth, threads)
    parts += (bicycle, peer)
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(named))
    parser.add_argument("--keep", metavar="FOLDER", help="where to keep the simulated shots")
    args, home = parser.parse_args(), Path.cwd()
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)  # One file stands for ten.
    with tempfile.TemporaryDirectory() as folder:
        Path(args.keep or folder).mkdir(exist_ok=True)
        os.chdir(args.keep or folder)
        for command in (fit, check, decode_seconds):  # These fill the caches of compiled code.
            command(experiment(3, 1000, rounds=200))
        for name in args.parts or named:
            print(named[name].__doc__, flush=True)
            named[name]()
        os.chdir(home)


if __name__ == "__main__":
    main()
