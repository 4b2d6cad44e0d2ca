"""Results of Qiskit and Cirq, in memory and saved, against the bits that were put in them.

`saved/runtime_job.json` is what `RuntimeEncoder` of qiskit-ibm-runtime 0.52 wrote for a job of two
circuits, with the shots `BITS` and `~BITS`.
"""

import base64
import gzip
import io
import json
import pickle
import subprocess
import sys
import zlib
from collections import Counter
from pathlib import Path

import cirq
import numpy as np
import pytest
import stim
from command_line import Shell, strict_json
from outside_data import outside
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.result import Result

import stim_insitu
from stim_insitu import InputError, InsituWarning, ShotFiles, from_cirq, from_qiskit
from stim_insitu._shots.stream import open_shots

JOB = Path(__file__).with_name("saved") / "runtime_job.json"
# Column k is classical bit k: three of the register `data`, and then nine of `checks`.
BITS = np.array([[c == "1" for c in f"{(37 * k * k + 11 * k + 5) % 4096:012b}"] for k in range(20)])
ORDER = [3, 4, 5, 6, 7, 8, 9, 10, 11, 0, 1, 2]


def ring():
    """A repetition code of three data qubits and three checks, for three rounds."""
    data, checks = ClassicalRegister(3, "data"), ClassicalRegister(9, "checks")
    circuit = QuantumCircuit(QuantumRegister(6, "q"), data, checks)
    for first in (0, 3, 6):
        circuit.cx([0, 1, 2, 1, 2, 0], [3, 4, 5, 3, 4, 5])
        circuit.measure([3, 4, 5], checks[first : first + 3])
        circuit.reset([3, 4, 5])
        circuit.barrier()
    circuit.measure([0, 1, 2], data)
    return circuit


CIRCUIT = from_qiskit(ring(), noise="uniform", p=0.02)
PLAIN = CIRCUIT[1:]
RAW = CIRCUIT.compile_sampler(seed=1).sample(3000)
SAMPLED = RAW[:, np.argsort(ORDER)]


def arrays(bits):
    parts = {"data": bits[:, :3], "checks": bits[:, 3:]}
    return {name: BitArray.from_bool_array(part, order="little") for name, part in parts.items()}


def pub(bits):
    return SamplerPubResult(DataBin(**arrays(bits)))


def backend_result(bits, memory=True):
    shots = [hex(int(string, 2)) for string in pub(bits).join_data().get_bitstrings()]
    header = {"memory_slots": 12, "creg_sizes": [["data", 3], ["checks", 9]]}
    data = {"counts": dict(Counter(shots)), **({"memory": shots} if memory else {})}
    experiment = {"shots": len(bits), "success": True, "data": data, "header": header}
    names = dict.fromkeys(("backend_name", "backend_version", "job_id"), "")
    return Result.from_dict({**names, "success": True, "results": [experiment]})


def read(circuit, shots, **options):
    """The raw measurements that every function would get."""
    rows = np.vstack([batch.records for batch in open_shots(circuit, shots, **options).batches()])
    return np.unpackbits(rows, axis=1, count=circuit.num_measurements, bitorder="little")


def saved(value, folder, name="result.json"):
    (folder / name).write_text(value if isinstance(value, str) else json.dumps(value))
    return folder / name


@pytest.mark.parametrize(
    "way",
    [
        lambda bits: PrimitiveResult([pub(bits)]),
        pub,
        lambda bits: pub(bits).data,
        lambda bits: pub(bits).join_data(),
        lambda bits: dict(reversed(arrays(bits).items())),
        lambda bits: [pub(bits[:7]), pub(bits[7:])],
        lambda bits: pub(bits).join_data().get_bitstrings(),
        backend_result,
        lambda bits: backend_result(bits).get_memory(),
        lambda bits: np.array(backend_result(bits).get_memory()),
        lambda bits: backend_result(bits).data()["memory"],
    ],
)
def test_a_qiskit_result_lines_up(way):
    assert np.array_equal(read(CIRCUIT, way(BITS)), BITS[:, ORDER])


def test_a_saved_result_lines_up(tmp_path):
    result, job = backend_result(BITS), json.loads(JOB.read_text())
    first = job["__value__"]["pub_results"][0]
    fields = first["__value__"]["data"]["__value__"]["fields"]
    for value in (result.to_dict(), result.get_memory(), first, fields):
        assert np.array_equal(read(CIRCUIT, saved(value, tmp_path)), BITS[:, ORDER])
    text = "\r\n".join(result.get_memory()) + "\r\n\r\n"
    (tmp_path / "lines.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    files = ShotFiles(tmp_path / "lines.gz", format="qiskit")
    assert np.array_equal(read(CIRCUIT, files), BITS[:, ORDER])
    assert np.array_equal(read(CIRCUIT, ShotFiles(JOB, index=1)), ~BITS[:, ORDER])


def test_without_a_map_measurement_k_is_classical_bit_k(tmp_path):
    strings = backend_result(BITS).get_memory()
    for shots in (pub(BITS), ShotFiles(JOB, index=0)):
        assert np.array_equal(read(PLAIN, shots), BITS)
    # Bare strings do not say whose they are.
    assert np.array_equal(read(PLAIN, strings, measurements=True, bit_order="reversed"), BITS)
    with pytest.raises(InputError, match=r"measurements=True.*bit_order='reversed'"):
        read(PLAIN, strings)
    path = saved(strings, tmp_path)
    with pytest.raises(InputError, match="format='qiskit'"):
        read(PLAIN, path)
    assert np.array_equal(read(PLAIN, ShotFiles(path, format="qiskit")), BITS)


def test_ibms_saved_job_holds_the_shots_of_its_b8_file():
    folder = outside("ibm", "surface_d3_r10")
    circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    theirs = read(circuit, folder / "measurements.b8", measurements=True)
    assert np.array_equal(read(circuit, folder / "job.json"), theirs)


def test_a_cirq_result_lines_up(tmp_path):
    a, b, c = cirq.LineQubit.range(3)
    steps = [cirq.measure(b, a, key="z"), cirq.measure(c, key="a"), cirq.measure(b, a, key="z")]
    circuit = from_cirq(cirq.Circuit(map(cirq.Moment, steps)))
    records = {"a": BITS[:, None, [2]], "z": BITS[:, [[0, 1], [3, 4]]]}
    result = cirq.ResultDict(params=cirq.ParamResolver({}), records=records)
    path = saved(cirq.to_json(result), tmp_path)
    for shots in (
        result,
        result.records,
        [result],
        [[result]],
        path,
        ShotFiles(path, format="cirq"),
    ):
        assert np.array_equal(read(circuit, shots), BITS[:, :5])
    with pytest.raises(InputError, match="came from Qiskit"):
        read(CIRCUIT, result)
    with pytest.raises(InputError, match="does not say which of its measurements"):
        read(circuit[1:], result)


def test_counts_give_the_same_shots_but_no_order(tmp_path):
    counts = backend_result(SAMPLED).get_counts()
    for shots in (counts, backend_result(SAMPLED, memory=False), saved(counts, tmp_path)):
        assert sorted(read(CIRCUIT, shots).tolist()) == sorted(RAW.tolist())
        with pytest.raises(InputError, match="observable flips cannot be paired"):
            read(CIRCUIT, shots, observable_flips=RAW[:, :1])
    with pytest.raises(InputError, match="flags cannot be paired"):
        stim_insitu.fit(CIRCUIT, counts, leakage_flags=np.zeros_like(RAW))
    fitted = stim_insitu.fit(CIRCUIT, pub(SAMPLED))
    assert "drift" in stim_insitu.check(fitted, counts).skipped
    assert "drift" in stim_insitu.check(fitted, pub(SAMPLED)).p_values
    with pytest.warns(InsituWarning, match="taken as one block"):
        assert stim_insitu.track(CIRCUIT, [counts, dict(counts)]).shots == 2 * len(RAW)


def test_every_function_takes_a_result():
    result, raw = PrimitiveResult([pub(SAMPLED)]), {"measurements": True}
    fitted = stim_insitu.fit(CIRCUIT, RAW, **raw)
    assert stim_insitu.fit(CIRCUIT, result).dem == fitted.dem
    assert stim_insitu.fit(CIRCUIT, [result], **raw).dem == fitted.dem
    assert stim_insitu.fit_jointly([(CIRCUIT, result)])[0].shots == len(RAW)
    assert stim_insitu.count(CIRCUIT, result) == stim_insitu.count(CIRCUIT, RAW, **raw)
    accumulator = stim_insitu.Accumulator(CIRCUIT)
    accumulator.add(result)
    assert accumulator.counts == stim_insitu.count(CIRCUIT, result)
    quick = {"seed": 1, "precision": 0.5}
    ours = stim_insitu.predict(fitted, detection_events=result, **quick)
    assert str(ours) == str(stim_insitu.predict(fitted, detection_events=RAW, **raw, **quick))
    decode, flags = stim_insitu.FlagDecoder(CIRCUIT).decode, np.zeros_like(RAW[:20])
    assert np.array_equal(decode(pub(SAMPLED[:20]), flags), decode(RAW[:20], flags, **raw))
    # The map survives what is made of the circuit.
    applied = stim_insitu.Device.from_fit(fitted).apply(CIRCUIT)
    for circuit in (fitted.circuit, applied, CIRCUIT.flattened().without_noise()):
        assert np.array_equal(read(circuit, result), RAW)


def test_the_commands_take_openqasm_and_a_saved_result(tmp_path, monkeypatch, capfdbinary):
    run = Shell(tmp_path, monkeypatch, capfdbinary)
    saved(qasm2.dumps(ring()), tmp_path, "ring.qasm")
    text = saved(backend_result(SAMPLED).to_dict(), tmp_path, "job.txt").read_bytes()
    stim.write_shot_data_file(data=RAW, path="raw.b8", format="b8", num_measurements=12)
    model = "--circuit ring.qasm --noise uniform --p 0.02"
    run(f"fit {model} --in raw.b8 --measurements --json_out a.json")
    run(f"fit {model} --in - --in_format qiskit --json_out b.json", stdin=text)
    assert strict_json("a.json") == strict_json("b.json")
    run(f"annotate {model} --out ring.stim")
    run(f"count --circuit ring.stim --in {JOB} --in_index 0 --out counts.npz")
    assert stim_insitu.Counts.from_file("counts.npz").shots == len(BITS)
    run.refuses(f"fit {model} --in job.txt", "pass --in_format qiskit")
    run.refuses(f"fit {model} --in {JOB}", "--in_index N")
    run.refuses(f"fit {model} --in {JOB} --in_index 2", "it holds 2")
    run.refuses(f"fit {model} --in raw.b8 --in_index 0", "no file is one")
    run.refuses(f"fit {model} --in {JOB} --bit_order reversed", "Leave out --bit_order")
    run.refuses(f"track {model} --follow . --in_index 0", "goes with --in")
    run.refuses(f"fit --dem c.dem --in {JOB}", "Pass --circuit")
    run.refuses(f"predict --circuit c.stim --in a.b8 --obs_in {JOB}", "holds no observables")


@pytest.mark.parametrize("step", [1, -1])
def test_an_array_in_the_order_of_the_classical_bits_is_named(step):
    with pytest.warns(InsituWarning) as said:
        assert not stim_insitu.fit(CIRCUIT, SAMPLED[:, ::step], measurements=True).consistent
    assert any("order of Qiskit's classical bits" in str(each.message) for each in said)


def test_a_circuit_that_was_not_converted_is_told_how():
    for function in (stim_insitu.analyze, stim_insitu.annotate, stim_insitu.predict):
        with pytest.raises(InputError, match="from_qiskit"):
            function(ring())
    with pytest.raises(InputError, match="from_cirq"):
        stim_insitu.fit(cirq.Circuit(), RAW)


def test_reversing_a_result_without_a_map_is_doubted():
    with pytest.warns(InsituWarning, match="reverses that"):
        assert np.array_equal(read(PLAIN, pub(BITS), bit_order="reversed"), BITS[:, ::-1])


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (arrays(BITS)["checks"], "9 bits a shot, but the circuit has 12"),
        ({"checks": arrays(BITS)["checks"]}, "lacks the circuit's register 'data'"),
        (arrays(BITS) | {"more": arrays(BITS)["data"]}, "'more', which the circuit lacks"),
        (arrays(BITS) | {"data": arrays(BITS[:5])["data"]}, "of 5 and of 20 shots"),
        (PrimitiveResult([pub(BITS)] * 2), r"2 circuits. Pass one, as result\[0\]"),
        (["000 000000000"], "registers of 9, 3 bits"),
        (["0" * 12, "0" * 11], "11 characters in entry 1"),
        ({"0" * 12: 0.5}, "whole number of shots"),
        ({"0" * 12: 0}, "no shots"),
        ({"0" * 12: 10**15}, "more than 100,000,000"),
        ({"0x1000": 1}, "13 bits"),
        ({5: 7}, "numbers as keys"),
        ({}, "no shots"),
    ],
)
def test_a_result_that_does_not_fit_is_refused(result, cause):
    with pytest.raises(InputError, match=cause):
        read(CIRCUIT, result)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_saved_result_is_never_unpickled_nor_inflated_without_limit(tmp_path):
    def bit_array(data):
        array = {"__type__": "ndarray", "__value__": base64.b64encode(zlib.compress(data)).decode()}
        return {"__type__": "BitArray", "__value__": {"array": array, "num_bits": 12}}

    pickled, huge, trap = io.BytesIO(), io.BytesIO(), Trap(tmp_path / "mark")
    np.save(pickled, np.array([trap]))
    header = {"descr": "|u1", "fortran_order": False, "shape": (10**12, 2)}
    np.lib.format.write_array_header_1_0(huge, header)
    for value, cause in (
        (bit_array(pickled.getvalue()), "holds object in place of bytes"),
        (bit_array(huge.getvalue()), "more than 256 MiB"),
        (JOB.read_text()[:900], "cut off"),
        ("[" * 100_000, "nested too deeply"),
    ):
        with pytest.raises(InputError, match=cause):
            read(CIRCUIT, saved(value, tmp_path))
    (tmp_path / "result.json").write_bytes(pickle.dumps(trap))
    with pytest.raises(InputError, match="It is a pickle"):
        read(CIRCUIT, tmp_path / "result.json")
    assert not trap.path.exists()


def test_without_the_extras_results_are_read_and_circuits_name_the_install_command(tmp_path):
    CIRCUIT.to_file(tmp_path / "ring.stim")
    saved(qasm2.dumps(ring()), tmp_path, "ring.qasm")
    saved(cirq.to_json(cirq.Circuit()), tmp_path, "ring.json")
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["qiskit", "cirq", "stimcirq", "sympy", "pandas"]))
from stim_insitu import main
for name in ("stim", "qasm", "json"):
    line = f"count --quiet --circuit ring.{{name}} --in_index 0 --out counts.npz --in".split()
    print(main(command_line_args=[*line, {str(JOB)!r}]))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"0", b"2", b"2"], done.stderr
    assert b"pip install qiskit" in done.stderr and b"pip install cirq-core" in done.stderr
