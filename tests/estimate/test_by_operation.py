"""A fit's rates by operation, against noise models that state them."""

from dataclasses import replace

import pytest
import stim
from lab import events, memory

from stim_insitu import add_noise, expected_counts, fit

P = 0.002


def by(table, key):
    return {row[key]: row for row in table}


def test_si1000_gives_its_own_rates_back_without_tags():
    circuit = add_noise(memory(3, 2).without_noise(), noise="si1000", p=P).without_tags()
    result = fit(circuit, expected_counts(circuit, shots=10**6))
    stated = {"two-qubit gate": P, "one-qubit gate": P / 10, "idle": P / 10, "reset": 2 * P}
    stated |= {"measurement": 5 * P, "state after measurement": P}
    phases = by(result.operation_phases, "name")
    for name, rate in stated.items():
        assert phases[name]["prior"] == pytest.approx(rate)
        assert phases[name]["probability"] == pytest.approx(rate, rel=0.1)
    assert phases["idle during readout"]["prior"] == pytest.approx(2.1 * P, rel=0.05)
    rows = by(result.to_json()["operations"], "operation")
    assert list(rows) == ["two_qubit_gate", "one_qubit_gate", "idle", "measurement", "reset"]
    assert (rows["two_qubit_gate"]["count"], rows["measurement"]["count"]) == (48, 25)
    assert rows["measurement"]["probability"] == phases["measurement"]["probability"]
    assert by(result.operation_sites, "name")["measurement on q2 (2, 0)"]["count"] == 2
    assert "idle during readout" in str(result)


def test_a_folded_fit_has_the_operations_of_its_unrolled_rates():
    circuit = memory(3, 30)
    result = fit(circuit, events(circuit, 1000), fold="on")
    ours, unrolled = result.operations, replace(result, _solved=result.estimate).operations
    assert ours["count"].tolist() == unrolled["count"].tolist()
    assert ours["probability"] == pytest.approx(unrolled["probability"], rel=1e-9)


def test_a_dem_has_only_other_channels():
    result = fit(stim.DetectorErrorModel("error(0.1) D0"), [[1]] * 200 + [[0]] * 800)
    assert result.operations["operation"] == result.operation_sites["operation"] == ["other"]
    assert result.operations["probability"] == pytest.approx([0.2], abs=0.01)
