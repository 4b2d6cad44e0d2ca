"""Whether a surface code from Qiskit or Cirq leads to the one coupler that was made bad.

Usage: python benchmarks/bad_coupler.py cirq | FAKE_BACKEND [RUNS [SHOTS]]

FAKE_BACKEND is a class of `qiskit_ibm_runtime.fake_provider`, such as FakeSherbrooke. These are
stored calibrations, and need no account or network.
"""

import html
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import cirq
import numpy as np
import stimcirq
from qiskit import transpile
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import RuntimeEncoder, fake_provider

import stim_insitu

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from outside_circuits import cirq_memory, qiskit_memory

# The total probability of the Pauli errors that are added to each gate of the bad coupler.
ADDED = 0.05


def on_aer(name, seed, shots, folder):
    """The converted circuit, the saved result, and the bad coupler."""
    backend = getattr(fake_provider, name)()
    circuit, _ = qiskit_memory(resets="reset" in backend.target and seed % 2 == 0)
    # Aer's stabilizer method refuses the angles that higher levels leave.
    native = transpile(circuit, backend, optimization_level=1, seed_transpiler=seed)
    for index, op in enumerate(list(native.data)):  # It even refuses their rounding errors.
        if op.name == "rz":
            angle = round(op.params[0] / (np.pi / 2)) * np.pi / 2
            native.data[index] = op.replace(params=[angle])
    used = {(op.name, tuple(native.find_bit(q).index for q in op.qubits)) for op in native.data}
    couplers = sorted({tuple(sorted(on)) for gate, on in used if gate in ("cz", "ecr", "cx")})
    bad = couplers[np.random.default_rng(seed).integers(len(couplers))]
    noise = NoiseModel()
    for gate, on, error in basic_device_gate_errors(
        target=backend.target, thermal_relaxation=False
    ):
        if (gate, tuple(on)) in used:
            if tuple(sorted(on)) == bad:
                error = error.compose(depolarizing_error(ADDED * 16 / 15, 2))
            noise.add_quantum_error(error, gate, on)
    for on, error in basic_device_readout_errors(target=backend.target):
        if ("measure", tuple(on)) in used:
            noise.add_readout_error(error, on)
    options = {"method": "stabilizer", "noise_model": noise, "max_parallel_threads": 1}
    sampler = SamplerV2(seed=seed, options={"backend_options": options})
    path = Path(folder) / "job.json"
    path.write_text(json.dumps(sampler.run([native], shots=shots).result(), cls=RuntimeEncoder))
    return stim_insitu.from_qiskit(native, backend=backend, original=circuit), path, bad


def on_cirq(seed, shots, folder):
    """The same, for a device whose noise is not the prior's."""
    circuit, random = cirq_memory(), np.random.default_rng(seed)
    pairs = sorted(
        {tuple(sorted(op.qubits)) for op in circuit.all_operations() if op.gate == cirq.CZ}
    )
    rates = dict(zip(pairs, 0.005 * random.lognormal(0, 0.3, len(pairs)), strict=True))
    bad = pairs[random.integers(len(pairs))]
    rates[bad] += ADDED

    def noisy(op):
        if op.gate == cirq.CZ:
            return [op, cirq.depolarize(rates[tuple(sorted(op.qubits))], 2)(*op.qubits)]
        if cirq.is_measurement(op):
            return [cirq.bit_flip(0.01).on_each(op.qubits), op]
        return [op, cirq.depolarize(0.001).on_each(op.qubits)]

    device = cirq.Circuit(map(noisy, circuit.all_operations()))
    path = Path(folder) / "result.json"
    cirq.to_json(stimcirq.StimSampler().run(device, repetitions=shots), path)
    model = stim_insitu.from_cirq(circuit, noise="si1000", p=0.003)
    return model, path, tuple(100 * qubit.row + qubit.col for qubit in bad)


def main(name, runs=4, shots=2000):
    for seed in range(1, int(runs) + 1):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            given = (seed, int(shots), folder)
            model, path, bad = on_cirq(*given) if name == "cirq" else on_aer(name, *given)
            result = stim_insitu.fit(model, path)
            page = stim_insitu.report(result)
        first = re.search(r"<td.*?</tr>", page[page.index("What to retune") :], re.DOTALL)[0]
        words = " ".join(html.unescape(re.sub("<[^>]*>", " ", first)).split())
        print(f"{name}, seed {seed}, bad coupler {bad}. The report opens with: {words}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
