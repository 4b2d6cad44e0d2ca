"""Operations, against circuits in which each has a probability of its own."""

from collections import defaultdict

import pytest
import stim

import stim_insitu
from stim_insitu._model.model import Model
from stim_insitu._model.operations import OPERATIONS, operation_of_channels


def priors_by_operation(source):
    model, found = Model(source), defaultdict(set)
    priors = model.sum_by_channel(model.faults.prior)
    for operation, prior in zip(operation_of_channels(model), priors, strict=True):
        found[OPERATIONS[operation]].add(round(prior, 9))
    return dict(found)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    "task", ["surface_code:rotated_memory_x", "repetition_code:memory", "color_code:memory_xyz"]
)
def test_stims_generated_circuits(task, flat):
    circuit = stim.Circuit.generated(
        task,
        distance=3,
        rounds=4,
        after_clifford_depolarization=0.001,
        before_round_data_depolarization=0.002,
        before_measure_flip_probability=0.003,
        after_reset_flip_probability=0.004,
    )
    expected = {"two_qubit_gate": {0.001}, "idle": {0.002}, "measurement": {0.003}}
    expected["reset"] = {0.004}
    if "repetition" not in task:
        expected["one_qubit_gate"] = {0.001}
    assert priors_by_operation(circuit.flattened() if flat else circuit) == expected


@pytest.mark.parametrize("noise", ["si1000", "uniform", "paper"])
def test_standard_models_need_no_tags(noise):
    bare = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=3)
    tagged = stim_insitu.add_noise(bare, noise=noise, p=0.001)
    found = operation_of_channels(Model(tagged))
    assert {OPERATIONS[k] for k in found} == set(OPERATIONS[:5])
    assert operation_of_channels(Model(tagged.without_tags())).tolist() == found.tolist()


def test_noise_in_layers_of_its_own():
    lines = [
        *("R 0 1", "X_ERROR(0.01) 0 1", "H 0\nI 1", "DEPOLARIZE1(0.02) 0\nDEPOLARIZE1(0.03) 1"),
        *("CZ 0 1", "DEPOLARIZE2(0.04) 0 1", "X_ERROR(0.05) 1", "M 1", "DEPOLARIZE1(0.06) 0"),
        "E(0.07) X0 X1\nDEPOLARIZE1[reset](0.08) 0\nDETECTOR rec[-1]",
    ]
    assert priors_by_operation(stim.Circuit("\nTICK\n".join(lines))) == {
        "reset": {0.01, 0.08},
        "one_qubit_gate": {0.02},
        "idle": {0.03, 0.06},
        "two_qubit_gate": {0.04},
        "measurement": {0.05},
        "other": {0.07},
    }


def test_a_dem_has_no_operations():
    assert priors_by_operation(stim.DetectorErrorModel("error(0.1) D0")) == {"other": {0.1}}
