"""Shots drawn from a fit, which come with their own observable flips."""

from dataclasses import dataclass, replace

import numpy as np

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError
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
    # At a large distance so few shots would hide a gain of 5%. There it goes on to this many
    # failures, within this many detectors.
    least_verdict_failures: int = 1000
    most_verdict_bits: int = 50_000_000
    # Post-selection must keep this share of a pilot of so many draws, or drawing takes too long.
    least_acceptance: float = 0.01
    acceptance_shots: int = 2000


SETTINGS = DrawSettings()


def accepted(shots: tuple[Bytes, Bytes], silent: Bytes) -> tuple[Bytes, Bytes]:
    """The events and flips of the shots in which no detector of the bit-packed mask fires."""
    if not silent.any():
        return shots
    passes = ~(shots[0] & silent).any(axis=1)
    return shots[0][passes], shots[1][passes]


@dataclass(frozen=True, eq=False)
class Draws:
    """Where the shots come from that need no real flips.

    Attributes:
        noise: The fit's, times `factor`.
        silent: The post-selected detectors, bit-packed. A draw in which one fires is drawn again.
        factor: How far it was raised so that the decoder fails often enough.
        failure_rate: Roughly how often that is.
        wanted: The number of shots to train on, or None to leave it to the method.
    """

    noise: FittedNoise
    silent: Bytes
    factor: float = 1.0
    failure_rate: float = 1.0
    wanted: int | None = None

    @staticmethod
    def of(
        noise: FittedNoise,
        silent: Bytes,
        decoder: CheckedDecoder,
        wanted: int | None,
        rng: np.random.Generator,
    ) -> "Draws":
        """At the least noise that makes the decoder fail often, or else at the largest."""
        if wanted is None and decoder.capabilities.slow:
            wanted = SETTINGS.slow_shots
        size = round(SETTINGS.pilot_failures / SETTINGS.least_failure_rate)
        size = size if wanted is None else min(size, wanted // 10 + 1)
        found, trial = None, Draws(noise, silent, wanted=wanted)
        while trial._keeps_enough(rng):
            events, flips = trial.sample(size, rng)
            rate = float((decoder.decode(events)[0] != flips).any(axis=1).mean())
            found = replace(trial, failure_rate=rate)
            if rate >= SETTINGS.least_failure_rate or trial.factor >= SETTINGS.largest_factor:
                break
            factor = trial.factor * SETTINGS.factor_step
            trial = replace(trial, noise=noise.raised(factor), factor=factor)
        if found is None:
            raise InputError(
                f"Post-selection keeps under {SETTINGS.least_acceptance:.0%} of the shots drawn "
                "from the fit, which is too few to tune on. Decode with the fit's DEM."
            )
        return found

    def _keeps_enough(self, rng: np.random.Generator) -> bool:
        if not self.silent.any():
            return True
        kept, _ = accepted(self.noise.sample(SETTINGS.acceptance_shots, rng), self.silent)
        return len(kept) >= SETTINGS.least_acceptance * SETTINGS.acceptance_shots

    def sample(self, shots: int, rng: np.random.Generator) -> tuple[Bytes, Bytes]:
        """The detection events and the flips of this many shots that pass post-selection."""
        parts: list[tuple[Bytes, Bytes]] = []
        while sum(len(events) for events, _ in parts) < shots:
            parts.append(accepted(self.noise.sample(shots, rng), self.silent))
        events, flips = (np.concatenate(each)[:shots] for each in zip(*parts, strict=True))
        return events, flips

    def number(self, shots: int, bits: int) -> int:
        """The shots to train on, for a method that would take so many, with so many detectors."""
        return self.wanted or min(shots, bits // self.noise.model.num_detectors + 1)

    @property
    def verdict_shots(self) -> int:
        def shots(failures: int, bits: int) -> int:
            enough = round(failures / max(self.failure_rate, 1e-2))
            return min(enough, self.number(enough, bits))

        return max(
            shots(SETTINGS.verdict_failures, SETTINGS.verdict_bits),
            shots(SETTINGS.least_verdict_failures, SETTINGS.most_verdict_bits),
        )
