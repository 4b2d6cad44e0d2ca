"""The exact likelihood of counts of flags, with its gradient and Fisher information."""

import numpy as np
from scipy.special import expit

from stim_insitu._base.arrays import Floats, Ints, Ragged, number, offsets, ranges
from stim_insitu._base.compiled import kernel
from stim_insitu._leakage.flags.counts import FlagCounts, single_reads
from stim_insitu._leakage.means.chain import KINDS, LEAK, RETURN
from stim_insitu._leakage.rates import RESET
from stim_insitu._leakage.timeline import Timeline

# The first columns of the leakage's table: those of the chain itself, which flags can show.
SEEN = RESET + 1


class Stretches:
    """The distinct stretches of steps that end at a flag, with their counts summed.

    `trials` and `flagged` have a column for a start without a flag, and one for a start with one.
    `columns` has, for each kind of step, the rate of leaking and that of returning, or -1.
    """

    def __init__(self, line: Timeline, counts: FlagCounts) -> None:
        reads = single_reads(line)
        record, qubit = line.record[reads], line.qubit[reads]
        before = counts.previous[record]
        first = np.where(before < 0, line.starts[qubit], np.roll(reads, 1))
        kinds = line.kind.astype(np.uint8).tobytes()
        spans = zip(qubit.tolist(), first.tolist(), reads.tolist(), strict=True)
        which = number((q, kinds[a:b]) for q, a, b in spans)[1]
        example = np.unique(which, return_index=True)[1]
        sizes = (reads - first)[example]
        self.qubit = qubit[example]
        self._kinds = Ragged(offsets(sizes), line.kind[ranges(first[example], sizes)])
        after_flag, again = np.where(before < 0, 0, counts.flagged[before]), counts.again[record]
        self.trials, self.flagged = np.zeros((2, len(example), 2))
        np.add.at(self.trials, which, np.c_[counts.num_shots - after_flag, after_flag])
        np.add.at(self.flagged, which, np.c_[counts.flagged[record] - again, again])
        self.columns = np.array([[LEAK.get(k, -1), RETURN.get(k, -1)] for k in range(KINDS)])

    def rate_per_step(self) -> float:
        steps = self.trials[:, 0] @ self._kinds.sizes
        return float(min((self.flagged[:, 0].sum() + 0.5) / (steps + 1), 0.5))

    def score(self, logits: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, and each qubit's gradient and Fisher information."""
        rates = expit(logits[self.qubit])
        chance, slope = _chances(self._kinds.starts, self._kinds.values, self.columns, rates)
        chance = np.clip(chance, 1e-300, 1 - 1e-15)
        slope *= (rates * (1 - rates))[:, None]
        relative = slope / (chance * (1 - chance))[..., None]
        gradient, information = np.zeros(logits.shape), np.zeros((len(logits), SEEN, SEEN))
        surplus = self.flagged - self.trials * chance
        np.add.at(gradient, self.qubit, np.einsum("sa,sak->sk", surplus, relative))
        np.add.at(
            information, self.qubit, np.einsum("sa,sak,sal->skl", self.trials, relative, slope)
        )
        value = self.flagged * np.log(chance) + (self.trials - self.flagged) * np.log1p(-chance)
        return float(value.sum()), gradient, information


@kernel
def _chances(starts: Ints, kinds: Ints, columns: Ints, rates: Floats) -> tuple[Floats, Floats]:
    """The chance to end each stretch leaked, from either state, and its derivatives."""
    chance, slope = np.zeros((len(rates), 2)), np.zeros((len(rates), 2, SEEN))
    for row in range(len(rates)):
        for state in range(2):
            leaked = float(state)
            for kind in kinds[starts[row] : starts[row + 1]]:
                up, down = columns[kind, 0], columns[kind, 1]
                leaks = rates[row, up] if up >= 0 else 0.0
                returns = rates[row, down] if down >= 0 else 0.0
                for column in range(SEEN):
                    slope[row, state, column] *= 1 - leaks - returns
                if up >= 0:
                    slope[row, state, up] += 1 - leaked
                if down >= 0:
                    slope[row, state, down] -= leaked
                leaked = leaked * (1 - returns) + (1 - leaked) * leaks
            chance[row, state] = leaked
    return chance, slope
