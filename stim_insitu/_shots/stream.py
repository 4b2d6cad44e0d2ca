"""Shots from arrays, files or pipes, as one stream of bit-packed batches."""

import os
from collections.abc import Sequence
from contextlib import closing
from itertools import chain
from typing import Any, cast

import numpy as np
import stim

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.files import file_identity
from stim_insitu._shots.align import check_counts, total_if_known
from stim_insitu._shots.batches import ShotBatch, ShotStream
from stim_insitu._shots.in_memory import ArrayRecords
from stim_insitu._shots.layout import ShotLayout, counted, measurements_option
from stim_insitu._shots.records import FileRecords, Piece, Records
from stim_insitu._shots.shot_files import (
    Shard,
    ShotFiles,
    Source,
    observable_layout,
    shot_layout,
    sweep_layout,
    whole_file,
)

__all__ = ["Shard", "ShotBatch", "ShotFiles", "ShotStream", "open_shots", "shards"]


def open_shots(
    source: Source,
    shots: Any,
    *,
    bit_packed: bool = False,
    observable_flips: Any = None,
    measurements: bool = False,
    sweep_bits: Any = None,
    replay: bool = False,
) -> ShotStream:
    """Checks shots against a circuit or DEM, as far as can be done at once, and opens them.

    Args:
        source: The circuit or detector error model that the shots belong to.
        shots: An array with a row for each shot, a path, a list of paths, a `ShotFiles`, one of
            its `shards`, or a stream that is open already.
        bit_packed: Arrays of uint8 hold eight bits an entry, as Stim packs them.
        observable_flips: An array or a path.
        measurements: The shots are raw measurements.
        sweep_bits: An array or a path, to go with raw measurements.
        replay: The shots will be read more than once, so a pipe is copied to a temporary file.

    >>> dem = stim.DetectorErrorModel("error(0.1) D0 D2")
    >>> open_shots(dem, [[1, 0, 1], [0, 0, 0]]).read_all().detection_events.tolist()
    [[5], [0]]
    """
    if not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        raise InputError(
            f"Expected a stim.Circuit or stim.DetectorErrorModel, but got a "
            f"{type(source).__name__}. To load a file, use stim.Circuit.from_file."
        )
    if not isinstance(shots, ShotStream):
        stream = _open(source, shots, bit_packed, observable_flips, measurements, sweep_bits)
    elif shots.num_detectors != source.num_detectors:
        raise InputError(
            f"The shots were opened for {counted(shots.num_detectors, 'detector')}, but the model "
            f"has {source.num_detectors}. Open them for this model."
        )
    elif observable_flips is not None or sweep_bits is not None:
        raise InputError("The shots are open already. Give the other bits when opening them.")
    else:
        stream = shots
    if replay:
        stream._spool()
    return stream


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def names_files(shots: object) -> bool:
    """Whether the shots are given as a path or a list of paths."""
    if isinstance(shots, list | tuple) and shots:
        return _is_path(shots[0])
    return _is_path(shots)


def _open(
    source: Source, shots: Any, bit_packed: bool, flips: Any, measurements: bool, sweeps: Any
) -> ShotStream:
    if names_files(shots):
        shots = ShotFiles(shots)
    pieces: list[Piece] = []
    appended = False
    if isinstance(shots, ShotFiles | Shard):
        pieces, own_flips, own_sweeps = _pieces(shots)
        appended, measurements = shots.appended_observables, measurements or shots.measurements
        if [appended, own_flips is not None, flips is not None].count(True) > 1:
            ways = option(
                "--obs_in and --in_includes_appended_observables",
                "observable_flips, obs_path and appended_observables=True",
            )
            raise InputError(f"The observable flips are given twice. Use only one of {ways}.")
        if own_sweeps and sweeps is not None:
            raise InputError("The sweep bits are given twice. Use sweep_path or sweep_bits.")
        flips, sweeps = own_flips or flips, own_sweeps or sweeps
    _check_model_takes(source, flips is not None, measurements, sweeps is not None)
    layout = shot_layout(source, appended=appended, measurements=measurements, in_file=bool(pieces))
    name = "The array of " + ("measurements" if measurements else "detection events")
    main: list[Records]
    if pieces:
        main = [FileRecords(piece, layout) for piece in pieces]
    else:
        main = [ArrayRecords(name, shots, layout, bit_packed=bit_packed)]
    if flips is not None:
        flips = _open_side_bits("observable_flips", flips, observable_layout(source), bit_packed)
    if sweeps is not None:
        sweeps = _open_side_bits("sweep_bits", sweeps, sweep_layout(source), bit_packed)
    return ShotStream(source, layout, main, flips, sweeps)


def _pieces(files: ShotFiles | Shard) -> tuple[list[Piece], Piece | None, Piece | None]:
    """What to read for the shots, for the observable flips and for the sweep bits."""
    if isinstance(files, Shard):
        return [files.shots], files.observable_flips, files.sweep_bits
    _warn_of_repeats(files.paths)
    flips = None if files.obs_path is None else whole_file(files.obs_path, files.obs_format)
    sweeps = None if files.sweep_path is None else whole_file(files.sweep_path, files.sweep_format)
    return [whole_file(path, files.format) for path in files.paths], flips, sweeps


def _warn_of_repeats(paths: Sequence[str]) -> None:
    first: dict[object, int] = {}
    for index, path in enumerate(paths):
        if first.setdefault(file_identity(path), index) != index:
            warn(
                f"{path} is given more than once. Its shots count each time, which makes the "
                "error bars too small."
            )
            return


def _open_side_bits(name: str, value: Any, layout: ShotLayout, bit_packed: bool) -> Records:
    if _is_path(value):
        value = whole_file(os.fspath(value), None)
    if isinstance(value, Piece):
        return FileRecords(value, layout)
    # Packed shots often come with flips that are not packed, and the dtype tells.
    packed = bit_packed and getattr(value, "dtype", None) == np.uint8
    return ArrayRecords(name, value, layout, bit_packed=packed)


def _check_model_takes(
    source: Source, has_flips: bool, measurements: bool, has_sweeps: bool
) -> None:
    is_circuit = isinstance(source, stim.Circuit)
    kind = "circuit" if is_circuit else "detector error model"
    if not source.num_detectors:
        annotate = option("`stim-insitu annotate`", "stim_insitu.annotate")
        raise InputError(
            f"The {kind} has no detectors, so its shots say nothing. {annotate} adds them to a "
            "circuit."
        )
    if has_flips and not source.num_observables:
        raise InputError(
            f"Observable flips are given, but the {kind} has no observables. Leave them out."
        )
    if has_sweeps and not measurements:
        raise InputError(
            f"Sweep bits go only with raw measurements. Pass {measurements_option()}, "
            "or leave the sweep bits out."
        )
    if measurements and not is_circuit:
        remedy = option(
            "Pass --circuit, or convert them with `stim m2d`.",
            "Pass the circuit, or convert them with its compile_m2d_converter().",
        )
        raise InputError(
            "Raw measurements need the circuit that made them; a detector error model does not "
            f"say how they form detectors. {remedy}"
        )
    if measurements and not source.num_measurements:
        raise InputError("Raw measurements are given, but the circuit measures nothing.")
    if measurements and has_sweeps and not source.num_sweep_bits:
        raise InputError("Sweep bits are given, but the circuit uses none. Leave them out.")
    if measurements and not has_sweeps and source.num_sweep_bits:
        sweep = option("--sweep FILE", "sweep_bits")
        raise InputError(
            f"The circuit has {counted(source.num_sweep_bits, 'sweep bit')}, on which the meaning "
            f"of raw measurements depends. Pass their values with {sweep}."
        )


def shards(source: Source, files: ShotFiles, *, shots_per_shard: int) -> list[Shard]:
    """Cuts files into pieces that `open_shots` accepts, and that hold each shot once, in order.

    Uncompressed b8 and ptb64 files are cut into ranges of about `shots_per_shard` shots; any other
    file is one piece. If observable flips or sweep bits have a file of their own, the files whose
    size does not tell their number of shots are read once here, to line the pieces up.
    """
    shots_per_shard = require_whole("shots_per_shard", shots_per_shard, 1)
    stream = open_shots(source, files)
    # A `ShotFiles` gives no arrays.
    columns = cast(list[Sequence[FileRecords]], stream._columns)
    for records in chain.from_iterable(columns):
        if records.is_pipe:
            raise InputError(f"Workers cannot share {records.name}. Save the shots to a file.")
    has_side_files = len(columns) > 1
    counts = [[_num_shots(file, exact=has_side_files) for file in column] for column in columns]
    total = total_if_known(counts[0])
    if has_side_files and any(total_if_known(part) != total for part in counts):
        # One pass says what is wrong, unless it is only empty last lines of a hits file.
        total = sum(map(len, stream.batches()))
        if len(counts[0]) == 1:
            counts[0] = [total]
    check_counts(columns[:1], [total])
    result, first = [], 0
    for records, count in zip(columns[0], counts[0], strict=True):
        for start, length in _cuts(records, count, shots_per_shard):
            flips, sweeps = (
                other.part(first + start, length, total) if isinstance(other, FileRecords) else None
                for other in (stream._flips, stream._sweeps)
            )
            piece = records.part(start, length, None)
            result.append(
                Shard(piece, flips, sweeps, files.appended_observables, files.measurements)
            )
        first += count or 0
    return result


def _cuts(records: FileRecords, count: int | None, wanted: int) -> list[tuple[int, int | None]]:
    """The first shot and the length of each piece of a file of `count` shots, if that is known."""
    if count == 0:
        return []
    unit = records.seekable_unit
    if count is None or unit is None:
        return [(0, count)]
    size = (wanted + unit.shots - 1) // unit.shots * unit.shots
    return [(start, min(size, count - start)) for start in range(0, count, size)]


def _num_shots(records: FileRecords, *, exact: bool) -> int | None:
    """The shots of a file. Unless `exact`, only enough is read to tell an empty file."""
    if records.num_shots is not None:
        return records.num_shots
    with closing(records.rows()) as blocks:
        if exact:
            return sum(map(len, blocks))
        return None if any(map(len, blocks)) else 0
