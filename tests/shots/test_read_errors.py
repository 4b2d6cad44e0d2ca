"""Bad shots are refused with the cause and the remedy, and good ones are not."""

import numpy as np
import pytest
import stim
from outside_data import SYCAMORE, outside

from stim_insitu._base.errors import InputError, InsituWarning, on_command_line
from stim_insitu._shots.shards import shards
from stim_insitu._shots.stream import ShotFiles, open_shots

FORMATS = ["01", "b8", "r8", "ptb64", "hits", "dets"]
# Divides by every width in play, so that no mistake shows in a file's size.
SHOTS = 64 * 3 * 5 * 11


def memory(distance, rounds):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_x",
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=0.01,
        before_measure_flip_probability=0.01,
    )


CIRCUIT = memory(3, 3)  # 24 detectors, 1 observable, 33 measurements


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shots")
    for format in FORMATS:
        sample = CIRCUIT.compile_detector_sampler(seed=1).sample(SHOTS, append_observables=True)
        for name, data, counts in (
            ("plain", sample[:, :24], {"num_detectors": 24}),
            ("appended", sample, {"num_detectors": 24, "num_observables": 1}),
            ("raw", CIRCUIT.compile_sampler(seed=1).sample(SHOTS), {"num_measurements": 33}),
        ):
            path = folder / f"{name}.{format}"
            stim.write_shot_data_file(data=data, path=path, format=format, **counts)
    return folder


def read(shots, source=CIRCUIT, **options):
    return open_shots(source, shots, **options).read_all()


@pytest.mark.parametrize("stated", FORMATS)
@pytest.mark.parametrize("actual", FORMATS)
def test_a_wrong_format_names_the_right_one(folder, actual, stated):
    files = ShotFiles(folder / f"plain.{actual}", format=stated)
    if actual == stated:
        assert len(read(files)) == SHOTS
    else:
        with pytest.raises(InputError, match=f"plain.{actual} .*format='{actual}'"):
            read(files)
        flag = f"plain.{actual} .*--in_format {actual}"
        with on_command_line(), pytest.raises(InputError, match=flag):
            read(files)


@pytest.mark.parametrize("format", FORMATS)
def test_a_wrong_width_names_the_flag_or_the_argument(folder, format):
    with on_command_line():
        _wrong_widths(folder, format, "--measurements", "--in_includes_appended_observables")
    _wrong_widths(folder, format, "measurements=True", "appended_observables=True")


def _wrong_widths(folder, format, raw, appended):
    with pytest.raises(InputError, match=f"pass {raw}"):
        read(folder / f"raw.{format}")
    if format != "dets":
        with pytest.raises(InputError, match=f"pass {appended}"):
            read(folder / f"appended.{format}")
    if format != "hits":
        with pytest.raises(InputError, match=f"leave out {raw}"):
            read(folder / f"plain.{format}", measurements=True)
    sparse = format in ("hits", "dets")
    expect, kind = (pytest.warns, InsituWarning) if sparse else (pytest.raises, InputError)
    with expect(kind, match=f"leave out {appended}"):
        read(ShotFiles(folder / f"plain.{format}", appended_observables=True))


def test_shots_of_another_circuit_whose_size_divides(tmp_path):
    path = tmp_path / "x.b8"
    memory(3, 5).compile_detector_sampler(seed=2).sample_write(
        3 * SHOTS, filepath=path, format="b8"
    )
    with pytest.raises(InputError, match=r"repeat every 5 bytes, .* take 3"):
        read(path)
    with pytest.warns(InsituWarning, match=r"repeat every 5 bytes, .* take 1"):
        read(path, memory(3, 1))
    assert len(read(path, memory(3, 5))) == 3 * SHOTS


def test_bursts_drift_and_sorting_raise_no_alarm(tmp_path):
    rng = np.random.default_rng(3)
    dem = stim.DetectorErrorModel("detector D119")
    for format in ("b8", "ptb64"):
        for strength in (
            np.where(rng.random(SHOTS) < 0.002, 0.5, 0.001),
            np.linspace(0, 0.3, SHOTS),
            np.sort(rng.random(SHOTS) ** 8)[::-1],
        ):
            data = rng.random((SHOTS, 120)) < strength[:, None]
            path = tmp_path / f"x.{format}"
            stim.write_shot_data_file(data=data, path=path, format=format, num_detectors=120)
            assert len(read(path, dem)) == SHOTS


@pytest.mark.parametrize("detectors", [9, 10, 13, 32, 48, 49])
def test_empty_r8_shots_that_are_bytes_of_text_raise_no_alarm(tmp_path, detectors):
    (tmp_path / "x.r8").write_bytes(bytes([detectors]) * 100)
    batch = read(tmp_path / "x.r8", stim.DetectorErrorModel(f"detector D{detectors - 1}"))
    assert (len(batch), batch.detection_events.any()) == (100, False)


@pytest.mark.parametrize("shots", [64, 128, SHOTS])
@pytest.mark.parametrize("detectors", [9, 17, 65])
def test_padding_under_even_rates_raises_no_alarm(tmp_path, shots, detectors):
    data = np.random.default_rng(4).random((shots * detectors, detectors)) < 0.5
    (tmp_path / "x.b8").write_bytes(np.packbits(data, axis=1, bitorder="little").tobytes())
    dem = stim.DetectorErrorModel(f"detector D{detectors - 1}\nlogical_observable L14")
    assert len(read(tmp_path / "x.b8", dem)) == len(data)


@pytest.mark.parametrize("name", SYCAMORE)
def test_hardware_shots_raise_no_alarm(name):
    folder = outside("sycamore", name)
    files = ShotFiles(folder / "detection_events.b8", obs_path=folder / "obs_flips_actual.01")
    assert len(read(files, stim.Circuit.from_file(folder / "circuit_noisy.stim"))) == 50_000


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("x.b8", bytes(3001), "holds 3001 bytes, .* 20 detectors need a multiple of 3"),
        ("x.b8", bytes(30) + b"\0\0\x20", "bit 21 set in shot 10"),
        ("x.b8", b"PK\x03\x04" + bytes(296), "Counts.from_file"),
        ("x.b8", b"\x93NUMPY" + bytes(294), "NumPy"),
        ("x.b8", b"R 0 1 2\nX_ERROR(0.1) 0 1 2\nM 0 1 2\n\n", "text in none of Stim's"),
        ("x.b8.gz", bytes(30), "not a gzip file"),
        ("x.ptb64", bytes(161), "multiple of 160"),
        ("x.r8", bytes([20, 20, 3]), "ends within shot 2"),
        ("x.r8", bytes([20, 21, 19]), "runs past the end of shot 1"),
        ("x.01", b"0" * 20 + b"\n\n0001", "4 bits on line 3, .* need 20.* cut off"),
        ("x.01", b"0" * 20 + b"\n" + b"2" * 20, "on line 2, but the 01 format holds only"),
        ("x.hits", b"1\n2,20\n", "bit 20 on line 2"),
        ("x.hits", b"1\n2,", "'2,' on line 2"),
        ("x.hits", b"1\n-2\n", "'-2' on line 2"),
        ("x.hits", b"18446744073709551617\n", "bit 18446744073709551617"),
        ("x.dets", b"shot\nshot D20\n", "D20 on line 2"),
        ("x.dets", b"shot L0\n", "L0 on line 1"),
        ("x.dets", b"shot\nsho", "'sho' on line 2"),
        ("x.dets", b"\n\n", "holds no shots"),
        *[(f"x.{format}", b"", "holds no shots") for format in FORMATS],
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=message) as caught:
        read(tmp_path / name, stim.DetectorErrorModel("detector D19"))
    assert name in str(caught.value)


@pytest.mark.parametrize("format", ["01", "b8"])
@pytest.mark.parametrize("count", [0, SHOTS - 1, SHOTS + 1])
def test_unequal_numbers_of_shots_and_flips(folder, tmp_path, format, count):
    (tmp_path / "obs.01").write_text("0\n" * count)
    files = ShotFiles(folder / f"plain.{format}", obs_path=tmp_path / "obs.01")
    for use in (read, lambda files: shards(CIRCUIT, files, shots_per_shard=1000)):
        with pytest.raises(InputError, match=rf"holds {SHOTS} shots, but .*obs.01 holds {count}\."):
            use(files)


@pytest.mark.parametrize(
    ("shots", "options", "message"),
    [
        (np.zeros((5, 23), bool), {}, r"shape \(5, 23\), .* need 24 columns"),
        (np.zeros((24, 5), bool), {}, "transpose"),
        (np.zeros((5, 25), bool), {}, "also holds the observables"),
        (np.zeros((5, 33), bool), {}, "measurements=True"),
        (np.zeros((5, 3), np.uint8), {}, "pass bit_packed=True"),
        (np.zeros((5, 24), np.uint8), {"bit_packed": True}, "leave bit_packed out"),
        (np.zeros((5, 24), bool), {"bit_packed": True}, "needs uint8"),
        (np.full((5, 5), 128, np.uint8), {"bit_packed": True, "measurements": True}, "bitorder"),
        (np.zeros((5, 24)), {}, "float64"),
        (np.full((5, 24), 2), {}, "the value 2"),
        (np.full((5, 24), -1), {}, "the value -1"),
        (np.zeros((0, 24), bool), {}, "no shots"),
        ([], {}, "no shots"),
        (np.zeros(24, bool), {}, r"shape \(24,\)"),
        (None, {}, "is a NoneType"),
        ((np.zeros((5, 24), bool), np.zeros((5, 1), bool)), {}, "argument of their own"),
        (np.zeros((5, 24), bool), {"observable_flips": [0] * 4}, "holds 5 shots, but .* holds 4"),
        (np.zeros((5, 24), bool), {"sweep_bits": [0] * 5}, "only with raw measurements"),
        ("absent.b8", {}, "absent.b8 does not exist"),
        (".", {}, "is a directory"),
    ],
)
def test_bad_arguments_are_refused_on_opening(shots, options, message):
    with pytest.raises(InputError, match=message) as caught:
        open_shots(CIRCUIT, shots, **options)
    assert "--" not in str(caught.value)


def test_shots_that_the_model_cannot_take(folder):
    swept = stim.Circuit("CX sweep[2] 0\nM 0\nDETECTOR rec[-1]")
    with pytest.raises(InputError, match=r"3 sweep bits.*with sweep_bits"):
        read([[0]], swept, measurements=True)
    with pytest.raises(InputError, match="has no observables"):
        read([[0]], swept, observable_flips=[0])
    with pytest.raises(InputError, match="no detectors"):
        read([[0]], stim.Circuit("M 0"))
    with pytest.raises(InputError, match="need the circuit"):
        read(folder / "raw.b8", CIRCUIT.detector_error_model(), measurements=True)
    with pytest.raises(InputError, match="opened for 24 detectors"):
        read(open_shots(CIRCUIT, folder / "plain.b8"), swept)
    with pytest.raises(InputError, match="given twice"):
        read(ShotFiles(folder / "appended.b8", appended_observables=True, obs_path="x"))
    with pytest.raises(InputError, match="'xlsx' is not a shot format"):
        ShotFiles("x", format="xlsx")
    with pytest.raises(InputError, match="shots_per_shard is True"):
        shards(CIRCUIT, ShotFiles(folder / "plain.b8"), shots_per_shard=True)
    with pytest.raises(InputError, match="cannot share standard input"):
        shards(CIRCUIT, ShotFiles("-"), shots_per_shard=10)


def test_a_file_given_twice_is_read_twice_with_a_warning(folder):
    with pytest.warns(InsituWarning, match="more than once"):
        assert len(read([folder / "plain.b8"] * 2)) == 2 * SHOTS
