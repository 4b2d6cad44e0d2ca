"""Circuits and DEMs written with new probabilities say those, and change nothing else."""

import warnings

import numpy as np
import pymatching
import pytest
import stim
from brute_force import HERALDED, NOISE, channels_of, convolved, distribution, random_circuit
from hypothesis import given
from hypothesis import strategies as st

from stim_insitu import InputError, InsituWarning, expected_counts, fit, simulate_device
from stim_insitu._decode.decoders import first_hyperedge
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._model.write.dem import DemWriter

seeds = st.integers(0, 10**6)
READOUT = "\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"
MEMORY = stim.Circuit.generated(
    "surface_code:rotated_memory_x",
    distance=3,
    rounds=4,
    after_clifford_depolarization=0.005,
    before_measure_flip_probability=0.005,
)


def new_rates(model, seed):
    return model.faults.prior * np.random.default_rng(seed).uniform(0.5, 1.5, len(model.faults))


def with_rates(channels, rates):
    rates = iter(rates)
    return [[(next(rates), symptom) for _, symptom in channel] for channel in channels]


def wanted(source, rates):
    channels = with_rates(channels_of(source), rates)
    return convolved(channels, source.num_detectors + source.num_observables)


def skeleton(circuit):
    return circuit.without_noise().flattened()


@given(seeds)
def test_the_prior_comes_back_unchanged(seed):
    model = Model(circuit := random_circuit(seed))
    assert stim.Circuit(circuit_text_with(model, model.faults.prior)) == circuit


@given(seeds, st.sampled_from([1, 1, 1e-9, 1e-200]))
def test_new_rates_come_back_to_the_last_digits(seed, scale):
    model = Model(circuit := random_circuit(seed))
    rates = new_rates(model, seed) * scale
    written = stim.Circuit(circuit_text_with(model, rates))
    assert skeleton(written) == skeleton(circuit)
    found, old = ([f for channel in channels_of(c) for f in channel] for c in (written, circuit))
    assert [s for _, s in found] == [s for _, s in old]
    np.testing.assert_allclose([p for p, _ in found], rates, rtol=1e-12)
    new, old = Model(written).channels, model.channels
    assert [new.kinds[k].tag for k in new.kind] == [old.kinds[k].tag for k in old.kind]
    assert new.layer.tolist() == old.layer.tolist()


def dem_distribution(dem):
    assert all(0 < p <= 1 for channel in channels_of(dem) for p, _ in channel)
    return distribution(dem)


@given(seeds)
def test_independent_errors_need_no_approximation(seed):
    model = Model(circuit := random_circuit(seed, noise=NOISE[:-2], strength=0.01))
    rates = new_rates(model, seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        written = stim.Circuit(circuit_text_with(model, rates, independent=True))
    assert skeleton(written) == skeleton(circuit)
    assert all("negative probability" in str(w.message) for w in said)
    # What is left out, with a warning, is of second order in each channel's total.
    margin = 2 * (model.sum_by_channel(rates) ** 2).sum() * len(said) + 1e-11
    found = dem_distribution(written.detector_error_model())
    assert np.abs(found - wanted(circuit, rates)).max() < margin


@pytest.mark.parametrize(
    "noise",
    [
        "PAULI_CHANNEL_1(0.1, 0.05, 0.08) 0 1",
        f"PAULI_CHANNEL_2({', '.join(str(k / 2000) for k in range(20, 35))}) 0 1",
        "E(0.1) X0\nELSE_CORRELATED_ERROR(0.125) X1\nELSE_CORRELATED_ERROR(0.04) X0 X1",
    ],
)
def test_strong_exclusive_channels_are_exact_where_stims_dem_is_not(noise):
    circuit = stim.Circuit(f"H 0\nCX 0 1\n{noise}\nCX 0 1\nH 0".replace("X0", "Z0") + READOUT)
    model, exact = Model(circuit), distribution(circuit)
    independent = stim.Circuit(circuit_text_with(model, model.faults.prior, independent=True))
    ours = stim.DetectorErrorModel(DemWriter(model).text(model.faults.prior))
    for dem in (independent.detector_error_model(), ours):
        np.testing.assert_allclose(distribution(dem), exact, atol=1e-13)
    if "PAULI_CHANNEL_1" not in noise:  # That one Stim can solve for.
        stims = circuit.detector_error_model(approximate_disjoint_errors=True)
        assert np.abs(distribution(stims) - exact).max() > 1e-3


@pytest.mark.parametrize("name", HERALDED)
def test_a_heralded_channel_stays_exclusive_with_a_warning(name):
    model = Model(circuit := random_circuit(0, noise=[name]))
    rates = new_rates(model, 0)
    with pytest.warns(InsituWarning, match="cannot be written as independent"):
        written = stim.Circuit(circuit_text_with(model, rates, independent=True))
    np.testing.assert_allclose(distribution(written), wanted(circuit, rates), atol=1e-13)


@given(seeds)
def test_the_dem_is_right_but_for_negative_pseudo_faults(seed):
    model = Model(circuit := random_circuit(seed, strength=0.01))
    rates = new_rates(model, seed)
    dem = stim.DetectorErrorModel(DemWriter(model).text(rates))
    assert (dem.num_detectors, dem.num_observables) == (model.num_detectors, model.num_observables)
    assert dem.get_detector_coordinates() == circuit.get_detector_coordinates()
    margin = 2 * (model.sum_by_channel(rates) ** 2).sum() + 1e-13
    assert np.abs(dem_distribution(dem) - wanted(circuit, rates)).max() < margin


@given(seeds)
def test_a_dem_keeps_its_lines(seed):
    dem = random_circuit(seed).detector_error_model(approximate_disjoint_errors=True)
    rates = new_rates(model := Model(dem), seed)
    written = stim.DetectorErrorModel(DemWriter(model).text(rates))
    new, old = ([e for e in d.flattened() if e.type == "error"] for d in (written, dem))
    if first_hyperedge(dem) is None:  # For matching, a likelier parallel edge moves to the front.
        new.sort(key=lambda e: rates.tolist().index(e.args_copy()[0]))
    assert [(e.tag, e.targets_copy()) for e in new] == [(e.tag, e.targets_copy()) for e in old]
    assert [e.args_copy()[0] for e in new] == rates.tolist()
    assert written.num_observables == dem.num_observables
    assert written.get_detector_coordinates() == dem.get_detector_coordinates()


def test_a_loop_is_unrolled_only_if_its_passes_differ():
    circuit = stim.Circuit("REPEAT[out] 2 {\nREPEAT 3 {\nX_ERROR(0.1) 0\nTICK\n}\n}" + READOUT)

    def written(*rates):
        return stim.Circuit(circuit_text_with(Model(circuit), np.array(rates)).split("M 0")[0])

    def inner(*rates):
        return "".join(f"X_ERROR({p}) 0\nTICK\n" for p in rates)

    assert written(*[0.2] * 6) == stim.Circuit(f"REPEAT[out] 2 {{\nREPEAT 3 {{\n{inner(0.2)}}}\n}}")
    assert written(*[0.1, 0.2, 0.3] * 2) == stim.Circuit(
        f"REPEAT[out] 2 {{\n{inner(0.1, 0.2, 0.3)}}}"
    )
    assert written(*[0.2] * 3, *[0.3] * 3) == stim.Circuit(
        f"REPEAT 3 {{\n{inner(0.2)}}}\nREPEAT 3 {{\n{inner(0.3)}}}"
    )


@pytest.mark.parametrize("solver", ["pooled", "analytic", "nonlinear"])
def test_tied_rounds_keep_the_loop_and_the_dem_suits_matching(solver):
    events = simulate_device(MEMORY, seed=0).compile_detector_sampler(seed=0).sample(5000)
    tied, free = (fit(MEMORY, events, solver=solver, tie_rounds=tie) for tie in (True, False))
    assert "REPEAT 3 {" in tied.circuit_text() and "REPEAT" not in free.circuit_text()
    for result in (tied, free):
        assert skeleton(result.circuit) == skeleton(MEMORY)
        assert result.dem.get_detector_coordinates() == MEMORY.get_detector_coordinates()
        matching = pymatching.Matching.from_detector_error_model(
            result.dem, enable_correlations=True
        )
        assert matching.num_detectors == MEMORY.num_detectors
        assert len(result.dem.shortest_graphlike_error(ignore_ungraphlike_errors=False)) == 3


def test_the_circuit_the_dem_and_the_independent_circuit_of_a_fit_agree():
    result = fit(MEMORY, expected_counts(simulate_device(MEMORY, seed=0), shots=10**6))
    independent = stim.Circuit(result.circuit_text(independent_errors=True))
    with pytest.raises(ValueError, match="approximate_disjoint_errors"):
        result.circuit.detector_error_model()
    graphs = (
        pymatching.Matching(circuit.detector_error_model(decompose_errors=True))
        for circuit in (MEMORY, independent)
    )
    old, new = ({frozenset(edge[:2]) for edge in graph.edges()} for graph in graphs)
    assert new == old
    exact = expected_counts(result.circuit).odd
    for other in (result.dem, independent.detector_error_model(decompose_errors=True)):
        np.testing.assert_allclose(expected_counts(other).odd, exact, rtol=1e-9)


def test_a_dem_has_no_circuit():
    model = Model(stim.DetectorErrorModel("error(0.1) D0"))
    with pytest.raises(InputError, match="no circuit to write"):
        circuit_text_with(model, model.faults.prior)
