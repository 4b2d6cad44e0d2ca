"""How kernels are compiled, and where their machine code is kept.

Numba's own `cache=True` has two faults here. It writes into the package's folder, which pip then
cannot remove and which hides the next install. And it watches only a kernel's own file, so it
loads stale code when a kernel or constant in another file has changed.

So each module's kernels get a folder in the user's cache, named by a hash of all the source that
the module imports. Each entry carries a checksum, since Numba would run damaged machine code, or
that of another kernel. The classes below apply to our kernels alone, and change no setting of
Numba's.
"""

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
# A module within the package, and the names taken from it. Ruff refuses relative imports.
_IMPORT = re.compile(r"^ *(?:from|import) stim_insitu\.([\w.]+)(?: import (\([^)]*\)|.*))?", re.M)


def kernel(function: _Function) -> _Function:
    """Compiles a function on first use, caches it on disk, and lets threads run it side by side."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(OSError, RuntimeError):  # No source files, or no home folder.
        compiled._cache = _KernelCache(function)
    return cast(_Function, compiled)


def _cache_root() -> Path:
    """The folder `stim-insitu` in NUMBA_CACHE_DIR, or else in the user's cache folder."""
    if numba.config.CACHE_DIR:
        base = Path(numba.config.CACHE_DIR).absolute()
    elif Path(os.environ.get("XDG_CACHE_HOME", "")).is_absolute():
        base = Path(os.environ["XDG_CACHE_HOME"])
    elif sys.platform == "win32":
        base = Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    elif sys.platform == "darwin":
        base = Path.home() / "Library" / "Caches"
    else:
        base = Path.home() / ".cache"
    return base / "stim-insitu"


def _imported_files(source: str) -> list[Path]:
    """The package's files that a module's source imports."""
    files = []
    for module, names in _IMPORT.findall(source):
        path = _PACKAGE.joinpath(*module.split("."))
        files += [path.with_suffix(".py"), path / "__init__.py"]
        files += [path / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [file for file in files if file.is_file()]


@cache
def _source_hash(file: Path) -> str:
    """A hash of a file, of all that it imports from the package, and of the compiler's version."""
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    files = [file]
    for each in files:  # The list grows as imports are found.
        source = each.read_text(encoding="utf-8")
        digest.update(source.encode() + b"\0")
        files += [new for new in dict.fromkeys(_imported_files(source)) if new not in files]
    return digest.hexdigest()[:20]


class _CacheLocator:
    """Tells Numba where one kernel is cached. The methods are those of Numba's own locators."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file = file  # Numba's warnings read this.
        self._line = function.__code__.co_firstlineno
        self._hash = _source_hash(Path(file))
        module = function.__module__.removeprefix("stim_insitu.")
        self._folder = _cache_root() / f"{module}-{self._hash}"

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_CacheLocator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._hash

    def get_disambiguator(self) -> str:
        return str(self._line)


class _KernelCacheFiles(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_CacheLocator,)


class _CheckedEntries:
    """Stands in for Numba's index and data files, with one file for each signature of a kernel.

    A file is a SHA-256 of its own place and content, and then that content.
    """

    def __init__(self, folder: Path, kernel_name: str) -> None:
        self._folder, self._kernel_name = folder, kernel_name

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:20]
        return self._folder / f"{self._kernel_name}.{digest}.kernel"

    @staticmethod
    def _checksum(path: Path, content: bytes) -> bytes:
        return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + content).digest()

    def load(self, key: object) -> Any:
        path = self._path(key)
        stored = path.read_bytes() if path.is_file() else b""
        checksum, content = stored[:32], stored[32:]
        if checksum != self._checksum(path, content):
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == key else None  # Two types may print alike.

    def save(self, key: object, code: object) -> None:
        path, content = self._path(key), serialize.dumps((key, code))
        draft = path.with_suffix(f".{os.urandom(6).hex()}.tmp")
        try:
            draft.write_bytes(self._checksum(path, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._kernel_name}.*.kernel"):
            path.unlink(missing_ok=True)


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Whatever goes wrong with it costs only the time to compile again."""

    _impl_class = _KernelCacheFiles

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedEntries(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole library of implementations, which only a compiler
        # needs. That takes longer than a small fit. Machine code needs only the runtime.
        rtsys.initialize(context)
        with suppress(Exception):
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)
