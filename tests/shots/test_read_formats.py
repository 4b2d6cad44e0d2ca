"""The readers against Stim's own writers."""

import gzip
import io
import os
import pickle
import sys
import tempfile
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from outside_data import SYCAMORE, outside

from stim_insitu._base.errors import InputError, InsituWarning
from stim_insitu._shots import formats, layout
from stim_insitu._shots.shards import shards
from stim_insitu._shots.stream import ShotFiles, open_shots

FORMATS = ["01", "b8", "r8", "ptb64", "hits", "dets"]


def model(detectors, observables=0):
    logical = f"\nlogical_observable L{observables - 1}" if observables else ""
    return stim.DetectorErrorModel(f"detector D{detectors - 1}{logical}")


def bits(shots, width, seed=0, density=0.1):
    return np.random.default_rng(seed).random((shots, width)) < density


def pack(data):
    return np.packbits(data, axis=1, bitorder="little")


def write(path, data, format=None, **counts):
    counts = counts or {"num_detectors": data.shape[1]}
    stim.write_shot_data_file(data=data, path=path, format=format or path.suffix[1:], **counts)
    return path


def events(source, shots, **options):
    return open_shots(source, shots, **options).read_all().detection_events


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes small files span many blocks and batches."""
    monkeypatch.setattr(layout, "BATCH_BYTES", 1)
    monkeypatch.setattr(formats, "_SPARSE_BLOCK", 37)
    monkeypatch.setattr(formats, "_DENSE_BLOCK", 101)


@pytest.mark.filterwarnings("ignore:.*empty line")
@pytest.mark.parametrize("format", FORMATS)
@given(
    detectors=st.integers(1, 70) | st.sampled_from([254, 255, 256, 509, 510, 511, 1000]),
    observables=st.integers(0, 17),
    shots=st.integers(1, 200),
    density=st.sampled_from([0, 0.002, 0.1, 0.5, 1]),
    seed=st.integers(0, 2**32),
)
def test_round_trip_with_appended_observables(format, detectors, observables, shots, density, seed):
    shots = -(-shots // 64) * 64 if format == "ptb64" else shots
    data = bits(shots, detectors + observables, seed, density)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"x.{format}")
        write(path, data, num_detectors=detectors, num_observables=observables)
        files = ShotFiles(path, appended_observables=True)
        batch = open_shots(model(detectors, observables), files).read_all()
    np.testing.assert_array_equal(batch.detection_events, pack(data[:, :detectors]))
    if observables:
        np.testing.assert_array_equal(batch.observable_flips, pack(data[:, detectors:]))
    else:
        assert batch.observable_flips is None


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("obs_format", ["01", "r8", "hits"])
def test_several_files_give_even_batches_in_order(tmp_path, small_blocks, format, obs_format):
    data, flips = bits(1920, 21), bits(1920, 3, seed=1)
    paths = [write(tmp_path / f"{i}.{format}", data[i : i + 640]) for i in (0, 640, 1280)]
    obs = write(tmp_path / f"obs.{obs_format}", flips, num_observables=3)
    stream = open_shots(model(21, 3), ShotFiles(paths, obs_path=obs))
    assert stream.num_shots == (1920 if format in ("b8", "ptb64") else None)
    batches = list(stream.batches())
    assert [len(batch) for batch in batches] == [512, 512, 512, 384]
    assert all(batch.detection_events.flags.c_contiguous for batch in batches)
    assert stream.num_shots == 1920
    np.testing.assert_array_equal(stream.read_all().detection_events, pack(data))
    np.testing.assert_array_equal(stream.read_all().observable_flips, pack(flips))


SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "cr_cr_lf": lambda text: text.replace("\n", "\r\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16_le": lambda text: text.encode("utf-16-le"),
    "utf16_be": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "spaces": lambda text: text.replace("\n", " \t \n").encode(),
    "blank_lines": lambda text: (text + "\n \n").encode(),
    "no_last_newline": lambda text: text[:-1].encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("format", ["01", "hits", "dets"])
@pytest.mark.parametrize("saved", SAVED)
def test_text_reads_the_same_however_it_was_saved(tmp_path, small_blocks, format, saved):
    data = bits(600, 13)
    data[0], data[-1] = False, True
    path = write(tmp_path / f"café shots.{format}", data)
    path.write_bytes(SAVED[saved](path.read_text()))
    found = events(model(13, 1), path, observable_flips=np.zeros(600, bool))
    np.testing.assert_array_equal(found, pack(data))


def test_empty_last_lines_of_hits_are_shots_with_a_warning_if_out_of_place(tmp_path):
    path = tmp_path / "x.hits"
    path.write_text("1\n\n" * 30)
    assert len(events(model(3), path)) == 60
    path.write_text("1\n" * 30 + "\n")
    with pytest.warns(InsituWarning, match="ends in 1 empty line"):
        assert len(events(model(3), path)) == 31
    assert len(events(model(3, 1), path, observable_flips=np.zeros(30, bool))) == 30
    assert len(events(model(3, 1), path, observable_flips=np.zeros(31, bool))) == 31
    with pytest.raises(InputError, match="holds 31 shots, but observable_flips holds 29"):
        events(model(3, 1), path, observable_flips=np.zeros(29, bool))


@pytest.mark.parametrize(("format", "text"), [("hits", "1,1,2\n"), ("dets", "shot D1 D1 D2\n")])
def test_repeated_entries_mean_what_they_mean_to_stim(tmp_path, format, text):
    path = tmp_path / f"x.{format}"
    path.write_text(text)
    expected = stim.read_shot_data_file(path=path, format=format, num_detectors=3, bit_packed=True)
    np.testing.assert_array_equal(events(model(3), path), expected)


def test_observables_in_dets_are_skipped_unless_asked_for(tmp_path):
    path = tmp_path / "x.dets"
    path.write_text("shot L0 D1\nshot\n")
    batch = open_shots(model(3, 1), path).read_all()
    assert batch.detection_events.tolist() == [[2], [0]]
    assert batch.observable_flips is None


@pytest.mark.parametrize("format", FORMATS)
def test_gzip_takes_its_format_from_the_inner_extension(tmp_path, format):
    data = bits(128, 19)
    zipped = tmp_path / f"x.{format}.gz"
    zipped.write_bytes(gzip.compress(write(tmp_path / f"x.{format}", data).read_bytes()))
    np.testing.assert_array_equal(events(model(19), zipped), pack(data))
    zipped.write_bytes(zipped.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut-off or damaged gzip"):
        events(model(19), zipped)


def test_b8_that_starts_like_gzip_is_b8(tmp_path):
    (tmp_path / "x.b8").write_bytes(b"\x1f\x8b\x08" + bytes(297))
    assert events(model(24), tmp_path / "x.b8")[0].tolist() == [0x1F, 0x8B, 0x08]


@pytest.mark.parametrize("format", FORMATS)
def test_standard_input_is_read_once_unless_replayed(tmp_path, monkeypatch, format):
    data = bits(64 * 500, 77)
    raw = write(tmp_path / f"x.{format}", data).read_bytes()
    (tmp_path / "spool").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spool"))
    for replay in (False, True):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
        stream = open_shots(model(77), ShotFiles("-", format=format), replay=replay)
        np.testing.assert_array_equal(events(model(77), stream), pack(data))
        if replay:
            np.testing.assert_array_equal(events(model(77), stream), pack(data))
        else:
            with pytest.raises(InputError, match="read already"):
                stream.read_all()
    del stream
    assert not list((tmp_path / "spool").iterdir())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_named_pipe(tmp_path):
    data, pipe = pack(bits(50_000, 77)), tmp_path / "pipe.b8"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=(data.tobytes(),), daemon=True)
    writer.start()
    np.testing.assert_array_equal(events(model(77), pipe), data)
    writer.join()


def test_memory_is_bounded_though_rows_are_wide_and_empty(tmp_path):
    (tmp_path / "x.hits").write_text("\n" * 100_000 + "7\n")
    tracemalloc.start()
    try:
        total = sum(map(len, open_shots(model(16_000), tmp_path / "x.hits").batches()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == 100_001
    assert peak < 20e6  # All the rows take 200 MB.


@pytest.mark.parametrize("format", FORMATS)
def test_measurements_and_sweeps(tmp_path, small_blocks, format):
    circuit = stim.Circuit("""
        X 1
        CX sweep[0] 0 sweep[1] 2
        M 0 1 2
        DETECTOR rec[-3]
        DETECTOR rec[-2]
        OBSERVABLE_INCLUDE(0) rec[-1]
    """)
    raw, sweeps = bits(1280, 3, density=0.5), bits(1280, 2, seed=1, density=0.5)
    files = ShotFiles(
        write(tmp_path / f"m.{format}", raw, num_measurements=3),
        measurements=True,
        sweep_path=write(tmp_path / f"s.{format}", sweeps, num_measurements=2),
    )
    for stream in (
        open_shots(circuit, files),
        open_shots(circuit, raw, measurements=True, sweep_bits=sweeps),
    ):
        batch = stream.read_all()
        expected = np.stack([raw[:, 0] ^ sweeps[:, 0], ~raw[:, 1]], axis=1)
        np.testing.assert_array_equal(batch.detection_events, pack(expected))
        np.testing.assert_array_equal(batch.observable_flips, pack(raw[:, 2:] ^ sweeps[:, 1:]))


def test_sycamore_measurements_give_its_detection_events():
    folder = outside("sycamore", SYCAMORE[0])
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    files = ShotFiles(folder / "measurements.b8", measurements=True, sweep_path=folder / "sweep.b8")
    batch = open_shots(circuit, files).read_all()
    assert batch.detection_events.tobytes() == (folder / "detection_events.b8").read_bytes()
    flips = [int(line) for line in (folder / "obs_flips_actual.01").read_text().split()]
    assert batch.observable_flips[:, 0].tolist() == flips


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("obs_format", [None, *FORMATS])
def test_shards_hold_each_shot_once(tmp_path, format, obs_format):
    data, flips = bits(448, 21), bits(448, 2, seed=1)
    parts = [data[:320], data[:0], data[320:]]
    paths = [write(tmp_path / f"{i}.{format}", part) for i, part in enumerate(parts)]
    obs = obs_format and write(tmp_path / f"obs.{obs_format}", flips, num_observables=2)
    files = pickle.loads(pickle.dumps(ShotFiles(paths, obs_path=obs)))
    pieces = pickle.loads(pickle.dumps(shards(model(21, 2), files, shots_per_shard=100)))
    assert len(pieces) == {"b8": 6, "ptb64": 4}.get(format, 2)
    batches = [open_shots(model(21, 2), piece).read_all() for piece in pieces]
    np.testing.assert_array_equal(np.vstack([b.detection_events for b in batches]), pack(data))
    if obs:
        np.testing.assert_array_equal(np.vstack([b.observable_flips for b in batches]), pack(flips))


def test_a_shard_of_a_file_that_shrank_is_refused(tmp_path):
    path = write(tmp_path / "x.b8", bits(200, 8))
    last = shards(model(8), ShotFiles(path), shots_per_shard=100)[-1]
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match="gave 50 of 100 shots"):
        events(model(8), last)


def test_arrays_of_every_kind_agree():
    data = bits(700, 11)
    frozen = pack(data)
    frozen.flags.writeable = False
    for shots in (data, data.astype(np.int64), data.tolist(), np.asfortranarray(data)):
        np.testing.assert_array_equal(events(model(11), shots), pack(data))
    for shots in (frozen, np.asfortranarray(frozen)):
        stream = open_shots(model(11, 2), shots, bit_packed=True, observable_flips=data[:, :2])
        (batch,) = stream.batches()
        assert batch.detection_events.flags.c_contiguous
        assert batch.detection_events.flags.writeable
        np.testing.assert_array_equal(batch.detection_events, frozen)
        np.testing.assert_array_equal(batch.observable_flips, pack(data[:, :2]))


def test_very_long_shots_come_in_small_batches():
    dem = stim.DetectorErrorModel("error(0.1) D399999")
    shots = np.random.default_rng(0).integers(0, 256, (150, 50_000), np.uint8)
    batches = [b.detection_events for b in open_shots(dem, shots, bit_packed=True).batches()]
    assert list(map(len, batches)) == [64, 64, 22] and np.array_equal(np.vstack(batches), shots)
