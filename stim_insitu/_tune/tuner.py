"""What every method of tuning takes and does."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._decode.registry import DecoderLike
from stim_insitu._decode.threads import Mapper


@dataclass(frozen=True, eq=False)
class TuningProblem:
    """The fit's DEM, the decoder, and the bit-packed shots. `mapper` runs jobs on the threads."""

    dem: stim.DetectorErrorModel
    decoder: DecoderLike
    events: Bytes
    flips: Bytes
    rng: np.random.Generator
    mapper: Mapper = map


class Tuner(Protocol):
    """A family of DEMs with a vector of parameters, the *effects*, and a way to train those."""

    def train(self, allowed: Bools) -> Floats:
        """The effects that suit the allowed shots. It may run on several threads at once.

        The flips of the other shots must not change the result, since they are held out.
        """

    def text(self, effects: Floats) -> str:
        """The DEM with these effects."""
