"""How kernels are compiled, and where their machine code is kept.

Numba's own `cache=True` has two faults here. It writes into the package's folder, which pip then
cannot remove and which hides the next install. And it watches only a kernel's own file, so it
loads stale code when a kernel or constant in another file has changed.

So each module's kernels get a folder in the user's cache, named by a hash of all the source that
the module imports. The classes below apply to our kernels alone, and change no setting of Numba's.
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
from numba.core import caching
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
# A module within the package, and the names taken from it. Ruff refuses relative imports.
_IMPORT = re.compile(r"^ *(?:from|import) stim_insitu\.([\w.]+)(?: import (\([^)]*\)|.*))?", re.M)
# A cache that is read-only, full or damaged costs only the time to compile again.
_CACHE_FAILURES = (OSError, EOFError, pickle.UnpicklingError)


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


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _KernelCacheFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole library of implementations, which only a compiler
        # needs. That takes longer than a small fit. Machine code needs only the runtime.
        rtsys.initialize(context)
        with suppress(*_CACHE_FAILURES):
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*_CACHE_FAILURES):
            super().save_overload(signature, compiled)
