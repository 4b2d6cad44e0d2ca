"""`analyze` on long experiments, against the unrolled analysis."""

import pytest
import stim
from lab import events, memory

from stim_insitu import analyze, fit

SUBJECT = "stim_insitu._analyze.subject"
COUNTS = ("num_detectors", "num_channels", "num_faults", "num_classes", "fault_tolerant")


@pytest.mark.parametrize(
    "circuit",
    [
        memory(3, 30),
        memory(3, 30).flattened(),
        memory(3, 30).detector_error_model(),
        stim.Circuit.generated(
            "repetition_code:memory", distance=2, rounds=80, after_clifford_depolarization=0.001
        ),
    ],
)
def test_folding_changes_nothing(circuit, monkeypatch):
    unrolled = analyze(circuit)
    monkeypatch.setattr(f"{SUBJECT}._QUICK_FAULTS", 0)
    folded = analyze(circuit)
    assert folded._subject.model.fold is not None
    assert str(folded) == str(unrolled)
    assert folded.to_json() == unrolled.to_json()


def test_a_folded_fit_is_not_unrolled_for_its_summary(monkeypatch):
    circuit = memory(3, 30)
    result = fit(circuit, events(circuit, 500), fold="on")
    monkeypatch.setattr(f"{SUBJECT}._QUICK_FAULTS", 0)
    analysis = analyze(result)
    assert "Fault tolerant" in str(analysis)
    assert "_unrolled" not in vars(result.folded.fold)
    assert len(analysis.classes) == analysis.num_classes == analyze(circuit).num_classes


def test_tables_too_long_to_list_count_their_copies():
    few, more, long = (analyze(memory(3, rounds)) for rounds in (10, 11, 100_000))
    for name in COUNTS:
        step = getattr(more, name) - getattr(few, name)
        assert getattr(long, name) == getattr(few, name) + step * 99_990
    assert long.classes["copies"].sum() == long.num_classes
    assert long.channels["copies"].sum() == long.num_channels
    assert long.faults["copies"].sum() == long.num_faults
    assert not long.to_json()["unrolled_rows"]


def test_a_long_dem_is_analysed_folded():
    dem = memory(3, 100_000).detector_error_model()
    analysis = analyze(dem)
    assert analysis.num_faults == dem.num_errors
    assert analysis.num_classes == analyze(memory(3, 100_000)).num_classes
