"""The experiment on which a fit is tuned: the whole one, or the few rounds of its fold."""

from dataclasses import dataclass

import stim

from stim_insitu._estimate.dem.noise import FittedNoise
from stim_insitu._estimate.result import FitResult
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT, check_size
from stim_insitu._model.model import Source
from stim_insitu._tune.draws import SETTINGS
from stim_insitu._tune.transfer import LEAST_PERIODS, transferred_text

# Real flips can correct the tuning only on the whole experiment, so they keep it up to this size.
_MOST_DETECTORS_WITH_FLIPS = 1000
_TOO_LONG = (
    "These rounds cannot be tuned in short. Tune on an experiment with fewer rounds, or decode "
    "with the fit's DEM, which keeps its loop."
)


@dataclass(frozen=True, eq=False)
class Stage:
    """A draw teaches through its one narrowest gap, but costs in proportion to its rounds.

    Attributes:
        noise: What the shots are drawn from.
        untuned: That of the fit's DEM.
        target: The long experiment, if this one is its short model.
        extra_lines: What the long experiment's DEM says of its dead detectors.
    """

    noise: FittedNoise
    untuned: FittedNoise
    target: Source | None = None
    extra_lines: str = ""

    @staticmethod
    def of(fitted: FitResult, *, has_flips: bool) -> "Stage":
        noise, untuned = fitted._dems["fit"], fitted._dems[fitted.dem_choice.name]
        if noise.leakage is None and not fitted.consistent:
            noise = noise.raised(SETTINGS.unexplained_factor)
        if (fold := noise.model.fold) is None:
            return Stage(noise, untuned)
        stays_whole = has_flips and fold.num_detectors <= _MOST_DETECTORS_WITH_FLIPS
        if stays_whole or noise.model.num_detectors < LEAST_PERIODS * fold.period.detectors:
            check_size(
                faults=fold.num_faults, bytes_per_fault=FIT_BYTES_PER_FAULT, remedy=_TOO_LONG
            )
            return Stage(noise.unrolled(), untuned.unrolled())
        return Stage(noise.short(), untuned.short(), fold.source, noise.extra_lines)

    def whole(self, text: str) -> str:
        """A DEM of this stage, for the experiment that was fitted."""
        if self.target is None:
            return text
        return self.extra_lines + transferred_text(stim.DetectorErrorModel(text), self.target)
