"""The one list of tuners. To add a method, add an entry to `TUNERS`."""

from collections.abc import Callable
from dataclasses import dataclass

from stim_insitu._decode.registry import Capabilities, capabilities_of
from stim_insitu._tune.matching.descent import gap_tuner
from stim_insitu._tune.search import SearchTuner
from stim_insitu._tune.tuner import Tuner, TuningProblem


@dataclass(frozen=True)
class TunerEntry:
    """Which decoders a method serves, and how to start it. `start` may refuse with None."""

    serves: Callable[[Capabilities], bool]
    start: Callable[[TuningProblem], Tuner | None]


# In order of preference. The keys are the values of `TuneResult.method`.
TUNERS = {
    "gap": TunerEntry(lambda decoder: decoder.matching_passes > 0, gap_tuner),
    "search": TunerEntry(lambda decoder: True, SearchTuner),
}


def choose_tuner(problem: TuningProblem) -> tuple[str, Tuner]:
    """The first tuner that serves the decoder and takes the DEM, with its name."""
    capabilities = capabilities_of(problem.decoder)
    for name, entry in TUNERS.items():
        if entry.serves(capabilities) and (tuner := entry.start(problem)) is not None:
            return name, tuner
    raise AssertionError("The last tuner takes every problem.")
