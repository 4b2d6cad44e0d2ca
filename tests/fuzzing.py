"""Damages valid inputs at random. Each must be read or refused, within bounded time and memory.

    python tests/fuzzing.py [READER ...] [--cases 2000] [--seed 0] [--keep FOLDER]

A case fails by any exception but `InputError`, by a warning that is not ours, by a refusal that
does not name its file, or by passing a limit. What was read is then used, since damage that slips
through a reader shows only there. The cases depend on the seed, the reader and their number alone.
It needs Linux.
"""

import argparse
import base64
import faulthandler
import gzip
import io
import json
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
import zlib
from collections import Counter
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from unittest import mock

import cirq
import numpy as np
import stim
from circuit_files import read_circuit
from qiskit import QuantumCircuit, qasm2, qasm3

import stim_insitu
from stim_insitu import InputError, InsituWarning, ShotFiles
from stim_insitu._base.stim_text import read_dem
from stim_insitu._convert.files import read_any_circuit
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._model import limits
from stim_insitu._shots.layout import first_padded
from stim_insitu._shots.outside.bit_map import BitMap
from stim_insitu._shots.stream import open_shots

CPU_SECONDS, MEMORY_BYTES, LONGEST_MESSAGE = 10, 1 << 30, 1500
# Qiskit's parser of OpenQASM 3 is slow, so it gets one case in so many.
SLOW = {"qasm3": 10}
TESTS = Path(__file__).parent
NUMBERS = [
    *b"0 1 2 3 -1 0.5 0.75 1.0 1e-320 1e308 1e999 nan NaN Infinity 007 64 255 16777215".split(),
    *(str(2**n + k).encode() for n in (31, 32, 53, 62, 63, 64) for k in (-1, 0)),
    b"9" * 5000,
]
PIECES = [
    *(bytes([byte]) for byte in b"\0\n\r\t ,;|\"'#{}[]()^*!\\=-.\xff"),
    *(text.encode() for text in ("\u2028", "\ufeff", "é", "²", "\u0663", "True", "rec[-9]")),
    *(b"[" * 3000, b"(" * 3000, b"REPEAT 2 {\n" * 3000, b"\n" * 3000, b"0" * 200_000, b"," * 9000),
]
VALUES = [None, True, -1, 0, 1, 0.5, 1e-320, 1e300, 2**62, 10**400, "", "X", "\ud800", [], [[]], {}]
VALUES += [float("nan"), float("inf")]


def damage_bytes(data, rng):
    at = rng.randrange(min(len(data), rng.choice([150, 10**9])) + 1)
    end = at + rng.choice([1, 1, 2, 8, 100])
    return rng.choice(
        [
            data[:at],
            data[:at] + data[end:],
            data[:end] + data[at:],
            data[:at] + rng.randbytes(end - at) + data[end:],
            data[:at] + rng.choice(PIECES) + data[at:],
            data[:at] + rng.choice(PIECES) + data[end:],
        ]
    )


def damage_word(data, rng):
    """Swaps a number for an extreme one, or a word for another of the same text."""
    pattern = rng.choice([rb"\d+(?:\.\d+)?", rb"[A-Za-z_]\w*"])
    words = list(re.finditer(pattern, data[: rng.choice([200, 20_000])]))
    if not words:
        return damage_bytes(data, rng)
    old = rng.choice(words)
    new = rng.choice(NUMBERS) if old[0][:1].isdigit() else rng.choice(words)[0]
    return data[: old.start()] + new + data[old.end() :]


def damage_lines(data, rng):
    lines = data.split(b"\n")
    a, b = (rng.randrange(len(lines)) for _ in range(2))
    lines[a : a + 1] = rng.choice([[], [lines[b]], [lines[a], lines[b]], [lines[a] + lines[b]]])
    return b"\n".join(lines) if rng.random() < 0.9 else b"\n".join(lines[:a])


def damage_json(data, rng):
    root = node = json.loads(data)
    while True:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key]) or rng.random() < 0.1:
            break
        node = node[key]
    choice = rng.random()
    if isinstance(node[key], str) and node[key].startswith("eJ"):  # A deflated array of Qiskit's.
        array = damage(zlib.decompress(base64.b64decode(node[key])), rng)
        node[key] = base64.b64encode(zlib.compress(array)).decode()
    elif choice < 0.7:
        node[key] = rng.choice(VALUES)
    elif isinstance(node, list):
        node[key : key + 1] = [node[key]] * rng.choice([0, 2])
    else:
        node[rng.choice(["", "XX", "Q"])] = node.pop(key)
    return json.dumps(root).encode()


def damage_member(data, rng):
    """Damages one file of a zip archive, and leaves the archive and its checksums sound."""
    with zipfile.ZipFile(io.BytesIO(data)) as old:
        members = {name: old.read(name) for name in old.namelist()}
        comment, method = old.comment, old.infolist()[-1].compress_type
    name = rng.choice([next(iter(members)), rng.choice(list(members))])
    members[name] = damage(members[name], rng)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as new:
        new.comment = comment
        for name, content in members.items():
            new.writestr(zipfile.ZipInfo(name), content, method)
    return buffer.getvalue()


def damage(data, rng):
    for start, way in ((b"PK", damage_member), (b'{"', damage_json), (b"{\n", damage_json)):
        if data.startswith(start) and rng.random() < 0.75:
            return way(data, rng)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        data = rng.choice([damage_bytes, damage_word, damage_word, damage_lines])(data, rng)
    if rng.random() < 0.05:
        data = rng.choice([lambda d, _: d, damage_bytes])(gzip.compress(data, mtime=0), rng)
    return data


def memory(rounds):
    return stim.Circuit.generated(
        "repetition_code:memory",
        distance=3,
        rounds=rounds,
        after_clifford_depolarization=0.01,
        before_measure_flip_probability=0.01,
    )


SHORT, LONG = memory(4), memory(20)
BITS = np.random.default_rng(0).random((128, SHORT.num_detectors)) < 0.1
CHANNELS = b"""QUBIT_COORDS(0, 1.5) 0
RX 2
PAULI_CHANNEL_1[idle;uniform](0.01, 0, 0.02) 0 1
E[a;tie=b](0.01) X0 Z1
ELSE_CORRELATED_ERROR(0.02) Y1
HERALDED_ERASE(0.01) 0
CX sweep[0] 1 rec[-1] 2
REPEAT[rounds] 3 {
    X_ERROR[fixed](0.01) 0
    MPP(0.01) Z0*Z1 !Z1
    MPAD(0.1) 0
    DETECTOR[tag](1, 0) rec[-3] rec[-1]
    SHIFT_COORDS(0, 1)
}
OBSERVABLE_INCLUDE(0) rec[-2] Z0
"""
TUNED = b"# A decoder's prior, tuned for pymatching. It is not physical noise:\n# give it only\n"


def saved(save, *arrays, **options):
    buffer = io.BytesIO()
    save(buffer, *arrays, **options)
    return buffer.getvalue()


def shot_files(format, bits, folder):
    rows = [list(map(str, row)) for row in bits.astype(int)]
    names = [f"D{k}" for k in range(bits.shape[1])]
    if format == "npy":
        packed = np.packbits(bits, axis=1, bitorder="little")
        arrays = bits, np.asfortranarray(bits, float), packed, list(map("".join, rows))
        return [saved(np.save, array) for array in arrays]
    if format == "npz":
        return [saved(np.savez, bits), saved(np.savez_compressed, dets=BITS, obs=BITS[:, 0])]
    if format == "csv":
        tables = [
            (",", [["", *names], *([str(k), *row] for k, row in enumerate(rows))]),
            (";", [list(map(str, range(len(names)))), *(map(str, row) for row in bits)]),
            ("\t", [['"a title"'], ["bits"], *([" ".join(row)] for row in rows)]),
        ]
        return ["".join(f"{mark.join(row)}\n" for row in table).encode() for mark, table in tables]
    stim.write_shot_data_file(
        data=bits,
        path=folder / "valid",
        format=format,
        **{"num_observables" if bits.shape[1] == 1 else "num_detectors": bits.shape[1]},
    )
    return [(folder / "valid").read_bytes()]


def read_shots(path):
    events = open_shots(SHORT, path).read_all().detection_events
    assert events.shape[1] == 2 and first_padded(events, SHORT.num_detectors) is None


def read_flips(path):
    flips = open_shots(SHORT, BITS, observable_flips=path).read_all().observable_flips
    assert flips.shape == (len(BITS), 1) and flips.max() <= 1


def read_result(library, circuit, path):
    index = 0 if b"PrimitiveResult" in path.read_bytes() else None
    files = ShotFiles(path, format=library, index=index)
    for batch in islice(open_shots(circuit, files).batches(), 2):
        assert batch.records.shape[1] == 2 and first_padded(batch.records, 12) is None


def mapped(library):
    """A circuit as if converted, with the registers of the saved Runtime job."""
    bit_map = BitMap(library, (("data", 3), ("checks", 9)), (*range(3, 12), 0, 1, 2))
    return stim.Circuit(f"{bit_map.line()}\nM(0.1){' 0 1 2' * 4}\nDETECTOR rec[-1] rec[-4]")


JOB = TESTS / "shots/saved/runtime_job.json"


def use_bit_map(circuit):
    open_shots(circuit, ShotFiles(JOB, index=0)).read_all()


def results():
    bits = np.random.default_rng(0).integers(2, size=(20, 12))
    strings = [f"{''.join(map(str, row[:9]))} {''.join(map(str, row[9:]))}" for row in bits]
    memory = [hex(int(string.replace(" ", ""), 2)) for string in strings]
    header = {"memory_slots": 12, "creg_sizes": [["data", 3], ["checks", 9]]}
    values = [strings, Counter(strings)]
    for data in ({"memory": memory}, {"counts": Counter(memory)}):
        values.append({"results": [{"shots": 20, "success": True, "header": header, "data": data}]})
    texts = [JOB.read_text(), "\n".join(strings), *map(json.dumps, values)]
    records = {"data": bits[:, None, :3], "checks": bits[:, 3:].reshape(20, 3, 3)}
    return {
        name: [
            (
                "json",
                [text.encode() for text in each],
                partial(read_result, name, mapped(name)),
                None,
            )
        ]
        for name, each in (
            ("qiskit", texts),
            ("cirq", [cirq.to_json(cirq.ResultDict(records=records))]),
        )
    }


def outside_circuits():
    circuit = QuantumCircuit(3, 5)
    for bit in range(2):
        circuit.cx([0, 2], [1, 1])
        circuit.rz(np.pi, 0)
        circuit.delay(16, 2)
        circuit.measure(1, bit)
        circuit.reset(1)
        circuit.barrier()
    circuit.measure([0, 2], [3, 4])
    gate = "gate twice a, b { cx a, b; cx a, b; }\ntwice q[0], q[2];\n"
    two = f"{qasm2.dumps(circuit)}\n{gate}creg f[1];\nmeasure q[1] -> f[0];\nif (f == 1) x q[1];\n"
    three = f"{qasm3.dumps(circuit)}{gate}for int k in [0:2] {{ sx q[1]; }}\nif (c[0]) x q[1];\n"
    a, b, c = cirq.GridQubit.rect(1, 3)
    layers = cirq.CNOT(a, b), cirq.CNOT(c, b), cirq.depolarize(0.01)(a), cirq.measure(b, key="m")
    loop = cirq.CircuitOperation(cirq.FrozenCircuit(layers, cirq.reset(b)), repetitions=2)
    last = cirq.measure(b, key="k"), cirq.X(b).with_classical_controls("k"), (cirq.Z**0.5)(a)
    text = cirq.to_json(cirq.Circuit(loop, last, cirq.measure(a, c, key="data")), indent=None)
    return {
        "qasm2": [("qasm", [two.encode()], read_any_circuit, None)],
        "qasm3": [("qasm", [three.encode()], read_any_circuit, None)],
        "cirq_circuit": [("json", [text.encode()], read_any_circuit, None)],
    }


def followed(folder):
    """The saved state of a folder with two files, to be resumed with a third."""
    (shots := folder / "followed").mkdir(exist_ok=True)
    options = {"settle_seconds": 0, "idle_seconds": 0, "leakage": "off"}

    def read(path):
        return stim_insitu.follow(SHORT, shots, state=path, **options)

    for old in (*shots.iterdir(), state := folder / "made.state"):
        old.unlink(missing_ok=True)
    for k in range(2):
        np.save(shots / f"{k}.npy", BITS[k:])
    list(read(state))
    np.save(shots / "2.npy", BITS[2:])
    return [("state", [state.read_bytes()], read, lambda updates: [str(u.result) for u in updates])]


def use_counts(counts):
    counts += counts
    source = SHORT if counts.period is None else LONG
    plan = plan_for(source, counts)
    plan.views(plan.adopt(counts))


def use_device(device):
    json.dumps(device.to_json(), allow_nan=False)
    device.compare(device)
    device.apply(SHORT)


def use_leaky(circuit):
    stim_insitu.sample(circuit, shots=4, seed=0)


def cases(folder):
    """For each reader: a file's extension, valid contents, how to read it and how to use that."""
    found = {}
    for format in ("01", "b8", "r8", "ptb64", "hits", "dets", "npy", "npz", "csv"):
        found[format] = [
            (format, shot_files(format, BITS, folder), read_shots, None),
            (format, shot_files(format, BITS[:, :1], folder), read_flips, None),
        ]
    counts = [path.read_bytes() for path in sorted(TESTS.glob("counts/*.counts"))]
    for circuit, options in ((SHORT, {"windows": True}), (LONG, {"fold": "on"})):
        events = np.random.default_rng(0).random((64, circuit.num_detectors)) < 0.05
        stim_insitu.count(circuit, events, **options).to_file(folder / "valid")
        counts += [(folder / "valid").read_bytes()] * 2
    devices = [path.read_bytes() for path in sorted(TESTS.glob("device/version_*.json"))]
    with warnings.catch_warnings(action="ignore", category=InsituWarning):
        fitted = stim_insitu.Device.from_fit(stim_insitu.fit(SHORT, BITS, leakage="off"))
        state = followed(folder)
    devices += [json.dumps(fitted.to_json()).encode()] * 2
    leakage = stim_insitu.Leakage.of(SHORT.num_qubits, start=0.01, gate=0.002)
    leaky = str(stim_insitu.with_leakage(SHORT, leakage)).encode()
    dems = [str(c.detector_error_model(decompose_errors=True)).encode() for c in (SHORT, LONG)]
    dems += [path.read_bytes() for path in sorted(TESTS.glob("awkward/*.dem"))]
    return found | {
        **results(),
        **outside_circuits(),
        "bit_map": [("stim", [str(mapped("qiskit")).encode()], read_circuit, use_bit_map)],
        "counts": [("counts", counts, stim_insitu.Counts.from_file, use_counts)],
        "device": [("json", devices, stim_insitu.Device.from_file, use_device)],
        "state": state,
        "leakage": [("stim", [leaky], read_circuit, use_leaky)],
        "circuit": [("stim", [str(LONG).encode(), CHANNELS], read_circuit, plan_for)],
        "dem": [("dem", [*dems, TUNED + dems[1]], read_dem, plan_for)],
    }


def outcome(path, read, use):
    try:
        value = read(path)
    except InputError as error:
        assert path.name in str(error) and len(str(error)) < LONGEST_MESSAGE, str(error)[:300]
        return "refused"
    try:
        if use:
            use(value)
    except InputError as error:
        assert len(str(error)) < LONGEST_MESSAGE, str(error)[:300]
        return "refused"
    return "read"


@contextmanager
def little_memory():
    """Lets the process grow by `MEMORY_BYTES`, and sizes the limits on models to match."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits.machine_memory()  # It is cached, and must not learn of this limit.
    resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY_BYTES, before[1]))
    try:
        with mock.patch.object(limits, "machine_memory", lambda: MEMORY_BYTES):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


class OutOfTime(BaseException):
    """No `except Exception` of a reader may take this for a refusal."""


@contextmanager
def little_time():
    """A loop in compiled code ignores signals, and so ends the process."""

    def stop(*_):
        raise OutOfTime(f"more than {CPU_SECONDS} s")

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    faulthandler.dump_traceback_later(12 * CPU_SECONDS, exit=True, file=sys.__stderr__)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
        faulthandler.cancel_dump_traceback_later()


def fuzz(name, kinds, count, seed, folder):
    """How many cases were read, refused and failed. Those that fail stay in the folder."""
    tally, slowest = Counter(), 0.0
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", InsituWarning)
        for extension, contents, read, use in kinds:  # This also compiles what the cases need.
            for content in contents:
                (path := folder / f"valid.{extension}").write_bytes(content)
                value = read(path)
                if use and content is contents[-1]:
                    use(value)
        for number in range(count // SLOW.get(name, 1)):
            rng = random.Random(f"{seed} {name} {number}")
            extension, contents, read, use = rng.choice(kinds)
            path = folder / f"{name}_{seed}_{number}.{extension}"
            path.write_bytes(damage(rng.choice(contents), rng))
            start = time.process_time()
            try:
                with little_memory(), little_time():
                    tally[outcome(path, read, use)] += 1
                path.unlink()
            except KeyboardInterrupt:
                raise
            except BaseException as error:  # A panic of Qiskit's Rust is no Exception.
                tally["failed"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                last = ([frame for frame in frames if "stim_insitu" in frame.filename] or frames)[
                    -1
                ]
                print(f"{path.name}: {error!r:.200} at {last.filename}:{last.lineno}")
            slowest = max(slowest, time.process_time() - start)
    counted = ", ".join(f"{tally[kind]} {kind}" for kind in ("read", "refused", "failed"))
    print(f"{name}: {counted}; the slowest took {slowest:.2f} s", flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", help="by default all")
    parser.add_argument("--cases", type=int, default=2000, help="for each reader")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the inputs that fail")
    args = parser.parse_args()
    faulthandler.enable()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        readers = cases(folder)
        if unknown := set(args.readers) - set(readers):
            parser.error(f"{unknown.pop()} is none of {', '.join(readers)}")
        names = args.readers or readers
        tallies = [fuzz(name, readers[name], args.cases, args.seed, folder) for name in names]
    return any(tally["failed"] for tally in tallies)


if __name__ == "__main__":
    sys.exit(main())
