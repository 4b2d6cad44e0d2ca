"""Leaky shots from `deltakit-stim`, a simulator that shares no code with this package.

Its leaked qubits depolarize their partners. It is a fork of Stim, so it runs in a process of its
own: `DELTAKIT_PYTHON` may name the Python of an environment with `deltakit-stim` and `numpy`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

_SAMPLE = """
import sys, deltakit_stim, numpy
folder, shots, seed = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
def read(name):
    return deltakit_stim.Circuit(open(f"{folder}/{name}.stim").read())
sampler = read("leaky").compile_detector_sampler(seed=seed)
events, flips = sampler.sample(shots, separate_observables=True)
heralds = read("heralded").compile_detector_sampler(seed=seed + 1).sample(min(shots, 50_000))
numpy.savez(f"{folder}/shots.npz", events=events, flips=flips, leaked=heralds.mean(axis=0))
"""


class LeakyShots(NamedTuple):
    events: np.ndarray
    flips: np.ndarray
    population: np.ndarray  # Each qubit's share of TICKs leaked, counted from perfect heralds.


def _text(circuit, gate, seepage, heralded):
    """The circuit with leaking after each two-qubit gate, and return after measurements too."""
    size, lines = circuit.num_qubits, []
    for op in circuit.flattened():
        data = stim.gate_data(op.name)
        if not (heralded and op.name in ("DETECTOR", "OBSERVABLE_INCLUDE")):
            lines.append(str(op))
        pair = data.is_unitary and data.is_two_qubit_gate
        if pair or data.produces_measurements:
            for qubit in (target.value for target in op.targets_copy()):
                lines.append(f"RELAX({seepage[qubit]}) {qubit}")
                lines += [f"LEAKAGE({gate[qubit]}) {qubit}"] * pair
        if heralded and op.name == "TICK":
            lines.append(f"HERALD_LEAKAGE_EVENT {' '.join(map(str, range(size)))}")
            lines += [f"DETECTOR rec[{qubit - size}]" for qubit in range(size)]
    return "\n".join(lines)


def deltakit_shots(circuit, shots, *, gate, seepage, seed=0):
    """Shots of a noisy circuit whose qubits leak and return with these chances, one a qubit."""
    gate, seepage = (np.broadcast_to(p, circuit.num_qubits) for p in (gate, seepage))
    with tempfile.TemporaryDirectory() as folder:
        for name in ("leaky", "heralded"):
            Path(folder, f"{name}.stim").write_text(_text(circuit, gate, seepage, name != "leaky"))
        python = os.environ.get("DELTAKIT_PYTHON", sys.executable)
        if subprocess.run([python, "-c", _SAMPLE, folder, str(shots), str(seed)]).returncode:
            raise SystemExit("Install deltakit-stim, or set DELTAKIT_PYTHON to a Python with it.")
        with np.load(Path(folder, "shots.npz")) as found:
            population = found["leaked"].reshape(-1, circuit.num_qubits).mean(axis=0)
            return LeakyShots(found["events"], found["flips"], population)


def uneven_rates(circuit, seed=0):
    """`gate` and `seepage` at which data qubits are leaked about 0.1% to 2% of the time."""
    rng = np.random.default_rng(seed)
    gate = np.exp(rng.uniform(np.log(1e-4), np.log(2e-3), circuit.num_qubits))
    return {"gate": gate, "seepage": rng.uniform(0.05, 0.1, circuit.num_qubits)}
