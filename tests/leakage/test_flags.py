from collections import Counter
from itertools import product

import numpy as np
import pytest
import stim

from stim_insitu import (
    FlagDecoder,
    InputError,
    InsituWarning,
    Leakage,
    count_flags,
    fit_flags,
    sample,
    split_flags,
    with_leakage,
)
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._leakage.errors import episode_errors
from stim_insitu._leakage.means.chain import KINDS, transitions
from stim_insitu._leakage.summary import population
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._shots.stream import open_shots

MEMORY = stim.Circuit.generated(
    "surface_code:rotated_memory_z", distance=3, rounds=4, after_clifford_depolarization=0.003
)
LOSSY = with_leakage(MEMORY, Leakage.of(MEMORY.num_qubits, start=0.01, gate=0.004))
SHOTS = sample(LOSSY, 4000, seed=1, leakage_flags=True)


def test_counts_are_those_of_numpy_and_add():
    flags = SHOTS.leakage_flags
    counts = count_flags(MEMORY, flags[:1000]) + count_flags(MEMORY, flags[1000:])
    assert counts.previous.tolist() == [-1] * 8 + list(range(24)) + [-1] * 9
    assert (counts.num_shots, counts.flagged.tolist()) == (4000, flags.sum(axis=0).tolist())
    noisy = np.random.default_rng(0).random(flags.shape) < 0.3
    both = (noisy & noisy[:, counts.previous]).sum(axis=0) * (counts.previous >= 0)
    assert count_flags(MEMORY, noisy).again.tolist() == both.tolist()
    with pytest.raises(InputError, match="other measurements"):
        counts + count_flags(stim.Circuit("M 0"), [[0]])


def test_files_and_packed_arrays_give_the_same_counts(tmp_path):
    flags, path = SHOTS.leakage_flags, tmp_path / "flags.b8"
    packed = np.packbits(flags, axis=1, bitorder="little")
    packed.tofile(path)
    for counts in (count_flags(MEMORY, path), count_flags(MEMORY, packed, bit_packed=True)):
        assert counts.flagged.tolist() == flags.sum(axis=0).tolist()
    with pytest.raises(InputError, match="41 measurements"):
        count_flags(MEMORY, flags[:, 1:])
    with pytest.raises(InputError, match="only a circuit"):
        count_flags(MEMORY.detector_error_model(), flags)


def test_rates_are_recovered_within_their_errors():
    qubits = " ".join(map(str, range(30)))
    gates = ["CZ", "M", "CZ", "CZ", "M", "R", "M", "M"]
    circuit = stim.Circuit("\n".join(f"{gate} {qubits}" for gate in gates)) * 6
    rng = np.random.default_rng(1)
    typical = {"start": 0.02, "gate": 0.004, "measurement": 0.01, "seepage": 0.1}
    rates = {name: p * rng.lognormal(0, 0.5, 30) for name, p in typical.items()}
    truth = Leakage.of(30, reset=0.7, **rates)
    flags = sample(with_leakage(circuit, truth), 20_000, seed=1, leakage_flags=True).leakage_flags
    found = fit_flags(circuit, flags)
    z = (found.leakage.table - truth.table)[:, :5] / found.stderr
    assert np.abs(z).max() < 5 and 0.5 < (z[:, :4] ** 2).mean() < 1.7
    assert (found.decided_by == "data").all()
    misplaced = (found.leakage.table - np.roll(truth.table, 1, axis=0))[:, :5] / found.stderr
    assert (misplaced**2).mean() > 20
    drawn = found.log_deviations.std(axis=2) * found.leakage.table[:, :5] / found.stderr
    assert 0.85 < drawn.mean() < 1.15


def test_what_flags_cannot_show_is_left_to_the_prior():
    found = fit_flags(stim.Circuit("M 0 2"), np.zeros((1000, 2), bool))
    assert found.leakage["start"].max() < 1e-3 and found.leakage["start"][1] == 0
    assert (found.decided_by[:, 1:] == "prior").all()
    with pytest.raises(InputError, match="no qubit by itself"):
        fit_flags(stim.Circuit("MZZ 0 1"), [[1]])


def test_loss_on_reloading_is_named_and_keeps_the_population():
    qubits = " ".join(map(str, range(10)))
    circuit = stim.Circuit(f"R {qubits}\nTICK\nM {qubits}\nTICK") * 3
    flags = np.random.default_rng(0).random((20_000, 30)) < 0.03
    with pytest.warns(InsituWarning, match="lost at resets"):
        found = fit_flags(circuit, flags)
    assert population(Timeline(circuit), found.leakage) == pytest.approx(0.03, rel=0.25)


def brute_force(circuit, leakage, flags):
    """The mean sign of each error of qubit 0, over every path of its chain that fits the flags."""
    line = Timeline(circuit)
    steps, total, paths = range(line.starts[1]), 0.0, []
    moves = transitions(leakage.table)[KINDS * line.qubit + line.kind]
    for after in product((0, 1), repeat=len(steps)):
        before, chance, signs = (0, *after), 1.0, {}
        for step in steps:
            move = moves[step, before[step]]
            chance *= move if after[step] != before[step] else 1 - move
            if line.record[step] >= 0:
                chance *= flags[line.record[step]] == before[step]
        for first in (s for s in steps if chance and after[s] > before[s]):
            last = next((s for s in steps[first:] if not after[s]), None)
            chances, targets = episode_errors(line, leakage, first, last)
            for p, flipped in zip(chances, map(tuple, targets.to_lists()), strict=True):
                signs[flipped] = signs.get(flipped, 1) * (1 - 2 * p)
        total += chance
        paths.append((chance, signs))
    errors = {error for _, signs in paths for error in signs}
    return {e: sum(c * signs.get(e, 1) for c, signs in paths) / total for e in errors}


@pytest.mark.parametrize("flags", list(product((0, 1), repeat=2)))
def test_each_error_has_its_exact_posterior_probability(flags):
    circuit = stim.Circuit("""
        CX 0 1 0 2 0 3
        M 0
        CX 0 4 0 1 0 2
        M 0 1 2 3 4
    """) + stim.Circuit("\n".join(f"DETECTOR rec[-{k}]" for k in range(1, 7)))
    only_first = np.arange(5) == 0
    leakage = Leakage.of(
        5, start=0.1 * only_first, gate=0.05 * only_first, measurement=0.02 * only_first,
        seepage=0.2, partner_flip=0.1, partner_phase=0.05,
    )  # fmt: skip
    flags = [*flags, 0, 0, 0, 0]
    signs = Counter()
    for error in FlagDecoder(with_leakage(circuit, leakage)).dem_given(flags):
        if error.type == "error":
            flipped = frozenset()
            for group in error.target_groups():
                flipped ^= {target.val for target in group}
            signs[tuple(sorted(flipped))] += np.log1p(-2 * error.args_copy()[0])
    exact = brute_force(circuit, leakage, flags)
    assert min(exact.values()) < 0.99
    for error in {*exact, *signs}:  # A probability is at most 0.499.
        assert np.exp(signs[error]) == pytest.approx(max(exact.get(error, 1), 0.002), abs=1e-6)


def test_a_shot_without_flags_has_no_loss():
    ours = FlagDecoder(LOSSY).dem_given(np.zeros(MEMORY.num_measurements, bool))
    assert ours.approx_equals(FlagDecoder(MEMORY).dem_given([0] * 41), atol=1e-12)
    assert "leakage" not in str(ours)


@pytest.mark.parametrize("decoder", ["pymatching", "pymatching-correlated", "bposd"])
def test_flags_halve_the_mistakes_and_those_of_other_shots_do_not(decoder):
    shots = 4000 if decoder == "pymatching" else 2000
    events, flips, flags = (each[:shots] for each in vars(SHOTS).values())
    dem = LOSSY.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    packed = np.packbits(events, axis=1, bitorder="little")
    blind = (compile_decoder(decoder, dem).decode(packed)[0] != flips).sum()
    flagged = FlagDecoder(LOSSY, decoder=decoder)
    assert (flagged.decode(events, flags) != flips).sum() < 0.6 * blind
    if decoder == "pymatching":
        assert (flagged.decode(events, flags[::-1]) != flips).sum() > blind


def test_the_fast_path_decodes_as_each_shots_own_dem():
    decoder, shots = FlagDecoder(LOSSY), range(300)
    together = decoder.decode(SHOTS.detection_events[:300], SHOTS.leakage_flags[:300])
    packed = np.packbits(SHOTS.detection_events, axis=1, bitorder="little")
    dems = (decoder.dem_given(SHOTS.leakage_flags[k]) for k in shots)
    alone = [compile_decoder("pymatching", d).decode(packed[[k]])[0][0] for k, d in enumerate(dems)]
    assert (together != alone).sum() <= 3  # Erased edges can tie.


def test_a_flagged_pair_measurement_is_random():
    circuit = stim.Circuit("MZZ(0.01) 0 1\nDETECTOR rec[-1]\nMPAD(0.01) 0\nDETECTOR rec[-1]")
    errors = FlagDecoder(circuit).dem_given([1, 0])
    assert [round(e.args_copy()[0], 2) for e in errors if e.type == "error"] == [0.5, 0.01]


def test_masks_and_third_levels_are_flags_or_are_refused():
    raw = MEMORY.compile_sampler(seed=1).sample(50)
    flags = SHOTS.leakage_flags[:50]
    decoder = FlagDecoder(LOSSY)
    wanted = decoder.decode(raw & ~flags, flags, measurements=True)
    for marked in (np.ma.array(raw, mask=flags), np.where(flags, 2, raw)):
        assert np.array_equal(split_flags(marked), (raw & ~flags, flags))
        assert np.array_equal(decoder.decode(marked, measurements=True), wanted)
        for shots in (marked, list(marked)):
            with pytest.raises(InputError, match="split_flags"):
                open_shots(MEMORY, shots, measurements=True)
    events = SHOTS.detection_events[:50]
    with pytest.raises(InputError, match="masked entries"):
        open_shots(MEMORY, np.ma.array(events, mask=events))
    assert open_shots(MEMORY, np.ma.array(events)).num_shots == 50
    with pytest.raises(InputError, match="without flags"):
        decoder.decode(events)
    with pytest.raises(InputError, match="of 49 shots, but there are 50"):
        decoder.decode(events, flags[1:])
    with pytest.raises(InputError, match="0, 1, or else 2"):
        split_flags([[3]])
