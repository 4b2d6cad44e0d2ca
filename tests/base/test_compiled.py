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
    assert len(list(tmp_path.glob("chosen/stim-insitu/*/*.kernel"))) == 2
    assert not (tmp_path / "usual").exists()
    inner, outer = sorted(tmp_path.glob("chosen/stim-insitu/*/*.kernel"))
    outer.write_bytes(inner.read_bytes())  # Valid code, which would give 1.
    inner.write_bytes(inner.read_bytes()[:-100])
    assert run(package, **variables) == (2, False)
    assert run(package, **variables) == (2, True)


def test_no_damaged_entry_is_loaded(tmp_path):
    entries = compiled._CheckedEntries(tmp_path, "kernel")
    entries.save("other", "its code")
    (other,) = tmp_path.iterdir()
    entries.save("key", "code")
    (file,) = set(tmp_path.iterdir()) - {other}
    whole = file.read_bytes()
    assert entries.load("key") == "code"
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    for damaged in (b"", whole[:-1], whole + b"x", os.urandom(500), other.read_bytes(), *flipped):
        file.write_bytes(damaged)
        assert entries.load("key") is None
    file.unlink()
    file.mkdir()
    assert entries.load("key") is None
    with pytest.raises(OSError):
        entries.save("key", "code")
    assert set(tmp_path.iterdir()) == {file, other}


def test_kernels_run_where_no_cache_can_be_written(package, tmp_path):
    (tmp_path / "file").touch()  # Unlike a read-only folder, this stops root too.
    assert run(package, XDG_CACHE_HOME=tmp_path / "file") == (2, False)
    assert not list(tmp_path.rglob("*.kernel"))
