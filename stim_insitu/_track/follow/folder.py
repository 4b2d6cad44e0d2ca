"""Which files of a folder are new, and finished."""

import hashlib
import os
import re
import signal
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from stim_insitu._base.errors import InputError, option
from stim_insitu._shots.registry import FORMATS

COUNTS = "counts"
# The endings that copying and downloading programs give to what they have not finished.
_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "~")


class Stamp(NamedTuple):
    """What changes when a file is written to."""

    size: int
    modified_ns: int

    @staticmethod
    def of(path: Path) -> "Stamp | None":
        try:
            status = path.stat()
        except OSError:
            return None
        return Stamp(status.st_size, status.st_mtime_ns)


class Folder:
    """The files of shots or counts in a folder.

    Args:
        pattern: Their names, as in a shell. By default those with the extension of a format.
        ignored: Real paths that are no data, such as outputs.
    """

    def __init__(
        self, path: Path, pattern: str | None, settle_seconds: float, ignored: Collection[str]
    ) -> None:
        if not path.is_dir():
            raise InputError(
                f"{path} is not a folder. Create it first, or for files that are all there use "
                f"{option('--in', '`track`')}."
            )
        self.path, self._pattern, self._settle_seconds = path, pattern, settle_seconds
        here = Path(os.path.realpath(path))
        self._ignored = {Path(each).name for each in ignored if Path(each).parent == here}
        self._first_seen: dict[str, tuple[Stamp, float]] = {}

    def files(self) -> Iterator[tuple[str, Stamp]]:
        """Those that hold anything, by name, with numbers in their own order."""
        for name in sorted(filter(self._is_data, os.listdir(self.path)), key=natural_order):  # noqa: PTH208
            path = self.path / name
            if path.is_file() and (stamp := Stamp.of(path)) and stamp.size:
                yield name, stamp

    def _is_data(self, name: str) -> bool:
        if name.startswith(".") or name.lower().endswith(_UNFINISHED) or name in self._ignored:
            return False
        if self._pattern is not None:
            return fnmatch(name, self._pattern)
        return extension(name) in (*FORMATS, COUNTS)

    def is_finished(self, name: str, stamp: Stamp) -> bool:
        """Whether the file has been left alone for long enough, by its own date or by our clock."""
        if self._first_seen.get(name, (None,))[0] != stamp:
            self._first_seen[name] = stamp, time.monotonic()
        ages = time.time() - stamp.modified_ns / 1e9, time.monotonic() - self._first_seen[name][1]
        return max(ages) >= self._settle_seconds and not _is_open_for_writing(self.path / name)


def extension(name: str) -> str:
    return Path(name.lower().removesuffix(".gz")).suffix[1:]


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A key to sort by.

    >>> sorted(["run10.b8", "run9.b8"], key=natural_order)
    ['run9.b8', 'run10.b8']
    """
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def digest(path: Path, size: int) -> str:
    """A hash of the file's first bytes."""
    found = hashlib.sha256()
    with path.open("rb") as file:
        while size and (chunk := file.read(min(size, 1 << 20))):
            found.update(chunk)
            size -= len(chunk)
    return found.hexdigest()[:32]


def _is_open_for_writing(path: Path) -> bool:
    """Linux tells a file's owner so, by refusing a read lease. False where nothing tells."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError), path.open("rb") as file:
            # A writer that came before the file is closed would send SIGIO, which ends a program.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            try:
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            except BlockingIOError:
                return not _is_remote(path)
    return False


def _is_remote(path: Path) -> bool:
    """Network file systems refuse leases for reasons of their own."""
    device = path.stat().st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    kinds = [line.partition(" - ")[2] for line in mounts if line.split()[2] == number]
    return any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)
