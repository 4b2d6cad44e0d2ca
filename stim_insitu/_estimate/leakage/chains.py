"""The unknowns of each qubit's leakage, as log odds about a prior."""

import numpy as np
from scipy.special import expit, logit

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, sum_by
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._estimate.leakage.settings import SETTINGS
from stim_insitu._leakage.flags.estimate import FlagFit, settled
from stim_insitu._leakage.flags.likelihood import SEEN
from stim_insitu._leakage.rates import LEAK_COLUMNS, NAMES, SPREAD, Leakage
from stim_insitu._leakage.sweep import RESET_STEP
from stim_insitu._leakage.timeline import Timeline

# The probabilities that are always fitted. The first three are ways to leak.
FITTED = ("start", "gate", "measurement", "seepage", "partner_phase", "partner_flip")
WAYS_TO_LEAK = 3
# An error that is applied half of the time is as random as it can be.
_HIGHEST = 0.5


class Chains:
    """Unknown `len(names) * qubit + k` adds to the prior log odds of that qubit's `names[k]`.

    Args:
        stated: The leakage that the circuit carries. Its values above zero are the prior, and
            those that are not fitted are kept.
        flags: What the hardware's flags say. Their rates are the prior. Those that they settle are
            held, and have the flags' errors: they know far more than the detection events.

    Attributes:
        used: The qubits that take part in a gate or a measurement. The others do not leak.
        group: For each qubit, whether it is mostly reset (2), mostly measured (1), or neither.
        spreading: The qubits whose leakage spreads to their partners, as `stated`.
        names, columns: The probabilities that are fitted, and their places in a table. `spread`
            makes a fit several times dearer, so it is among them only if a qubit is `spreading`.
    """

    def __init__(
        self, line: Timeline, stated: Leakage | None, flags: FlagFit | None = None
    ) -> None:
        self.line, per_round = line, line.operations_per_round
        self.used: Bools = per_round > 0
        resets, reads = (
            sum_by(line.qubit, steps, line.num_qubits) > line.num_rounds / 2 + least
            for steps, least in ((line.kind == RESET_STEP, 0), (line.record >= 0, 0.5))
        )
        self.group: Ints = np.where(resets, 2, reads).astype(np.int64)
        typical = Leakage.of(
            line.num_qubits,
            **dict.fromkeys(FITTED[:WAYS_TO_LEAK], SETTINGS.typical_rate),
            seepage=1 / (SETTINGS.typical_lifetime * np.maximum(per_round, 1)),
            partner_phase=SETTINGS.typical_partner_error,
            partner_flip=SETTINGS.typical_partner_error,
        ).table
        self._table = typical if stated is None else stated.table_for(line.num_qubits)
        self._flags, self._held = flags, np.zeros(self._table.shape, bool)
        if flags is not None:
            self._table = np.hstack([flags.leakage.table[:, :SEEN], self._table[:, SEEN:]])
            self._held[:, :SEEN] = settled(flags, line)
        self.spreading: Bools = self._table[:, SPREAD] > 0
        self.names = FITTED + ("spread",) * bool(self.spreading.any())
        self.columns: Ints = np.array([NAMES.index(name) for name in self.names])
        self._free = self.used[:, None] & ~self._held[:, self.columns]
        prior = np.where(self._table > 0, self._table, typical)[:, self.columns]
        self._prior = logit(np.minimum(prior / _HIGHEST, 0.95))

    def __len__(self) -> int:
        return int(self._prior.size)

    def leakage(self, values: Floats) -> Leakage:
        table = self._table.copy()
        table[:, self.columns] = _HIGHEST * self._shares(values) * self.used[:, None]
        return Leakage(np.where(self._held, self._table, table))

    def gains(self, values: Floats, *, as_if_free: bool = False) -> Floats:
        """Each probability, differentiated by its unknown. That is zero if flags hold it."""
        shares, free = self._shares(values), self.used[:, None] if as_if_free else self._free
        return np.asarray((_HIGHEST * shares * (1 - shares) * free).ravel())

    def estimate(
        self,
        values: Floats,
        errors: tuple[Array, Array],
        shots: float,
        allowance: float,
        rng: np.random.Generator,
    ) -> LeakageEstimate:
        """The leakage, from draws of its unknowns' error and of the prior's part in that.

        The moments' noise leaves out that an episode raises many of them at once. So each qubit's
        rates are also off by the Poisson error of its number of episodes. They are off by the
        `allowance` for a wrong model too, each by itself and all together.
        """
        leakage, slopes, line = self.leakage(values), 1 - self._shares(values), self.line
        total, from_prior = np.zeros((2, *self._table.shape, errors[0].shape[1]), np.float32)
        for result, draws in zip((total, from_prior), errors, strict=True):
            result[:, self.columns] = draws.reshape(*slopes.shape, -1) * slopes[..., None]
        episodes = shots * (leakage["start"] + leakage["gate"] * np.diff(line.clock[line.starts]))
        size = np.sqrt(1 / (episodes + 1) + allowance**2)
        signs = rng.choice([-1, 1], (1 + len(size), total.shape[2]))
        total[:, LEAK_COLUMNS] += (size[:, None] * signs[1:] + allowance * signs[0])[:, None]
        if self._flags is not None:
            known, held = self._flags.log_deviations, self._held[:, :SEEN]
            known = known[..., np.arange(total.shape[2]) % known.shape[2]]
            total[self._held], from_prior[self._held] = known[held], 0
            guessed = np.nonzero(held & (self._flags.decided_by == "prior"))
            from_prior[guessed] = known[guessed]
        return LeakageEstimate(leakage, total, from_prior, line)

    def _shares(self, values: Floats) -> Floats:
        return np.asarray(expit(self._prior + values.reshape(self._prior.shape)))
