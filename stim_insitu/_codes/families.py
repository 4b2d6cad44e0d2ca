"""The stabilizer generators of the paper's codes."""

from collections.abc import Iterable

import stim

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import InputError

NAMES = ("repetition", "five_qubit", "steane", "surface", "color_832", "bicycle_72", "bicycle_144")
STEANE_CHECKS = ((0, 2, 4, 6), (1, 2, 5, 6), (3, 4, 5, 6))
_DISTANCES = {"five_qubit": 3, "steane": 3, "color_832": 2, "bicycle_72": 6, "bicycle_144": 12}


def generators(name: str, distance: int | None) -> list[stim.PauliString]:
    """The generators of a named code."""
    if name not in NAMES:
        raise InputError(f"There is no code named {name!r}. Choose from {', '.join(NAMES)}.")
    if name in _DISTANCES and distance not in (None, _DISTANCES[name]):
        raise InputError(
            f"distance is {distance!r}, but the {name} code has distance {_DISTANCES[name]}. "
            "Leave it out."
        )
    d = 3 if distance is None else require_whole("distance", distance, 2)
    if name == "repetition":
        return _css([], [(q, q + 1) for q in range(d - 1)])
    if name == "five_qubit":
        return [stim.PauliString(text) for text in ("XZZX_", "_XZZX", "X_XZZ", "ZX_XZ")]
    if name == "steane":
        return _css(STEANE_CHECKS, STEANE_CHECKS)
    if name == "surface":
        checks = surface_checks(d)
        xs, zs = ([data.values() for data in checks[basis].values()] for basis in "XZ")
        return _css(xs, zs)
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
            # X checks reach the edges where j is 0 or d, and Z checks those where i is.
            across = i if basis == "X" else j
            if 0 < across < d:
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
        """A row of [A | B] for the sign 1, and of [Bᵀ | Aᵀ] for -1."""
        halves = (a, b) if sign == 1 else (b, a)
        return [
            half * len(cells) + (x + sign * dx) % width * height + (y + sign * dy) % height
            for half, terms in enumerate(halves)
            for dx, dy in terms
        ]

    return _css([row(x, y, 1) for x, y in cells], [row(x, y, -1) for x, y in cells])
