"""`stim-insitu count`."""

import argparse

from stim_insitu._base.errors import InputError
from stim_insitu._command import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser, required=False)
    options.add_shots(parser)
    options.add_counts(parser)
    parser.add_argument(
        "--windows", action="store_true", help="also count what --solver likelihood needs"
    )
    options.add_seed(parser)
    options.add_threads(parser)
    options.add_output(parser, "--out", required=True, help="the counts of all the inputs")


def run(args: argparse.Namespace) -> int:
    shots, counts = options.load_shots(args), options.load_counts(args)
    if args.windows and counts is not None and not len(counts.window_odd):
        raise InputError(
            f"--windows asks for windows, but there are none in {counts.name}. Count those shots "
            "again with --windows, or leave it out."
        )
    if shots is not None:
        from stim_insitu._fit.count import count

        new = count(
            options.load_source(args),
            shots,
            windows=args.windows,
            threads=args.threads,
            client=args.scheduler,
        )
        counts = new if counts is None else new + counts
    elif counts is None:
        raise InputError(
            "Nothing to count. Pass shots with --in, or counts to merge with --counts."
        )
    elif args.circuit or args.dem:
        from stim_insitu._counts.plan import Plan
        from stim_insitu._model.model import Model

        Plan(Model(options.load_source(args))).accept(counts)
    counts.to_file(args.out)
    options.say(args, f"Wrote the counts of {counts.shots:,} shots to {args.out}.")
    return 0
