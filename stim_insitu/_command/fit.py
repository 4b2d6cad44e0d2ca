"""`stim-insitu fit`."""

import argparse
from typing import TYPE_CHECKING, Any

from stim_insitu._base.errors import InputError, warn
from stim_insitu._base.files import write_outputs
from stim_insitu._base.json_text import json_text
from stim_insitu._command import options
from stim_insitu._command.flags import postselection, report
from stim_insitu._solve.registry import DEFAULT_SOLVER, SOLVERS, SPLITS

if TYPE_CHECKING:
    from stim_insitu._base.table import Table
    from stim_insitu._estimate.result import FitResult

# What a joint fit cannot do, and each flag's default.
_NOT_JOINTLY = {
    "solver": DEFAULT_SOLVER,
    "split": "prior",
    "uniformity": 0,
    "drop_outliers": False,
    "add_unmodelled": False,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_shots(parser)
    options.add_counts(parser)
    group = parser.add_argument_group("lost or leaked qubits")
    options.add_input(
        group,
        "--loss_in",
        nargs="+",
        help="a flag for each measurement, set where it met such a qubit: one file, or one for "
        "each of --in",
    )
    group.add_argument(
        "--loss_in_format",
        choices=options.FORMATS,
        metavar="FORMAT",
        help="the format of --loss_in",
    )
    options.add_input(
        parser,
        "--jointly_with",
        nargs=2,
        action="extend",
        metavar=("CIRCUIT", "SHOTS"),
        help="another experiment on the same device, read as the first is; may be repeated. "
        "--device_out covers them all, and the other outputs are of the first",
    )
    postselection.add_detectors(parser.add_argument_group("post-selection"))
    group = parser.add_argument_group("the solver")
    group.add_argument(
        "--solver",
        default=DEFAULT_SOLVER,
        choices=tuple(SOLVERS),
        help=f"default: {DEFAULT_SOLVER}",
    )
    group.add_argument(
        "--split",
        default="prior",
        choices=SPLITS,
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
    options.add_fold(
        group,
        "let repeated rounds share their rates, which is much faster. default: auto, where "
        "that pays and the rounds agree",
    )
    group.add_argument(
        "--leakage",
        choices=("auto", "on", "off"),
        default="auto",
        help="fit each qubit's leakage too. default: auto, if the shots show it",
    )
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
    options.add_output(group, "--device_out", help="the learned device, for apply and compare")
    report.add_report(parser)


def run(args: argparse.Namespace) -> int:
    from stim_insitu._fit.fit import fit, fit_jointly
    from stim_insitu._shots.shot_files import ShotFiles

    if args.dem is not None and (args.circuit_out or args.device_out):
        raise InputError(
            "--circuit_out and --device_out need a circuit, but the model is a DEM. "
            "Pass --circuit, or ask for --dem_out."
        )
    if args.loss_in_format and not args.loss_in:
        raise InputError("--loss_in_format has no effect without --loss_in. Add --loss_in FILE.")
    if args.loss_in and args.jointly_with:
        raise InputError("--loss_in is for one experiment. Leave it out, or --jointly_with.")
    report.check_flags(args)
    experiments = [args, *_other_experiments(args)]
    (source, data, shots), *others = map(_load, experiments)
    common = {
        name: getattr(args, name) for name in ("tie_rounds", "fold", "leakage", "seed", "threads")
    }
    if others:
        results = fit_jointly([(source, data), *(other[:2] for other in others)], **common)
    else:
        common["postselection_mask"] = postselection.load_detectors(args, source)
        if args.loss_in:
            common["leakage_flags"] = ShotFiles(args.loss_in, format=args.loss_in_format)
        results = [fit(source, data, **{k: getattr(args, k) for k in _NOT_JOINTLY}, **common)]
    result = results[0]
    outputs = {}
    if args.circuit_out:
        outputs[args.circuit_out] = result.circuit_text(independent_errors=args.independent_errors)
    if args.dem_out:
        outputs[args.dem_out] = result.dem_text()
    folded_rows = result.folded is not None and not result.folded.can_unroll
    if folded_rows and (args.json_out or args.csv_out):
        warn(
            "The model is too large to list every round, so the layers, classes and channels of "
            "the repeated rounds are listed once. `copies` says how many each row stands for."
        )
    if args.json_out:
        outputs[args.json_out] = json_text(result.to_json(choose_dem=bool(args.dem_out)))
    if args.csv_out:
        outputs[args.csv_out] = _channels(result).to_csv()
    if args.device_out:
        from stim_insitu._device.device import Device

        outputs[args.device_out] = json_text(Device.from_fit(results).to_json())
    if args.report_out:
        outputs[args.report_out] = _report(args, result, shots)
    write_outputs(outputs)
    names = [f"{each.circuit or each.dem}: " if others else "" for each in experiments]
    summaries = [f"{n}{r}" for n, r in zip(names, results, strict=True)]
    if args.dem_out and result.dem_choice.name != "fit":
        summaries.insert(1, str(result.dem_choice))
    options.say(args, "\n\n".join(summaries))
    return 0


def _channels(result: "FitResult") -> "Table":
    if result.folded is None or result.folded.can_unroll:
        return result.channels
    return result.folded.short_tables()["channels"]


def _other_experiments(args: argparse.Namespace) -> list[argparse.Namespace]:
    """For each --jointly_with, the flags as they would be if it were the first experiment."""
    paths = args.jointly_with or []
    for flag, default in _NOT_JOINTLY.items():
        if paths and getattr(args, flag) != default:
            raise InputError(f"A joint fit is by the pooled solver as it is. Leave out --{flag}.")
    if paths and postselection.is_given(args):
        raise InputError(
            "A joint fit cannot condition on post-selection. Fit each experiment by itself."
        )
    if paths and args.in_index is not None:
        raise InputError(
            "--in_index would choose the same result for every experiment. Reduce each with "
            "`stim-insitu count`, and pass the files to --counts and --jointly_with."
        )
    if paths and args.sweep:
        raise InputError(
            "--sweep holds the bits of one experiment only. Reduce each with `stim-insitu count`, "
            "and pass the files to --counts and --jointly_with."
        )
    model, data = "dem" if args.dem else "circuit", "counts" if args.counts else "in_paths"
    shared = {**vars(args), "obs_in": None, "report_out": None}
    shared |= {"obs_in_format": None, "obs_in_bit_order": None}
    return [
        argparse.Namespace(**{**shared, model: source, data: [shots]})
        for source, shots in zip(paths[::2], paths[1::2], strict=True)
    ]


def _load(args: argparse.Namespace) -> tuple[Any, Any, Any]:
    """The model, its shots or counts to fit, and its shots to read again, if there are any."""
    from stim_insitu._counts.from_shots import count_shots
    from stim_insitu._fit.fold_policy import plan_to_fit
    from stim_insitu._model.masks import postselected_detectors
    from stim_insitu._shots.stream import open_shots
    from stim_insitu._solve.options import Options

    source = options.load_source(args)
    shots: Any = options.load_shots(args)
    counts = options.load_counts(args)
    if (shots is None) == (counts is None):
        raise InputError(
            "Pass either the shots with --in FILE, or their counts with --counts FILE."
        )
    if shots is not None and args.scheduler is not None:
        flags = postselected_detectors(source, postselection.load_detectors(args, source))
        chosen = Options(solver=args.solver, tie_rounds=args.tie_rounds, postselected=flags)
        plan = plan_to_fit(source, shots, args.fold, chosen)
        counts, _ = count_shots(
            plan, shots, windows=chosen.needs_windows, postselected=flags, client=args.scheduler
        )
    if shots is not None and args.report_out:
        shots = open_shots(source, shots, replay=True)
    return source, counts or shots, shots


def _report(args: argparse.Namespace, result: "FitResult", shots: Any) -> str:
    from stim_insitu._check.check import check

    has_more_tests = shots is not None and not postselection.is_given(args)
    shown = check(result, shots, seed=args.seed, threads=args.threads) if has_more_tests else result
    if result.consistent and not shown.consistent:
        warn(
            "The shots pass the fit's quick tests, but not the full check behind the report. "
            f"{args.report_out} says what the model lacks."
        )
    return report.page(args, shown, shots)
