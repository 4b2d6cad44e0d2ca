"""Noise as a Poisson process, the form in which the rare-event estimator varies its strength."""

from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Floats, Hashes, Ints, Ragged, sum_by
from stim_insitu._leakage.episodes import Episodes, draw_seeds
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.exclusive import hadamard
from stim_insitu._predict.kernels import flip
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.rare.rewrite import Lookup, lookup_of
from stim_insitu._predict.rare.settings import SETTINGS


class PoissonNoise:
    """Noise as a Poisson number of *hits* of each symptom, which cancel in pairs.

    A symptom of weight `w = -ln(1 - 2p) / 2` is hit an odd number of times with probability `p`,
    so with the weights as rates this is exact. Exclusive channels can give negative weights. Those
    are drawn at their absolute value, and each of their hits turns the sign of the sample.

    A leak at a step is one more symptom, after those of the Pauli faults. What it flips depends on
    the *seeds* of its shot, whose distribution is the same at any strength of the noise.

    Attributes:
        signed_rates, rates: The weight of each distinct symptom, and its absolute value.
        num_paulis: The number of symptoms before the leaks.
        bits, detectors: What each symptom flips in a row, and the detectors among that. For a leak
            they are the detectors beside its step, which only guide the chains' moves.
        symptoms_at: For each detector, the symptoms that have it.
        base: The row that faults which are all but certain flip in every shot.
    """

    def __init__(
        self,
        noise: NoiseSampler,
        bits: Ragged,
        merged: Ints,
        rates: Floats,
        base: Bytes,
        read: Bools,
    ) -> None:
        self.noise, self.base, self._merged, self._count = noise, base, merged, len(rates)
        self._live = np.flatnonzero(rates)
        self.num_paulis = len(self._live)
        self.signed_rates, self.bits = rates[self._live], bits.take(self._live)
        if noise.leaks is not None:
            self._steps = np.flatnonzero(noise.leaks.hazards)
            self.signed_rates = np.append(self.signed_rates, noise.leaks.hazards[self._steps])
            beside = _detectors_beside(noise.leaks.line, read).take(self._steps)
            self.bits = Ragged.concatenate([self.bits, beside])
        self.rates = np.abs(self.signed_rates)
        self.sign_factor = float(np.exp((self.rates - self.signed_rates).sum()))
        self.detectors = self.bits.where(self.bits.values < 8 * noise.event_bytes)
        self.symptoms_at = Ragged.from_pairs(
            self.detectors.values, self.detectors.rows, noise.model.num_detectors
        )

    @staticmethod
    def of(noise: NoiseSampler, read: Bools) -> "PoissonNoise | None":
        """The noise as the detectors in `read` see it, or None if it is too strong for this."""
        model = noise.model
        inverted = model.slots.inverted(noise.probabilities)
        for table, eigenvalues in noise.eigenvalues:
            # A negative eigenvalue must be due to a fault that is all but certain, and only that.
            rows = np.flatnonzero((eigenvalues < -1e-9).any(axis=1) | inverted[table].any(axis=1))
            likeliest = np.arange(table.shape[1]) == inverted[table[rows]].argmax(axis=1)[:, None]
            if (eigenvalues[rows] * hadamard(1.0 * likeliest) < -1e-9).any():
                return None
        seen = np.append(read, np.ones(8 * noise.width - len(read), bool))
        bits = noise.bits.where(seen[noise.bits.values])
        base, certain = np.zeros((1, noise.width), np.uint8), model.symptom_of_slot[inverted]
        flip(base, np.zeros_like(certain), certain, bits.starts, bits.values)
        _, example, merged = np.unique(bits.hashes(), return_index=True, return_inverse=True)
        rates = sum_by(merged, model.symptom_weights(noise.probabilities), len(example))
        bits = bits.take(example)
        rates[bits.sizes == 0] = 0
        if -rates[rates < 0].sum() > SETTINGS.max_negative_rate:
            return None
        rates = np.minimum(rates, SETTINGS.max_rate)
        return PoissonNoise(noise, bits, merged, rates, base[0], read)

    @cached_property
    def lookup(self) -> Lookup:
        """The symptoms of the Pauli faults, by the hash of what they flip."""
        return lookup_of(self.bits.hashes()[: self.num_paulis])

    def seeds(self, shots: int, rng: np.random.Generator) -> Hashes:
        """Fresh seeds for some shots. Without leakage they have no columns."""
        return draw_seeds(shots, SETTINGS.seeds if self.noise.leaks else 0, rng)

    def rows(self, hits: Ragged, seeds: Hashes | None = None) -> Bytes:
        """What each set of hits flips. Only hits of Pauli faults can do without seeds."""
        rows, split = np.tile(self.base, (len(hits), 1)), self.noise.event_bytes
        if self.noise.leaks is not None and seeds is not None:
            self.noise.leaks.apply(self._episodes(hits, seeds), rows[:, :split], rows[:, split:])
            hits = hits.where(hits.values < self.num_paulis)
        flip(rows, hits.rows, hits.values, self.bits.starts, self.bits.values)
        return rows

    def _episodes(self, hits: Ragged, seeds: Hashes) -> Episodes:
        assert self.noise.leaks is not None
        leaks = hits.where(hits.values >= self.num_paulis)
        steps = Ragged(leaks.starts, self._steps[leaks.values - self.num_paulis])
        return self.noise.leaks.episodes(steps, seeds)

    def signs(self, hits: Ragged) -> Floats:
        """The factor that turns a sample at the absolute rates into one at the signed rates."""
        turns = sum_by(hits.rows, 1.0 * (self.signed_rates[hits.values] < 0), len(hits))
        return np.asarray(self.sign_factor * (1 - 2 * (turns % 2)))

    def gradient(self, hits: Ragged, seeds: Hashes, importance: Floats) -> Floats:
        """The derivative of the samples' total importance by each parameter of the noise."""
        by_rate = np.zeros(self._count)
        counts = sum_by(hits.values, importance[hits.rows], len(self.signed_rates))
        by_rate[self._live] = (counts / self.signed_rates)[: self.num_paulis] - importance.sum()
        of_faults = self.noise.gradient_from_rates(by_rate[self._merged])
        if self.noise.leaks is None:
            return of_faults
        return np.append(of_faults, self.noise.leaks.score(self._episodes(hits, seeds), importance))


def _detectors_beside(line: Timeline, read: Bools) -> Ragged:
    """For each step, the detectors in `read` that an error there can flip."""
    size, effects = line.num_detectors, line.effects
    effects = effects.where(np.append(read, np.zeros(line.num_observables, bool))[effects.values])
    cells = np.unique(effects.rows // 3 * size + effects.values)
    return Ragged.from_pairs(cells // max(size, 1), cells % max(size, 1), len(line))
