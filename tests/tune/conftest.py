import pytest

from stim_insitu._tune.matching import descent as tune_descent


@pytest.fixture(autouse=True)
def short_rehearsal(monkeypatch):
    monkeypatch.setattr(tune_descent, "DRAWN_STEPS", 3)
    monkeypatch.setattr(tune_descent, "FEWEST_DRAWN", 2000)
