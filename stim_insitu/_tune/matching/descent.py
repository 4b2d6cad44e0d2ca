"""Tuning for PyMatching: descending a smooth loss of the gap between the logical classes.

Much of what a matching decoder loses comes from its own approximations, and shots drawn from the
fit show that as well as real ones. So the effects are first trained on drawn shots, and the real
flips then only have to correct them.
"""

import numpy as np
import stim
from scipy import optimize

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.progress import progress
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid
from stim_insitu._predict.noise import Noise
from stim_insitu._tune.levels import Levels
from stim_insitu._tune.matching.gaps import Gaps, find_gaps
from stim_insitu._tune.matching.graph import Graph
from stim_insitu._tune.matching.loss import Margins, calibrate, surprise

DRAWN_STEPS, _REAL_STEPS = 10, 2
# The shots drawn for a step: twice the real ones, within these limits and a limit on their bits.
FEWEST_DRAWN, _MOST_DRAWN, _MOST_DRAWN_BITS = 20_000, 50_000, 12_000_000
# Hardware fails more often than its Pauli model, and louder noise gives more close calls.
_LOUDER = 1.3
# The factors on the levels' spreads.
_DRAWN_SPREAD, _REAL_SPREAD = 1.6, 0.9
# A shot beyond these log odds is left out of a step, since it would add next to no gradient.
_DECIDED = 6.0


class Descent:
    """Tunes a matchable DEM on any part of the shots."""

    method = "gap"

    def __init__(
        self,
        dem: stim.DetectorErrorModel,
        graph: Graph,
        events: Bytes,
        flips: Bytes,
        rng: np.random.Generator,
    ) -> None:
        self._graph, self._levels = graph, Levels(graph, detector_grid(dem))
        self._events, self._flips = events, flips
        self._start = self._rehearse(dem, rng)
        self._at_start = self._gaps(self._start, events, flips)

    @property
    def has_rivals(self) -> bool:
        """False where no logical error runs between boundaries, as on a torus, or none is near."""
        return len(self._at_start) > 0

    def _gaps(self, effects: Floats, events: Bytes, flips: Bytes) -> Gaps:
        return find_gaps(self._graph, *self._levels.probabilities(effects), events, flips)

    def _rehearse(self, dem: stim.DetectorErrorModel, rng: np.random.Generator) -> Floats:
        """The effects that suit shots drawn from the DEM."""
        model = Model(dem)
        noise = Noise(model, np.minimum(_LOUDER * model.faults.prior, 0.5))
        size = min(max(2 * len(self._events), FEWEST_DRAWN), _MOST_DRAWN)
        size = min(size, _MOST_DRAWN_BITS // dem.num_detectors + 1)
        effects = none = np.zeros(len(self._levels))
        with progress("rehearsing", total=DRAWN_STEPS * size, unit="shots") as advance:
            for step in range(DRAWN_STEPS):
                events, flips = np.split(noise.sample(size, rng)[2], [noise.event_bytes], axis=1)
                gaps = self._gaps(effects, events, flips)
                if not len(gaps):
                    break
                effects = self._step(step, effects, gaps, none, _DRAWN_SPREAD)
                advance(size)
        return effects

    def train(self, allowed: Bools) -> Floats:
        """The effects that suit the allowed shots. No other shot's flips have a say."""
        effects, gaps = self._start, self._at_start.where(allowed[self._at_start.shot])
        near = np.unique(gaps.shot)
        for step in range(_REAL_STEPS if len(near) else 0):
            if step:
                gaps = self._gaps(effects, self._events[near], self._flips[near])
            effects = self._step(step, effects, gaps, self._start, _REAL_SPREAD)
        return effects

    def _step(self, step: int, effects: Floats, gaps: Gaps, mean: Floats, spread: float) -> Floats:
        """Moves towards the posterior's mode, for a normal prior and the matchings in `gaps`."""
        sharpness, doubt = calibrate(gaps.margins)
        close = gaps.where(sharpness * np.abs(gaps.margins) < _DECIDED)
        margins = Margins(self._graph, self._levels, close)

        def loss(scaled: Floats) -> tuple[float, Floats]:
            values, slopes = surprise(sharpness * margins.at(mean + spread * scaled), doubt)
            gradient = spread * margins.slope(sharpness * slopes) + scaled
            return float(values.sum() + scaled @ scaled / 2), gradient

        options = {"maxiter": 30, "maxcor": 8}
        found = optimize.minimize(
            loss, (effects - mean) / spread, jac=True, method="L-BFGS-B", options=options
        )
        # The mode overshoots, as other matchings take over on the way. A running mean settles.
        return np.asarray(effects + 2 / (step + 2) * (mean + spread * found.x - effects))

    def text(self, effects: Floats) -> str:
        """The DEM with these effects."""
        return self._graph.text(*self._levels.probabilities(effects))
