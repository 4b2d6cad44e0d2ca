"""Shots drawn from a fit, which come with their own observable flips."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._decode.decoders import CheckedDecoder
from stim_insitu._estimate.dem.noise import FittedNoise


@dataclass(frozen=True)
class DrawSettings:
    """The constants of the draws. They were chosen on Sycamore's X experiments and simulations."""

    # Hardware that refutes a Pauli model fails more often than that model does.
    unexplained_factor: float = 1.3
    # Draws teach through their failures, so the noise is raised in steps until these are common.
    least_failure_rate: float = 0.02
    factor_step: float = 1.25
    largest_factor: float = 30.0
    # A factor is judged on as many shots as would show this many failures.
    pilot_failures: int = 20
    # A slow decoder gets this many shots for training, and as many for the verdict.
    slow_shots: int = 3000
    # Else the verdict takes the shots that hold this many failures, which gives it a standard
    # error of about 1%, unless they would hold more detectors than this.
    verdict_failures: int = 4000
    verdict_bits: int = 12_000_000


SETTINGS = DrawSettings()


@dataclass(frozen=True, eq=False)
class Draws:
    """Where the shots come from that need no real flips.

    Attributes:
        noise: The fit's, times `factor`.
        factor: How far it was raised so that the decoder fails often enough.
        failure_rate: Roughly how often that is.
        wanted: The number of shots to train on, or None to leave it to the method.
    """

    noise: FittedNoise
    factor: float = 1.0
    failure_rate: float = 1.0
    wanted: int | None = None

    @staticmethod
    def of(
        noise: FittedNoise, decoder: CheckedDecoder, wanted: int | None, rng: np.random.Generator
    ) -> "Draws":
        """At the least noise that makes the decoder fail often, or else at the largest."""
        if wanted is None and decoder.capabilities.slow:
            wanted = SETTINGS.slow_shots
        size = round(SETTINGS.pilot_failures / SETTINGS.least_failure_rate)
        size = size if wanted is None else min(size, wanted // 10 + 1)
        factor = 1.0
        while True:
            raised = noise.raised(factor)
            events, flips = raised.sample(size, rng)
            rate = float((decoder.decode(events)[0] != flips).any(axis=1).mean())
            if rate >= SETTINGS.least_failure_rate or factor >= SETTINGS.largest_factor:
                return Draws(raised, factor, rate, wanted)
            factor *= SETTINGS.factor_step

    def sample(self, shots: int, rng: np.random.Generator) -> tuple[Bytes, Bytes]:
        return self.noise.sample(shots, rng)

    def number(self, shots: int, bits: int) -> int:
        """The shots to train on, for a method that would take so many, with so many detectors."""
        return self.wanted or min(shots, bits // self.noise.model.num_detectors + 1)

    @property
    def verdict_shots(self) -> int:
        enough = round(SETTINGS.verdict_failures / max(self.failure_rate, 1e-2))
        return min(enough, self.number(enough, SETTINGS.verdict_bits))
