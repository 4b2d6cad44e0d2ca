"""Detectors that are stuck, inverted or random."""

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats, sum_by
from stim_insitu._base.table import Table
from stim_insitu._counts.counts import Counts
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model

# A detector is random if it surely fires more often than this, and than so many times its prior's
# noise would make it.
_RANDOM, _TIMES_PRIOR = 0.45, 12


def prior_rates(model: Model) -> Floats:
    """How often each detector fires under the prior."""
    flips = model.symptoms.where(model.symptoms.values < model.num_detectors)
    weights, inverted = (
        sum_by(flips.values, values(model.faults.prior)[flips.rows], model.num_detectors)
        for values in (model.symptom_weights, model.inverted_symptoms)
    )
    return np.asarray(np.abs(inverted % 2 - probability_of(weights)))


def typical_factor(measured: Floats, prior: Floats) -> float:
    """The median over the detectors of the factor between their weights and the prior's."""
    telling = (prior > 0) & (np.abs(prior - 0.5) > 0.5 - _RANDOM)
    ratios = weight_of(measured[telling]) / np.maximum(weight_of(prior[telling]), 1e-300)
    return float(np.quantile(ratios, 0.5, method="lower")) if telling.any() else 1.0


def stuck_detectors(model: Model, counts: Counts) -> tuple[float, Table]:
    """The p-value of the worst detector, and those that fail the test."""
    shots, prior = counts.shots, prior_rates(model)
    measured = counts.fired / shots
    rare, rare_prior = np.where(prior > 0.5, shots - counts.fired, counts.fired), weight_of(prior)

    def at_least(rate: Floats | float) -> Floats:
        tail = special.betainc(np.maximum(rare, 1), shots - rare + 1, rate)
        return np.where(rare > 0, tail, 1.0)

    # A good gate may be far quieter than its prior: the detector's rate is taken as log-normal
    # about the typical one, with a spread of one.
    spread = np.linspace(-9, 3, 49)
    usual = np.minimum(rare_prior * min(typical_factor(measured, prior), 10), 1)
    never = np.exp(shots * np.log1p(-probability_of(usual[:, None] * np.exp(spread))))
    silence = never @ special.softmax(-(spread**2) / 2)
    scale = 2 * model.num_detectors
    p_still = scale * np.where(rare == 0, silence, 1)
    p_loud = scale * at_least(np.maximum(_RANDOM, probability_of(_TIMES_PRIOR * rare_prior)))
    p_values = np.minimum(p_still, p_loud)
    states = np.select(
        [counts.fired == 0, counts.fired == shots, scale * at_least(0.5) < FALSE_ALARMS_PER_TEST],
        ["silent", "always", "inverted"],
        "random",
    )
    stuck = np.flatnonzero(p_values < FALSE_ALARMS_PER_TEST)
    columns = {"state": states, "measured": measured, "prior": prior}
    table = Table({"detector": stuck, **{name: c[stuck] for name, c in columns.items()}})
    return min(1.0, float(p_values.min())), table
