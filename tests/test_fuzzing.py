"""A quick, seeded run of `fuzzing.py` over every reader, and the kinds of fault that it found."""

import io
import sys
import warnings
import zipfile

import numpy as np
import pytest
import stim

import stim_insitu
from stim_insitu import InputError
from stim_insitu._counts import file
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._model import limits
from stim_insitu._model.rounds import detector_grid
from stim_insitu._shots.registry import FORMATS
from stim_insitu._shots.stream import open_shots

if sys.platform != "linux":
    pytest.skip("The limits on memory need Linux.", allow_module_level=True)

import fuzzing


def test_every_reader_reads_or_refuses(tmp_path):
    readers = fuzzing.cases(tmp_path)
    assert set(FORMATS) - set(readers) == {"tsv", "json"}  # Other names of csv, qiskit and cirq.
    tallies = [fuzzing.fuzz(name, kinds, 40, 0, tmp_path) for name, kinds in readers.items()]
    assert not any(tally["failed"] for tally in tallies)
    assert all(tally["refused"] for tally in tallies)
    assert sum(tally["read"] for tally in tallies) > 50


def _refuse_without_name():
    raise InputError("Something is wrong.")


@pytest.mark.parametrize(
    "fault",
    [
        lambda: [][0],
        lambda: warnings.warn("overflow", RuntimeWarning, stacklevel=1),
        lambda: np.empty(2 << 30, np.uint8),
        lambda: any(False for _ in range(10**10)),
        _refuse_without_name,
    ],
)
def test_a_faulty_reader_fails(fault, tmp_path, monkeypatch):
    def read(path):
        return path.stem == "valid" or fault()

    monkeypatch.setattr(fuzzing, "CPU_SECONDS", 0.2)
    monkeypatch.setattr(fuzzing.faulthandler, "dump_traceback_later", lambda *_, **__: None)
    assert fuzzing.fuzz("x", [("txt", [b"0 1"], read, None)], 1, 0, tmp_path) == {"failed": 1}


def _with_qubit(index):
    return stim.Circuit(str(fuzzing.LONG).replace("R 0 1", f"R {index} 0 1", 1))


def test_unused_qubit_indices_do_not_change_the_fold():
    plans = [plan_for(c, None, "on") for c in (fuzzing.LONG, _with_qubit(100_000))]
    assert plans[0].model.fold.period == plans[1].model.fold.period


def test_qubit_indices_past_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1 << 30)
    huge = _with_qubit(2**24 - 1)
    leaky = stim.Circuit("I_ERROR[leakage=gate](0.1) 0") + huge
    raw = np.zeros((1, huge.num_measurements), bool)
    for work in (
        lambda: plan_for(huge, None, "on"),
        lambda: plan_for(huge, None, "off"),
        lambda: stim_insitu.sample(leaky, 1),
        lambda: open_shots(_with_qubit(10**6), raw, measurements=True).read_all(),
    ):
        with pytest.raises(InputError, match="number the qubits from 0 up"):
            work()


def test_counts_that_inflate_past_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(file, "machine_memory", lambda: 1 << 20)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", b" " * 10**6)
    with pytest.raises(InputError, match="x unpacks to 1,000,000 bytes"):
        file.from_bytes(buffer.getvalue(), "x")


def test_coordinates_that_would_overflow_are_not_used():
    assert detector_grid(stim.DetectorErrorModel("detector(1e308, 0) D0")) is None


@pytest.mark.parametrize("text", ["2.0; qreg q[1]; U(0, 0, 0) q[{}];", "2.{};"])
def test_numbers_that_make_qiskit_panic_are_refused(text):
    with pytest.raises(InputError, match=r"too large|cannot read"):
        stim_insitu.from_qiskit(f"OPENQASM {text.format('9' * 30)}")
