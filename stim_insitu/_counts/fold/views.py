"""Folded counts read on the same copies: at the first, summed over all, and at the last.

Inclusion-exclusion cancels shot noise only between sets that were counted on the same shots and
copies. A body class has supersets in the head and subsets in the tail, so their counts are needed
summed over the body's shifts too. Each is a shift of a body set, and so its sum is that set's sum,
with a few single copies added at one end and taken away at the other.
"""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Ints, Ragged
from stim_insitu._base.errors import InputError
from stim_insitu._counts.fold.folding import Folding, fold_option
from stim_insitu._counts.parities import Parities
from stim_insitu._model.fold.period import Period


class NotPeriodicError(InputError):
    """A short model whose parity sets do not repeat as its classes do."""


@dataclass(frozen=True, eq=False)
class Shifts:
    """The body's sets, and their shifts by a few periods among the short model's other sets.

    Attributes:
        sets: By the number of periods, from `-reach` to `reach`, the index of each body set so
            shifted. It is -1 if that shift, or a smaller one, is no set of the short model.
    """

    folding: Folding
    sets: dict[int, Ints]

    @staticmethod
    def of(parities: Parities, classes: Ragged, period: Period) -> "Shifts":
        start, size = period.start, period.detectors
        first, last = classes.values[classes.starts[:-1]], classes.values[classes.starts[1:] - 1]
        near = (first < start + size) & (last >= start)
        periods = (np.concatenate([first[near], last[near]]) - start) // size
        reach = int(np.abs(periods).max(initial=0))
        head, stop = np.searchsorted(parities.first, [start, start + size]).tolist()
        if head == stop:
            raise NotPeriodicError(
                "The model cannot be counted over its rounds, because no fault flips the "
                f"detectors that repeat. Count the shots with {fold_option('off')}."
            )
        sets = {0: np.arange(head, stop)}
        for step in (*range(1, reach + 1), *range(-1, -reach - 1, -1)):
            nearer = sets[step - 1 if step > 0 else step + 1]
            sets[step] = np.where(nearer >= 0, parities.shifted(head, stop, step * size), -1)
        touching = classes.rows[(classes.values >= start) & (classes.values < start + size)]
        periodic = np.zeros(len(parities) + 1, bool)
        periodic[np.concatenate(list(sets.values()))] = True
        if not periodic[parities.of_class[touching]].all():
            raise NotPeriodicError(
                "The model cannot be counted over its rounds, because its largest classes are "
                "read through other detectors from round to round. Count the shots with "
                f"{fold_option('off')}."
            )
        return Shifts(Folding(period, head, stop - head, min(reach + 1, period.copies // 2)), sets)

    def views(self, odd: Ints, end_odd: Ints) -> tuple[Ints, Ints, Ints]:
        """The odd counts of each set at shift 0, summed over all shifts, and at the last shift.

        An entry that no row needs, and that was not counted, is the set's own count rescaled.
        """
        folding, copies = self.folding, self.folding.period.copies
        ends = end_odd.reshape(-1, folding.body_sets)

        def single(copy: int) -> Ints:
            """The body's sets at one copy, which may lie in the head or the tail."""
            if copy < 0:
                return odd[self.sets[copy]]
            if copy >= copies:
                return odd[self.sets[copy - copies + 1]]
            if copy < folding.end_copies:
                return np.asarray(ends[copy])
            if copy >= copies - folding.end_copies:
                return np.asarray(ends[copy - copies])
            return np.asarray(odd[folding.body] - ends.sum(axis=0))  # A middle of one copy.

        head = odd.copy()
        head[folding.body] //= copies
        body, tail = head * copies, head.copy()
        for step, sets in self.sets.items():
            total = odd[folding.body].copy()
            for copy in range(min(step, 0), max(step, 0)):
                total += np.sign(step) * (single(copy + copies) - single(copy))
            found = sets >= 0
            body[sets[found]] = total[found]
            head[sets[found]] = single(step)[found]
            tail[sets[found]] = single(step + copies - 1)[found]
        return head, body, tail
