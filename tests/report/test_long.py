"""The report of an experiment that is too long to draw round by round."""

import lab
import numpy as np
import pytest
from long_devices import device, with_one_round
from matplotlib.figure import Figure

from stim_insitu import InputError, InsituWarning, fit, plot, report
from stim_insitu._model.fold.fold import Fold
from stim_insitu._report.subject import Subject


@pytest.fixture(scope="module")
def result():
    with pytest.warns(InsituWarning, match="Round 700"):
        return fit(lab.memory(3, 1000), lab.events(device(with_one_round(700, 4, 1000)), 1000))


@pytest.mark.slow
@pytest.mark.long
def test_the_page_names_the_bad_round_and_never_unrolls(result, monkeypatch):
    monkeypatch.setattr(Fold, "unrolled", lambda _: pytest.fail("The model was unrolled."))
    monkeypatch.setattr("stim_insitu._report.draw.budget._MATCHING_WORK", 3e5)
    page = report(result)
    for words in ("Round 700 stands out", "8,000 detectors", "Logical errors per round"):
        assert words in page


def test_the_short_model_gives_the_means_of_the_whole(result):
    subject = Subject(result)
    assert subject.folded
    assert subject.kinds["count"].tolist() == result.kinds["channels"].tolist()
    for column in ("probability", "stderr", "prior"):
        assert subject.kinds[column] == pytest.approx(result.kinds[column])


def test_the_plot_of_the_rounds_marks_the_bad_one(result):
    ax = plot(result, "rounds", ax=Figure().add_subplot())
    assert np.ravel(ax.containers[0][0].get_xdata()).tolist() == [700]
    short = lab.memory()
    with pytest.raises(InputError, match="not folded"):
        plot(fit(short, lab.events(short, 200)), "rounds", ax=Figure().add_subplot())
