"""A decoder's prior for one shot, given that shot's flags.

Flags show a qubit's state at its measurements, so the *stretches* of steps between them are
independent. In each, given the flags at its two ends, a forward-backward pass over the chain gives

    1 - 2 p(error) = the mean over the paths of the product of (1 - 2 chance) of the error's causes.

The causes are the steps made while leaked, and the leak and the return themselves. So each error
has its exact probability. That errors of one episode tend to come together is left out, as a DEM
cannot say it. The weights `-log(1 - 2 p) / 2` of the stretches and of the Pauli noise then add.
"""

from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    Ragged,
    find,
    label,
    offsets,
    sum_by,
)
from stim_insitu._base.compiled import kernel
from stim_insitu._leakage.errors import StepErrors, errors_while_leaked
from stim_insitu._leakage.means.chain import KINDS, transitions
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.sweep import RESET_STEP, START_STEP
from stim_insitu._leakage.timeline import OWN_ACROSS, OWN_AXIS, Timeline
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.read.dem_text import DemLines, parse_targets, target_texts
from stim_insitu._model.write.dem import sizes_text
from stim_insitu._model.write.edges import ParallelEdges
from stim_insitu._model.write.tags import head_of

# A flag that the rates rule out is believed all the same: every move has at least this chance.
_LEAST_MOVE = 1e-9
# Decoders misbehave where an error costs exactly nothing.
_MOST_LIKELY = 0.499


class FlagPrior:
    """The lines of a Pauli DEM and of the leakage's errors, with probabilities for any flags.

    A flagged result is taken as random, whatever the leakage's `readout`. A flag on a measurement
    of several qubits is shared equally among them. Spreading is left out.

    >>> line = Timeline(stim.Circuit("M 0\\nDETECTOR rec[-1]"))
    >>> prior = FlagPrior(line, Leakage.of(1, start=0.1), stim.DetectorErrorModel("error(.01) D0"))
    >>> [prior.probabilities(np.array([flag])).round(3).tolist() for flag in (False, True)]
    [[0.01], [0.499]]
    """

    def __init__(self, line: Timeline, leakage: Leakage, pauli: stim.DetectorErrorModel) -> None:
        self._line, self._pauli = line, DemLines.of(pauli, line.num_detectors)
        errors, is_change = _causes(line, leakage.replace(readout=0.5))
        targets = errors.targets(line)
        seen = np.flatnonzero(targets.where(targets.values < line.num_detectors).sizes)
        errors, is_change = StepErrors._make(each[seen] for each in errors), is_change[seen]
        row = self._add_lines(errors, targets.take(seen))

        # A stretch starts with the move after a measurement, and ends on coming to the next.
        is_first = (line.record >= 0) | (line.kind == START_STEP)
        firsts = np.flatnonzero(is_first)
        ends = np.append(firsts, len(line))[1:]
        self._opening, self._closing = line.record[firsts], np.append(line.record, -1)[ends]
        # An error made while leaked belongs to the move that brought the qubit to its step.
        move = errors.cause - ~is_change
        stretch = (np.cumsum(is_first) - 1)[move]
        entry = label(stretch, row)
        order = np.lexsort([move, entry])
        example = np.unique(entry, return_index=True)[1]
        self._rows = Ragged(
            offsets(np.bincount(stretch[example], minlength=len(ends))), row[example]
        )
        moves = transitions(leakage.table_for(line.num_qubits))[KINDS * line.qubit + line.kind]
        chances = _posterior_chances(
            (firsts, ends, self._closing >= 0, self._rows.starts, offsets(np.bincount(entry))),
            (move[order], is_change[order], errors.probability[order]),
            (moves, np.clip(moves, _LEAST_MOVE * _can_move(line), 1 - _LEAST_MOVE)),
        )
        sharing = np.append(np.bincount(line.record + 1, minlength=1)[1:], 1)
        for case, record in ((1, self._closing), (2, self._opening), (3, self._closing)):
            chances[:, case] /= sharing[record][self._rows.rows]
        weights = weight_of(np.minimum(chances, _MOST_LIKELY))
        self._gains = weights - weights[:, :1]
        self._unflagged = sum_by(self._rows.values, weights[:, 0], len(self._texts))
        self._unflagged[: len(self._pauli.texts)] += weight_of(self._pauli.probabilities)
        self._likely = np.flatnonzero(self._pauli.probabilities > 0.5)
        # Each result's own error, which a flag makes certain however many qubits share it.
        reads = np.flatnonzero(line.record >= 0)
        self._result_row = np.full(line.num_measurements, -1)
        self._result_row[line.record[reads]] = self._row_of(line.effects.take(3 * reads + 2))

    def _row_of(self, symptoms: Ragged) -> Ints:
        return np.asarray(np.append(self._row_of_key, -1)[find(self._keys, symptoms.hashes())])

    def _add_lines(self, errors: StepErrors, targets: Ragged) -> Ints:
        """Each error's line: the likeliest of the Pauli DEM with its symptom, or else a new one."""
        pauli, size = self._pauli, self._line.num_detectors
        by_chance = np.argsort(-pauli.probabilities, kind="stable")
        keys = np.append(pauli.symptoms.hashes()[by_chance], targets.hashes())
        self._keys, first = np.unique(keys, return_index=True)
        is_new = first >= len(by_chance)
        new = np.sort(first[is_new]) - len(by_chance)
        rows = np.append(by_chance, np.zeros(len(targets), np.int64))
        rows[len(by_chance) + new] = len(by_chance) + np.arange(len(new))
        self._row_of_key = rows[first]
        self._texts = pauli.texts + target_texts(targets.take(new), size)
        self._heads = [head_of(tag) for tag in pauli.tags]
        self._heads += ["error[leakage]"] * len(new)
        # Matching needs a new Y in its two parts, each split as the Pauli DEM splits it.
        both = new[errors.fields[new] == OWN_AXIS | OWN_ACROSS]
        parts = [self._row_of(self._line.effects.take(3 * errors.step[both] + k)) for k in (0, 1)]
        for row, a, b in zip(rows[len(by_chance) + both], *parts, strict=True):
            if min(a, b) >= 0 and self._texts[row].count("D") > 2:
                self._texts[row] = f"{self._texts[a]} ^ {self._texts[b]}"
        return self._row_of(targets)

    def probabilities(self, flags: Bools) -> Floats:
        """The probability of each line, given a flag for each measurement."""
        padded = np.append(flags, False)
        case = 2 * padded[self._opening] + padded[self._closing]
        weights: Floats = self._unflagged.astype(np.float64)
        _add_gains(case, self._rows.starts, self._rows.values, self._gains, weights)
        chances = np.minimum(probability_of(np.maximum(weights, 0)), _MOST_LIKELY)
        results = self._result_row[flags]
        chances[results[results >= 0]] = _MOST_LIKELY
        chances[self._likely] = 1 - chances[self._likely]
        return np.asarray(chances)

    @cached_property
    def _parallel_edges(self) -> ParallelEdges:
        size = self._line.num_detectors
        pieces, per_line = parse_targets("\n".join([*self._texts, ""]), size)
        return ParallelEdges(pieces, per_line.rows, size)

    def dem(self, probabilities: Floats, *, in_order: bool = False) -> stim.DetectorErrorModel:
        """The lines whose probability is not zero, arranged for matching unless `in_order`."""
        values, line = probabilities.tolist(), self._line
        naming, rows = "", np.flatnonzero(probabilities)
        if not in_order:
            naming, rows = self._parallel_edges.arranged(probabilities, rows)
        lines = [naming]
        lines += [f"{self._heads[k]}({values[k]!r}) {self._texts[k]}" for k in rows.tolist()]
        lines += self._pauli.declarations
        lines += sizes_text(self._pauli.declarations, line.num_detectors, line.num_observables)
        return stim.DetectorErrorModel("\n".join(lines))


def _can_move(line: Timeline) -> Floats:
    """One where the kind of a step lets a qubit leak, and where it lets it return."""
    return np.asarray(transitions(np.ones_like(Leakage.of(1).table))[line.kind])


def _causes(line: Timeline, leakage: Leakage) -> tuple[StepErrors, Bools]:
    """Every error of leakage, and whether a change of state causes it or else being leaked."""
    during = errors_while_leaked(line, leakage, np.flatnonzero(line.kind != START_STEP))
    steps = np.repeat(np.flatnonzero(line.kind != RESET_STEP), 2)
    fields = np.tile([OWN_AXIS, OWN_ACROSS], len(steps) // 2)
    changes = (steps, steps, fields, np.full(len(steps), 0.5))
    errors = StepErrors(*(np.append(a, b) for a, b in zip(during, changes, strict=True)))
    return errors, np.arange(len(errors.step)) >= len(during.step)


@kernel
def _posterior_chances(
    layout: tuple[Ints, Ints, Bools, Ints, Ints],
    causes: tuple[Ints, Bools, Floats],
    moves: tuple[Floats, Floats],
) -> Floats:
    """Each entry's probability, for each case `2 * (flag at the start) + (flag at the end)`.

    An entry is one error within one stretch. Its causes are sorted by their move.
    """
    (firsts, ends, is_seen, entries, starts), (move, is_change, chance) = layout, causes
    result = np.zeros((len(starts) - 1, 4))
    for stretch in range(len(firsts)):
        first, size = firsts[stretch], ends[stretch] - firsts[stretch]
        forward, backward = np.zeros((size + 1, 2)), np.zeros((size + 1, 2))
        for case in range(4):
            table = moves[1] if case else moves[0]
            for state in range(2):
                forward[0, state] = state == case >> 1
                backward[size, state] = state == case & 1 or not is_seen[stretch]
            for at in range(size):
                leaks, returns = table[first + at, 0], table[first + at, 1]
                forward[at + 1, 0] = forward[at, 0] * (1 - leaks) + forward[at, 1] * returns
                forward[at + 1, 1] = forward[at, 0] * leaks + forward[at, 1] * (1 - returns)
            for at in range(size - 1, -1, -1):
                leaks, returns = table[first + at, 0], table[first + at, 1]
                backward[at, 0] = backward[at + 1, 0] * (1 - leaks) + backward[at + 1, 1] * leaks
                backward[at, 1] = backward[at + 1, 0] * returns + backward[at + 1, 1] * (
                    1 - returns
                )
            total = backward[0, case >> 1]
            if total == 0:
                continue
            for entry in range(entries[stretch], entries[stretch + 1]):
                cause, stop = starts[entry], starts[entry + 1]
                # The probability to be in each state with the error made an odd number of times.
                at, odd_ok, odd_leaked = move[cause] - first, 0.0, 0.0
                while cause < stop:
                    on_change = on_stay = 0.0
                    while cause < stop and move[cause] == first + at:
                        if is_change[cause]:
                            on_change += chance[cause] * (1 - 2 * on_change)
                        else:
                            on_stay += chance[cause] * (1 - 2 * on_stay)
                        cause += 1
                    leaks, returns = table[first + at, 0], table[first + at, 1]
                    leaking = odd_ok + on_change * (forward[at, 0] - 2 * odd_ok)
                    returning = odd_leaked + on_change * (forward[at, 1] - 2 * odd_leaked)
                    odd_ok = odd_ok * (1 - leaks) + returning * returns
                    odd_leaked = odd_leaked * (1 - returns) + leaking * leaks
                    at += 1
                    odd_leaked += on_stay * (forward[at, 1] - 2 * odd_leaked)
                result[entry, case] = (
                    odd_ok * backward[at, 0] + odd_leaked * backward[at, 1]
                ) / total
    return result


@kernel
def _add_gains(case: Array, starts: Ints, rows: Ints, gains: Floats, weights: Floats) -> None:
    for stretch in range(len(case)):
        if case[stretch]:
            for entry in range(starts[stretch], starts[stretch + 1]):
                weights[rows[entry]] += gains[entry, case[stretch]]
