"""The rates of a long model, from those of its short model and the factors of its rounds."""

from functools import cached_property

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Bools, Floats, Ints
from stim_insitu._estimate.estimate import Estimate, root_mean_square, summing
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._estimate.rounds.mixture import follows_factors

_CHUNK = 1 << 22
# The unrolled draws are cut to about this many numbers, but to no fewer than the solvers' fewest.
_MOST_NUMBERS, _FEWEST_DRAWS = 10_000_000, 32
# A channel's total scatters, and so does each of its Paulis by itself, taken to be half as much.
_FAULT_SCATTER = 0.5


class UnrolledRates:
    """`Rates` of the long model, whose standard errors are found without unrolling the draws.

    A long fault's error is its short fault's times its factor, plus that of the factor, plus the
    scatter of its channel about the shared rate.
    """

    def __init__(self, short: Estimate, rounds: RoundFactors) -> None:
        assert short.model.fold is not None
        self._short, self._rounds = short, rounds
        fold = short.model.fold
        self.model, short_channel, self._round = fold.unrolled()
        self._short_fault = fold.short_fault
        self._round = np.where(follows_factors(short.model)[short_channel], self._round, -1)
        self.probabilities = fold.long_probabilities(short.probabilities, rounds.factors)
        shared = short.probabilities[self._short_fault]
        self._factor = np.divide(
            self.probabilities, shared, out=np.ones(len(shared)), where=shared > 0
        )
        self.fixed: Bools = short.fixed[self._short_fault]
        self.sight = None if short.sight is None else short.sight[self._short_fault]
        seen = self.model.class_of_fault >= 0
        short_class = np.zeros(self.model.num_classes, np.int64)
        short_class[self.model.class_of_fault[seen]] = short.model.class_of_fault[
            self._short_fault[seen]
        ]
        self.saturated: Bools = short.saturated[short_class]

    @cached_property
    def _scatter(self) -> Floats:
        """The standard deviation that its channel's scatter gives each fault."""
        by_channel = np.append(self._rounds.channel_scatter, 0)[self._round]
        return np.asarray(self.probabilities * by_channel[self.model.faults.channel])

    def _by_round(self) -> sparse.csc_array:
        """Rounds by faults: the probabilities."""
        rounds: Ints = self._round[self.model.faults.channel]
        return summing(rounds, len(self._rounds.factors), self.probabilities)

    def _factor_errors(self, draws: int) -> Array:
        return self._rounds.relative_errors(np.random.default_rng(0), draws)

    def errors(self, matrix: sparse.csc_array) -> tuple[Floats, Floats]:
        """As `Estimate.errors`."""
        short, rows = self._short, sparse.csr_array(matrix)
        gathered = rows @ summing(self._short_fault, len(short.probabilities), self._factor).T
        stderr = _chunked_size(gathered, short.deviations)
        from_prior = _chunked_size(gathered, short.prior_deviations)
        if self._rounds.stderr.any():
            of_factors = _chunked_size(rows @ self._by_round().T, self._factor_errors(32))
            stderr = np.hypot(stderr, of_factors)
        if self._rounds.channel_scatter.any():
            channels = summing(self.model.faults.channel, len(self.model.channels), self._scatter)
            variance = (rows @ channels.T).power(2).sum(axis=1)
            variance += rows.power(2) @ (_FAULT_SCATTER * self._scatter) ** 2
            # The shots of a single round were not asked, so this part is the prior's.
            stderr, from_prior = (np.sqrt(part**2 + variance) for part in (stderr, from_prior))
        return stderr, from_prior

    def estimate(self) -> Estimate:
        """The same rates with draws of their own."""
        short, size = self._short, len(self.probabilities)
        draws = min(short.deviations.shape[1], max(_FEWEST_DRAWS, _MOST_NUMBERS // size))
        total, from_prior = (
            part[:, :draws][self._short_fault]
            for part in (short.deviations, short.prior_deviations)
        )
        if not self._rounds.are_alike or self._rounds.scatter.of_channels:
            self._add_rounds(total, from_prior)
        return Estimate(
            self.model,
            self.probabilities,
            total,
            from_prior,
            self.saturated,
            self.fixed,
            short.spreads,
            short.ending,
            leakage=short.leakage,
            sight=self.sight,
        )

    def _add_rounds(self, total: Array, from_prior: Array) -> None:
        """Scales the draws by the factors, and adds their error and the scatter, in place."""
        draws, channel = total.shape[1], self.model.faults.channel
        by_round, of_factors = self._by_round().T.tocsr(), self._factor_errors(draws)
        rng = np.random.default_rng(1)
        of_channels = 2 * rng.integers(0, 2, (len(self.model.channels), draws), np.int8) - 1
        step = max(1, _CHUNK // draws)
        for start in range(0, len(total), step):
            at = slice(start, start + step)
            signs = 2 * rng.integers(0, 2, total[at].shape, np.int8) - 1
            scatter = of_channels[channel[at]] + np.float32(_FAULT_SCATTER) * signs
            scatter *= self._scatter[at, None]
            for part in (total, from_prior):
                part[at] *= self._factor[at, None]
                part[at] += scatter
            total[at] += by_round[at] @ of_factors


def _chunked_size(matrix: sparse.csr_array, draws: Array) -> Floats:
    """`root_mean_square(matrix @ draws)`, without ever holding the whole product."""
    step = max(1, _CHUNK // draws.shape[1])
    starts = range(0, matrix.shape[0], step)
    return np.concatenate([root_mean_square(matrix[at : at + step] @ draws) for at in starts])
