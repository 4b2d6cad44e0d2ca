import pytest
import stim
from circuit_files import read_circuit
from hypothesis import given
from hypothesis import strategies as st

from stim_insitu._base.errors import InputError, on_command_line
from stim_insitu._base.stim_text import circuit_text, escape_tag, read_dem

tags = st.text(st.sampled_from("ab;=[]()\\\n\r#{} \té量"), max_size=8)
chances = st.floats(0, 1)
coordinates = st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=3)
pair = [stim.target_x(0), stim.target_combiner(), stim.target_z(1, invert=True)]


def instructions(name, targets, arguments):
    return st.builds(stim.CircuitInstruction, st.just(name), st.just(targets), arguments, tag=tags)


def joined(items):
    circuit = stim.Circuit()
    for item in items:
        circuit.append(item)
    return circuit


single = st.one_of(
    instructions("X_ERROR", [0, 5], st.tuples(chances)),
    instructions("PAULI_CHANNEL_1", [2], st.tuples(*[st.floats(0, 1 / 3)] * 3)),
    instructions("MPP", pair, st.lists(chances, max_size=1)),
    instructions("E", [stim.target_y(3)], st.tuples(chances)),
    instructions("DETECTOR", [stim.target_rec(-1)], coordinates),
    instructions("SHIFT_COORDS", [], coordinates),
    instructions("OBSERVABLE_INCLUDE", [stim.target_rec(-2)], st.tuples(st.integers(0, 10**7))),
    instructions("CX", [stim.target_sweep_bit(1), 0], st.just([])),
)
circuits = st.recursive(
    st.lists(single, max_size=6).map(joined),
    lambda inner: st.lists(
        single | st.builds(stim.CircuitRepeatBlock, st.integers(1, 10**12), inner, tag=tags),
        max_size=4,
    ).map(joined),
    max_leaves=4,
)


@given(circuits)
def test_printed_circuit_reads_back_equal(circuit):
    assert stim.Circuit(circuit_text(circuit)) == circuit


@given(tags)
def test_escaped_tag_reads_back(tag):
    assert stim.Circuit(f"H[{escape_tag(tag)}] 0")[0].tag == tag


def test_a_channel_that_stim_would_round_above_one():
    circuit = stim.Circuit("PAULI_CHANNEL_1(0.3333336, 0.3333336, 0.3333328) 0")
    with pytest.raises(ValueError, match="sum"):
        stim.Circuit(str(circuit))
    assert stim.Circuit(circuit_text(circuit)) == circuit


@pytest.mark.parametrize(
    ("read", "parse", "text"),
    [
        (read_circuit, stim.Circuit, "REPEAT 2 {\n  M[é ](0.1) 0\n  TICK\n}\nDETECTOR rec[-1]"),
        (read_dem, stim.DetectorErrorModel, "repeat 2 {\n  error(0.1) D0 ^ L0\n}\ndetector(1) D3"),
    ],
)
@pytest.mark.parametrize("ending", ["\r\n", "\r", " \t\n", "\n\n", "\xa0\n"])
def test_untidy_files(tmp_path, read, parse, text, ending):
    (tmp_path / "x").write_bytes(text.replace("\n", ending).encode("utf-16"))
    assert read(tmp_path / "x") == parse(text)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_circuit, "error(0.1) D0", "is a detector error model, .* --dem"),
        (read_dem, "H 0", "is a Stim circuit, .* --circuit"),
        (read_circuit, "REPEAT 2 {\nH 0\n}\nHADAMARD 0", "line 4 is 'HADAMARD 0'"),
        (read_circuit, "H 0\nX_ERROR(2) 0", "line 2"),
        (read_circuit, "H 0\nH[cut", "line 2"),
        (read_circuit, "H 0\nH é", "line 2"),
        (read_circuit, "REPEAT 2 {\nH 0", "Unterminated block"),
        (read_circuit, "0101\n0011\n", "is not a Stim circuit: line 1"),
        (read_circuit, "# nothing\n", "is empty"),
        (read_dem, "error(0.1) D0\nerror(0.1) Q1", "not a detector error model: line 2"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, read, text, message):
    (tmp_path / "given.txt").write_text(text, encoding="utf-8")
    with on_command_line(), pytest.raises(InputError, match=message) as caught:
        read(tmp_path / "given.txt")
    assert "given.txt" in str(caught.value)


def test_in_python_the_remedy_is_a_function(tmp_path):
    (tmp_path / "c.stim").write_text("H 0")
    with pytest.raises(InputError, match=r"stim\.Circuit\.detector_error_model"):
        read_dem(tmp_path / "c.stim")
