import numpy as np
import pytest
import stim

from stim_insitu import InputError, simulate_device


def rates(circuit):
    """The arguments of each channel, in order."""
    noisy = [item for item in circuit.flattened() if item.name.startswith(("PAULI", "DEPOL"))]
    return np.array([item.gate_args_copy() for item in noisy for _ in item.target_groups()])


def many(count):
    return stim.Circuit(f"DEPOLARIZE1(0.003) {' '.join(map(str, range(count)))}")


def test_each_distribution_has_its_own_mean_and_spread():
    options = {"spread": 0, "pauli_spread": 0.3, "seed": 1}
    normal = rates(simulate_device(many(5000), distribution="normal", **options)) / 1e-3
    lognormal = rates(simulate_device(many(5000), **options)) / 1e-3
    # Five standard errors of 15,000 draws are 0.012.
    assert (normal.mean(), normal.std()) == pytest.approx((1, 0.3), abs=0.012)
    assert (np.log(lognormal).mean(), np.log(lognormal).std()) == pytest.approx((0, 0.3), abs=0.012)
    assert lognormal.mean() > 1.03


def test_the_default_spreads_and_the_scale():
    logs = np.log(rates(simulate_device(many(5000), scale=2, seed=1)) / 1e-3)
    # Each margin is five standard errors. A site's mean also holds a third of the Paulis' variance.
    assert logs.mean() == pytest.approx(np.log(2), abs=0.04)
    assert logs.mean(axis=1).std() == pytest.approx(np.sqrt(0.5**2 + 0.3**2 / 3), abs=0.027)
    assert np.sqrt(logs.var(axis=1, ddof=1).mean()) == pytest.approx(0.3, abs=0.011)


def test_a_normal_factor_never_removes_a_fault():
    device = simulate_device(many(100), spread=0, pauli_spread=2, distribution="normal", seed=1)
    assert min(min(item.gate_args_copy()) for item in device) == pytest.approx(1e-5)


def test_a_family_shares_its_sites_and_ties():
    first = stim.Circuit("DEPOLARIZE1[a](0.01) 0 1\nDEPOLARIZE1[tie=t](0.01) 2")
    second = stim.Circuit(
        "DEPOLARIZE1[tie=t](0.01) 5\nDEPOLARIZE1[b](0.01) 0\nDEPOLARIZE1[a](0.02) 1"
    )
    one, two = map(rates, simulate_device([first, second], seed=1))
    assert two[0] == pytest.approx(one[2])
    assert two[2] == pytest.approx(2 * one[1])
    assert len(np.unique([*one, two[1]])) == 12
    one, two = map(rates, simulate_device([first, first], every_channel=True, seed=1))
    assert (one != two).all(axis=1).tolist() == [True, True, False]


def test_a_family_matches_qubits_by_their_coordinates():
    first = stim.Circuit("QUBIT_COORDS(0, 0) 0\nQUBIT_COORDS(1, 0) 1\nDEPOLARIZE1(0.01) 0 1")
    second = stim.Circuit("QUBIT_COORDS(2, 0) 0\nQUBIT_COORDS(0, 0) 1\nDEPOLARIZE1(0.01) 0 1")
    one, two = map(rates, simulate_device([first, second], seed=1))
    assert two[1] == pytest.approx(one[0])
    assert len(np.unique([*one, two[0]])) == 9


def test_rounds_repeat_unless_every_channel_is_drawn():
    circuit = stim.Circuit("DEPOLARIZE1(0.01) 0\nTICK") * 3
    assert len(np.unique(rates(simulate_device(circuit, seed=1)))) == 3
    assert len(np.unique(rates(simulate_device(circuit, every_channel=True, seed=1)))) == 9


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (many(1), {"distribution": "gauss"}, "lognormal or normal"),
        (many(1), {"spread": -1}, "at least 0"),
        (many(1), {"seed": -1}, "seed is -1"),
        ([], {}, "one or more"),
        ([stim.DetectorErrorModel("error(0.1) D0")], {}, "by itself"),
        ([many(1), stim.Circuit("H 0")], {}, "no noise"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(InputError, match=message):
        simulate_device(source, **options)
