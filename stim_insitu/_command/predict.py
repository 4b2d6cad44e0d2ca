"""`stim-insitu predict`: the logical error rate of given or fitted noise."""

import argparse
from typing import Any

from stim_insitu._base.errors import InputError, warn
from stim_insitu._command import options
from stim_insitu._command.decoder_options import add_decoder, load_decoder
from stim_insitu._command.flags import postselection, scale


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_source(parser)
    options.add_shots(parser)
    parser.add_argument(
        "--solver", choices=options.SOLVERS, help="how --in is fitted (default: pooled)"
    )
    scale.add_scale(parser)
    group = parser.add_argument_group("the decoder")
    add_decoder(group)
    options.add_input(group, "--decoder_dem", help="the decoder's prior (default: the noise)")
    group = parser.add_argument_group("the estimate")
    group.add_argument(
        "--method",
        choices=("auto", "direct", "rare"),
        default="auto",
        help="auto (default) takes rare where direct sampling would be slow",
    )
    group.add_argument(
        "--precision",
        type=options.probability,
        default=0.1,
        metavar="X",
        help="the relative half-width of the estimator's 95%% interval (default: 0.1)",
    )
    group.add_argument(
        "--max_decodes",
        type=options.whole_number(1),
        metavar="N",
        help="the most shots and fault sets to try (default: about 30 million)",
    )
    group.add_argument(
        "--max_seconds",
        type=float,
        metavar="S",
        help="return what there is after this long, marked as not converged; any fit comes on top",
    )
    group.add_argument(
        "--rounds",
        type=options.whole_number(1),
        metavar="N",
        help="the rounds in a shot, to get the rate per round",
    )
    options.add_fold(
        group,
        "let repeated rounds share their rates in the fit, and extrapolate the rate from two "
        "shorter lengths. default: auto, where that pays",
    )
    options.add_seed(group)
    options.add_threads(group, default=1)
    group = parser.add_argument_group("post-selection")
    postselection.add_detectors(group)
    group.add_argument(
        "--postselected_observables",
        action="extend",
        type=options.whole_number(0),
        metavar="K",
        nargs="+",
        help="discard shots with one of these predicted wrongly",
    )
    group.add_argument(
        "--max_flags",
        type=options.whole_number(0),
        metavar="N",
        help="discard shots in which more than N such detectors fire",
    )
    options.add_output(parser, "--json_out", help="write the prediction and its error budget")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.files import write_outputs
    from stim_insitu._base.json_text import json_text
    from stim_insitu._base.stim_text import read_dem
    from stim_insitu._predict.estimate import EstimatorOptions, deadline_after
    from stim_insitu._predict.noise import require_observables
    from stim_insitu._predict.predict import predict
    from stim_insitu._predict.summary import summary
    from stim_insitu._shots.stream import open_shots

    # Whatever can be refused is refused before the fit, which may take long.
    EstimatorOptions(args.method, args.precision, args.max_decodes, args.threads)
    deadline_after(args.max_seconds)
    decoder = load_decoder(args)
    source: Any = options.load_source(args)
    require_observables(source)
    factors = scale.load_scale(args, source)
    decoder_dem = None if args.decoder_dem is None else read_dem(args.decoder_dem)
    detector_mask = postselection.load_detectors(args, source)
    observable_mask = postselection.mask_of(
        "observables", args.postselected_observables, source.num_observables
    )
    files, stream = options.load_shots(args), None
    if files is None and args.solver is not None:
        raise InputError("--solver has no effect without --in. Add --in FILE.")
    if files is not None:
        from stim_insitu._fit.fit import fit

        # Shots with observable flips are read twice: to fit, and to count the failures.
        has_flips = bool(args.obs_in or files.appended_observables or files.measurements)
        stream = open_shots(source, files, replay=has_flips or detector_mask is not None)
        if stream.why_no_observables:
            warn(f"No failures are counted. {stream.why_no_observables}")
        is_selected = detector_mask is not None and _all_kept(stream, detector_mask)
        solver = args.solver or "pooled"
        source = fit(
            source,
            stream,
            postselection_mask=detector_mask if is_selected else None,
            solver=solver,
            fold=args.fold,
            seed=args.seed,
            threads=args.threads,
        )
    # The shots are of the device as it is, so they are no test of a scaled one.
    is_counted = stream is not None and stream.has_observables and not factors
    prediction = predict(
        source,
        decoder=decoder,
        decoder_dem=decoder_dem,
        scale=factors,
        method=args.method,
        precision=args.precision,
        max_decodes=args.max_decodes,
        max_seconds=args.max_seconds,
        rounds=args.rounds,
        fold=args.fold,
        postselection_mask=detector_mask,
        postselected_observables_mask=observable_mask,
        max_flags=args.max_flags,
        detection_events=stream if is_counted else None,
        seed=args.seed,
        threads=args.threads,
    )
    if args.json_out is not None:
        write_outputs({args.json_out: json_text(prediction.to_json())})
    options.say(args, summary(prediction))
    return 0


def _all_kept(stream: Any, mask: Any) -> bool:
    """Whether no post-selected detector fires. If one does, the shots are taken to be all there."""
    import numpy as np

    packed = np.packbits(mask, bitorder="little")
    return not any((batch.detection_events & packed).any() for batch in stream.batches())
