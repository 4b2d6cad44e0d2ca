"""The significant differences between two devices."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stim_insitu._base.table import Table
from stim_insitu._device.leakage import LeakyQubit, Measure
from stim_insitu._device.steps import KindMean, Step, StepKey, by_key, matching_steps


class RatePair(NamedTuple):
    """One rate, as two devices have it."""

    key: StepKey
    before: Step | KindMean | Measure
    after: Step | KindMean | Measure


def shared_steps(before: Sequence[Step], after: Sequence[Step]) -> list[RatePair]:
    """The steps that both devices have."""
    later, pairs = by_key(after), []
    for key, steps in by_key(before).items():
        matches = matching_steps([step.prior for step in steps], later.get(key, []))
        for step, match in zip(steps, matches, strict=True):
            if match is not None:
                pairs.append(RatePair(key, step, match))
    return pairs


def shared_kinds(
    steps: tuple[Sequence[Step], Sequence[Step]],
    before: Sequence[KindMean],
    after: Sequence[KindMean],
) -> list[RatePair]:
    """The kinds whose means are over the same channels in both, and so can be compared."""
    first, second = map(_channels_by_key, steps)
    unlike = {key.kind for key in first.keys() | second.keys() if first[key] != second[key]}
    later, pairs = {(mean.instruction, mean.tag): mean for mean in after}, []
    for mean in before:
        kind = mean.instruction, mean.tag
        if kind in later and kind not in unlike:
            pairs.append(RatePair(StepKey(*kind, (), "all"), mean, later[kind]))
    return pairs


def shared_leakage(before: Sequence[LeakyQubit], after: Sequence[LeakyQubit]) -> list[RatePair]:
    """The leakage of the qubits that both devices have."""
    later = {each.qubit: each.measures for each in after}
    return [
        RatePair(_leakage_key(each, name), measure, later[each.qubit][name])
        for each in before
        if each.qubit in later
        for name, measure in each.measures.items()
    ]


def leakage_against_none(
    qubits: Sequence[LeakyQubit], other: Sequence[Step], shots_ratio: float
) -> list[RatePair]:
    """From no leakage on the qubits of some `other` steps, to the chances to leak of these qubits.

    The zeros were not measured. They get the errors that so many shots would have left, where
    `shots_ratio` is the shots behind the leakage over those behind the steps.
    """
    known, scale = {q for step in other for q in step.key.qubits}, math.sqrt(shots_ratio)
    return [
        RatePair(_leakage_key(each, name), Measure(0.0, scale * measure.stderr, "prior"), measure)
        for each in qubits
        if each.qubit in known
        for name, measure in each.measures.items()
        if name != "return"
    ]


def _leakage_key(leaky: LeakyQubit, measure: str) -> StepKey:
    return StepKey("leakage", "", (leaky.qubit,), measure)


def _channels_by_key(steps: Sequence[Step]) -> Counter[StepKey]:
    channels = Counter[StepKey]()
    for step in steps:
        channels[step.key] += step.channels
    return channels


def changes(pairs: Sequence[RatePair], *, significance: float, draws: int) -> Table:
    """The pairs that differ by a t-test with Holm's correction, by rising p-value.

    `draws` is the number of random draws behind each standard error: the degrees of freedom.
    """
    from scipy.special import stdtr

    before, after = np.array([(p.before.probability, p.after.probability) for p in pairs]).T
    errors = np.array([(p.before.stderr, p.after.stderr) for p in pairs], np.float64).T
    # The error of a log rate grows as the rate falls, so each scale alone can overstate a change.
    with np.errstate(all="ignore"):  # Only leakage can be zero, or next to it.
        ratio = after / before
        on_log_scale = np.abs(np.log(ratio)) / (np.hypot(*(errors / [before, after])) + 1e-12)
    on_log_scale[(before == 0) | (after == 0)] = np.inf
    on_linear_scale = np.abs(after - before) / (np.hypot(*errors) + 1e-300)
    sigmas = np.minimum(on_log_scale, on_linear_scale) * np.sign(after - before)
    p_values = 2 * stdtr(draws, -np.abs(sigmas))
    # A rate that is saturated in one device has changed; in both, nothing can be said.
    saturated = np.isnan(errors).sum(axis=0)
    p_values = np.select([saturated == 1, saturated == 2], [0.0, 1.0], p_values)
    order = np.lexsort([-np.nan_to_num(np.abs(sigmas), nan=np.inf), p_values])
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    rows = order[adjusted <= significance]
    keys = [pairs[row].key for row in rows.tolist()]
    return Table(
        {
            "instruction": [key.instruction for key in keys],
            "tag": [key.tag for key in keys],
            "qubits": [key.qubit_lists() for key in keys],
            "role": [key.role for key in keys],
            "before": before[rows],
            "before_stderr": errors[0, rows],
            "before_decided_by": [pairs[row].before.decided_by for row in rows.tolist()],
            "after": after[rows],
            "after_stderr": errors[1, rows],
            "after_decided_by": [pairs[row].after.decided_by for row in rows.tolist()],
            "ratio": ratio[rows],
            "sigmas": sigmas[rows],
            "p_value": adjusted[: len(rows)],
        }
    )
