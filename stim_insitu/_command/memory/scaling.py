"""`stim-insitu scaling`: the error per round, Λ and its budget, from several experiments."""

import argparse
from typing import TYPE_CHECKING, Any

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import file_identity
from stim_insitu._command import options
from stim_insitu._command.decoder_options import add_decoder, load_decoder
from stim_insitu._command.flags import scale

if TYPE_CHECKING:
    import stim

    from stim_insitu._model.model import Source
    from stim_insitu._shots.shot_files import ShotFiles


class _Experiment(argparse.Action):
    """Keeps each experiment's files together in `experiments`, and all of them as inputs."""

    def __call__(self, parser: Any, args: Any, values: Any, option_string: Any = None) -> None:
        if len(values) not in (2, 3):
            parser.error(
                f"--experiment takes CIRCUIT SHOTS [FLIPS], but got {len(values)} file(s). Repeat "
                "the flag for each experiment."
            )
        args.experiments = [*args.experiments, values]
        setattr(args, self.dest, [*(getattr(args, self.dest) or ()), *values])


def _size(text: str) -> int | None:
    return None if text == "auto" else options.whole_number(1)(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the experiments")
    parser.set_defaults(experiments=[])
    options.add_input(
        group,
        "--experiment",
        action=_Experiment,
        nargs="+",
        required=True,
        help="CIRCUIT SHOTS [FLIPS] of one memory experiment. Repeat it for each",
    )
    sizes: dict[str, Any] = {"type": _size, "nargs": "+", "action": "extend", "metavar": "N"}
    group.add_argument(
        "--distances", **sizes, help="one for each experiment (default: auto, from its circuit)"
    )
    group.add_argument("--rounds", **sizes, help="likewise")
    group.add_argument(
        "--noise", choices=options.NOISE_MODELS, help="put a noise model on noiseless circuits"
    )
    group.add_argument("--p", type=options.probability, metavar="P", help="the strength of --noise")
    options.add_gauge(group)
    group.add_argument(
        "--leakage",
        choices=("auto", "on", "off"),
        default="auto",
        help="fit each qubit's leakage too. default: auto, if any experiment shows it",
    )
    _add_reading(parser.add_argument_group("the shots of every experiment"))
    group = parser.add_argument_group("what if")
    scale.add_scale(group)
    options.add_input(
        group,
        "--forecast",
        nargs="*",
        metavar="CIRCUIT|DISTANCE",
        help="codes that were not run: a circuit gets the learned device, and for a distance "
        "Lambda is extrapolated. By itself, the next three distances",
    )
    group.add_argument(
        "--target",
        type=options.probability,
        metavar="RATE",
        help="an error per round, to get the distance that it needs",
    )
    _add_estimate(parser.add_argument_group("the estimates"))
    options.add_output(parser, "--json_out", help="write every figure")
    options.add_output(parser, "--report_out", help="one HTML page with the plots")


def _add_reading(group: options.Flags) -> None:
    formats: dict[str, Any] = {"choices": options.FORMATS, "metavar": "FORMAT"}
    group.add_argument("--in_format", **formats, help="of SHOTS (default: the extension, else 01)")
    group.add_argument("--obs_in_format", **formats, help="of FLIPS, likewise")
    group.add_argument(
        "--in_includes_appended_observables",
        action="store_true",
        help="each shot ends with its observable flips",
    )
    group.add_argument(
        "--bit_order",
        choices=options.BIT_ORDERS,
        default="forward",
        metavar="ORDER",
        help="reversed if each shot starts with its last bit (default: forward)",
    )
    group.add_argument("--measurements", action="store_true", help="the shots are raw measurements")
    options.add_input(group, "--sweep", nargs="+", help="their sweep bits, a file an experiment")
    group.add_argument("--sweep_format", **formats, help="the format of --sweep")


def _add_estimate(group: options.Flags) -> None:
    add_decoder(group)
    group.add_argument(
        "--method", choices=("auto", "direct", "rare"), default="auto", help="as for predict"
    )
    group.add_argument(
        "--precision",
        type=options.probability,
        default=0.05,
        metavar="X",
        help="the relative half-width of each experiment's 95%% interval (default: 0.05)",
    )
    group.add_argument(
        "--max_decodes",
        type=options.whole_number(1),
        metavar="N",
        help="stop each experiment's estimate after about this many decodes",
    )
    options.add_seed(group)
    options.add_threads(group)


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.files import write_outputs
    from stim_insitu._base.json_text import json_text
    from stim_insitu._scaling.scaling import scaling

    decoder, shots = load_decoder(args), _shots(args)
    sources = [_source(args, files[0]) for files in args.experiments]
    result = scaling(
        list(zip(sources, shots, strict=True)),
        distances=args.distances,
        rounds=args.rounds,
        decoder=decoder,
        scale=scale.factors_of(args),
        forecast=_forecasts(args, sources),
        target=args.target,
        leakage=args.leakage,
        method=args.method,
        precision=args.precision,
        max_decodes=args.max_decodes,
        allow_gauge_detectors=args.allow_gauge_detectors,
        seed=args.seed,
        threads=args.threads,
    )
    outputs = {}
    if args.json_out is not None:
        outputs[args.json_out] = json_text(result.to_json())
    if args.report_out is not None:
        from stim_insitu._report.page import report

        outputs[args.report_out] = report(result)
    write_outputs(outputs)
    options.say(args, str(result))
    return 0


def _source(args: argparse.Namespace, path: str) -> "Source":
    """A file is a detector error model if its name says so."""
    is_dem = path.removesuffix(".gz").endswith(".dem")
    given = {"circuit": None if is_dem else path, "dem": path if is_dem else None}
    return options.load_source(argparse.Namespace(**vars(args), **given))


def _shots(args: argparse.Namespace) -> list["ShotFiles"]:
    from stim_insitu._scaling.experiments import one_for_each
    from stim_insitu._shots.shot_files import ShotFiles

    seen = set()
    for _, path, *_ in args.experiments:
        if file_identity(path) in seen:
            raise InputError(f"Two experiments name {path}, whose shots would then count twice.")
        seen.add(file_identity(path))
    if args.sweep_format and not args.sweep:
        raise InputError("--sweep_format has no effect without --sweep. Add --sweep FILE.")
    sweeps = one_for_each("sweep_bits", args.sweep, len(args.experiments))
    return [
        ShotFiles(
            path,
            format=args.in_format,
            appended_observables=args.in_includes_appended_observables,
            obs_path=flips[0] if flips else None,
            obs_format=args.obs_in_format if flips else None,
            measurements=args.measurements,
            sweep_path=sweep,
            sweep_format=args.sweep_format,
            bit_order=args.bit_order,
        )
        for (_, path, *flips), sweep in zip(args.experiments, sweeps, strict=True)
    ]


def _forecasts(args: argparse.Namespace, sources: list["Source"]) -> list["int | stim.Circuit"]:
    from stim_insitu._convert.files import read_any_circuit
    from stim_insitu._scaling.shape import distance_of

    if args.forecast == []:
        pairs = zip(sources, args.distances or [None] * len(sources), strict=False)
        largest = max(given or distance_of(source) for source, given in pairs)
        return [largest + step for step in (2, 4, 6)]
    words = args.forecast or ()
    return [int(word) if word.isdecimal() else read_any_circuit(word)[0] for word in words]
