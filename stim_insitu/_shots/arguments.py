"""The types of the arguments through which public functions take shots."""

import os
from collections.abc import Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike

from stim_insitu._shots.batches import ShotStream
from stim_insitu._shots.shot_files import ShotFiles

Path: TypeAlias = str | os.PathLike[str]
# An array with a row for each shot, one or several files, or shots that are open already.
Shots: TypeAlias = ArrayLike | Path | Sequence[Path] | ShotFiles | ShotStream
# Bits that go beside the shots: observable flips, or sweep bits. Their files are one for all the
# shots, or one for each file of shots.
SideBits: TypeAlias = ArrayLike | Path | Sequence[Path] | ShotFiles | None
