"""The command line's frame: choosing the command, and turning failures into exit statuses."""

import argparse
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from stim_insitu._base.errors import InputError, InsituWarning, on_command_line
from stim_insitu._base.files import check_outputs
from stim_insitu._base.progress import showing_progress
from stim_insitu._base.signals import Terminated, raise_on_termination
from stim_insitu._command.options import input_paths, load_source, output_paths, show

PROGRAM = "stim-insitu"

# Each is a module beside this one, with `add_arguments(parser)` and `run(args) -> int`.
COMMANDS = {
    "demo": "Simulate a device, learn it, and watch the decoder improve",
    "gen": "Write one of the built-in codes or circuits",
    "annotate": "Add detectors, observables or noise to a bare circuit",
    "analyze": "Say what can be learned about a circuit, before any data",
    "count": "Reduce shots to a small file of additive counts, or merge such files",
    "fit": "Learn the noise from shots or counts",
    "check": "Test whether the shots agree with the model, once fitted",
    "track": "Follow the noise through time: what changed, where and when",
    "tune": "Fit, then adjust the detector error model for one decoder",
    "predict": "Estimate the logical error rate",
    "scaling": "Give the error per round, Lambda and its budget, and forecast larger codes",
    "apply": "Put a saved device's noise on another circuit",
    "compare": "List what changed between two saved devices",
    "sample": "Draw shots of a calibrated circuit, its leakage included",
}
# The commands whose modules lie in a folder.
_MODULES = {"track": "series.track", "scaling": "memory.scaling", "sample": "simulate.sample"}

_BAD_INPUT = 2
# EX_SOFTWARE of sysexits.h. Python's own status, 1, is that of a negative verdict.
_INTERNAL_ERROR = 70
# A shell reports 128 plus the number of the signal that ended a program, as for SIGINT and SIGPIPE.
_SIGNALLED, _INTERRUPTED, _CLOSED_PIPE = 128, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # The usage of a command runs to many lines, which would bury the message.
        raise InputError(f"{message}\nSee `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        show(message.rstrip("\n"), to_error=file is sys.stderr)


def _overview() -> str:
    return "\n".join(
        [
            f"usage: {PROGRAM} COMMAND [flags]",
            "",
            "Learn the Pauli noise of a Stim circuit from its detection events.",
            "",
            "commands:",
            *(f"  {name:<10}{summary}" for name, summary in COMMANDS.items()),
            "",
            f"`{PROGRAM} COMMAND --help` lists a command's flags; --version prints the version.",
            f"To see it work, run `{PROGRAM} demo`.",
        ]
    )


def command_parser(name: str) -> argparse.ArgumentParser:
    """The parser of one command. Only that command's module is imported."""
    if name not in COMMANDS:
        raise InputError(
            f"{name!r} is not a command.{_suggestion(name, list(COMMANDS))} "
            f"The commands are {', '.join(COMMANDS)}."
        )
    module = importlib.import_module(f"stim_insitu._command.{_MODULES.get(name, name)}")
    parser = _Parser(prog=f"{PROGRAM} {name}", description=f"{COMMANDS[name]}.", allow_abbrev=False)
    module.add_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="print no summary and no progress")
    parser.set_defaults(run_command=module.run)
    return parser


def _suggestion(word: str, known: list[str]) -> str:
    import difflib

    close = difflib.get_close_matches(word, known, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def _respelled(parser: argparse.ArgumentParser, words: list[str]) -> list[str]:
    """The words, with each flag spelled as the parser declared it."""
    declared = {
        flag.replace("-", "_"): flag for action in parser._actions for flag in action.option_strings
    }
    end = words.index("--") if "--" in words else len(words)
    respelled = list(words)
    for index, word in enumerate(words[:end]):
        flag, equals, value = word.partition("=")
        if flag.startswith("--") and " " not in flag:
            if flag.replace("-", "_") not in declared:
                parser.error(f"{flag} is not a flag.{_suggestion(flag, list(declared.values()))}")
            respelled[index] = declared[flag.replace("-", "_")] + equals + value
    return respelled


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Prints each of our warnings once, as a line without a source location."""
    seen = set()
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show_warning(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if not issubclass(category, InsituWarning):
                show_others(message, category, *rest, **named)
            elif str(message) not in seen:
                seen.add(str(message))
                show(f"warning: {message}", to_error=True)

        warnings.simplefilter("always", InsituWarning)
        warnings.showwarning = show_warning
        yield


def _dispatch(words: list[str]) -> int:
    if not words:
        raise InputError(f"No command was given.\n\n{_overview()}")
    if words[0] == "help" and len(words) > 1:
        words = [words[1], "--help"]
    if words[0] in ("--help", "-h", "help"):
        show(_overview(), to_error=False)
        return 0
    if words[0] == "--version":
        from importlib.metadata import version

        show(f"{PROGRAM} {version(PROGRAM)}", to_error=False)
        return 0
    parser = command_parser(words[0])
    try:
        args = parser.parse_args(_respelled(parser, words[1:]))
    except SystemExit as stop:  # How argparse ends after printing the help.
        return int(stop.code or 0)
    inputs = input_paths(args)
    if inputs.count("-") > 1:
        raise InputError("Standard input (-) is named twice, but holds one input. Use a file.")
    check_outputs(output_paths(args), inputs)
    with _plain_warnings(), showing_progress(not args.quiet):
        # A bad model is refused at once, before the command takes a second to import its libraries.
        if "dem" in args and (args.circuit or args.dem):
            load_source(args)
        return int(args.run_command(args))


def _fail(message: str, status: int) -> int:
    with suppress(OSError):
        show(message, to_error=True)
    return status


def main(*, command_line_args: Sequence[str | os.PathLike[str]] | None = None) -> int:
    """Runs one command, by default the one in `sys.argv`, and returns its exit status.

    >>> main(command_line_args=["--version"])  # doctest: +ELLIPSIS
    stim-insitu ...
    0
    """
    words = sys.argv[1:] if command_line_args is None else command_line_args
    try:
        with on_command_line():
            return _dispatch([str(word) for word in words])
    except BrokenPipeError:
        return _CLOSED_PIPE
    except (InputError, OSError) as error:
        return _fail(f"error: {error}", _BAD_INPUT)
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        remedy = "Use a smaller model, fewer --threads or a larger machine."
        return _fail(f"error: Out of memory{detail}. {remedy}", _BAD_INPUT)
    except BaseException as error:
        interruption = _interruption(error)
        if interruption is None:
            raise
        if isinstance(interruption, Terminated):
            return _fail("terminated", _SIGNALLED + interruption.number)
        return _fail("interrupted", _INTERRUPTED)


def _interruption(error: BaseException | None) -> BaseException | None:
    """Compiled code that meets Ctrl-C reports it as the cause of a SystemError or ImportError."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error


def run() -> NoReturn:
    """The entry point of the program."""
    # Threaded BLAS gains nothing on our sparse solves, and would use cores beyond --threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Numba makes so many objects that collecting them often, and at exit, slows a short run.
    gc.set_threshold(100_000)
    raise_on_termination()
    _buffer_standard_output()
    try:
        status = main()
    except Exception:
        import traceback

        cause = f"This is a bug in {PROGRAM}, or its installation is broken. Please report it."
        status = _fail(f"{traceback.format_exc()}internal error: {cause}", _INTERNAL_ERROR)
    gc.freeze()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError as error:  # Python would try again as it exits, and print a traceback.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            if stream is sys.stdout and status in (0, 1):
                status = _CLOSED_PIPE if isinstance(error, BrokenPipeError) else _BAD_INPUT
    sys.exit(status)


def _buffer_standard_output() -> None:
    """Under PYTHONUNBUFFERED, Python drops the part of a text that one write did not take."""
    stream = sys.stdout
    if isinstance(getattr(stream, "buffer", None), io.FileIO):
        binary = io.BufferedWriter(io.FileIO(stream.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(binary, stream.encoding, stream.errors, line_buffering=True)
