"""Where machine code is kept, seen from fresh processes that use a small copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from stim_insitu._base import compiled

pytestmark = pytest.mark.slow

_INNER = """
from stim_insitu._base.compiled import kernel

@kernel
def inner():
    return {}
"""
_OUTER = """
from stim_insitu._base.compiled import kernel
from stim_insitu._base.inner import inner

@kernel
def outer():
    return inner() + 1
"""
_USER = """
import numba
before = numba.config.CACHE_DIR
from stim_insitu._base.outer import outer
print(outer(), len(outer.stats.cache_hits))
assert numba.config.CACHE_DIR == before

@numba.njit(cache=True)
def own():
    pass

assert "stim-insitu" not in own.stats.cache_path
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "site" / "stim_insitu" / "_base"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    (folder / "__init__.py").touch()
    shutil.copy(compiled.__file__, folder)
    (folder / "inner.py").write_text(_INNER.format(1))
    (folder / "outer.py").write_text(_OUTER)
    (tmp_path / "site" / "user.py").write_text(_USER)
    return folder


def run(package, **variables):
    """The outer kernel's value, and whether it came from the cache."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    environment.update({name: str(value) for name, value in variables.items()})
    command = [sys.executable, "-B", package.parents[1] / "user.py"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    value, hits = map(int, done.stdout.split())
    return value, bool(hits)


def test_code_is_cached_outside_the_package_and_never_stale(package, tmp_path):
    files = set(package.parent.rglob("*"))
    cache = tmp_path / "cache"
    assert run(package, XDG_CACHE_HOME=cache) == (2, False)
    assert run(package, XDG_CACHE_HOME=cache) == (2, True)
    (package / "inner.py").write_text(_INNER.format(5))
    assert run(package, XDG_CACHE_HOME=cache) == (6, False)
    assert set(package.parent.rglob("*")) == files


def test_numbas_variable_chooses_the_folder_and_damage_is_harmless(package, tmp_path):
    variables = {"NUMBA_CACHE_DIR": tmp_path / "chosen", "XDG_CACHE_HOME": tmp_path / "usual"}
    run(package, **variables)
    files = list(tmp_path.glob("chosen/stim-insitu/*/*.nbi"))
    assert len(files) == 2
    assert not (tmp_path / "usual").exists()
    for file in files:
        file.write_bytes(b"")
    assert run(package, **variables) == (2, False)


def test_kernels_run_where_no_cache_can_be_written(package, tmp_path):
    (tmp_path / "file").touch()  # Unlike a read-only folder, this stops root too.
    assert run(package, XDG_CACHE_HOME=tmp_path / "file") == (2, False)
    assert not list(tmp_path.rglob("*.nbi"))
