"""Noise as a Poisson process, the form in which the rare-event estimator varies its strength."""

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Floats, Ints, Ragged, offsets, sum_by
from stim_insitu._model.exclusive import hadamard
from stim_insitu._predict.kernels import flip
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._predict.rare.settings import SETTINGS


class PoissonNoise:
    """Noise as a Poisson number of *hits* of each symptom, which cancel in pairs.

    A symptom of weight `w = -ln(1 - 2p) / 2` is hit an odd number of times with probability `p`,
    so with the weights as rates this is exact. Exclusive channels can give negative weights. Those
    are drawn at their absolute value, and each of their hits turns the sign of the sample.

    Attributes:
        signed_rates, rates: The weight of each distinct symptom, and its absolute value.
        bits, detectors: What each symptom flips in a row, and the detectors among that.
        symptoms_at: For each detector, the symptoms that flip it.
        base: The row that faults which are all but certain flip in every shot.
    """

    def __init__(
        self, noise: NoiseSampler, bits: Ragged, merged: Ints, rates: Floats, base: Bytes
    ) -> None:
        self.noise, self.base, self._merged, self._count = noise, base, merged, len(rates)
        self._live = np.flatnonzero(rates)
        self.signed_rates = rates[self._live]
        self.rates = np.abs(self.signed_rates)
        self.sign_factor = float(np.exp((self.rates - self.signed_rates).sum()))
        self.bits = bits.take(self._live)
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
        return PoissonNoise(noise, bits, merged, np.minimum(rates, SETTINGS.max_rate), base[0])

    def rows(self, hits: Ragged) -> Bytes:
        """What each set of hits flips."""
        rows = np.tile(self.base, (len(hits), 1))
        flip(rows, hits.rows, hits.values, self.bits.starts, self.bits.values)
        return rows

    def signs(self, hits: Ragged) -> Floats:
        """The factor that turns a sample at the absolute rates into one at the signed rates."""
        turns = sum_by(hits.rows, 1.0 * (self.signed_rates[hits.values] < 0), len(hits))
        return np.asarray(self.sign_factor * (1 - 2 * (turns % 2)))

    def gradient(self, hits: Ragged, importance: Floats) -> Floats:
        """The derivative of the samples' total importance by each fault's probability."""
        by_rate = np.zeros(self._count)
        counts = sum_by(hits.values, importance[hits.rows], len(self.signed_rates))
        by_rate[self._live] = counts / self.signed_rates - importance.sum()
        return self.noise.gradient_from_rates(by_rate[self._merged])


def draw_hits(rates: Floats, shots: int, rng: np.random.Generator) -> Ragged:
    """A Poisson number of hits of each symptom, for each shot."""
    running = np.cumsum(rates)
    starts = offsets(rng.poisson(running[-1], shots))
    picks = np.searchsorted(running[:-1], rng.random(starts[-1]) * running[-1], side="right")
    return Ragged(starts, picks.astype(np.int64))
