from pathlib import Path

import numpy as np
import pytest
import sinter
import stim
from leaky_cases import MIXED, exact_means, largest_z, memory, random_leakage, small_sets
from leaky_frames import leaky_shots

from stim_insitu import (
    InputError,
    Leakage,
    LeakageSampler,
    main,
    sample,
    simulate_device,
    split_leakage,
    with_leakage,
)
from stim_insitu._leakage.circuit.text import leaky_text


@pytest.mark.parametrize("circuit", [MIXED, memory(p=0)])
def test_the_sampler_has_the_exact_means(circuit):
    leakage = random_leakage(circuit.num_qubits, scale=0.02)
    drawn = sample(with_leakage(circuit, leakage), 200_000, seed=1)
    bits = np.hstack([drawn.detection_events, drawn.observable_flips])
    sets = small_sets(bits.shape[1])
    assert largest_z(bits, sets, exact_means(circuit, leakage, sets)) < 5
    assert largest_z(bits, sets, exact_means(circuit, leakage.replace(spread=0), sets)) > 6


def test_pauli_noise_and_flags_agree_with_a_frame_simulation():
    circuit, rates, shots = memory(), {"gate": 0.004, "start": 0.01, "seepage": 0.05}, 40_000
    theirs = leaky_shots(circuit, shots, partners="dephased", **rates)

    def largest(**changed):
        leaky = with_leakage(circuit, Leakage.of(26, partner_phase=0.5, **(rates | changed)))
        ours = sample(leaky, shots, seed=2, leakage_flags=True)
        a = np.hstack([ours.detection_events, ours.observable_flips, ours.leakage_flags]).mean(0)
        b = np.hstack(theirs[:3]).mean(0)
        return np.abs((a - b) / np.sqrt((a + b) * (1 - (a + b) / 2) / shots)).max()

    assert largest() < 5 < largest(seepage=0.15)


def test_seeds_shapes_and_circuits_without_leakage():
    leaky = simulate_device(memory(), leakage=0.01, seed=1)
    a, b, c = (sample(leaky, 500, seed=seed).detection_events for seed in (1, 1, 2))
    assert np.array_equal(a, b) and not np.array_equal(a, c)
    packed = sample(leaky, 500, seed=1, bit_packed=True).detection_events
    assert np.array_equal(packed, np.packbits(a, axis=1, bitorder="little"))
    assert sample(leaky, 0).observable_flips.shape == (0, 1)
    plain = sample(stim.Circuit("X_ERROR(1) 0\nM 0\nDETECTOR rec[-1]"), 2, leakage_flags=True)
    assert plain.detection_events.all() and not plain.leakage_flags.any()


@pytest.mark.parametrize(
    "circuit", [MIXED, memory(rounds=50), memory().flattened(), stim.Circuit("H 0"), stim.Circuit()]
)
def test_a_circuit_gives_back_its_noise_and_its_leakage(circuit):
    leakage = random_leakage(circuit.num_qubits, scale=0.01)
    text = leaky_text(circuit, leakage)
    assert split_leakage(stim.Circuit(text)) == (circuit, leakage)
    assert text.count("REPEAT") == str(circuit).count("REPEAT")
    other = leakage.replace(gate=0.001)
    assert split_leakage(with_leakage(stim.Circuit(text), other)) == (circuit, other)
    assert split_leakage(circuit) == (circuit, None)


@pytest.mark.parametrize("partner", [{}, {"partner_flip": 0.5}, {"partner_phase": 0.5}])
def test_stim_samples_the_same_detection_fractions(partner):
    circuit = memory(rounds=6, p=0).flattened()
    leakage = random_leakage(26, scale=0.01).replace(partner_flip=0, partner_phase=0)
    leakage = leakage.replace(**partner)
    sets = [[d] for d in range(circuit.num_detectors)]
    events = with_leakage(circuit, leakage).compile_detector_sampler(seed=1).sample(400_000)
    assert largest_z(events, sets, exact_means(circuit, leakage, sets)) < 5
    assert largest_z(events, sets, exact_means(circuit, leakage.replace(start=0), sets)) > 6


def test_a_loop_has_the_same_number_of_events():
    leaky = simulate_device(memory(rounds=100), leakage=0.002, seed=3)
    leaked = sample(leaky, 5000, seed=1).detection_events.mean()
    assert leaky.compile_detector_sampler().sample(5000).mean() == pytest.approx(leaked, rel=0.03)
    assert split_leakage(leaky)[0].compile_detector_sampler().sample(500).mean() < leaked / 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I_ERROR[leakage_format=2]", "Upgrade"),
        ("I_ERROR[leakage=gates](0.1) 0", "one of start"),
        ("I_ERROR[leakage=gate] 0", "one probability"),
        ("I_ERROR[leakage=gate](0.1) 7", "qubit 7"),
        ("I_ERROR[leakage=gate](0.1) 0\nI_ERROR[leakage=gate](0.2) 0", "keep one"),
        ("X_ERROR[leakage_stand_in;fixed](0.1) 0", "Restore"),
    ],
)
def test_bad_declarations_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        split_leakage(stim.Circuit(f"{text}\nM 0"))


def test_bad_leakage_is_refused():
    for bad in ({"gate": 2}, {"gate": np.nan}, {"gate": [0, 0, 0]}, {"gates": 0}):
        with pytest.raises(InputError, match="gate"):
            Leakage.of(2, **bad)
    with pytest.raises(InputError, match="num_qubits"):
        with_leakage(memory(), Leakage.of(2))
    with pytest.raises(InputError, match="Circuit"):
        simulate_device(memory().detector_error_model(), leakage=0.01)


def test_a_leaky_device_is_one_device():
    circuits = [memory(rounds=3), memory(rounds=5)]
    short, long = map(split_leakage, simulate_device(circuits, leakage=0.001, seed=4))
    assert np.array_equal(short[1]["gate"], long[1]["gate"]) and len(set(short[1]["gate"])) == 18
    assert [short[0], long[0]] == simulate_device(circuits, seed=4)
    assert split_leakage(simulate_device(with_leakage(*short)))[1] == short[1]


def test_the_command_writes_what_the_function_returns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("c.stim").write_text(str(simulate_device(memory(), leakage=0.01, seed=1)))
    line = "sample --circuit c.stim --shots 70 --seed 5 --out d --obs_out o --loss_out l.b8"
    assert main(command_line_args=[*line.split(), "--out_format", "dets"]) == 0
    drawn = sample(stim.Circuit.from_file("c.stim"), 70, seed=5, leakage_flags=True)
    for path, name, columns, expected in [
        ("d", "dets", "num_detectors", drawn.detection_events),
        ("o", "01", "num_observables", drawn.observable_flips),
        ("l.b8", "b8", "num_measurements", drawn.leakage_flags),
    ]:
        read = stim.read_shot_data_file(path=path, format=name, **{columns: expected.shape[1]})
        assert np.array_equal(read, expected) and read.any()
    assert main(command_line_args=[*line.split(), "--out_format", "ptb64"]) == 2
    assert "multiple of 64" in capsys.readouterr().err


def test_sinter_samples_the_leakage_and_not_its_stand_ins():
    # No detector sees the second qubit, so it has no stand-in.
    circuit = stim.Circuit("M 0 1\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    leaky = with_leakage(circuit, Leakage.of(2, start=[0.4, 0.2]))
    task = sinter.Task(circuit=leaky, postselection_mask=np.array([1], np.uint8))
    stats = LeakageSampler("vacuous").compiled_sampler_for_task(task).sample(100_000)
    assert stats.discards / stats.shots == pytest.approx(0.2, abs=0.007)
    assert stats.errors / stats.shots == pytest.approx(0.08, abs=0.005)
    assert not leaky.compile_detector_sampler().sample(999, separate_observables=True)[1].any()
