import pytest
import stim

from stim_insitu._codes.generate import generate
from stim_insitu._command.main import main


def run(*words):
    return main(command_line_args=words)


def test_gen_writes_to_standard_output_or_a_file(tmp_path, capsys):
    assert run("gen", "memory", "--rounds", "4", "--swap-cx-order", "--p", "0.00123456789") == 0
    expected = generate("memory", rounds=4, swap_cx_order=True, p=0.00123456789)
    assert stim.Circuit(capsys.readouterr().out) == expected
    assert run("gen", "ghz", "--basis", "XYXY", "--out", tmp_path / "c.stim") == 0
    assert stim.Circuit.from_file(tmp_path / "c.stim") == generate("ghz", basis="XYXY")
    assert "detectors 28" in capsys.readouterr().out


def test_annotate_with_an_input_code_and_noise(tmp_path, capsys):
    (tmp_path / "c.stim").write_text("MX 0 1 2\n")
    (tmp_path / "code.txt").write_text("# phase flips\nXX_\n\nX1*X2  # the second\n")
    flags = ["--input_code", tmp_path / "code.txt", "--noise", "uniform", "--p", "0.01"]
    assert run("annotate", "--in", tmp_path / "c.stim", *flags) == 0
    circuit = stim.Circuit(capsys.readouterr().out)
    assert (circuit.num_detectors, len(circuit.shortest_graphlike_error())) == (2, 3)


def test_annotate_lists_what_was_missing(tmp_path, capsys):
    (tmp_path / "c.stim").write_text("M 0 1\nDETECTOR rec[-1]\n")
    flags = ["--circuit", tmp_path / "c.stim", "--out", tmp_path / "out.stim"]
    assert run("annotate", *flags) == 0
    assert "  DETECTOR rec[-2]" in capsys.readouterr().out
    assert stim.Circuit.from_file(tmp_path / "out.stim").num_detectors == 2
    assert run("annotate", *flags, "--noise_only", "--noise", "paper", "--p", "0.01") == 0
    noisy = stim.Circuit.from_file(tmp_path / "out.stim")
    assert noisy == stim.Circuit("""
        DEPOLARIZE1[reset](0.001) 0 1
        DEPOLARIZE1[measure](0.001) 0 1
        M 0 1
        DETECTOR rec[-1]
    """)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("gen toric", "Choose from repetition"),
        ("annotate --circuit c.stim --noise paper", "go together"),
        ("annotate --circuit c.stim --noise_only", "needs --noise"),
        ("annotate --circuit c.stim --input_code code.txt", "code.txt: Generators 0"),
        ("annotate --circuit c.stim --out c.stim", "also an input"),
    ],
)
def test_bad_usage(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.stim").write_text("M 0 1\n")
    (tmp_path / "code.txt").write_text("ZZ\nX_\n")
    assert run(*words.split()) == 2
    assert message in capsys.readouterr().err
