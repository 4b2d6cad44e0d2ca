import json

import numpy as np
import pytest
import stim

from stim_insitu import (
    InputError,
    Leakage,
    count_flags,
    fit,
    fit_flags,
    main,
    sample,
    split_leakage,
    with_leakage,
)
from stim_insitu._leakage.summary import population
from stim_insitu._leakage.timeline import Timeline


def memory(rounds, p):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=rounds, after_clifford_depolarization=p
    )


def lossy(rounds, shots):
    rates = np.where(np.arange(26) == 10, 0.01, 0.002)
    truth = Leakage.of(26, start=0.005, gate=rates)
    return truth, sample(
        with_leakage(memory(rounds, 0.004), truth), shots, leakage_flags=True, seed=1
    )


@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
@pytest.mark.parametrize("rounds", [1, 3])
def test_flags_give_the_loss_and_the_events_the_rest(rounds):
    truth, shots = lossy(rounds, 30_000)
    prior = memory(rounds, 0.002)
    result = fit(
        prior, shots.detection_events, leakage_flags=count_flags(prior, shots.leakage_flags)
    )
    found, table = split_leakage(result.circuit)[1], result.leakage
    np.testing.assert_allclose(found["gate"], fit_flags(prior, shots.leakage_flags).leakage["gate"])
    true = population(Timeline(prior), truth)[table["qubit"]]
    assert table["qubit"][0] == 10
    assert result._agreement.p_values["event_variance"] > 1e-6
    assert (np.abs(table["population"] - true) < 5 * table["stderr"]).all()

    def gate_error(fitted):
        return next(row for row in fitted.kinds if row["instruction"] == "DEPOLARIZE2")

    ours, blind = gate_error(result), gate_error(fit(prior, shots.detection_events, leakage="off"))
    assert abs(ours["probability"] - 0.004) < 5 * ours["stderr"]
    assert abs(ours["probability"] - 0.004) < abs(blind["probability"] - 0.004) / 2


@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
def test_a_lost_atom_that_reads_zero_is_not_blamed_on_other_noise():
    qubits = " ".join(map(str, range(4)))
    circuit = stim.Circuit(f"R {qubits}\nX 0 1\nX_ERROR(0.02) {qubits}\nM {qubits}")
    circuit += stim.Circuit("\n".join(f"DETECTOR rec[-{k}]" for k in range(1, 5)))
    circuit *= 4
    flags = np.random.default_rng(0).random((20_000, 16)) < 0.05 * (np.arange(16) < 4)
    raw = circuit.compile_sampler(seed=1).sample(20_000) & ~flags

    def worst_error(given):
        result = fit(circuit, raw, measurements=True, leakage_flags=given)
        return np.abs(result.channels["probability"] - 0.02).max()

    assert worst_error(flags) < 0.007 < 0.014 < worst_error(count_flags(circuit, flags))


@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
def test_a_file_a_mask_and_a_third_level_give_one_fit(tmp_path, capsys):
    prior, flags = memory(2, 0.004), lossy(2, 500)[1].leakage_flags
    raw = prior.compile_sampler(seed=1).sample(500) & ~flags
    prior.to_file(tmp_path / "c.stim")
    for name, bits in (("m.b8", raw), ("f.b8", flags), ("short.b8", flags[1:])):
        np.packbits(bits, axis=1, bitorder="little").tofile(tmp_path / name)
    command = (
        "fit --circuit {0}/c.stim --in {0}/m.b8 --measurements --json_out {0}/o.json --loss_in"
    )
    command = command.format(tmp_path).split()
    assert main(command_line_args=[*command, str(tmp_path / "f.b8")]) == 0
    rows = json.loads((tmp_path / "o.json").read_text())["leakage"]
    for marked in (np.ma.array(raw, mask=flags), np.where(flags, 2, raw)):
        found = fit(prior, marked, measurements=True).leakage
        assert found["population"] == pytest.approx([row["population"] for row in rows])
    assert main(command_line_args=[*command, str(tmp_path / "short.b8")]) == 2
    assert "of 499 shots, but there are 500" in capsys.readouterr().err
    for options in ({"leakage": "off"}, {"solver": "linear"}):
        with pytest.raises(InputError, match="leave the flags out"):
            fit(prior, raw, measurements=True, leakage_flags=flags, **options)
