"""What the scripts of the paper's experiments share: their flags, noise, tables and figures."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import stim_insitu

# The paper's optimisation is `nonlinear`, and the default is `pooled`.
SOLVERS = ("nonlinear", "pooled")
COLOURS = {
    "true": "black",
    "prior": "0.6",
    "nonlinear": "tab:orange",
    "pooled": "tab:blue",
    "linear": "tab:red",
    "analytic": "tab:green",
    "stopped": "tab:purple",
}


def run_script(experiment, *, panels, command_line_args=None):
    """Calls `experiment(axes, quick, rng)`, prints the tables that it returns, saves its figure."""
    script = Path(experiment.__code__.co_filename)
    parser = argparse.ArgumentParser(script.name, description=experiment.__doc__)
    parser.add_argument("--quick", action="store_true", help="a smaller run of a few seconds")
    parser.add_argument("--seed", type=int, default=2, help="seeds the devices and the shots")
    parser.add_argument("--out", type=Path, default=f"{script.stem}.png", help="the figure's file")
    args = parser.parse_args(command_line_args)
    figure = Figure(figsize=(4.8 * panels[1], 3.7 * panels[0]), layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if not args.out.parent.is_dir() or args.out.suffix[1:] not in formats:
        parser.error(f"--out is {args.out}, but must be an image such as a .png, in a folder.")
    if args.seed < 0:
        parser.error(f"--seed is {args.seed}, but must be at least 0.")

    axes = figure.subplots(*panels, squeeze=False).ravel()
    tables = experiment(axes, args.quick, np.random.default_rng(args.seed))
    for title, rows in tables.items():
        table = stim_insitu.Table({name: [row[name] for row in rows] for name in rows[0]})
        print(f"{title}\n{table.to_text(len(table))}\n")
    for panel in axes:
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
    figure.savefig(args.out, dpi=120)
    print(f"Wrote {args.out}")
    return list(tables.values())


def seed(rng):
    return int(rng.integers(2**32))


def paper_device(prior, rng, *, pauli_spread=0.2, spread=0.0):
    """The paper's true noise: every rate drawn by itself from a Gaussian about the prior."""
    return stim_insitu.simulate_device(
        prior,
        spread=spread,
        pauli_spread=pauli_spread,
        every_channel=True,
        distribution="normal",
        seed=seed(rng),
    )


def sample(device, shots, rng):
    return device.compile_detector_sampler(seed=seed(rng)).sample(shots)


def fault_rates(circuit):
    """The probability of each Pauli of each channel, as the circuit declares it."""
    return stim_insitu.analyze(circuit).faults["prior"]


def class_rates(circuit):
    """The probability of each syndrome class, in the order of a fit's `classes`."""
    return stim_insitu.analyze(circuit).classes["prior"]


def mean_error(learned, true):
    """The paper's measure: the mean of |learned - true| / true."""
    return float(np.mean(np.abs(np.asarray(learned) / true - 1)))


def error_bars(panel, x, intervals, name, label=None):
    """Draws (value, low, high) triples in the colour of `name`."""
    value, low, high = np.array(intervals).T
    style = {"color": COLOURS[name], "label": label or name, "markersize": 4, "capsize": 2}
    panel.errorbar(x, value, np.array([value - low, high - value]), fmt="o", **style)


def ends(prediction):
    return prediction.logical_error_rate, prediction.low, prediction.high
