"""A circuit's short model stands exactly for the unrolled one, or there is none."""

import numpy as np
import pytest
import stim
from folding import assert_exact, dem_lines, memory, random_rates
from hypothesis import given
from hypothesis import strategies as st

from stim_insitu import InputError
from stim_insitu._model.fold.circuit.shorten import fold_circuit
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model

REPETITION = "repetition_code:memory"


def folded(source, **options):
    return folded_model(source, when="possible", **options)


def without_coordinates(circuit):
    lines = [line for line in str(circuit).split("\n") if "COORDS" not in line]
    return stim.Circuit(
        "\n".join("DETECTOR" + x.split(")")[1] if "DETECTOR(" in x else x for x in lines)
    )


def with_uneven_priors(circuit, seed=0):
    """Flat, with each noise instruction at a rate of its own."""
    rng, result = np.random.default_rng(seed), stim.Circuit()
    for op in circuit.flattened():
        args = op.gate_args_copy()
        if stim.gate_data(op.name).is_noisy_gate:
            args = [p * rng.uniform(0.5, 1.5) for p in args]
        result.append(op.name, op.targets_copy(), args)
    return result


def nested(outer, inner):
    head, loop, tail = split(memory(10, 3, REPETITION))
    return head + (loop * inner + loop) * outer + tail


def split(circuit):
    at = next(k for k, op in enumerate(circuit) if isinstance(op, stim.CircuitRepeatBlock))
    return circuit[:at], circuit[at].body_copy(), circuit[at + 1 :]


def without_resets(rounds):
    """Each detector compares measurements two rounds apart."""
    once = "DEPOLARIZE1(0.01) 0 2 4\nCX 0 1 2 3 2 1 4 3\nM(0.02) 1 3\nTICK\n"
    start = f"{once}DETECTOR rec[-2]\nDETECTOR rec[-1]\n" * 2
    loop = f"{once}DETECTOR rec[-2] rec[-6]\nDETECTOR rec[-1] rec[-5]\n"
    return stim.Circuit(f"{start}REPEAT {rounds} {{\n{loop}}}\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")


def floquet(rounds):
    """Two kinds of check take turns, and the observable takes in every other round."""
    x, z = "MXX(0.01) 0 1 2 3\nDEPOLARIZE2(0.01) 0 1 2 3\n", "MZZ(0.01) 0 2 1 3\n"
    check = "DETECTOR rec[-1] rec[-2] rec[-5] rec[-6]\nTICK\n"
    return stim.Circuit(
        f"{z}{x}REPEAT {rounds} {{\n{z}{check}{x}{check}}}\nM 0 1\n"
        "OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"
    )


CIRCUITS = {
    "surface": memory(13),
    "flat": memory(20, 3, REPETITION).flattened(),
    "no coordinates": without_coordinates(memory(20, 3, REPETITION)),
    "uneven priors": with_uneven_priors(memory(20, 3, REPETITION)),
    "nested": nested(6, 3),
    "no resets": without_resets(25),
    "floquet": floquet(20),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_short_model_is_exact(name):
    assert_exact(folded(CIRCUITS[name]))


def test_a_colour_code_repeats_every_three_rounds():
    short = folded(memory(31, 3, "color_code:memory_xyz"))
    assert short.fold.period.detectors == 9
    assert_exact(short, same_pieces=False)


@pytest.mark.parametrize("circuit", [memory(30), memory(12, 9), without_resets(40), floquet(30)])
def test_every_form_of_an_experiment_has_one_period(circuit):
    short = folded(circuit)
    rates, factors = random_rates(short)
    forms = [
        circuit.flattened(),
        stim.Circuit(short.fold.circuit_text(rates, factors)),
        circuit.detector_error_model(),
        stim.DetectorErrorModel(short.fold.dem_text(rates, factors)),
    ]
    assert {folded(form).fold.period for form in forms} == {short.fold.period}


def test_the_body_starts_with_a_round_after_noise_has_built_up():
    circuit = memory(50, 5)
    period = folded(circuit).fold.period
    times = circuit.get_detector_coordinates(range(period.start - 1, period.end + 1))
    assert [c[2] for c in times.values()] == [5] + [6] * 24 + [7]


def test_the_dem_is_stims_own_where_no_faults_exclude_each_other():
    circuit = stim.Circuit(str(memory(40, 5, REPETITION)).replace("DEPOLARIZE1", "X_ERROR"))
    circuit = stim.Circuit(str(circuit).replace("DEPOLARIZE2", "X_ERROR"))
    short = folded(circuit)
    ours, *declared = dem_lines(short.fold.dem_text(short.faults.prior), by_symptom=True)
    stims, *wanted = dem_lines(str(circuit.detector_error_model()), by_symptom=True)
    assert ours == pytest.approx(stims, rel=1e-9)
    assert declared == wanted


def test_outputs_keep_a_loop_for_each_stretch_of_equal_factors():
    circuit = memory(100_000)
    short = folded_model(circuit)
    fold, (rates, _) = short.fold, random_rates(short)
    factors = 1 + np.arange(fold.num_rounds) // 25_000 / 10
    assert short.num_detectors < 100
    written = stim.Circuit(fold.circuit_text(rates, factors))
    dem = stim.DetectorErrorModel(fold.dem_text(rates, factors))
    for output in (written, dem):
        assert output.num_detectors == circuit.num_detectors
        assert str(output).lower().count("repeat") == 4
    last = [circuit.num_detectors - 1]
    assert dem.get_detector_coordinates(last) == circuit.get_detector_coordinates(last)
    assert folded_model(dem).fold.period == folded_model(written).fold.period == fold.period


def test_rounds_share_the_mean_of_their_priors():
    short = folded(CIRCUITS["uneven priors"])
    long = short.fold.unrolled()[0]
    shared = short.fold.long_probabilities(short.faults.prior)
    assert shared.sum() == pytest.approx(long.faults.prior.sum())
    assert not np.allclose(shared, long.faults.prior)
    assert not fold_circuit(short.fold.source, None, only_if_it_pays=False, equal_priors=True)


def test_a_round_with_other_gates_stays_outside_the_body():
    head, loop, tail = split(memory(10, 3, REPETITION))
    odd = stim.Circuit("E(0.01) X0 X2") + loop
    short = folded(head + loop * 30 + odd + loop * 5 + tail)
    assert short.fold.period.copies < 30
    assert_exact(short)


def test_detectors_that_reach_back_to_the_start_are_not_folded():
    rounds = [f"X_ERROR(0.01) 0\nM 0\nDETECTOR rec[-1] rec[-{k}]\n" for k in range(2, 40)]
    growing = "REPEAT 40 {\nX_ERROR(0.01) 0\nM 0\nDETECTOR rec[-1]\n}"
    for text in ("M 0\n" + "".join(rounds), growing):
        assert folded(stim.Circuit(text)).fold is None


def test_a_period_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="does not repeat in that way"):
        folded_model(memory(30), period=Period(44, 7, 10))


def test_tied_rounds_are_those_of_the_unrolled_loop():
    short = folded(memory(30, 3, REPETITION), tie_rounds=True)
    long, channel, _ = short.fold.unrolled()
    pairs = set(zip(long.channels.origin, short.fold.leader[channel], strict=True))
    assert len(pairs) == len(set(long.channels.origin))


def test_channels_of_the_text_are_paired_with_short_ones():
    short = folded(nested(6, 3))
    factors = random_rates(short)[1]
    long, channel, round_of = short.fold.unrolled()
    expected = np.zeros((len(long.template.origins), len(short.channels)))
    np.add.at(expected, (long.channels.origin, channel), np.append(factors, 1)[round_of])
    own, standing, times, factor = short.fold.text_channels(factors)
    found = np.zeros_like(expected)
    found[own, standing] = times * factor
    np.testing.assert_allclose(found, expected)


# Whatever their order, these leave the measurements of qubits 0 to 2 without randomness.
_INSTRUCTIONS = [
    *["CX 0 1", "CX 1 2", "SWAP 0 2", "R 1", "R 0", "TICK", "CX rec[-1] 2", "M 1", "MR(0.02) 2"],
    *["X_ERROR(0.01) 0", "DEPOLARIZE1(0.02) 1", "DEPOLARIZE2(0.03) 1 2", "X_ERROR[fixed](0.1) 2"],
    *["HERALDED_ERASE(0.02) 1", "E(0.02) X0 X1\nELSE_CORRELATED_ERROR(0.03) X2"],
    *["OBSERVABLE_INCLUDE(0) rec[-1]", "DETECTOR(1, 0) rec[-1] rec[-2]", "SHIFT_COORDS(0, 1)"],
]
_PART = st.lists(st.sampled_from(_INSTRUCTIONS), max_size=6).map("\n".join)


@given(_PART, _PART, _PART, _PART, st.integers(12, 30), st.booleans())
def test_random_circuits_fold_exactly_or_not_at_all(head, first, second, tail, rounds, flat):
    check = "X_ERROR(0.01) 0\nMR 0\nDETECTOR rec[-1]"
    circuit = stim.Circuit(
        f"M 0 1\n{head}\nREPEAT {rounds} {{\n{first}\n{check}\n{second}\n}}\n{tail}\nM 0 1 2\n"
        "DETECTOR rec[-2]"
    )
    short = folded(circuit.flattened() if flat else circuit)
    if short.fold is None:
        assert short.fingerprint == Model(circuit).fingerprint
    else:
        assert_exact(short, same_pieces=False)
