"""The types of the arguments through which public functions take shots."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from stim_insitu._shots.batches import ShotStream
from stim_insitu._shots.shot_files import ShotFiles

Path: TypeAlias = str | os.PathLike[str]


class _QiskitResult(Protocol):
    @property
    def metadata(self) -> Any: ...


class _QiskitBits(Protocol):
    def get_counts(self) -> Any: ...


class _CirqResult(Protocol):
    @property
    def records(self) -> Any: ...


Result: TypeAlias = _QiskitResult | _QiskitBits | _CirqResult | Mapping[str, Any]
# An array with a row for each shot, one or several files or results, or shots that are open.
Shots: TypeAlias = (
    ArrayLike | Path | Sequence[Path] | ShotFiles | ShotStream | Result | Sequence[Result]
)
# Bits that go beside the shots: observable flips, or sweep bits. Their files are one for all the
# shots, or one for each file of shots.
SideBits: TypeAlias = ArrayLike | Path | Sequence[Path] | ShotFiles | None
