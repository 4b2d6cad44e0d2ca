"""Correlated PyMatching on real shots: the default DEM and tuned priors (docs/tune.md).

Usage: python benchmarks/tune_hardware.py MODES HALVES [PATTERN ...]

Each half is decoded with a model from the other. HALVES is 2, or 1 to train on the even shots
alone. MODES is `default`, or what to score besides, with commas: its `candidates`, and tuning from
`syndromes` or with `flips`. A gain is the fall in error per round, -ln(1 - 2P), from the
experimenters' `pij`, or from the prior where there is none. BP+OSD decodes what matching cannot.
Both tunings start with the same training on draws, which runs once and counts to the first's time.
"""

import sys
import time
import warnings

import numpy as np
import stim
from common import real_experiments

import stim_insitu
from stim_insitu._decode.decoders import compile_decoder, first_hyperedge
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._tune.matching.descent import GapTuner

MATCHING = "pymatching-correlated"
PIJ = ("pij_from_even_for_odd.dem", "pij_from_odd_for_even.dem")
THEIRS = ("belief_matching", "tensor_network_contraction")
MOST_SHOTS = 300_000


def share_pretraining():
    """Makes a second tuning of one DEM reuse what the first learned from its draws."""
    pretrain, known = GapTuner._pretrain, {}

    def shared(tuner, problem):
        key = hash(str(problem.dem))
        if key not in known:
            known[key] = pretrain(tuner, problem), tuner.has_gaps
        effects, tuner.has_gaps = known[key]
        return effects

    GapTuner._pretrain = shared


def dems(folder, circuit, events, flips, half, modes):
    """The DEMs that are made from these shots."""
    start = time.process_time()
    result = stim_insitu.fit(circuit, events)
    fitted = time.process_time()
    found = {"default": result.dem}
    seconds = {"fit": fitted - start, result.dem_choice.name: time.process_time() - fitted}
    model = Model(circuit)
    found["prior"] = stim.DetectorErrorModel(DemWriter(model).text(model.faults.prior))
    if (folder / PIJ[half]).exists():
        found["pij"] = stim.DetectorErrorModel.from_file(folder / PIJ[half])
    if "candidates" in modes:
        for name in ("fit", "moments"):
            found[name] = stim.DetectorErrorModel(result.dem_text(choice=name))
    for name, shots in {"syndromes": (), "flips": (events, flips)}.items():
        if name in modes:
            start = time.process_time()
            tuned = stim_insitu.tune(result, *shots, decoder=MATCHING, from_syndromes=not shots)
            found[name] = tuned.dem
            seconds[f"{name} (reports {tuned.gain:.1%})"] = time.process_time() - start
    print("  CPU seconds:", ", ".join(f"{name} {value:.1f}" for name, value in seconds.items()))
    return found


def failures(folder, circuit, events, flips, halves, modes):
    """For each DEM, which of the held-out shots it gets wrong."""
    stride = len(events) // MOST_SHOTS + 1
    events, flips, failed = events[::stride], flips[::stride], {}
    for half in range(halves):
        seen, unseen = slice(half, None, 2), slice(1 - half, None, 2)
        packed, truth = (np.packbits(x[unseen], axis=1, bitorder="little") for x in (events, flips))
        answers = {}
        for name, dem in dems(folder, circuit, events[seen], flips[seen], half, modes).items():
            decoder = "bposd" if first_hyperedge(dem) else MATCHING
            answers[name] = compile_decoder(decoder, dem).decode(packed)[0]
        for name in THEIRS:
            if (path := folder / f"obs_flips_predicted_by_{name}.01").exists():
                answers[name] = np.loadtxt(path, np.uint8)[::stride][unseen, None]
        for name, answer in answers.items():
            failed[name] = np.append(failed.get(name, []), (answer != truth).any(axis=1))
    return failed


def gain(found, base):
    """The fall in error per round, and the standard error of a comparison on the same shots."""
    if not base.any():
        return 0.0, 0.0
    rate = np.log1p(-2 * base.mean())
    stderr = 2 / (1 - 2 * base.mean()) / abs(rate) * np.std(found - base) / np.sqrt(len(base))
    return 1 - np.log1p(-2 * found.mean()) / rate, stderr


def main(modes, halves, *patterns):
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    share_pretraining()
    on_pij = {}
    for title, *experiment in real_experiments(patterns):
        print(title)
        failed = failures(*experiment, int(halves), modes.split(","))
        for name, found in failed.items():
            value, stderr = gain(found, failed.get("pij", failed["prior"]))
            sigmas = (failed["prior"] - found).sum() / np.sqrt((failed["prior"] != found).sum() + 1)
            row = f"{found.sum():>7,.0f} {value:+7.1%} ± {stderr:.1%}"
            print(f"  {name:<27}{row}, {sigmas:+.1f} standard errors on the prior", flush=True)
            if "pij" in failed:
                on_pij.setdefault(name, []).append((value, stderr))
    for name, rows in on_pij.items():
        values, stderrs = np.transpose(rows)
        print(f"mean {name:<27}{values.mean():+.1%} ± {np.linalg.norm(stderrs) / len(rows):.1%}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
