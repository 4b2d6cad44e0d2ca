"""Flags that several commands share. Importing this loads neither NumPy nor Stim."""

import argparse
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import file_identity, is_standard_output, writing
from stim_insitu._solve import registry

if TYPE_CHECKING:
    import stim

    from stim_insitu._counts.counts import Counts
    from stim_insitu._shots.stream import ShotFiles

# A parser, or one of its groups.
Flags = argparse._ActionsContainer

STIM_FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")
FORMATS = (*STIM_FORMATS, "npy", "npz", "csv", "tsv", "qiskit", "cirq", "json")
BIT_ORDERS = ("forward", "reversed")
NOISE_MODELS = ("uniform", "si1000", "paper")
SOLVERS = tuple(registry.SOLVERS)


def add_input(parser: Flags, flag: str, **options: Any) -> None:
    """Adds a flag that names files to read, so that no output may overwrite them.

    The options are those of `add_argument`. The value is a string, or a list under `nargs`.
    """
    _add_path(parser, flag, "declared_inputs", options)


def add_output(parser: Flags, flag: str, **options: Any) -> None:
    """Adds a flag that names a file (not a folder) to write. It is checked before any work."""
    _add_path(parser, flag, "declared_outputs", options)


def _add_path(parser: Flags, flag: str, list_name: str, options: dict[str, Any]) -> None:
    """Adds the flag, and appends its attribute's name to the parsed arguments' `list_name`."""
    options = {"metavar": "FILE", "type": _path, **options}
    if flag.startswith("-") and options.get("nargs") in ("+", "*"):
        options.setdefault("action", "extend")  # Else `--in a --in b` would silently drop a.
    dest = parser.add_argument(flag, **options).dest
    declared = parser.get_default(list_name) or ()
    parser.set_defaults(**{list_name: (*declared, dest)})


def _path(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("expected a path, but got an empty string")
    return text


def input_paths(args: argparse.Namespace) -> list[str]:
    """The paths given to the flags of `add_input`."""
    return _paths(args, "declared_inputs")


def output_paths(args: argparse.Namespace) -> list[str]:
    """The paths given to the flags of `add_output`."""
    return _paths(args, "declared_outputs")


def _paths(args: argparse.Namespace, list_name: str) -> list[str]:
    values = [getattr(args, dest) for dest in getattr(args, list_name, ())]
    lists = [value if isinstance(value, list) else [value] for value in values]
    return [os.fspath(path) for paths in lists for path in paths if path is not None]


def whole_number(least: int, most: int | None = None) -> Callable[[str], int]:
    """An argparse `type` for integers in a range.

    >>> whole_number(1)("1e6")
    1000000
    """

    def parse(text: str) -> int:
        value: int | float
        try:
            value = int(text)
        except ValueError:
            value = _number(text)
        if value % 1 != 0 or value < least or (most is not None and value > most):
            span = f"of at least {least}" if most is None else f"from {least} to {most}"
            raise argparse.ArgumentTypeError(f"expected a whole number {span}, but got {text!r}")
        return int(value)

    return parse


def probability(text: str) -> float:
    """An argparse `type` for numbers from 0 to 1."""
    value = _number(text)
    if not 0 <= value <= 1:
        raise argparse.ArgumentTypeError(f"expected a probability from 0 to 1, but got {text!r}")
    return value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float("nan")


def add_source(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Adds `--circuit`, `--dem`, `--noise` and `--p`, which `load_source` reads."""
    group = parser.add_argument_group("the model")
    either = group.add_mutually_exclusive_group(required=required)
    add_input(either, "--circuit", help="Stim, OpenQASM or Cirq JSON; its noise is the prior")
    add_input(either, "--dem", help="a detector error model, in place of a circuit")
    group.add_argument(
        "--noise", choices=NOISE_MODELS, help="put a standard noise model on a noiseless circuit"
    )
    group.add_argument("--p", type=probability, metavar="P", help="the strength of --noise")
    add_gauge(group)


def add_gauge(parser: Flags) -> None:
    """Adds `--allow_gauge_detectors`, which `load_source` reads."""
    parser.add_argument(
        "--allow_gauge_detectors",
        action="store_true",
        help="accept a circuit with detectors that are random even without noise",
    )


def load_source(args: argparse.Namespace) -> "stim.Circuit | stim.DetectorErrorModel":
    """The circuit, with any `--noise` put on it, or the detector error model. It is read once."""
    loaded, paths = vars(args).setdefault("loaded_sources", {}), (args.circuit, args.dem)
    if paths not in loaded:
        source = _read_source(args)
        from stim_insitu._model.read.gauge import allowing_gauge

        loaded[paths] = allowing_gauge(source, args.allow_gauge_detectors)
    return loaded[paths]


def _read_source(args: argparse.Namespace) -> "stim.Circuit | stim.DetectorErrorModel":
    from stim_insitu._base.stim_text import read_dem

    if args.circuit is None and args.dem is None:
        raise InputError("No model was given. Pass --circuit FILE or --dem FILE.")
    if args.noise is None and args.p is not None:
        raise InputError(f"--p {args.p} needs a noise model. Add --noise {'|'.join(NOISE_MODELS)}.")
    if args.dem is not None:
        if args.noise is not None:
            raise InputError("--noise needs gates to act on. Pass --circuit in place of --dem.")
        return read_dem(args.dem)
    from stim_insitu._convert.files import read_any_circuit

    if args.noise is not None and args.p is None:
        raise InputError(f"--noise {args.noise} needs a strength. Add one, such as --p 0.001.")
    circuit = read_any_circuit(args.circuit)[0]
    if args.noise is None:
        return circuit
    from stim_insitu._codes.noise import add_noise

    return add_noise(circuit, noise=args.noise, p=args.p)


def add_shots(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    """Adds `--in` (as `args.in_paths`) and the flags that describe it, which `load_shots` reads."""
    group = parser.add_argument_group("the shots")
    add_input(
        group,
        "--in",
        dest="in_paths",
        nargs="+",
        required=required,
        help="shots; several files are one data set, and - is standard input",
    )
    formats: dict[str, Any] = {"choices": FORMATS, "metavar": "FORMAT"}
    group.add_argument(
        "--in_format", **formats, help=f"{', '.join(FORMATS)} (default: the extension, else 01)"
    )
    group.add_argument(
        "--in_index",
        type=whole_number(0),
        metavar="N",
        help="which circuit's result to read from a saved Qiskit or Cirq job; the first is 0",
    )
    group.add_argument(
        "--in_includes_appended_observables",
        action="store_true",
        help="each shot ends with its observable flips",
    )
    orders: dict[str, Any] = {"choices": BIT_ORDERS, "metavar": "ORDER"}
    group.add_argument(
        "--bit_order",
        **orders,
        help="reversed if each shot starts with its last bit, as Qiskit prints (default: forward)",
    )
    add_input(
        group, "--obs_in", nargs="+", help="observable flips: one file, or one for each of --in"
    )
    group.add_argument("--obs_in_format", **formats, help="the format of --obs_in")
    group.add_argument("--obs_in_bit_order", **orders, help="the bit order of --obs_in")
    group.add_argument("--measurements", action="store_true", help="the shots are raw measurements")
    add_input(
        group, "--sweep", nargs="+", help="their sweep bits: one file, or one for each of --in"
    )
    group.add_argument("--sweep_format", **formats, help="the format of --sweep")
    group.add_argument("--sweep_bit_order", **orders, help="the bit order of --sweep")


def load_shots(args: argparse.Namespace) -> "ShotFiles | None":
    """The shots that the flags describe, not yet read, or None without `--in`."""
    needs = {
        "in_format": "in_paths",
        "in_index": "in_paths",
        "in_includes_appended_observables": "in_paths",
        "obs_in": "in_paths",
        "measurements": "in_paths",
        "sweep": "in_paths",
        "obs_in_format": "obs_in",
        "sweep_format": "sweep",
        "bit_order": "in_paths",
        "obs_in_bit_order": "obs_in",
        "sweep_bit_order": "sweep",
    }
    for flag, needed in needs.items():
        if getattr(args, flag) and not getattr(args, needed):
            other = needed.removesuffix("_paths")
            raise InputError(f"--{flag} has no effect without --{other}. Add --{other} FILE.")
    if not args.in_paths:
        return None
    from stim_insitu._shots.stream import ShotFiles

    return ShotFiles(
        args.in_paths,
        format=args.in_format,
        appended_observables=args.in_includes_appended_observables,
        obs_path=args.obs_in,
        obs_format=args.obs_in_format,
        measurements=args.measurements,
        sweep_path=args.sweep,
        sweep_format=args.sweep_format,
        bit_order=args.bit_order or "forward",
        obs_bit_order=args.obs_in_bit_order,
        sweep_bit_order=args.sweep_bit_order,
        index=args.in_index,
    )


def add_counts(parser: argparse.ArgumentParser) -> None:
    """Adds `--counts`, which `load_counts` reads, and `--scheduler`."""
    group = parser.add_argument_group("counts")
    add_input(group, "--counts", nargs="+", help="files that `count` wrote; several are added up")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="count the --in files on this Dask cluster"
    )


def load_counts(args: argparse.Namespace) -> "Counts | None":
    """The sum of the `--counts` files, or None without any."""
    if args.scheduler is not None and not args.in_paths:
        raise InputError("--scheduler has no effect without --in. Add --in FILE.")
    if not args.counts:
        return None
    from stim_insitu._counts.counts import Counts

    if len({file_identity(path) for path in args.counts}) < len(args.counts):
        raise InputError("--counts names one file twice, which would count its shots twice.")
    return sum(map(Counts.from_file, args.counts[1:]), Counts.from_file(args.counts[0]))


def add_fold(parser: Flags, text: str) -> None:
    """Adds `--fold`, with this help."""
    parser.add_argument("--fold", default="auto", choices=registry.FOLDS, help=text)


def add_seed(parser: Flags, *, default: int | None = None) -> None:
    """Adds `--seed`."""
    parser.add_argument(
        "--seed",
        type=whole_number(0, 2**64 - 1),
        default=default,
        metavar="N",
        help="makes the run repeatable" + ("" if default is None else f" (default: {default})"),
    )


def add_threads(parser: Flags, *, default: int = 1) -> None:
    """Adds `--threads`."""
    parser.add_argument(
        "--threads",
        type=whole_number(1, 4096),
        default=default,
        metavar="N",
        help="how many threads to use (default: 1); the result does not depend on it",
    )


def say(args: argparse.Namespace, text: str) -> None:
    """Prints the summary for people, unless `--quiet`.

    It moves to standard error when an output goes to standard output, which it would corrupt.
    """
    if not getattr(args, "quiet", False):
        taken = any(is_standard_output(path) for path in output_paths(args))
        show(text, to_error=taken)


def show(text: str, *, to_error: bool) -> None:
    """Prints a line, escaping the characters that the terminal's encoding lacks."""
    stream = sys.stderr if to_error else sys.stdout
    if stream is not None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        text = text.encode(encoding, "backslashreplace").decode(encoding)
        with nullcontext() if to_error else writing("-"):
            print(text, file=stream, flush=True)
