"""What the tests of count, fit and analyze share: a folder of inputs, and a way to run commands."""

import io
import json
import sys
from pathlib import Path

import pytest
import stim

from stim_insitu import main, simulate_device

CIRCUIT = stim.Circuit.generated(
    "surface_code:rotated_memory_z",
    distance=3,
    rounds=3,
    after_clifford_depolarization=0.005,
    before_measure_flip_probability=0.005,
)
DEVICE = simulate_device(CIRCUIT, seed=1)
SHOTS = 64 * 100
RAW = DEVICE.compile_sampler(seed=1).sample(SHOTS)
EVENTS, FLIPS = CIRCUIT.compile_m2d_converter().convert(measurements=RAW, separate_observables=True)

_READOUT = "M 0\nDETECTOR rec[-1]\n"
# A model's text, and what the message must say of it.
BAD_CIRCUITS = [
    (_READOUT, "has no noise"),
    ("X_ERROR(0.1) 0\nM 0\n", "has no detectors"),
    (f"H 0\nX_ERROR(0.1) 0\n{_READOUT}", "non-deterministic"),
    ("name,value\na,1\n", "bad.stim is not a Stim circuit: line 1"),
    ("error(0.1) D0\n", "Pass it with --dem"),
    ("\0\1\2\3", "bad.stim holds binary data"),
    ("", "bad.stim is empty"),
    (f"REPEAT 1000000000 {{\nX_ERROR(0.1) 0\n{_READOUT}}}\n", "too large"),
]


def save(name, bits=EVENTS, **sizes):
    sizes = sizes or {"num_detectors": bits.shape[1]}
    stim.write_shot_data_file(data=bits, path=name, format=name.split(".")[-1], **sizes)
    return name


def strict_json(name):
    return json.loads(Path(name).read_text(), parse_constant=pytest.fail)


class Shell:
    """Runs commands in a folder that holds c.stim, c.dem and a.b8."""

    def __init__(self, folder, monkeypatch, capture):
        self._folder, self._monkeypatch, self._capture = folder, monkeypatch, capture
        monkeypatch.chdir(folder)
        CIRCUIT.to_file("c.stim")
        CIRCUIT.detector_error_model(decompose_errors=True).to_file("c.dem")
        save("a.b8")

    def __call__(self, line, *, stdin=b"", status=0):
        """Standard output as bytes, and standard error as text."""
        self._monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        found = main(command_line_args=line.split() if isinstance(line, str) else line)
        out, err = self._capture.readouterr()
        assert found == status, err
        return out, err.decode()

    def refuses(self, line, cause):
        """Exit status 2, the cause, and no file made or changed."""

        def files():
            return {path.name: path.read_bytes() for path in self._folder.iterdir()}

        before = files()
        out, err = self(line, status=2)
        assert err.startswith("error: ") and cause in err, err
        assert not out and files() == before
