"""`sample`: draws shots of a circuit, with the leakage that it carries."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from stim_insitu._base.errors import InputError
from stim_insitu._command.options import (
    STIM_FORMATS,
    add_input,
    add_output,
    add_seed,
    say,
    whole_number,
)

# Each output's flag, what it holds, and the argument by which Stim knows its columns.
_OUTPUTS = {
    "out": ("detection_events", "num_detectors"),
    "obs_out": ("observable_flips", "num_observables"),
    "loss_out": ("leakage_flags", "num_measurements"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input(parser, "--circuit", required=True, help="a Stim circuit, with or without leakage")
    parser.add_argument(
        "--shots", type=whole_number(0), required=True, metavar="N", help="how many to draw"
    )
    add_seed(parser)
    add_output(parser, "--out", default="-", help="detection events (default: standard output)")
    add_output(parser, "--obs_out", help="observable flips")
    add_output(parser, "--loss_out", help="a flag for each measurement that met a leaked qubit")
    for flag in _OUTPUTS:
        parser.add_argument(
            f"--{flag}_format",
            choices=STIM_FORMATS,
            metavar="FORMAT",
            help=f"{', '.join(STIM_FORMATS)} (default: the extension of --{flag}, else 01)",
        )


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.files import write_outputs
    from stim_insitu._convert.files import read_any_circuit

    formats = {flag: name for flag in _OUTPUTS if (name := _format(args, flag))}
    circuit = read_any_circuit(args.circuit)[0]
    from stim_insitu._leakage.sample import sample

    shots = sample(
        circuit, args.shots, seed=args.seed, bit_packed=True, leakage_flags="loss_out" in formats
    )
    contents = {}
    for flag, name in formats.items():
        field, width = _OUTPUTS[flag]
        data = _encoded(getattr(shots, field), name, {width: getattr(circuit, width)})
        contents[getattr(args, flag)] = data
    write_outputs(contents)
    say(args, f"{args.shots:,} shots of {circuit.num_detectors:,} detectors")
    return 0


def _format(args: argparse.Namespace, flag: str) -> str | None:
    """The format of an output, or None if it is not asked for."""
    path, given = getattr(args, flag), getattr(args, f"{flag}_format")
    if path is None:
        if given:
            raise InputError(f"--{flag}_format has no effect without --{flag}. Add --{flag} FILE.")
        return None
    extension = Path(path.removesuffix(".gz")).suffix[1:]
    name: str = given or (extension if extension in STIM_FORMATS else "01")
    if name == "ptb64" and args.shots % 64:
        raise InputError(
            f"--shots is {args.shots}, but the format ptb64 needs a multiple of 64. Change either."
        )
    return name


def _encoded(packed: Any, name: str, columns: dict[str, int]) -> bytes:
    import stim

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shots"
        stim.write_shot_data_file(data=packed, path=str(path), format=name, **columns)
        return path.read_bytes()
