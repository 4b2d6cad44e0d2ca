import numpy as np
import pytest
from lab import events, memory
from matplotlib.figure import Figure

from stim_insitu import InputError, Leakage, fit, plot, predict, report, sample, with_leakage

PRIOR = memory(3, 8, p=0.002)


@pytest.fixture(scope="module")
def result():
    gate = np.where(np.arange(PRIOR.num_qubits) == 17, 0.004, 0.0002)
    leakage = Leakage.of(PRIOR.num_qubits, gate=gate, seepage=0.07, partner_flip=0.3)
    return fit(PRIOR, sample(with_leakage(PRIOR, leakage), 20_000, seed=1).detection_events, seed=1)


@pytest.mark.slow
def test_the_page_names_the_leaky_qubit_first_and_gives_it_its_share(result):
    page = report(result, prediction=predict(result, seed=1))
    assert "Qubit 17 at (3, 5) is leaked" in page[: page.index("</header>")]
    assert 'id="leakage"' in page and "leakage.csv" in page
    assert "leakage q17 (3, 5)" in page[page.index('id="budget"') :]


def test_the_map_is_darkest_at_the_leaky_qubit(result):
    discs = plot(result, "leakage_map", ax=Figure().add_subplot()).collections[0]
    assert discs.get_offsets()[discs.get_facecolors().sum(axis=1).argmin()].tolist() == [3, 5]
    rows = plot(result, "leakage", ax=Figure().add_subplot()).get_yticklabels()
    assert rows[0].get_text() == "qubit 17 at (3, 5)"


def test_a_fit_without_leakage_has_no_such_plot():
    with pytest.raises(InputError, match="no leakage"):
        plot(fit(PRIOR, events(PRIOR, 500), leakage="off"), "leakage_map", ax=Figure().subplots())
