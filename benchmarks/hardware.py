"""Decoding real shots with the default DEM and with tuned priors (docs/tune.md).

Each half of the shots is decoded with a model from the other, by correlated PyMatching, or by
BP+OSD where the prior is not matchable. A gain is the fall in error per round, -ln(1 - 2P), from
the experimenters' `pij`, or from the prior where there is none. Its standard error is that of a
comparison on the same shots.
"""

import argparse
import time
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np
import stim
from common import real_experiments

import stim_insitu
from stim_insitu._decode.decoders import compile_decoder, first_hyperedge
from stim_insitu._estimate.dem.choice import CANDIDATES
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter

MATCHING = "pymatching-correlated"
PIJ = ("pij_from_even_for_odd.dem", "pij_from_odd_for_even.dem")
THEIRS = ("belief_matching", "tensor_network_contraction")
OURS = ("default", "syndromes", "flips", *CANDIDATES)
# Of a longer run, every so many shots are taken.
MOST_SHOTS = 300_000


class Half:
    """The models that one half of the shots gives, and their mistakes on the other half."""

    def __init__(self, folder, circuit, events, flips, half):
        stride = len(events) // MOST_SHOTS + 1
        seen, self.unseen = (slice(k * stride, None, 2 * stride) for k in (half, 1 - half))
        self.folder, self.circuit, self.half = folder, circuit, half
        self.training = events[seen], flips[seen]
        self.events, self.flips = (
            np.packbits(bits[self.unseen], axis=1, bitorder="little") for bits in (events, flips)
        )

    @cached_property
    def fit(self):
        return stim_insitu.fit(self.circuit, self.training[0])

    @cached_property
    def prior(self):
        model = Model(self.circuit)
        return stim.DetectorErrorModel(DemWriter(model).text(model.faults.prior))

    def dem(self, name):
        """The DEM of a name, and what its maker says of it."""
        if name == "prior":
            return self.prior, ""
        if name == "pij":
            return stim.DetectorErrorModel.from_file(self.folder / PIJ[self.half]), ""
        if name == "default":
            return self.fit.dem, self.fit.dem_choice.name
        if name in CANDIDATES:
            return stim.DetectorErrorModel(self.fit.dem_text(choice=name)), ""
        shots = self.training if name == "flips" else ()
        tuned = stim_insitu.tune(self.fit, *shots, decoder=MATCHING, from_syndromes=not shots)
        return tuned.dem, f"reports a gain of {tuned.gain:.1%} on the fit"

    def wrong(self, name):
        if name in THEIRS:
            path = self.folder / f"obs_flips_predicted_by_{name}.01"
            return np.loadtxt(path, np.uint8)[self.unseen] != self.flips[:, 0]
        start = time.process_time()
        dem, remark = self.dem(name)
        if name in OURS:
            print(f"  {name}: {time.process_time() - start:.0f} CPU seconds; {remark}", flush=True)
        decoder = compile_decoder("bposd" if first_hyperedge(self.prior) else MATCHING, dem)
        return (decoder.decode(self.events)[0] != self.flips).any(axis=1)


def failures(title, experiment, names, halves, keep):
    """For each model, which of the held-out shots it gets wrong."""
    failed = {name: [] for name in names}
    for half in (Half(*experiment, index) for index in range(halves)):
        for name in names:
            path = keep and keep / f"{title.replace('/', '-')}-{half.half}-{name}.npy"
            failed[name].append(np.load(path) if path and path.exists() else half.wrong(name))
            if path:
                np.save(path, failed[name][-1])
    return {name: 1.0 * np.concatenate(parts) for name, parts in failed.items()}


def gain(found, base):
    """The fall in error per round, and its standard error. Near P = 1/2 there is no such rate."""
    if not (base.any() and max(base.mean(), found.mean()) < 0.49):
        return np.nan, np.nan
    rate = np.log1p(-2 * base.mean())
    stderr = 2 / (1 - 2 * base.mean()) / abs(rate) * np.std(found - base) / np.sqrt(len(base))
    return 1 - np.log1p(-2 * found.mean()) / rate, stderr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="parts of experiments' names. default: all")
    parser.add_argument("--models", nargs="+", choices=OURS, default=["default"])
    parser.add_argument("--halves", type=int, choices=(1, 2), default=2)
    parser.add_argument("--keep", type=Path, help="a folder of results, to resume a run from")
    args = parser.parse_args()
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)
    gains = {}
    for title, *experiment in real_experiments(args.patterns):
        print(title, flush=True)
        theirs = ("pij", *THEIRS) if (experiment[0] / PIJ[0]).exists() else ()
        names = ["prior", *theirs, *args.models]
        failed = failures(title, experiment, names, args.halves, args.keep)
        for name, found in failed.items():
            value, stderr = gain(found, failed["pij" if theirs else "prior"])
            sigmas = (failed["prior"] - found).sum() / np.sqrt((failed["prior"] != found).sum() + 1)
            row = f"{found.sum():>7,.0f} of {len(found):,}"
            if not np.isnan(value):
                row += f" {value:+7.1%} ± {stderr:.1%}"
            print(f"  {name:<27}{row}, {sigmas:+.1f} standard errors on the prior", flush=True)
            if theirs:
                gains.setdefault((title.split("/")[0], name), []).append((value, stderr))
    for (group, name), rows in gains.items():
        values, stderrs = np.transpose(rows)
        mean = f"{values.mean():+.1%} ± {np.linalg.norm(stderrs) / len(rows):.1%}"
        print(f"mean of {len(rows)} in {group:<14}{name:<27}{mean}")


if __name__ == "__main__":
    main()
