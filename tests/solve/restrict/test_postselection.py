"""A fit conditions on post-selection, and says which rates the kept shots cannot fix."""

import numpy as np
import pytest
import stim
from brute_force import distribution
from command_line import Shell, save, strict_json
from lab import events, memory, scaled
from outside_data import outside

import stim_insitu
from stim_insitu import InputError
from stim_insitu._base.errors import collected_warnings
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.moments import exact_means
from stim_insitu._model.model import Model
from stim_insitu._solve.restrict.cancelling import Cancelling
from stim_insitu._solve.restrict.model import Background, RestrictedModel

PRIOR = memory(3, 3, p=0.005)
MASK = np.array([at[2] == 1 for at in PRIOR.get_detector_coordinates().values()])
SHOTS = events(scaled(PRIOR, lambda *_: 2), 60_000)
KEPT = SHOTS[~SHOTS[:, MASK].any(axis=1)]


def fit(*args, **options):
    with collected_warnings() as said:
        return stim_insitu.fit(*args, **options), " ".join(said)


@pytest.mark.parametrize("scale", [None, 1.0])
def test_the_conditional_parities_are_those_of_brute_force(scale):
    circuit = stim.Circuit.generated(
        "repetition_code:memory",
        distance=4,
        rounds=2,
        after_clifford_depolarization=0.01,
        before_round_data_depolarization=0.01,
        before_measure_flip_probability=0.01,
    )
    plan, flags = Plan(Model(circuit)), np.arange(9) // 3 == 1
    chances = distribution(circuit)
    outcomes = np.arange(len(chances))
    chances = chances * (outcomes & 0b111000 == 0)
    sets = [row for row in plan.parities.sets.to_lists() if not flags[row].any()]
    odd = [np.bitwise_count(outcomes & sum(1 << d for d in row)) & 1 for row in sets]
    exact = np.array(odd) @ chances / chances.sum()

    weights = plan.model.class_weights(plan.model.faults.prior)
    cancelling = Cancelling(plan.model.classes, weights, flags, ~flags)

    def miss(share):
        background = Background(cancelling.errors, share * cancelling.weights(weights), scale)
        model = RestrictedModel(plan, np.zeros(9, bool), flags, background, 10**6)
        means = exact_means(plan.parities, model.classes, model.class_weights(model.faults.prior))
        shown = [not flags[row].any() for row in plan.parities.sets.to_lists()]
        return np.abs((1 - means[shown]) / 2 / exact - 1).max()

    assert miss(1) < 2e-4
    assert miss(0) > 2e-2  # To first order.


@pytest.mark.parametrize("solver", ["pooled", "analytic", "likelihood"])
def test_pairs_that_cancel_are_not_taken_for_single_faults(solver):
    # The two hidden errors together flip D1 a quarter as often as its own error does.
    text = "error[fixed](0.05) D0\nerror[fixed](0.05) D0 D1\nerror({}) D1"
    shots = stim.DetectorErrorModel(text.format(0.01)).compile_sampler(seed=1).sample(400_000)[0]
    prior = stim.DetectorErrorModel(text.format(0.003))
    result, said = fit(prior, shots, postselection_mask=[True, False], solver=solver)
    found = result.channels[2]
    assert f"Left out {shots[:, 0].sum():,} of the 400,000" in said
    assert abs(found["probability"] - 0.01) < 5 * found["stderr"]
    measured = result.detectors[1]
    assert abs(measured["measured"] - measured["model"]) < 5 * measured["stderr"]
    assert found["probability"] < measured["measured"] - 5 * measured["stderr"]


def test_one_round_of_a_surface_code():
    result, said = fit(PRIOR, KEPT, postselection_mask=MASK)
    table, model = result.classes, result.estimate.model
    truth = -np.expm1(-2 * model.class_weights(2 * model.faults.prior)[: model.num_classes]) / 2
    hidden = np.array([MASK[row].any() for row in table["detectors"]])
    assert result.consistent and f"hides {hidden.sum()} of" in said and "hides" in str(result)
    assert (table["decided_by"][hidden] == "prior").all()
    assert not table["identifiable"][hidden].any()
    assert np.median((table["stderr"] / table["probability"])[hidden]) > 0.15
    assert np.abs((table["probability"] - truth) / table["stderr"]).max() < 5
    assert table["probability"][~hidden].sum() == pytest.approx(truth[~hidden].sum(), rel=0.04)
    assert result.set_aside["detector"].tolist() == np.flatnonzero(MASK).tolist()

    untold, said = fit(PRIOR, KEPT)
    assert "post-selection" in said and "postselection_mask" in said
    assert untold.classes["probability"].sum() < 0.8 * truth.sum()


def test_counts_and_an_accumulator_leave_out_the_same_shots():
    with collected_warnings() as said:
        accumulator = stim_insitu.Accumulator(PRIOR, postselection_mask=MASK, solver="analytic")
        accumulator.add(SHOTS)
        counts = stim_insitu.count(PRIOR, SHOTS, postselection_mask=MASK)
        assert counts == accumulator.counts == stim_insitu.count(PRIOR, KEPT)
        assert len(accumulator.fit().set_aside) == MASK.sum()
    assert sum("Left out" in each for each in said) == 2


def test_with_every_detector_post_selected_the_prior_decides():
    everything = np.ones(PRIOR.num_detectors, bool)
    result, said = fit(PRIOR, SHOTS[~SHOTS.any(axis=1)], postselection_mask=everything)
    kinds = result.kinds
    assert "no rate at all" in said and set(kinds["decided_by"]) == {"prior"}
    assert kinds["probability"] == pytest.approx(kinds["prior"])
    assert (kinds["stderr"] > 0.5 * kinds["prior"]).all()
    result, said = fit(PRIOR, SHOTS[:5000], postselection_mask=everything)
    assert "all were fitted" in said and result.shots == 5000 and not len(result.set_aside)


def test_what_cannot_be_conditioned_is_refused():
    long = memory(3, 20)
    first = np.arange(long.num_detectors) < 4
    for source, data, options, cause in [
        (PRIOR, KEPT, {"postselection_mask": MASK[1:]}, "postselection_mask is bool of shape"),
        (PRIOR, stim_insitu.count(PRIOR, SHOTS), {}, "cannot be taken out of counts"),
        (PRIOR, KEPT, {"fold": "on"}, "needs the unrolled rounds"),
        (PRIOR, KEPT, {"drop_outliers": True}, "not sought in post-selected"),
        (PRIOR, ~KEPT, {}, "no shots"),
        (long, stim_insitu.expected_counts(long, fold="on"), {"postselection_mask": first}, "fold"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit(source, data, **{"postselection_mask": MASK, **options})


@pytest.mark.slow
def test_the_commands_on_the_ghz_state(tmp_path, monkeypatch, capsysbinary):
    shell, prior = Shell(tmp_path, monkeypatch, capsysbinary), stim_insitu.generate("ghz")
    prior.to_file("c.stim")
    flags = np.array([at[3] != 0 for at in prior.get_detector_coordinates().values()])
    shots = events(prior, 20_000)
    save("all.b8", shots)
    save("a.b8", shots[~shots[:, flags].any(axis=1)])
    told = "--circuit c.stim --postselect_detectors_with_non_zero_4th_coord --in_format b8"

    out, err = shell(f"fit {told} --in a.b8 --json_out a.json")
    assert b"shots agree" in out and "cannot fix their rates" in err
    for kind in strict_json("a.json")["kinds"]:
        assert abs(kind["probability"] - kind["prior"]) < 5 * kind["stderr"]
    out, err = shell("fit --circuit c.stim --in a.b8 --solver analytic")
    assert b"NOT agree" in out and "--postselect_detectors_with_non_zero_4th_coord" in err
    assert "Left out" in shell(f"count {told} --in all.b8 --out a.counts")[1]
    assert b"post-selected" in shell(f"check {told} --in a.b8 --strict")[0]
    shell.refuses("fit --circuit c.stim --in a.b8 --postselected_detectors 99", "names 99")


def test_a_post_selected_preparation():
    device = stim.Circuit.from_file(outside("awkward", "postselected.stim"))
    mask, shots = np.arange(device.num_detectors) < 5, events(device, 200_000)
    prior = stim.Circuit(str(device).replace("0.01", "0.005").replace("0.02", "0.01"))
    kinds = fit(prior, shots, postselection_mask=mask)[0].kinds
    assert (np.abs(kinds["probability"] - 2 * kinds["prior"]) < 5 * kinds["stderr"]).all()
    assert kinds["probability"] == pytest.approx(2 * kinds["prior"], rel=0.2)
