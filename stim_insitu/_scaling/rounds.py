"""The error per round: weighted least squares of `F = ends + rounds * per_round` on the flips.

The weights are iterated, which for counted failures gives the greatest binomial likelihood. Points
that scatter more than their errors allow widen the result by the root of the reduced chi-square.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._scaling.points import Point
from stim_insitu._scaling.uncertain import Uncertain, mean_of

_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Line:
    """The flips of one series of experiments, or the mean of several such.

    Attributes:
        per_round: The flips of a round. Without `ends` they hold a share of those too.
        ends: Those of preparation and readout. None if one number of rounds was used.
        slopes: As in `Point`, but of `per_round`.
        used: The points that count.
    """

    per_round: Uncertain
    ends: Uncertain | None
    slopes: Floats
    used: tuple[Point, ...]


def _usable(points: Sequence[Point]) -> list[Point]:
    """Without saturated points, and without a single round, which has no bulk, if others do."""
    kept = [each for each in points if not each.is_saturated]
    longer = [each for each in kept if each.rounds > 1]
    if len({each.rounds for each in longer}) > 1:
        return longer
    return kept or [min(points, key=lambda each: each.rounds)]


def line_through(points: Sequence[Point]) -> Line:
    """The line of one series. With one number of rounds it passes through the origin."""
    used = _usable(points)
    rounds = np.array([each.rounds for each in used], float)
    flips = np.array([each.flips.values for each in used])
    is_apart = len(set(rounds)) > 1
    design = np.column_stack([rounds, np.ones(len(used))] if is_apart else [rounds])
    solver, misfit = np.array([1 / rounds]), 0.0
    if len(used) > 1:
        fitted = rounds * flips[:, 0].sum() / rounds.sum()
        for _ in range(_ITERATIONS):
            variances = [each.variance(x) for each, x in zip(used, fitted.tolist(), strict=True)]
            weights = np.maximum(variances, 1e-300) ** -0.5
            solver = np.linalg.pinv(design * weights[:, None]) * weights
            # No point can take all the weight by a line that passes near zero there.
            fitted = np.maximum(design @ solver @ flips[:, 0], flips[:, 0] / 2)
        residuals = (flips[:, 0] - design @ solver @ flips[:, 0]) * weights
        misfit = residuals @ residuals / max(len(used) - design.shape[1], 1)
    values = solver @ flips
    if misfit > 1:
        values = values[:, :1] + (values - values[:, :1]) * misfit**0.5
    allowed = mean_of([each.flips for each in used])
    parts = solver[0][:, None, None] * np.array([each.slopes for each in used])
    # The fits share their prior, and so much of the error of each operation's part.
    slopes = parts[:, 0].sum(0), np.linalg.norm(parts[:, 1], axis=0), np.abs(parts[:, 2].sum(0))
    return Line(
        Uncertain(np.maximum(values[0], 0), allowed.down, allowed.up),
        Uncertain(values[1], allowed.down, allowed.up) if is_apart else None,
        np.array(slopes),
        tuple(used),
    )


def mean_line(lines: Sequence[Line]) -> Line:
    """The mean over the patches and bases of one distance, each of which counts alike."""
    ends = [each.ends for each in lines if each.ends is not None]
    slopes = np.mean([each.slopes for each in lines], axis=0)
    slopes[1] = np.linalg.norm([each.slopes[1] for each in lines], axis=0) / len(lines)
    return Line(
        mean_of([each.per_round for each in lines]),
        mean_of(ends) if len(ends) == len(lines) else None,
        slopes,
        tuple(point for each in lines for point in each.used),
    )
