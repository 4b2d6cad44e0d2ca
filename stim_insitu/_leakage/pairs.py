"""The pairs of detectors that tell leakage from Pauli noise."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Ints, Ragged, scramble
from stim_insitu._leakage.sweep import RESET_STEP, START_STEP
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model

# Sycamore's qubits stay leaked for 2 to 9 rounds, so this shows most of each decay.
DEFAULT_ROUNDS = 8
_MOST_CONTROLS = 3000


class Pairs(NamedTuple):
    """The arguments of `Windows`, and the `copies` and `stride` of `LeakageMeans`."""

    detectors: Ragged
    copies: Ints
    stride: int


def distant_pairs(
    line: Timeline, model: Model, *, rounds: int = DEFAULT_ROUNDS, across_resets: bool = False
) -> Pairs:
    """The pairs that see errors on one qubit at most `rounds` apart, but share no class.

    The model's Pauli channels leave these uncorrelated. Under a fold, each pair of the body is
    listed once, with as many copies as lie within the shot.

    Args:
        line: The timeline of the long circuit.
        model: Its model, folded or not.
        across_resets: Also list pairs with a reset of the qubit between them, which only leakage
            that resets do not clear can correlate.

    >>> import stim
    >>> circuit = stim.Circuit("M(0.1) 0\\nREPEAT 3 {\\nM(0.1) 0\\nDETECTOR rec[-1] rec[-2]\\n}")
    >>> distant_pairs(Timeline(circuit), Model(circuit)).detectors.to_lists()
    [[0, 2]]
    """
    size = line.num_detectors
    period = model.fold.period if model.fold else Period(size, 0, 1)
    step, detector = line.effects.rows // 3, line.effects.values
    step, detector = step[detector < size], detector[detector < size]
    breaks = (line.kind == START_STEP) | ((line.kind == RESET_STEP) & (not across_resets))
    # A *touch* is a detector on a qubit between two breaks, with its first and last step.
    keys, first, which = np.unique(
        np.cumsum(breaks)[step] * size + detector, return_index=True, return_inverse=True
    )
    last = np.zeros(len(keys), np.int64)
    np.maximum.at(last, which, step)
    order = np.argsort(first)
    stretch, detector = np.divmod(keys[order], max(size, 1))
    first, last = step[first[order]], last[order]

    # Touches are now in order of time. Each is paired with the later ones within its reach.
    reach = line.clock[last] + (rounds - 1) * line.operations_per_round[line.qubit[last]]
    ends = np.minimum(
        np.searchsorted(line.clock[first], reach, "right"),
        np.searchsorted(stretch, stretch, "right"),
    )
    listed = (detector < period.end) | (detector >= period.end + period.cut)
    found = [np.zeros(0, np.int64)]
    touches = np.arange(len(first))
    for apart in range(1, int((ends - touches).max(initial=0))):
        touches = touches[touches + apart < ends[touches]]
        kept = touches[listed[touches] | listed[touches + apart]]
        a, b = detector[kept], detector[kept + apart]
        found.append((np.minimum(a, b) * size + np.maximum(a, b))[a != b])
    a, b = np.divmod(np.unique(np.concatenate(found)), max(size, 1))
    keep = (a < period.end) | (a >= period.end + period.cut)
    keep[keep] = ~_share_a_class(model, a[keep], b[keep], period)
    a, b = a[keep], b[keep]
    in_body = (a >= period.start) & (a < period.end)
    room = (size - 1 - b) // max(period.detectors, 1) + 1
    copies = np.where(in_body, np.minimum(period.copies, room), 1)
    if period.detectors:
        # The last detectors may be of another kind, or in another order, than those of the body.
        before_tail = (period.end + period.cut - 1 - b) // period.detectors + 1
        copies = np.where(in_body, np.clip(before_tail, 1, copies), 1)
    pairs = Ragged(2 * np.arange(len(a) + 1), np.column_stack([a, b]).ravel())
    return Pairs(pairs, copies, period.detectors)


def with_controls(pairs: Pairs, model: Model, num_detectors: int) -> Pairs:
    """These pairs, and some that are as far apart in time but mostly share no qubit.

    Those tell leakage from noise that changes from shot to shot. Each is a listed pair with its
    second detector moved to an earlier one, by a hash, so that all machines choose the same.
    """
    a, b = pairs.detectors.values.reshape(-1, 2).T
    period = model.fold.period if model.fold else Period(num_detectors, 0, 1)
    keys = scramble(a * num_detectors + b)
    chosen = np.argsort(keys, kind="stable")[:_MOST_CONTROLS]
    other = (
        b[chosen]
        - 1
        - (keys[chosen] % np.maximum(b - a - 1, 1)[chosen].astype(np.uint64)).astype(np.int64)
    )
    codes = a[chosen] * num_detectors + other
    keep = (other > a[chosen]) & ~np.isin(codes, a * num_detectors + b)
    keep[keep] = ~_share_a_class(model, a[chosen][keep], other[keep], period)
    codes, first = np.unique(codes[keep], return_index=True)
    values = np.append(pairs.detectors.values, np.column_stack(np.divmod(codes, num_detectors)))
    copies = np.append(pairs.copies, pairs.copies[chosen][keep][first])
    return Pairs(Ragged(2 * np.arange(len(copies) + 1), values), copies, pairs.stride)


def _share_a_class(model: Model, a: Ints, b: Ints, period: Period) -> Bools:
    """Whether some class of the long model holds both of its detectors `a` and `b`, for a < b."""
    classes, size = model.classes, model.num_detectors
    holds = sparse.csr_array(
        (np.ones(len(classes.values)), classes.values, classes.starts), (len(classes), size)
    )
    together = (holds.T @ holds).tocoo()
    shift = np.where(a >= period.end + period.cut, period.cut, 0)
    a, b = a - shift, b - shift
    known = together.row.astype(np.int64) * size + together.col
    return np.asarray((b < size) & np.isin(a * size + b, known))
