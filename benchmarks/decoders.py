"""Each decoder's time to compile, to take new weights and to decode a shot, and its mistakes.

python benchmarks/decoders.py [SECONDS FOR EACH]
"""

import sys
import time

import numpy as np
import stim
from common import DATA, memory

from stim_insitu._decode.decoders import CheckedDecoder
from stim_insitu._decode.registry import DECODERS

GENERAL = ["bposd", "bplsd", "relay-bp", "tesseract"]


def cases():
    matching = ["pymatching", "pymatching-correlated", "beliefmatching"]
    yield "surface d=5", memory(5).detector_error_model(decompose_errors=True), matching + GENERAL
    for name, decoders in (("superdense_color_d5", ["chromobius"]), ("bivariate_bicycle_72", [])):
        if (path := DATA / "circuits" / f"{name}.stim").exists():
            yield name, stim.Circuit.from_file(path).detector_error_model(), decoders + GENERAL


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def main(seconds=2.0):
    for case, dem, names in cases():
        events, flips, _ = dem.compile_sampler(seed=1).sample(100_000, bit_packed=True)
        chances = np.array([e.args_copy()[0] for e in dem.flattened() if e.type == "error"])
        for name in names:
            CheckedDecoder(name, stim.DetectorErrorModel("error(0.1) D0\ndetector(0,0,0,0) D0"))
            decoder, compiling = timed(CheckedDecoder, name, dem)
            reweighing = np.nan
            if DECODERS[name].capabilities.reweighable:
                reweighing = timed(CheckedDecoder(name, dem, reweighable=True).reweigh, chances)[1]
            done = wrong = spent = 0
            while spent < float(seconds) and done < len(events):
                batch = slice(done, done + 1 + done // 4)
                (found, _), took = timed(decoder.decode, events[batch])
                wrong += int((found != flips[batch]).any(axis=1).sum())
                done, spent = done + len(found), spent + took
            print(
                f"{case}, {name}: compile {1e3 * compiling:.0f} ms, new weights "
                f"{1e3 * reweighing:.1f} ms, {1e3 * spent / done:.3f} ms a shot, {wrong} of {done}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
