"""`stim-insitu track`."""

import argparse
from typing import TYPE_CHECKING, Any

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import check_outputs, file_identity, is_standard_output, write_outputs
from stim_insitu._base.json_text import json_text
from stim_insitu._command import options
from stim_insitu._command.flags import postselection
from stim_insitu._track.settings import SETTINGS

if TYPE_CHECKING:
    from stim_insitu._track.result import TrackResult

_OF_FOLLOWING = ("state", "pattern", "settle_seconds", "idle_seconds")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_shots(parser)
    postselection.add_detectors(parser.add_argument_group("post-selection"))
    group = parser.add_argument_group("tracking")
    options.add_input(
        group, "--counts", nargs="+", help="in place of --in, files that `count` wrote, in order"
    )
    group.add_argument(
        "--blocks",
        type=options.whole_number(2, SETTINGS.most_blocks),
        default=SETTINGS.blocks,
        metavar="N",
        help=f"the most blocks of shots that get rates of their own (default: {SETTINGS.blocks})",
    )
    options.add_fold(group, "repeated rounds share their rates (default: auto, where that pays)")
    group.add_argument(
        "--leakage",
        choices=("auto", "on", "off"),
        default="auto",
        help="track each qubit's leakage too (default: auto, if the shots show it)",
    )
    options.add_seed(parser)
    options.add_threads(parser)
    group = parser.add_argument_group("following a folder")
    group.add_argument(
        "--follow", metavar="FOLDER", help="in place of --in, take its files as they arrive"
    )
    options.add_output(group, "--state", help="to resume from (default: --dem_out plus .state)")
    group.add_argument(
        "--pattern",
        metavar="GLOB",
        help="the names to take (default: those that end in a format, or in .counts)",
    )
    seconds: dict[str, Any] = {"type": float, "metavar": "S"}
    group.add_argument(
        "--settle_seconds", **seconds, help="wait until a file is unchanged so long (default: 1)"
    )
    group.add_argument(
        "--idle_seconds", **seconds, help="end when no file has arrived so long (default: never)"
    )
    group = parser.add_argument_group("outputs")
    options.add_output(group, "--json_out", help="the changes, the bursts and every series")
    options.add_output(group, "--csv_out", help="a row for each site in each block")
    options.add_output(group, "--report_out", help="one HTML page that needs no network")
    options.add_output(group, "--dem_out", help="the detector error model for the next shots")


def run(args: argparse.Namespace) -> int:
    if [bool(args.in_paths), bool(args.counts), args.follow is not None].count(True) != 1:
        raise InputError(
            "Pass one of --in FILE... (shots in the order taken), --counts FILE... and "
            "--follow FOLDER."
        )
    for flag in _OF_FOLLOWING:
        if args.follow is None and getattr(args, flag) is not None:
            raise InputError(f"--{flag} has no effect without --follow. Add --follow FOLDER.")
    source = options.load_source(args)
    shared = {
        name: getattr(args, name) for name in ("blocks", "fold", "leakage", "seed", "threads")
    }
    shared["postselection_mask"] = postselection.load_detectors(args, source)
    if args.follow is not None:
        return _follow(args, source, shared)
    from stim_insitu._counts.counts import Counts
    from stim_insitu._track.track import track

    if args.counts and len(set(map(file_identity, args.counts))) < len(args.counts):
        raise InputError("--counts names one file twice, which would count its shots twice.")
    result = track(source, options.load_shots(args) or map(Counts.from_file, args.counts), **shared)
    dem = {args.dem_out: result.dem_text()} if args.dem_out else {}
    write_outputs(_outputs(args, result) | dem)
    options.say(args, str(result))
    return 0


def _outputs(args: argparse.Namespace, result: "TrackResult") -> dict[str, str]:
    outputs = {}
    if args.json_out:
        outputs[args.json_out] = json_text(result.to_json())
    if args.csv_out:
        outputs[args.csv_out] = result.series.to_csv()
    if args.report_out:
        from stim_insitu._report.track.page import track_report

        outputs[args.report_out] = track_report(result, args.circuit or args.dem)
    return outputs


def _follow(args: argparse.Namespace, source: Any, shared: dict[str, Any]) -> int:
    from stim_insitu._track.follow.follow import follow

    for flag, value in vars(args).items():
        if value is not None and flag.startswith(("obs_in", "sweep", "in_index")):
            raise InputError(f"--{flag} goes with --in, not with --follow. Leave it out.")
    written, read = options.output_paths(args), options.input_paths(args)
    if any(map(is_standard_output, written)):
        raise InputError("--follow rewrites its outputs after each file. Name files, not -.")
    if args.state is None and args.dem_out is None:
        raise InputError("--follow needs a place for its state. Pass --dem_out or --state.")
    state = args.state or f"{args.dem_out}.state"
    check_outputs(written if args.state else [*written, state], read)
    if args.settle_seconds is not None:
        shared["settle_seconds"] = args.settle_seconds
    updates = follow(
        source,
        args.follow,
        state=state,
        dem_out=args.dem_out,
        pattern=args.pattern,
        ignore=[*written, *read],
        idle_seconds=args.idle_seconds,
        format=args.in_format,
        appended_observables=args.in_includes_appended_observables,
        measurements=args.measurements,
        bit_order=args.bit_order or "forward",
        **shared,
    )
    names = args.pattern or "*.b8, *.01, *.counts and the like"
    options.say(args, f"Following {names} in {args.follow}. The state is kept in {state}.")
    for update in updates:
        for alert in update.alerts:  # Even under --quiet, which thus leaves only these.
            options.show(f"alert: {alert}", to_error=False)
        write_outputs(_outputs(args, update.result))
        what = f"{update.file}: {update.shots:,} shots in {update.seconds:.2f} s"
        options.say(args, f"{what if update.file else 'Resumed'}; {update.result.shots:,} in all.")
    return 0
