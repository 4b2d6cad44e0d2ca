"""`stim-insitu compare`."""

import argparse
from typing import TYPE_CHECKING

from stim_insitu._base.files import write_outputs
from stim_insitu._base.json_text import json_text
from stim_insitu._command import options

if TYPE_CHECKING:
    from stim_insitu._base.table import Table

_FORMAT_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "before", metavar="BEFORE", help="what `fit --device_out` wrote")
    options.add_input(parser, "after", metavar="AFTER", help="the same, from later shots")
    parser.add_argument(
        "--significance",
        type=options.probability,
        default=0.01,
        metavar="P",
        help="the accepted chance of listing anything that did not change (default: 0.01)",
    )
    parser.add_argument("--strict", action="store_true", help="exit with 1 if anything changed")
    options.add_output(parser, "--json_out", help="the changes")
    options.add_output(parser, "--csv_out", help="the changes, for a spreadsheet")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._device.device import Device

    before, after = Device.from_file(args.before), Device.from_file(args.after)
    changes, outputs = before.compare(after, significance=args.significance), {}
    if args.json_out:
        record = {"significance": args.significance, "changes": changes.to_records()}
        outputs[args.json_out] = json_text({"format_version": _FORMAT_VERSION, **record})
    if args.csv_out:
        outputs[args.csv_out] = changes.to_csv()
    write_outputs(outputs)
    options.say(args, _summary(changes))
    return int(args.strict and len(changes) > 0)


def _summary(changes: "Table") -> str:
    from stim_insitu._device.changes import MEAN

    if not len(changes):
        return "No rate changed significantly."
    is_mean = [role == MEAN for role in changes["role"]]
    means, steps = changes.take(is_mean), changes.take([not each for each in is_mean])
    kind, numbers = ("name", "instruction", "tag"), ("before", "after", "ratio", "sigmas")
    tables = means.select(*kind, *numbers), steps.select(*kind, "role", *numbers)
    shown = [table.to_text(20) for table in tables if len(table)]
    return "\n\n".join([f"{len(changes):,} significant change(s).", *shown])
