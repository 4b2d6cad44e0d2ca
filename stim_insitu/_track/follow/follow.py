"""`follow`: tracks the files of a folder as they arrive, and keeps a DEM up to date."""

import math
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import stim
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_threads
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.files import PathLike, check_outputs, read_bytes, reading, write_outputs
from stim_insitu._check.order import bits
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import fold_to_postselect, plan_for
from stim_insitu._model.masks import postselected_detectors
from stim_insitu._model.model import Source
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._shots.stream import ShotFiles, open_shots
from stim_insitu._solve.options import Options
from stim_insitu._track.follow import state as state_file
from stim_insitu._track.follow.alerts import new_alerts
from stim_insitu._track.follow.folder import COUNTS, Folder, Stamp, digest, extension
from stim_insitu._track.follow.state import State, Taken
from stim_insitu._track.result import TrackResult
from stim_insitu._track.settings import SETTINGS
from stim_insitu._track.track import require_blocks
from stim_insitu._track.tracker import Tracker, warn_of_fit

_POLL_SECONDS = 0.05
# Listing a large folder may take this share of the time spent waiting.
_LISTING_SHARE = 0.1
# Two smaller files may hold the same shots by chance.
_LEAST_BYTES_OF_A_COPY = 4096


@dataclass(frozen=True, eq=False)
class Update:
    """What `follow` gives after each file, once the DEM and the state are written.

    Attributes:
        file: Its path. None for the update with which a saved state resumes.
        shots: The shots that it added.
        alerts: A sentence for each change that has newly begun or ended.
        seconds: From opening the file to having written the DEM and the state.
        result: The track of all shots so far.
    """

    file: str | None
    shots: int
    alerts: list[str]
    seconds: float
    result: TrackResult


def follow(
    source: Source,
    folder: PathLike,
    *,
    state: PathLike | None = None,
    dem_out: PathLike | None = None,
    pattern: str | None = None,
    ignore: Iterable[PathLike] = (),
    settle_seconds: float = 1.0,
    idle_seconds: float | None = None,
    format: str | None = None,
    appended_observables: bool = False,
    measurements: bool = False,
    bit_order: str = "forward",
    postselection_mask: ArrayLike | None = None,
    allow_gauge_detectors: bool = False,
    blocks: int = SETTINGS.blocks,
    fold: str = "auto",
    leakage: str = "auto",
    seed: int | None = None,
    threads: int = 1,
) -> Iterator[Update]:
    """Tracks the files of shots or counts in a folder, and then each new one as it arrives.

    A file that cannot be read is skipped with a warning, until it changes. Of one that has grown,
    only the new shots are taken.

    Args:
        state: A file that is rewritten after each update, and resumed from if it exists.
        dem_out: A file that is replaced after each update by the DEM for the next shots.
        pattern: The names to take, such as `run_*.dat`. By default those that end in the name of
            a format, or in `.counts`.
        ignore: Files in the folder that are no data.
        settle_seconds: A file counts as unfinished until it has not changed for so long.
        idle_seconds: End when no file has arrived for so long. By default, never.
        format, appended_observables, measurements, bit_order: As for `ShotFiles`.
        postselection_mask, allow_gauge_detectors, blocks, fold, leakage: As for `track`.
        seed, threads: As for `track`.
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    postselected = postselected_detectors(source, postselection_mask)
    options = Options(leakage=leakage, seed=seed, postselected=postselected)
    require_blocks(blocks)
    _require_seconds("settle_seconds", settle_seconds)
    if idle_seconds is not None:
        _require_seconds("idle_seconds", idle_seconds)
    check_outputs([state, dem_out], ())
    if state is not None and (os.fspath(state) == "-" or _is_special(Path(state))):
        raise InputError(f"The state {state} must be read again, so it must be a plain file.")
    how: dict[str, Any] = {
        "format": format,
        "appended_observables": appended_observables,
        "measurements": measurements,
        "bit_order": bit_order,
    }
    ShotFiles(folder, **how)
    if measurements and (not isinstance(source, stim.Circuit) or source.num_sweep_bits):
        raise InputError(
            "In a followed folder, raw measurements need a circuit, and one without sweep bits. "
            "Put detection events in it, as `stim m2d` makes them, and leave out "
            f"{option('--measurements', 'measurements')}."
        )
    if state is not None and Path(state).exists():
        start = state_file.from_bytes(read_bytes(state), os.fspath(state), source, options, blocks)
    else:
        plan = plan_for(source, None, fold_to_postselect(fold, postselected))
        start = State(Tracker.empty(plan, options, blocks))
    ignored = {os.path.realpath(path) for path in (*ignore, state, dem_out) if path is not None}
    watched = Folder(Path(folder), pattern, settle_seconds, ignored)
    follower = _Follower(start, watched, how, require_threads(threads), state, dem_out)
    return follower.updates(math.inf if idle_seconds is None else idle_seconds, settle_seconds)


def _is_special(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _require_seconds(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{name} is {value!r}, but must be a number of seconds, 0 or more.")


@dataclass(eq=False)
class _Follower:
    state: State
    folder: Folder
    how: dict[str, Any]
    threads: int
    state_out: PathLike | None
    dem_out: PathLike | None

    def updates(self, idle_seconds: float, settle_seconds: float) -> Iterator[Update]:
        if self.state.tracker.reference is not None:
            yield self._update(self.state, None, time.monotonic())
        refused: dict[str, Stamp] = {}
        waiting: dict[str, Stamp] = {}
        last_change = time.monotonic()
        while True:
            before, known, started = waiting, self.state, time.monotonic()
            waiting = {
                name: stamp
                for name, stamp in self.folder.files()
                if stamp not in (refused.get(name), name in known.taken and known.taken[name].stamp)
            }
            pause = max(_POLL_SECONDS, (time.monotonic() - started) / _LISTING_SHARE)
            for name, stamp in waiting.items():
                if self.folder.is_finished(name, stamp):
                    yield from self._take(name, stamp, refused)
            if waiting != before or self.state is not known:
                last_change = time.monotonic()
            elif time.monotonic() - last_change >= idle_seconds + settle_seconds * bool(waiting):
                for name in waiting:
                    warn(f"{self.folder.path / name} is still being written, and was not taken.")
                return
            if self.state is known:
                time.sleep(pause)

    def _take(self, name: str, stamp: Stamp, refused: dict[str, Stamp]) -> Iterator[Update]:
        path, started = self.folder.path / name, time.monotonic()
        state = None
        try:
            with reading(path):
                state = self._with_file(path, stamp)
        except InputError as error:
            if Stamp.of(path) == stamp:
                warn(f"Skipped {path} until it changes: {error}")
                refused[name] = stamp
        if state is None or Stamp.of(path) != stamp:
            return
        if not state.tracker.history.total.shots:  # Post-selection has kept none yet.
            self.state = state
            return
        if state.tracker.history.shots == self.state.tracker.history.shots:
            self._save(replace(state, tracker=self.state.tracker))
            return
        if state.tracker.reference is None:
            state = replace(state, tracker=state.tracker.refitted())
            warn_of_fit(state.tracker)
        yield self._update(state, os.fspath(path), started)
        # A new fit takes longer than an update, so the decoder does not wait for it.
        if (tracker := state.tracker.refitted(SETTINGS.followed_growth)) is not state.tracker:
            warn_of_fit(tracker)
            self._save(replace(self.state, tracker=tracker))

    def _with_file(self, path: Path, stamp: Stamp) -> State:
        """The state with those shots of the file that it lacks."""
        tracker, taken = self.state.tracker, self.state.taken
        content, old = digest(path, stamp.size), taken.get(path.name)
        for name, same in taken.items():
            if same.digest != content:
                continue
            is_copy = name != path.name and path.with_name(name).exists()
            if is_copy and stamp.size < _LEAST_BYTES_OF_A_COPY:
                continue
            if is_copy:
                warn(f"{path} is a copy of {name}, so its shots are not counted again.")
            kept = {key: each for key, each in taken.items() if is_copy or key != name}
            return replace(self.state, taken={**kept, path.name: same._replace(stamp=stamp)})
        skip = old.shots if old and digest(path, old.stamp.size) == old.digest else 0
        if extension(path.name) == COUNTS:
            new = tracker.with_counts(Counts.from_file(path), os.fspath(path))
        else:
            plan = tracker.history.reading.plan
            stream = open_shots(plan.source, ShotFiles(path, **self.how))
            new = tracker.with_shots(stream, [os.fspath(path)], self.threads, skip=skip)
            if tracker.reference is None:
                bits.warn_of_order(plan.model, stream)
        if old and not skip:
            warn(f"{path} was replaced, so all its shots are taken as new.")
        shots = skip + new.history.shots - tracker.history.shots
        return State(new, {**taken, path.name: Taken(stamp, content, shots)}, self.state.told)

    def _update(self, state: State, file: str | None, started: float) -> Update:
        result = TrackResult(state.tracker)
        shots = result.shots - self.state.tracker.history.shots
        alerts, told = new_alerts(result.changes, state.told)
        self._save(replace(state, told=told))
        return Update(file, shots, alerts, time.monotonic() - started, result)

    def _save(self, state: State) -> None:
        outputs: dict[PathLike, str | bytes] = {}
        if self.dem_out is not None:
            outputs[self.dem_out] = state.tracker.dem_text()
        if self.state_out is not None:
            outputs[self.state_out] = state_file.to_bytes(state)
        write_outputs(outputs)
        self.state = state
