"""Flips, sweep bits and flags in a file for each file of shots, and the order of a shot's bits."""

import numpy as np
import pytest
import stim
from command_line import CIRCUIT, EVENTS, FLIPS, RAW, Shell, save, strict_json

import stim_insitu
from stim_insitu import InputError, InsituWarning, ShotFiles
from stim_insitu._shots.flags import flag_batches
from stim_insitu._shots.shards import shards
from stim_insitu._shots.stream import open_shots

SWEPT = stim.Circuit("""
    CX sweep[0] 0 sweep[1] 2
    M(0.1) 0 1 2
    DETECTOR rec[-3]
    DETECTOR rec[-2]
    OBSERVABLE_INCLUDE(0) rec[-1]
    OBSERVABLE_INCLUDE(1) rec[-2]
""")
RNG = np.random.default_rng(0)
BITS, SWEEPS, GIVEN = (RNG.random((300, width)) < 0.5 for width in (3, 2, 2))
EXPECTED = np.stack([BITS[:, 0] ^ SWEEPS[:, 0], BITS[:, 1]], axis=1)


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch, capsysbinary):
    return Shell(tmp_path, monkeypatch, capsysbinary)


def pack(data):
    return np.packbits(data, axis=1, bitorder="little").tolist()


def split(name, data, cuts=(70, 70, 200)):
    return [save(name.replace("#", str(i)), part) for i, part in enumerate(np.split(data, cuts))]


def read(source, shots, **options):
    batch = open_shots(source, shots, **options).read_all()
    return batch.detection_events.tolist(), batch.observable_flips.tolist()


@pytest.mark.parametrize("format", ["01", "b8", "r8"])
@pytest.mark.parametrize("whole", ["flips", "sweeps", None])
def test_one_file_for_each_or_for_all(format, whole):
    raw = split(f"m#.{format}", BITS)
    flips = save("o.01", GIVEN) if whole == "flips" else split("o#.b8", GIVEN)
    sweeps = save("s.b8", SWEEPS) if whole == "sweeps" else split(f"s#.{format}", SWEEPS)
    files = ShotFiles(raw, measurements=True, obs_path=flips, sweep_path=sweeps)
    expected = pack(EXPECTED), pack(GIVEN)
    assert read(SWEPT, files) == expected
    assert (
        read(SWEPT, raw, measurements=True, observable_flips=flips, sweep_bits=sweeps) == expected
    )
    assert open_shots(SWEPT, files).shots_per_file() == [70, 0, 130, 100]
    parts = [read(SWEPT, piece) for piece in shards(SWEPT, files, shots_per_shard=50)]
    assert tuple([row for part in parts for row in part[k]] for k in (0, 1)) == expected


@pytest.mark.parametrize("format", ["01", "b8"])
def test_partners_of_unequal_length_are_refused_though_the_totals_agree(format):
    events, flips = split(f"e#.{format}", EXPECTED), split(f"o#.{format}", GIVEN, (70, 70, 199))
    message = f"e2.{format} holds 130 shots, but .2.{format} holds 129"
    with pytest.raises(InputError, match=message):
        read(SWEPT, events, observable_flips=flips)
    flags = split(f"f#.{format}", BITS, (70, 70, 199))
    with pytest.raises(InputError, match=message):
        list(flag_batches(SWEPT, flags, beside=open_shots(SWEPT, events)))
    with pytest.raises(InputError, match="in 3 files, but the shots are in 4 files"):
        read(SWEPT, events, observable_flips=flips[:3])


def test_lists_in_two_orders_get_a_warning():
    events, flips = split("e#.b8", EXPECTED, 2), split("o#.01", GIVEN, 2)
    with pytest.warns(InsituWarning, match=r"e0.b8 is paired with .* o1.01"):
        read(SWEPT, events, observable_flips=flips[::-1])


def test_commands_take_a_file_for_each(run):
    flags = RNG.random(RAW.shape) < 0.002
    events, flips = " ".join(split("e#.b8", EVENTS, 2)), " ".join(split("o#.01", FLIPS, 2))
    lost = " ".join(split("f#.b8", flags[:, ::-1], 2))
    raw = " ".join(split("m#.01", RAW[:, ::-1], 2))
    predict = "predict --dem c.dem --seed 1 --method direct --precision 0.5 --json_out"
    run(f"{predict} one.json --in a.b8 --obs_in {save('o.01', FLIPS)}")
    run(f"{predict} two.json --in {events} --obs_in {flips}")
    assert strict_json("one.json") == strict_json("two.json")
    stream = open_shots(CIRCUIT, raw.split(), measurements=True, bit_order="reversed")
    assert np.vstack(list(flag_batches(CIRCUIT, lost.split(), beside=stream))).tolist() == pack(
        flags
    )
    fit = f"fit --circuit c.stim --measurements --in {raw} --bit_order reversed --loss_in {lost}"
    run.refuses(f"{fit} f0.b8", "flags are in 3 files, but the shots are in 2")


@pytest.mark.parametrize("width", [1, 7, 8, 9, 30])
@pytest.mark.parametrize("format", ["01", "b8", "hits"])
def test_reversed_shots(format, width):
    data, dem = RNG.random((100, width + 1)) < 0.5, f"error(0.1) D{width - 1} L0"
    data[-1] = True
    dem = stim.DetectorErrorModel(dem)
    expected = pack(data[:, :-1]), pack(data[:, -1:])
    path = save(f"x.{format}", data[:, ::-1])
    files = ShotFiles(path, appended_observables=True, bit_order="reversed")
    assert read(dem, files) == read(dem, *shards(dem, files, shots_per_shard=100)) == expected
    forward = open_shots(dem, ShotFiles(path, appended_observables=True))
    assert read(dem, forward.in_other_bit_order()) == expected
    assert (
        read(dem, data[:, -2::-1], observable_flips=data[:, -1], bit_order="reversed") == expected
    )


def test_the_order_of_sweep_bits_is_their_own():
    raw, sweeps = save("m.01", BITS[:, ::-1]), save("s.01", SWEEPS[:, ::-1])
    options = {"measurements": True, "sweep_path": sweeps, "bit_order": "reversed"}
    assert read(SWEPT, ShotFiles(raw, **options, sweep_bit_order="reversed"))[0] == pack(EXPECTED)
    with pytest.warns(InsituWarning, match="s.01 is read with its first bit first"):
        assert read(SWEPT, ShotFiles(raw, **options))[0] != pack(EXPECTED)


def test_functions_take_the_bit_order():
    counts = stim_insitu.count(CIRCUIT, EVENTS)
    backward = {"measurements": True, "bit_order": "reversed"}
    assert np.array_equal(stim_insitu.count(CIRCUIT, RAW[:, ::-1], **backward).odd, counts.odd)
    fits = stim_insitu.fit(CIRCUIT, EVENTS), stim_insitu.fit(CIRCUIT, RAW[:, ::-1], **backward)
    assert fits[0].circuit == fits[1].circuit
    with pytest.raises(InputError, match="counts have no order"):
        stim_insitu.fit(CIRCUIT, counts, bit_order="reversed")
    with pytest.raises(InputError, match="must be one of forward, reversed"):
        stim_insitu.fit(CIRCUIT, EVENTS, bit_order="big")


def test_raw_measurements_do_not_hold_an_observable_with_pauli_targets(run):
    circuit = stim.Circuit("""
        OBSERVABLE_INCLUDE[a tag](0) Z0
        X_ERROR(0.1) 0 1
        MZZ 0 1
        DETECTOR rec[-1]
        OBSERVABLE_INCLUDE(0) Z0
    """)
    circuit.to_file("p.stim")
    raw = circuit.compile_sampler(seed=1).sample(2000)
    shots = f"--circuit p.stim --measurements --in {save('m.01', raw)}"
    run.refuses(f"tune {shots} --dem_out t.dem", "Observable 0 has Pauli targets")
    assert "No failures are counted" in run(f"predict {shots} --json_out p.json")[1]
    assert strict_json("p.json")["counted"] is None
    with pytest.raises(InputError, match="Pauli targets"):
        stim_insitu.predict(circuit, detection_events=raw, measurements=True)
    assert open_shots(circuit, raw, measurements=True, observable_flips=raw).has_observables
