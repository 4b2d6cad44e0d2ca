"""Bits and shots in another order than they were taken in."""

import io
import sys

import numpy as np
import pytest
import stim
from check_devices import device, drifting, flipped, sample, surface
from lab import memory
from outside_data import outside

import stim_insitu
from stim_insitu import InsituWarning, check, fit
from stim_insitu._base.errors import collected_warnings
from stim_insitu._check.order.bits import misreading
from stim_insitu._check.order.shots import ShotOrder, order_is_lost
from stim_insitu._counts.from_shots import plan_for
from stim_insitu._shots.batches import ShotBatch
from stim_insitu._shots.stream import open_shots

# No reflection maps this chain onto itself.
LOPSIDED = stim.DetectorErrorModel(
    "".join(f"error(0.02) D{k} D{k + 1 + k // 6}\nerror(0.01) D{k}\n" for k in range(12))
)


def said(source, shots, fold="off", **reading):
    stream = open_shots(source, shots, **reading)
    stream.read_all()
    return misreading(plan_for(source, None, fold).model, stream)


def repetition(rounds=3):
    return stim.Circuit.generated(
        "repetition_code:memory",
        distance=3,
        rounds=rounds,
        before_round_data_depolarization=0.02,
        before_measure_flip_probability=0.01,
    )


def test_fit_and_check_name_reversed_measurements_and_the_flag_mends_them():
    circuit = repetition()
    backwards = circuit.compile_sampler().sample(5000)[:, ::-1]
    with pytest.warns(InsituWarning, match="measurements seem to be reversed.*pass bit_order="):
        result = fit(circuit, backwards, measurements=True)
    assert not result.consistent and "do NOT agree" in str(result)
    assert not len(result.leakage)
    with pytest.warns(InsituWarning, match="measurements seem to be reversed"):
        stim_insitu.count(circuit, backwards, measurements=True)
    checked = check(circuit, backwards, measurements=True)
    assert checked.findings == (checked.mismatch,) and "bit_order" in checked.mismatch
    assert not checked.consistent and "add_unmodelled" not in str(checked)
    assert said(circuit, backwards, measurements=True, bit_order="reversed") is None
    twice = said(circuit, backwards[:, ::-1], measurements=True, bit_order="reversed")
    assert "leave out bit_order=" in twice.message


def test_so_does_a_fit_of_a_pipe_that_is_read_once(tmp_path, monkeypatch, capsys):
    repetition().to_file(tmp_path / "c.stim")
    rows = repetition().compile_sampler().sample(5000)[:, ::-1]
    text = "".join("".join(map(str, row.astype(int))) + "\n" for row in rows)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    words = ["fit", "--circuit", tmp_path / "c.stim", "--in", "-", "--measurements"]
    assert stim_insitu.main(command_line_args=[*words, "--leakage", "off"]) == 0
    out, err = capsys.readouterr()
    assert "do NOT agree" in out and "--bit_order reversed" in err
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert stim_insitu.main(command_line_args=["count", *words[1:], "--out", tmp_path / "c"]) == 0
    assert "--bit_order reversed" in capsys.readouterr().err


@pytest.mark.parametrize(("rounds", "fold"), [(3, "off"), (600, "on")])
def test_a_surface_code_short_or_folded(rounds, fold):
    circuit = memory(3, rounds)
    raw = circuit.compile_sampler().sample(200)
    assert said(circuit, raw, fold, measurements=True) is None
    assert said(circuit, raw[:, ::-1], fold, measurements=True).is_sure


def test_a_dead_readout_and_bits_that_no_detector_reads_are_no_reversal():
    for bit in range(9):
        raw = repetition().compile_sampler().sample(5000)
        raw[:, bit] = np.random.default_rng(bit).random(len(raw)) < 0.5
        assert said(repetition(), raw, measurements=True) is None
    idle = stim.Circuit("X_ERROR(0.1) 0 1\nM 0 1 2 3\nDETECTOR rec[-4]\nDETECTOR rec[-3]")
    assert said(idle, idle.compile_sampler().sample(5000), measurements=True) is None


def test_reversed_events_of_a_lopsided_model_but_not_crosstalk_that_imitates_them():
    shots = sample(LOPSIDED, 20_000)
    with pytest.warns(InsituWarning, match="events seem to be reversed.*bit_order"):
        assert not fit(LOPSIDED, shots[:, ::-1]).consistent
    assert "bit_order" in check(LOPSIDED, shots[:, ::-1]).mismatch
    assert said(LOPSIDED, flipped(flipped(shots, [0, 2], 0.1), [3, 5], 0.1)) is None


def test_a_symmetric_model_needs_the_flips_to_be_sure():
    sampler = surface().compile_detector_sampler()
    events, flips = sampler.sample(30_000, separate_observables=True)
    assert said(surface(), events, observable_flips=flips) is None
    assert said(surface(), events, observable_flips=~flips) is None
    assert said(surface(), events[:, ::-1], observable_flips=flips).is_sure


def test_an_uneven_prior_doubts_reversed_events_of_a_symmetric_model():
    events = sample(device(), 30_000)
    assert said(device(), events) is None
    with pytest.warns(InsituWarning, match="may be reversed.*bit_order"):
        result = fit(device(), events[:, ::-1])
    assert "bit_order" not in result.p_values
    assert "may be reversed" in check(result, events[:, ::-1]).findings[0]


@pytest.mark.parametrize("rounds", [3, 8, 25])
@pytest.mark.parametrize("gate", [0.0005, 0.003])
def test_leakage_that_builds_up_is_no_reversal(rounds, gate):
    prior = memory(3, rounds, p=0.002)
    leakage = stim_insitu.Leakage.of(prior.num_qubits, gate=gate, seepage=0.07, partner_flip=0.3)
    shots = stim_insitu.sample(stim_insitu.with_leakage(prior, leakage), 30_000, seed=1)
    assert said(prior, shots.detection_events) is None


def test_a_prior_with_the_wrong_strongest_links_is_no_other_order():
    """Data errors dominate, where the prior expects measurement errors to."""
    noise = {"before_round_data_depolarization": 0.002, "before_measure_flip_probability": 0.02}
    prior = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=5, **noise)
    shots = sample(prior, 30_000)
    for first in range(0, 12, 2):
        shots = flipped(shots, [first, first + 1], 0.1)
    assert said(prior, shots) is None


def expanded(shots, how):
    """The shots as a histogram lists them."""
    keys = np.packbits(shots[:, ::-1] if how == "last bit first" else shots, axis=1)
    _, first, group, size = np.unique(keys, True, True, True, axis=0)
    rank = {"as first seen": first, "most common": np.argsort(np.argsort(-size))}
    return shots[np.argsort(rank.get(how, np.arange(len(first)))[group], kind="stable")]


@pytest.mark.parametrize("how", ["sorted", "last bit first", "as first seen", "most common"])
def test_a_histogram_is_noticed_also_as_several_joined(how):
    shots = sample(device(), 6000)
    assert order_is_lost(open_shots(surface(), expanded(shots, how)))
    joined = np.vstack([expanded(part, how) for part in np.split(shots, 3)])
    assert order_is_lost(open_shots(surface(), joined))


def test_sorted_measurements_that_never_repeat():
    circuit = memory(3, 30, p=0.02)
    raw = circuit.compile_sampler().sample(3000)
    assert len(np.unique(raw, axis=0)) == len(raw)
    assert not order_is_lost(open_shots(circuit, raw, measurements=True))
    assert order_is_lost(open_shots(circuit, expanded(raw, "last bit first"), measurements=True))
    by_middle_bits = raw[np.lexsort(raw[:, 100:110].T)]
    assert order_is_lost(open_shots(circuit, by_middle_bits, measurements=True))


def test_true_orders_are_not_taken_for_histograms():
    quiet, noisy = np.zeros((3000, 24), bool), sample(device(3, 20), 3000)
    stuck = quiet.copy()
    stuck[1000:2000, :5] = True
    for shots in (quiet, noisy, np.vstack([quiet, noisy, quiet]), stuck, drifting(5000, 5)[0]):
        assert not order_is_lost(open_shots(surface(), shots))


def test_the_cuts_between_batches_do_not_matter():
    rows = np.packbits(expanded(sample(device(), 500), "sorted"), axis=1)
    whole, cut = ShotOrder(), ShotOrder()
    whole.add(ShotBatch(rows, None))
    for part in np.split(rows, [1, 2, 7, 300, 499]):
        cut.add(ShotBatch(part, None))
    np.testing.assert_equal(vars(cut), vars(whole))


def test_check_skips_drift_in_a_histogram_and_else_points_to_track():
    shots = drifting(10_000, 2)[0]
    result = check(surface(), shots, leakage="off")
    assert result.drift and any("`track`" in finding for finding in result.findings)
    result = check(surface(), expanded(sample(device(), 10_000), "sorted"), leakage="off")
    assert "histogram" in result.skipped["drift"] and not result.drift
    assert min(result.p_values.values()) > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["repetition_d3_r5", "heavy_hex_r1", "surface_d3_r10"])
def test_hardware(name):
    folder = outside("ibm", name)
    with collected_warnings():
        ideal = stim.Circuit.from_file(folder / "circuit_ideal.stim")
        circuit = stim_insitu.add_noise(ideal, noise="si1000", p=0.003)
    size = {"num_measurements": circuit.num_measurements}
    raw = stim.read_shot_data_file(path=folder / "measurements.b8", format="b8", **size)[:50_000]
    events = circuit.compile_m2d_converter().convert(measurements=raw, append_observables=False)
    assert said(circuit, raw, measurements=True) is None and said(circuit, events) is None
    assert said(circuit, raw[:, ::-1], measurements=True).is_sure
    assert not order_is_lost(open_shots(circuit, raw, measurements=True))
    assert order_is_lost(open_shots(circuit, expanded(raw, "sorted"), measurements=True))
