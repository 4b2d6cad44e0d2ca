"""The independent Pauli errors that a leaked qubit makes."""

from typing import NamedTuple

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, Ragged, offsets
from stim_insitu._leakage.rates import DEPHASING, FLIP, PHASE, READOUT, Leakage
from stim_insitu._leakage.sweep import GATE_STEP, RESET_STEP, SWAP_STEP
from stim_insitu._leakage.timeline import OWN_ACROSS, OWN_AXIS, RESULT, Timeline

_BOTH = OWN_AXIS | OWN_ACROSS


class StepErrors(NamedTuple):
    """Independent errors. Each is a sum of one step's effects, with a bit of `fields` for each."""

    cause: Ints
    step: Ints
    fields: Ints
    probability: Floats

    def targets(self, line: Timeline) -> Ragged:
        """The detectors and observables that each flips."""
        error, field = np.nonzero(self.fields[:, None] >> np.arange(3) & 1)
        parts = line.effects.take(3 * self.step[error] + field)
        starts = offsets(np.bincount(error, minlength=len(self.step)))
        return Ragged(parts.starts[starts], parts.values).odd()


def errors_while_leaked(line: Timeline, leakage: Leakage, steps: Ints) -> StepErrors:
    """The errors of a qubit that comes to these steps leaked, sorted by that `cause`."""
    table = leakage.table_for(line.num_qubits)[line.qubit[steps]]
    kind, partner = line.kind[steps], line.partner[steps]
    swapped = 0.5 * (kind == SWAP_STEP)
    rows = [
        (steps, OWN_AXIS, np.where(kind == GATE_STEP, table[:, DEPHASING], swapped)),
        (steps, OWN_ACROSS, swapped),
        (steps, RESULT, table[:, READOUT] * (line.record[steps] >= 0)),
        (partner, OWN_AXIS, table[:, PHASE] * (partner >= 0)),
        (partner, OWN_ACROSS, table[:, FLIP] * (partner >= 0)),
        (partner, _BOTH, table[:, FLIP] * (partner >= 0)),
    ]
    chances = np.column_stack([chance for _, _, chance in rows])
    at, row = np.nonzero(chances)
    where = np.column_stack([step for step, _, _ in rows])[at, row]
    return StepErrors(steps[at], where, np.array([r[1] for r in rows])[row], chances[at, row])


def rate_of_errors(line: Timeline, errors: StepErrors) -> Ints:
    """The column of the leakage's table that is each error's probability, or -1 for none."""
    own = np.where(line.kind[errors.cause] == GATE_STEP, DEPHASING, -1)
    own = np.where(errors.fields == RESULT, READOUT, own)
    partners = np.where(errors.fields == OWN_AXIS, PHASE, FLIP)
    return np.where(errors.step == errors.cause, own, partners)


def episode_errors(
    line: Timeline, leakage: Leakage, first: int, last: int | None
) -> tuple[Floats, Ragged]:
    """One episode as independent errors: their probabilities, and the targets that each flips.

    The qubit leaks just after its step `first`, and returns just after its step `last`, or never.
    An episode that spreads from it is one of its own, which starts at the partner's step.

    >>> import stim
    >>> line = Timeline(stim.Circuit("M 0\\nDETECTOR rec[-1]\\nOBSERVABLE_INCLUDE(0) rec[-1]"))
    >>> chances, targets = episode_errors(line, Leakage.of(1, readout=0.1), 0, None)
    >>> chances.tolist(), targets.to_lists()
    ([0.1, 0.5], [[0, 1], [0, 1]])
    """
    end = int(line.starts[line.qubit[first] + 1])
    if last is not None and not first < last < end:
        raise ValueError(f"Step {last} is no later step of the qubit of step {first}.")
    during = errors_while_leaked(line, leakage, np.arange(first, (last or end - 1)) + 1)
    changes = [first] if last is None or line.kind[last] == RESET_STEP else [first, last]
    steps = np.repeat(changes, 2)
    ends = (steps, steps, np.tile([OWN_AXIS, OWN_ACROSS], len(changes)), np.full(len(steps), 0.5))
    errors = StepErrors(*(np.append(a, b) for a, b in zip(during, ends, strict=True)))
    targets = errors.targets(line)
    visible = np.flatnonzero(targets.sizes)
    return errors.probability[visible], targets.take(visible)
