"""Hardware shots and outside circuits, which are not part of the repository."""

import os
from pathlib import Path

import pytest

_BESIDE = Path(__file__).resolve().parents[2] / "shared" / "data"
DATA = Path(os.environ.get("STIM_INSITU_DATA", _BESIDE))
SYCAMORE = [
    "surface_code_bX_d3_r05_center_3_5",
    "surface_code_bX_d3_r11_center_3_5",
    "surface_code_bX_d5_r05_center_5_5",
    "surface_code_bX_d5_r11_center_5_5",
]


def outside(*parts):
    """The path of a file or folder of outside data. Skips the test where it is absent."""
    path = DATA.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"outside data {'/'.join(parts)} is absent; set STIM_INSITU_DATA to its folder")
    return path
