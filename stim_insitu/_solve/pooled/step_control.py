"""Step lengths for the pooled fit, which shorten whenever the steps begin to swing."""

import numpy as np

from stim_insitu._base.arrays import Floats

_LONGEST_FALL = 2.0
# After this many steps the spreads are brought to rest, so that the rates can settle.
_FREE_STEPS = 6


class StepControl:
    """Remembers the last steps of the spreads and of the log rates."""

    def __init__(self) -> None:
        self._steps = 0
        self._reach: Floats = np.array(np.log(3.5))
        self._last_spread_step: Floats = np.array(0.0)
        self._last_change: Floats | None = None
        self._relaxation = 1.0

    @property
    def distance(self) -> float:
        """The typical change in a log rate that the last step asked for."""
        return 1.0 if self._last_change is None else min(1.0, float(self._last_change.std()))

    def spreads(self, before: Floats, wanted: Floats) -> Floats:
        """The next spreads. A level's reach is halved each time that it turns round."""
        self._steps += 1
        step = np.log(wanted / before)
        self._reach = self._reach * np.where(step * self._last_spread_step < -0.01, 0.5, 1.0)
        self._reach *= 0.6 if self._steps > _FREE_STEPS else 1.0
        self._last_spread_step = np.clip(step, -self._reach, self._reach)
        return np.asarray(before * np.exp(self._last_spread_step))

    def length(self, change: Floats) -> float:
        """The share to take of a Gauss-Newton step that changes the log rates by this much."""
        if self._last_change is not None and self._steps > 3:
            # Aitken's rule: the length at which the last two steps would have cancelled.
            turn = change - self._last_change
            best = -self._relaxation * (self._last_change @ turn) / (turn @ turn + 1e-300)
            self._relaxation = float(np.clip(best, 0.3, 1.0)) if best > 0 else 1.0
        # A rate that should rise r-fold asks for a step of r - 1, where log(r) is right.
        rise, fall = max(float(change.max()), 1.0), max(-float(change.min()), 1e-9)
        self._relaxation = min(
            self._relaxation if self._steps > 3 else 1.0,
            _LONGEST_FALL / fall,
            (1 + np.log(rise)) / rise,
        )
        self._last_change = change
        return self._relaxation
