"""Tables and arrays as pandas, NumPy and spreadsheets save them: the same bits, or a refusal."""

import gzip
import io
import json
import pickle
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stim
from command_line import CIRCUIT, EVENTS, FLIPS, RAW, Shell, save, strict_json

from stim_insitu import InputError, InsituWarning, ShotFiles, count_flags
from stim_insitu._shots.registry import FORMATS
from stim_insitu._shots.shards import shards
from stim_insitu._shots.stream import open_shots
from stim_insitu._shots.tables import text

SHOTS = 320


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 3000)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(tmp_path, monkeypatch, capsysbinary):
    return Shell(tmp_path, monkeypatch, capsysbinary)


def bits(width, shots=SHOTS):
    return np.random.default_rng(width).random((shots, width)) < 0.2


def model(width):
    return stim.DetectorErrorModel(f"error(0.1) D{width - 1} L0")


def read(shots, width, **options):
    packed = open_shots(model(width), shots, **options).read_all().detection_events
    return np.unpackbits(packed, axis=1, count=width, bitorder="little").tolist()


def frame(data, dtype=int):
    return pd.DataFrame(data.astype(dtype))


def named(data, dtype=int):
    return frame(data, dtype).add_prefix("D")


def strings(data, gap=""):
    return [gap.join(map(str, row)) for row in data.astype(int)]


def write(content, path):
    Path(path).write_bytes(content if isinstance(content, bytes) else content.encode())


def saved(save, *arrays, **options):
    buffer = io.BytesIO()
    save(buffer, *arrays, **options)
    return buffer.getvalue()


def times(data):
    return pd.date_range("2024-01-01", periods=len(data), freq="s")


TABLES = {
    "pandas": lambda d: frame(d).to_csv(),
    "bools": lambda d: frame(d, bool).to_csv(),
    "no index": lambda d: frame(d).to_csv(index=False),
    "bools, no index": lambda d: frame(d, bool).to_csv(index=False),
    "no header": lambda d: frame(d).to_csv(header=False),
    "bare": lambda d: frame(d).to_csv(header=False, index=False),
    "floats": lambda d: frame(d, float).to_csv(index=False),
    "decimal commas": lambda d: named(d, float).to_csv(sep=";", decimal=","),
    "tabs": lambda d: frame(d).to_csv(sep="\t"),
    "quoted": lambda d: named(d).to_csv(quoting=1),
    "named index": lambda d: frame(d).rename_axis("shot").to_csv(),
    "shuffled index": lambda d: frame(d).set_axis(np.arange(len(d)) * 7 % len(d)).to_csv(),
    "thinned index": lambda d: frame(d).set_axis(np.arange(len(d)) * 3).to_csv(header=False),
    "saved twice": lambda d: pd.read_csv(io.StringIO(frame(d).to_csv())).to_csv(),
    "times": lambda d: named(d).set_axis(times(d)).to_csv(),
    "settings": lambda d: named(d).assign(p=0.001, basis="Z, é", note="").to_csv(),
    "appended": lambda d: frame(d)[:200].to_csv() + frame(d)[200:].to_csv(),
    "sorted names": lambda d: named(d).sort_index(axis=1).to_csv(),
    "last name first": lambda d: named(d).iloc[:, ::-1].to_csv(),
    "exponents": lambda d: named(d).replace({0: "-0E-01", 1: "1.0E+00"}).to_csv(),
    "printed": lambda d: named(d).to_string(),
    "title": lambda d: "Run 1 of May\n\n" + named(d).to_csv() + ",,\n\n",
    "excel": lambda d: (
        ("sep=;\n" + named(d, bool).to_csv(sep=";", index=False).upper())
        .replace("\n", ";\r\n")
        .encode("utf-8-sig")
    ),
    "utf-16": lambda d: named(d).to_csv(sep="\t").encode("utf-16"),
    "gzip": lambda d: gzip.compress(frame(d).to_csv().encode()),
    "savetxt": lambda d: saved(np.savetxt, d, header="my run 1"),
    "savetxt with commas": lambda d: saved(np.savetxt, d, fmt="%d", delimiter=", "),
    "strings": lambda d: pd.Series(strings(d)).to_csv(),
    "strings with spaces": lambda d: pd.Series(strings(d, " "), name="bits").to_csv(index=False),
}
ARRAYS = {
    "bools": lambda d: saved(np.save, d),
    "big-endian": lambda d: saved(np.save, d.astype(">i4")),
    "floats": lambda d: saved(np.save, d.astype(float)),
    "by column": lambda d: saved(np.save, np.asfortranarray(d)),
    "packed": lambda d: saved(np.save, np.packbits(d, axis=1, bitorder="little")),
    "strings": lambda d: saved(np.save, strings(d, " ")),
    "saved in turn": lambda d: saved(np.save, d[:100]) + saved(np.save, d[100:]),
    "archive": lambda d: saved(np.savez, d),
    "compressed": lambda d: saved(np.savez_compressed, d, lost=~d, meta=np.array([{}])),
    "gzipped archive": lambda d: gzip.compress(saved(np.savez, d)),
}
WAYS = {f"{name}.csv": way for name, way in TABLES.items()}
WAYS |= {f"{name}.npy": way for name, way in ARRAYS.items()}


@pytest.mark.parametrize("name", WAYS)
def test_every_way_to_save_gives_the_same_shots_and_flips(name):
    for width in (1, 2, 21):
        data = bits(width)
        write(WAYS[name](data), name)
        assert read(name, width, observable_flips=data[:, 0]) == data.tolist()
    write(WAYS[name](data[:, :1]), f"flips {name}")
    files = ShotFiles(save("x.b8", data), obs_path=f"flips {name}")
    for pieces in ([files], shards(model(21), files, shots_per_shard=200)):
        flips = [open_shots(model(21), each).read_all().observable_flips for each in pieces]
        assert np.vstack(flips).tolist() == data[:, :1].tolist()


def _read_as_advised(path, format, width):
    """The shots under this format or under any that the refusals go on to name."""
    waiting, tried = [format], set()
    while waiting:
        tried.add(format := waiting.pop())
        try:
            yield read(ShotFiles(path, format=format), width)
        except InputError as error:
            advice = re.search(r"format=(.*) to ShotFiles", str(error))
            waiting += set(re.findall(r"'(\w+)'", advice[1]) if advice else ()) - tried


@pytest.mark.parametrize("name", WAYS)
def test_under_any_stated_format_the_advice_leads_to_the_true_shots(name):
    data = bits(21)
    content = WAYS[name](data)
    write(content, "shots")
    for format in ("01", "b8", "hits", "csv", "npy"):
        assert list(_read_as_advised("shots", format, 21)) == [data.tolist()], format


@pytest.mark.parametrize(
    "way",
    [
        lambda d: d.tobytes(),
        lambda d: d.astype(np.int64).tobytes(),
        lambda d: d.astype(np.float32).tobytes(),
        lambda d: json.dumps(d.astype(int).tolist()).ljust(3 * 192 * 64),
        lambda d: pickle.dumps(d).ljust(192 * 64, b"\0"),
        lambda d: frame(d).value_counts().to_csv(header=False),
        lambda d: frame(d.T).to_csv(header=False, index=False),
        lambda d: frame(np.argwhere(d[:24])).to_csv(header=False, index=False),
        lambda d: frame(d.sum(axis=1)).to_csv(header=False, index=False),
    ],
)
def test_no_advice_leads_to_a_reading_of_what_is_no_table_of_shots(way):
    write(way(np.tile(bits(24, 128), (3, 1))), "shots")
    for format in set(FORMATS) - {"hits"}:
        assert not list(_read_as_advised("shots", format, 24)), format


def _changed(data, value, row=300):
    table = named(data, int).astype(object)
    table.iloc[row, 3] = value
    return table


def _histogram(data):
    return pd.Series(np.arange(900, 900 - 2 * len(data), -2), strings(data))


@pytest.mark.parametrize(
    ("name", "way", "message"),
    [
        ("x.csv", lambda d: _changed(d, None).to_csv(), "'' on line 302, in column 5. Fill in"),
        ("x.csv", lambda d: _changed(d, 2, 0).to_csv(header=False), "'2' on line 1, in column 5"),
        ("x.csv", lambda d: _changed(d, 0.5).to_csv(), "'0.5' on line 302"),
        ("x.csv", lambda d: _changed(d, "0,1").to_csv(quoting=3, escapechar=" "), "23 cells"),
        ("x.csv", lambda d: frame(d).to_csv()[:-5], "20 cells on line 321"),
        ("x.csv", lambda d: (1 - 2 * frame(d)).to_csv(), r"\+1 and -1"),
        ("x.csv", lambda d: frame(d).assign(obs=0).to_csv(), "22 bits .* appended_observables"),
        ("x.csv", lambda d: frame(d[:, 1:]).to_csv(header=False), "20 bits in a row"),
        ("x.csv", lambda d: frame(d.T).to_csv(), "transpose"),
        ("x.csv", lambda d: frame(d).value_counts().to_csv(), "column 'count'"),
        ("x.csv", lambda d: _histogram(d).to_csv(), "repeat each row"),
        ("x.csv", lambda d: pd.Series(map(int, strings(d))).to_csv(), "leading zeros"),
        ("x.csv", lambda d: frame(d).add_prefix("m").to_csv(), "Pass measurements=True"),
        ("x.csv", lambda d: named(d)[:0].to_csv(), "cut off after its header"),
        ("x.csv", lambda d: named(d[:, 1:]).assign(L0=0).to_csv(), "'L0' in place of one"),
        ("x.csv", lambda d: named(d).assign(kept=1).to_csv(), "Delete .* such as 'kept'"),
        ("x.csv", lambda d: named(d).assign(t=np.sin(range(SHOTS))).to_csv(), "'t'.* drop it"),
        ("x.csv", lambda d: pd.Series(list(d * 1)).to_csv(), "Printed lists"),
        ("x.csv", lambda d: "\n".join(map(str, (d * 1).tolist())), "Printed lists"),
        ("x.csv", lambda d: frame(d).stack().to_csv(), "Give each shot one row"),
        ("x.csv", lambda d: "\n".join(["bits", "NaN", *strings(d)]), "'NaN' on line 2"),
        ("x.csv", lambda d: "", "holds no shots"),
        ("x.npy", lambda d: saved(np.save, d.astype(object)), "never loaded"),
        ("x.npy", lambda d: saved(np.save, d.T), "transpose"),
        ("x.npy", lambda d: saved(np.save, d.reshape(-1, 3, 7)), "Reshape"),
        ("x.npy", lambda d: saved(np.save, d / 2), "0.5 in shot 0"),
        ("x.npy", lambda d: saved(np.save, np.packbits(d, axis=1)), "bitorder='little'"),
        ("x.npy", lambda d: saved(np.save, d[:, :3].astype(np.uint8)), "3 columns of 0s and 1s"),
        ("x.npy", lambda d: saved(np.save, d)[:-1], "ends within its array"),
        ("x.npz", lambda d: saved(np.savez, a=d, b=d), "several arrays"),
        ("x.npz", lambda d: saved(np.savez, lost=d), "no array"),
        ("x.npz", lambda d: saved(np.savez, d)[:-9], "damaged zip"),
    ],
)
def test_refusals_name_the_cause(name, way, message):
    write(way(bits(21)), name)
    with pytest.raises(InputError, match=f"{name} .*{message}"):
        read(name, 21)


def test_what_the_file_cannot_settle_gets_a_warning():
    write(frame(bits(2)).to_csv(index=False), "x.csv")
    with pytest.warns(InsituWarning, match="could be the header"):
        assert len(read("x.csv", 2)) == SHOTS + 1
    np.save("x.npy", np.packbits(bits(16), axis=1, bitorder="little"))
    with pytest.warns(InsituWarning, match="NumPy's default is the other order"):
        assert read("x.npy", 16) == bits(16).tolist()
    backward = frame(bits(5)).add_prefix("c").iloc[:, ::-1]
    with pytest.warns(InsituWarning, match=r"'c4' comes before 'c3'.*bit_order='reversed'"):
        read(backward, 5)
    for table in (backward, named(bits(5)).iloc[:, ::-1]):
        assert read(table, 5, bit_order="reversed") == bits(5).tolist()


@pytest.mark.parametrize("shape", [(3, 8), (2, 12), (12, 2), (2, 3, 4)])
@pytest.mark.parametrize("index", [True, False])
def test_columns_with_several_levels_of_numbers(shape, index):
    levels = pd.MultiIndex.from_product(list(map(range, shape)))
    frame(bits(24)).set_axis(levels, axis=1).to_csv("x.csv", index=index)
    assert read("x.csv", 24) == bits(24).tolist()


def test_names_place_a_column_only_where_they_leave_no_doubt():
    data, files = bits(21), ShotFiles("x.csv", appended_observables=True)
    named(data).sort_index(axis=1).assign(flip=1).to_csv("x.csv")
    assert read(files, 21) == data.tolist()
    named(data).rename_axis("setting").rename(index=lambda k: k % 2).to_csv("x.csv")
    with pytest.raises(InputError, match="'setting' in place of one"):
        read(files, 21)
    for names in (["d9", "d3", "d5"], ["a1", "a10", "a2", "b1"], ["r0_q10", "r0_q2", "r1_q2"]):
        data = bits(len(names))
        with pytest.warns(InsituWarning, match="in the order in which they stand"):
            assert read(frame(data).set_axis(names, axis=1), len(names)) == data.tolist()


def test_data_frames():
    data = bits(21)
    for table in (
        frame(data, bool),
        frame(data, float),
        frame(data).astype("Int8"),
        named(data).sort_index(axis=1).assign(when=times(data)).reset_index(),
        pd.read_csv(io.StringIO(frame(data).to_csv())),
        pd.DataFrame({"a": strings(data[:, :9]), "b": strings(data[:, 9:], " ")}),
        pd.Series(strings(data)),
        np.array(strings(data, " ")),
    ):
        assert read(table, 21, observable_flips=pd.Series(data[:, 0])) == data.tolist()
    with pytest.raises(InputError, match=r"'None' in row 300 of column 'D3'. Fill in"):
        read(_changed(data, None), 21)


def test_commands_read_tables_and_one_archive_for_everything(run):
    fit = "fit --circuit c.stim --leakage off --json_out"
    run(f"{fit} clean.json --in a.b8")
    table = frame(RAW[:, ::-1], bool).to_csv().encode()
    run(f"{fit} table.json --in - --in_format csv --measurements --bit_order reversed", stdin=table)
    assert strict_json("table.json") == strict_json("clean.json")
    np.savez("all.npz", dets=EVENTS, obs=FLIPS[:, 0], meas=RAW, lost=~RAW)
    batch = open_shots(CIRCUIT, "all.npz", observable_flips="all.npz").read_all()
    assert batch.observable_flips.tolist() == FLIPS.tolist()
    assert batch.detection_events.tobytes() == Path("a.b8").read_bytes()
    assert count_flags(CIRCUIT, "all.npz").flagged.tolist() == (~RAW).sum(axis=0).tolist()


def test_an_archive_on_standard_input(monkeypatch):
    piped = io.BytesIO(saved(np.savez, bits(21)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    assert read(ShotFiles("-", format="npz"), 21) == bits(21).tolist()


def test_arrays_are_streamed():
    np.savez_compressed("x.npz", np.zeros((60_000, 1000), bool))
    tracemalloc.start()
    try:
        assert sum(map(len, open_shots(model(1000), "x.npz").batches())) == 60_000
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
