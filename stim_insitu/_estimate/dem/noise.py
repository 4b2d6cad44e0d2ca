"""Rates on a fitted model, which can be blended, raised, written and sampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes, Floats
from stim_insitu._leakage.circuit.text import leaky_text
from stim_insitu._leakage.rates import LEAK_COLUMNS, Leakage
from stim_insitu._leakage.sample import ShotSampler
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._model.write.dem import DemWriter


@dataclass(frozen=True, eq=False)
class FittedNoise:
    """A probability for each fault of a model, and the leakage beside them.

    Attributes:
        factors: If the model is the short one of a fold, the factor of each round, or None.
        extra_lines: Errors that go first in the whole DEM, to make dead detectors coin tosses.
    """

    model: Model
    probabilities: Floats
    leakage: Leakage | None = None
    factors: Floats | None = None
    extra_lines: str = ""

    def raised(self, factor: float) -> "FittedNoise":
        """With every error and leak that much likelier, until a channel fires half of the time."""
        if factor == 1:
            return self
        channels = self.model.channels
        fixed = np.array([kind.fixed for kind in channels.kinds], bool)[channels.kind]
        room = 0.5 / self.model.sum_by_channel(self.probabilities).clip(1e-300, 0.5)
        applied = np.where(fixed, 1.0, np.minimum(factor, room))[self.model.faults.channel]
        return replace(
            self, probabilities=self.probabilities * applied, leakage=self._leakage_times(factor)
        )

    def blended(self, others: Sequence[Floats]) -> "FittedNoise":
        """The mean of this noise and of other probabilities, which have no leakage."""
        return replace(
            self,
            probabilities=np.mean([self.probabilities, *others], axis=0),
            leakage=self._leakage_times(1 / (1 + len(others))),
        )

    def _leakage_times(self, factor: float) -> Leakage | None:
        if (rates := self.leakage) is None:
            return None
        table = rates.table.copy()
        table[:, LEAK_COLUMNS] = np.minimum(factor * table[:, LEAK_COLUMNS], 1)
        return Leakage(table)

    def dem_text(self) -> str:
        """The DEM of the whole experiment. Leakage enters by its Pauli stand-ins."""
        fold = self.model.fold
        if fold is None:
            return self.short_dem_text
        if self.leakage is None:
            return self.extra_lines + fold.dem_text(self.probabilities, self.factors)
        circuit = stim.Circuit(fold.circuit_text(self.probabilities, self.factors))
        model = folded_model(stim.Circuit(leaky_text(circuit, self.leakage)))
        write = model.fold.dem_text if model.fold else DemWriter(model).text
        return self.extra_lines + write(model.faults.prior)

    @cached_property
    def short_dem_text(self) -> str:
        """The DEM of the model itself, which is the short one if it is folded."""
        model, rates = self.model, self.probabilities
        if self.leakage is not None:
            model = Model(stim.Circuit(leaky_text(self._circuit, self.leakage)))
            rates = model.faults.prior
        return ("" if self.model.fold else self.extra_lines) + DemWriter(model).text(rates)

    def short(self) -> "FittedNoise":
        """The noise of a folded model's few rounds, as an experiment of their own."""
        return FittedNoise(Model(self.model.source), self.probabilities, self.leakage)

    def unrolled(self) -> "FittedNoise":
        """The same noise on a model that lists every round."""
        if (fold := self.model.fold) is None:
            return self
        rates = fold.long_probabilities(self.probabilities, self.factors)
        return replace(self, model=fold.unrolled()[0], probabilities=rates, factors=None)

    @cached_property
    def _circuit(self) -> stim.Circuit:
        return stim.Circuit(circuit_text_with(self.model, self.probabilities))

    @cached_property
    def _sampler(self) -> ShotSampler:
        return ShotSampler(self._circuit, self.leakage)

    def sample(self, shots: int, rng: np.random.Generator) -> tuple[Bytes, Bytes]:
        """Bit-packed detection events and observable flips of the model itself, leakage and all."""
        seed = int(rng.integers(2**63))
        if self.model.template is None:
            sampler = stim.DetectorErrorModel(self.short_dem_text).compile_sampler(seed=seed)
            events, flips, _ = sampler.sample(shots, bit_packed=True)
        else:
            drawn = self._sampler.batch(shots, np.random.SeedSequence(seed))
            events, flips = drawn.detection_events, drawn.observable_flips
        return np.ascontiguousarray(events), np.ascontiguousarray(flips)
