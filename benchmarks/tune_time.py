"""The time to tune half of Sycamore's distance-5, 11-round experiment (docs/tune.md).

Usage: python benchmarks/tune_time.py [SOURCE_FOLDER]

It times the whole command, with the fit and with the flips, on two threads. SOURCE_FOLDER holds
another release to time in place of this one. Run it twice, since the first run compiles kernels.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import stim
from common import real_experiments, wrong


def main(source=None):
    _, folder, _, events, flips = next(real_experiments(["sycamore/bX_d5_r11"]))
    source = Path(source or Path(__file__).parents[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        for name, bits in {"events.b8": events, "flips.b8": flips}.items():
            path = Path(scratch, name)
            stim.write_shot_data_file(
                data=bits[::2], path=path, format="b8", num_measurements=bits.shape[1]
            )
        words = "--in events.b8 --obs_in flips.b8 --decoder pymatching-correlated --threads 2"
        command = [sys.executable, "-m", "stim_insitu", "tune", *words.split()]
        command += ["--circuit", folder / "circuit_noisy.stim", "--dem_out", "tuned.dem"]
        start = time.monotonic()
        subprocess.run(command, cwd=scratch, env={**os.environ, "PYTHONPATH": source}, check=True)
        seconds, used = time.monotonic() - start, os.times()
        dem = stim.DetectorErrorModel.from_file(Path(scratch, "tuned.dem"))
    print(f"{seconds:.0f} seconds, {used.children_user + used.children_system:.0f} of CPU")
    print(f"{wrong(dem, events[1::2], flips[1::2]).sum():,} mistakes in the odd shots")


if __name__ == "__main__":
    main(*sys.argv[1:])
