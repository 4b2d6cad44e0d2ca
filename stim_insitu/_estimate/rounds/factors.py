"""The factors on the shared rates of a folded model's rounds, and what they leave unexplained."""

from dataclasses import dataclass, field, replace

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats
from stim_insitu._estimate.rounds.settings import SETTINGS


@dataclass(frozen=True)
class Scatter:
    """How the rounds differ detector by detector, beyond their factors and the shot noise.

    Attributes:
        of_detectors: The relative spread of a detector's rate over the rounds, or zero if it is
            not significant.
        of_channels: The likely spread of independent channels, significant or not.
        worst_detector: A detector of the long model that is significantly and far off, if any.
        worst_ratio: How often it fired, relative to what was expected.
    """

    of_detectors: float = 0.0
    of_channels: float = 0.0
    worst_detector: int | None = None
    worst_ratio: float = 1.0

    @property
    def matters(self) -> bool:
        """Whether a fit of each round by itself would give noticeably other rates."""
        return self.of_detectors > SETTINGS.large_scatter or self.worst_detector is not None


@dataclass(frozen=True, eq=False)
class RoundFactors:
    """One entry for each of a fold's `num_rounds`.

    Attributes:
        factors: What the shared rates are multiplied by.
        smooth: The same, had no round stood out. Its mean is one, and on a steady device all are.
        stderr: The standard error of each factor, and zero where it is held at one.
        stands_out: The rounds that have a factor of their own.
        span: The number of neighbouring rounds whose smooth factors have much the same error.
    """

    factors: Floats
    smooth: Floats
    stderr: Floats
    stands_out: Bools
    span: int = 1
    scatter: Scatter = field(default_factory=Scatter)

    @staticmethod
    def steady(num_rounds: int) -> "RoundFactors":
        ones = np.ones(num_rounds)
        return RoundFactors(ones, ones, np.zeros(num_rounds), np.zeros(num_rounds, bool))

    @property
    def drifts(self) -> bool:
        return bool((self.smooth != 1).any())

    @property
    def are_alike(self) -> bool:
        """Whether every round has the shared rates, as far as the shots tell."""
        return not (self.drifts or self.stands_out.any() or self.scatter.of_detectors)

    def tied(self) -> "RoundFactors":
        """No factors and no wider error bars, but the same rounds marked."""
        return replace(RoundFactors.steady(len(self.factors)), stands_out=self.stands_out)

    @property
    def channel_scatter(self) -> Floats:
        """For each round, the relative error of one channel that the other channels lack."""
        burst = SETTINGS.burst_scatter * np.abs(1 - self.smooth / self.factors)
        return np.asarray(np.hypot(self.scatter.of_channels, burst))

    def relative_errors(self, rng: np.random.Generator, draws: int) -> Array:
        """Rounds by draws: zero-mean draws of each factor's relative error."""
        rounds = np.arange(len(self.factors))
        group = np.where(self.stands_out, -1 - rounds, rounds // self.span)
        group = np.unique(group, return_inverse=True)[1]
        signs = rng.choice(np.array([-1, 1], np.float32), (group.max() + 1, draws))
        return np.asarray(signs[group] * (self.stderr / self.factors).astype(np.float32)[:, None])
