"""The flags of the report."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from stim_insitu._base.errors import InputError, warn
from stim_insitu._command import options
from stim_insitu._command.decoder_options import add_decoder, load_decoder

if TYPE_CHECKING:
    from stim_insitu._check.result import CheckResult
    from stim_insitu._estimate.result import FitResult
    from stim_insitu._shots.stream import ShotStream

_CUSTOM = "custom_decoders_module_function"


def add_report(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the report")
    options.add_output(
        group,
        "--report_out",
        help="one HTML page that needs no network. With observable flips, it counts the failures",
    )
    group.add_argument("--title", help="its heading (default: the name of the model's file)")
    add_decoder(group, default=None)


def check_flags(args: argparse.Namespace) -> None:
    """Refuses what can be refused before the fit, which may take long."""
    for flag, needed in (("title", "report_out"), ("decoder", "report_out"), (_CUSTOM, "decoder")):
        if getattr(args, flag) is not None and getattr(args, needed) is None:
            raise InputError(f"--{flag} has no effect without --{needed}. Add --{needed}.")
    if args.decoder is not None:
        load_decoder(args)


def page(
    args: argparse.Namespace, result: "FitResult | CheckResult", shots: "ShotStream | None"
) -> str:
    """The report. `shots` must have been opened to be read again."""
    from stim_insitu._report.page import report

    if shots is not None and shots.why_no_observables:
        warn(f"The report counts no failures. {shots.why_no_observables}")
    model = args.circuit or args.dem
    return report(
        result,
        title=args.title or (None if model == "-" else Path(model).name),
        decoder=None if args.decoder is None else load_decoder(args),
        detection_events=shots if shots is not None and shots.has_observables else None,
    )
