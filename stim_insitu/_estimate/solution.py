"""What a solver is given, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.estimate import Estimate


class Experiment(NamedTuple):
    """A model, with the counts of its shots."""

    plan: Plan
    counts: Counts


@dataclass(frozen=True, eq=False)
class Solution:
    """For each experiment, its rates and how well they agree with its counts.

    Attributes:
        warm_start: What the same solver needs to go on from here, once there are more shots.
    """

    fits: list[tuple[Estimate, Agreement]]
    warm_start: object = None
