"""The noise whose logical error rate is wanted, and exact samples of its exclusive channels."""

from functools import cached_property
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Bytes, Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._base.errors import InputError, option
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._model.exclusive import hadamard
from stim_insitu._model.model import Model, Source
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._predict.kernels import draw_exclusive, flip, random_state


@runtime_checkable
class Tuned(Protocol):
    """A `TuneResult`, as far as this lower layer needs it."""

    @property
    def fit(self) -> FitResult: ...
    @property
    def dem(self) -> stim.DetectorErrorModel: ...
    @property
    def decoder(self) -> str: ...
    @property
    def improved(self) -> bool: ...


NoiseSource: TypeAlias = stim.Circuit | stim.DetectorErrorModel | FitResult | Tuned


def require_observables(source: stim.Circuit | stim.DetectorErrorModel) -> None:
    """Refuses a model that has no logical error rate."""
    if source.num_observables:
        return
    if isinstance(source, stim.Circuit):
        annotate = option("`stim-insitu annotate`", "stim_insitu.annotate")
        raise InputError(
            "The circuit has no observables, so it has no logical error rate. Add "
            f"OBSERVABLE_INCLUDE, or let {annotate} find the observables."
        )
    raise InputError(
        "The detector error model has no observables, so it has no logical error rate. Mark the "
        "errors that flip one, as in `error(0.1) D0 L0`."
    )


def long_source(source: "NoiseSource | Model | NoiseSampler") -> Source:
    """The circuit or the DEM behind some noise, with all its rounds and with observables."""
    if isinstance(source, NoiseSampler | Model):
        source = (source.model if isinstance(source, NoiseSampler) else source).source
    elif (fit := fit_in(source)) is not None:
        source = fit.folded.fold.source if fit.folded else fit.estimate.model.source
    if not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        raise InputError(
            "Expected a stim.Circuit, a stim.DetectorErrorModel or the result of fit, but got "
            f"{type(source).__name__}. To read a file, use stim.Circuit.from_file."
        )
    require_observables(source)
    return source


class NoiseSampler:
    """A model at given probabilities, with draws of their error if they were fitted.

    What a shot flips is a *row*: its packed detection events, then its packed observable flips.
    `symptoms` replaces what the model's symptoms flip, to try other splits within the classes.

    Attributes:
        deviations: Faults by draws: samples of the fit's error. None for known noise.
        tuned: The result of `tune` that the noise came from, if any.
        bits: For each symptom, the bits of a row that it flips.
        totals: The probability that each channel applies any fault.
    """

    def __init__(
        self,
        model: Model,
        probabilities: Floats,
        deviations: Array | None = None,
        symptoms: Ragged | None = None,
        tuned: Tuned | None = None,
    ) -> None:
        require_observables(model.source)
        self.model, self.probabilities, self.deviations = model, probabilities, deviations
        self.tuned = tuned
        self.event_bytes = (model.num_detectors + 7) // 8
        self.width = self.event_bytes + (model.num_observables + 7) // 8
        self.symptoms = model.symptoms if symptoms is None else symptoms
        targets = self.symptoms.values
        padding = 8 * self.event_bytes - model.num_detectors
        self.bits = Ragged(
            self.symptoms.starts, targets + padding * (targets >= model.num_detectors)
        )
        self.totals = np.minimum(model.sum_by_channel(probabilities), 1.0)
        self._first = offsets(np.bincount(model.faults.channel, minlength=len(model.channels)))

    @staticmethod
    def of(source: "NoiseSource | Model | NoiseSampler") -> "NoiseSampler":
        """The noise of a circuit, of a detector error model, or of a fit."""
        if isinstance(source, NoiseSampler):
            return source
        if (fit := fit_in(source)) is not None:
            found = fit.estimate
            tuned = source if isinstance(source, Tuned) else None
            return NoiseSampler(found.model, found.probabilities, found.deviations, tuned=tuned)
        model = source if isinstance(source, Model) else Model(long_source(source))
        return NoiseSampler(model, model.faults.prior)

    def dem(self) -> stim.DetectorErrorModel:
        """The noise as a DEM, decomposed where the prior can be."""
        return stim.DetectorErrorModel(DemWriter(self.model).text(self.probabilities))

    def batch_size(self, faults_per_shot: float) -> int:
        """The most shots that are drawn at a time, to bound the memory."""
        return int(max(64, min(1 << 18, 1e7 / self.width, 1e6 / (faults_per_shot + 1))))

    def sample(self, shots: int, rng: np.random.Generator) -> tuple[Ints, Ints, Bytes]:
        """Draws the exclusive channels: the shot and the fault of each hit, and the rows."""
        mean = shots * float(self.totals.sum())
        state, size = random_state(rng), int(mean + 6 * mean**0.5) + 16
        found = np.empty((2, 0), np.int64)
        while size > found.shape[1]:
            found = np.empty((2, size), np.int64)
            size = draw_exclusive(
                self._first, self.totals, self.probabilities, shots, state.copy(), found
            )
        shot, fault = found[0, :size], found[1, :size]
        rows = np.zeros((shots, self.width), np.uint8)
        flip(rows, shot, self.model.symptom_of_fault[fault], self.bits.starts, self.bits.values)
        return shot, fault, rows

    def gradient_from_counts(self, counts: Floats, total: float) -> Floats:
        """The derivative, by each probability, of a sum over shots, from its faults' counts.

        This is the score function: a shot adds `1 / p` for a fault that it holds, and
        `-1 / (1 - total)` for each fault of a channel that did nothing.
        """
        channel, chances = self.model.faults.channel, self.probabilities
        idle_count = (total - self.model.sum_by_channel(counts))[channel]
        idle_chance = 1 - self.totals[channel]
        known = (chances > 0) & (idle_chance > 1e-12)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(known, counts / chances - idle_count / idle_chance, 0.0)

    @cached_property
    def observable_draws(self) -> Array:
        """The fit's draws if several observables each need their own error bar; else none."""
        if self.deviations is None or self.model.num_observables == 1:
            return np.zeros((len(self.probabilities), 0))
        return self.deviations

    @cached_property
    def eigenvalues(self) -> list[tuple[Ints, Floats]]:
        """For the channels of each rank, their slots and their eigenvalues."""
        slots, rank = self.model.slots, self.model.channels.rank
        flat = sum_by(slots.of_fault, self.probabilities, slots.size)
        flat[slots.first] += 1 - self.totals
        tables = [slots.first[rank == r, None] + np.arange(1 << r) for r in np.unique(rank)]
        return [(table, hadamard(flat[table])) for table in tables]

    def gradient_from_rates(self, by_rate: Floats) -> Floats:
        """Turns a derivative by each symptom's weight into one by each fault's probability."""
        by_slot, result = by_rate[self.model.symptom_of_slot], np.zeros(self.model.slots.size)
        for table, eigenvalues in self.eigenvalues:
            values = by_slot[table]
            values[:, 0] = 0
            inverse = 1 / np.where(np.abs(eigenvalues) > 1e-6, eigenvalues, np.inf)
            spread = hadamard(hadamard(values) * inverse) / table.shape[1]
            result[table] = spread - spread[:, :1]
        return np.asarray(result[self.model.slots.of_fault])
