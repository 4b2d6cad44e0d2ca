import pickle

import pytest
import stim
from lab import events, memory

from stim_insitu import Table, analyze, check, fit
from stim_insitu._model.names import Names


@pytest.mark.parametrize("flat", [False, True])
def test_each_detector_is_named_for_the_qubit_at_its_coordinates(flat):
    circuit = memory(3, 6).flattened() if flat else memory(3, 6)
    qubit_at = {tuple(c): q for q, c in circuit.get_final_qubit_coordinates().items()}
    names = Names(circuit)
    for k, (x, y, t) in circuit.get_detector_coordinates().items():
        assert names.detector(k) == f"q{qubit_at[x, y]} ({x:g}, {y:g}) in round {t:g} [D{k}]"


def test_a_long_circuit_is_not_unrolled():
    assert (
        Names(memory(3, 10**9)).detector(8 * 10**8 - 4)
        == "q2 (2, 0) in time step 100000000 [D799999996]"
    )


def test_sources_that_say_less():
    circuit = stim.Circuit(
        "MPAD 0\nMPP X1*!Z2 Y3\nTICK\nMZZ 4 5\nDETECTOR rec[-3]\nDETECTOR rec[-4]"
    )
    assert Names(circuit).detectors([0, 1]) == "q1 q2 in layer 1 [D0 D1]"
    dem = stim.DetectorErrorModel("detector(1, 2, 7) D0\ndetector(3, 4, 9) D1")
    assert Names(dem).detector(1) == "(3, 4) in round 1 [D1]"
    bare = Names(stim.DetectorErrorModel("error(0.1) D9"))
    assert bare.detectors(range(9), most=2) == "D0 D1 and 7 more"


def test_detectors_are_gathered_by_qubit():
    circuit = memory(3, 6)
    at = {tuple(point): k for k, point in circuit.get_detector_coordinates().items()}
    place = Names(circuit).place
    assert place([at[2, 2, t] for t in range(7)]) == "q9 (2, 2) in rounds 0 to 6"
    assert place([at[2, 2, t] for t in (1, 3, 4)]) == "q9 (2, 2) in rounds 1, 3 and 4"
    assert place([at[2, 2, t] for t in (0, 1, 2, 4, 5, 6)]).endswith("rounds 0 to 2 and 4 to 6")
    assert place([at[2, 2, 1], at[4, 2, 1]]) == "q9 (2, 2) and q11 (4, 2) in round 1"
    assert place([at[2, 2, 1], at[4, 2, 2]]) == "q9 (2, 2) in round 1; q11 (4, 2) in round 2"
    assert Names(memory(3, 1000)).place(range(8000)).endswith("in round 0, among others")


def test_printed_indices_and_coordinates_differ_and_the_data_keep_their_numbers():
    table = Table({"qubits": [[2, 7], [[2.0, 7.0]]], "detectors": [[1], []]})
    assert table.to_text().splitlines()[1:] == ["q2 q7   D1", "(2, 7)"]
    assert table.to_csv().splitlines()[1:] == ["2 7,1", "2.0 7.0,"]
    assert table.to_records()[0]["qubits"] == [2, 7]


@pytest.mark.filterwarnings("ignore:The shots do not agree")
def test_results_and_findings_name_the_hardware():
    circuit = memory(3, 3)
    at = {tuple(point): k for k, point in circuit.get_detector_coordinates().items()}
    shots, pair = events(circuit, 5000), [at[2, 0, 1], at[4, 6, 2]]
    shots[::25, pair] ^= True
    result = fit(circuit, shots, leakage="off")
    checked = check(result, shots)
    row = checked.to_json()["unmodelled"][0]
    assert (row["detectors"], row["qubits"], row["rounds"]) == (pair, [2, 25], [1, 2])
    assert row["coordinates"] == [[2, 0], [4, 6]]
    assert row["place"] == "q2 (2, 0) in round 1; q25 (4, 6) in round 2"
    assert f"flips {row['place']} [D{pair[0]} D{pair[1]}]" in str(checked)
    assert pickle.loads(pickle.dumps(checked)).unmodelled[0]["place"] == row["place"]
    for table in (result.channels, analyze(circuit).channels):
        gate = next(row for row in table if row["qubits"] == [10, 9])
        assert (gate["operation"], gate["coordinates"]) == ("two_qubit_gate", [[3, 3], [2, 2]])
    assert "q10 q9" in result.sites.to_text(100) and "(3, 3) (2, 2)" in result.sites.to_text(100)
    counts = {row["operation"]: row["faults"] for row in analyze(circuit).operations}
    assert counts["two_qubit_gate"] == 3 * 24 * 15
    assert sum(counts.values()) == analyze(circuit).num_faults
