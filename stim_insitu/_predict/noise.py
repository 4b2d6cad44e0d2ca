"""The noise whose logical error rate is wanted, and exact samples of it."""

from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import stim

from stim_insitu._base.arguments import how_to_get_a_circuit
from stim_insitu._base.arrays import Array, Bytes, Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._base.errors import InputError, option
from stim_insitu._device.dem import dem_text_of
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._leakage.circuit.text import split_leakage, with_leakage
from stim_insitu._leakage.episodes import Episodes, EpisodeSampler
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.exclusive import hadamard
from stim_insitu._model.model import Model, Source
from stim_insitu._model.write.circuit import circuit_text_with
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
            f"{type(source).__name__}. {how_to_get_a_circuit(source)}"
        )
    require_observables(source)
    return source


def without_leakage(source: Source) -> tuple[Source, Leakage | None]:
    """The Pauli noise of a circuit or a DEM, and the leakage if any qubit leaks."""
    if not isinstance(source, stim.Circuit):
        return source, None
    plain, leakage = split_leakage(source)
    return plain, leakage if leakage is not None and len(leakage.leaky_qubits) else None


class Draws(NamedTuple):
    """Shots of some noise: the shot and the fault of each hit, the rows, and any leakage."""

    shot: Ints
    fault: Ints
    rows: Bytes
    episodes: Episodes | None


class NoiseSampler:
    """A model at given probabilities, with draws of their error if they were fitted.

    What a shot flips is a *row*: its packed detection events, then its packed observable flips.
    `symptoms` replaces what the model's symptoms flip, to try other splits within the classes.
    Its *parameters* are the faults' probabilities, and then the logarithms of the leakage's table.

    Attributes:
        deviations: Parameters by draws: samples of the fit's error. None for known noise.
        leakage: What is drawn beside the model's faults, if anything.
        fit, estimate: The fit that the noise is, if any, and its estimate of this model.
        scaled_from: The noise that this is a multiple of, channel by channel, if any.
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
        *,
        leakage: Leakage | None = None,
    ) -> None:
        require_observables(model.source)
        self.model, self.probabilities, self.deviations = model, probabilities, deviations
        self.leakage = leakage
        self.fit: FitResult | None = None
        self.estimate: Estimate | None = None
        self.scaled_from: NoiseSampler | None = None
        self.tuned: Tuned | None = None
        self.num_parameters = len(probabilities) + (0 if leakage is None else leakage.table.size)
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
            noise = NoiseSampler.of_fit(fit, fit.estimate)
            noise.tuned = source if isinstance(source, Tuned) else None
            return noise
        if isinstance(source, Model):
            return NoiseSampler(source, source.faults.prior)
        plain, leakage = without_leakage(long_source(source))
        model = Model(plain)
        return NoiseSampler(model, model.faults.prior, leakage=leakage)

    @staticmethod
    def of_fit(fit: FitResult, found: Estimate) -> "NoiseSampler":
        """The noise of one of a fit's estimates: the unrolled or the short one."""
        leaks, draws = (fit.folded.estimate if fit.folded else found).leakage, found.deviations
        if leaks is not None:
            of_leaks = leaks.deviations.reshape(leaks.rates.table.size, -1)[:, : draws.shape[1]]
            draws = np.vstack([draws, of_leaks.astype(draws.dtype)])
        leakage = None if leaks is None else leaks.rates
        noise = NoiseSampler(found.model, found.probabilities, draws, leakage=leakage)
        noise.fit, noise.estimate = fit, found
        return noise

    @property
    def unscaled(self) -> "NoiseSampler":
        """The noise as it was given or fitted."""
        return self.scaled_from or self

    @cached_property
    def leaks(self) -> EpisodeSampler | None:
        """The sampler of the leakage, if there is any."""
        if self.leakage is None:
            return None
        assert isinstance(self.model.source, stim.Circuit)
        return EpisodeSampler(Timeline(self.model.source), self.leakage)

    @cached_property
    def faults_per_shot(self) -> float:
        """The mean number of faults and leaks in a shot."""
        return float(self.totals.sum() + (self.leaks.hazards.sum() if self.leaks else 0))

    def dem(self) -> stim.DetectorErrorModel:
        """The noise as a DEM, decomposed where the prior can be. Leakage has its stand-ins."""
        if self.fit is not None and self.model.fold is None:
            return self.fit.dem
        if self.leakage is not None:
            circuit = stim.Circuit(circuit_text_with(self.model, self.probabilities))
            return stim.DetectorErrorModel(dem_text_of(with_leakage(circuit, self.leakage)))
        return stim.DetectorErrorModel(DemWriter(self.model).text(self.probabilities))

    def batch_size(self, faults_per_shot: float) -> int:
        """The most shots that are drawn at a time, to bound the memory."""
        return int(max(64, min(1 << 18, 1e7 / self.width, 1e6 / (faults_per_shot + 1))))

    def sample(self, shots: int, rng: np.random.Generator) -> tuple[Ints, Ints, Bytes]:
        """`draw` without its episodes, whose errors are in the rows all the same."""
        return self.draw(shots, rng)[:3]

    def draw(self, shots: int, rng: np.random.Generator) -> Draws:
        """Draws the exclusive channels and the leakage."""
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
        if self.leaks is None:
            return Draws(shot, fault, rows, None)
        episodes = self.leaks.draw(shots, rng)
        self.leaks.apply(episodes, rows[:, : self.event_bytes], rows[:, self.event_bytes :])
        return Draws(shot, fault, rows, episodes)

    def gradient_from_counts(self, counts: Floats, total: float) -> Floats:
        """The derivative, by each parameter, of a sum over shots, from its faults' counts.

        This is the score function: a shot adds `1 / p` for a fault that it holds, and
        `-1 / (1 - total)` for each fault of a channel that did nothing. The counts are followed by
        the leakage's own score.
        """
        counts, of_leakage = np.split(counts, [len(self.probabilities)])
        channel, chances = self.model.faults.channel, self.probabilities
        idle_count = (total - self.model.sum_by_channel(counts))[channel]
        idle_chance = 1 - self.totals[channel]
        known = (chances > 0) & (idle_chance > 1e-12)
        with np.errstate(divide="ignore", invalid="ignore"):
            of_faults = np.where(known, counts / chances - idle_count / idle_chance, 0.0)
        return np.append(of_faults, of_leakage)

    @cached_property
    def observable_draws(self) -> Array:
        """The fit's draws if several observables each need their own error bar; else none."""
        if self.deviations is None or self.model.num_observables == 1:
            return np.zeros((self.num_parameters, 0))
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
