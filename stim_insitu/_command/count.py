"""`stim-insitu count`."""

import argparse

from stim_insitu._base.errors import InputError
from stim_insitu._command import options
from stim_insitu._command.flags import postselection


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser, required=False)
    options.add_shots(parser)
    options.add_counts(parser)
    parser.add_argument(
        "--windows", action="store_true", help="also count what --solver likelihood needs"
    )
    parser.add_argument(
        "--fold",
        choices=("auto", "on", "off"),
        default="auto",
        help="sum the counts over repeated rounds (default: auto, where that pays)",
    )
    postselection.add_detectors(parser.add_argument_group("post-selection"))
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
    if shots is None and counts is None:
        raise InputError(
            "Nothing to count. Pass shots with --in, or counts to merge with --counts."
        )
    if shots is None and postselection.is_given(args):
        raise InputError("Shots cannot be taken out of counts. Post-selection needs --in FILE.")
    if counts is None or shots is not None or args.circuit or args.dem:
        from stim_insitu._check.order.bits import warn_of_measurements
        from stim_insitu._counts.from_shots import count_shots, fold_to_postselect, plan_for
        from stim_insitu._model.masks import postselected_detectors

        source = options.load_source(args)
        flags = postselected_detectors(source, postselection.load_detectors(args, source))
        fold = fold_to_postselect(args.fold, flags, counts)
        # New shots are counted as the counts that they join were, so that nothing is lost.
        plan = plan_for(source, counts, fold, windows=args.windows)
        if counts is not None:
            counts = plan.adopt(counts)
        if shots is not None:
            new, stream = count_shots(
                plan,
                shots,
                windows=args.windows,
                postselected=flags,
                threads=args.threads,
                client=args.scheduler,
            )
            warn_of_measurements(plan.model, stream)
            counts = new if counts is None else new + counts
        elif counts is not None:
            plan.accept(counts)
    elif args.fold == ("on" if counts.period is None else "off"):
        raise InputError(
            f"--fold {args.fold} does not match {counts.name}. Folding counts needs their "
            "--circuit or --dem, and unrolling them needs their shots. Pass that, or leave it out."
        )
    assert counts is not None
    counts.to_file(args.out)
    options.say(args, f"Wrote the counts of {counts.shots:,} shots to {args.out}.")
    return 0
