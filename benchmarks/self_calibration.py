"""The self-calibrating decoders against their uncalibrated twins, through `sinter collect`.

python benchmarks/self_calibration.py [SEED ...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import sinter
from common import memory

import stim_insitu

MATCHINGS = ("pymatching", "pymatching-correlated")
# With the prior as the given DEM: the prior, what is learned from it, and the device's own DEM.
PREFIXES = ("given-dem-", "self-calibrating-", "")


def collect(seed, folder):
    prior = memory(5, 5)
    stim_insitu.simulate_device(prior, spread=1.0, seed=seed).to_file(folder / "device.stim")
    prior.detector_error_model(decompose_errors=True).to_file(folder / "prior.dem")
    words = [
        *("collect", "--circuits", "device.stim", "--processes", "2", "--quiet"),
        *("--max_shots", "500000", "--max_errors", "500000"),
        *("--custom_decoders_module_function", "stim_insitu:sinter_decoders"),
        *("--save_resume_filepath", "stats.csv", "--decoders"),
        *(prefix + matching for matching in MATCHINGS for prefix in PREFIXES),
    ]
    environment = {**os.environ, "STIM_INSITU_DEM": "prior.dem"}
    program = Path(sys.executable).with_name("sinter")
    subprocess.run([program, *words], cwd=folder, env=environment, check=True)
    return {row.decoder: row for row in sinter.read_stats_from_csv_files(folder / "stats.csv")}


if __name__ == "__main__":
    print("Distance 5, 5 rounds, spread 1.0. Errors in 500,000 shots, on two workers.")
    print("seed  matching               prior  self-calibrating  true")
    for seed in map(int, sys.argv[1:] or (101, 102)):
        with tempfile.TemporaryDirectory() as name:
            rows = collect(seed, Path(name))
        for matching in MATCHINGS:
            prior, learned, true = (rows[prefix + matching].errors for prefix in PREFIXES)
            print(f"{seed:4}  {matching:21}  {prior:5}  {learned:16}  {true:4}", flush=True)
