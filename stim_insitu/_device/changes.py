"""The significant differences between two devices."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from stim_insitu._base.table import Table
from stim_insitu._device.leakage import LeakyQubit, Measure
from stim_insitu._device.operations import OperationMean, OperationSite
from stim_insitu._device.steps import KindMean, Step, StepKey, by_key, matching_steps
from stim_insitu._model.names import listed, operation_name, place_name

MEAN = "all"  # The role of a mean over the device.
_Mean = TypeVar("_Mean", KindMean, OperationMean)
# The rates that a mean is made of, each with its weight there, by a key that both devices use.
_Members = dict[object, tuple[Step | OperationSite, float]]


class RatePair(NamedTuple):
    """One rate, as two devices have it. `part` is its operation and phase, if it has just one."""

    key: StepKey
    before: Step | KindMean | OperationMean | Measure
    after: Step | KindMean | OperationMean | Measure
    part: tuple[str, str] = ("", "")

    @property
    def name(self) -> str:
        key = self.key
        what = operation_name(*self.part) or key.instruction + (f"[{key.tag}]" if key.tag else "")
        if key.role == MEAN:
            return f"{what}, mean"
        return f"{what} on {listed(list(map(place_name, key.qubits)))}" if key.qubits else what


def shared_steps(before: Sequence[Step], after: Sequence[Step]) -> list[RatePair]:
    """The steps that both devices have."""
    later, pairs = by_key(after), []
    for key, steps in by_key(before).items():
        matches = matching_steps([step.prior for step in steps], later.get(key, []))
        for step, match in zip(steps, matches, strict=True):
            if match is not None:
                pairs.append(RatePair(key, step, match, (step.operation, step.phase)))
    return pairs


def shared_kinds(
    steps: tuple[Sequence[Step], Sequence[Step]],
    before: Sequence[KindMean],
    after: Sequence[KindMean],
) -> list[RatePair]:
    """The mean of each kind, over the steps that both devices have."""
    members: list[dict[tuple[str, str], _Members]] = [{}, {}]
    # A later step goes by the earlier one that it matches. Where several do, by the first.
    shared = reversed(shared_steps(*steps))
    match = {id(pair.after): id(pair.before) for pair in shared}
    for step in steps[0]:
        members[0].setdefault(step.key.kind, {})[id(step)] = step, step.channels
    for step in steps[1]:
        key = match.get(id(step), ("later", id(step)))
        members[1].setdefault(step.key.kind, {})[key] = step, step.channels
    later, pairs = {(mean.instruction, mean.tag): mean for mean in after}, []
    for mean in before:
        kind = mean.instruction, mean.tag
        both = [each.get(kind, {}) for each in members]
        if kind in later and (alike := _weighted_alike((mean, later[kind]), both)):
            parts = {(step.operation, step.phase) for step, _ in both[0].values()}
            part = parts.pop() if len(parts) == 1 else ("", "")
            pairs.append(RatePair(StepKey(*kind, (), MEAN), *alike, part))
    return pairs


def shared_operations(
    sites: tuple[Sequence[OperationSite], Sequence[OperationSite]],
    before: Sequence[OperationMean],
    after: Sequence[OperationMean],
    kinds: Sequence[RatePair],
) -> list[RatePair]:
    """The mean of each operation that is not just one of the `kinds`, over the shared sites."""
    later, pairs = {(mean.operation, mean.phase): mean for mean in after}, []
    for mean in before:
        part = mean.operation, mean.phase
        both: list[_Members] = [
            {site.qubits: (site, site.count) for site in own if site.part[:2] == part}
            for own in sites
        ]
        is_a_kind = any(
            pair.part == part and math.isclose(pair.before.probability, mean.probability)
            for pair in kinds
        )
        if (
            part in later
            and not is_a_kind
            and (alike := _weighted_alike((mean, later[part]), both))
        ):
            pairs.append(RatePair(StepKey("", "", (), MEAN), *alike, part))
    return pairs


def _weighted_alike(
    means: tuple[_Mean, _Mean], members: Sequence[_Members]
) -> tuple[_Mean, _Mean] | None:
    """Two means with the same weights `w` on their members, or None if they share no member.

    Circuits of other lengths weigh their members otherwise, which alone would move a mean. A file
    does not hold how the members' errors are correlated, so a mean that had the weights `v` gets
    the largest error that it can have: its own, plus the sum of `|w - v| stderr`.
    """
    first, second = ({key: count for key, (_, count) in each.items()} for each in members)
    if first == second:
        return means
    known = [{k: m for k, m in each.items() if m[0].stderr is not None} for each in members]
    shared: list[object] = [key for key in known[0] if key in known[1]]
    if not shared:
        return None
    common = np.array([known[0][key][1] + known[1][key][1] for key in shared], np.float64)

    def moved(mean: _Mean, own: _Members) -> _Mean:
        rows = [own[key] for key in dict.fromkeys([*shared, *own])]
        rates, errors, v = np.array([(m.probability, m.stderr, count) for m, count in rows]).T
        w = np.pad(common / common.sum(), (0, len(rows) - len(shared)))
        stderr, decided_by = w @ errors, "prior"  # As if the members' errors all went together.
        if mean.stderr is not None:
            stderr = min(stderr, mean.stderr + np.abs(w - v / v.sum()) @ errors)
            decided_by = mean.decided_by
        return replace(mean, probability=w @ rates, stderr=stderr, decided_by=decided_by)

    return moved(means[0], known[0]), moved(means[1], known[1])


def shared_leakage(before: Sequence[LeakyQubit], after: Sequence[LeakyQubit]) -> list[RatePair]:
    """The leakage of the qubits that both devices have."""
    later = {each.qubit: each.measures for each in after}
    return [
        _leakage_pair(each, name, measure, later[each.qubit][name])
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
        _leakage_pair(each, name, Measure(0.0, scale * measure.stderr, "prior"), measure)
        for each in qubits
        if each.qubit in known
        for name, measure in each.measures.items()
        if name != "return"
    ]


def _leakage_pair(leaky: LeakyQubit, measure: str, before: Measure, after: Measure) -> RatePair:
    return RatePair(StepKey("leakage", "", (leaky.qubit,), measure), before, after, ("leakage", ""))


def changes(pairs: Sequence[RatePair], *, significance: float, draws: int) -> Table:
    """The pairs that differ by a t-test with Holm's weighted correction, by rising p-value.

    The few means weigh as much together as the many single rates, which would else drown them.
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
    is_mean = np.array([pair.key.role == MEAN for pair in pairs])
    weights = 1 / np.where(is_mean, is_mean.sum(), (~is_mean).sum())
    order = np.lexsort([-np.nan_to_num(np.abs(sigmas), nan=np.inf), p_values / weights])
    weight_left = np.cumsum(weights[order][::-1])[::-1]
    adjusted = np.maximum.accumulate((p_values / weights)[order] * weight_left)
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
            "operation": [pairs[row].part[0] for row in rows.tolist()],
            "phase": [pairs[row].part[1] for row in rows.tolist()],
            "name": [pairs[row].name for row in rows.tolist()],
        }
    )
