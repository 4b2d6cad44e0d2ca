"""Detectors that are random on purpose."""

from pathlib import Path

import numpy as np
import pymatching
import pytest
import stim
from command_line import Shell, save, strict_json

import stim_insitu
from stim_insitu import InputError, InsituWarning, fit
from stim_insitu._device import dem as device_dem
from stim_insitu._model.read.gauge import allowing_gauge

ALLOW = {"allow_gauge_detectors": True}
SMALL = stim.Circuit("""
    R 0 1 2
    X_ERROR(0.02) 0 1 2
    MXX 0 1
    M(0.01) 0 1 2
    DETECTOR rec[-3]
    DETECTOR rec[-2]
    DETECTOR rec[-1]
    OBSERVABLE_INCLUDE(0) rec[-1]
""")


def bacon_shor(rounds, p, *, gauge):
    """The four-qubit code, with a detector for each ZZ gauge operator or only for their product."""
    compare = "DETECTOR rec[-2] rec[-6]\nDETECTOR rec[-1] rec[-5]\n"
    if not gauge:
        compare = "DETECTOR rec[-2] rec[-6] rec[-1] rec[-5]\n"
    measure = f"X_ERROR({p}) 0 1 2 3\nMXX 0 2 1 3\nMZZ({p}) 0 1 2 3\n"
    return stim.Circuit(
        f"R 0 1 2 3\n{measure}REPEAT {rounds} {{\n{measure}{compare}}}\n"
        f"M({p}) 0 1 2 3\nOBSERVABLE_INCLUDE(0) rec[-2] rec[-4]"
    )


def sample(circuit, shots=50_000):
    return circuit.compile_detector_sampler(seed=1).sample(shots)


def lines(dem):
    errors = (line for line in dem.flattened() if line.type == "error")
    return {" ".join(map(str, line.targets_copy())): line.args_copy()[0] for line in errors}


def test_the_dem_is_stims_with_the_learned_rates():
    truth = stim.Circuit(str(SMALL).replace("0.02", "0.06").replace("0.01", "0.03"))
    result = fit(SMALL, sample(truth), **ALLOW)
    stims = lines(truth.detector_error_model(**ALLOW))
    ours = lines(result.dem)
    assert ours.keys() == stims.keys() and ours["D0 D1"] == 0.5 and result.consistent
    assert ours["D2 L0"] == pytest.approx(stims["D2 L0"], abs=0.0065)  # Five sigmas.
    # Only the product of D0 and D1 is measured.
    product = [(1 - 2 * dem["D0"]) * (1 - 2 * dem["D1"]) for dem in (ours, stims)]
    assert product[0] == pytest.approx(product[1], abs=0.017)
    assert fit(result.circuit, sample(truth)).consistent  # The circuit carries the permission.


@pytest.mark.parametrize("fold", ["off", "on"])
def test_gauges_in_every_round_give_the_fit_of_their_products(fold):
    events = sample(bacon_shor(12, 0.02, gauge=True), 5000)
    products = events[:, ::2] ^ events[:, 1::2]
    ours = fit(bacon_shor(12, 0.01, gauge=True), events, solver="analytic", fold=fold, **ALLOW)
    plain = fit(bacon_shor(12, 0.01, gauge=False), products, solver="analytic", fold="off")
    np.testing.assert_allclose(ours.channels["probability"], plain.channels["probability"])
    stims = bacon_shor(12, 0.01, gauge=True).detector_error_model(decompose_errors=True, **ALLOW)
    tosses = [{key for key, p in lines(dem).items() if p == 0.5} for dem in (ours.dem, stims)]
    assert tosses[0] == tosses[1] and len(tosses[0]) >= 12


def accumulated(**more):
    accumulator = stim_insitu.Accumulator(SMALL, **more)
    accumulator.add([[0, 1, 0], [1, 1, 0]])
    return accumulator.counts


JOBS = {
    "analyze": lambda **more: stim_insitu.analyze(SMALL, **more).num_classes == 2,
    "count": lambda **more: stim_insitu.count(SMALL, [[1, 1, 0]], **more).fired.sum() == 0,
    "expected_counts": lambda **more: stim_insitu.expected_counts(SMALL, **more).fired[1] == 0,
    "Accumulator": lambda **more: accumulated(**more).fired.tolist() == [1, 0, 0],
    "check": lambda **more: stim_insitu.check(SMALL, sample(SMALL), **more).consistent,
    "fit_jointly": lambda **more: stim_insitu.fit_jointly([(SMALL, sample(SMALL))], **more),
}


@pytest.mark.parametrize("job", JOBS)
def test_each_function_refuses_by_naming_the_argument_and_takes_it(job):
    with pytest.raises(InputError, match="pass allow_gauge_detectors=True"):
        JOBS[job]()
    assert JOBS[job](**ALLOW)


def test_a_prediction_agrees_with_stim_and_pymatching():
    circuit = bacon_shor(3, 0.02, gauge=True)
    events, flips = circuit.compile_detector_sampler(seed=1).sample(
        50_000, separate_observables=True
    )
    dem = circuit.detector_error_model(decompose_errors=True, **ALLOW)
    counted = np.mean(pymatching.Matching(dem).decode_batch(events) != flips)
    found = stim_insitu.predict(circuit, decoder_dem=dem, precision=0.02, seed=1, **ALLOW)
    assert found.logical_error_rate == pytest.approx(counted, rel=0.08)


def test_the_line_that_the_refusal_names_serves_the_other_functions():
    with pytest.raises(InputError, match=r"the line I_ERROR\[allow_gauge_detectors\]"):
        stim_insitu.simulate_device(SMALL)
    device = stim_insitu.simulate_device(stim.Circuit("I_ERROR[allow_gauge_detectors]") + SMALL)
    assert len(fit(device, sample(device), solver="analytic").classes) == 2


def test_a_random_observable_is_still_refused_and_so_is_leakage():
    with pytest.raises(InputError, match="non-deterministic observables"):
        fit(SMALL + stim.Circuit("OBSERVABLE_INCLUDE(1) rec[-2]"), sample(SMALL, 10), **ALLOW)
    with pytest.raises(InputError, match="not followed through gauge detectors"):
        fit(SMALL, sample(SMALL, 10), leakage="on", **ALLOW)


def test_a_dem_is_told_that_the_option_needs_the_circuit():
    with pytest.warns(InsituWarning, match="known only from a circuit"):
        stim_insitu.count(SMALL.detector_error_model(**ALLOW), [[0, 0, 0]], **ALLOW)


def test_an_unmodelled_error_is_added_beside_gauges():
    events = sample(SMALL)
    events[np.random.default_rng(0).random(len(events)) < 0.05, 1:] ^= True
    with pytest.warns(InsituWarning, match="Added 1 error"):
        result = fit(SMALL, events, add_unmodelled=True, **ALLOW)
    again = sample(result.circuit)
    both = [np.mean((each[:, 0] ^ each[:, 1]) & each[:, 2]) for each in (events, again)]
    assert both[1] == pytest.approx(both[0], abs=0.007) and both[0] > 0.04


def test_a_circuit_too_long_to_unroll_gets_stims_dem(monkeypatch):
    monkeypatch.setattr(device_dem, "_MOST_UNROLLED_FAULTS", 0)
    with pytest.warns(InsituWarning, match="too long to unroll"):
        assert "error(0.5) D0 D1" in device_dem.dem_text_of(allowing_gauge(SMALL, True))


def test_on_the_command_line(tmp_path, monkeypatch, capsysbinary):
    shell = Shell(tmp_path, monkeypatch, capsysbinary)
    SMALL.to_file("g.stim")
    raw = SMALL.compile_sampler(seed=1).sample(5000)
    save("m.01", raw, num_measurements=4)
    save("d.01", raw[:, 1:])
    shell.refuses("fit --circuit g.stim --in d.01", "pass --allow_gauge_detectors")
    shell.refuses("annotate --circuit g.stim", "--noise_only")
    model = "--circuit g.stim --allow_gauge_detectors"
    shell(f"fit {model} --in d.01 --json_out d.json --device_out device.json")
    shell(f"fit {model} --in m.01 --measurements --json_out m.json")
    assert strict_json("m.json")["classes"] == strict_json("d.json")["classes"]
    shell(f"apply {model} --device device.json --dem_out a.dem")
    shell(f"tune {model} --in m.01 --measurements --dem_out t.dem")
    assert all("error(0.5) D0 D1" in Path(name).read_text() for name in ("a.dem", "t.dem"))
