"""The stabilizer generators of the paper's codes."""

from collections.abc import Iterable
from numbers import Integral

import stim

from stim_insitu._base.errors import InputError

NAMES = ("repetition", "five_qubit", "steane", "surface", "color_832", "bicycle_72", "bicycle_144")
STEANE_CHECKS = ((0, 2, 4, 6), (1, 2, 5, 6), (3, 4, 5, 6))
_DISTANCES = {"five_qubit": 3, "steane": 3, "color_832": 2, "bicycle_72": 6, "bicycle_144": 12}


def whole_number(value: object, what: str, *, least: int, default: int) -> int:
    """An option that must be an integer of some size, or left out."""
    if value is None:
        return default
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} is {value!r}, but must be a whole number of at least {least}.")
    return int(value)


def generators(name: str, distance: int | None) -> list[stim.PauliString]:
    """The generators of a named code."""
    if name not in NAMES:
        raise InputError(f"There is no code named {name!r}. Choose from {', '.join(NAMES)}.")
    if name in _DISTANCES and distance not in (None, _DISTANCES[name]):
        raise InputError(
            f"distance is {distance!r}, but the {name} code has distance {_DISTANCES[name]}. "
            "Leave it out."
        )
    d = whole_number(distance, "distance", least=2, default=3)
    if name == "repetition":
        return _css([], [(q, q + 1) for q in range(d - 1)])
    if name == "five_qubit":
        return [stim.PauliString(("XZZX_" * 2)[5 - i : 10 - i]) for i in range(4)]
    if name == "steane":
        return _css(STEANE_CHECKS, STEANE_CHECKS)
    if name == "surface":
        checks = surface_checks(d)
        return _css(*([list(c.values()) for c in checks[basis].values()] for basis in "XZ"))
    if name == "color_832":  # A cube: X on all corners, and Z on four independent faces.
        faces = [[q for q in range(8) if q >> axis & 1] for axis in range(3)]
        return _css([range(8)], [*faces, range(4)])
    return _bicycle(6 if name == "bicycle_72" else 12, 6)


def surface_checks(d: int) -> dict[str, dict[tuple[int, int], dict[tuple[int, int], int]]]:
    """For each basis and each check's place, the data qubit in each diagonal direction.

    Data qubit `d * i + j` is at `(2 * i + 1, 2 * j + 1)`.
    """
    checks: dict[str, dict[tuple[int, int], dict[tuple[int, int], int]]] = {"X": {}, "Z": {}}
    for i in range(d + 1):
        for j in range(d + 1):
            basis = "X" if (i + j) % 2 else "Z"
            if 0 < (i if basis == "X" else j) < d:
                checks[basis][2 * i, 2 * j] = {
                    (2 * a + 1, 2 * b + 1): d * (i + a) + j + b
                    for a in (-1, 0)
                    for b in (-1, 0)
                    if 0 <= i + a < d and 0 <= j + b < d
                }
    return checks


def _css(xs: Iterable[Iterable[int]], zs: Iterable[Iterable[int]]) -> list[stim.PauliString]:
    return [
        stim.PauliString("*".join(f"{basis}{q}" for q in row))
        for basis, rows in (("X", xs), ("Z", zs))
        for row in rows
    ]


def _bicycle(width: int, height: int) -> list[stim.PauliString]:
    """The bivariate bicycle codes of Bravyi et al., with A = x³ + y + y² and B = y³ + x + x²."""
    a, b = ((3, 0), (0, 1), (0, 2)), ((0, 3), (1, 0), (2, 0))
    cells = [(x, y) for x in range(width) for y in range(height)]

    def row(x: int, y: int, sign: int) -> list[int]:
        return [
            half * len(cells) + (x + sign * dx) % width * height + (y + sign * dy) % height
            for half, terms in enumerate((a, b)[::sign])
            for dx, dy in terms
        ]

    return _css([row(x, y, 1) for x, y in cells], [row(x, y, -1) for x, y in cells])
