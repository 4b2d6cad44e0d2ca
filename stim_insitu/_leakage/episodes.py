"""Draws episodes of leakage, and the errors that they make.

A shot has a Poisson number of *leaks* at each step, at the hazard `-log(1 - a)`. A leak starts an
episode unless its qubit is leaked already, which gives the chain exactly. All that follows (the
errors, the spreading, the return) is a fixed function of the shot's *seeds*. So a leak is one more
kind of fault, and a Markov chain can move it, or redraw a few of its steps and keep the rest.
"""

from typing import NamedTuple

import numpy as np

from stim_insitu._base.arrays import Array, Bytes, Floats, Hashes, Ints, Ragged, offsets, sum_by
from stim_insitu._base.compiled import kernel
from stim_insitu._leakage.errors import StepErrors, errors_while_leaked, rate_of_errors
from stim_insitu._leakage.means.chain import KINDS, LEAK, RETURN, transitions
from stim_insitu._leakage.rates import NAMES, SPREAD, Leakage
from stim_insitu._leakage.sweep import RESET_STEP, START_STEP
from stim_insitu._leakage.timeline import OWN_ACROSS, OWN_AXIS, Timeline

# A certain leak needs a finite hazard.
_ALMOST_ONE = 1 - 1e-12
# What a step draws random numbers for. Its errors follow these.
_RETURNS, _SPREADS, _DEPOLARIZES, _FIRST_ERROR = range(4)
_NUM_RATES = len(NAMES)


class Episodes(NamedTuple):
    """For each episode: its shot, the step after which it starts, and the one after which it ends.

    Attributes:
        last: -1 if the qubit is still leaked at the end.
        source: The step that it spread from, or -1.
        leaks: For each shot, the steps of its leaks.
        seeds: A row for each shot. A step takes its random numbers from column `step % columns`.
    """

    shot: Ints
    first: Ints
    last: Ints
    source: Ints
    leaks: Ragged
    seeds: Hashes


class EpisodeSampler:
    """Samples the chains of `Leakage`. The cost of a shot grows with its episodes alone.

    An episode that has spread to a partner runs beside the partner's own chain, spreads no
    further, and ends at any reset. That is exact to first order, and is what `LeakageMeans` takes.

    Attributes:
        hazards: The mean number of leaks at each step of the `line`.
    """

    def __init__(self, line: Timeline, leakage: Leakage) -> None:
        table = leakage.table_for(line.num_qubits)
        leaks, returns = transitions(table)[KINDS * line.qubit + line.kind].T
        self.line, self._table = line, table.ravel()
        self.hazards: Floats = -np.log1p(-np.minimum(leaks, _ALMOST_ONE))
        spread = table[line.qubit, SPREAD] * (line.partner >= 0)
        self._chains = (np.ascontiguousarray(returns), spread, line.partner, line.kind)
        errors = errors_while_leaked(line, leakage, np.arange(len(line)))
        # An error that flips nothing would only cost time, and add noise to the score.
        flips = (line.effects.sizes.reshape(-1, 3) > 0) @ (1 << np.arange(3))
        is_seen = errors.fields & flips[errors.step] > 0
        errors = StepErrors._make(column[is_seen] for column in errors)
        starts = offsets(np.bincount(errors.cause, minlength=len(line)))
        self._errors = (starts, errors.step, errors.fields, errors.probability)
        self._rate_of_error = rate_of_errors(line, errors)
        self._rate_of_leak, self._rate_of_return = (
            np.array([columns.get(kind, -1) for kind in range(KINDS)]) for columns in (LEAK, RETURN)
        )

    def draw(self, shots: int, rng: np.random.Generator) -> Episodes:
        return self.episodes(draw_hits(self.hazards, shots, rng), draw_seeds(shots, 1, rng))

    def episodes(self, leaks: Ragged, seeds: Hashes) -> Episodes:
        """What comes of these leaks and seeds."""
        return Episodes(*_follow(leaks.starts, leaks.values, seeds, self._chains), leaks, seeds)

    def apply(self, episodes: Episodes, events: Bytes, flips: Bytes) -> None:
        """Adds the episodes' errors to bit-packed detection events and observable flips."""
        line = self.line
        effects = (line.effects.starts, line.effects.values, line.num_detectors)
        _apply(episodes[:4], episodes.seeds, self._errors, effects, line.kind, (events, flips))

    def flags(self, episodes: Episodes) -> Bytes:
        """For each shot, bit-packed: whether each measurement met a leaked qubit."""
        flags = np.zeros((len(episodes.seeds), (self.line.num_measurements + 7) // 8), np.uint8)
        _flag(episodes[:4], self.line.record, self.line.kind, flags)
        return flags

    def score(self, episodes: Episodes, weights: Floats) -> Floats:
        """The derivative of a weighted sum over shots by the logarithm of each entry of the table.

        This is the score function: a draw of chance `p` adds `(happened - p) / (1 - p)`. The
        entries are flattened, and those that are exactly 1 get no derivative.
        """
        line, leaks, table = self.line, episodes.leaks, self._table
        can_leak = np.flatnonzero(self.hazards)
        hits = sum_by(leaks.values, weights[leaks.rows], len(line))[can_leak]
        entry = _NUM_RATES * line.qubit[can_leak] + self._rate_of_leak[line.kind[can_leak]]
        by_hazard = hits / self.hazards[can_leak] - weights.sum()
        sums = sum_by(entry, by_hazard * table[entry], len(table))
        rates = (line.qubit, self._rate_of_return, self._rate_of_error)
        _score(episodes[:4], episodes.seeds, weights, self._chains, self._errors, rates, sums)
        return np.divide(sums, 1 - table, out=np.zeros(len(table)), where=table < 1)


def draw_hits(rates: Floats, shots: int, rng: np.random.Generator) -> Ragged:
    """For each shot, a Poisson number of hits of each index, at its rate."""
    running = np.cumsum(rates)
    total = running[-1] if len(rates) else 0.0
    starts = offsets(rng.poisson(total, shots))
    picks = np.searchsorted(running[:-1], rng.random(starts[-1]) * total, side="right")
    return Ragged(starts, picks.astype(np.int64))


def draw_seeds(shots: int, columns: int, rng: np.random.Generator) -> Hashes:
    return rng.integers(0, 2**64, (shots, columns), np.uint64)


@kernel
def _uniform(seeds: Hashes, shot: int, source: int, step: int, use: int) -> float:
    """A number from 0 to 1 that is a hash of its arguments (SplitMix64)."""
    z = seeds[shot, step % seeds.shape[1]] + np.uint64(source + 1) * np.uint64(0xD1342543DE82EF95)
    z += np.uint64(16 * step + use) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def _goes_on(kind: Ints, step: int, last: int) -> bool:
    """Whether an episode that has passed a step takes the qubit's next one."""
    return bool(step != last and step + 1 < len(kind) and kind[step + 1] != START_STEP)


@kernel
def _follow(
    starts: Ints, leaks: Ints, seeds: Hashes, chains: tuple[Floats, Floats, Ints, Ints]
) -> tuple[Ints, Ints, Ints, Ints]:
    returns, spread, partner, kind = chains
    shots, firsts, lasts, sources = [0][:0], [0][:0], [0][:0], [0][:0]
    for shot in range(len(seeds)):
        step = -1
        while True:
            first = len(kind)
            for at in range(starts[shot], starts[shot + 1]):
                if step < leaks[at] < first:
                    first = leaks[at]
            if first == len(kind):
                break
            step, last = first, -1
            while _goes_on(kind, step, last):
                step += 1
                if spread[step] > 0 and _uniform(seeds, shot, -1, step, _SPREADS) < spread[step]:
                    other, end = partner[step], -1
                    while _goes_on(kind, other, end):
                        other += 1
                        drawn = _uniform(seeds, shot, step, other, _RETURNS)
                        if kind[other] == RESET_STEP or drawn < returns[other]:
                            end = other
                    shots.append(shot)
                    firsts.append(partner[step])
                    lasts.append(end)
                    sources.append(step)
                if _uniform(seeds, shot, -1, step, _RETURNS) < returns[step]:
                    last = step
            shots.append(shot)
            firsts.append(first)
            lasts.append(last)
            sources.append(-1)
    return np.array(shots), np.array(firsts), np.array(lasts), np.array(sources)


@kernel
def _apply(
    episodes: tuple[Ints, ...],
    seeds: Hashes,
    errors: tuple[Ints, Ints, Ints, Floats],
    effects: tuple[Ints, Ints, int],
    kind: Ints,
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
        source = episodes[3][episode]
        flip(shot, step, int(paulis * _uniform(seeds, shot, source, step, _DEPOLARIZES)))
        while _goes_on(kind, step, last):
            step += 1
            for error in range(starts[step], starts[step + 1]):
                use = _FIRST_ERROR + error - starts[step]
                if _uniform(seeds, shot, source, step, use) < chance[error]:
                    flip(shot, where[error], fields[error])
        if last >= 0:  # A reset has no effects, and so depolarizes nothing.
            flip(shot, last, int(paulis * _uniform(seeds, shot, source, last, _DEPOLARIZES)))


@kernel
def _score(
    episodes: tuple[Ints, ...],
    seeds: Hashes,
    weights: Floats,
    chains: tuple[Floats, Floats, Ints, Ints],
    errors: tuple[Ints, Ints, Ints, Floats],
    rates: tuple[Ints, Ints, Array],
    sums: Floats,
) -> None:
    """Adds `weight * (happened - p)` for each draw within an episode to the entry of its `p`."""
    (returns, spread, _, kind), (starts, _, _, chance) = chains, errors
    qubit, rate_of_return, rate_of_error = rates
    for episode in range(len(episodes[0])):
        shot, step, last = episodes[0][episode], episodes[1][episode], episodes[2][episode]
        source, weight, row = episodes[3][episode], weights[shot], _NUM_RATES * qubit[step]
        while weight != 0 and _goes_on(kind, step, last):
            step += 1
            if returns[step] > 0 and (source < 0 or kind[step] != RESET_STEP):
                sums[row + rate_of_return[kind[step]]] += weight * ((step == last) - returns[step])
            if spread[step] > 0 and source < 0:
                happened = _uniform(seeds, shot, source, step, _SPREADS) < spread[step]
                sums[row + SPREAD] += weight * (happened - spread[step])
            for error in range(starts[step], starts[step + 1]):
                if rate_of_error[error] >= 0:
                    use = _FIRST_ERROR + error - starts[step]
                    happened = _uniform(seeds, shot, source, step, use) < chance[error]
                    sums[row + rate_of_error[error]] += weight * (happened - chance[error])


@kernel
def _flag(episodes: tuple[Ints, ...], record: Ints, kind: Ints, flags: Bytes) -> None:
    for episode in range(len(episodes[0])):
        step = episodes[1][episode]
        while _goes_on(kind, step, episodes[2][episode]):
            step += 1
            if record[step] >= 0:
                flags[episodes[0][episode], record[step] >> 3] |= 1 << (record[step] & 7)
