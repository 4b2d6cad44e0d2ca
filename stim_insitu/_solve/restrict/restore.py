"""From the estimate of a restricted model back to one of the whole model."""

from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Bools, Floats, Ints, label, sum_by
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import HIDDEN, LOST, MERGED, PLAIN, Estimate
from stim_insitu._estimate.tables import detector_weights
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model
from stim_insitu._solve.restrict.settings import SETTINGS

_DRAWS = 64


def restored(found: Estimate, whole: Model, postselected: Bools, seed: int) -> Estimate:
    """The rates of the whole model's faults, and how the shots see each."""
    size, real = len(whole.faults), whole.classes.take(np.arange(whole.num_classes))
    seen = np.flatnonzero(whole.class_of_fault >= 0)
    class_left = np.zeros(whole.num_classes, np.int64)
    class_left[whole.class_of_fault[seen]] = found.model.class_of_fault[seen]
    hidden = sum_by(real.rows, postselected[real.values], len(real)) > 0
    shared = np.bincount(np.append(class_left, found.model.class_of_fault[size:]) + 1) > 1
    of_class = np.select(
        [hidden, class_left < 0, shared[class_left + 1]], [HIDDEN, LOST, MERGED], PLAIN
    )
    sight = np.append(of_class, PLAIN)[whole.class_of_fault]
    estimate = replace(
        found,
        model=whole,
        probabilities=found.probabilities[:size].copy(),
        deviations=found.deviations[:size],
        prior_deviations=found.prior_deviations[:size],
        saturated=np.append(found.saturated, False)[class_left] | (of_class == LOST),
        fixed=found.fixed[:size],
        sight=sight,
    )
    doubted = np.flatnonzero((sight == HIDDEN) & ~estimate.fixed)
    if len(doubted):
        site = label(whole.channels.site[whole.faults.channel[doubted]])
        shape = (site.max() + 1, found.deviations.shape[1])
        signs = np.random.default_rng([seed, 3]).choice([-1, 1], shape)
        errors = signs[site] * SETTINGS.hidden_spread * estimate.probabilities[doubted, None]
        estimate.deviations[doubted] += errors
        estimate.prior_deviations[doubted] += errors
    return estimate


def of_prior(model: Model, constraints: Constraints, seed: int) -> Estimate:
    """The estimate from shots that show nothing: the prior, with each kind unsure by its size."""
    kind = model.channels.kind[model.faults.channel]
    signs = np.random.default_rng([seed, 4]).choice([-1.0, 1.0], (kind.max() + 1, _DRAWS))
    errors = signs[kind] * (constraints.prior * ~constraints.fixed)[:, None]
    nothing = np.zeros(0, bool)
    return Estimate(model, constraints.prior, errors, errors.copy(), nothing, constraints.fixed)


def blame(estimate: Estimate, rates: Floats, dead: Bools, leader: Ints) -> Bools:
    """Raises rates that only dead detectors see, so that the circuit fires those at these `rates`.

    Only channels of a single fault that flips no observable are used, such as a measurement's flip,
    and no other detector sees the change. Returns the detectors that the circuit now inverts.
    """
    model, probabilities = estimate.model, estimate.probabilities
    inverted = np.zeros(model.num_detectors, bool)
    if model.template is None or estimate.sight is None:
        return inverted
    weights, certain = detector_weights(model, probabilities)
    lacking = np.where(dead, weight_of(rates) - weights, 0)
    to_invert = dead & ((rates > 1 - SETTINGS.coin_rate) != (certain % 2 == 1))
    symptoms = model.symptoms.take(model.symptom_of_fault)
    alone = model.channels.rank[model.faults.channel] == 1
    usable = alone & (estimate.sight == LOST) & ~estimate.fixed
    usable &= sum_by(symptoms.rows, symptoms.values >= model.num_detectors, len(symptoms)) == 0
    # Faults that share their rates are raised together, and only if all of them may be.
    usable &= np.bincount(leader, ~usable)[leader] == 0
    leaders = np.unique(leader[usable])
    for first in leaders[np.argsort(symptoms.sizes[leaders], kind="stable")]:
        faults = np.flatnonzero(leader == first)
        detectors, times = np.unique(symptoms.take(faults).values, return_counts=True)
        rise = max(float((lacking[detectors] / times).min()), 0.0)
        lacking[detectors] -= rise * times
        chance = probability_of(weight_of(probabilities[faults]) + rise)
        flipped = detectors[times % 2 == 1]
        if len(flipped) and to_invert[flipped].all():
            chance, to_invert[flipped], inverted[flipped] = 1 - chance, False, True
        probabilities[faults] = chance
    return inverted
