"""The counts file: a ZIP archive of a JSON header and arrays of integers. See docs/counts.md."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Ints, Ragged, offsets
from stim_insitu._base.errors import InputError, command
from stim_insitu._counts.counts import MOST_READINGS, Counts
from stim_insitu._counts.fold.folding import Folding
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._model.fold.period import Period
from stim_insitu._model.limits import machine_memory
from stim_insitu._shots.tables.arrays import BAD_ZIP, open_zip

FORMAT_VERSION = 2
_FORMAT = "stim-insitu counts"
# A stored byte may become an integer of eight, and is held beside it for a while.
_BYTES_PER_BYTE = 9


def to_bytes(counts: Counts) -> bytes:
    """The file of some counts. Equal counts give equal files."""
    arrays = {
        "odd": counts.odd,
        "fired": counts.fired,
        "events": counts.events,
        "window_odd": counts.window_odd,
        "end_odd": counts.end_odd,
    }
    families = []
    for k, (name, patterns) in enumerate(sorted(counts.patterns.items())):
        windows = patterns.windows
        families.append({"name": name, "stride": int(windows.stride), "shots": patterns.shots})
        arrays[f"patterns/{k}/sizes"] = windows.detectors.sizes
        arrays[f"patterns/{k}/detectors"] = windows.detectors.values
        arrays[f"patterns/{k}/copies"] = windows.copies
        arrays[f"patterns/{k}/histogram"] = patterns.histogram
    widths = {key: _width(array) for key, array in arrays.items()}
    header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "fingerprint": counts.fingerprint,
        "shots": counts.shots,
        "fold": None if counts.folding is None else _fold_header(counts.folding),
        "patterns": families,
        "widths": widths,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        # A bare ZipInfo has a constant date.
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        for key, array in arrays.items():
            # High bytes are much alike, and compress far better beside each other.
            digits = np.ascontiguousarray(array, "<i8").view(np.uint8).reshape(-1, 8)
            data = digits[:, : widths[key]].T.tobytes()
            archive.writestr(zipfile.ZipInfo(key), data, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def from_bytes(data: bytes, name: str) -> Counts:
    """The counts in a file of any version so far, which messages call `name`."""
    counts = None
    try:
        with open_zip(io.BytesIO(data)) as archive:
            _require_room(archive, name)
            header = json.loads(_member(archive, "header.json"))
            if header["format"] != _FORMAT:
                raise ValueError(header["format"])
            version = header["format_version"]
            if version == 1:
                counts = _read_version_1(archive, header, name)
            elif version == 2:
                counts = _read_version_2(archive, header, name)
    except InputError:
        raise
    except (*BAD_ZIP, KeyError, ValueError, TypeError):
        raise InputError(
            f"{name} is cut off, damaged or not a counts file. Copy it again, or make it "
            f"with {command('count')}."
        ) from None
    if counts is None:
        raise InputError(
            f"{name} has counts format {str(version)[:20]}, but this release reads 1 to "
            f"{FORMAT_VERSION}. Upgrade stim-insitu."
        )
    if not _adds_up(counts):
        raise InputError(f"{name} is damaged: its counts do not add up to {counts.shots} shots.")
    return counts


def _require_room(archive: zipfile.ZipFile, name: str) -> None:
    """Refuses an archive by the size that it states, since a member may inflate a thousandfold."""
    size = sum(member.file_size for member in archive.infolist())
    if size * _BYTES_PER_BYTE > machine_memory():
        raise InputError(
            f"{name} unpacks to {size:,} bytes of counts, too many for the memory here. Is it the "
            "right file? If so, read it on a larger machine."
        )


def _member(archive: zipfile.ZipFile, key: str) -> bytes:
    """Unpacks no more than the member's stated size, which `ZipFile.read` does not hold to."""
    with archive.open(key) as member:
        return member.read(archive.getinfo(key).file_size)


def _width(array: Ints) -> int:
    """The fewest bytes that hold every entry."""
    return max(1, -(-int(array.max(initial=0)).bit_length() // 8))


def _fold_header(folding: Folding) -> dict[str, int]:
    return {
        "start": int(folding.period.start),
        "detectors": int(folding.period.detectors),
        "copies": int(folding.period.copies),
        "head_sets": folding.head_sets,
        "body_sets": folding.body_sets,
        "end_copies": folding.end_copies,
    }


def _read_version_1(archive: zipfile.ZipFile, header: dict[str, Any], name: str) -> Counts:
    odd, fired, events, window_odd = (
        np.frombuffer(_member(archive, key), "<i8").astype(np.int64)
        for key in ("odd", "fired", "events", "window_odd")
    )
    fingerprint, shots = str(header["fingerprint"]), int(header["shots"])
    return Counts(fingerprint, shots, odd, fired, events, window_odd, name)


def _read_version_2(archive: zipfile.ZipFile, header: dict[str, Any], name: str) -> Counts:
    def array(key: str) -> Ints:
        width = _whole(header["widths"][key], 1, 8)
        planes = np.frombuffer(_member(archive, key), np.uint8).reshape(width, -1)
        digits = np.zeros((planes.shape[1], 8), np.uint8)
        digits[:, :width] = planes.T
        return digits.view("<i8")[:, 0].astype(np.int64, copy=False)

    patterns = {}
    for k, family in enumerate(header["patterns"]):
        sizes, detectors, copies, histogram = (
            array(f"patterns/{k}/{key}") for key in ("sizes", "detectors", "copies", "histogram")
        )
        windows = Windows(Ragged(offsets(sizes), detectors), copies, _whole(family["stride"], 0))
        patterns[str(family["name"])] = Patterns(windows, histogram, _whole(family["shots"], 0))
    folding = None
    if (fold := header["fold"]) is not None:
        folding = Folding(
            Period(_whole(fold["start"], 0), _whole(fold["detectors"]), _whole(fold["copies"])),
            _whole(fold["head_sets"], 0),
            _whole(fold["body_sets"]),
            _whole(fold["end_copies"], 0),
        )
    odd, fired, events, window_odd = map(array, ("odd", "fired", "events", "window_odd"))
    fingerprint, shots = str(header["fingerprint"]), _whole(header["shots"], 0)
    return Counts(
        fingerprint,
        shots,
        odd,
        fired,
        events,
        window_odd,
        name,
        patterns,
        folding,
        array("end_odd"),
    )


def _whole(value: object, least: int = 1, most: int = MOST_READINGS) -> int:
    if not isinstance(value, int) or not least <= value <= most:
        raise ValueError(value)
    return value


def _within(array: Ints, most: int) -> bool:
    return not len(array) or bool(array.min() >= 0 and int(array.max()) <= most)


def _adds_up(counts: Counts) -> bool:
    """Whether some shots could have given these counts, as far as is cheap to tell."""
    shots, detectors = counts.shots, len(counts.fired)
    return (
        counts.most_readings <= MOST_READINGS
        and all(_within(a, shots) for a in (counts.fired, counts.events, counts.window_odd))
        and len(counts.events) == detectors + 1
        and counts.events.sum() <= shots
        and _odd_adds_up(counts)
        and all(_patterns_add_up(each, shots, detectors) for each in counts.patterns.values())
    )


def _odd_adds_up(counts: Counts) -> bool:
    folding, shots = counts.folding, counts.shots
    if folding is None:
        return _within(counts.odd, shots) and not len(counts.end_odd)
    period = folding.period
    if (
        folding.middle_copies < 0
        or folding.body.stop > len(counts.odd)
        or len(counts.end_odd) != 2 * folding.end_copies * folding.body_sets
        or period.start + period.copies * period.detectors > len(counts.fired)
        or len(counts.window_odd)
    ):
        return False
    before, middle, after = folding.split(counts.odd, counts.end_odd)
    ends_add_up = _within(before, shots) and _within(after, shots)
    return ends_add_up and _within(middle, shots * folding.middle_copies)


def _patterns_add_up(patterns: Patterns, shots: int, num_detectors: int) -> bool:
    windows, histogram = patterns.windows, patterns.histogram
    return (
        patterns.shots <= shots
        and windows.fit_in(num_detectors)
        and len(histogram) == windows.starts[-1]
        and _within(histogram, MOST_READINGS)
        and np.array_equal(
            np.diff(offsets(histogram)[windows.starts]), patterns.shots * windows.copies
        )
    )
