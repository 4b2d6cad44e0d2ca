"""Whether a tuning is kept: by the real flips where they can tell, and else by fresh draws."""

from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.progress import progress
from stim_insitu._decode.decoders import predictions
from stim_insitu._estimate.dem.choice import paired_gain
from stim_insitu._tune.tuner import Tuner, TuningProblem

FOLDS = 4


@dataclass(frozen=True)
class Comparison:
    """The decoder's mistakes on the same shots with the fit's DEM, and with a tuned one."""

    shots: int
    fit_mistakes: int
    tuned_mistakes: int
    gain: float
    gain_stderr: float

    @staticmethod
    def of(before: Bools, after: Bools) -> "Comparison":
        counts = len(before), int(before.sum()), int(after.sum())
        return Comparison(*counts, *paired_gain(before, after))


def mistakes(problem: TuningProblem, text: str, events: Bytes, flips: Bytes) -> Bools:
    """Which shots the decoder gets wrong with this DEM."""
    return np.asarray((problem.call(predictions, text, events) != flips).any(axis=1))


def cross_validate(tuner: Tuner, problem: TuningProblem) -> tuple[Bools, Floats]:
    """Which real shots fail under a DEM tuned on the other folds, and the folds' mean effects."""
    fold = problem.rng.permutation(len(problem.events)) % FOLDS
    wrong = np.zeros(len(fold), bool)

    def hold_out(index: int) -> Floats:
        held_out = fold == index
        effects = tuner.train(~held_out)
        shots = problem.events[held_out], problem.flips[held_out]
        wrong[held_out] = mistakes(problem, tuner.text(effects), *shots)
        return effects

    trained = []
    with progress("validating", total=FOLDS, unit="folds") as advance:
        for effects in problem.workers.map(hold_out, range(FOLDS)):
            trained.append(effects)
            advance(1)
    return wrong, np.mean(trained, axis=0)


def on_draws(problem: TuningProblem, untuned: str, tuned: str) -> Comparison:
    """Compares two DEMs on fresh draws. Both must be for the draws' level of noise."""
    shots = problem.draws.sample(problem.draws.verdict_shots, problem.rng)
    before, after = problem.workers.map(
        lambda text: mistakes(problem, text, *shots), [untuned, tuned]
    )
    return Comparison.of(before, after)
