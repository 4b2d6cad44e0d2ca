"""`stim-insitu tune`: fit, then adjust the DEM for one decoder."""

import argparse

from stim_insitu._base.errors import InputError, warn
from stim_insitu._base.files import write_outputs
from stim_insitu._command import options
from stim_insitu._command.decoder_options import add_decoder, load_decoder
from stim_insitu._command.flags import postselection


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_shots(parser)
    group = parser.add_argument_group("tuning")
    add_decoder(group)
    group.add_argument(
        "--from_syndromes",
        action="store_true",
        help="use no observable flips; the reported gain is then the model's own expectation",
    )
    group.add_argument(
        "--draws",
        type=options.whole_number(1),
        metavar="N",
        help="train on N shots drawn from the fit. default: by the model's size and the decoder",
    )
    options.add_input(
        group,
        "--transfer",
        help="in place of shots: a DEM tuned on the same circuit with another number of rounds",
    )
    group.add_argument(
        "--max_shots",
        type=options.whole_number(1),
        metavar="N",
        help="tune on the first N shots only, for a slow decoder; the fit still takes them all",
    )
    options.add_seed(group)
    options.add_threads(group)
    postselection.add_detectors(parser.add_argument_group("post-selection"))
    group = parser.add_argument_group("outputs")
    options.add_output(group, "--dem_out", help="the decoder's prior, which is not physical noise")
    options.add_output(group, "--json_out", help="the held-out gain, with its standard error")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.json_text import json_text
    from stim_insitu._tune.tune import tune

    if args.transfer is not None:
        return _transfer(args)
    decoder = load_decoder(args)
    source, shots = options.load_source(args), options.load_shots(args)
    if shots is None:
        raise InputError("Pass the shots with --in FILE, or a tuned DEM with --transfer FILE.")
    if args.from_syndromes and args.obs_in:
        warn("The observable flips of --obs_in are not used under --from_syndromes.")
    result = tune(
        source,
        shots,
        decoder=decoder,
        from_syndromes=args.from_syndromes,
        postselection_mask=postselection.load_detectors(args, source),
        max_shots=args.max_shots,
        draws=args.draws,
        seed=args.seed,
        threads=args.threads,
    )
    outputs = {args.dem_out: result.dem_text(), args.json_out: json_text(result.to_json())}
    write_outputs({path: text for path, text in outputs.items() if path is not None})
    options.say(args, str(result))
    return 0


def _transfer(args: argparse.Namespace) -> int:
    from stim_insitu._base.stim_text import read_dem
    from stim_insitu._predict.noise import long_source
    from stim_insitu._tune.transfer import transferred_text

    if args.in_paths or args.json_out or not args.dem_out:
        raise InputError(
            "--transfer reads no shots and measures no gain. Pass it with --dem_out, and without "
            "--in and --json_out."
        )
    tuned, target = read_dem(args.transfer), long_source(options.load_source(args))
    comment = (
        "# A decoder's prior, carried over from another number of rounds. It is not physical "
        "noise:\n# give it only to the decoder that it was tuned for.\n"
    )
    write_outputs({args.dem_out: comment + transferred_text(tuned, target)})
    options.say(
        args,
        f"Carried the prior over from {tuned.num_detectors:,} detectors to "
        f"{target.num_detectors:,}.",
    )
    return 0
