"""Predictions against closed forms, brute force and Stim. Margins are five standard errors."""

import itertools
import json
import math
import warnings

import numpy as np
import pymatching
import pytest
import sinter
import stim

from stim_insitu._base.errors import InputError, InsituWarning
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._model.model import Model
from stim_insitu._predict.counted import compare
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.predict import predict
from stim_insitu._predict.prediction import Interval, per_round
from stim_insitu._predict.studies.classes import logical_classes

METHODS = pytest.mark.parametrize("method", ["direct", "rare"])


def chain(rates, *, first=0, observable=0, tags=None):
    """A repetition code, one line for each qubit."""
    lines = []
    for i, rate in enumerate(rates):
        ends = [f"D{first + k}" for k in (i - 1, i) if 0 <= k < len(rates) - 1]
        tag = f"[{tags[i]}]" if tags else ""
        lines.append(f"error{tag}({rate}) {' '.join(ends)}" + f" L{observable}" * (i == 0))
    return stim.DetectorErrorModel("\n".join(lines))


def majority_fails(rates):
    counts = np.ones(1)
    for rate in rates:
        counts = np.convolve(counts, [1 - rate, rate])
    return counts[len(rates) // 2 + 1 :].sum()


def surface(distance, p, rounds=None):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=rounds or distance,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def near(interval, truth):
    """Whether the truth is within five standard errors, each half a 95% half-width or less."""
    value = interval.value
    assert interval.high <= 2 * interval.low, "So wide an interval would hold a wrong rate too."
    return (
        value * (interval.low / value) ** 2.55 <= truth <= value * (interval.high / value) ** 2.55
    )


def fitted(source, relative, draws=256):
    """Fitted noise in which each probability is off by this share, independently."""
    model = Model(source)
    prior = model.faults.prior
    assert len(prior) <= draws
    # Orthogonal rows give the covariance exactly.
    deviations = np.eye(len(prior), draws) * math.sqrt(draws) * (relative * prior)[:, None]
    return NoiseSampler(model, prior, deviations)


def brute_force(source, decoder="pymatching", keep=lambda syndrome: True):
    table = logical_classes(source).probabilities
    syndromes = np.array([s for s in np.flatnonzero(table.sum(axis=1)) if keep(s)])
    events = syndromes.astype("<u4").view(np.uint8).reshape(-1, 4)
    compiled = compile_decoder(decoder, NoiseSampler.of(source).dem())
    guess = compiled.decode(events[:, : (source.num_detectors + 7) // 8])[0]
    kept = table[syndromes]
    return kept[np.arange(table.shape[1]) != guess].sum() / kept.sum(), kept.sum()


@pytest.mark.parametrize(("size", "scale"), [(9, 2e-2), (13, 5e-3), (15, 1.5e-3)])
def test_repetition_code_with_unequal_rates(size, scale):
    rates = scale * np.random.default_rng(size).lognormal(0, 0.7, size)
    result = predict(chain(rates), decoder_dem=chain([0.01] * size), seed=1)
    assert (result.method, result.converged) == ("rare", True)
    assert result.high / result.low < 1.3
    assert near(result.estimator, majority_fails(rates))
    assert not near(result.estimator, majority_fails(1.15 * rates))


def test_the_decoder_uses_unequal_rates():
    rates = 1e-4 * np.random.default_rng(0).lognormal(0, 2, 11)
    patterns = np.array(list(itertools.product([False, True], repeat=11)))
    chances = np.where(patterns, rates, 1 - rates).prod(axis=1)
    optimal = np.minimum(chances, chances[::-1]).sum() / 2
    result = predict(chain(rates), seed=2).estimator
    assert near(result, optimal) and not near(result, majority_fails(rates))


@METHODS
@pytest.mark.parametrize("decoder", ["pymatching", "pymatching-correlated"])
def test_circuit_noise_against_stim(method, decoder):
    circuit, shots = surface(3, 0.004), 400_000
    dem = circuit.detector_error_model(decompose_errors=True)
    events, flips = circuit.compile_detector_sampler().sample(shots, separate_observables=True)
    correlated = {"enable_correlations": decoder != "pymatching"}
    matching = pymatching.Matching.from_detector_error_model(dem, **correlated)
    rate = (matching.decode_batch(events, **correlated) != flips).mean()
    result = predict(
        circuit, decoder=decoder, decoder_dem=dem, method=method, precision=0.04, seed=3
    )
    error = math.hypot((rate * shots) ** -0.5, math.log(result.high / result.low) / 4)
    assert abs(math.log(result.logical_error_rate / rate)) < 5 * error < 0.25


@METHODS
@pytest.mark.parametrize(
    "noise",
    [
        "PAULI_CHANNEL_2(0, 0, 0, 0.2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0) 0 1\nX_ERROR(1) 2",
        "E(0.2) X0\nELSE_CORRELATED_ERROR(0.25) X1\nX_ERROR(0.1) 2",
        "HERALDED_ERASE(0.2) 0 1 2\nX_ERROR(0.01) 0 1 2",
        "X_ERROR(0.5) 0\nX_ERROR(0.9) 1\nX_ERROR(0.02) 2",
    ],
)
def test_exclusive_and_strong_channels_are_exact(method, noise):
    circuit = stim.Circuit(f"""
        {noise}
        M 0 1 2
        DETECTOR rec[-1] rec[-2]
        DETECTOR rec[-2] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-1]
    """)
    events, flips = circuit.compile_detector_sampler().sample(10**6, separate_observables=True)
    rate = ((events[:, 0] & ~events[:, 1]) != flips[:, 0]).mean()
    decoder_dem = chain([0.1] * 3)
    result = predict(circuit, decoder_dem=decoder_dem, method=method, precision=0.03, seed=4)
    error = math.hypot((rate * 1e6) ** -0.5, math.log(result.high / result.low) / 4)
    assert abs(math.log(result.logical_error_rate / rate)) < 5 * error < 0.2


def test_negative_rates_cancel_what_cannot_happen():
    # Qubits 0 and 1 never flip together. As independent errors they would fail 1e-4 of the shots.
    circuit = stim.Circuit("""
        E(0.01) X0
        ELSE_CORRELATED_ERROR(0.01) X1
        X_ERROR(0.002) 2
        M 0 1 2
        DETECTOR rec[-1] rec[-2]
        DETECTOR rec[-2] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-1]
    """)
    result = predict(circuit, decoder_dem=chain([0.1] * 3), method="rare", seed=1)
    assert near(result.estimator, 0.0199 * 0.002)
    assert result.high < 1e-4 and not near(result.estimator, 0.0199 * 0.002 + 1e-4)


def test_overmixing_noise_is_sampled_directly():
    circuit = stim.Circuit("DEPOLARIZE1(1) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    with pytest.raises(InputError, match="method='direct'"):
        predict(circuit, decoder="vacuous", method="rare")
    assert near(predict(circuit, decoder="vacuous", seed=1).estimator, 2 / 3)


@pytest.mark.parametrize("short", [[1e-11], [1e-6] * 3, [7e-5] * 5])
@pytest.mark.long
def test_a_short_cut_that_strong_noise_hides_is_found(short):
    long = [0.008] * 13
    dem = chain(long) + chain(short, first=12)
    result = predict(dem, precision=0.05, seed=5).estimator
    assert near(result, majority_fails(long) + majority_fails(short))
    assert not near(result, majority_fails(long)) and not near(result, majority_fails(short))


@METHODS
def test_budget_and_fit_error_follow_the_exact_derivatives(method):
    rates = np.array([0.2, 0.02, 0.05, 0.1, 0.01])
    total = majority_fails(rates)
    # The rate is linear in each probability.
    exact = np.array([1 - majority_fails(rates * (np.arange(5) != i)) / total for i in range(5)])
    source = fitted(chain(rates, tags="abcde"), 0.2)
    result = predict(source, decoder_dem=chain([0.1] * 5), method=method, precision=0.02, seed=6)
    for share in result.budget.kinds:
        truth = exact["abcde".index(share.name[6])]
        assert abs(share.sensitivity - truth) < 5 * share.stderr + 0.01 < 0.12
    assert result.budget.kinds[0].name == "error[a]"
    assert result.fit_error == pytest.approx(0.2 * np.linalg.norm(exact), rel=0.05)
    assert result.low < 0.7 * result.estimator.low
    assert result.splits == (result.logical_error_rate,) * 2


@METHODS
def test_budget_of_exclusive_channels_by_qubit(method):
    def circuit(scale):
        return stim.Circuit(f"""
            DEPOLARIZE2({0.2 * scale}) 0 1
            DEPOLARIZE1(0.1) 2
            M 0 1 2
            DETECTOR rec[-1] rec[-2]
            DETECTOR rec[-2] rec[-3]
            OBSERVABLE_INCLUDE(0) rec[-1]
        """)

    def rate(scale):
        table = logical_classes(circuit(scale)).probabilities
        return table[[0, 1, 2, 3], [1, 0, 1, 1]].sum()

    result = predict(
        circuit(1), decoder_dem=chain([0.1] * 3), method=method, precision=0.01, seed=1
    )
    exact = 1 - rate(1e-12) / rate(1)
    site, qubit = result.budget.sites[0], result.budget.qubits[0]
    assert (site.name, site.qubits, qubit.qubits) == ("DEPOLARIZE2 0 1", (0, 1), (0,))
    assert qubit.sensitivity == pytest.approx(site.sensitivity)
    assert abs(site.sensitivity - exact) < 5 * site.stderr + 0.003 < 0.06


def test_noisy_sensitivities_do_not_inflate_the_fit_error():
    idle = stim.DetectorErrorModel("\n".join(f"error(0.3) D{k}" for k in range(2, 200)))
    source = fitted(chain([0.1] * 3) + idle, np.r_[[0.1] * 3, [0.5] * 198])
    runs = [predict(source, method="direct", seed=seed).fit_error ** 2 for seed in range(4)]
    # Squaring the noisy gradient as it is would add about 0.04.
    assert np.mean(runs) == pytest.approx(3 * (0.1 * 0.018 / 0.028) ** 2, abs=0.009)


@METHODS
def test_each_observable_has_its_own_rate_and_fit_error(method):
    dem = chain([0.05] * 3) + chain([0.02] * 3, first=2, observable=1)
    source = fitted(dem, np.repeat([0.01, 0.3], 3))
    result = predict(source, method=method, precision=0.03, rounds=3, seed=7)
    one, two = majority_fails([0.05] * 3), majority_fails([0.02] * 3)
    assert near(result.estimator, one + two - one * two)
    assert near(result.observables[0], one)
    # This one's interval is wide with the fit's error, which is no part of its value.
    assert result.observables[1].value == pytest.approx(two, rel=0.21)
    widths = [math.log(each.high / each.low) / 4 for each in result.observables]
    assert widths[0] < 0.05
    assert widths[1] == pytest.approx(0.3 * 2 / 3**0.5, rel=0.1)
    expected = sinter.shot_error_rate_to_piece_error_rate(result.high, pieces=3, values=2)
    assert result.per_round.high == pytest.approx(expected)


@pytest.mark.parametrize("rate", [0, 1e-9, 0.3, 0.5, 0.8, 1])
@pytest.mark.parametrize("observables", [1, 3])
def test_per_round_is_sinters(rate, observables):
    expected = sinter.shot_error_rate_to_piece_error_rate(rate, pieces=5, values=observables)
    assert per_round(rate, 5, observables) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("method", "p"), [("direct", 0.03), ("rare", 0.03), ("rare", 1e-4)])
@pytest.mark.parametrize("bits", [0b110, 0xFF])
def test_postselection_against_brute_force(method, p, bits):
    circuit = surface(3, p, rounds=1)
    mask = np.array([bits], np.uint8)
    result = predict(circuit, method=method, postselection_mask=mask, seed=8)
    rate, kept = brute_force(circuit, keep=lambda syndrome: not syndrome & bits)
    assert near(result.estimator, rate) and near(result.acceptance, kept)
    if bits == 0xFF:
        assert not near(result.estimator, brute_force(circuit)[0])


@METHODS
def test_flags_and_postselected_observables(method):
    dem = chain([0.1] * 5)
    result = predict(
        dem, method=method, flags=[[0, 1], [2], [3]], max_flags=1, precision=0.03, seed=1
    )
    rate, kept = brute_force(dem, keep=lambda s: bool(s & 3) + bool(s & 4) + bool(s & 8) <= 1)
    assert near(result.estimator, rate) and near(result.acceptance, kept)
    dem = stim.DetectorErrorModel("error(0.3) L0 L1\nerror(0.01) L1")
    mask = [True, False]
    result = predict(
        dem, decoder="vacuous", method=method, postselected_observables_mask=mask, seed=1
    )
    assert near(result.estimator, 0.01) and near(result.acceptance, 0.7)


def test_bposd_on_a_code_that_is_not_matchable():
    dem = stim.DetectorErrorModel(
        "\n".join(
            "error(1e-4) L0 " + " ".join(f"D{k}" for k in range(3) if q >> k & 1)
            for q in range(1, 8)
        )
    )
    with pytest.raises(InputError, match="at most two detectors"):
        predict(dem)
    optimal = logical_classes(dem).optimal_error_rate.value
    assert near(predict(dem, decoder="bposd", seed=1).estimator, optimal)


def test_a_fit_that_is_not_fault_tolerant_gets_bounds():
    dem = stim.DetectorErrorModel("error(0.05) D0\nerror(0.01) D0 L0\nerror(0.001) L0")
    with pytest.warns(InsituWarning, match="not fault tolerant"):
        result = predict(fitted(dem, 0.01), precision=0.02, max_decodes=2_000_000, seed=1)
    assert near(result.estimator, 0.01098)
    assert result.splits == pytest.approx((0, 0.0599), rel=0.06)
    assert result.low == 0 and result.high >= result.splits[1]


def test_counted_stands_beside_predicted():
    circuit = surface(3, 0.01)
    options = {"separate_observables": True, "bit_packed": True}
    for device, agrees in ((circuit, True), (surface(3, 0.015), False)):
        events, flips = device.compile_detector_sampler().sample(20_000, **options)
        shots = {"detection_events": events, "observable_flips": flips, "bit_packed": True}
        matching = pymatching.Matching(NoiseSampler.of(circuit).dem())
        guesses = matching.decode_batch(events, bit_packed_shots=True, bit_packed_predictions=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = predict(circuit, **shots)
        assert result.counted.failures == (guesses != flips).sum()
        assert near(result.counted.rate, result.logical_error_rate) == agrees
        assert result.counted.agrees == (not caught)
        assert agrees or "disagree" in str(caught[0].message)


def test_the_alarm_needs_three_standard_errors():
    exact = Interval(0.01, 0.01, 0.01)
    assert compare((10_000, 10_000, 125), exact, 0.0).agrees
    assert compare((10_000, 10_000, 140), Interval(0.01, 0.009, 0.011), 0.1).agrees
    for counts, rate in (((10_000, 10_000, 140), exact), ((99, 99, 1), Interval(*[1e-9] * 3))):
        with pytest.warns(InsituWarning, match="disagree"):
            assert not compare(counts, rate, 0.0).agrees


def test_too_little_work_gives_no_tight_interval():
    with pytest.warns(InsituWarning, match="not converged"):
        result = predict(chain([1e-4] * 5), method="direct", max_decodes=1000)
    assert (result.converged, result.low, result.budget) == (False, 0, None)
    assert result.high == pytest.approx(1 - 0.025 ** (1 / 1000))
    with pytest.warns(InsituWarning, match="not converged"):
        result = predict(chain([1e-6] * 61), max_decodes=2000, seed=1)
    assert not result.converged
    assert result.low == 0 and result.high > 1e-3
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["format_version"] == 1


def test_without_noise_the_rate_is_exactly_zero():
    result = predict(surface(3, 0))
    assert (result.logical_error_rate, result.high, result.converged) == (0, 0, True)


@METHODS
def test_a_seed_fixes_the_result_on_any_number_of_threads(method):
    runs = [
        predict(
            surface(3, 0.003), method=method, precision=0.2, seed=seed, threads=threads
        ).to_json()
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    ]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]")}, "no observables"),
        ({"source": "memory.stim"}, "got str"),
        ({"decoder": "magic"}, "unknown"),
        ({"decoder_dem": chain([0.1] * 5)}, "4 detectors.*has 2"),
        ({"decoder_dem": "model.dem"}, "decoder_dem is a str"),
        ({"method": "fast"}, "auto, direct, rare"),
        ({"precision": 0}, "precision is 0"),
        ({"precision": math.nan}, "precision is nan"),
        ({"rounds": 0}, "rounds is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"postselection_mask": [0, 1]}, "bool of shape"),
        ({"postselected_observables_mask": [True]}, "Every observable"),
        ({"flags": [[2]]}, "from 0 to 1"),
        ({"max_flags": 1}, "fourth coordinate"),
        ({"observable_flips": [[0]]}, "needs the detection_events"),
        ({"sweep_bits": [[0]]}, "sweep_bits needs the detection_events"),
        ({"threads": True}, "threads is True"),
        ({"source": stim.Circuit("M 0")}, "let stim_insitu.annotate find"),
        ({"detection_events": [[0, 1]]}, "needs observable_flips"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        predict(**{"source": chain([0.1] * 3), **options})


def test_failures_are_counted_in_raw_measurements_and_files_on_any_threads(tmp_path):
    circuit = stim.Circuit("CX sweep[0] 0 sweep[0] 1 sweep[0] 2") + stim.Circuit("""
        X_ERROR(0.1) 0 1 2
        M 0 1 2
        DETECTOR rec[-1] rec[-2]
        DETECTOR rec[-2] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-1]
    """)
    rng = np.random.default_rng(1)
    errors, sweep = rng.random((2000, 3)) < 0.1, rng.random((2000, 1)) < 0.5
    raw, path = errors ^ sweep, tmp_path / "raw.01"
    stim.write_shot_data_file(data=raw, path=str(path), format="01", num_measurements=3)
    for shots, threads in ((raw, 1), (path, 3)):
        options = {"measurements": True, "sweep_bits": sweep, "threads": threads, "seed": 1}
        counted = predict(circuit, detection_events=shots, **options).counted
        assert (counted.shots, counted.failures) == (2000, (errors.sum(axis=1) >= 2).sum())
