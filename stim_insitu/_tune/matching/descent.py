"""Tuning for PyMatching: descending a smooth loss of the gap between the logical classes.

Much of what a matching decoder loses comes from its own approximations, and shots drawn from the
fit show that as well as real ones. So the effects are first trained on drawn shots, and the real
flips then only have to correct them.

With `m_i` the margin of shot `i` at the effects `x`, each step minimises by L-BFGS

    -sum_i log(e + (1 - 2e) sigmoid(k m_i(x))) + |x - mean|^2 / (2 spread^2)

where the sharpness `k` and the label noise `e` are fitted first. Then the shots are matched anew.
"""

import numpy as np
import stim
from scipy import optimize

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.progress import progress
from stim_insitu._decode.registry import capabilities_of
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid
from stim_insitu._predict.noise import NoiseSampler
from stim_insitu._tune.matching.effects import SharedEffects
from stim_insitu._tune.matching.gaps import Gaps, find_gaps
from stim_insitu._tune.matching.graph import MatchingGraph
from stim_insitu._tune.matching.loss import Margins, calibrate, negative_log_likelihood
from stim_insitu._tune.matching.settings import SETTINGS
from stim_insitu._tune.tuner import TuningProblem


def gap_tuner(problem: TuningProblem) -> "GapTuner | None":
    """The tuner, or None if the DEM has negative costs or its shots have no gaps."""
    correlated = capabilities_of(problem.decoder).matching_passes == 2
    graph = MatchingGraph(problem.dem, correlated=correlated)
    if not graph.is_tunable:
        return None
    tuner = GapTuner(problem, graph)
    return tuner if tuner.has_gaps else None


class GapTuner:
    """Tunes a matchable DEM on any part of the shots."""

    def __init__(self, problem: TuningProblem, graph: MatchingGraph) -> None:
        self._graph, self._shared = graph, SharedEffects(graph, detector_grid(problem.dem))
        self._events, self._flips = problem.events, problem.flips
        self._start = self._pretrain(problem.dem, problem.rng)
        self._at_start = self._gaps(self._start, self._events, self._flips)

    @property
    def has_gaps(self) -> bool:
        """False where no logical error runs between boundaries, as on a torus, or none is near."""
        return len(self._at_start) > 0

    def _gaps(self, effects: Floats, events: Bytes, flips: Bytes) -> Gaps:
        return find_gaps(self._graph, *self._shared.probabilities(effects), events, flips)

    def _pretrain(self, dem: stim.DetectorErrorModel, rng: np.random.Generator) -> Floats:
        """The effects that suit shots drawn from the DEM."""
        model = Model(dem)
        noise = NoiseSampler(
            model, np.minimum(SETTINGS.drawn_noise_factor * model.faults.prior, 0.5)
        )
        size = min(max(2 * len(self._events), SETTINGS.min_drawn_shots), SETTINGS.max_drawn_shots)
        size = min(size, SETTINGS.max_drawn_bits // dem.num_detectors + 1)
        effects = zero = np.zeros(len(self._shared))
        with progress(
            "pretraining", total=SETTINGS.pretraining_steps * size, unit="shots"
        ) as advance:
            for step in range(SETTINGS.pretraining_steps):
                events, flips = np.split(noise.sample(size, rng)[2], [noise.event_bytes], axis=1)
                gaps = self._gaps(effects, events, flips)
                if not len(gaps):
                    break
                effects = self._step(step, effects, gaps, zero, SETTINGS.pretraining_spread)
                advance(size)
        return effects

    def train(self, allowed: Bools) -> Floats:
        """The effects that suit the allowed shots. The flips of the others are not used."""
        effects, gaps = self._start, self._at_start.where(allowed[self._at_start.shot])
        narrow = np.unique(gaps.shot)
        if not len(narrow):
            return effects
        for step in range(SETTINGS.training_steps):
            if step > 0:
                gaps = self._gaps(effects, self._events[narrow], self._flips[narrow])
            effects = self._step(step, effects, gaps, self._start, SETTINGS.training_spread)
        return effects

    def _step(self, step: int, effects: Floats, gaps: Gaps, mean: Floats, spread: float) -> Floats:
        """Moves towards the posterior's mode, for a normal prior and the matchings in `gaps`."""
        sharpness, label_noise = calibrate(gaps.margins)
        close = gaps.where(sharpness * np.abs(gaps.margins) < SETTINGS.decided_log_odds)
        margins = Margins(self._graph, self._shared, close)

        def loss(scaled: Floats) -> tuple[float, Floats]:
            values, slopes = negative_log_likelihood(
                sharpness * margins.at(mean + spread * scaled), label_noise
            )
            gradient = spread * margins.gradient(sharpness * slopes) + scaled
            return float(values.sum() + scaled @ scaled / 2), gradient

        options = {"maxiter": 30, "maxcor": 8}
        found = optimize.minimize(
            loss, (effects - mean) / spread, jac=True, method="L-BFGS-B", options=options
        )
        # The mode overshoots, as other matchings take over on the way. A running mean settles.
        return np.asarray(effects + 2 / (step + 2) * (mean + spread * found.x - effects))

    def text(self, effects: Floats) -> str:
        """The DEM with these effects."""
        return self._graph.text(*self._shared.probabilities(effects))
