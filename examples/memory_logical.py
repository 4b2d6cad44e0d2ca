"""The logical error rate of the memory without resets, predicted from its detection events."""

import numpy as np
import pymatching
from paper_common import COLOURS, SOLVERS, ends, error_bars, paper_device, run_script, sample, seed

import stim_insitu


def counted(device, dem, shots, rng):
    """The true rate, from Stim and PyMatching alone."""
    sampler = device.compile_detector_sampler(seed=seed(rng))
    events, flips = sampler.sample(shots, separate_observables=True)
    return float(np.mean(pymatching.Matching(dem).decode_batch(events) != flips))


def experiment(axes, quick, rng):
    """Predicts the memory's logical error rate for 1 to 9 rounds, and under three splits."""
    by_rounds, by_split, shown = [], [], {solver: [] for solver in SOLVERS}
    all_rounds = np.array([1, 2] if quick else range(1, 10))

    def predicted(source, data, **options):
        result = stim_insitu.fit(source, data, **options)
        precision = 0.05 if quick else 0.02
        return stim_insitu.predict(result, decoder_dem=dem, precision=precision, seed=seed(rng))

    for rounds in all_rounds.tolist():
        prior = stim_insitu.generate("memory", rounds=rounds)
        device = paper_device(prior, rng)
        # One decoder serves for every rate, so that they differ only by the noise.
        dem = prior.detector_error_model(decompose_errors=True)
        true = counted(device, dem, 500_000 if quick else 2_000_000, rng)
        events, row = sample(device, 10_000, rng), {"rounds": rounds, "true": true}
        for solver in SOLVERS:
            value, low, high = ends(predicted(prior, events, solver=solver))
            shown[solver].append((value, low, high))
            row |= {solver: value, f"{solver} +-": (high - low) / 2}
        by_rounds.append(row)
    axes[0].plot(all_rounds, [row["true"] for row in by_rounds], color="black", label="true")
    for shift, solver in zip((-0.1, 0.1), SOLVERS, strict=True):
        error_bars(axes[0], all_rounds + shift, shown[solver], solver)
    axes[0].set(title="From 10,000 shots", xlabel="rounds", ylabel="logical error rate (95%)")
    axes[0].set_xticks(all_rounds)

    # The paper's three constraints: the gates' ratios, no ratios at all, and the true ones.
    splits = {
        "gate": (prior, {"solver": "nonlinear"}),
        "uniform": (prior, {"solver": "nonlinear", "split": "uniform"}),
        "consistent": (device, {"solver": "nonlinear"}),
        "pooled": (prior, {}),
    }
    data = {"10000": events, "exact": stim_insitu.expected_counts(device)}
    if not quick:
        data = {"10000": events, "100000": sample(device, 100_000, rng)} | data
    for place, (shots, each) in enumerate(data.items()):
        found = {name: ends(predicted(c, each, **options)) for name, (c, options) in splits.items()}
        by_split.append({"shots": shots, "true": true} | {k: v[0] for k, v in found.items()})
        for index, (name, interval) in enumerate(found.items()):
            colour = "pooled" if name == "pooled" else "nonlinear"
            error_bars(axes[1], 5 * place + index, [interval], colour, "_nolegend_")
    axes[1].axhline(true, color=COLOURS["true"])
    places = [5 * place + index for place in range(len(data)) for index in range(len(splits))]
    axes[1].set_xticks(places, [f"{name}, {n}" for n in data for name in splits], rotation=90)
    axes[1].set(title=f"{rounds} rounds, by split and shots", ylabel="logical error rate (95%)")
    return {
        "Logical error rate from 10,000 shots, with half of its 95% interval": by_rounds,
        f"Logical error rate of {rounds} rounds, by the split within classes": by_split,
    }


def main(command_line_args=None):
    return run_script(experiment, panels=(1, 2), command_line_args=command_line_args)


if __name__ == "__main__":
    main()
