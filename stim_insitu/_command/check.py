"""`stim-insitu check`."""

import argparse

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import write_outputs
from stim_insitu._base.json_text import json_text
from stim_insitu._command import options
from stim_insitu._command.flags import postselection, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_shots(parser)
    postselection.add_detectors(parser.add_argument_group("post-selection"))
    group = parser.add_argument_group("the tests")
    options.add_input(
        group, "--counts", nargs="+", help="files that `count` wrote, which allow only some tests"
    )
    group.add_argument(
        "--blocks",
        type=options.whole_number(2),
        metavar="N",
        help="how many runs of consecutive shots to compare for drift (default: 20)",
    )
    group.add_argument(
        "--fit_blocks", action="store_true", help="also fit each block by itself, for --json_out"
    )
    group.add_argument(
        "--fold",
        choices=("auto", "on", "off"),
        default="auto",
        help="test the sums over repeated rounds (default: auto, in a long or large experiment)",
    )
    group.add_argument(
        "--leakage",
        choices=("auto", "on", "off"),
        default="auto",
        help="fit each qubit's leakage, and allow for it. default: auto, if the shots show it. "
        "It fails the check unless the circuit carries leakage or this is on",
    )
    group.add_argument(
        "--strict", action="store_true", help="exit with 1 if the shots do not agree with the model"
    )
    options.add_seed(parser)
    options.add_threads(parser)
    group = parser.add_argument_group("outputs")
    options.add_output(group, "--json_out", help="the verdict, the p-values and all that was found")
    report.add_report(parser)
    parser.set_defaults(scheduler=None)


def run(args: argparse.Namespace) -> int:
    from stim_insitu._check.check import check
    from stim_insitu._shots.stream import open_shots

    report.check_flags(args)
    if args.fit_blocks and not args.json_out:
        raise InputError("--fit_blocks has no effect without --json_out. Add --json_out FILE.")
    source = options.load_source(args)
    shots, counts = options.load_shots(args), options.load_counts(args)
    data = shots if counts is None else counts
    if data is None or (shots is not None and counts is not None):
        raise InputError(
            "Pass either the shots with --in FILE, or their counts with --counts FILE."
        )
    stream = open_shots(source, shots, replay=True) if shots and args.report_out else None
    result = check(
        source,
        stream or data,
        postselection_mask=postselection.load_detectors(args, source),
        blocks=args.blocks,
        fit_blocks=args.fit_blocks,
        fold=args.fold,
        leakage=args.leakage,
        seed=args.seed,
        threads=args.threads,
    )
    outputs = {}
    if args.json_out:
        outputs[args.json_out] = json_text(result.to_json())
    if args.report_out:
        outputs[args.report_out] = report.page(args, result, stream)
    write_outputs(outputs)
    options.say(args, str(result))
    return int(args.strict and not result.consistent)
