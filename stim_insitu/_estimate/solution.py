"""What a solver is given, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import Agreement
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.leakage.part import LeakyPart
from stim_insitu._estimate.rounds.factors import RoundFactors


class Experiment(NamedTuple):
    """A model, with the counts of its shots and, if it is folded, how its rounds differ.

    `leakage` is there if that is to be fitted.
    """

    plan: Plan
    counts: Counts
    rounds: RoundFactors | None = None
    leakage: LeakyPart | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """For each experiment, its rates and how well they agree with its counts.

    Attributes:
        warm_start: What the same solver needs to go on from here, once there are more shots.
    """

    fits: list[tuple[Estimate, Agreement]]
    warm_start: object = None
