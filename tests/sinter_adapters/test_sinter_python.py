import pickle
from dataclasses import replace

import numpy as np
import pytest
import sinter
import stim
from lab import events, memory, stims_dem, uneven
from scipy import stats

from stim_insitu import (
    InputError,
    InsituWarning,
    fit,
    predict,
    sinter_decoders,
    sinter_stats,
    sinter_tasks,
)

# D0 alone is one error or two. The prior blames the one, but the two are far likelier.
FORK = "error({}) D0 L0\nerror({}) D0 D1\nerror({}) D1"
PRIOR = stim.DetectorErrorModel(FORK.format(0.05, 0.05, 0.05))
TRUTH = stim.DetectorErrorModel(FORK.format(0.002, 0.2, 0.2))


@pytest.fixture(autouse=True)
def no_given_dem(monkeypatch):
    monkeypatch.delenv("STIM_INSITU_DEM", raising=False)


def decode(decoder, dem, *batches):
    compiled = pickle.loads(pickle.dumps(decoder)).compile_decoder_for_dem(dem=dem)
    return np.concatenate(
        [compiled.decode_shots_bit_packed(bit_packed_detection_event_data=b) for b in batches]
    )


@pytest.mark.parametrize("name", ["pymatching", "pymatching-correlated"])
def test_each_shot_is_decoded_with_what_earlier_ones_taught(name):
    shots = TRUTH.compile_sampler(seed=1).sample(9000, bit_packed=True)[0]
    decoder = sinter_decoders()[f"self-calibrating-{name}"]
    answers = decode(decoder, PRIOR, shots)
    forks = shots[:, 0] == 1
    assert answers[:1000][forks[:1000]].all()
    assert not answers[4000:][forks[4000:]].any()
    batches = np.split(shots, [0, 1, 3, 1000, 1000, 4500, 8999])
    assert np.array_equal(decode(decoder, PRIOR, *batches), answers)


def test_the_given_dem_replaces_the_tasks(tmp_path, monkeypatch):
    TRUTH.to_file(tmp_path / "true.dem")
    result, fork = fit(PRIOR, TRUTH.compile_sampler(seed=1).sample(5000)[0]), np.uint8([[1]])
    other = stim.DetectorErrorModel("error(0.1) D0 L0")
    for given in (TRUTH, result, tmp_path / "true.dem", [other, TRUTH]):
        for name, decoder in sinter_decoders(dem=given).items():
            if "pymatching" in name:
                assert decode(decoder, PRIOR, fork) == 0
    assert decode(sinter_decoders()["self-calibrating-pymatching"], PRIOR, fork) == 1
    monkeypatch.setenv("STIM_INSITU_DEM", str(tmp_path / "true.dem"))
    assert decode(sinter_decoders()["given-dem-pymatching"], PRIOR, fork) == 0


def test_a_dem_of_another_circuit_is_refused():
    z, x = stims_dem(memory()), stims_dem(memory(basis="x"))
    for given, message in (
        (None, "STIM_INSITU_DEM"),
        (PRIOR, "24 detectors.*has 2 detectors"),
        (x, "other coordinates"),
        ([z, z], "nothing tells them apart"),
    ):
        with pytest.raises(InputError, match=message):
            sinter_decoders(dem=given)["given-dem-pymatching"].compile_decoder_for_dem(dem=z)
    with pytest.raises(InputError, match="dem is a Circuit"):
        sinter_decoders(dem=memory())
    with pytest.raises(InputError, match="at most two detectors"):
        decode(sinter_decoders()["self-calibrating-pymatching"], memory().detector_error_model())


def test_a_noiseless_task_and_post_selected_shots_are_decoded():
    decoder = sinter_decoders()["self-calibrating-pymatching"]
    quiet = stims_dem(memory().without_noise())
    assert not decode(decoder, quiet, np.zeros((2000, 3), np.uint8)).any()
    sampler = memory().compile_detector_sampler(seed=1)
    shots, flips = sampler.sample(30_000, separate_observables=True, bit_packed=True)
    kept = shots[:, 1] == 0
    learned, true = (
        (decode(each, stims_dem(memory()), shots[kept]) != flips[kept]).sum()
        for each in (decoder, sinter.BUILT_IN_DECODERS["pymatching"])
    )
    assert learned < true + 5 * true**0.5


def test_sinters_file_interface_works():
    shots = np.array([[1, 0], [0, 0]], bool)
    guesses = sinter.predict_observables(
        dem=PRIOR,
        dets=shots,
        decoder="self-calibrating-pymatching",
        custom_decoders=sinter_decoders(),
    )
    assert guesses.tolist() == [[True], [False]]


def test_tasks_sample_the_learned_noise_under_each_decoder_dem():
    prior = memory()
    result = fit(prior, events(uneven(prior), 5000))
    learned, unlearned = sinter_tasks(result, json_metadata={"d": np.int64(3)})
    assert learned.circuit == unlearned.circuit == result.circuit
    assert learned.detector_error_model == result.dem != unlearned.detector_error_model
    assert learned.json_metadata == {
        "d": 3,
        "decoder_dem": "learned",
        "fit_shots": 5000,
        "solver": "pooled",
        "consistent": result.consistent,
        "detectors": 24,
    }
    assert sinter_tasks(result, json_metadata={"p": np.nan})[0].json_metadata["p"] is None
    for options, message in (
        ({"decoder_dems": ["true"]}, "learned, prior or both"),
        ({"json_metadata": {"solver": 1}}, "may not set solver"),
        ({"json_metadata": {"when": object()}}, "must hold only"),
    ):
        with pytest.raises(InputError, match=message):
            sinter_tasks(result, **options)
    with pytest.raises(InputError, match="result of fit"):
        sinter_tasks(prior)


def test_the_tasks_of_a_fitted_dem_fail_as_its_closed_form_says():
    result = fit(PRIOR, TRUTH.compile_sampler(seed=1).sample(200_000)[0])
    rows = sinter.collect(
        num_workers=1, tasks=sinter_tasks(result), decoders=["pymatching"], max_shots=50_000
    )
    found = {row.json_metadata["decoder_dem"]: row.errors / row.shots for row in rows}
    # Knowing the noise, matching fails whenever the first error fires; else on any two errors.
    a, b, c = result.channels["probability"]
    assert found["learned"] == pytest.approx(a, abs=5 * (a / 50_000) ** 0.5)
    assert found["prior"] == pytest.approx(a * b + a * c + b * c - 2 * a * b * c, abs=0.005)


@pytest.fixture(scope="module")
def prediction():
    return predict(PRIOR, method="direct", seed=1)


def test_a_row_has_the_predictions_rate_and_interval(prediction):
    rate = prediction.logical_error_rate
    for each in (prediction, replace(prediction, low=rate / 1.5, high=rate * 1.5)):
        row = sinter_stats(each)
        interval = stats.binomtest(row.errors, row.shots).proportion_ci()
        assert row.errors / row.shots == pytest.approx(rate, rel=1e-3)
        assert tuple(interval) == pytest.approx((each.low, each.high), rel=0.06)
    assert row.strong_id != sinter_stats(prediction).strong_id
    assert (row.decoder, row.json_metadata["high"]) == ("pymatching", rate * 1.5)


def test_a_row_keeps_the_share_of_discards():
    found = predict(TRUTH, postselection_mask=[False, True], seed=1)
    row = sinter_stats(found)
    assert row.discards / row.shots == pytest.approx(0.32, abs=0.02)
    assert row.errors / (row.shots - row.discards) == pytest.approx(found.logical_error_rate, 1e-2)


def test_a_mere_bound_is_not_drawn_as_a_point(prediction):
    with pytest.warns(InsituWarning, match="only that the rate is below 0.01"):
        row = sinter_stats(replace(prediction, converged=False, low=0.0, high=0.01))
    assert row.errors == 0
    assert stats.binomtest(0, row.shots).proportion_ci().high == pytest.approx(0.01, rel=0.01)
    with pytest.raises(InputError, match="result of predict"):
        sinter_stats(0.1)


def test_a_self_calibrating_decoder_learns_from_many_rounds():
    def rounds(*rates):
        lines = "error({}) D0 L0\nerror({}) D0 D1\nerror({}) D1\nerror(0.001) D1 D3".format(*rates)
        return stim.DetectorErrorModel(f"repeat 60 {{\n{lines}\nshift_detectors 2\n}}")

    shots = rounds(0.002, 0.2, 0.2).compile_sampler(seed=1).sample(1000, bit_packed=True)[0]
    fork = np.packbits(np.arange(122) == 60, bitorder="little")[None]
    decoder = sinter_decoders()["self-calibrating-pymatching"]
    answers = decode(decoder, rounds(0.05, 0.05, 0.05), fork, shots, fork)
    assert answers[[0, -1], 0].tolist() == [1, 0]
