"""`stim-insitu fit`."""

import argparse

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import json_text, write_outputs
from stim_insitu._command import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_shots(parser)
    options.add_counts(parser)
    group = parser.add_argument_group("the solver")
    group.add_argument(
        "--solver",
        default="pooled",
        choices=("pooled", "likelihood", "nonlinear", "linear", "analytic"),
        help="default: pooled",
    )
    group.add_argument(
        "--split",
        default="prior",
        choices=("prior", "uniform", "gate"),
        help="how a solver other than pooled shares a class among its faults",
    )
    group.add_argument(
        "--uniformity",
        type=options.whole_number(0),
        default=0,
        metavar="N",
        help="for nonlinear, the number of the paper's uniformity constraints",
    )
    for flag, text in (
        ("--tie_rounds", "give every pass of a REPEAT block the same rates, and keep the block"),
        ("--drop_outliers", "leave out bursts: shots with far too many detection events"),
        ("--add_unmodelled", "add the correlations that no class explains to the model and DEM"),
    ):
        group.add_argument(flag, action="store_true", help=text)
    options.add_seed(parser)
    options.add_threads(parser)
    group = parser.add_argument_group("outputs")
    options.add_output(group, "--circuit_out", help="the circuit with the learned noise")
    group.add_argument(
        "--independent_errors",
        action="store_true",
        help="write the circuit's noise so that Stim needs no approximate_disjoint_errors",
    )
    options.add_output(group, "--dem_out", help="the learned detector error model")
    options.add_output(group, "--json_out", help="every rate, with its standard error")
    options.add_output(group, "--csv_out", help="the channels' rates, for a spreadsheet")
    options.add_output(group, "--report_out", help="one HTML page that needs no network")
    options.add_output(group, "--device_out", help="the learned device, for apply and compare")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._learn.count import count
    from stim_insitu._learn.fit import fit

    if args.dem is not None and (args.circuit_out or args.device_out):
        raise InputError(
            "--circuit_out and --device_out need a circuit, but the model is a DEM. "
            "Pass --circuit, or ask for --dem_out."
        )
    source, shots, counts = (
        options.load_source(args),
        options.load_shots(args),
        options.load_counts(args),
    )
    if (shots is None) == (counts is None):
        raise InputError(
            "Pass either the shots with --in FILE, or their counts with --counts FILE."
        )
    if args.scheduler is not None and shots is not None:
        counts = count(source, shots, windows=args.solver == "likelihood", client=args.scheduler)
    result = fit(
        source,
        counts or shots,
        solver=args.solver,
        split=args.split,
        tie_rounds=args.tie_rounds,
        uniformity=args.uniformity,
        drop_outliers=args.drop_outliers,
        add_unmodelled=args.add_unmodelled,
        seed=args.seed,
        threads=args.threads,
    )
    outputs = {}
    if args.circuit_out:
        outputs[args.circuit_out] = result.circuit_text(independent_errors=args.independent_errors)
    if args.dem_out:
        outputs[args.dem_out] = result.dem_text()
    if args.json_out:
        outputs[args.json_out] = json_text(result.to_json())
    if args.csv_out:
        outputs[args.csv_out] = result.channels.to_csv()
    if args.device_out:
        from stim_insitu._learn.device import Device

        outputs[args.device_out] = json_text(Device.from_fit(result).to_json())
    if args.report_out:
        from stim_insitu._report.page import report

        outputs[args.report_out] = report(result, title=args.circuit or args.dem)
    write_outputs(outputs)
    options.say(args, str(result))
    return 0
