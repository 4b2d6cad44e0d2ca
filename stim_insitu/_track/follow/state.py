"""What following keeps between runs: a ZIP archive of a JSON header, counts files and arrays."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stim_insitu._base.arrays import Array
from stim_insitu._base.errors import InputError
from stim_insitu._counts import file as counts_file
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._model.model import Source
from stim_insitu._shots.tables.arrays import BAD_ZIP, open_zip
from stim_insitu._solve.options import Options
from stim_insitu._track.follow.alerts import Told
from stim_insitu._track.follow.folder import Stamp
from stim_insitu._track.record.history import Block, History
from stim_insitu._track.record.reading import Reading
from stim_insitu._track.record.slices import Slices
from stim_insitu._track.tracker import Reference, Tracker

FORMAT_VERSION = 1
_FORMAT = "stim-insitu track state"


class Taken(NamedTuple):
    """A file as it was when its `shots` were counted."""

    stamp: Stamp
    digest: str
    shots: int


@dataclass(frozen=True, eq=False)
class State:
    """The counted shots and the files that they came from, which are only ever saved together."""

    tracker: Tracker
    taken: Mapping[str, Taken] = field(default_factory=dict)
    told: tuple[Told, ...] = ()


def _settings(options: Options, blocks: int) -> dict[str, Any]:
    """The options that shape what is kept."""
    postselected = list(map(int, options.postselected))
    return {"leakage": options.leakage, "post-selection": postselected, "blocks": int(blocks)}


def to_bytes(state: State) -> bytes:
    history, reference = state.tracker.history, state.tracker.reference
    assert reference is not None
    header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "settings": _settings(state.tracker.options, history.limit),
        "shots": history.shots,
        "files": history.files,
        "slice_width": history.slices and history.slices.width,
        "reference": [reference.shots, reference.block_shots],
        "taken": state.taken,
        "told": state.told,
    }
    counts = {"total": history.total, "reference": reference.counts, "tail": history.tail}
    arrays = {
        "blocks": np.array([block[:3] for block in history.blocks], np.int64),
        "values": history.values,
        "file_ends": history.file_ends,
        "busiest": history.busiest,
    }
    if history.slices:
        table = history.slices.table
        arrays["slices"] = table.astype(np.min_scalar_type(table.max(initial=0)))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for key, each in counts.items():
            if each is not None:
                archive.writestr(f"{key}.counts", counts_file.to_bytes(each))
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
        archive.comment = _digest(archive)
    return buffer.getvalue()


def _digest(archive: zipfile.ZipFile) -> bytes:
    """Binds the members together. They must agree in more ways than a reader could check."""
    members = [(each.filename, each.file_size, each.CRC) for each in archive.infolist()]
    return hashlib.sha256(json.dumps(members).encode()).hexdigest().encode()


def from_bytes(data: bytes, name: str, source: Source, options: Options, blocks: int) -> State:
    """The state in a file, if it belongs to this model and these options."""
    try:
        with open_zip(io.BytesIO(data)) as archive:
            if any(each.compress_type != zipfile.ZIP_STORED for each in archive.infolist()):
                raise zipfile.BadZipFile  # Such a member could inflate to any size.
            header = json.loads(archive.read("header.json"))
            if header["format"] != _FORMAT:
                raise ValueError(header["format"])
            _require_match(header, name, _settings(options, blocks))
            if archive.comment != _digest(archive):
                raise zipfile.BadZipFile
            return _read(archive, header, name, source, options)
    except InputError:
        raise
    except (*BAD_ZIP, KeyError, ValueError, TypeError):
        raise InputError(
            f"{name} is damaged, or is no state of a followed folder. Name another file to start "
            "again from the folder's first file."
        ) from None


def _require_match(header: dict[str, Any], name: str, settings: dict[str, Any]) -> None:
    if header["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{name} has state format {header['format_version']!s:.20}, but this release reads "
            f"{FORMAT_VERSION}. Upgrade stim-insitu."
        )
    for key, value in settings.items():
        if header["settings"][key] != value:
            raise InputError(
                f"{name} was made with {key} {header['settings'][key]!s:.200}, but now it is "
                f"{value!s:.200}. Use the same, or name another state to start again from the "
                "folder's first file."
            )


def _read(
    archive: zipfile.ZipFile, header: dict[str, Any], name: str, source: Source, options: Options
) -> State:
    def array(key: str) -> Array:
        return np.asarray(np.load(io.BytesIO(archive.read(f"{key}.npy"))))

    counts = {
        member.removesuffix(".counts"): counts_file.from_bytes(archive.read(member), name)
        for member in archive.namelist()
        if member.endswith(".counts")
    }
    total = counts["total"]
    plan = plan_for(source, total)
    plan.accept(total)
    pairs = total.patterns.get(DISTANT_PAIRS)
    reading = Reading(plan, pairs.windows if pairs else None)
    values, width = array("values"), header["slice_width"]
    if values.shape[1:] != (reading.size,):
        raise ValueError(values.shape)
    rows = zip(array("blocks").tolist(), values, strict=True)
    history = History(
        reading=reading,
        limit=header["settings"]["blocks"],
        total=total,
        tail=counts.get("tail"),
        blocks=tuple(Block(stop, shots, events, each) for (stop, shots, events), each in rows),
        files=tuple(header["files"]),
        file_ends=array("file_ends"),
        slices=Slices(width, array("slices").astype(np.int64)) if width else None,
        busiest=array("busiest"),
        shots=header["shots"],
    )
    reference = Reference(reading, options, counts["reference"], *header["reference"])
    taken = {key: Taken(Stamp(*stamp), *rest) for key, (stamp, *rest) in header["taken"].items()}
    told = tuple(Told(*each) for each in header["told"])
    return State(Tracker(options, history, reference), taken, told)
