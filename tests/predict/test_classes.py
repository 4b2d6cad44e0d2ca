"""Class probabilities, the sliding scale and fidelity. Margins are five standard errors."""

import itertools
import math

import numpy as np
import pytest
import stim

from stim_insitu._base.errors import InputError, InsituWarning
from stim_insitu._codes.generate import generate
from stim_insitu._codes.ghz import BASES
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._model.model import Model
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.studies.classes import logical_classes
from stim_insitu._predict.studies.fidelity import logical_fidelity
from stim_insitu._predict.studies.sliding import sliding_scale

CHECKS = ["XZZX_", "_XZZX", "X_XZZ", "ZX_XZ"]
CHAIN = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.2) D0 D1\nerror(0.05) D1")
GHZ = [["ZZ__", "_ZZ_", "__ZZ"] if basis == "ZZZZ" else [basis] for basis in BASES]


def five_qubit_code(rates):
    strings = [stim.PauliString(s) for s in (*CHECKS, "XXXXXX", "ZZZZZZ")]
    measure = stim.Circuit()
    measure.append("MPP", strings)
    circuit = measure.copy()
    for qubit, row in enumerate(rates):
        circuit.append("PAULI_CHANNEL_1", [qubit], row)
    circuit += measure
    for k in range(6):
        head = "DETECTOR" if k < 4 else f"OBSERVABLE_INCLUDE({k - 4})"
        circuit += stim.Circuit(f"{head} rec[{k - 6}] rec[{k - 12}]")
    return circuit


def enumerated(rates):
    strings = [stim.PauliString(s) for s in (*CHECKS, "XXXXX", "ZZZZZ")]
    chances, table = np.c_[1 - rates.sum(axis=1), rates], np.zeros((16, 4))
    for paulis in itertools.product(range(4), repeat=5):
        error = stim.PauliString(paulis)
        bits = sum((not error.commutes(s)) << k for k, s in enumerate(strings))
        table[bits & 15, bits >> 4] += chances[range(5), paulis].prod()
    return table


def with_draws(source, deviations):
    model = Model(source)
    return NoiseSampler(model, model.faults.prior, deviations)


def near(interval, truth):
    return abs(interval.value - truth) <= 2.55 * max(
        interval.high - interval.value, interval.value - interval.low
    )


@pytest.mark.parametrize("scale", [0.05, 1e-9])
def test_five_qubit_classes_are_those_of_brute_force(scale):
    rates = scale * np.random.default_rng(0).uniform(0.3, 2, (5, 3))
    classes, table = logical_classes(five_qubit_code(rates)), enumerated(rates)
    np.testing.assert_allclose(classes.probabilities, table, rtol=1e-10)
    optimal = np.sort(table, axis=1)[:, :3].sum()
    assert classes.optimal_error_rate.value == pytest.approx(optimal, rel=1e-10, abs=0)
    undetected = table[0, 1:].sum() / table[0].sum()
    assert classes.undetected_error_rate.high == pytest.approx(undetected, rel=1e-10, abs=0)
    assert (classes.best_guess == table.argmax(axis=1)).all() and not classes.stderr.any()


def test_error_bars_are_the_derivatives_along_the_draws():
    rng = np.random.default_rng(1)
    rates, draws = rng.uniform(0.01, 0.05, (5, 3)), rng.normal(0, 0.003, (15, 3))
    classes = logical_classes(with_draws(five_qubit_code(rates), draws))
    moves = [enumerated(rates + 1e-5 * d.reshape(5, 3)) - enumerated(rates) for d in draws.T]
    np.testing.assert_allclose(classes.stderr, np.sqrt(np.square(moves).mean(0)) * 1e5, rtol=1e-4)
    assert (classes.low < classes.probabilities).all() and (
        classes.high > classes.probabilities
    ).all()


def test_large_models_are_refused_and_open_splits_are_named():
    with pytest.raises(InputError, match="Use predict"):
        logical_classes(generate("memory"))
    dem = stim.DetectorErrorModel("error(0.1) D0\nerror(0.1) D0 L0")
    with pytest.warns(InsituWarning, match="not fault tolerant"):
        logical_classes(with_draws(dem, np.ones((2, 4))))


@pytest.mark.parametrize("decoder", ["pymatching", "pymatching-correlated", "bposd"])
def test_sliding_scale_against_the_exact_table(decoder):
    curve = sliding_scale(CHAIN, decoder=decoder, points=40, shots=400_000, seed=1)
    table = logical_classes(CHAIN).probabilities[[0, 3, 1, 2]]  # By cost.
    weights = [point.max_weight for point in curve]
    assert weights == pytest.approx([0, math.log(4), math.log(9), math.inf], abs=1e-4)
    kept, failed = table.sum(axis=1).cumsum(), table.min(axis=1).cumsum()
    for point, share, lost in zip(curve, kept, failed, strict=True):
        assert near(point.acceptance, share) and near(point.error_rate, lost / share)
    assert not near(curve[0].error_rate, failed[-1])


def test_sliding_scale_carries_the_fit():
    draws = 0.2 * np.array([[0.1], [0.2], [0.05]]) * np.eye(3, 192) * 192**0.5
    last = sliding_scale(with_draws(CHAIN, draws), seed=1)[-1].error_rate
    exact = logical_classes(with_draws(CHAIN, draws)).optimal_error_rate
    assert (last.low, last.high) == pytest.approx((exact.low, exact.high), rel=0.12)


def test_ghz_curve_with_flags_against_stim():
    circuit, shots = generate("ghz", p=0.01), 30_000
    flags = [range(12 + 4 * block, 16 + 4 * block) for block in range(4)]
    curve = sliding_scale(circuit, decoder="bposd", flags=flags, max_flags=0, shots=shots, seed=1)
    events, flips = circuit.compile_detector_sampler().sample(shots, separate_observables=True)
    kept = ~events[:, 12:].any(axis=1)
    packed = np.packbits(events[kept], axis=1, bitorder="little")
    guesses = compile_decoder("bposd", NoiseSampler.of(circuit).dem()).decode(packed)[0]
    rate = (guesses != np.packbits(flips[kept], axis=1, bitorder="little")).mean()
    for point, truth in ((curve[-1].error_rate, rate), (curve[-1].acceptance, kept.mean())):
        assert abs(point.value - truth) < 1.81 * (point.high - point.low)
    assert curve[0].error_rate.high < curve[-1].error_rate.low


@pytest.mark.parametrize("method", ["direct", "rare"])
def test_ghz_fidelity_is_that_of_the_state(method):
    def prepared(p):
        return stim.Circuit(f"H 0\nCX 0 1\nDEPOLARIZE2({p}) 0 1\nCX 0 2 1 3\nDEPOLARIZE1({p}) 2 3")

    def measuring(strings, p=0.1):
        circuit = prepared(p)
        for k, string in enumerate(strings):
            circuit.append("MPP", [stim.PauliString(string)])
            circuit.append("OBSERVABLE_INCLUDE", [stim.target_rec(-1)], k)
        return circuit

    options = {"decoder": "vacuous", "method": method, "precision": 0.03, "seed": 1}
    family = logical_fidelity([measuring(own) for own in GHZ], stabilizers=GHZ, **options)
    whole = measuring([*GHZ[0], "XXXX"])
    truth = logical_classes(whole).probabilities[0, 0]
    assert near(family.fidelity, truth) and near(family.infidelity, 1 - truth)
    assert near(logical_fidelity(whole, **options).fidelity, truth)
    # The noise is that of the source, whatever numbers the ending holds.
    ending = measuring([*GHZ[0], "XXXX"], 0.001)
    source = measuring(GHZ[0]) + stim.Circuit("X_ERROR(0.3) 0")
    assert near(logical_fidelity(source, perfect_ending=ending, **options).fidelity, truth)
    assert not near(logical_fidelity(source, **options).fidelity, truth)


def test_shared_draws_add_up_across_the_family():
    dem = stim.DetectorErrorModel("error(0.05) D0 L0\nerror(0.05) D0 D1\nerror(0.05) D1")
    same = [with_draws(dem, np.full((3, 64), 0.005))] * 3
    result = logical_fidelity(same, stabilizers=[["XX"], ["YY"], ["ZZ"]], precision=0.05, seed=1)
    assert near(result.infidelity, 1.5 * 0.00725)
    assert result.fit_error == pytest.approx(0.005 * 6 * 0.05 * 0.95 / 0.00725, rel=0.03)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (2, {}, "2 circuits"),
        (2, {"stabilizers": [["XX"], ["ZZ"]]}, "measure 2 stabilizers.*has 3"),
        (2, {"stabilizers": [["XX"], ["ZX"]]}, "commute"),
        (2, {"stabilizers": ["X", "Z"]}, "a list for each circuit"),
        (1, {"stabilizers": [["Q"]]}, "not a Pauli string"),
        (1, {"stabilizers": [["_"]]}, "not independent"),
        (1, {"perfect_ending": stim.Circuit()}, "needs circuits"),
    ],
)
def test_bad_families(count, options, message):
    with pytest.raises(InputError, match=message):
        logical_fidelity([CHAIN] * count, **options)


def test_an_ending_must_share_the_circuits_noise():
    circuit = stim.Circuit("X_ERROR(0.1) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    with pytest.raises(InputError, match="channel 0 of the perfect ending"):
        logical_fidelity(circuit, perfect_ending=stim.Circuit("Z_ERROR(0.1) 0") + circuit)


@pytest.mark.parametrize("decoder", ["pymatching", "bposd", "vacuous"])
def test_the_sliding_scale_is_the_same_on_any_threads(decoder):
    one, three, other = (
        sliding_scale(CHAIN, decoder=decoder, shots=5000, seed=seed, threads=threads)
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    )
    assert one == three != other
    with pytest.raises(InputError, match="threads is 0"):
        sliding_scale(CHAIN, threads=0)


def test_each_circuit_of_a_family_may_have_its_own_decoder_dem():
    text = "error({}) D0 L0\nerror(0.1) D0 D1\nerror(0.1) D1"
    noise, wrong = (stim.DetectorErrorModel(text.format(p)) for p in (0.1, 1e-9))
    options = {"stabilizers": [["XX"], ["YY"], ["ZZ"]], "precision": 0.03, "seed": 1}
    found = logical_fidelity([noise] * 3, decoder_dem=[noise, noise, wrong], **options).infidelity
    # The wrong DEM never predicts a flip, so it fails whenever the first error fires.
    assert near(found, (0.028 + 0.028 + 0.1) / 2) and not near(found, 3 * 0.028 / 2)
    with pytest.raises(InputError, match="lists 2 models, but there are 3"):
        logical_fidelity([noise] * 3, decoder_dem=[noise, wrong], **options)
