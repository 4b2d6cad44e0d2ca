"""Tuning for any decoder: one Newton step on its chance of success under jittered priors.

A decoder that only gives answers has no gap, but a shot that it gets right under most small changes
of the DEM has a wide one. So every shot is decoded under a fixed design of changes, and how its
success varies with them stands in for a gradient.

With `x_j` the changes over their variance, `y_ij` the success of shot `i` under them, and `e` the
label noise, the shot's score is `s_i = (1 - 2e) mean_j(y_ij x_j) / (e + (1 - 2e) mean_j(y_ij))`.
Under a normal prior of mean `u` and unit variance, the step is `(S^T S + I)^-1 (u + sum_i s_i)`.
The draws' step has `u = 0`, and is the `u` of the real shots.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
import stim
from scipy import sparse
from scipy.special import expit, logit

from stim_insitu._base.arrays import Bools, Bytes, Floats, Ints, label
from stim_insitu._base.progress import progress
from stim_insitu._decode.decoders import predictions, reweighed_predictions
from stim_insitu._decode.registry import capabilities_of
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._tune.design import indicators
from stim_insitu._tune.tuner import TuningProblem


@dataclass(frozen=True)
class SearchSettings:
    """The constants of the search. `benchmarks/tune_safety.py` measures what they achieve."""

    # The dimension of the search. Each direction costs two priors for the decoder. On Sycamore at
    # distance 3, 12 directions gave three quarters of the gain of 64.
    directions: int = 16
    # It draws this many shots, or fewer if those would hold more detectors than this, or if
    # the model is tiny.
    drawn_shots: int = 60_000
    drawn_bits: int = 8_000_000
    draws_per_error: int = 1000
    # These many changes are tried on all shots, and the rest only on those whose answer moved.
    screening_trials: int = 4
    # A decoder that takes new weights is compiled once for this many, which keeps threads busy.
    trials_at_once: int = 7
    # The changes' standard deviation grows until the draws that move are this share of the failing.
    radii: tuple[float, ...] = (1.0, 2.0, 4.0)
    least_moved: float = 0.3
    # No single shot is trusted further than this: the decoder's answer may be right by luck.
    label_noise: float = 0.2
    # The prior standard deviation, in log odds, of an effect that is shared by:
    slope_sigma: float = 0.1  # all errors, in proportion to their log odds,
    pieces_sigma: float = 0.3  # the errors of as many pieces,
    size_sigma: float = 0.1  # those of as many detectors,
    role_sigma: float = 0.15  # those of one role,
    site_sigma: float = 0.5  # those of one site,
    place_sigma: float = 0.1  # and those that flip a detector at one place, in any round.


SETTINGS = SearchSettings()


def _shared_effects(dem: stim.DetectorErrorModel) -> sparse.csr_array:
    """How far each effect, standard normal beforehand, moves the log odds of each error."""
    # A fit writes an error once for each tag that causes it, and decoders add those lines up.
    model = Model(dem.without_tags())
    assert model.lines is not None
    line, chances = model.faults.channel, np.clip(model.faults.prior, 1e-300, 0.5)
    targets = model.lines.symptoms.take(line)
    detectors = targets.where(targets.values < model.num_detectors)
    # Errors that differ only in their observables move apart: the flips alone can tell them apart.
    logical = targets.where(targets.values >= model.num_detectors).hashes()
    site = label(model.channels.site[line], np.unique(logical, return_inverse=True)[1])
    grid = detector_grid(dem)
    place = np.arange(model.num_detectors) if grid is None else label(*grid.T[:-1])
    centred = logit(chances) - np.average(logit(chances), weights=chances)
    cells = (detectors.rows, place[detectors.values])
    blocks = [
        indicators(np.zeros_like(line), SETTINGS.slope_sigma * centred),
        indicators(model.lines.line_pieces.sizes[line], SETTINGS.pieces_sigma),
        indicators(detectors.sizes, SETTINGS.size_sigma),
        indicators(model.channels.role[line], SETTINGS.role_sigma),
        indicators(site, SETTINGS.site_sigma),
        sparse.csr_array(
            (np.full(len(cells[0]), SETTINGS.place_sigma), cells), (len(line), len(place))
        ),
    ]
    return sparse.csr_array(sparse.hstack(blocks))


def _directions(effects: sparse.csr_array, chances: Floats, rng: np.random.Generator) -> Floats:
    """The mixtures of effects that move the likelier errors most, by subspace iteration."""
    basis = rng.standard_normal((effects.shape[1], min(SETTINGS.directions, effects.shape[1])))
    for _ in range(8):
        basis = np.linalg.qr(effects.T @ (np.sqrt(chances)[:, None] * (effects @ basis)))[0]
    return np.asarray(effects @ basis)


class SearchTuner:
    """Tunes any DEM for any decoder, on draws and on any part of the real shots."""

    def __init__(self, problem: TuningProblem) -> None:
        dem, rng, model = problem.dem, problem.rng, Model(problem.dem)
        self._problem, self._model = problem, model
        self._writer, self._chances = DemWriter(model), model.faults.prior
        self._log_odds_per_effect = _directions(_shared_effects(dem), self._chances, rng)
        size = self._log_odds_per_effect.shape[1]
        # Orthogonal changes, each with its opposite, so that no direction leaks into another.
        axes = (
            np.linalg.qr(rng.standard_normal((SETTINGS.directions, size)))[0]
            * SETTINGS.directions**0.5
        )
        self._design = np.stack([axes, -axes], axis=1).reshape(-1, size)

        draws, most = problem.draws, SETTINGS.draws_per_error * len(self._chances)
        drawn = draws.sample(
            draws.number(min(SETTINGS.drawn_shots, most), SETTINGS.drawn_bits), rng
        )
        events, flips = map(np.vstack, zip((problem.events, problem.flips), drawn, strict=True))
        with progress("tuning", total=None, unit="models") as self._advance:
            self._shots, self._scores = self._score(events, flips)

    def _answers(self, trials: Floats, events: Bytes) -> Bytes:
        """The decoder's predictions under each row of effects."""
        problem, size = self._problem, 1
        reweighs = capabilities_of(problem.decoder).reweighable is not None
        if reweighs:
            size = min(ceil(len(trials) / problem.workers.count), SETTINGS.trials_at_once)

        def answers_from(start: int) -> Bytes:
            if not reweighs:
                return problem.call(predictions, self.text(trials[start]), events)[None]
            some = trials[start : start + size]
            by_line = np.zeros((len(some), len(self._model.channels)))
            by_line[:, self._model.faults.channel] = [self._probabilities(each) for each in some]
            return problem.call(reweighed_predictions, str(problem.dem), by_line, events)

        answers = []
        for answer in problem.workers.map(answers_from, range(0, len(trials), size)):
            answers.append(answer)
            self._advance(len(answer))
        return np.concatenate(answers)

    def _score(self, events: Bytes, flips: Bytes) -> tuple[Ints, Floats]:
        """The shots whose answer moves with the prior, and their scores."""
        drawn, first = slice(len(self._problem.events), None), SETTINGS.screening_trials
        for radius in SETTINGS.radii:
            design = radius * self._design
            screened = self._answers(design[:first], events)
            moves = np.ptp(screened, axis=0).any(axis=1)
            failures = (screened[0] != flips)[drawn].any(axis=1).sum()
            if moves[drawn].sum() > SETTINGS.least_moved * failures:
                break
        moved = np.flatnonzero(moves)
        answers = np.vstack([screened[:, moved], self._answers(design[first:], events[moved])])
        right, noise = (answers == flips[moved]).all(axis=2).T, SETTINGS.label_noise
        chance = noise + (1 - 2 * noise) * right.mean(axis=1, keepdims=True)
        return moved, (1 - 2 * noise) * (right @ design) / (len(design) * radius**2 * chance)

    def train(self, allowed: Bools) -> Floats:
        """The effects that suit the allowed shots. The flips of the others are not used."""
        is_real = self._shots < len(allowed)
        real = self._scores[is_real][allowed[self._shots[is_real]]]
        effects = np.zeros(real.shape[1])
        for scores in (self._scores[~is_real], real):
            curvature = scores.T @ scores + np.eye(len(effects))
            effects = np.linalg.solve(curvature, effects + scores.sum(axis=0))
        return effects

    def _probabilities(self, effects: Floats, factor: float = 1.0) -> Floats:
        change = self._log_odds_per_effect @ effects + np.log(factor)
        moved = np.minimum(expit(logit(self._chances) + change), 0.499)
        return np.where(self._chances < 0.499, moved, self._chances)

    def text(self, effects: Floats, factor: float = 1.0) -> str:
        """The DEM with these effects. An error that is not the rarer outcome stays as it is."""
        return self._writer.text(self._probabilities(effects, factor))
