"""`stim-insitu tune`: fit, then adjust the DEM for one decoder."""

import argparse

from stim_insitu._command import options
from stim_insitu._command.decoder_options import add_decoder, load_decoder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_shots(parser, required=True)
    group = parser.add_argument_group("tuning")
    add_decoder(group)
    group.add_argument(
        "--max_shots",
        type=options.whole_number(1),
        metavar="N",
        help="tune on the first N shots only, for a slow decoder; the fit still takes them all",
    )
    options.add_seed(group)
    options.add_threads(group)
    group = parser.add_argument_group("outputs")
    options.add_output(group, "--dem_out", help="the decoder's prior, which is not physical noise")
    options.add_output(group, "--json_out", help="the held-out gain, with its standard error")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.files import write_outputs
    from stim_insitu._base.json_text import json_text
    from stim_insitu._tune.tune import tune

    decoder = load_decoder(args)
    source, shots = options.load_source(args), options.load_shots(args)
    assert shots is not None  # The parser requires --in.
    result = tune(
        source,
        shots,
        decoder=decoder,
        max_shots=args.max_shots,
        seed=args.seed,
        threads=args.threads,
    )
    outputs = {args.dem_out: result.dem_text(), args.json_out: json_text(result.to_json())}
    write_outputs({path: text for path, text in outputs.items() if path is not None})
    options.say(args, str(result))
    return 0
