"""The size limits follow the machine's memory."""

import pytest
import stim
from folding import memory

from stim_insitu import InputError, fit
from stim_insitu._model.fold.folding import folded_model


@pytest.fixture
def one_gib(monkeypatch):
    monkeypatch.setattr("stim_insitu._model.limits.machine_memory", lambda: 2**30)


def test_a_refusal_names_the_memory_and_the_remedy(one_gib):
    with pytest.raises(InputError, match=r'about 16.9 GiB of memory, of 1.0 GiB.*fold="on"'):
        fit(memory(10_000, 5), [[0] * 240_000], fold="off")


def test_the_same_model_is_accepted_folded(one_gib):
    assert folded_model(memory(10_000, 5)).fold.num_detectors == 240_000


@pytest.mark.parametrize(
    "source",
    [
        memory(10**9),
        stim.Circuit("X_ERROR(0.1) 0\nREPEAT 1000000000 {\nH 2\n}\nM 0\nDETECTOR rec[-1]"),
        stim.Circuit("REPEAT 1000000 {\nX_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\n}"),
        stim.DetectorErrorModel("repeat 1000000000 {\nerror(0.1) D0\nshift_detectors 1\n}"),
        stim.DetectorErrorModel("repeat 4294967296 {\n" * 2 + "error(0.1) D0\n}\n}"),
        stim.DetectorErrorModel("error(0.1) D0\nshift_detectors 1000000000000"),
    ],
    ids=lambda source: str(source)[:40],
)
def test_what_is_too_large_even_to_fold_is_refused(source, one_gib):
    with pytest.raises(InputError, match=r"too large.*GiB of memory"):
        folded_model(source)
