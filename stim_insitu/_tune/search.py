"""Tuning for any decoder: one Newton step on its chance of success under jittered priors.

A decoder that only gives answers has no gap, but a shot that it gets right under most small changes
of the DEM has a wide one. So every shot is decoded under a fixed design of changes, and how its
success varies with them stands in for a gradient.
"""

import numpy as np
import stim
from scipy import sparse
from scipy.special import expit, logit

from stim_insitu._base.arrays import Bools, Bytes, Floats, label
from stim_insitu._base.progress import progress
from stim_insitu._decode.decoders import DecoderLike, compile_decoder
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._tune.levels import indicators

DIRECTIONS = 64
# These many changes are tried on all shots, and the rest only on those whose answer moved.
_SCREENS = 8
# No single shot is trusted further than this: the decoder's answer may be right by luck.
_DOUBT = 0.2
# The prior standard deviation of each level's effects, in units of log odds.
_SPREADS = {"slope": 0.1, "pieces": 0.3, "size": 0.1, "shape": 0.15, "site": 0.5, "place": 0.1}


def _shared_effects(model: Model, dem: stim.DetectorErrorModel) -> sparse.csr_array:
    """How far each effect, standard normal beforehand, moves the log odds of each error."""
    assert model.lines is not None
    line, chances = model.faults.channel, np.clip(model.faults.prior, 1e-300, 0.5)
    targets = model.lines.symptoms.take(line)
    detectors = targets.where(targets.values < model.num_detectors)
    # Errors that differ only in their observables move apart: the flips alone can weigh them.
    logical = targets.where(targets.values >= model.num_detectors).hashes()
    site = label(model.channels.site[line], np.unique(logical, return_inverse=True)[1])
    grid = detector_grid(dem)
    place = np.arange(model.num_detectors) if grid is None else label(*grid.T[:-1])
    centred = logit(chances) - np.average(logit(chances), weights=chances)
    cells = (detectors.rows, place[detectors.values])
    blocks = [
        indicators(0 * line, _SPREADS["slope"] * centred),
        indicators(model.lines.line_pieces.sizes[line], _SPREADS["pieces"]),
        indicators(detectors.sizes, _SPREADS["size"]),
        indicators(model.channels.role[line], _SPREADS["shape"]),
        indicators(site, _SPREADS["site"]),
        sparse.csr_array(
            (np.full(len(cells[0]), _SPREADS["place"]), cells), (len(line), len(place))
        ),
    ]
    return sparse.csr_array(sparse.hstack(blocks))


def _directions(effects: sparse.csr_array, chances: Floats, rng: np.random.Generator) -> Floats:
    """The mixtures of effects that move the likelier errors most, by subspace iteration."""
    basis = rng.standard_normal((effects.shape[1], min(DIRECTIONS, effects.shape[1])))
    for _ in range(8):
        basis = np.linalg.qr(effects.T @ (np.sqrt(chances)[:, None] * (effects @ basis)))[0]
    return np.asarray(effects @ basis)


class Search:
    """Tunes any DEM for any decoder, on any part of the shots."""

    method = "search"

    def __init__(
        self,
        dem: stim.DetectorErrorModel,
        decoder: DecoderLike,
        events: Bytes,
        flips: Bytes,
        rng: np.random.Generator,
    ) -> None:
        model = Model(dem)
        self._writer, self._chances = DemWriter(model), model.faults.prior
        self._moves = _directions(_shared_effects(model, dem), self._chances, rng)
        size = self._moves.shape[1]
        # Orthogonal changes, each with its opposite, so that no direction leaks into another.
        axes = np.linalg.qr(rng.standard_normal((DIRECTIONS, size)))[0] * DIRECTIONS**0.5
        design = np.stack([axes, -axes], axis=1).reshape(-1, size)
        self._shots = np.arange(len(events))
        answers: list[Bytes] = []
        with progress("tuning", total=len(design), unit="models") as advance:
            for effects in design:
                trial = compile_decoder(decoder, stim.DetectorErrorModel(self.text(effects)))
                answers.append(trial.decode(events[self._shots])[0])
                if len(answers) == _SCREENS:
                    self._shots = np.flatnonzero(np.ptp(answers, axis=0).any(axis=1))
                    answers = [each[self._shots] for each in answers]
                advance(1)
        right = (np.array(answers) == flips[self._shots]).all(axis=2).T
        chance = _DOUBT + (1 - 2 * _DOUBT) * right.mean(axis=1, keepdims=True)
        self._scores = (1 - 2 * _DOUBT) * (right @ design) / len(design) / chance

    def train(self, allowed: Bools) -> Floats:
        """The effects that suit the allowed shots. No other shot's flips have a say."""
        scores = self._scores[allowed[self._shots]]
        curvature = scores.T @ scores + np.eye(scores.shape[1])
        return np.asarray(np.linalg.solve(curvature, scores.sum(axis=0)))

    def text(self, effects: Floats) -> str:
        """The DEM with these effects. An error that is not the rarer outcome stays as it is."""
        moved = np.minimum(expit(logit(self._chances) + self._moves @ effects), 0.499)
        return self._writer.text(np.where(self._chances < 0.499, moved, self._chances))
