"""`stim-insitu demo`."""

import argparse
from pathlib import Path

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import write_outputs
from stim_insitu._base.json_text import json_text
from stim_insitu._command import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out_dir",
        metavar="FOLDER",
        help="keep the circuits, the shots, the fit and a report here",
    )
    options.add_seed(parser)
    options.add_threads(parser)


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.stim_text import circuit_text
    from stim_insitu._demo.demo import demo

    folder = None if args.out_dir is None else Path(args.out_dir)
    if folder is not None and folder.exists() and not folder.is_dir():
        raise InputError(f"--out_dir {folder} is a file. Name a folder; it need not exist yet.")
    result = demo(seed=args.seed, threads=args.threads)
    options.say(args, repr(result))
    if folder is not None:
        from stim_insitu._check.check import check
        from stim_insitu._report.page import report

        checked = check(result.fit, result.detection_events, bit_packed=True, threads=args.threads)
        outputs: dict[str, str | bytes] = {
            "prior.stim": circuit_text(result.prior),
            "device.stim": circuit_text(result.device),
            "detection_events.b8": result.detection_events.tobytes(),
            "calibrated.stim": result.fit.circuit_text(),
            "calibrated.dem": result.fit.dem_text(),
            "fit.json": json_text(result.fit.to_json()),
            "report.html": report(checked, title="A simulated device"),
        }
        folder.mkdir(parents=True, exist_ok=True)
        write_outputs({folder / name: content for name, content in outputs.items()})
        options.say(args, f"\nWrote {', '.join(outputs)} to {folder}.")
    return 0
