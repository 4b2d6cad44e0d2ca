"""What every method of tuning takes and does."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._decode.registry import DECODERS, DecoderLike
from stim_insitu._decode.workers import Workers
from stim_insitu._tune.draws import Draws


@dataclass(frozen=True, eq=False)
class TuningProblem:
    """The fit's DEM, the decoder, the fit's draws, and the real shots, which may be none.

    The shots are bit-packed.
    """

    dem: stim.DetectorErrorModel
    decoder: DecoderLike
    draws: Draws
    events: Bytes
    flips: Bytes
    rng: np.random.Generator
    workers: Workers = field(default_factory=Workers)

    def call(self, function: Callable[..., Bytes], *arguments: Any) -> Bytes:
        """`function(decoder, *arguments)`. A user's own decoder stays in this process."""
        if isinstance(self.decoder, str) and self.decoder in DECODERS:
            return self.workers.call(function, self.decoder, *arguments)
        return function(self.decoder, *arguments)


class Tuner(Protocol):
    """A family of DEMs with a vector of parameters, the *effects*, and a way to train those."""

    def train(self, allowed: Bools) -> Floats:
        """The effects that suit the draws and the allowed real shots.

        The flips of the other shots must not change the result, since they are held out. It may
        run on several threads at once.
        """

    def text(self, effects: Floats, factor: float = 1.0) -> str:
        """The DEM with these effects, for noise that is `factor` times the fit's."""
