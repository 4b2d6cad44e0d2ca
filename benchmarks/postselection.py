"""The default fit of post-selected shots.

    python benchmarks/postselection.py [CASE ...] [--shots 100000] [--fits 5] [--factor 2]

Each device has `factor` times the prior's noise, and sites of spread 0.3. `--shots` are sampled,
and those that post-selection keeps are fitted. The ratio is the fitted total of the classes that
the shots show over the true one, and the coverage is the share of rates within 1.96 standard
errors of the truth. The last column is that ratio if the fit is not told of the post-selection.
"""

import argparse
import warnings

import numpy as np
import stim
from common import DATA

import stim_insitu
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with


def where(circuit, chosen):
    return circuit, np.array([chosen(at) for at in circuit.get_detector_coordinates().values()])


def cases():
    yield "ghz", *where(stim_insitu.generate("ghz"), lambda at: at[3] != 0)
    memory = stim_insitu.generate("memory", rounds=5, p=0.005)
    yield "memory", *where(memory, lambda at: at[2] == 2)
    if (path := DATA / "circuits_more" / "cultivation_d3.stim").exists():
        yield "cultivation", *where(stim.Circuit.from_file(path), lambda at: at[2] == 0)


def one_fit(prior, mask, args, seed):
    model = Model(prior)
    noisier = stim.Circuit(circuit_text_with(model, args.factor * model.faults.prior))
    device = stim_insitu.simulate_device(noisier, spread=0.3, seed=seed)
    events = device.compile_detector_sampler(seed=seed).sample(args.shots)
    events = events[~events[:, mask].any(axis=1)]
    told, untold = (stim_insitu.fit(prior, events, postselection_mask=m) for m in (mask, None))
    rates = Model(device).faults.prior
    classes = -np.expm1(-2 * model.class_weights(rates)[: model.num_classes]) / 2
    kind = model.channels.kind
    kinds = np.bincount(kind, model.sum_by_channel(rates)) / np.bincount(kind)
    shown = np.array([not mask[row].any() for row in told.classes["detectors"]])

    def covered(table, truth):
        return np.abs(table["probability"] - truth) < 1.96 * table["stderr"]

    def ratio(result):
        return result.classes["probability"][shown].sum() / classes[shown].sum()

    within = covered(told.classes, classes)
    return [
        len(events) / args.shots,
        ratio(told),
        within[shown].mean(),
        within[~shown].mean(),
        covered(told.kinds, kinds).mean(),
        told.consistent,
        ratio(untold),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--shots", type=int, default=100_000)
    parser.add_argument("--fits", type=int, default=5)
    parser.add_argument("--factor", type=float, default=2.0)
    parser.add_argument("--first_seed", type=int, default=700)
    args = parser.parse_args()
    warnings.simplefilter("ignore", stim_insitu.InsituWarning)
    print("case | kept | ratio | coverage: shown, hidden, kinds | agree | ratio, not told")
    for name, prior, mask in cases():
        if not args.names or name in args.names:
            rows = [one_fit(prior, mask, args, args.first_seed + k) for k in range(args.fits)]
            print(name, *(f"{value:.3f}" for value in np.mean(rows, axis=0)), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
