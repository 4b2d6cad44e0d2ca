"""Inputs that are too deep or too large are refused by name, before they cost much."""

import gzip
import io
import sys
import tracemalloc
import zipfile

import pytest
import stim
from circuit_files import read_circuit

import stim_insitu
from stim_insitu import InputError
from stim_insitu._base import files
from stim_insitu._base.stim_text import MAX_NESTING, circuit_text, read_dem
from stim_insitu._counts import file as counts_file

ROUND, ERROR = "X_ERROR(0.1) 0\nMR 0\nDETECTOR rec[-1]\n", "error(0.1) D0\n"


def nested(body, depth, between="\n"):
    return f"REPEAT 1 {{{between}" * depth + body + f"}}{between}" * depth


@pytest.mark.parametrize(("read", "body"), [(read_circuit, ROUND), (read_dem, ERROR)])
@pytest.mark.parametrize("between", ["\n", "", " # }\n"])
def test_deep_files(tmp_path, read, body, between):
    for depth in (MAX_NESTING + 1, 100_000):
        (tmp_path / "deep").write_text(nested(body, depth, between))
        with pytest.raises(InputError, match="deep has REPEAT blocks nested more than 100"):
            read(tmp_path / "deep")
    (tmp_path / "deep").write_text(nested(body, MAX_NESTING))
    assert stim_insitu.analyze(read(tmp_path / "deep")).num_classes == 1


def test_braces_in_tags_and_comments_and_blocks_in_a_row_are_no_nesting(tmp_path):
    (tmp_path / "c").write_text("REPEAT[{] 2 { # {\nH[#{] 0\n}\n" * 200)
    assert len(read_circuit(tmp_path / "c")) == 200
    (tmp_path / "c").write_text("REPEAT[}#] 2 {\n" * 200 + "}\n" * 200)
    with pytest.raises(InputError, match="nested"):
        read_circuit(tmp_path / "c")


JOBS = {
    "analyze": stim_insitu.analyze,
    "fit": lambda source: stim_insitu.fit(source, [[0]]),
    "unrolled fit": lambda source: stim_insitu.fit(source, [[0]], fold="off"),
    "check": lambda source: stim_insitu.check(source, [[0]]),
    "count": lambda source: stim_insitu.count(source, [[0]]),
    "predict": stim_insitu.predict,
    "simulate_device": stim_insitu.simulate_device,
}
CIRCUIT_JOBS = {
    "annotate": stim_insitu.annotate,
    "add_noise": lambda source: stim_insitu.add_noise(source, noise="uniform", p=0.1),
    "sample": lambda source: stim_insitu.sample(source, 1),
    "count_flags": lambda source: stim_insitu.count_flags(source, [[0]]),
    "circuit_text": circuit_text,
}


@pytest.mark.parametrize("name", [*JOBS, *CIRCUIT_JOBS])
def test_deep_objects(name):
    sources = [stim.Circuit(nested(ROUND + "OBSERVABLE_INCLUDE(0) rec[-1]\n", 1100))]
    if name in JOBS:
        sources.append(stim.DetectorErrorModel(nested("error(0.1) D0 L0\n", 1100)))
    for source in sources:
        with pytest.raises(InputError, match="nested more than 100"):
            (JOBS | CIRCUIT_JOBS)[name](source)


def test_a_gzip_file_is_unpacked_only_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_STREAM_BYTES", 2 << 20)
    member = gzip.compress(b"H 0\n" * (1 << 18))
    (tmp_path / "c.gz").write_bytes(member * 2)
    assert len(files.read_text(tmp_path / "c.gz")) == 2 << 20
    # Reading to the end would meet the damage first.
    (tmp_path / "c.gz").write_bytes(member * 5000 + b"damaged")
    with pytest.raises(InputError, match=r"c\.gz unpacks to more than 2 MiB.*gunzip"):
        read_circuit(tmp_path / "c.gz")


def test_long_pipes_and_files(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_STREAM_BYTES", 10)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 20)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"H 0\n" * 3)))
    with pytest.raises(InputError, match="standard input holds more than"):
        read_circuit("-")
    (tmp_path / "c").write_text("H 0\n" * 3)
    assert len(read_circuit(tmp_path / "c")) == 1
    (tmp_path / "c").write_text("H 0\n" * 6)
    with pytest.raises(InputError, match="and the limit"):
        read_circuit(tmp_path / "c")


def test_a_member_of_counts_is_unpacked_no_further_than_it_says():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", bytes(20 << 20))
        archive.getinfo("header.json").file_size = 100
    tracemalloc.start()
    with pytest.raises(InputError, match="damaged"):
        counts_file.from_bytes(data.getvalue(), "big")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20
