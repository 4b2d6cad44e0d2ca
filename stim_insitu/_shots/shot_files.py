"""Descriptions of shots on disk, and what a circuit expects of each file."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import stim

from stim_insitu._base.arguments import require_one_of, require_whole
from stim_insitu._base.errors import InputError, option
from stim_insitu._base.files import PathLike
from stim_insitu._shots.layout import (
    BIT_ORDERS,
    ShotLayout,
    appended_option,
    counted,
    measurements_option,
)
from stim_insitu._shots.records import Piece
from stim_insitu._shots.registry import FORMATS

Source: TypeAlias = stim.Circuit | stim.DetectorErrorModel


@dataclass(frozen=True, init=False, repr=False)
class ShotFiles:
    """Shots on disk. Nothing is read until they are used, and then they are streamed.

    Args:
        paths: One file, or several that make one data set. `-` is standard input.
        format: 01, b8, r8, ptb64, hits, dets, npy, npz, csv or tsv; or for a saved result, which
            holds raw measurements, qiskit, cirq, or json for either. By default each file's
            extension (before any `.gz`), else 01.
        appended_observables: Each shot ends with its observable flips.
        obs_path: The observable flips: one file for all the shots, or one for each of `paths`.
        obs_format: Their format, with the same default.
        measurements: The shots are raw measurements, from which the circuit gives the detection
            events and the observable flips.
        sweep_path: The sweep bits that go with raw measurements, in one file or one for each.
        sweep_format: Their format, with the same default.
        bit_order: `reversed` if each shot starts with its last bit, as Qiskit prints them.
        obs_bit_order, sweep_bit_order: The same for the other files. By default `forward`.
        index: Which circuit's result to read, from a saved job that ran several. The first is 0.

    >>> ShotFiles("events.b8", obs_path="flips.01")
    ShotFiles(('events.b8',), obs_path='flips.01')
    """

    paths: tuple[str, ...]
    format: str | None
    appended_observables: bool
    obs_path: str | tuple[str, ...] | None
    obs_format: str | None
    measurements: bool
    sweep_path: str | tuple[str, ...] | None
    sweep_format: str | None
    bit_order: str
    obs_bit_order: str | None
    sweep_bit_order: str | None
    index: int | None

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        format: str | None = None,
        appended_observables: bool = False,
        obs_path: PathLike | Iterable[PathLike] | None = None,
        obs_format: str | None = None,
        measurements: bool = False,
        sweep_path: PathLike | Iterable[PathLike] | None = None,
        sweep_format: str | None = None,
        bit_order: str = "forward",
        obs_bit_order: str | None = None,
        sweep_bit_order: str | None = None,
        index: int | None = None,
    ) -> None:
        self.__dict__.update(
            paths=path_tuple(paths),
            format=format,
            appended_observables=bool(appended_observables),
            obs_path=_one_or_several(obs_path),
            obs_format=obs_format,
            measurements=bool(measurements),
            sweep_path=_one_or_several(sweep_path),
            sweep_format=sweep_format,
            bit_order=bit_order,
            obs_bit_order=obs_bit_order,
            sweep_bit_order=sweep_bit_order,
            index=None if index is None else require_whole("index", index, 0),
        )
        require_one_of("bit_order", bit_order, BIT_ORDERS)
        require_one_of("obs_bit_order", obs_bit_order or "forward", BIT_ORDERS)
        require_one_of("sweep_bit_order", sweep_bit_order or "forward", BIT_ORDERS)
        if not self.paths:
            raise InputError("The list of shot files is empty. At least one file is needed.")
        for stated in (format, obs_format, sweep_format):
            if stated is not None and stated not in FORMATS:
                raise InputError(f"{stated!r} is not a shot format. Use {', '.join(FORMATS)}.")
        if any(FORMATS[whole_file(path, format).format].raw_measurements for path in self.paths):
            self.__dict__.update(measurements=True)
        elif index is not None:
            raise InputError(
                f"{option('--in_index', 'index')} chooses among the circuits of a saved Qiskit or "
                "Cirq job, but no file is one. Leave it out, or state the format."
            )
        if (self.paths + path_tuple(self.obs_path) + path_tuple(self.sweep_path)).count("-") > 1:
            raise InputError("Standard input (-) is named twice, but holds one input. Use a file.")
        if appended_observables and self.measurements:
            raise InputError(
                "Raw measurements have no appended observables; the circuit gives the flips. "
                f"Leave out {appended_option()}."
            )

    def __repr__(self) -> str:
        given = {key: value for key, value in vars(self).items() if value and key != "paths"}
        if self.bit_order == "forward":
            del given["bit_order"]
        if self.index is not None:
            given["index"] = self.index
        options = [f", {key}={value!r}" for key, value in given.items()]
        return f"ShotFiles({self.paths!r}{''.join(options)})"


def path_tuple(paths: PathLike | Iterable[PathLike] | None) -> tuple[str, ...]:
    """No path, one or several, as a tuple."""
    if paths is None:
        return ()
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    return tuple(map(_path, paths if several else [paths]))  # type: ignore[arg-type]


def _one_or_several(paths: PathLike | Iterable[PathLike] | None) -> str | tuple[str, ...] | None:
    found = path_tuple(paths)
    if paths is not None and not found:
        raise InputError("A list of files is empty. Name a file, or leave the argument out.")
    return found[0] if len(found) == 1 else found or None


def _path(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A shot file is named by a path, but got a {type(path).__name__}.")
    return os.fsdecode(path)


def whole_file(path: str, format: str | None) -> Piece:
    """All of a file, in the stated format or else that of its name.

    >>> whole_file("run.B8.gz", None).format, whole_file("run.txt", None).format
    ('b8', '01')
    """
    extension = Path(path.lower().removesuffix(".gz")).suffix[1:]
    return Piece(path, format or (extension if extension in FORMATS else "01"))


@dataclass(frozen=True)
class Shard:
    """Consecutive shots of a `ShotFiles`, which `open_shots` reads without the others."""

    shots: Piece
    observable_flips: Piece | None
    sweep_bits: Piece | None
    files: ShotFiles


def shot_layout(source: Source, *, appended: bool, measurements: bool, in_file: bool) -> ShotLayout:
    """The layout of the shots themselves, with the other layouts that they might have."""
    detectors, observables = source.num_detectors, source.num_observables
    raw, appending = measurements_option(), appended_option()
    plain = ShotLayout(
        counted(detectors, "detector"), (("D", detectors),), skipped_observables=observables
    )
    extended = ShotLayout(
        f"{plain.what} and {counted(observables, 'observable')}",
        (("D", detectors), ("L", observables)),
    )
    others = []
    if measurements:
        others.append((plain.bits, f"If the shots are detection events, leave out {raw}."))
        count = source.num_measurements
        layout = ShotLayout(counted(count, "measurement"), (("M", count),))
    elif appended:
        others.append((plain.bits, f"If the shots hold no observables, leave out {appending}."))
        layout = extended
    else:
        remedy = f"pass {appending}{option('', ' to ShotFiles')}" if in_file else "split them off"
        others.append((extended.bits, f"If each shot also holds the observables, {remedy}."))
        layout = plain
    if not measurements and isinstance(source, stim.Circuit):
        remedy = f"If the shots are raw measurements, pass {raw}."
        others.append((source.num_measurements, remedy))
    distinct = [(bits, remedy) for bits, remedy in others if bits not in (0, layout.bits)]
    return replace(layout, alternatives=tuple(distinct), source=source)


def observable_layout(source: Source) -> ShotLayout:
    """The layout of observable flips on their own."""
    count = source.num_observables
    return ShotLayout(
        counted(count, "observable"), (("L", count),), ("--obs_in_format", "obs_format")
    )


def sweep_layout(circuit: stim.Circuit) -> ShotLayout:
    """The layout of sweep bits."""
    count = circuit.num_sweep_bits
    return ShotLayout(
        counted(count, "sweep bit"), (("M", count),), ("--sweep_format", "sweep_format")
    )
