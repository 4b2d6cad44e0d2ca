"""Dead detectors are named and set aside, and the rest of the chip is still fitted."""

from dataclasses import replace

import numpy as np
import pymatching
import pytest
import stim
from lab import events, memory, scaled
from outside_data import outside

import stim_insitu
from stim_insitu import InsituWarning
from stim_insitu._base.errors import collected_warnings
from stim_insitu._counts.counting import Counter
from stim_insitu._counts.from_shots import count_shots, plan_for
from stim_insitu._solve.options import Options
from stim_insitu._solve.restrict.restriction import Restriction

PRIOR = memory(3, 4)
DEVICE = scaled(PRIOR, lambda *_: 1.5)
LONG = memory(3, 20)


def fit(*args, **options):
    with collected_warnings() as said:
        return stim_insitu.fit(*args, **options), " ".join(said)


def check_at(circuit, x, y):
    return [k for k, at in circuit.get_detector_coordinates().items() if at[:2] == [x, y]]


def spoiled(shots, detectors, state):
    shots = shots.copy()
    coins = np.random.default_rng(0).random((len(shots), len(detectors))) < 0.5
    shots[:, detectors] = {"random": coins, "inverted": ~shots[:, detectors], "silent": 0}[state]
    return shots


def class_sigmas(result, device):
    model = result.estimate.model
    weights = model.class_weights(type(model)(device).faults.prior)[: model.num_classes]
    table = result.classes
    return (table["probability"] + np.expm1(-2 * weights) / 2) / table["stderr"]


@pytest.mark.parametrize(
    ("circuit", "fold", "windows"), [(PRIOR, "off", True), (LONG, "on", False)]
)
def test_derived_counts_are_those_of_counting_again(circuit, fold, windows):
    dead = check_at(circuit, 2, 2)
    shots = spoiled(events(circuit, 2000), dead, "random")
    plan = plan_for(circuit, None, fold)
    assert (plan.period is not None) == (fold == "on")
    restriction = Restriction(plan, count_shots(plan, shots, windows=windows)[0], Options())
    plan, derived = restriction.experiment[:2]
    assert np.flatnonzero(restriction.aside.left_out).tolist() == dead
    families = {name: each.windows for name, each in derived.patterns.items()}
    packed = np.packbits(spoiled(shots, dead, "silent"), axis=1, bitorder="little")
    again = Counter.of(plan, windows=windows, patterns=families).count(iter([packed]))
    assert families and again == replace(derived, events=again.events)


@pytest.mark.parametrize("state", ["random", "inverted", "silent"])
def test_a_dead_check_is_named_and_the_rest_is_measured(state):
    dead = check_at(PRIOR, 2, 2)
    shots = spoiled(events(DEVICE, 20_000), dead, state)
    result, said = fit(PRIOR, stim_insitu.count(PRIOR, shots))
    assert [(r["detector"], r["state"]) for r in result.to_json()["set_aside"]] == [
        (detector, state) for detector in dead
    ]
    assert f"D{dead[0]} " in said and "set aside" in str(result)
    assert ("postselection_mask" in said) == (state == "silent")
    assert result.consistent and abs(result.health.event_ratio - 1) < 0.03
    kinds = result.kinds
    assert (np.abs(kinds["probability"] - 1.5 * kinds["prior"]) < 5 * kinds["stderr"]).all()
    lost = np.array([set(row) <= set(dead) for row in result.classes["detectors"]])
    assert lost.any() and ((result.classes["decided_by"] == "saturated") == lost).all()
    assert np.abs(class_sigmas(result, DEVICE)[~lost]).max() < 5
    assert np.abs(class_sigmas(result, PRIOR)[~lost]).max() > 5
    saved = stim_insitu.Device.from_fit(result).to_json()["kinds"]
    assert all(kind["decided_by"] != "saturated" and kind["probability"] < 0.02 for kind in saved)


def test_a_decoder_does_not_trust_a_dead_detector():
    dead = [check_at(PRIOR, 2, 2)[2]]
    shots, flips = DEVICE.compile_detector_sampler(seed=1).sample(20_000, separate_observables=True)
    noisy = spoiled(shots, dead, "random")

    def mistakes(dem, shots):
        return (pymatching.Matching(dem).decode_batch(shots) != flips).sum()

    ours, trusting = fit(PRIOR, noisy)[0].dem, fit(PRIOR, shots)[0].dem
    assert abs(mistakes(ours, noisy) - mistakes(ours, shots)) <= 5
    assert mistakes(trusting, noisy) > 1.3 * mistakes(ours, noisy)


@pytest.mark.parametrize("solver", ["analytic", "linear", "nonlinear", "likelihood"])
def test_every_solver_is_exact_without_a_dead_detector(solver):
    lines = "error({}) D0\nerror({}) D0 D1\nerror({}) D1 D2\nerror({}) D2 D3\nerror({}) D3"
    prior = stim.DetectorErrorModel(lines.format(*[0.01] * 5))
    device = stim.DetectorErrorModel(lines.format(0.5, 0.02, 0.03, 0.04, 0.05))
    result, _ = fit(prior, stim_insitu.expected_counts(device, windows=True), solver=solver)
    assert result.channels["decided_by"].tolist() == ["saturated"] + ["data"] * 4
    assert result.channels["probability"][1:] == pytest.approx([0.02, 0.03, 0.04, 0.05], rel=1e-4)


def test_the_circuit_inverts_a_detector_through_its_measurement():
    text = "M({}) 0\nM(0.02) 1 2\nDETECTOR rec[-3]\nDETECTOR rec[-2]\nDETECTOR rec[-1]"
    result, _ = fit(stim.Circuit(text.format(0.02)), events(stim.Circuit(text.format(0.9)), 20_000))
    assert events(result.circuit, 20_000)[:, 0].mean() == pytest.approx(0.9, abs=0.015)
    assert result.detectors["model"] == pytest.approx([0.9, 0.02, 0.02], abs=0.011)
    assert result.kinds["probability"] == pytest.approx([0.02], abs=0.004)


def test_folded_rounds():
    dead, shots = check_at(LONG, 2, 2), events(scaled(LONG, lambda *_: 1.5), 3000)
    result, _ = fit(LONG, spoiled(shots, dead, "random"), fold="on")
    assert result.folded and result.consistent and result.set_aside["detector"].tolist() == dead
    assert np.nanmax(np.abs(class_sigmas(result, scaled(LONG, lambda *_: 1.5)))) < 5
    assert np.isfinite(result.kinds["stderr"]).all()
    assert result.dem.num_detectors == LONG.num_detectors

    one = spoiled(shots, dead[10:11], "random")
    table = fit(LONG, stim_insitu.count(LONG, one, fold="on"))[0].set_aside
    assert table["detector"][table["state"] != "repeat"].tolist() == dead[10:11]
    assert set(dead[9:12]) <= set(table["detector"]) <= set(dead)


def test_nothing_is_set_aside_when_most_are_dead_or_none():
    shots = events(DEVICE, 5000)
    for state in ("inverted", "silent"):
        result, said = fit(PRIOR, spoiled(shots, list(range(24)), state), solver="analytic")
        assert not len(result.set_aside) and result.p_values["dead_detectors"] == 0
        assert "could not be set aside" in said and not result.consistent
    for healthy in (shots, shots[:30], events(scaled(PRIOR, lambda *_: 20), 5000)):
        assert not len(fit(PRIOR, healthy, solver="analytic")[0].set_aside)


def test_an_accumulator_and_a_joint_fit_set_them_aside_too():
    shots = spoiled(events(DEVICE, 3000), [9], "random")
    accumulator = stim_insitu.Accumulator(PRIOR)
    accumulator.add(shots[:20])
    with collected_warnings():
        assert not len(accumulator.fit().set_aside)
        results = stim_insitu.fit_jointly([(PRIOR, shots), (PRIOR, events(DEVICE, 3000, 2))])
    assert [each.set_aside["detector"].tolist() for each in results] == [[9], []]
    accumulator.add(shots[20:])
    with pytest.warns(InsituWarning, match=r"Coin tosses: q\d+ \(.*\) in round 1 \[D9\]"):
        accumulator.fit()


@pytest.mark.long
def test_inverted_detectors_of_real_shots():
    folder = outside("ibm", "heavy_hex_r1")
    ideal = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    raw = stim.read_shot_data_file(
        path=folder / "measurements.b8", format="b8", num_measurements=ideal.num_measurements
    )
    shots = ideal.compile_m2d_converter().convert(measurements=raw, append_observables=False)
    result, _ = fit(stim_insitu.add_noise(ideal, noise="si1000", p=0.003), shots[::2])
    assert result.set_aside["state"].tolist() == ["inverted"] * 5
    assert events(result.circuit, 20_000).mean() == pytest.approx(shots[1::2].mean(), rel=0.03)
