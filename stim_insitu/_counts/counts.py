"""Additive counts: all that a fit needs to know of its shots, and the file that holds them."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stim_insitu._base.arrays import Ints
from stim_insitu._base.errors import InputError, command, option, warn
from stim_insitu._base.files import PathLike, input_name, read_bytes, write_outputs
from stim_insitu._counts.patterns import Patterns

FORMAT_VERSION = 1
_FORMAT = "stim-insitu counts"
_ARRAYS = ("odd", "fired", "events", "window_odd")
# What a changed byte can make zipfile raise.
_BAD_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError)


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """What `count` keeps of some shots. Counts of one model add with `+`.

    Attributes:
        fingerprint: Names the model's classes. Its probabilities and tags do not matter.
        shots: The number of shots.
        odd: For every subset of every class, the shots in which an odd number of it fired.
        fired: For every detector, the shots in which it fired.
        events: `events[k]` shots had `k` detection events. All zero in expected counts.
        window_odd: Like `odd`, for the windows of the `likelihood` solver. Empty unless asked for.
        name: What messages call these counts.
        patterns: The pattern counts of families of windows, by name.
    """

    fingerprint: str
    shots: int
    odd: Ints
    fired: Ints
    events: Ints
    window_odd: Ints
    name: str = "the counts"
    patterns: Mapping[str, Patterns] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<stim_insitu.Counts of {self.shots} shots, model {self.fingerprint[:8]}>"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Counts)
            and (self.fingerprint, self.shots) == (other.fingerprint, other.shots)
            and all(np.array_equal(a, other._arrays[key]) for key, a in self._arrays.items())
            and self.patterns == other.patterns
        )

    @property
    def _arrays(self) -> dict[str, Ints]:
        return {key: getattr(self, key) for key in _ARRAYS}

    @property
    def is_sampled(self) -> bool:
        """Whether all of these counts come from shots, and none from `expected_counts`."""
        return bool(self.events.sum() == self.shots)

    def __add__(self, other: "Counts") -> "Counts":
        """The counts of both sets of shots. Windows are kept if both have them."""
        if not isinstance(other, Counts):
            return NotImplemented
        other.require(self.fingerprint, len(self.odd), of=self.name)
        poorer = other if len(other.window_odd) < len(self.window_odd) else self
        both = len(self.window_odd) == len(other.window_odd)
        if not both:
            warn(
                f"There are no windows in {poorer.name}, so the sum has none, and the likelihood "
                "solver cannot fit it. To keep them, count every part with "
                f"{option('--windows', 'windows=True')}."
            )
        return Counts(
            self.fingerprint,
            self.shots + other.shots,
            self.odd + other.odd,
            self.fired + other.fired,
            self.events + other.events,
            self.window_odd + other.window_odd if both else self.window_odd[:0],
            poorer.name,
            self._summed_patterns(other),
        )

    def _summed_patterns(self, other: "Counts") -> dict[str, Patterns]:
        kept = {
            name: Patterns(ours.windows, ours.histogram + other.patterns[name].histogram)
            for name, ours in self.patterns.items()
            if name in other.patterns and ours.windows == other.patterns[name].windows
        }
        if lost := sorted({*self.patterns, *other.patterns} - {*kept}):
            warn(
                f"The sum lacks the pattern counts {', '.join(map(repr, lost))}, which "
                f"{self.name} and {other.name} do not both have for the same windows. To keep "
                "them, count every part with the same release and options."
            )
        return kept

    def __radd__(self, other: int) -> "Counts":
        """Lets `sum` add up counts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def require(self, fingerprint: str, size: int, *, of: str) -> None:
        """Refuses counts that were made for another model."""
        if self.fingerprint != fingerprint or len(self.odd) != size:
            raise InputError(
                f"The shots in {self.name} were counted for another circuit: their fingerprint is "
                f"{self.fingerprint}, but that of {of} is {fingerprint}. Count the shots again "
                "with the circuit that you fit; only its probabilities and tags may differ."
            )

    def to_file(self, path: PathLike) -> None:
        """Writes the counts atomically."""
        header = {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            "fingerprint": self.fingerprint,
            "shots": self.shots,
        }
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            # A bare ZipInfo has a constant date, so that equal counts give equal files.
            archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
            for key, array in self._arrays.items():
                data = array.astype("<i8").tobytes()
                archive.writestr(zipfile.ZipInfo(key), data, zipfile.ZIP_DEFLATED, 1)
        write_outputs({path: buffer.getvalue()})

    @staticmethod
    def from_file(path: PathLike) -> "Counts":
        """Reads what `to_file` or `stim-insitu count` wrote."""
        name = input_name(path)
        data = read_bytes(path)
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                header = json.loads(archive.read("header.json"))
                if header["format"] != _FORMAT:
                    raise ValueError(header["format"])
                version = header["format_version"]
                if version == FORMAT_VERSION:
                    odd, fired, events, window_odd = (
                        np.frombuffer(archive.read(key), "<i8").astype(np.int64) for key in _ARRAYS
                    )
                    fingerprint, shots = str(header["fingerprint"]), int(header["shots"])
        except (*_BAD_ARCHIVE, KeyError, ValueError, TypeError):
            raise InputError(
                f"{name} is cut off, damaged or not a counts file. Copy it again, or make it "
                f"with {command('count')}."
            ) from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"{name} has counts format {version}, but this release reads {FORMAT_VERSION}. "
                "Upgrade stim-insitu."
            )
        in_range = all(((a >= 0) & (a <= shots)).all() for a in (odd, fired, events, window_odd))
        if not in_range or len(events) != len(fired) + 1 or events.sum() > shots:
            raise InputError(f"{name} is damaged: its counts do not add up to {shots} shots.")
        return Counts(fingerprint, shots, odd, fired, events, window_odd, name)
