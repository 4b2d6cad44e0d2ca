"""The experiments that `scaling` is given: checked, opened and fitted."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import stim

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import InputError, collected_warnings, option, warn
from stim_insitu._base.progress import progress
from stim_insitu._counts.counts import Counts
from stim_insitu._device.learn import solved
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._fit.fit import fit
from stim_insitu._model.model import Source
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._predict.noise import NoiseSource, long_source
from stim_insitu._scaling.shape import distance_of, rounds_of, series_of
from stim_insitu._shots.stream import ShotStream, open_shots


@dataclass
class Notes:
    """Warnings, each with the experiments that it is about, so that it is said once."""

    about: dict[str, list[str]] = field(default_factory=dict)

    @contextmanager
    def of(self, name: str = "") -> Iterator[None]:
        """Keeps the warnings of the work inside, and puts the name before its errors."""
        try:
            with collected_warnings() as messages:
                yield
        except InputError as error:
            raise InputError(f"In {name}: {error}" if name else str(error)) from None
        for message in dict.fromkeys(messages):
            self.about.setdefault(message, []).extend([name] if name else [])

    def sentences(self) -> tuple[str, ...]:
        return tuple(
            f"In {', '.join(dict.fromkeys(names))}: {message}" if names else message
            for message, names in self.about.items()
        )


@dataclass(eq=False)
class Memory:
    """One memory experiment.

    Attributes:
        source: Its circuit or DEM.
        noise: What is predicted from: that, until it has been fitted.
        series: Equal for the experiments that differ only in their rounds.
    """

    name: str
    source: Source
    noise: NoiseSource
    distance: int
    rounds: int
    series: Hashable
    shots: ShotStream | Counts | None = None

    @staticmethod
    def of(name: str, noise: NoiseSource, distance: int | None, rounds: int | None) -> "Memory":
        source = long_source(noise)
        rounds = rounds_of(source) if rounds is None else require_whole("rounds", rounds, 1)
        distance = distance_of(source) if distance is None else distance
        distance = require_whole("distance", distance, 1)
        return Memory(name, source, noise, distance, rounds, series_of(source))

    @property
    def fit(self) -> FitResult | None:
        return fit_in(self.noise)

    @property
    def leaks(self) -> bool:
        """Whether its fit has leakage."""
        return self.fit is not None and solved(self.fit).leakage is not None

    @property
    def flips(self) -> ShotStream | None:
        """Its shots, if they hold the observable flips."""
        has_flips = isinstance(self.shots, ShotStream) and self.shots.has_observables
        return self.shots if isinstance(self.shots, ShotStream) and has_flips else None


def one_for_each(name: str, values: Any, count: int, more: int = 0) -> list[Any]:
    """An entry for each experiment, and for `more` circuits to forecast, which may go without."""
    given = [None] * count if values is None else values
    if not isinstance(given, list | tuple | range) or len(given) not in (count, count + more):
        flag = option(f"--{name.removesuffix('_bits')}", name)
        further = f", and may go on with the {more} circuit(s) to forecast" if more else ""
        raise InputError(
            f"{flag} must list one entry for each of the {count} experiments{further}, but is "
            f"{repr(values)[:60]}."
        )
    return [*given, *[None] * (count + more - len(given))]


def parts_of(experiments: object) -> list[tuple[Any, Any, Any]]:
    """Each experiment's model, shots and observable flips, of which the last two may be None."""
    form = "(circuit, detection_events) or (circuit, detection_events, observable_flips)"
    if not isinstance(experiments, list | tuple) or not experiments:
        raise InputError(f"Expected a list of one or more experiments, each {form}.")
    parts = []
    for number, each in enumerate(experiments, 1):
        given = tuple(each) if isinstance(each, list | tuple) else (each,)
        is_model = given and (isinstance(given[0], Source) or fit_in(given[0]) is not None)
        if not is_model or len(given) > 3:
            raise InputError(
                f"Experiment {number} is {repr(each)[:60]}, but must be {form}. To read a circuit, "
                "use stim.Circuit.from_file."
            )
        model, shots, flips = (*given, None, None)[:3]
        if flips is not None and (shots is None or isinstance(shots, Counts)):
            raise InputError(
                f"Experiment {number} has observable flips, which need the detection events of the "
                "same shots."
            )
        parts.append((model, shots, flips))
    return parts


def opened(
    name: str,
    parts: tuple[Any, Any, Any],
    size: tuple[int | None, int | None],
    reading: Mapping[str, Any],
    allow_gauge_detectors: bool,
) -> Memory:
    """An experiment whose shots have been checked against its model, but not yet read."""
    model, shots, flips = parts
    if isinstance(model, stim.Circuit):
        model = allowing_gauge(model, allow_gauge_detectors)
    memory = Memory.of(name, model, *size)
    memory.shots = shots
    if shots is not None and not isinstance(shots, Counts):
        stream = open_shots(memory.source, shots, observable_flips=flips, replay=True, **reading)
        if stream.why_no_observables:
            warn(f"No failures are counted. {stream.why_no_observables}")
        memory.shots = stream
    return memory


def fit_all(memories: Sequence[Memory], notes: Notes, leakage: str, **options: Any) -> None:
    """Fits each experiment that has shots and no fit yet, by itself.

    They ran on one device. So once one shows leakage it is fitted in all that can have it, lest the
    gates of the others take it up. The longest show it best, and go first.
    """
    waiting = [each for each in memories if each.fit is None and each.shots is not None]
    waiting.sort(key=lambda each: (-each.rounds, each.distance))
    said: dict[Memory, list[str]] = {}

    def learn(memory: Memory, choice: str) -> None:
        assert memory.shots is not None
        with notes.of(memory.name), collected_warnings() as messages:
            memory.noise = fit(memory.source, memory.shots, leakage=choice, **options)
        said[memory] = messages

    def learn_leakage(memory: Memory) -> None:
        if leakage == "auto" and not memory.leaks and any(each.leaks for each in memories):
            with suppress(InputError):  # A DEM, or too few rounds, cannot have it.
                learn(memory, "on")

    with progress("fitting", total=len(waiting), unit="experiments") as advance:
        for memory in waiting:
            learn_leakage(memory)
            if memory.fit is None:
                learn(memory, leakage)
            advance(1)
    for memory in sorted(waiting, key=memories.index):
        learn_leakage(memory)
        with notes.of(memory.name):
            for message in said[memory]:
                warn(message)
