"""Shots from arrays, files or pipes, as one stream of bit-packed batches."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arguments import how_to_get_a_circuit, require_one_of
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.files import file_identity
from stim_insitu._shots.batches import ShotBatch, ShotStream
from stim_insitu._shots.in_memory import ArrayRecords
from stim_insitu._shots.layout import (
    BIT_ORDERS,
    ShotLayout,
    counted,
    measurements_option,
    reversed_option,
)
from stim_insitu._shots.outside.files import RESULT_FORMATS
from stim_insitu._shots.outside.guards import doubt_reversal, require_ordered
from stim_insitu._shots.outside.objects import are_bit_strings, reads_as_result, records_of_results
from stim_insitu._shots.outside.outcomes import require_circuit
from stim_insitu._shots.records import FileRecords, Piece, Records
from stim_insitu._shots.shot_files import (
    Shard,
    ShotFiles,
    Source,
    observable_layout,
    path_tuple,
    shot_layout,
    sweep_layout,
    whole_file,
)

__all__ = ["Shard", "ShotBatch", "ShotFiles", "ShotStream", "open_shots"]


def open_shots(
    source: Source,
    shots: Any,
    *,
    bit_packed: bool = False,
    observable_flips: Any = None,
    measurements: bool = False,
    sweep_bits: Any = None,
    bit_order: str = "forward",
    replay: bool = False,
) -> ShotStream:
    """Checks shots against a circuit or DEM, as far as can be done at once, and opens them.

    Args:
        source: The circuit or detector error model that the shots belong to.
        shots: An array with a row for each shot, a path, a list of paths, a `ShotFiles`, one of
            its `shards`, a Qiskit or Cirq result, or a stream that is open already.
        bit_packed: Arrays of uint8 hold eight bits an entry, as Stim packs them.
        observable_flips: An array, or one file, or one for each file of shots.
        measurements: The shots are raw measurements.
        sweep_bits: Given likewise, to go with raw measurements.
        bit_order: `reversed` if each shot starts with its last bit. Open shots keep their order.
        replay: The shots will be read more than once, so a pipe is copied to a temporary file.

    >>> dem = stim.DetectorErrorModel("error(0.1) D0 D2")
    >>> open_shots(dem, [[1, 0, 1], [0, 0, 0]]).read_all().detection_events.tolist()
    [[5], [0]]
    """
    if not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        raise InputError(
            f"Expected a stim.Circuit or stim.DetectorErrorModel, but got a "
            f"{type(source).__name__}. {how_to_get_a_circuit(source)}"
        )
    require_one_of("bit_order", bit_order, BIT_ORDERS)
    if not isinstance(shots, ShotStream):
        stream = _open(
            source, shots, bit_packed, observable_flips, measurements, sweep_bits, bit_order
        )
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
        return _is_path(shots[0]) and not are_bit_strings(shots)
    return _is_path(shots)


def _open(
    source: Source,
    shots: Any,
    bit_packed: bool,
    flips: Any,
    measurements: bool,
    sweeps: Any,
    bit_order: str,
) -> ShotStream:
    if names_files(shots):
        shots = ShotFiles(shots)
    pieces: list[Piece] = []
    results = records_of_results(source, shots) if reads_as_result(source, shots) else []
    measurements, index = measurements or bool(results), None
    appended, is_reversed = False, bit_order == "reversed"
    if isinstance(shots, ShotFiles | Shard):
        files = shots.files if isinstance(shots, Shard) else shots
        pieces, own_flips, own_sweeps = _pieces(shots)
        index = files.index
        appended, measurements = files.appended_observables, measurements or files.measurements
        is_reversed = is_reversed or files.bit_order == "reversed"
        if [appended, own_flips is not None, flips is not None].count(True) > 1:
            ways = option(
                "--obs_in and --in_includes_appended_observables",
                "observable_flips, obs_path and appended_observables=True",
            )
            raise InputError(f"The observable flips are given twice. Use only one of {ways}.")
        if own_sweeps and sweeps is not None:
            raise InputError("The sweep bits are given twice. Use sweep_path or sweep_bits.")
        flips, sweeps = own_flips or flips, own_sweeps or sweeps
    if results or any(piece.format in RESULT_FORMATS for piece in pieces):
        require_circuit(source)
        if is_reversed:
            doubt_reversal(source)
    _check_model_takes(source, flips is not None, measurements, sweeps is not None)
    if is_reversed and appended and any(piece.format == "dets" for piece in pieces):
        raise InputError(
            "The dets format names each detector and observable, so its shots cannot end in the "
            f"other order. Leave out {reversed_option()}."
        )
    layout = shot_layout(source, appended=appended, measurements=measurements, in_file=bool(pieces))
    layout = replace(layout, reversed=is_reversed, result_index=index)
    name = "The array of " + ("measurements" if measurements else "detection events")
    main: list[Records]
    if pieces:
        main = [FileRecords(piece, layout) for piece in pieces]
    elif results:
        for records in results:
            records.layout = layout
        main = [*results]
    else:
        main = [ArrayRecords(name, shots, layout, bit_packed=bit_packed)]
    if flips is not None or sweeps is not None:
        require_ordered(main, "sweep bits" if flips is None else "observable flips")
    if flips is not None:
        flips = open_side_bits("observable_flips", flips, observable_layout(source), bit_packed)
    if sweeps is not None:
        sweeps = open_side_bits("sweep_bits", sweeps, sweep_layout(source), bit_packed)
    if is_reversed and isinstance(shots, ShotFiles):
        _warn_of_unstated_order(shots, flips, sweeps)
    return ShotStream(source, layout, main, flips or [], sweeps or [])


@dataclass(frozen=True)
class _SideFiles:
    """What to read for the observable flips, or for the sweep bits."""

    pieces: list[Piece]
    bit_order: str | None


def _pieces(shots: ShotFiles | Shard) -> tuple[list[Piece], _SideFiles | None, _SideFiles | None]:
    """What to read for the shots, for the observable flips and for the sweep bits."""
    if isinstance(shots, Shard):
        files, main = shots.files, [shots.shots]
        flips, sweeps = ([p] if p else [] for p in (shots.observable_flips, shots.sweep_bits))
    else:
        files = shots
        _warn_of_repeats(files.paths)
        main = [whole_file(path, files.format) for path in files.paths]
        flips = [whole_file(path, files.obs_format) for path in path_tuple(files.obs_path)]
        sweeps = [whole_file(path, files.sweep_format) for path in path_tuple(files.sweep_path)]
    return (
        main,
        _SideFiles(flips, files.obs_bit_order) if flips else None,
        _SideFiles(sweeps, files.sweep_bit_order) if sweeps else None,
    )


def _warn_of_unstated_order(
    files: ShotFiles, flips: Sequence[Records] | None, sweeps: Sequence[Records] | None
) -> None:
    """Whatever reversed the shots may have reversed the files beside them too, or not."""
    for column, path, order, flag, argument in (
        (flips, files.obs_path, files.obs_bit_order, "--obs_in_bit_order", "obs_bit_order"),
        (sweeps, files.sweep_path, files.sweep_bit_order, "--sweep_bit_order", "sweep_bit_order"),
    ):
        if column and path and order is None and column[0].layout.bits > 1:
            warn(
                f"The shots are reversed, but {column[0].name} is read with its first bit first. "
                f"State its order, forward or reversed, with {option(flag, argument)}."
            )


def _warn_of_repeats(paths: Sequence[str]) -> None:
    first: dict[object, int] = {}
    for index, path in enumerate(paths):
        if first.setdefault(file_identity(path), index) != index:
            warn(
                f"{path} is given more than once. Its shots count each time, which makes the "
                "error bars too small."
            )
            return


def open_side_bits(name: str, value: Any, layout: ShotLayout, bit_packed: bool) -> list[Records]:
    """The files, or the array, of bits that go beside the shots."""
    if names_files(value):
        value = ShotFiles(value)
    if isinstance(value, ShotFiles):
        value = _SideFiles([whole_file(p, value.format) for p in value.paths], value.bit_order)
    if isinstance(value, _SideFiles):
        layout = replace(layout, reversed=layout.reversed or value.bit_order == "reversed")
        return [FileRecords(piece, layout) for piece in value.pieces]
    # Packed shots often come with other bits that are not packed, and the dtype tells.
    packed = bit_packed and getattr(value, "dtype", None) == np.uint8
    return [ArrayRecords(name, value, layout, bit_packed=packed)]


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
