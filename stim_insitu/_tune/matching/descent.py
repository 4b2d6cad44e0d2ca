"""Tuning for PyMatching: descending a smooth loss of the gap between the logical classes.

Much of what a matching decoder loses comes from its own approximations, and shots drawn from the
fit show that as well as real ones. So the effects are first trained on drawn shots, and the real
flips then only have to correct them.

With `m_i` the margin of shot `i` at the effects `x`, each step minimises by L-BFGS

    -sum_i log(e + (1 - 2e) sigmoid(k m_i(x))) + |x - mean|^2 / (2 spread^2)

where the sharpness `k` and the label noise `e` are fitted first. Then new shots are drawn.
"""

import numpy as np
from scipy import optimize

from stim_insitu._base.arrays import Bools, Floats
from stim_insitu._base.progress import progress
from stim_insitu._decode.registry import capabilities_of
from stim_insitu._model.rounds import detector_grid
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
    """Tunes a matchable DEM on draws, and on any part of the real shots.

    Attributes:
        has_gaps: False where no logical error runs between boundaries, as on a torus, or none is
            near.
    """

    def __init__(self, problem: TuningProblem, graph: MatchingGraph) -> None:
        self._graph, self._shared = graph, SharedEffects(graph, detector_grid(problem.dem))
        self._events, self._flips, self.has_gaps = problem.events, problem.flips, False
        self._start = self._pretrain(problem)
        self._real: Gaps | None = None
        if self.has_gaps and len(problem.events):
            chances = self._shared.probabilities(self._start)
            self._real = find_gaps(graph, *chances, problem.events, problem.flips, problem.workers)

    def _pretrain(self, problem: TuningProblem) -> Floats:
        """The effects that suit the draws."""
        draws, shared = problem.draws, self._shared.raised(problem.draws.factor)
        most = min(SETTINGS.drawn_shots, SETTINGS.draws_per_effect * len(shared))
        total = draws.number(most, SETTINGS.drawn_bits)
        shares = 1 + np.arange(SETTINGS.pretraining_steps)
        sizes = np.ceil(total * shares / shares.sum()).astype(int).tolist()
        zero: Floats = np.zeros(len(shared))
        effects = zero
        with progress("pretraining", total=sum(sizes), unit="shots") as advance:
            for step, size in enumerate(sizes):
                shots = draws.sample(size, problem.rng)
                chances = shared.probabilities(effects)
                gaps = find_gaps(self._graph, *chances, *shots, problem.workers)
                if not len(gaps):
                    break
                self.has_gaps = True
                mode, _ = self._mode(shared, effects, gaps, zero, SETTINGS.pretraining_spread)
                # The mode overshoots, as other matchings take over. A running mean settles.
                effects = effects + 2 / (step + 2) * (mode - effects)
                advance(size)
        return effects

    def train(self, allowed: Bools) -> Floats:
        """The effects that suit the allowed shots. The flips of the others are not used."""
        start = self._start
        if self._real is None or not len(gaps := self._real.where(allowed[self._real.shot])):
            return start
        mode, saved = self._mode(self._shared, start, gaps, start, SETTINGS.training_spread)
        if saved < SETTINGS.gross_share:
            return start + SETTINGS.training_damping * (mode - start)
        # The flips contradict the fit, so go all the way and match the shots again there.
        narrow = np.unique(gaps.shot)
        chances = self._shared.probabilities(mode)
        gaps = find_gaps(self._graph, *chances, self._events[narrow], self._flips[narrow])
        second, _ = self._mode(self._shared, mode, gaps, start, SETTINGS.training_spread)
        return (mode + 2 * second) / 3

    def _mode(
        self, shared: SharedEffects, effects: Floats, gaps: Gaps, mean: Floats, spread: float
    ) -> tuple[Floats, float]:
        """The posterior's mode for these matchings, and the share of the loss that it saves."""
        sharpness, label_noise = calibrate(gaps.margins)
        close = gaps.where(sharpness * np.abs(gaps.margins) < SETTINGS.decided_log_odds)
        margins = Margins(self._graph, shared, close)

        def loss(scaled: Floats) -> tuple[float, Floats]:
            values, slopes = negative_log_likelihood(
                sharpness * margins.at(mean + spread * scaled), label_noise
            )
            gradient = spread * margins.gradient(sharpness * slopes) + scaled
            return float(values.sum() + scaled @ scaled / 2), gradient

        options = {"maxiter": 30, "maxcor": 8}
        first = (effects - mean) / spread
        found = optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=options)
        return np.asarray(mean + spread * found.x), 1 - found.fun / max(loss(first)[0], 1e-300)

    def text(self, effects: Floats, factor: float = 1.0) -> str:
        """The DEM with these effects."""
        return self._graph.text(*self._shared.raised(factor).probabilities(effects))
