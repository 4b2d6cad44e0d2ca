"""`stim-insitu analyze`."""

import argparse

from stim_insitu._base.files import write_outputs
from stim_insitu._base.json_text import json_text
from stim_insitu._command import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    parser.add_argument(
        "--precision",
        type=float,
        default=0.1,
        metavar="R",
        help="the relative standard error for which shots are worked out (default: 0.1)",
    )
    parser.add_argument(
        "--strict", action="store_true", help="exit with 1 if the model is not fault tolerant"
    )
    options.add_output(parser, "--json_out", help="the classes, channels, witness and parities")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._analyze.analysis import analyze

    analysis = analyze(options.load_source(args), precision=args.precision)
    if args.json_out:
        write_outputs({args.json_out: json_text(analysis.to_json())})
    if not args.quiet:  # The summary costs more than the verdict.
        options.say(args, str(analysis))
    return int(args.strict and not analysis.fault_tolerant)
