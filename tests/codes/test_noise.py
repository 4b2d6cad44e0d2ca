from collections import Counter

import numpy as np
import pytest
import stim
from outside_data import SYCAMORE, outside

from stim_insitu._base.errors import InputError, InsituWarning, collected_warnings
from stim_insitu._codes.noise import add_noise

MODELS = ["uniform", "si1000", "paper"]


def bare(circuit):
    return circuit.without_noise().without_tags()


def test_si1000_rates():
    noisy = add_noise(
        stim.Circuit("RX 0\nR 1 2\nTICK\nCZ[mine] 0 1\nTICK\nH 0\nM 1\nMR[last] 2"),
        noise="si1000",
        p=0.01,
    )
    assert noisy == stim.Circuit("""
        RX 0
        Z_ERROR[reset](0.02) 0
        R 1 2
        X_ERROR[reset](0.02) 1 2
        TICK
        CZ[mine] 0 1
        DEPOLARIZE2[gate2](0.01) 0 1
        DEPOLARIZE1[idle](0.001) 2
        TICK
        H 0
        DEPOLARIZE1[gate1](0.001) 0
        M[measure](0.05) 1
        DEPOLARIZE1[measure](0.01) 1
        MR[last](0.05) 2
        X_ERROR[reset](0.02) 2
        DEPOLARIZE1[wait](0.02) 0
    """)


def test_without_ticks_a_layer_ends_where_a_qubit_is_used_again():
    assert add_noise(stim.Circuit("CX 0 1 1 2"), noise="uniform", p=0.25) == stim.Circuit("""
        X_ERROR[reset](0.25) 0 1 2
        CX 0 1
        DEPOLARIZE2[gate2](0.25) 0 1
        DEPOLARIZE1[idle](0.25) 2
        CX 1 2
        DEPOLARIZE2[gate2](0.25) 1 2
        DEPOLARIZE1[idle](0.25) 0
    """)


def test_products_feedback_and_sweep_bits():
    circuit = stim.Circuit("""
        R 0 1 2
        TICK
        MPP !X0*X1*X2 Z0*Z1
        CX rec[-1] 0 sweep[0] 2
        MPAD 1
    """)
    assert add_noise(circuit, noise="uniform", p=0.25)[3:] == stim.Circuit("""
        MPP[measure](0.25) !X0*X1*X2
        DEPOLARIZE1[measure](0.25) 0 1 2
        MPP[measure](0.25) Z0*Z1
        DEPOLARIZE2[measure](0.25) 0 1
        CX rec[-1] 0 sweep[0] 2
        DEPOLARIZE1[gate1](0.25) 2
        MPAD 1
    """)


@pytest.mark.parametrize("noise", MODELS)
def test_keeps_the_circuit_its_loops_and_its_distance(noise):
    circuit = stim.Circuit.generated("surface_code:rotated_memory_x", distance=3, rounds=5)
    noisy = add_noise(circuit, noise=noise, p=0.001)
    assert bare(noisy) == circuit
    assert len(noisy.shortest_graphlike_error()) == 3
    assert add_noise(circuit, noise=noise, p=0) == circuit


@pytest.mark.parametrize("noise", MODELS)
def test_sycamore(noise):
    circuit = stim.Circuit.from_file(outside("sycamore", SYCAMORE[0], "circuit_ideal.stim"))
    noisy = add_noise(circuit, noise=noise, p=0.001)
    assert bare(noisy) == circuit
    assert len(noisy.shortest_graphlike_error()) == 3


@pytest.mark.parametrize(
    ("text", "noise", "p", "message"),
    [
        ("REPEAT 2 {\nM(0.1) 0\n}", "paper", 0.01, "already has noise"),
        ("X_ERROR(0.1) 0", "paper", 0.01, "already has noise"),
        ("M 0", "loud", 0.01, "'loud'"),
        ("M 0", "si1000", 0.2, "0 to 0.1"),
        ("M 0", "uniform", float("nan"), "nan"),
        ("M 0", "uniform", None, "None"),
    ],
)
def test_bad_input(text, noise, p, message):
    with pytest.raises(InputError, match=message):
        add_noise(stim.Circuit(text), noise=noise, p=p)


def random_block(rng, ticks, depth=0):
    block = stim.Circuit()
    for choice in rng.integers(5 if depth < 2 else 4, size=rng.integers(1, 5)):
        if choice == 4:
            body = random_block(rng, ticks, depth + 1)
            block.append(stim.CircuitRepeatBlock(int(rng.integers(1, 4)), body))
        elif choice < 2 and ticks:
            block.append("TICK")
        else:
            block.append(rng.choice(["H", "M"]), rng.choice(3, rng.integers(1, 4), replace=False))
    return block


def channels(circuit):
    """How many channels each tag and qubit has."""
    noise = (op for op in circuit.flattened() if op.gate_args_copy())
    return Counter((op.tag, target.value) for op in noise for target in op.targets_copy())


@pytest.mark.parametrize("ticks", [True, False])
def test_a_warning_comes_exactly_when_the_flattened_circuit_gets_other_noise(ticks):
    rng, seen = np.random.default_rng(0), Counter()
    for _ in range(150):
        circuit = stim.Circuit("TICK" if ticks else "") + random_block(rng, ticks)
        with collected_warnings() as messages:
            looped = add_noise(circuit, noise="uniform", p=0.01)
            flat = add_noise(circuit.flattened(), noise="uniform", p=0.01)
        seen[len(messages), channels(looped) != channels(flat)] += 1
    assert seen[1, True] > 10 and seen[0, False] > 10 and not seen[0, True]
    # Without TICKs, moving the layers' ends can happen to leave their number as it was.
    assert seen[1, False] <= (0 if ticks else seen[1, True])


def test_stims_memory_is_warned_of_until_a_tick_follows_its_loop():
    bare = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=4)
    with pytest.warns(InsituWarning, match="Put a TICK"):
        add_noise(bare, noise="si1000", p=0.001)
    mended = stim.Circuit(str(bare).replace("}", "}\nTICK"))
    looped, flat = (add_noise(c, noise="si1000", p=0.001) for c in (mended, mended.flattened()))
    assert looped.flattened() == flat
