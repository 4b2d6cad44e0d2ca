"""How many shots of each format are read in a CPU second, and how large their counts are.

    python benchmarks/formats.py

The shots are of Stim's distance-11 rotated surface code memory, all four noise parameters 0.003.
Each figure is the slowest of three passes over a file that the system has cached.
"""

import tempfile
import time
from pathlib import Path

from common import memory

import stim_insitu
from stim_insitu._shots.stream import open_shots


def main() -> None:
    circuit = memory(11)
    sampler = circuit.compile_detector_sampler(seed=0)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("b8", "ptb64", "01", "r8", "hits", "dets"):
            path, shots = Path(folder, f"shots.{name}"), 1_000_000 if name == "b8" else 51_200
            sampler.sample_write(shots, filepath=str(path), format=name)
            stream, seconds = open_shots(circuit, path), []
            for _ in range(3):
                start = time.process_time()
                read = sum(map(len, stream.batches()))
                seconds.append(time.process_time() - start)
            print(f"{name:6} {read / max(seconds) / 1e6:5.2g} million shots a second")
        shots_file, counts_file = Path(folder, "shots.b8"), Path(folder, "shots.counts")
        stim_insitu.count(circuit, shots_file).to_file(counts_file)
        sizes = [f"{path.stat().st_size / 1e6:.3g} MB" for path in (shots_file, counts_file)]
        print(f"A million shots take {sizes[0]} as b8, and {sizes[1]} as counts.")


if __name__ == "__main__":
    main()
