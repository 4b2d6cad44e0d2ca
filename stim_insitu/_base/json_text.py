"""Results as strict JSON, which has no NaN and no infinity: an unknown number is null."""

import json
import math
from collections.abc import Mapping
from typing import Any

# The encoder writes this control code after every comma and colon. Within strings it escapes
# control codes, so a text replacement that starts at one cannot touch a string.
_SEPARATOR = "\x01"
_encode = json.JSONEncoder(
    separators=(f",{_SEPARATOR}", f":{_SEPARATOR}"), check_circular=False
).encode
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")


def plain_json(value: Any) -> Any:
    """Nested data in JSON's own types.

    Tuples and NumPy arrays become lists, NumPy scalars become Python's, keys become strings, and
    numbers that are not finite become None.

    >>> import numpy as np
    >>> plain_json({1: (np.int64(2), np.array([0.5, np.inf]))})
    {'1': [2, [0.5, None]]}
    """
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain_array(value)
    return value


def _plain_array(array: Any) -> Any:
    import numpy as np  # Not at the top, so that the command line's --help loads no library.

    # Most arrays need no look at each entry, which would take far longer than `tolist`.
    kind = array.dtype.kind if isinstance(array, np.ndarray) else "O"
    if kind in "biu" or (kind == "f" and np.isfinite(array).all()):
        return array.tolist()
    return plain_json(array.tolist())


def json_text(value: Any) -> str:
    """The text of `plain_json(value)`, with each record of a list on a line of its own.

    >>> print(json_text({"shots": 5, "classes": [{"stderr": float("nan")}, {"stderr": 0.5}]}))
    {
      "shots": 5,
      "classes": [
        {"stderr": null},
        {"stderr": 0.5}
      ]
    }
    <BLANKLINE>
    """
    return _indented(value, "\n") + "\n"


def _indented(value: Any, newline: str) -> str:
    # `json.dumps(indent=...)` would leave the C encoder, and take several times as long.
    inner = newline + "  "
    if isinstance(value, Mapping) and value:
        entries = (f"{_compact(str(key))}: {_indented(item, inner)}" for key, item in value.items())
        return "{" + inner + f",{inner}".join(entries) + newline + "}"
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        records = _compact(value, between_records=inner)[1:-1]
        return "[" + inner + records + newline + "]"
    return _compact(value)


def _compact(value: Any, between_records: str = " ") -> str:
    # Replacing NaN in the encoded text is several times faster than `plain_json` on large tables.
    try:
        text = _SEPARATOR + _encode(value)
    except TypeError:  # NumPy values.
        text = None
    # The first entry of a list follows no separator, so the replacement would miss it.
    if text is None or any(f"[{word}" in text for word in _NOT_FINITE):
        text = _SEPARATOR + _encode(plain_json(value))
    for word in _NOT_FINITE:
        text = text.replace(_SEPARATOR + word, f"{_SEPARATOR}null")
    text = text[1:].replace(f"}},{_SEPARATOR}{{", f"}},{between_records}{{")
    return text.replace(_SEPARATOR, " ")
