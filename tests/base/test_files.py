import errno
import gzip
import os
import signal
from pathlib import Path

import pytest

from stim_insitu._base.errors import InputError
from stim_insitu._base.files import check_outputs, read_text, write_outputs

ENCODINGS = ["utf-8", "utf-8-sig"] + [f"utf-{n}{e}" for n in (16, 32) for e in ("", "-le", "-be")]
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and devices")


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, newline, compress):
    text = "H[café 量子] 0\n\nM 0\n"
    (tmp_path / "é x").write_bytes(compress(text.replace("\n", newline).encode(encoding)))
    assert read_text(tmp_path / "é x") == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (bytes(100), "binary"),
        (bytes(range(256)), "binary"),
        (b"H 0\n# caf\xe9\n", "not UTF-8 text: line 2"),
        (gzip.compress(b"H 0\n" * 100)[:-5], "cut-off or damaged gzip"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    (tmp_path / "x").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "x")


def test_missing_file_and_directory(tmp_path):
    with pytest.raises(InputError, match="nothing does not exist"):
        read_text(tmp_path / "nothing")
    with pytest.raises(InputError, match="is a directory"):
        read_text(tmp_path)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), InputError)],
)
def test_a_failure_on_the_last_output_leaves_all_as_they_were(
    tmp_path, monkeypatch, failure, raised
):
    (tmp_path / "a").write_text("old")
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise failure

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(raised):
        write_outputs({tmp_path / "a": "new", tmp_path / "b": b"new"})
    assert contents(tmp_path) == {"a": "old"}


def test_an_interrupt_between_renames_waits_for_the_last(tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted(draft, target):
        replace(draft, target)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, "replace", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_outputs({tmp_path / "a": "1", tmp_path / "b": "2"})
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == {"a": "1", "b": "2"}


@posix
def test_links_and_modes_survive(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    (tmp_path / "usual").write_text("")
    write_outputs({tmp_path / "link": "new", tmp_path / "fresh": ""})
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "fresh").stat().st_mode == (tmp_path / "usual").stat().st_mode


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_outputs({tmp_path / "pipe": "through"})
    assert os.read(reader, 100) == b"through"
    os.close(reader)
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_standard_output(capsys, name):
    write_outputs({name: "é\n"})
    assert capsys.readouterr().out == "é\n"


def test_text_named_gz_is_compressed(tmp_path):
    write_outputs({tmp_path / "x.dem.gz": "error(0.1) D0\n"})
    assert gzip.decompress((tmp_path / "x.dem.gz").read_bytes()) == b"error(0.1) D0\n"


@posix
@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["in"], "also an input"),
        (["folder/../in"], "also an input"),
        (["soft"], "also an input"),
        (["hard"], "also an input"),
        (["new", "./new"], "the same file"),
        (["-", "/dev/stdout"], "the same file"),
        (["absent/new"], "does not exist"),
        (["folder"], "is a directory"),
        (["absent/"], "is a directory"),
    ],
)
def test_outputs_that_are_refused(tmp_path, monkeypatch, outputs, message):
    monkeypatch.chdir(tmp_path)
    Path("in").write_text("")
    Path("soft").symlink_to("in")
    Path("hard").hardlink_to("in")
    Path("folder").mkdir()
    check_outputs(["new", "-", None, os.devnull, os.devnull], ["in", "-", None])
    with pytest.raises(InputError, match=message):
        check_outputs(outputs, iter(["in"]))
