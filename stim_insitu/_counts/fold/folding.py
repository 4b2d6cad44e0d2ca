"""How the counts of a long experiment are summed over its periods."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Ints
from stim_insitu._base.errors import option
from stim_insitu._model.fold.period import Period

FOLD_CHOICES = ("auto", "on", "off")


@dataclass(frozen=True)
class Folding:
    """Where the periods lie among the parity sets.

    The sets are in dictionary order, so the long model's are those of the head, then those of the
    body once for each copy, then those of the tail. Folded counts hold the body's sum over all
    copies, and apart from it a few single copies at each end.

    Attributes:
        head_sets: The number of sets whose first detector comes before the body.
        body_sets: The number whose first detector is in one copy of the body.
        end_copies: The number of single copies at each end. The copies between are the *middle*.
    """

    period: Period
    head_sets: int
    body_sets: int
    end_copies: int

    @property
    def body(self) -> slice:
        """The body's place among the short model's sets."""
        return slice(self.head_sets, self.head_sets + self.body_sets)

    @property
    def cut_sets(self) -> int:
        """How many more sets the long model has than the short one."""
        return (self.period.copies - 1) * self.body_sets

    @property
    def middle_copies(self) -> int:
        return self.period.copies - 2 * self.end_copies

    @property
    def middle(self) -> range:
        """The middle's place among the long model's sets."""
        start = self.head_sets + self.end_copies * self.body_sets
        return range(start, start + self.middle_copies * self.body_sets)

    def follows_from(self, other: "Folding | None") -> bool:
        """Whether counts folded as `other`, or not at all, hold all that this folding keeps."""
        if other is None or not other.middle:
            return True
        inside = self.middle.start <= other.middle.start and other.middle.stop <= self.middle.stop
        return inside and other.body_sets % self.body_sets == 0

    def split(self, odd: Ints, end_odd: Ints) -> tuple[Ints, Ints, Ints]:
        """The long model's counts before the middle, the middle's sum, and those after it."""
        first, last = np.split(end_odd, 2)
        return (
            np.concatenate([odd[: self.body.start], first]),
            odd[self.body] - end_odd.reshape(-1, self.body_sets).sum(axis=0),
            np.concatenate([last, odd[self.body.stop :]]),
        )

    def join(self, before: Ints, middle: Ints, after: Ints) -> tuple[Ints, Ints]:
        """The inverse of `split`: the counts of the short model's sets, and of the end copies."""
        size = self.end_copies * self.body_sets
        end_odd = np.concatenate([before[self.head_sets :], after[:size]])
        body = middle + end_odd.reshape(-1, self.body_sets).sum(axis=0)
        return np.concatenate([before[: self.head_sets], body, after[size:]]), end_odd

    def refold(self, odd: Ints, end_odd: Ints, other: "Folding | None") -> tuple[Ints, Ints]:
        """Counts in this folding, from those in one that it follows from."""
        if other is not None:
            before, middle, after = other.split(odd, end_odd)
            # With all but one copy cut out of it, a middle is like any other stretch of sets.
            odd = np.concatenate([before, middle if other.middle else middle[:0], after])
        cut = 0 if other is None else max(0, len(other.middle) - other.body_sets)
        before, inside, after = np.split(odd, [self.middle.start, self.middle.stop - cut])
        return self.join(before, inside.reshape(-1, self.body_sets).sum(axis=0), after)


def fold_option(value: str) -> str:
    """How a message names a value of the option `fold`."""
    return option(f"--fold {value}", f'fold="{value}"')
