"""`scaling` against the closed forms of a repetition code."""

import json
import math
import warnings

import numpy as np
import pytest
import stim
from matplotlib.figure import Figure
from repetition_memory import GATE, IDLE, READOUT, holds, majority, memory, per_round, with_shots

import stim_insitu
from stim_insitu import InputError, InsituWarning, scaling

SIZES = [(3, 2), (3, 6), (5, 2), (5, 6)]
LAMBDA = per_round(3) / per_round(5)


def quietly(*arguments, **options):
    """A chance alarm of a fit's own tests is no failure of these."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InsituWarning)
        return scaling(*arguments, seed=1, **options)


@pytest.fixture(scope="module")
def result():
    """The priors are 30% low, so the shots must give the rates."""
    low = {"idle": 0.7 * IDLE, "gate": 0.7 * GATE, "readout": 0.7 * READOUT}
    experiments = [with_shots(memory(*size, **low), memory(*size)) for size in SIZES]
    return quietly(experiments, forecast=[memory(7, 6), 7], target=1e-6)


def test_rounds_and_ends_are_told_apart(result):
    assert [(each.distance, each.rounds) for each in result.experiments] == SIZES
    for each in result.distances:
        rate, ends = per_round(each.distance), majority(each.distance, READOUT)
        assert holds(each.predicted, rate) and holds(each.counted, rate)
        assert holds(each.predicted_ends, ends) and holds(each.counted_ends, ends)
        # Dividing a shot's rate by its rounds would give this.
        assert not holds(each.predicted, rate + ends / 2)
    assert holds(result.lambda_.predicted, LAMBDA) and holds(result.lambda_.counted, LAMBDA)
    assert not len(result.disagreements)


def test_forecasts_hold_the_larger_code(result):
    on_circuit, by_lambda = result.forecasts
    flips = 6 * math.log(1 - 2 * per_round(7)) + math.log(1 - 2 * majority(7, READOUT))
    assert holds(on_circuit.per_shot, (1 - math.exp(flips)) / 2)
    assert on_circuit.per_shot.high < 2 * on_circuit.per_shot.low
    assert (on_circuit.qubits, on_circuit.unseen_qubits) == (13, 4)
    assert holds(by_lambda.predicted, per_round(7))
    needed = next(d for d in range(3, 99, 2) if per_round(d) <= 1e-6)
    assert result.target.low - 2 <= needed <= result.target.high + 2
    assert result.target.low <= result.target.distance <= result.target.high


def test_a_long_circuit_is_forecast_from_fewer_rounds(result):
    with pytest.warns(InsituWarning, match=r"for \d\d of its 200 rounds"):
        found = scaling(result.fits[1::2], forecast=memory(7, 200), precision=0.1, seed=1)
    assert abs(found.forecasts[0].rounds - 30) <= 1 and holds(
        found.forecasts[0].predicted, per_round(7)
    )
    assert found.forecasts[0].predicted.high < 0.5 * per_round(5)


def test_the_budget_is_the_derivative_of_the_closed_form():
    def slope(**change):
        return math.log(per_round(5, **change) / per_round(3, **change) * LAMBDA) / 1e-4

    expected = {"idle": slope(idle=IDLE * 1.0001), "one_qubit_gate": slope(gate=GATE * 1.0001)}
    found = scaling([memory(*size) for size in SIZES], precision=0.02, seed=1)
    assert found.budget["operation"][0] == "idle" and set(found.budget["decided_by"]) == {"fixed"}
    for row in found.budget:  # The readout belongs to the ends, and has no share.
        slope = expected.get(row["operation"], 0)
        assert abs(row["sensitivity"] - slope) < 5 * row["sensitivity_stderr"] < 0.35
        assert abs(row["share"] - slope / sum(expected.values())) < 5 * row["stderr"]
    assert found.budget["contribution"].sum() == pytest.approx(1 / found.lambda_.predicted.value)


def test_scale_agrees_with_rewritten_circuits(result):
    found = quietly(result.fits, scale={"idle": 0.5, "one_qubit_gate": 0.5}, precision=0.1)
    for each in found.distances:
        assert holds(each.predicted, per_round(each.distance, IDLE / 2, GATE / 2))
        assert not holds(each.predicted, per_round(each.distance))
    assert found.lambda_.counted is None and "idle x 0.5" in str(found)


def test_a_scaled_qubit_is_found_by_its_coordinates():
    circuits = [memory(3, 1, readout=0, first=4), memory(5, 1, readout=0)]
    # Qubit 8 of the larger code is the smaller one's qubit 4, and qubit 0 lies outside it.
    inside, outside = (
        quietly(circuits, scale={f"qubit:{q}": 0}, method="direct", max_decodes=20_000)
        for q in (8, 0)
    )
    assert inside.distances[0].predicted.value == 0
    assert holds(outside.distances[0].predicted, per_round(3))
    assert outside.distances[1].predicted.value == 0


def test_a_device_that_changed_is_warned_of(result):
    worse = with_shots(memory(3, 4), memory(3, 4, idle=1.5 * IDLE, gate=1.5 * GATE))[:2]
    with pytest.warns(InsituWarning) as caught:
        found = scaling([result.fits[1], worse], seed=1)
    assert any("disagree between experiments" in str(each.message) for each in caught)
    assert {row["higher"] for row in found.disagreements} == {"experiment 2"}
    assert found.lambda_.predicted is None and not len(found.budget)


def test_patches_of_one_distance_are_averaged():
    good = [memory(3, rounds, idle=0.01, first=10) for rounds in (2, 3)]
    found = scaling([memory(3, 5), memory(3, 8), *good], seed=1)
    assert [each.series for each in found.experiments] == [0, 0, 1, 1]
    assert holds(found.distances[0].predicted, (per_round(3) + per_round(3, idle=0.01)) / 2)


def test_an_uneven_device_has_a_wider_forecast(result):
    circuits = [memory(distance, 6) for distance in (3, 5)]
    devices = stim_insitu.simulate_device(circuits, spread=0.5, scale=0.5, seed=3)
    experiments = [with_shots(*pair)[:2] for pair in zip(circuits, devices, strict=True)]
    found = quietly(experiments, forecast=[memory(7, 6), 7], precision=0.1)
    for uneven, even in zip(found.forecasts, result.forecasts, strict=True):
        assert uneven.unseen_error > 1.5 * even.unseen_error
        assert uneven.predicted.high > uneven.predicted.value * math.exp(1.9 * uneven.unseen_error)


@pytest.mark.slow
def test_leakage_that_one_experiment_shows_is_fitted_in_all_and_forecast():
    def circuit(distance, rounds):
        return stim.Circuit.generated(
            "repetition_code:memory",
            distance=distance,
            rounds=rounds,
            after_clifford_depolarization=0.02,
            before_measure_flip_probability=0.02,
        )

    circuits = [circuit(3, 8), circuit(3, 5), circuit(5, 8)]
    even = {"spread": 0, "pauli_spread": 0}
    *devices, large = stim_insitu.simulate_device(circuits, **even, leakage=0.01, seed=1)
    shots = [
        stim_insitu.sample(device, shots=count, seed=1).detection_events
        for device, count in zip(devices, (40_000, 200), strict=True)
    ]
    found = quietly(list(zip(circuits, shots, strict=False)), forecast=circuits[2], precision=0.1)
    assert all(fit.estimate.leakage is not None for fit in found.fits)
    true, plain = (stim_insitu.predict(c, seed=1).logical_error_rate for c in (large, circuits[2]))
    assert holds(found.forecasts[0].per_shot, true) and found.forecasts[0].per_shot.low > plain


def test_no_failures_give_a_bound_on_lambda(result):
    _, events, flips = with_shots(memory(5, 6, idle=1e-4, gate=1e-4, readout=1e-4), shots=500)
    small = (result.fits[1], *with_shots(memory(3, 6))[1:])
    with pytest.warns(InsituWarning) as caught:
        found = scaling([small, (result.fits[3], events, flips)], precision=0.2, seed=1)
    assert any("At distance 5 the shots disagree" in str(each.message) for each in caught)
    assert found.lambda_.counted.value == math.inf and 10 < found.lambda_.counted.low < 100
    record = json.loads(json.dumps(found.to_json(), allow_nan=False))
    assert record["lambda"]["counted"]["value"] is None and "at least" in str(found)
    assert "<svg" in stim_insitu.report(found)


def test_above_threshold_no_distance_reaches_a_target():
    found = scaling([memory(3, 1, idle=0.03), memory(5, 1, idle=0.2)], target=1e-6, seed=1)
    assert (found.target.distance, found.target.high) == (None, None)
    assert "not seen to be reached" in str(found)


def test_the_plots_show_the_figures(result):
    ax = stim_insitu.plot(result, "distances", ax=Figure().add_subplot())
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    assert {each.counted.value for each in result.distances} <= set(drawn)
    assert {each.predicted.high for each in result.forecasts} <= set(drawn)
    with pytest.raises(InputError, match="rounds, distances, budget"):
        stim_insitu.plot(result)


SMALL, LARGE = memory(3, 2), memory(5, 2)
DEM = SMALL.detector_error_model()


@pytest.mark.parametrize(
    ("experiments", "options", "cause"),
    [
        ([], {}, "one or more experiments"),
        ([("c.stim", "a.b8")], {}, "stim.Circuit.from_file"),
        ([(SMALL, None, [[0]])], {}, "need the detection events"),
        ([SMALL, (LARGE, np.zeros((9, 5), bool))], {}, "In experiment 2: "),
        ([stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]")], {}, "no observables"),
        ([SMALL.without_noise()], {}, "has no noise"),
        ([DEM], {}, "how many rounds"),
        ([SMALL, LARGE], {"distances": [3]}, "each of the 2 experiments"),
        ([SMALL], {"rounds": [0]}, "rounds is 0"),
        ([SMALL], {"target": 1e-6}, "needs Lambda"),
        ([SMALL, LARGE], {"target": 0}, "between 0 and 0.5"),
        ([SMALL, LARGE], {"forecast": LARGE}, "needs a learned device"),
        ([SMALL, LARGE], {"forecast": "d7.stim"}, "distances or stim.Circuit"),
        ([SMALL, LARGE], {"scale": {"cz": 2}}, "must name an operation"),
        ([SMALL, LARGE], {"scale": {"leakage": 2}}, "no such noise"),
    ],
)
def test_bad_input_is_refused(experiments, options, cause):
    with pytest.raises(InputError, match=cause):
        scaling(experiments, **options)
