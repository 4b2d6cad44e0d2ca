"""Independent Pauli errors that fire each detector as often as some leakage does.

The mean of leakage's own errors would not do: those of one episode come together, and a detector
that is randomised twice fires no more than one that is randomised once. So the weights `w` of X,
Y and Z errors after each gate and measurement are fitted to leakage's exact log means `l`:

    sum of w over the errors that flip d       = -l(d) / 2,
    sum of w over those that flip both d and e = (l(d, e) - l(d) - l(e)) / 4.

The method is Richardson-Lucy iteration, which keeps weights positive. It ends on the first kind of
equation alone, since errors on one qubit cannot meet both. The passes of a loop share their
errors, so their equations are added up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, label, offsets, sum_by
from stim_insitu._leakage.errors import StepErrors
from stim_insitu._leakage.means.means import LeakageMeans
from stim_insitu._leakage.operations import X, Z
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.sweep import START_STEP
from stim_insitu._leakage.timeline import OWN_ACROSS, OWN_AXIS, Timeline


@dataclass(frozen=True)
class _Settings:
    # Leakage changes smoothly over a loop, so this many evenly spread passes stand for all.
    passes: int = 32
    # Fewer if it spreads, since a detector may then depend on all the passes before it.
    passes_if_spreading: int = 4
    # Enough to share the weight out among the pairs; the single detectors then move it little.
    sweeps_with_pairs: int = 100
    # The detection fractions are met once every weight is this close, relatively...
    tolerance: float = 1e-4
    # ...or as well as they can be after this many sweeps.
    most_sweeps: int = 1000


_SETTINGS = _Settings()


class StandIns(NamedTuple):
    """One-qubit channels, each beside an instruction, with independent errors X, Z and Y."""

    place: Ints
    before: Bools
    qubit: Ints
    probabilities: Floats


def stand_ins(line: Timeline, leakage: Leakage) -> StandIns:
    """Leakage's mean effect on the detectors, as Pauli errors."""
    spreads = leakage["spread"].any()
    chosen = _chosen_detectors(line, _SETTINGS.passes_if_spreading if spreads else _SETTINGS.passes)
    wanted = np.append(chosen, np.zeros(line.num_observables, bool))
    steps = np.unique(line.effects.rows[wanted[line.effects.values]] // 3)
    steps = steps[line.place[steps] >= 0]
    before = line.kind[steps] == START_STEP
    channel = label(line.place[steps], before.astype(np.int64), line.qubit[steps])
    example = steps[np.unique(channel, return_index=True)[1]]

    axis = line.axis[steps]
    across = np.where(axis == Z, X, Z)
    column = (3 * channel[:, None] + np.column_stack([axis, across, axis ^ across]) - 1).ravel()
    fields = np.tile([OWN_AXIS, OWN_ACROSS, OWN_AXIS | OWN_ACROSS], len(steps))
    thrice = np.repeat(steps, 3)
    flips = StepErrors(thrice, thrice, fields, np.zeros(len(fields))).targets(line)
    flips = flips.where(flips.values < line.num_detectors)

    # Equations are for detectors d <= e that an error flips. Those with d = e are the single ones.
    entry = np.flatnonzero(chosen[flips.values])
    others = flips.take(flips.rows[entry])
    d, e = flips.values[entry][others.rows], others.values
    d, e, column = d[d <= e], e[d <= e], column[flips.rows[entry][others.rows]][d <= e]
    _, first = np.unique(d * line.num_detectors + e, return_index=True)
    row = label(line.detector_place[d], e - d)
    rows = int(row.max(initial=-1)) + 1
    goal = sum_by(row[first], _joint_weights(line, leakage, d[first], e[first]), rows)
    matrix = sparse.csr_array((np.ones(len(row)), (row, column)), (rows, 3 * len(example)))

    weights = _matched(matrix, goal, np.ones(matrix.shape[1]), _SETTINGS.sweeps_with_pairs)
    single = np.unique(row[d == e])
    # An error that the pairs rule out must still be able to grow, if a detector has no other.
    weights += _SETTINGS.tolerance * weights.max(initial=0) * _SETTINGS.tolerance
    weights = _matched(matrix[single], goal[single], weights, _SETTINGS.most_sweeps)
    chances = -np.expm1(-2 * weights).reshape(-1, 3) / 2
    kept = chances.any(axis=1)
    example = example[kept]
    return StandIns(
        line.place[example], line.kind[example] == START_STEP, line.qubit[example], chances[kept]
    )


def _chosen_detectors(line: Timeline, most: int) -> Bools:
    order = np.argsort(line.detector_place, kind="stable")
    passes = np.unique(line.detector_place, return_counts=True)[1]
    share = (np.arange(most) + 0.5) / most
    picks = offsets(passes)[:-1, None] + (passes[:, None] * share).astype(np.int64)
    chosen = np.zeros(line.num_detectors, bool)
    chosen[order[picks]] = True
    return chosen


def _joint_weights(line: Timeline, leakage: Leakage, d: Ints, e: Ints) -> Floats:
    """The total weight of the errors that flip both detectors, were leakage Pauli noise."""
    sets = Ragged(2 * np.arange(len(d) + 1), np.column_stack([d, e]).ravel())
    means = LeakageMeans.of_windows(line, sets, spreading=leakage["spread"] > 0)
    _, first, second, both = means.at(leakage).log_means.reshape(-1, 4).T
    return np.asarray(np.maximum(both - first - second, 0) / 4)


def _matched(matrix: sparse.csr_array, goal: Floats, weights: Floats, sweeps: int) -> Floats:
    transposed = matrix.T.tocsr()
    uses = np.maximum(transposed @ np.ones(len(goal)), 1)
    for _ in range(sweeps):
        reached = matrix @ weights
        ratio = np.divide(goal, reached, out=np.zeros(len(goal)), where=reached > 0)
        weights = weights * (transposed @ ratio) / uses
        if (np.abs(reached - goal) <= _SETTINGS.tolerance * goal).all():
            break
    return weights
