"""`annotate`: adds detectors, observables or noise to a circuit."""

import argparse
from typing import TYPE_CHECKING

from stim_insitu._base.errors import InputError
from stim_insitu._command.options import NOISE_MODELS, add_input, add_output, probability, say

if TYPE_CHECKING:
    import stim

    from stim_insitu._codes.static import StaticCode

_MOST_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group(required=True)
    add_input(either, "--circuit", help="Stim, OpenQASM or Cirq JSON; - is standard input")
    add_input(either, "--in", dest="in_path", help="the same as --circuit")
    add_input(
        parser,
        "--input_code",
        help="the stabilizers of the code in which the qubits arrive, one Pauli string a line",
    )
    parser.add_argument(
        "--noise", choices=NOISE_MODELS, help="put a standard noise model on a noiseless circuit"
    )
    parser.add_argument("--p", type=probability, metavar="P", help="the strength of --noise")
    parser.add_argument(
        "--no_logicals", action="store_true", help="make every new parity a detector"
    )
    parser.add_argument(
        "--noise_only", action="store_true", help="add --noise, but no detectors or observables"
    )
    add_output(parser, "--out", default="-", help="the new circuit (default: standard output)")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.files import write_outputs
    from stim_insitu._base.stim_text import circuit_text
    from stim_insitu._codes.annotate import annotate
    from stim_insitu._codes.noise import add_noise
    from stim_insitu._convert.checks import with_checks
    from stim_insitu._convert.files import read_any_circuit

    if (args.noise is None) != (args.p is None):
        raise InputError("--noise and --p go together, as in --noise si1000 --p 0.001.")
    if args.noise_only and (args.noise is None or args.input_code or args.no_logicals):
        raise InputError("--noise_only needs --noise, and takes no --input_code or --no_logicals.")
    before, is_converted = read_any_circuit(args.circuit or args.in_path, annotate=False)
    if args.noise_only:
        after = add_noise(before, noise=args.noise, p=args.p)
    else:
        code = _read_code(args.input_code) if args.input_code else None
        after, logicals = before, not args.no_logicals
        if is_converted and code is None:
            after = with_checks(before, find_logicals=logicals)
        after = annotate(after, input_code=code, noise=args.noise, p=args.p, find_logicals=logicals)
    write_outputs({args.out: circuit_text(after)})
    say(args, _summary(args, before, after))
    return 0


def _read_code(path: str) -> "StaticCode":
    """The code in a file of Pauli strings, one a line, in which # starts a comment."""
    from stim_insitu._base.files import input_name, read_text
    from stim_insitu._codes.static import StaticCode

    lines = [line.partition("#")[0].strip() for line in read_text(path).split("\n")]
    try:
        return StaticCode.from_stabilizers(line for line in lines if line)
    except InputError as error:
        raise InputError(f"{input_name(path)}: {error}") from None


def _summary(args: argparse.Namespace, before: "stim.Circuit", after: "stim.Circuit") -> str:
    from stim_insitu._base.stim_text import instruction_text

    detectors = after.num_detectors - before.num_detectors
    observables = after.num_observables - before.num_observables
    summary = [
        f"Detectors: {before.num_detectors} kept, {detectors} added.",
        f"Observables: {before.num_observables} kept, {observables} added.",
    ]
    if args.noise:
        summary.append(f"Noise: {args.noise} at p = {args.p:g}.")
    if before.num_detectors and detectors + observables:
        missing = after[len(after) - detectors - observables :]
        summary.append("These were missing, and now stand at the end:")
        summary += [f"  {instruction_text(line)}" for line in missing[:_MOST_LISTED]]
        if len(missing) > _MOST_LISTED:
            summary.append(f"  and {len(missing) - _MOST_LISTED} more")
    return "\n".join(summary)
