import numpy as np
import pytest
import stim

from stim_insitu._base.errors import InputError
from stim_insitu._codes.channels import add_channel
from stim_insitu._codes.generate import generate
from stim_insitu._spacetime.code import SpacetimeCode

FAULTS = [
    (0.1, {8: "X4", 29: "X4"}),
    (0.2, {15: "Z1*Y2", 30: "Z10", 31: "Y4"}),
    (0.3, {8: "X0*Z8*Y5"}),
    (0.15, {0: "X3", 43: "X0"}),
]


@pytest.mark.parametrize("faults", [FAULTS, FAULTS[:3]])
def test_stim_samples_each_fault_exclusively_at_its_rate(faults):
    bare = generate("memory", rounds=6, p=0)
    circuit = stim.Circuit(str(add_channel(bare, faults)))
    assert circuit.num_measurements == bare.num_measurements
    assert circuit.num_ticks == bare.num_ticks
    code = SpacetimeCode.from_circuit(bare)
    shots = circuit.compile_detector_sampler().sample(20_000, append_observables=True)
    counts = []
    for _, fault in faults:
        symptom = np.zeros(shots.shape[1], bool)
        symptom[list(code.syndrome(fault))] = True
        symptom[-1] = bool(code.logical_effect(fault))
        counts.append((shots == symptom).all(axis=1).sum())
    assert sum(counts) == shots.any(axis=1).sum()

    def worst_sigma(rates):
        return np.max(np.abs(counts - len(shots) * rates) / np.sqrt(len(shots) * rates))

    rates = np.array([p for p, _ in faults])
    assert worst_sigma(rates) < 5
    # The same numbers, mistaken for the conditional probabilities of a chain.
    assert worst_sigma(rates * np.cumprod([1, *(1 - rates[:-1])])) > 5
    dem = circuit.detector_error_model(approximate_disjoint_errors=True)
    found = [error.args_copy()[0] for error in dem.flattened() if error.type == "error"]
    assert sorted(found) == pytest.approx(sorted(rates), rel=1e-5)


def test_only_the_passes_that_are_hit_leave_a_loop():
    circuit = stim.Circuit("REPEAT 1000 {\nTICK\nM 0\n}")
    assert add_channel(circuit, [(0.1, {500: "X0"})]) == stim.Circuit("""
        REPEAT 499 {
            TICK
            M 0
        }
        TICK
        E[correlated](0.1) X0
        M 0
        REPEAT 500 {
            TICK
            M 0
        }
    """)


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([(0.1, {0: "X2"})], "qubit 2, but there are only 2"),
        ([(0.1, {2: "X0"})], "from 0 to 1"),
        ([(0.1, {0: "__"})], "identity"),
        ([(-0.1, {0: "X0"})], "none negative"),
        ([(float("nan"), {0: "X0"})], "nan"),
        ([], "at least one"),
        ([(0.1, "X0")], "a probability and a fault"),
    ],
)
def test_bad_input(faults, message):
    with pytest.raises(InputError, match=message):
        add_channel(stim.Circuit("H 0\nTICK\nM 0 1"), faults)
