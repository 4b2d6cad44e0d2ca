"""Decoding mistakes against training shots, on Google's published surface code experiments.

Give the folder of one experiment, or a folder of such folders, from the data of "Suppressing
quantum errors by scaling a surface code logical qubit" (Zenodo record 6804040). Correlated
PyMatching decodes the odd shots with models from the even shots, and the other way round.
"""

import argparse
import math
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pymatching
import stim
from matplotlib.figure import Figure

import stim_insitu

CIRCUIT, EVENTS, FLIPS = "circuit_noisy.stim", "detection_events.b8", "obs_flips_actual.01"
PIJ = ("pij_from_even_for_odd.dem", "pij_from_odd_for_even.dem")
# The first two are not trained here: the experimenters' pij is always from a whole half.
STYLES = {
    "circuit": {"color": "0.6", "linestyle": "--", "label": "the circuit's DEM"},
    "pij": {"color": "tab:orange", "linestyle": "--", "label": "pij, from a whole half"},
    "fit": {"color": "tab:blue", "marker": "o", "label": "fit"},
    "tuned": {"color": "tab:green", "marker": "s", "label": "tune"},
}


def mistakes(dem, events, flips):
    matcher = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    return int((matcher.decode_batch(events, enable_correlations=True) != flips).any(axis=1).sum())


def gain(failures, baseline, shots):
    """The fall in error per round, -log(1 - 2 P) / rounds, in percent. The rounds cancel."""
    if not (0 < baseline < shots / 2 and failures < shots / 2):
        return math.nan
    return 100 * (1 - math.log1p(-2 * failures / shots) / math.log1p(-2 * baseline / shots))


def experiment(folder, sizes, seed):
    """A row for each number of training shots, with the mistakes in all shots."""
    circuit = stim.Circuit.from_file(folder / CIRCUIT)
    read = stim.read_shot_data_file
    events = read(path=str(folder / EVENTS), format="b8", num_detectors=circuit.num_detectors)
    flips = read(path=str(folder / FLIPS), format="01", num_observables=circuit.num_observables)
    if len(events) != len(flips) or len(events) < 2:
        raise ValueError(f"{EVENTS} holds {len(events)} shots and {FLIPS} {len(flips)}.")
    halves = [(events[start::2], flips[start::2]) for start in (0, 1)]
    own = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    given = {"circuit": mistakes(own, events, flips), "pij": 0}
    for name, unseen in zip(PIJ, halves[::-1], strict=True):
        given["pij"] += mistakes(stim.DetectorErrorModel.from_file(folder / name), *unseen)

    for size in sorted({min(size, len(events) // 2) for size in sizes}):
        row, start = {"training shots": size, **given, "fit": 0, "tuned": 0}, time.process_time()
        for seen, unseen in (halves, halves[::-1]):
            result = stim_insitu.tune(
                circuit, seen[0][:size], seen[1][:size], decoder="pymatching-correlated", seed=seed
            )
            print(f"{folder.name}: {result}", file=sys.stderr, flush=True)
            row["fit"] += mistakes(result.fit.dem, *unseen)
            row["tuned"] += mistakes(result.dem, *unseen)
        for name in ("fit", "tuned"):
            row[f"{name} gain %"] = round(gain(row[name], row["pij"], len(events)), 1)
        yield {**row, "CPU s": round(time.process_time() - start)}


def draw(panel, title, rows):
    for name, style in STYLES.items():
        if "marker" in style:
            panel.plot([r["training shots"] for r in rows], [r[name] for r in rows], **style)
        else:
            panel.axhline(rows[0][name], **style)
    panel.set(xscale="log", xlabel="training shots", ylabel="mistakes on unseen shots")
    panel.set_title(title, fontsize="medium", parse_math=False)


def parse(command_line_args):
    parser = argparse.ArgumentParser("google_data.py", description=__doc__)
    parser.add_argument("folder", type=Path, help="an experiment, or a folder of them")
    parser.add_argument("--quick", action="store_true", help="the first experiment, few shots")
    parser.add_argument("--shots", type=int, nargs="+", help="the numbers of training shots")
    parser.add_argument("--seed", type=int, default=0, help="seeds the tuning")
    parser.add_argument("--out", type=Path, default="google_data.png", help="the figure's file")
    args = parser.parse_args(command_line_args)
    args.shots = args.shots or ([1000, 5000] if args.quick else [1000, 3000, 10_000, sys.maxsize])
    if min(args.shots) < 1 or args.seed < 0:
        parser.error("--shots must be at least 1, and --seed at least 0.")
    formats = Figure().canvas.get_supported_filetypes()
    if not args.out.parent.is_dir() or args.out.suffix[1:] not in formats:
        parser.error(f"--out is {args.out}, but must be an image such as a .png, in a folder.")
    found = sorted(path.parent for path in args.folder.rglob(EVENTS))
    args.experiments = found[:1] if args.quick else found
    if not found:
        parser.error(f"There is no {EVENTS} in or below {args.folder}.")
    for path in (folder / name for folder in args.experiments for name in (CIRCUIT, FLIPS, *PIJ)):
        if not path.is_file():
            parser.error(f"{path} is missing. Keep each experiment's folder as it was published.")
    return parser, args


def main(command_line_args=None):
    parser, args = parse(command_line_args)
    columns = min(len(args.experiments), 2)
    lines = math.ceil(len(args.experiments) / columns)
    figure, tables = Figure(figsize=(4.8 * columns, 3.7 * lines), layout="constrained"), []
    for at, folder in enumerate(args.experiments):
        with warnings.catch_warnings():
            # Hardware never quite agrees with a Pauli model, and each fit would say so.
            warnings.simplefilter("ignore", stim_insitu.InsituWarning)
            try:
                rows = list(experiment(folder, args.shots, args.seed))
            except ValueError as error:
                parser.error(f"{folder}: {error}")
        table = stim_insitu.Table({name: [row[name] for row in rows] for name in rows[0]})
        print(f"{folder.name}\n{table.to_text(len(table))}\n", flush=True)
        draw(figure.add_subplot(lines, columns, at + 1), folder.name, rows)
        tables.append(rows)
    for name in ("fit", "tuned"):
        mean = np.mean([rows[-1][f"{name} gain %"] for rows in tables])
        print(f"Mean gain on pij in error per round, at the most shots, {name}: {mean:.1f}%")
    figure.axes[0].legend(fontsize="small")
    figure.savefig(args.out, dpi=120)
    print(f"Wrote {args.out}")
    return tables


if __name__ == "__main__":
    main()
