"""The significant differences between two devices."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stim_insitu._base.table import Table
from stim_insitu._device.steps import Key, KindMean, Step, by_key, partners


class Pair(NamedTuple):
    """One rate, as two devices have it."""

    key: Key
    before: Step | KindMean
    after: Step | KindMean


def shared_steps(before: Sequence[Step], after: Sequence[Step]) -> list[Pair]:
    later = by_key(after)
    return [
        Pair(key, step, other)
        for key, steps in by_key(before).items()
        for step, other in zip(
            steps, partners([step.prior for step in steps], later.get(key, [])), strict=True
        )
        if other
    ]


def shared_kinds(
    steps: tuple[Sequence[Step], Sequence[Step]],
    before: Sequence[KindMean],
    after: Sequence[KindMean],
) -> list[Pair]:
    """The kinds whose means are over the same channels in both, and so can be compared."""
    first, second = Counter[Key](), Counter[Key]()
    for channels, own in zip((first, second), steps, strict=True):
        for step in own:
            channels[step.key] += step.channels
    unlike = {key[:2] for key in first.keys() | second.keys() if first[key] != second[key]}
    later = {(kind.instruction, kind.tag): kind for kind in after}
    return [
        Pair(Key(*name, (), "all"), kind, later[name])
        for kind in before
        if (name := (kind.instruction, kind.tag)) in later and name not in unlike
    ]


def changes(pairs: Sequence[Pair], *, significance: float, draws: int) -> Table:
    """The pairs that Holm's method finds to differ, the surest first."""
    from scipy.special import stdtr

    before, after = np.array([(p.before.probability, p.after.probability) for p in pairs]).T
    errors = np.array([(p.before.stderr, p.after.stderr) for p in pairs], np.float64).T
    # The error of a log rate grows as the rate falls, so each scale alone can overstate a change.
    logs = np.abs(np.log(after / before)) / (np.hypot(*(errors / [before, after])) + 1e-12)
    plain = np.abs(after - before) / (np.hypot(*errors) + 1e-300)
    sigmas = np.minimum(logs, plain) * np.sign(after - before)
    # Each standard error is itself the root mean square of so many draws.
    p_values = 2 * stdtr(draws, -np.abs(sigmas))
    saturated = np.isnan(errors).sum(axis=0)
    p_values = np.select([saturated == 1, saturated == 2], [0.0, 1.0], p_values)
    order = np.lexsort([-np.nan_to_num(np.abs(sigmas), nan=np.inf), p_values])
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    rows = order[adjusted <= significance]
    keys = [pairs[row].key for row in rows.tolist()]
    return Table(
        {
            **{name: [key[k] for key in keys] for k, name in enumerate(Key._fields)},
            "qubits": [[q if isinstance(q, int) else list(q) for q in key.qubits] for key in keys],
            "before": before[rows],
            "before_stderr": errors[0, rows],
            "before_decided_by": [pairs[row].before.decided_by for row in rows.tolist()],
            "after": after[rows],
            "after_stderr": errors[1, rows],
            "after_decided_by": [pairs[row].after.decided_by for row in rows.tolist()],
            "ratio": after[rows] / before[rows],
            "sigmas": sigmas[rows],
            "p_value": adjusted[: len(rows)],
        }
    )
