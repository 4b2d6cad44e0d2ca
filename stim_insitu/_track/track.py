"""`track`: from shots in the order taken to what changed, where and when."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, cast

from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import InputError, warn
from stim_insitu._check.order import bits
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import fold_to_postselect, plan_for
from stim_insitu._model.masks import postselected_detectors
from stim_insitu._model.model import Source
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.stream import ShotFiles, names_files, open_shots
from stim_insitu._solve.solve import Options
from stim_insitu._track.result import TrackResult
from stim_insitu._track.settings import SETTINGS
from stim_insitu._track.tracker import Tracker, warn_of_fit


def track(
    source: Source,
    detection_events: Shots | Iterable[Counts],
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    bit_order: str = "forward",
    postselection_mask: ArrayLike | None = None,
    allow_gauge_detectors: bool = False,
    blocks: int = SETTINGS.blocks,
    fold: str = "auto",
    leakage: str = "auto",
    seed: int | None = None,
    threads: int = 1,
) -> TrackResult:
    """Follows every site's rate through the shots, and finds the sudden changes.

    A steady device is given a change in about one run of a hundred, or fewer.

    Args:
        source: A circuit or a detector error model, as for `fit`.
        detection_events: Shots as for `fit`, in the order taken. Or a list or an iterator of
            `Counts`, one for each stretch of time.
        blocks: The most blocks of consecutive shots that each get rates of their own.
        bit_packed, measurements, sweep_bits, bit_order, postselection_mask: As for `fit`.
        allow_gauge_detectors, fold, leakage, seed, threads: As for `fit`.

    >>> import numpy as np, stim
    >>> def readout(p):
    ...     return stim.Circuit(f"M(0.01) 0\\nM({p}) 1\\nDETECTOR rec[-2]\\nDETECTOR rec[-1]")
    >>> parts = [readout(p).compile_detector_sampler().sample(50_000) for p in (0.01, 0.05)]
    >>> change = track(readout(0.01), np.concatenate(parts)).changes[0]
    >>> change["qubits"], round(change["first_shot"], -4), 3.5 < change["factor"] < 7
    ([1], 50000, True)
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    postselected = postselected_detectors(source, postselection_mask)
    options = Options(leakage=leakage, seed=seed, postselected=postselected)
    require_blocks(blocks)
    counts = _as_counts(detection_events)
    if counts is None:
        plan = plan_for(source, None, fold_to_postselect(fold, postselected))
        stream = open_shots(
            plan.source,
            detection_events,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            bit_order=bit_order,
            replay=True,
        )
        tracker = Tracker.empty(plan, options, blocks)
        tracker = tracker.with_shots(stream, _file_names(detection_events), threads)
        bits.warn_of_order(plan.model, stream)
        if left_out := tracker.history.shots - tracker.history.total.shots:
            warn(f"Left out {left_out:,} shots, in which a post-selected detector fired.")
    else:
        if bit_order != "forward":
            raise InputError(
                f"bit_order is {bit_order!r}, but counts have no order to change. Give it where "
                "the shots are counted."
            )
        first = next(counts)
        plan = plan_for(source, first, fold_to_postselect(fold, postselected, first))
        tracker = Tracker.empty(plan, options, blocks)
        for each in chain([first], counts):
            tracker = tracker.with_counts(each, each.name)
    tracker = tracker.refitted()
    warn_of_fit(tracker)
    return TrackResult(tracker)


def require_blocks(blocks: object) -> None:
    require_whole("blocks", blocks, 2, SETTINGS.most_blocks)


def _as_counts(value: object) -> Iterator[Counts] | None:
    """The counts that the value lists, or None if it is shots."""
    if isinstance(value, Counts):
        raise InputError(
            "One Counts has no order within it. Pass a list with one for each stretch of time, or "
            "the shots themselves."
        )
    is_list = isinstance(value, list | tuple) and any(isinstance(x, Counts) for x in value[:1])
    return _checked(cast(Iterable[Any], value)) if is_list or isinstance(value, Iterator) else None


def _checked(values: Iterable[object]) -> Iterator[Counts]:
    index = -1
    for index, value in enumerate(values):
        if not isinstance(value, Counts):
            raise InputError(
                f"Item {index} is a {type(value).__name__}, but an iterator or a list of counts "
                "must hold Counts alone. Give shots as one array, or as a list of paths."
            )
        yield value
    if index < 0:
        raise InputError("The iterator of counts is empty. Pass at least two.")


def _file_names(shots: Any) -> list[str] | None:
    if names_files(shots):
        shots = ShotFiles(shots)
    return list(shots.paths) if isinstance(shots, ShotFiles) else None
