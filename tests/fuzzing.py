"""Damages valid inputs at random. Each must be read or refused, within bounded time and memory.

    python tests/fuzzing.py [READER ...] [--cases 2000] [--seed 0] [--keep FOLDER]

A case fails by any exception but `InputError`, by a warning that is not ours, by a refusal that
does not name its file, or by passing a limit. What was read is then used, since damage that slips
through a reader shows only there. The cases depend on the seed, the reader and their number alone.
"""

import argparse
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
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import stim

import stim_insitu
from stim_insitu import InputError, InsituWarning
from stim_insitu._base.stim_text import read_circuit, read_dem
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._shots.layout import first_padded
from stim_insitu._shots.stream import open_shots

CPU_SECONDS, MEMORY_BYTES, LONGEST_MESSAGE = 10, 2 << 30, 1500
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
    if choice < 0.7:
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
    name = rng.choice([next(iter(members)), rng.choice(list(members))])
    members[name] = damage(members[name], rng)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in members.items():
            new.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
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
    leakage = stim_insitu.Leakage.of(SHORT.num_qubits, start=0.01, gate=0.002)
    leaky = str(stim_insitu.with_leakage(SHORT, leakage)).encode()
    dems = [str(c.detector_error_model(decompose_errors=True)).encode() for c in (SHORT, LONG)]
    dems += [path.read_bytes() for path in sorted(TESTS.glob("awkward/*.dem"))]
    return found | {
        "counts": [("counts", counts, stim_insitu.Counts.from_file, use_counts)],
        "device": [("json", devices, stim_insitu.Device.from_file, use_device)],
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


def within_limits(work):
    """The result of some work. A loop in compiled code ignores signals, and ends the process."""

    def stop(*_):
        raise AssertionError(f"more than {CPU_SECONDS} s")

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    faulthandler.dump_traceback_later(12 * CPU_SECONDS, exit=True)
    try:
        return work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        faulthandler.cancel_dump_traceback_later()


def fuzz(name, kinds, count, seed, folder):
    """How many cases were read, refused and failed. Those that fail stay in the folder."""
    tally, slowest = Counter(), 0.0
    for extension, contents, read, use in kinds:  # This also compiles what the cases need.
        for content in contents:
            (path := folder / f"valid.{extension}").write_bytes(content)
            value = read(path)
            if use and content is contents[-1]:
                use(value)
    for number in range(count):
        rng = random.Random(f"{seed} {name} {number}")
        extension, contents, read, use = rng.choice(kinds)
        path = folder / f"{name}_{seed}_{number}.{extension}"
        path.write_bytes(damage(rng.choice(contents), rng))
        start = time.process_time()
        try:
            tally[within_limits(partial(outcome, path, read, use))] += 1
            path.unlink()
        except Exception as error:
            tally["failed"] += 1
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "stim_insitu" in frame.filename] or frames
            print(f"{path.name}: {error!r:.200} at {last[-1].filename}:{last[-1].lineno}")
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
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", InsituWarning)
        names = args.readers or readers
        tallies = [fuzz(name, readers[name], args.cases, args.seed, folder) for name in names]
    return any(tally["failed"] for tally in tallies)


if __name__ == "__main__":
    sys.exit(main())
