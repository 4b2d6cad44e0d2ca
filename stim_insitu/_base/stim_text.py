"""Stim's circuit and DEM text: reading it with useful errors, and printing it without rounding."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import stim

from stim_insitu._base.errors import InputError, option
from stim_insitu._base.files import PathLike, input_name, read_text

# Stim's parsers raise IndexError for some unknown names.
_PARSE_ERRORS = (ValueError, IndexError)
_ESCAPES = str.maketrans({"\\": "\\B", "]": "\\C", "\r": "\\r", "\n": "\\n"})
# Stim and our own code both read blocks by recursion. Real circuits nest two or three deep.
MAX_NESTING = 100
_BRACE_OR_FREE_TEXT = re.compile(r"[{}]|#[^\n]*|\[(?<!rec\[)[^\]\n]*")
# A line from its first mark on. Only a line feed ends one for Stim, so `splitlines` would not do.
_LINE = re.compile(r"\S[^\n]*")
_CIRCUIT, _DEM = "a Stim circuit", "a detector error model"


def circuit_of_text(text: str, name: str) -> stim.Circuit:
    """The circuit in the text of the input that has this name."""
    remedy = option("Pass it with --dem.", "Read it with stim.DetectorErrorModel.from_file.")
    circuit: stim.Circuit = _parse(text, name, _CIRCUIT, _DEM, remedy)
    return circuit


def read_dem(path: PathLike) -> stim.DetectorErrorModel:
    """The detector error model in a file, however its text was saved (see `read_text`)."""
    remedy = option(
        "Pass it with --circuit, or convert it with `stim analyze_errors`.",
        "Convert it with stim.Circuit.detector_error_model.",
    )
    dem: stim.DetectorErrorModel = _parse(read_text(path), input_name(path), _DEM, _CIRCUIT, remedy)
    return dem


def _parse(given: str, name: str, wanted: str, other: str, remedy: str) -> Any:
    parsers: dict[str, Any] = {_CIRCUIT: stim.Circuit, _DEM: stim.DetectorErrorModel}
    # The last line feed matters: Stim never returns from a tag that the end of the text cuts off.
    given += "\n"
    require_shallow(given, name)
    text = "".join([f"{line.rstrip()}\n" for line in _LINE.findall(given)])
    try:
        parsed = parsers[wanted](text)
    except _PARSE_ERRORS as error:
        if _parse_error(parsers[other], text) is None:
            raise InputError(f"{name} is {other}, but {wanted} is expected. {remedy}") from None
        cause = _first_bad_line(parsers[wanted], given) or _brief(error)
        raise InputError(f"{name} is not {wanted}: {cause}") from None
    if not len(parsed):
        raise InputError(f"{name} is empty, but {wanted} is expected. Is it the right file?")
    return parsed


def require_shallow(text: str, name: str) -> None:
    """Refuses the text of a circuit or a DEM whose blocks nest deeper than `MAX_NESTING`."""
    if text.count("{") > MAX_NESTING:
        depth = 0
        for found in _BRACE_OR_FREE_TEXT.finditer(text):
            depth += (found[0] == "{") - (found[0] == "}")
            require_depth(depth, name)


def require_depth(depth: int, name: str = "The circuit") -> None:
    """Refuses a block that stands within so many, itself included, if that is past the limit."""
    if depth > MAX_NESTING:
        raise InputError(
            f"{name} has REPEAT blocks nested more than {MAX_NESTING} deep, which is the limit. "
            "Flatten the inner ones, or merge them and multiply their counts."
        )


def _brief(error: Exception) -> str:
    if isinstance(error, UnicodeDecodeError):  # Stim quoted one byte of a longer character.
        return "A character outside ASCII stands outside a tag or a comment."
    return _shortened(" ".join(str(error).split()), 300)


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[:most] + "..."


def _parse_error(parse: Callable[[str], object], text: str) -> str | None:
    try:
        parse(text)
    except _PARSE_ERRORS as error:
        return _brief(error)
    return None


def _first_bad_line(parse: Callable[[str], object], text: str) -> str | None:
    """Stim's errors give no line number, so each line is parsed alone to find it."""
    for found in _LINE.finditer(text):
        line = found[0].rstrip()
        closing = "}\n" if line.lower().startswith("repeat") and "}" not in line else ""
        error = _parse_error(parse, f"{line.lstrip('}')}\n{closing}")
        if error:
            number = text.count("\n", 0, found.start()) + 1
            return f"line {number} is {_shortened(line, 60)!r}. {error}"
    return None


def escape_tag(tag: str) -> str:
    r"""A tag as it stands between the square brackets of Stim's text.

    >>> print(escape_tag("bus[3]"))
    bus[3\C
    """
    return tag.translate(_ESCAPES)


def instruction_text(instruction: stim.CircuitInstruction) -> str:
    """One line of a circuit, with arguments that read back exactly.

    >>> instruction_text(stim.CircuitInstruction("X_ERROR", [0, 1], [0.123456789], tag="idle"))
    'X_ERROR[idle](0.123456789) 0 1'
    """
    text = str(instruction)
    arguments = instruction.gate_args_copy()
    if not arguments:
        return text
    # A tag may hold brackets, but targets never do, so the last round pair is the arguments'.
    close = text.rindex(")")
    exact = ", ".join([repr(argument).removesuffix(".0") for argument in arguments])
    return text[: text.rindex("(", 0, close) + 1] + exact + text[close:]


def circuit_text(circuit: stim.Circuit) -> str:
    """The text of a circuit, which reads back as an equal circuit.

    Stim's own `str` keeps six digits, which moves coordinates and can push the sum of a channel's
    probabilities above one.

    >>> circuit = stim.Circuit("REPEAT 2 {\\n X_ERROR(0.123456789) 0\\n}")
    >>> print(circuit_text(circuit), end="")
    REPEAT 2 {
        X_ERROR(0.123456789) 0
    }
    """
    return "".join(_lines(circuit, ""))


def _lines(circuit: stim.Circuit, indent: str) -> Iterator[str]:
    for index in range(len(circuit)):
        item = circuit[index]
        if isinstance(item, stim.CircuitRepeatBlock):
            require_depth(len(indent) // 4 + 1)
            tag = f"[{escape_tag(item.tag)}]" if item.tag else ""
            yield f"{indent}REPEAT{tag} {item.repeat_count} {{\n"
            yield from _lines(item.body_copy(), indent + "    ")
            yield f"{indent}}}\n"
        else:
            yield f"{indent}{instruction_text(item)}\n"
