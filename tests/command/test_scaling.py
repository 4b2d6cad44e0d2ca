"""`stim-insitu scaling`, as a user runs it."""

from pathlib import Path

import pytest
from command_line import Shell, save, strict_json
from repetition_memory import memory, with_shots

BOTH = "scaling --experiment 3.stim 3.b8 3.01 --experiment 5.stim 5.b8 5.01 --precision 0.2"


@pytest.fixture
def shell(tmp_path, monkeypatch, capsysbinary):
    found = Shell(tmp_path, monkeypatch, capsysbinary)
    for distance in (3, 5):
        circuit, events, flips = with_shots(memory(distance, 3), shots=4000)
        circuit.to_file(f"{distance}.stim")
        save(f"{distance}.b8", events)
        save(f"{distance}.01", flips, num_observables=1)
    return found


def test_it_writes_the_keys_and_the_page(shell):
    memory(7, 3).without_noise().to_file("7.stim")
    out, _ = shell(
        f"{BOTH} --forecast 9 7.stim --target 1e-5 --json_out o.json --report_out o.html"
    )
    found = strict_json("o.json")
    assert [each["distance"] for each in found["distances"]] == [3, 5]
    for each in (*found["distances"], found["lambda"]):
        assert set(each["predicted"]) == set(each["counted"]) == {"value", "low", "high"}
    assert sum(row["share"] for row in found["budget"]) == pytest.approx(1)
    assert all(row["stderr"] > 0 for row in found["budget"])
    assert [(f["distance"], f["method"]) for f in found["forecasts"]] == [
        (9, "lambda"),
        (7, "circuit"),
    ]
    assert f"{found['lambda']['predicted']['value']:.3g} (".encode() in out
    page = Path("o.html").read_text()
    assert page.count("<svg") == 3 and f"needs distance {found['target']['distance']}" in page


def test_flips_change_nothing_that_is_predicted(shell):
    shell(f"{BOTH} --seed 1 --forecast --distances 3 auto --json_out with.json")
    bare = BOTH.replace(" 3.01", "").replace(" 5.01", "")
    shell(f"{bare} --seed 1 --threads 2 --json_out without.json")
    first, second = strict_json("with.json"), strict_json("without.json")
    assert second["lambda"] == {**first["lambda"], "counted": None}
    assert [each["counted"] for each in second["distances"]] == [None, None]
    assert [each["distance"] for each in first["forecasts"]] == [7, 9, 11]


def test_bad_input_is_refused(shell):
    shell.refuses("scaling --experiment 3.stim", "CIRCUIT SHOTS [FLIPS]")
    shell.refuses(f"{BOTH} --experiment 3.stim 3.b8", "count twice")
    shell.refuses("scaling --experiment 3.stim 3.b8 --experiment 5.stim a.b8 5.01", "experiment 2")
    shell.refuses("scaling --experiment c.dem a.b8", "--rounds")
    shell.refuses(f"{BOTH} --rounds 3", "each of the 2 experiments")
    shell.refuses(f"{BOTH} --scale cz=0.5", "--scale names 'cz'")
    shell.refuses(f"{BOTH} --forecast absent.stim", "absent.stim")
    shell.refuses(f"{BOTH} --json_out 5.01", "also an input")
