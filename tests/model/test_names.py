import pytest
import stim
from lab import memory

from stim_insitu._model.names import Names


@pytest.mark.parametrize("flat", [False, True])
def test_each_detector_is_named_for_the_qubit_at_its_coordinates(flat):
    circuit = memory(3, 6).flattened() if flat else memory(3, 6)
    qubit_at = {tuple(c): q for q, c in circuit.get_final_qubit_coordinates().items()}
    names = Names(circuit)
    for k, (x, y, t) in circuit.get_detector_coordinates().items():
        assert names.detector(k) == f"D{k} [q{qubit_at[x, y]} ({x:g}, {y:g}), round {t:g}]"


def test_a_long_circuit_is_not_unrolled():
    assert (
        Names(memory(3, 10**9)).detector(8 * 10**8 - 4) == "D799999996 [q2 (2, 0), time 100000000]"
    )


def test_sources_that_say_less():
    circuit = stim.Circuit(
        "MPAD 0\nMPP X1*!Z2 Y3\nTICK\nMZZ 4 5\nDETECTOR rec[-3]\nDETECTOR rec[-4]"
    )
    assert Names(circuit).detectors([0, 1]) == "D0 [q1 and q2, layer 1] and D1 [layer 1]"
    dem = stim.DetectorErrorModel("detector(1, 2, 7) D0\ndetector(3, 4, 9) D1")
    assert Names(dem).detector(1) == "D1 [at (3, 4), round 1]"
    bare = Names(stim.DetectorErrorModel("error(0.1) D9"))
    assert bare.detectors(range(9), most=2) == "D0, D1 and 7 more"
