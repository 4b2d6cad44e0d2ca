"""The size of the report, and the CPU time that it takes, for a surface code memory.

python benchmarks/report_size.py [DISTANCE [PAGE.html]]
"""

import sys
import time
import warnings
from pathlib import Path

from common import memory

import stim_insitu

if __name__ == "__main__":
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    distance = int(sys.argv[1]) if sys.argv[1:] else 25
    bare = memory(distance, distance).without_noise()
    prior = stim_insitu.add_noise(bare, noise="si1000", p=0.001)
    sampler = stim_insitu.simulate_device(prior, seed=1).compile_detector_sampler(seed=1)
    shots = sampler.sample(50_000, bit_packed=True)
    result = stim_insitu.fit(prior, shots, bit_packed=True, solver="analytic")
    result = stim_insitu.check(result, shots, bit_packed=True)
    start = time.process_time()
    page = stim_insitu.report(result, title=f"Distance {distance}")
    seconds = time.process_time() - start
    print(f"{len(result.fit.kinds)} kinds: {len(page) / 1e6:.1f} MB in {seconds:.0f} s")
    for path in sys.argv[2:]:
        Path(path).write_text(page)
