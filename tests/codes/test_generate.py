from collections import defaultdict
from itertools import product

import numpy as np
import pytest
import stim

from stim_insitu._base.errors import InputError
from stim_insitu._codes.annotate import missing_checks
from stim_insitu._codes.generate import generate
from stim_insitu._codes.ghz import BASES
from stim_insitu._spacetime.code import SpacetimeCode


def distance(circuit):
    return len(
        circuit.search_for_undetectable_logical_errors(
            dont_explore_detection_event_sets_with_size_above=6,
            dont_explore_edges_with_degree_above=99,
            dont_explore_edges_increasing_symptom_degree=False,
        )
    )


def layers_of_each_class(circuit):
    """Lists every fault of depolarizing noise that stands at the start of its layer."""
    code, layer, classes = SpacetimeCode.from_circuit(circuit), 0, defaultdict(list)
    for instruction in circuit.flattened():
        layer += instruction.name == "TICK"
        if instruction.name.startswith("DEPOLARIZE"):
            for group in instruction.target_groups():
                for letters in list(product("IXYZ", repeat=len(group)))[1:]:
                    pauli = "*".join(f"{a}{t.value}" for a, t in zip(letters, group, strict=True))
                    classes[code.syndrome({layer: pauli})].append(layer)
    return classes


def test_the_papers_memory():
    circuit = generate("memory")
    classes = layers_of_each_class(circuit)
    assert (circuit.num_detectors, sum(map(len, classes.values()))) == (76, 5208)
    del classes[()]
    spans = [max(layers) - min(layers) for layers in classes.values()]
    assert (len(classes), spans.count(0), spans.count(1)) == (961, 331, 297)
    errors = [e for e in circuit.detector_error_model().flattened() if e.type == "error"]
    assert set(classes) == {
        tuple(t.val for t in e.targets_copy() if t.is_relative_detector_id()) for e in errors
    }


def test_one_round_of_the_memory():
    circuit = generate("memory", rounds=1)
    assert (circuit.num_detectors, len(layers_of_each_class(circuit)) - 1) == (12, 66)


@pytest.mark.parametrize(
    ("d", "rounds", "basis"), [(3, 1, "Z"), (3, 2, "X"), (5, 4, "Z"), (4, 3, "X")]
)
def test_memory_distance(d, rounds, basis):
    options = {"distance": d, "rounds": rounds, "basis": basis}
    assert len(generate("memory", **options).shortest_graphlike_error()) == d
    swapped = generate("memory", swap_cx_order=True, **options)
    assert len(swapped.shortest_graphlike_error()) == (d + 1) // 2


@pytest.mark.parametrize("basis", BASES)
def test_ghz(basis):
    circuit = generate("ghz", basis=basis)
    assert circuit.num_observables == (3 if basis == "ZZZZ" else 1)
    assert not missing_checks(circuit, find_logicals=False)
    assert circuit.get_final_qubit_coordinates() == generate("ghz").get_final_qubit_coordinates()
    flags = [c[3] for c in circuit.get_detector_coordinates().values()]
    assert flags == [0] * 12 + [1] * 16
    rates = {i.tag: i.gate_args_copy()[0] for i in circuit if i.name.startswith("DEPOLARIZE")}
    ratios = [rates[kind] / rates["idle"] for kind in ("gate1", "gate2", "measure")]
    assert ratios == pytest.approx([3, 10, 20])

    # Fault tolerance: no syndrome is shared by faults with different logical effects.
    effects = defaultdict(set, {frozenset(): {frozenset()}})
    for error in circuit.detector_error_model():
        if error.type == "error":
            targets = frozenset(error.targets_copy())
            detectors = frozenset(t for t in targets if t.is_relative_detector_id())
            if all(t.val < 12 for t in detectors):
                effects[detectors].add(targets - detectors)
    assert len(effects) > 20
    assert all(len(found) == 1 for found in effects.values())


def test_the_ghz_blocks_are_random_but_equal():
    shots = generate("ghz", p=0).compile_sampler().sample(200)
    logicals = shots[:, :28].reshape(200, 4, 7).sum(axis=2) % 2
    assert set(logicals.sum(axis=1)) == {0, 4}


@pytest.mark.parametrize(
    ("name", "options", "d"),
    [
        ("five_qubit", {}, 3),
        ("steane", {}, 3),
        ("color_832", {}, 2),
        ("surface", {"distance": 4}, 4),
        ("repetition", {"distance": 5, "basis": "Z"}, 5),
        ("repetition", {"distance": 5}, 1),
    ],
)
def test_static_distance(name, options, d):
    assert distance(generate(name, **options)) == d


def test_no_noise_means_no_events():
    circuit = generate("memory", p=0)
    assert not np.any(circuit.compile_detector_sampler().sample(50, append_observables=True))
    assert isinstance(circuit[-7], stim.CircuitRepeatBlock)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("toric", {}, "no circuit named 'toric'"),
        ("steane", {"rounds": 3}, "no such option"),
        ("steane", {"distance": 5}, "has distance 3"),
        ("surface", {"distance": 1}, "at least 2"),
        ("memory", {"rounds": 2.5}, "whole number"),
        ("memory", {"rounds": True}, "whole number"),
        ("memory", {"basis": "Y"}, "one of Z, X"),
        ("ghz", {"basis": "XXXY"}, "XXYY"),
        ("ghz", {"p": 0.4}, "0 to 0.25"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(InputError, match=message):
        generate(name, **options)
