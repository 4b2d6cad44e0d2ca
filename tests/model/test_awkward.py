"""Inputs of kinds that have tripped other tools, each through the default fit."""

import warnings
from pathlib import Path

import numpy as np
import pymatching
import pytest
import stim
from brute_force import channels_of, convolved

import stim_insitu
from stim_insitu import InsituWarning, analyze, fit
from stim_insitu._base.json_text import json_text

AWKWARD = Path(__file__).parents[1] / "awkward"
SHOTS = 400_000


def near(p, times=1):
    """Five binomial sigmas; `times` allows for other faults that hide events."""
    return pytest.approx(p, abs=5 * times * np.sqrt(p * (1 - p) / SHOTS))


def load(name, *changes):
    text = (AWKWARD / name).read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return (stim.Circuit if name.endswith("stim") else stim.DetectorErrorModel)(text)


def sample(source):
    if isinstance(source, stim.Circuit):
        return source.compile_detector_sampler(seed=1).sample(SHOTS)
    return source.compile_sampler(seed=1).sample(SHOTS)[0]


@pytest.fixture(params=["true prior", "wrong prior"])
def fitted(request):
    """Fits a file's shots from the file, and from a prior that a fit must move away from."""

    def run(name, *wrong):
        prior = load(name, *wrong) if request.param == "wrong prior" else load(name)
        result = fit(prior, sample(load(name)))
        assert "NaN" not in json_text(result.to_json()) and "nan" not in result.dem_text()
        return result

    return run


def arguments(circuit, *names):
    return [op.gate_args_copy() for op in circuit if op.name in names]


def test_else_chain(fitted):
    result = fitted("else_chain.stim", ("0.125", "0.05"), ("0.04", "0.08"))
    (channel,) = result.channels
    assert channel["paulis"] == {"XI": near(0.1), "IX": near(0.1125), "XX": near(0.0315)}
    written = arguments(result.circuit, "E", "ELSE_CORRELATED_ERROR")
    assert written == [[near(0.1)], [near(0.125, 1.1)], [near(0.04, 1.2)]]


def test_erasure(fitted):
    result = fitted("erasure.stim", ("0.12", "0.06"), ("0.02", "0.05"))
    assert result.channels["probability"].tolist() == [near(0.12)] * 2 + [near(0.02, 1.2)] * 2
    assert result.circuit.num_measurements == 4


def test_only_exclusive(fitted):
    result = fitted("only_exclusive.stim", ("0.1", "0.04"))
    assert arguments(result.circuit, "PAULI_CHANNEL_2") == [[near(0.1), 0, 0, near(0.1), *[0] * 11]]
    assert sorted(s for ((p, s),) in channels_of(result.dem) if p > 0) == [1, 2]
    assert result.dem.num_errors == 2 and result.consistent


@pytest.mark.filterwarnings("ignore:The shots do not agree")
def test_only_exclusive_passes_the_check_and_independent_flips_do_not():
    circuit = load("only_exclusive.stim")
    assert stim_insitu.check(circuit, sample(circuit)).consistent
    independent = np.random.default_rng(0).random((SHOTS, 2)) < 0.1
    assert not stim_insitu.check(circuit, independent).consistent


def test_whole_edge(fitted):
    dem = fitted("whole_edge.stim", ("0.15", "0.05")).dem
    assert "^" not in str(dem)
    edge = pymatching.Matching.from_detector_error_model(dem).get_edge_data(0, 1)
    assert edge["error_probability"] == near(0.15) and edge["fault_ids"] == {0}


def test_certain_flip(fitted):
    result = fitted("certain_flip.stim", ("0.03", "0.01"))
    assert result.channels["probability"].tolist() == [1, near(0.03), near(0.03)]
    assert result.channels["decided_by"].tolist() == ["fixed", "data", "data"]
    assert sample(result.dem).mean(axis=0).tolist() == [near(0.97, 1.5), near(0.03, 1.5)]


def test_fully_mixed(fitted):
    with pytest.warns(InsituWarning, match=r"saturated, the first being q0 \[D0\]"):
        result = fitted("fully_mixed.stim", ("0.03", "0.01"), ("0.75", "0.1"))
    assert result.channels["decided_by"].tolist() == ["saturated", "data"]
    assert result.channels["probability"][1] == near(0.03)
    assert result.to_json()["channels"][0]["stderr"] is None
    assert sample(result.circuit)[:, 0].mean() == pytest.approx(0.5, abs=0.02)


def test_same_syndrome(fitted):
    result = fitted("same_syndrome.dem", ("0.03)", "0.06)"), ("0.003", "0.006"))
    chances, symptoms = zip(*(line for (line,) in channels_of(result.dem)), strict=True)
    assert symptoms == (0b001, 0b101, 0b011, 0b100)
    assert chances[0] / chances[1] == pytest.approx(10, rel=0.01)
    assert (chances[0], chances[2], chances[3]) == (near(0.03), near(0.02), 0.0004)
    assert not analyze(load("same_syndrome.dem")).fault_tolerant


def test_cancelling(fitted):
    result = fitted("cancelling.dem", ("0.02)", "0.04)"))
    classes = {tuple(row["detectors"]): row["probability"] for row in result.classes}
    assert len(classes) == 9 and classes[0, 2] == near(0.0296, 1.2)
    lines = [line for line in channels_of(result.dem) if line[0][1] == 0b101]
    assert convolved(lines, 3)[0b101] == pytest.approx(classes[0, 2], rel=1e-9)
    assert result.dem.num_detectors == 10


def surface_code(**noise):
    return stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=3, **noise)


@pytest.mark.parametrize("solver", ["pooled", "analytic", "linear", "nonlinear"])
@pytest.mark.parametrize("shots", [1, 50, "1000 without an event"])
def test_next_to_no_data_gives_a_valid_dem_and_wide_error_bars(shots, solver):
    circuit = surface_code(after_clifford_depolarization=0.003, after_reset_flip_probability=0.003)
    events = sample(circuit)[:shots] if isinstance(shots, int) else np.zeros((1000, 24), bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InsituWarning)
        result = fit(circuit, events, solver=solver)
    matching = pymatching.Matching.from_detector_error_model(result.dem, enable_correlations=True)
    assert (
        matching.num_edges
        >= 0.9 * pymatching.Matching(circuit.detector_error_model(decompose_errors=True)).num_edges
    )
    assert len(matching.decode_batch(sample(circuit)[:500], enable_correlations=True)) == 500
    chances = result.classes["probability"]
    assert ((chances >= 0) & (chances < 0.5)).all()
    assert np.nanmedian(result.classes["stderr"] / np.maximum(chances, 1e-12)) > 0.25


def test_y_noise_alone_loads_in_correlated_matching():
    text = str(surface_code(before_round_data_depolarization=0.02))
    circuit = stim.Circuit(text.replace("DEPOLARIZE1(0.02)", "PAULI_CHANNEL_1(0, 0.02, 0)"))
    events, flips = circuit.compile_detector_sampler().sample(20_000, separate_observables=True)
    dem = fit(circuit, events).dem
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    mistakes = (matching.decode_batch(events, enable_correlations=True) != flips).sum()
    assert mistakes < flips.sum() / 2
