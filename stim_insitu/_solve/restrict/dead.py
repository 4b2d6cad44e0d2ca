"""Which detectors are dead: coin tosses, inverted, or silent. Each is judged beside the others."""

import numpy as np

from stim_insitu._base.arrays import Bools, Floats, Ints, sum_by
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.fold.long_classes import unrolled_detectors
from stim_insitu._estimate.aside import INVERTED, LIVE, POSTSELECTED, RANDOM, REPEAT, SILENT
from stim_insitu._estimate.tables import detector_weights
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model
from stim_insitu._solve.restrict.settings import SETTINGS


def detector_states(model: Model, counts: Counts, postselected: Bools) -> Ints:
    """The state of each detector of a shot, as an index into `STATES`."""
    weights, inverted = detector_weights(model, model.faults.prior)
    if postselected.any():
        weights = _visible_weights(model, postselected)
    if model.fold is not None:
        period = model.fold.period
        weights, inverted = (
            unrolled_detectors(x, period, period.copies) for x in (weights, inverted)
        )
    rare = np.where(inverted % 2 == 1, counts.shots - counts.fired, counts.fired) / counts.shots
    judged = (weights > 0) & ~postselected
    states = _states(rare, weights, np.full(len(rare), float(counts.shots)), judged, counts)
    if model.fold is not None:
        # A few long shots show a dead check only in the sum over its rounds.
        group = _repeats(model, len(rare))
        size = np.bincount(group)
        rare, weights = (sum_by(group, x, len(size)) / size for x in (rare, weights))
        is_judged = sum_by(group, judged, len(size)) > 0
        summed = _states(rare, weights, counts.shots * size.astype(float), is_judged, counts)[group]
        states = np.where(states == LIVE, summed, states)
    return np.where(postselected, POSTSELECTED, states)


def _visible_weights(model: Model, postselected: Bools) -> Floats:
    """For each detector, the prior weight of the classes that flip no post-selected one."""
    classes = model.classes
    visible = sum_by(classes.rows, postselected[classes.values], len(classes)) == 0
    visible[model.num_classes :] = False
    weights = model.class_weights(model.faults.prior) * visible
    return sum_by(classes.values, weights[classes.rows], model.num_detectors)


def _states(rare: Floats, weights: Floats, samples: Floats, judged: Bools, counts: Counts) -> Ints:
    """`rare` is the share of samples with the outcome that the prior's `weights` make rare."""
    if not judged.any():
        return np.full(len(rare), LIVE)
    noise = 0.5 / np.sqrt(samples)
    typical = np.quantile(weight_of(rare[judged]), 0.5, method="lower")
    bar = max(
        SETTINGS.lowest_bar, float(probability_of(np.asarray(SETTINGS.times_typical * typical)))
    )
    inverted = rare - SETTINGS.sigmas * noise > 1 - SETTINGS.coin_rate
    random = (rare - SETTINGS.sigmas * noise > bar) & (rare + 2 * noise >= SETTINGS.coin_rate)

    live = judged & (rare > 0) & ~inverted & ~random
    scale = SETTINGS.quietest
    if live.any():
        scale = float(np.quantile(weight_of(rare[live]) / weights[live], 0.5, method="lower"))
    expected = samples * probability_of(scale * weights)
    silent = judged & (rare == 0) & (expected >= SETTINGS.events_each)
    # In expected counts, silence is exact: the rates are zero.
    silent &= counts.is_sampled and expected[silent].sum() >= SETTINGS.events_in_all
    return np.select([~judged, inverted, random, silent], [LIVE, INVERTED, RANDOM, SILENT], LIVE)


def _repeats(model: Model, num_detectors: int) -> Ints:
    """A label for each long detector, shared by those that folded counts cannot tell apart.

    Those are the copies of a detector of the body, and its shifts into the head and the tail as
    far as a class of the body reaches.
    """
    assert model.fold is not None
    period, classes = model.fold.period, model.classes.take(np.arange(model.num_classes))
    in_body = (classes.values >= period.start) & (classes.values < period.end)
    near = np.zeros(model.num_detectors, bool)
    near[classes.take(np.unique(classes.rows[in_body])).values] = True
    near[period.start : period.end] = True
    detectors = np.arange(num_detectors)
    place = period.start + (detectors - period.start) % period.detectors
    labels = np.where(unrolled_detectors(near, period, period.copies), place, detectors)
    return np.asarray(np.unique(labels, return_inverse=True)[1], np.int64)


def with_repeats(model: Model, states: Ints) -> Ints:
    """The states, with the live detectors that are folded with a dead one marked `REPEAT`."""
    if model.fold is None or (states == LIVE).all():
        return states
    group = _repeats(model, len(states))
    has_dead = np.bincount(group, states != LIVE)[group] > 0
    return np.where(has_dead & (states == LIVE), REPEAT, states)
