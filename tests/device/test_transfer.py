from dataclasses import replace

import numpy as np
import pytest
import stim
from lab import events, memory, mistakes, rates, scaled, stims_dem, totals, uneven
from outside_data import SYCAMORE, outside

from stim_insitu import Device, InputError, InsituWarning, check, expected_counts, fit, fit_jointly
from stim_insitu._device.dem import dem_text_of


def exact_device(prior, truth):
    return Device.from_fit(fit(prior, expected_counts(truth, shots=10**6)))


def written_alike(circuit):
    """Stim splits errors into edges less well, which would pass for a gain of the fit."""
    return stim.DetectorErrorModel(dem_text_of(circuit))


def class_error(dem, truth):
    """The mean relative error of the DEM's classes, against Stim's DEM of the truth."""

    def classes(model):
        found = {}
        for error in model.flattened():
            if error.type == "error":
                key = set()
                for target in error.targets_copy():
                    key ^= {target.val} if target.is_relative_detector_id() else set()
                found[frozenset(key)] = found.get(frozenset(key), 0) + error.args_copy()[0]
        return found

    ours, true = classes(dem), classes(truth.detector_error_model())
    return np.mean([abs(ours.get(key, 0) / value - 1) for key, value in true.items()])


@pytest.fixture(scope="module")
def device():
    return exact_device(memory(3, 5), uneven(memory(3, 5)))


def test_five_rounds_give_most_of_the_gain_at_twenty_five():
    short, long = memory(3, 5, p=0.003), memory(3, 25, p=0.003)
    truth = uneven(long, device=5)  # One on which knowing the noise matters much.
    shots = truth.compile_detector_sampler(seed=2).sample(30_000, separate_observables=True)
    prior, true = (mistakes(written_alike(c), *shots).sum() for c in (long, truth))

    def gain(number):
        learned = Device.from_fit(fit(short, events(uneven(short, device=number), 50_000)))
        return (prior - mistakes(learned.dem_for(long), *shots).sum()) / (prior - true)

    assert prior - true > 700  # So the share has a standard error of about 0.02.
    assert gain(5) > 0.8
    assert gain(1) < 0.4  # The fit of another device.


@pytest.mark.filterwarnings("ignore:The shots do not agree")
@pytest.mark.long
def test_one_round_count_of_sycamore_helps_to_decode_another():
    short, long = (outside("sycamore", name) for name in SYCAMORE[:2])
    result = fit(
        stim.Circuit.from_file(short / "circuit_noisy.stim"), short / "detection_events.b8"
    )
    circuit = stim.Circuit.from_file(long / "circuit_noisy.stim")
    shots = [
        stim.read_shot_data_file(path=long / name, format=name[-2:], num_measurements=bits)
        for name, bits in (("detection_events.b8", 88), ("obs_flips_actual.01", 1))
    ]
    before = mistakes(written_alike(circuit), *shots)
    after = mistakes(Device.from_fit(result).dem_for(circuit), *shots)
    assert before.sum() - after.sum() > 2 * np.sqrt((before != after).sum())


def test_more_rounds_keep_their_loop_and_get_the_true_classes(device):
    long = memory(3, 12)
    applied = device.apply(long)
    assert applied.without_noise() == long.without_noise()
    assert device.coverage(long)["step"] == len(totals(long))
    assert class_error(stims_dem(applied), uneven(long)) < 0.05
    assert class_error(device.dem_for(long), uneven(long)) < 0.05
    assert class_error(stims_dem(long), uneven(long)) > 0.3


def test_a_circuit_too_long_to_unroll_still_gets_a_dem(device):
    assert device.dem_for(memory(3, 10**6)).num_detectors == 8 * 10**6


def test_a_folded_dem_is_the_unrolled_one(device, monkeypatch):
    circuit = memory(3, 30)
    unrolled = device.dem_for(circuit)
    monkeypatch.setattr("stim_insitu._device.dem._FEWEST_FOLDED_FAULTS", 0)
    folded = device.dem_for(circuit)
    assert len(folded) < len(unrolled) / 2
    ours, theirs = (
        sorted(e.args_copy()[0] for e in dem.flattened() if e.type == "error")
        for dem in (folded, unrolled)
    )
    assert ours == pytest.approx(theirs, rel=1e-9)


def test_long_rounds_that_differ_are_not_averaged():
    loop = "REPEAT 2000000 {{\nX_ERROR({}) 0\nMR 0\nDETECTOR rec[-1]\n}}\n"
    with pytest.warns(InsituWarning, match="too long to unroll"):
        text = dem_text_of(stim.Circuit(loop.format(0.125) + loop.format(0.25)))
    assert "error(0.125)" in text
    assert "error(0.25)" in text


def test_a_folded_fit_gives_the_device_of_its_unrolled_rates():
    prior = memory(3, 40)
    result = fit(prior, events(uneven(prior), 2000), fold="on")
    ours = Device.from_fit(result)
    assert "_unrolled" not in vars(result.folded.fold)
    theirs = Device.from_fit(replace(result, _solved=result.estimate))
    for name in ("instruction", "qubits", "role", "channels", "decided_by"):
        assert list(ours.steps[name]) == list(theirs.steps[name])
    for name in ("probability", "prior"):
        assert ours.steps[name] == pytest.approx(theirs.steps[name], rel=1e-9)
    assert ours.steps["stderr"] == pytest.approx(theirs.steps["stderr"], rel=0.3)
    assert not len(ours.compare(theirs))


def test_the_other_basis_takes_what_it_shares(device):
    other = memory(3, 5, basis="x")
    dem, coverage = device.dem_for(other), device.coverage(other)
    assert (coverage["operation"], coverage["unknown_kind"]) == (27, 0)
    assert class_error(dem, uneven(other)) < 0.4 * class_error(stims_dem(other), uneven(other))


def test_qubits_are_matched_by_coordinates_and_couplers_either_way_round():
    text = "QUBIT_COORDS(0, 0) {a}\nQUBIT_COORDS(1, 0) {b}\nCZ {order}\n{noise} {order}\nM {a} {b}"
    text += "\nDETECTOR rec[-2]\nDETECTOR rec[-1]"

    def pair(a, b, order, ix, xi):
        noise = f"PAULI_CHANNEL_2({ix}, 0, 0, {xi}{', 0' * 11})"
        return stim.Circuit(text.format(a=a, b=b, order=order, noise=noise))

    learned = exact_device(pair(0, 1, "0 1", 0.02, 0.02), pair(0, 1, "0 1", 0.01, 0.05))
    for order, expected in (("7 3", (0.01, 0.05)), ("3 7", (0.05, 0.01))):
        applied = learned.apply(pair(7, 3, order, 0.02, 0.02))
        assert applied.approx_equals(pair(7, 3, order, *expected), atol=3e-4)


def test_new_sites_take_the_mean_or_draw_from_the_learned_spread(device):
    large = memory(9, 2)
    known = [step["qubits"] for step in device.steps]
    places = large.get_final_qubit_coordinates()

    def new_couplers(circuit):
        return np.array(
            list(
                {
                    tuple(qubits): total
                    for _, qubits, total in totals(circuit)
                    if len(qubits) == 2 and min(places[qubits[0]] + places[qubits[1]]) > 7
                }.values()
            )
        )

    mean = np.mean(device.steps["probability"][[len(qubits) == 2 for qubits in known]])
    assert new_couplers(device.apply(large)) == pytest.approx(mean, rel=0.02)
    drawn = device.apply(large, draw_new_sites=True, seed=1)
    assert len(new_couplers(drawn)) == 90
    assert np.log(new_couplers(drawn)).std() == pytest.approx(device.spreads["site"], rel=0.35)
    assert device.spreads["site"] == pytest.approx(1.0, abs=0.35)
    assert drawn == device.apply(large, draw_new_sites=True, seed=1)
    assert drawn != device.apply(large, draw_new_sites=True, seed=2)


def test_yesterdays_device_is_a_better_prior_for_few_shots(device):
    prior = memory(3, 5)
    today = scaled(uneven(prior), lambda *_: 1.3)
    shots = events(today, 1000)
    warm, cold = (fit(start, shots) for start in (device.apply(prior), prior))
    assert class_error(warm.dem, today) < 0.6 * class_error(cold.dem, today)
    assert Device.from_fit(warm).coverage(prior)["step"] == len(totals(prior))


def test_fixed_channels_stay_and_tied_ones_stay_tied():
    def circuit(qubits, free):
        targets = " ".join(map(str, range(1, qubits)))
        noise = f"X_ERROR[fixed](0.02) 0\nX_ERROR[tie=t]({free}) {targets}\nM 0 {targets}\n"
        return stim.Circuit(noise + "\n".join(f"DETECTOR rec[-{k + 1}]" for k in range(qubits)))

    applied = exact_device(circuit(3, 0.01), circuit(3, 0.05)).apply(
        circuit(5, 0.01), draw_new_sites=True, seed=0
    )
    assert rates(applied)[0] == 0.02
    assert rates(applied)[1:] == pytest.approx([0.05] * 4, rel=0.01)


def test_a_joint_fit_lends_one_experiment_the_shots_of_another():
    z, x = memory(3, 5), memory(3, 3, basis="x")
    few, truth = events(uneven(x), 500), uneven(x)
    alone = class_error(fit(x, few).dem, truth)
    results = fit_jointly([(x, few), (z, events(uneven(z), 100_000))])
    assert [result.shots for result in results] == [500, 100_000]
    assert class_error(results[0].dem, truth) < 0.55 * alone
    both = Device.from_fit(results)
    assert both.shots == 100_500
    assert all(both.coverage(c)["step"] == len(totals(c)) for c in (x, z))


def test_a_joint_fit_matches_by_coordinates_and_not_by_index():
    def circuit(left, right, chances=(0.02, 0.02)):
        return stim.Circuit(
            f"QUBIT_COORDS(0) {left}\nQUBIT_COORDS(1) {right}\nX_ERROR({chances[0]}) {left}\n"
            f"X_ERROR({chances[1]}) {right}\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
        )

    many = expected_counts(circuit(0, 1, (0.005, 0.08)), shots=10**6)
    few = expected_counts(circuit(1, 0, (0.005, 0.08)), shots=1)
    swapped = fit_jointly([(circuit(0, 1), many), (circuit(1, 0), few)])[1].channels
    assert swapped["qubits"] == [[1], [0]]
    assert swapped["probability"] == pytest.approx([0.005, 0.08], rel=0.3)


def test_the_result_of_a_check_stands_for_its_fit():
    checked = check(memory(), events(memory(), 1000))
    assert Device.from_fit(checked) == Device.from_fit(checked.fit)


def test_bad_arguments(device):
    dem = stim.DetectorErrorModel("error(0.1) D0")
    unpooled = Device.from_fit(fit(memory(), events(memory(), 1000), solver="analytic"))
    for call, message in (
        (lambda: Device.from_fit(memory()), "Expected the result of fit"),
        (lambda: Device.from_fit([]), "Expected the result of fit"),
        (lambda: Device.from_fit(fit(dem, [[0]] * 9 + [[1]])), "Fit the circuit"),
        (lambda: device.apply(dem), "applies to a stim.Circuit"),
        (
            lambda: device.apply(memory().without_noise()),
            r"no noise instructions.*with add_noise\.$",
        ),
        (lambda: device.apply(memory(), seed=-1), "seed is -1"),
        (lambda: device.apply(memory(), seed=True), "seed is True"),
        (lambda: unpooled.apply(memory(5), draw_new_sites=True), "no learned spread"),
        (lambda: fit_jointly([memory()]), "pairs"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(InsituWarning) as caught:
        device.apply(stim.Circuit("X_ERROR(0.01) 0"))
    assert "No channel of the circuit is on a site" in str(caught[-1].message)
