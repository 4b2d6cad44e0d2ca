"""Draws episodes of leakage, and the errors that they make."""

from typing import NamedTuple

import numpy as np

from stim_insitu._base.arrays import Bytes, Floats, Ints, offsets
from stim_insitu._base.compiled import kernel
from stim_insitu._leakage.errors import errors_while_leaked
from stim_insitu._leakage.means.chain import KINDS, transitions
from stim_insitu._leakage.rates import SPREAD, Leakage
from stim_insitu._leakage.sweep import RESET_STEP, START_STEP
from stim_insitu._leakage.timeline import OWN_ACROSS, OWN_AXIS, Timeline

# The largest float below 1: a certain leak needs a finite hazard.
_ALMOST_ONE = 1 - 2.0**-53


class Episodes(NamedTuple):
    """For each episode: its shot, the step after which it starts, and the one after which it ends.

    `last` is -1 if the qubit is still leaked at the end. Episodes are sorted by shot.
    """

    shot: Ints
    first: Ints
    last: Ints


class EpisodeSampler:
    """Samples the chains of `Leakage`. The cost of a shot grows with its episodes alone.

    An episode that has spread to a partner runs beside the partner's own chain, spreads no
    further, and ends at any reset. That is exact to first order, and is what `LeakageMeans` takes.
    """

    def __init__(self, line: Timeline, leakage: Leakage) -> None:
        table = leakage.table_for(line.num_qubits)
        leaks, returns = transitions(table)[KINDS * line.qubit + line.kind].T
        hazard = np.append(0, np.cumsum(-np.log1p(-np.minimum(leaks, _ALMOST_ONE))))
        spread = table[line.qubit, SPREAD] * (line.partner >= 0)
        self._line = line
        self._chains = (hazard, np.ascontiguousarray(returns), spread, line.partner, line.kind)
        errors = errors_while_leaked(line, leakage, np.arange(len(line)))
        starts = offsets(np.bincount(errors.cause, minlength=len(line)))
        self._errors = (starts, errors.step, errors.fields, errors.probability)

    def draw(self, shots: int, rng: np.random.Generator) -> Episodes:
        return Episodes(*_draw(shots, self._chains, rng))

    def apply(
        self, episodes: Episodes, rng: np.random.Generator, events: Bytes, flips: Bytes
    ) -> None:
        """Draws the episodes' errors into bit-packed detection events and observable flips."""
        line = self._line
        effects = (line.effects.starts, line.effects.values, line.num_detectors)
        _apply(tuple(episodes), self._errors, effects, line.kind, rng, (events, flips))

    def flags(self, episodes: Episodes, shots: int) -> Bytes:
        """For each shot, bit-packed: whether each measurement met a leaked qubit."""
        flags = np.zeros((shots, (self._line.num_measurements + 7) // 8), np.uint8)
        _flag(tuple(episodes), self._line.record, self._line.kind, flags)
        return flags


@kernel
def _goes_on(kind: Ints, step: int, last: int) -> bool:
    """Whether an episode that has passed a step takes the qubit's next one."""
    return bool(step != last and step + 1 < len(kind) and kind[step + 1] != START_STEP)


@kernel
def _draw(
    shots: int, chains: tuple[Floats, Floats, Floats, Ints, Ints], rng: np.random.Generator
) -> tuple[Ints, Ints, Ints]:
    hazard, returns, spread, partner, kind = chains
    shot_of, firsts, lasts = [0][:0], [0][:0], [0][:0]
    for shot in range(shots):
        step = -1
        while True:
            wait = hazard[step + 1] + rng.standard_exponential()
            first = np.searchsorted(hazard, wait, side="right") - 1
            if first >= len(kind):
                break
            step, last = first, -1
            while _goes_on(kind, step, last):
                step += 1
                if spread[step] > 0 and rng.random() < spread[step]:
                    other, end = partner[step], -1
                    while _goes_on(kind, other, end):
                        other += 1
                        if kind[other] == RESET_STEP or rng.random() < returns[other]:
                            end = other
                    shot_of.append(shot)
                    firsts.append(partner[step])
                    lasts.append(end)
                if rng.random() < returns[step]:
                    last = step
            shot_of.append(shot)
            firsts.append(first)
            lasts.append(last)
    return np.array(shot_of), np.array(firsts), np.array(lasts)


@kernel
def _apply(
    episodes: tuple[Ints, ...],
    errors: tuple[Ints, Ints, Ints, Floats],
    effects: tuple[Ints, Ints, int],
    kind: Ints,
    rng: np.random.Generator,
    out: tuple[Bytes, Bytes],
) -> None:
    (starts, where, fields, chance), (rows, targets, detectors) = errors, effects
    events, flips = out

    def flip(shot: int, step: int, chosen: int) -> None:
        for field in range(3):
            if chosen >> field & 1:
                for at in range(rows[3 * step + field], rows[3 * step + field + 1]):
                    if targets[at] < detectors:
                        events[shot, targets[at] >> 3] ^= 1 << (targets[at] & 7)
                    else:
                        observable = targets[at] - detectors
                        flips[shot, observable >> 3] ^= 1 << (observable & 7)

    paulis = (OWN_AXIS | OWN_ACROSS) + 1
    for episode in range(len(episodes[0])):
        shot, step, last = episodes[0][episode], episodes[1][episode], episodes[2][episode]
        flip(shot, step, int(paulis * rng.random()))
        while _goes_on(kind, step, last):
            step += 1
            for error in range(starts[step], starts[step + 1]):
                if rng.random() < chance[error]:
                    flip(shot, where[error], fields[error])
        if last >= 0:  # A reset has no effects, and so depolarizes nothing.
            flip(shot, last, int(paulis * rng.random()))


@kernel
def _flag(episodes: tuple[Ints, ...], record: Ints, kind: Ints, flags: Bytes) -> None:
    for episode in range(len(episodes[0])):
        step = episodes[1][episode]
        while _goes_on(kind, step, episodes[2][episode]):
            step += 1
            if record[step] >= 0:
                flags[episodes[0][episode], record[step] >> 3] |= 1 << (record[step] & 7)
