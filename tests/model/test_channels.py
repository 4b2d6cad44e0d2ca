"""The model's channels, faults and classes, against injected faults, Stim's DEM and its sampler."""

import numpy as np
import pytest
import stim
from brute_force import NOISE, channels_of, convolved, distribution, masks, random_circuit
from scipy.linalg import hadamard

from stim_insitu import InputError, expected_counts
from stim_insitu._counts.plan import Plan
from stim_insitu._model.exclusive import probability_of
from stim_insitu._model.kinds import Kind
from stim_insitu._model.model import Model

READOUT = "\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"


def symptom_masks(model):
    return [sum(1 << k for k in row) for row in model.symptoms.to_lists()]


def assert_same_channels(model, expected):
    symptoms, faults = symptom_masks(model), model.faults
    assert len(model.channels) == len(expected)
    assert faults.channel.tolist() == [c for c, channel in enumerate(expected) for _ in channel]
    assert [symptoms[k] for k in model.symptom_of_fault] == [s for c in expected for _, s in c]
    np.testing.assert_allclose(faults.prior, [p for c in expected for p, _ in c], rtol=1e-12)


def from_pseudo_faults(model):
    chances = probability_of(model.symptom_weights(model.faults.prior))
    channels = [[pair] for pair in zip(chances, symptom_masks(model), strict=True)]
    return convolved(channels, model.num_detectors + model.num_observables)


@pytest.mark.parametrize("seed", range(60))
def test_random_circuits_match_injected_faults(seed):
    circuit = random_circuit(seed)
    model, expected = Model(circuit), channels_of(circuit)
    assert_same_channels(model, expected)

    exact = convolved(expected, circuit.num_detectors + circuit.num_observables)
    np.testing.assert_allclose(from_pseudo_faults(model), exact, atol=1e-13)

    syndromes = [s % 2**circuit.num_detectors for channel in expected for _, s in channel]
    classes = [sum(1 << d for d in row) for row in model.classes.to_lists()]
    assert [[*classes, 0][k] for k in model.class_of_fault] == syndromes
    assert sorted(classes[: model.num_classes]) == sorted(set(syndromes) - {0})

    sets = [sum(1 << d for d in row) for row in Plan(model).parities.sets.to_lists()]
    counts = expected_counts(circuit)
    odd = (1 - hadamard(len(exact))[sets] @ exact) / 2
    np.testing.assert_allclose(counts.odd / counts.shots, odd, atol=1e-13)


def test_the_random_circuits_hold_every_noise_instruction_of_stim():
    used = {
        op.name for s in range(60) for op in random_circuit(s).flattened() if op.gate_args_copy()
    }
    noisy = {n for n, g in stim.gate_data().items() if g.is_noisy_gate or g.produces_measurements}
    assert noisy - used == {"II_ERROR"}
    assert not len(Model(stim.Circuit("II_ERROR(0.1) 0 1" + READOUT)).channels)


@pytest.mark.parametrize("name", NOISE)
def test_stims_sampler_agrees_and_tells_a_wrong_model(name):
    def worst_sigmas(model):
        means = hadamard(len(seen)) @ from_pseudo_faults(model)
        return np.abs(hadamard(len(seen)) @ seen - means).max() * np.sqrt(shots)

    circuit, shots = random_circuit(3, noise=[name], strength=0.1), 100_000
    flips = masks(circuit.compile_detector_sampler().sample(shots, append_observables=True))
    seen = np.bincount(flips, minlength=2 ** (circuit.num_detectors + circuit.num_observables))
    seen = seen / shots
    assert worst_sigmas(Model(circuit)) < 6  # The worst of up to 1,024 parities.
    assert worst_sigmas(Model(random_circuit(3, noise=[name], strength=0.13))) > 6


@pytest.mark.parametrize(
    "task", ["repetition_code:memory", "surface_code:unrotated_memory_x", "color_code:memory_xyz"]
)
def test_weights_equal_stims_dem_where_that_is_exact(task):
    circuit = stim.Circuit.generated(
        task,
        distance=3,
        rounds=6,
        after_clifford_depolarization=0.1,
        before_round_data_depolarization=0.05,
        before_measure_flip_probability=0.02,
        after_reset_flip_probability=0.01,
    )
    dem = circuit.detector_error_model(flatten_loops=True)
    expected = {symptom: p for ((p, symptom),) in channels_of(dem)}
    for source in (circuit, dem, circuit.detector_error_model()):
        model = Model(source)
        chances = probability_of(model.symptom_weights(model.faults.prior))
        found = {s: p for s, p in zip(symptom_masks(model), chances, strict=True) if s}
        assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "E(0.1) X0\nX_ERROR(0.2) 1\nCX 0 1\nELSE_CORRELATED_ERROR(0.3) X0" + READOUT,
        "E(0.1) X0\nELSE_CORRELATED_ERROR(0.1) X0\nELSE_CORRELATED_ERROR(0.1) Z1" + READOUT,
        "E(0) X0\nELSE_CORRELATED_ERROR(0.2) X1 X0 Z0" + READOUT,
        "E(0.1)\nELSE_CORRELATED_ERROR(0.2) X1" + READOUT,
        "M(0.1) 0\nCX rec[-1] 1\nDEPOLARIZE2(0.2) 0 1 1 0" + READOUT,
        "HERALDED_ERASE(0.2) 0\nCX rec[-1] 1" + READOUT,
        "RX 2\nZ_ERROR(0.1) 2\nOBSERVABLE_INCLUDE(3) X2\nX_ERROR(0.1) 0" + READOUT,
        "X_ERROR(0.1) 0\nSPP X0*X1\nY_ERROR(0.1) 1\nSPP_DAG X0*X1" + READOUT,
        "X_ERROR(0.1)\nM(0.1)\nX_ERROR(0.1) 0\nMPP(0.1) Z0*Z0 Z0*Z1\nDETECTOR rec[-2]" + READOUT,
    ],
)
def test_corners(text):
    circuit = stim.Circuit(text)
    assert_same_channels(Model(circuit), channels_of(circuit))
    np.testing.assert_allclose(
        from_pseudo_faults(Model(circuit)), distribution(circuit), atol=1e-14
    )


def test_a_chain_of_twelve_independent_faults_is_exact_and_thirteen_are_refused():
    def chain(size):
        links = "".join(f"ELSE_CORRELATED_ERROR(0.02) X{q}\n" for q in range(1, size))
        reads = "".join(f"M {q}\nDETECTOR rec[-1]\n" for q in range(size))
        return stim.Circuit(f"E(0.02) X0\n{links}{reads}")

    found = from_pseudo_faults(Model(chain(12)))
    np.testing.assert_allclose(found, distribution(chain(12)), atol=1e-12)
    with pytest.raises(InputError, match="more than 12 faults"):
        Model(chain(13))


def test_a_dem_has_a_channel_for_each_line():
    dem = stim.DetectorErrorModel(r"""
        error[a\Cb;fixed](0.1) D0 L1
        error(0) D1
        repeat[r] 2 {
            error(0.2) D0 D1 ^ D1 D2 L0
            repeat 2 {
                error[repeat 5 {](0.05) D1 D1
                shift_detectors(1) 1
            }
        }
        error(0.3)
    """)
    model = Model(dem)
    assert_same_channels(model, channels_of(dem))
    assert [k.tag for k in model.channels.kinds] == ["a]b;fixed", "", "repeat 5 {"]
    assert len(set(model.channels.origin.tolist())) == 5


def test_kinds_sites_and_layers_through_nested_loops():
    circuit = stim.Circuit("""
        X_ERROR[a](0.1) 0 1
        REPEAT 2 {
            TICK
            REPEAT 2 {
                DEPOLARIZE2[b](0.1) 1 0
                TICK
            }
            X_ERROR[a](0.2) 1
        }
        MPP[a](0.1) Z1*Z0
    """)
    channels = Model(circuit).channels
    assert channels.layer.tolist() == [0, 0, 1, 2, 3, 4, 5, 6, 6]
    assert channels.qubits.to_lists() == [[0], [1], *[[1, 0], [1, 0], [1]] * 2, [1, 0]]
    assert channels.site.tolist() == [0, 1, 2, 2, 1, 2, 2, 1, 3]
    assert list(map(str, channels.kinds)) == ["X_ERROR[a]", "DEPOLARIZE2[b]", "MPP[a]"]


def test_a_gate_that_carries_an_added_correlation_changes_no_role():
    def roles(between):
        text = f"R 0 1\nX_ERROR(0.1) 0\n{between}" + READOUT
        return Model(stim.Circuit(text)).channels.role_names

    assert roles("") == roles("CX[noiseless;unmodelled] 2 0") != roles("CX[noiseless] 2 0")


@pytest.mark.parametrize(
    ("tag", "meaning"),
    [
        ("cz; fixed ;uniform", (True, True, None)),
        ("unfixed;fixed_point;not uniform;untie=a", (False, False, None)),
        ("cz;tie=a b=c", (False, False, "a b=c")),
    ],
)
def test_only_whole_words_of_a_tag_have_a_meaning(tag, meaning):
    kind = Kind("X_ERROR", tag)
    assert (kind.fixed, kind.uniform, kind.tie) == meaning


def test_slopes_are_derivatives():
    model = Model(random_circuit(1))
    slots, prior = model.slots, model.faults.prior
    for fault, slope in enumerate(slots.slopes(prior)):
        step = 1e-6 * (np.arange(len(prior)) == fault)
        change = slots.weights(prior + step) - slots.weights(prior - step)
        assert change[slots.of_fault[fault]] / 2e-6 == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize(
    "source",
    [
        stim.Circuit("REPEAT 1000000000 {\nX_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\n}"),
        stim.Circuit("X_ERROR(0.1) 0\nREPEAT 1000000000 {\nH 2\n}" + READOUT),
        stim.Circuit("X_ERROR(0.1) 0\nREPEAT 1000000000 {\n}" + READOUT),
        stim.Circuit("REPEAT 1000000000 {\n" * 3 + "X_ERROR(0.1) 0\n}\n}\n}" + READOUT),
        stim.DetectorErrorModel("repeat 1000000000 {\nerror(0.1) D0\nshift_detectors 1\n}"),
        stim.DetectorErrorModel("error(0.1) D0\nrepeat 1000000000 {\nshift_detectors(1) 0\n}"),
        stim.DetectorErrorModel("repeat 4294967296 {\n" * 2 + "error(0.1) D0\n}\n}"),
        stim.DetectorErrorModel("error(0.1) D1000000000"),
        stim.DetectorErrorModel("error(0.1) D0 L1000000000"),
        stim.Circuit("X_ERROR(0.1) 0" + READOUT + "\nOBSERVABLE_INCLUDE(1000000000) rec[-1]"),
    ],
    ids=lambda source: str(source)[:40],
)
def test_a_huge_model_is_refused_before_it_is_unrolled(source, monkeypatch):
    for unrolls in ("read.circuit._unroll", "read.circuit._propagate", "read.dem.DemLines"):
        monkeypatch.setattr(f"stim_insitu._model.{unrolls}", None)
    with pytest.raises(InputError, match=r"too large: unrolled, it has [\d,]+ \w+, and the limit"):
        Model(source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("memory.stim", "use stim.Circuit.from_file"),
        (stim.Circuit("H 1\nX_ERROR(0.1) 0" + READOUT), "non-deterministic.* D1 does not"),
        (stim.Circuit("H 2\nM 2\nOBSERVABLE_INCLUDE(0) rec[-1]" + READOUT), "L0 does not"),
        (stim.Circuit("ELSE_CORRELATED_ERROR(0.1) X0" + READOUT), "has no E before it"),
        (stim.Circuit("M(0.1) 0\nDETECTOR rec[-2]"), "Stim cannot analyse"),
        (stim.Circuit("M(0.1) 0"), "no detectors"),
        (stim.Circuit("X_ERROR(0) 0" + READOUT), "no noise"),
        (stim.DetectorErrorModel("detector D0"), "no noise"),
        (stim.Circuit("Z_ERROR(0.1) 0" + READOUT), "flips a detector"),
    ],
)
def test_bad_models(source, message):
    with pytest.raises(InputError, match=message):
        Model(source).require_learnable()
