"""One instruction of a circuit, as pieces of text."""

import stim


def split_instruction(op: stim.CircuitInstruction) -> tuple[str, list[float], str]:
    """The name with its tag, the exact arguments, and the targets with a space before each.

    >>> split_instruction(stim.CircuitInstruction("X_ERROR", [0, 1], [0.123456789], tag="idle"))
    ('X_ERROR[idle]', [0.123456789], ' 0 1')
    """
    text = str(op)
    end = len(op.name)
    if text.startswith("[", end):
        end = text.index("]") + 1
    if not text.startswith("(", end):
        return text[:end], [], text[end:]
    return text[:end], op.gate_args_copy(), text[text.index(")", end) + 1 :]


def arguments_text(arguments: list[float]) -> str:
    """Arguments in their brackets, at full precision.

    >>> arguments_text([1.0, 0.123456789]), arguments_text([])
    ('(1, 0.123456789)', '')
    """
    if not arguments:
        return ""
    return f"({', '.join([repr(argument).removesuffix('.0') for argument in arguments])})"
