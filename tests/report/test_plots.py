import numpy as np
import pytest
import stim
from lab import events, memory, scaled
from matplotlib import pyplot
from matplotlib.collections import EllipseCollection, LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure

from stim_insitu import InputError, check, fit, plot, predict

PRIOR = memory(p=0.01)
SHOTS = events(scaled(PRIOR, lambda _, where: 8 if where == [[3, 3], [2, 2]] else 1), 20_000)


@pytest.fixture(scope="module")
def result():
    return fit(PRIOR, SHOTS)


def drawn(result, name, **options):
    ax = Figure().add_subplot()
    assert plot(result, name, ax=ax, **options) is ax
    return ax


def shapes(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_darkest_coupler_is_the_bad_one_at_its_coordinates(result):
    couplers, cores = shapes(drawn(result, "chip", kind="DEPOLARIZE2"), PolyCollection)
    darkest = couplers.get_paths()[np.argmin(couplers.get_facecolors().sum(axis=1))]
    assert darkest.vertices[:4].mean(axis=0) == pytest.approx([2.5, 2.5])
    sites = result.sites.take([name == "DEPOLARIZE2" for name in result.sites["instruction"]])
    assert len(couplers.get_paths()) == 24
    assert len(cores.get_paths()) == (sites["decided_by"] == "prior").sum()


def test_without_coordinates_linked_qubits_are_neighbours():
    bare = stim.Circuit("\n".join(x for x in str(PRIOR).splitlines() if "QUBIT_COORDS" not in x))
    ax = drawn(fit(bare, SHOTS), "chip")
    qubits = shapes(ax, EllipseCollection)[0].get_offsets()
    corners = np.array([path.vertices for path in shapes(ax, PolyCollection)[0].get_paths()])
    lengths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    gaps = np.linalg.norm(qubits[:, None] - qubits, axis=2)[np.triu_indices(17, 1)]
    assert lengths.max() < 2 * gaps.min()


def test_sites_have_their_bars_and_are_hollow_where_the_prior_decided(result):
    ax, sites = drawn(result, "worst_sites", relative=True), result.unusual_sites
    assert names(ax)[0] == "DEPOLARIZE2 q10 (3, 3) q9 (2, 2)"
    bar = shapes(ax, LineCollection)[0].get_segments()[0][:, 0] * sites[0]["prior"]
    assert bar == pytest.approx(sites[0]["probability"] + np.array([-1, 1]) * sites[0]["stderr"])

    worst = result.sites.take(np.argsort(-result.sites["probability"])[:12])
    marks = shapes(drawn(result, "worst_sites"), PathCollection)[1:]
    hollow = [x for m in marks if (m.get_facecolors() == 1).all() for x, _ in m.get_offsets()]
    assert 0 < len(hollow) < len(worst)
    assert hollow == pytest.approx(worst["probability"][worst["decided_by"] == "prior"].tolist())


@pytest.mark.parametrize(("name", "axis"), [("kinds", 0), ("operations", 0), ("layers", 1)])
def test_means_are_those_of_the_results_tables(result, name, axis):
    marks = shapes(drawn(result, name), PathCollection)[1 - axis :]
    values = sorted(point[axis] for each in marks for point in each.get_offsets())
    assert values == pytest.approx(sorted(getattr(result, name)["probability"]))


def test_detection_fractions_are_the_shots_own_and_the_priors(result):
    prior, learned = drawn(result, "detection_fractions").lines[:2]
    assert learned.get_xdata() == pytest.approx(SHOTS.mean(axis=0))
    assert learned.get_ydata() == pytest.approx(SHOTS.mean(axis=0), abs=0.015)
    assert prior.get_ydata() == pytest.approx(events(PRIOR, 100_000).mean(axis=0), abs=0.007)


def test_the_budget_is_the_predictions(result):
    prediction = predict(result, seed=1)
    budget, places = prediction.budget, PRIOR.get_final_qubit_coordinates()
    for by in ("kinds", "sites", "qubits"):
        ax, shown = drawn(result, "budget", by=by, prediction=prediction), []
        for share in getattr(budget, by)[:10]:
            kind = [] if by == "qubits" else share.name.split()[:1]
            qubits = ["q{} ({:g}, {:g})".format(q, *places[q]) for q in share.qubits]
            shown.append((" ".join(kind + qubits), share.sensitivity))
        assert list(zip(names(ax), (bar.get_width() for bar in ax.patches), strict=True)) == shown
    ax = drawn(result, "budget", by="operations", prediction=prediction)
    assert names(ax)[0] == "two-qubit gate"
    assert [bar.get_width() for bar in ax.patches] == budget.operations["share"].tolist()


def test_the_chip_shows_one_operation(result):
    # Each qubit has X_ERRORs of resets and of measurements, but only data qubits idle.
    discs = shapes(drawn(result, "chip", kind="idle"), EllipseCollection)[1]
    assert sorted(map(tuple, discs.get_offsets())) == [(x, y) for x in (1, 3, 5) for y in (1, 3, 5)]


@pytest.mark.filterwarnings("ignore:The shots do not agree")
def test_drift_shows_a_run_that_gets_worse():
    shots = np.concatenate([events(PRIOR, 10_000), events(memory(p=0.015), 10_000, seed=2)])
    result = fit(PRIOR, shots)
    (marks,) = shapes(drawn(check(result, shots), "drift"), PathCollection)
    factors = marks.get_offsets()[:, 1]
    assert factors[-1] / factors[0] == pytest.approx(1.5, rel=0.15)


def test_a_tie_for_each_qubit_is_still_one_kind():
    lines = [f"X_ERROR[m;tie={k}](0.1) {k}\nM {k}\nDETECTOR rec[-1]" for k in range(30)]
    circuit = stim.Circuit("\n".join(lines))
    ax = drawn(fit(circuit, events(circuit, 200)), "learnability")
    assert names(ax) == ["X_ERROR[m]"]
    assert [bar.get_width() for bar in ax.patches] == [1]


def test_without_axes_it_draws_on_a_new_figure_and_leaves_none_on_failure(result):
    ax = plot(result)
    assert pyplot.get_fignums() == [ax.figure.number]
    pyplot.close(ax.figure)
    for name, options, message in (
        ("map", {}, "the plots are chip"),
        ("unmodelled", {}, "does not keep. Pass the result of `check`"),
        ("chip", {"kind": "CZ"}, "the kinds are X_ERROR"),
        ("kinds", {"kind": "X_ERROR"}, "kind is for chip"),
        ("budget", {"by": "layers"}, "must be one of kinds"),
        ("chip", {"ax": Figure()}, "one Matplotlib Axes"),
    ):
        with pytest.raises(InputError, match=message):
            plot(result, name, **options)
    assert pyplot.get_fignums() == []
