"""Reading text however it was saved, and writing outputs so that none is ever half there."""

import codecs
import errno
import gzip
import io
import os
import select
import stat
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from stim_insitu._base.errors import InputError
from stim_insitu._base.signals import signals_deferred

PathLike = str | os.PathLike[str]

# The most that is read whole: of a plain file, and of a pipe or a gzip file, whose size shows only
# as it is read. The second is what can be unpacked in well under a second.
MAX_FILE_BYTES, MAX_STREAM_BYTES = 2 << 30, 128 << 20

_STANDARD_OUTPUT = ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")
# The mark of UTF-32-LE begins with that of UTF-16-LE, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def input_name(path: PathLike) -> str:
    """What messages call an input."""
    return "standard input" if os.fspath(path) == "-" else os.fspath(path)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turns the failures of reading and decompressing `path` into an `InputError`."""
    name = input_name(path)
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{name} is a cut-off or damaged gzip file ({error}). Copy or compress it again."
        ) from None
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a directory, not a file. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None


def text_encoding(head: bytes) -> str:
    """The encoding of a text that begins with these bytes, and whose start is ASCII or a mark.

    >>> text_encoding("H 0".encode("utf-16-be")), text_encoding(b"H 0")
    ('utf-16-be', 'utf-8-sig')
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, the zero bytes around the first ASCII character tell the encoding.
    zeros = "".join("x" if byte else "0" for byte in head[:4])
    if zeros in ("x000", "000x"):
        return "utf-32-le" if zeros == "x000" else "utf-32-be"
    if zeros[:2] in ("x0", "0x"):
        return "utf-16-le" if zeros[0] == "x" else "utf-16-be"
    return "utf-8-sig"


def read_bytes(path: PathLike) -> bytes:
    """All of a file (`-` is standard input), decompressed if it is gzipped.

    Refuses more than `MAX_FILE_BYTES`, or from a pipe or a gzip file `MAX_STREAM_BYTES`.
    """
    name = input_name(path)
    with reading(path), ExitStack() as stack:
        if os.fspath(path) != "-":
            file = stack.enter_context(Path(path).open("rb"))
        elif sys.stdin is None:
            raise InputError("Standard input is closed. Pipe the input in, or name a file.")
        else:
            file = sys.stdin.buffer  # type: ignore[assignment]
        size = _plain_size(file)
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{name} holds {size:,} bytes, and the limit for an input other than shots is "
                f"{MAX_FILE_BYTES >> 30} GiB. Is it the right file?"
            )
        data = file.read() if size else _read_stream(file, f"{name} holds", "save it to a file")
        if not data.startswith(b"\x1f\x8b\x08"):
            return data
        unpacked = stack.enter_context(gzip.open(io.BytesIO(data)))
        return _read_stream(unpacked, f"{name} unpacks to", "unpack it with gunzip")


def _plain_size(file: Any) -> int:
    """The size of an open file, or zero for a pipe or a device."""
    try:
        status = os.fstat(file.fileno())
    except (OSError, ValueError):
        return 0
    return status.st_size if stat.S_ISREG(status.st_mode) else 0


def _read_stream(file: Any, subject: str, remedy: str) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(1 << 20):
        chunks.append(chunk)
        size += len(chunk)
        if size > MAX_STREAM_BYTES:
            raise InputError(
                f"{subject} more than {MAX_STREAM_BYTES >> 20} MiB, which is the limit for a pipe "
                f"or a gzip file of anything but shots. If it is the right input, {remedy} first."
            )
    return b"".join(chunks)


def read_text(path: PathLike) -> str:
    """The text of a file (`-` is standard input), with every line ending made a line feed.

    Reads UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, plain or gzipped.
    """
    data = read_bytes(path)
    name, encoding = input_name(path), text_encoding(data)
    binary = InputError(f"{name} holds binary data, but text is expected. Is it the right file?")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if _has_control_codes(data):
            raise binary from None
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name} is not UTF-8 text: line {line} holds the byte {error.object[error.start]:#x}. "
            "Save it as UTF-8."
        ) from None
    if "\0" in text or _has_control_codes(text[:4096].encode()):
        raise binary
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _has_control_codes(data: bytes) -> bool:
    """Whether a byte near the start lies below the tab, as none in a text does."""
    return any(byte < ord("\t") for byte in data[:4096])


def is_standard_output(path: PathLike) -> bool:
    """Whether the path is one of the names of standard output."""
    return os.fspath(path) in _STANDARD_OUTPUT


def _is_stream(path: PathLike) -> bool:
    """Whether the path is a device, a pipe or an open descriptor, which a rename would destroy."""
    name = os.fspath(path)
    if name in (*_STANDARD_OUTPUT, "/dev/stderr") or name.startswith("/dev/fd/"):
        return True
    try:
        mode = Path(path).stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def file_identity(path: PathLike) -> object:
    """A value that two paths share exactly when they are one file, through links too."""
    try:
        status = Path(path).stat()
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuses, before any work is done, outputs that cannot or must not be written.

    Entries that are None are skipped.
    """
    names = [os.fspath(path) for path in inputs if path]
    read = {file_identity(name): name for name in names if name != "-"}
    if "-" in names:
        # With `< shots.b8`, standard input is a file that an output could replace.
        with suppress(OSError, ValueError, AttributeError):
            status = os.fstat(sys.stdin.fileno())
            read[status.st_dev, status.st_ino] = "-"
    written: dict[object, PathLike] = {}
    for path in outputs:
        if path is None or (_is_stream(path) and not is_standard_output(path)):
            continue
        key = "standard output" if is_standard_output(path) else file_identity(path)
        if key in read:
            raise InputError(
                f"The output {path} is also an input ({input_name(read[key])}), which writing "
                "would destroy. Give the output another path."
            )
        if key in written:
            raise InputError(
                f"Two outputs, {written[key]} and {path}, are the same file. "
                "Give each its own path."
            )
        written[key] = path
        if not is_standard_output(path):
            with writing(path):
                _check_writable(path)


def _check_writable(path: PathLike) -> None:
    name, target = os.fspath(path), Path(os.path.realpath(path))
    if not name:
        raise InputError("An output path is empty. Name a file.")
    if target.is_dir() or name.endswith(("/", os.sep)):
        raise InputError(f"The output {name} is a directory. Name a file in it.")
    if not target.parent.is_dir():
        raise InputError(
            f"The output {name} is in the folder {target.parent}, which does not exist. "
            "Create the folder first."
        )
    for needed in (target.parent, target):
        if needed.exists() and not os.access(needed, os.W_OK):
            raise InputError(
                f"The output {name} cannot be written: {needed} is read-only. "
                "Change its permissions, or give another path."
            )


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turns the failures of writing `path` into an `InputError`, but for a closed pipe."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, or give another path." if full else "Give another path."
        name = "Standard output" if is_standard_output(path) else path
        raise InputError(f"{name} cannot be written: {error.strerror or error}. {remedy}") from None


def write_outputs(outputs: Mapping[Any, str | bytes]) -> None:
    """Writes every file in full beside its path, and only then moves them all into place.

    An interruption or a full disk thus leaves the old files as they were. The keys are paths; `-`
    is standard output. Text is written as UTF-8, and gzipped if the path ends in `.gz`.
    """
    check_outputs(outputs, ())
    streams = [path for path in outputs if _is_stream(path)]
    moves: list[tuple[PathLike, Path, Path]] = []
    closed_pipe = None
    try:
        for path, content in outputs.items():
            if path not in streams:
                target = Path(os.path.realpath(path))
                draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
                moves.append((path, draft, target))
                with writing(path):
                    _write_draft(draft, target, _encoded(path, content))
        for path in streams:
            try:
                with writing(path):
                    _write_stream(path, _encoded(path, outputs[path]))
            except BrokenPipeError as error:  # `| head` is no reason to lose the other outputs.
                closed_pipe = error
        with signals_deferred():
            for path, draft, target in moves:
                with writing(path):
                    draft.replace(target)
    finally:
        with signals_deferred():
            for _, draft, _ in moves:
                with suppress(OSError):
                    draft.unlink()
    if closed_pipe:
        raise closed_pipe


def _encoded(path: PathLike, content: str | bytes) -> bytes:
    if not isinstance(content, str):
        return content
    data = content.encode(errors="backslashreplace")
    return gzip.compress(data, 6, mtime=0) if os.fspath(path).endswith(".gz") else data


def _write_draft(draft: Path, target: Path, data: bytes) -> None:
    with draft.open("xb") as file:
        with suppress(OSError):  # A new file, or a file system without modes, keeps the default.
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        file.write(data)
        file.flush()
        os.fsync(file.fileno())  # Network file systems report a full disk only here.


def _write_stream(path: PathLike, data: bytes) -> None:
    if not is_standard_output(path):
        with Path(path).open("ab") as file:
            file.write(data)
    elif sys.stdout is None:
        raise OSError(errno.EBADF, "It is closed")
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        rest = memoryview(data)
        # Under PYTHONUNBUFFERED a write may take only a part, or of a non-blocking pipe nothing.
        while rest:
            if not (taken := sys.stdout.buffer.write(rest)):
                select.select([], [sys.stdout], [])
            rest = rest[taken or 0 :]
        sys.stdout.buffer.flush()
    else:  # A notebook, or `contextlib.redirect_stdout`.
        sys.stdout.write(data.decode(errors="replace"))
