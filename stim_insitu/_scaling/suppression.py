"""Λ, by least squares of `log(error per round) = constant - log(Λ) * distance / 2`, and its budget.

An operation's *sensitivity* is `d log(1/Λ) / d log(p)` when all its rates grow together, and its
share is that over the sum for all operations. If `1/Λ` is a weighted sum of the operations' rates,
the shares are its terms.
"""

from collections.abc import Sequence

import numpy as np

from stim_insitu._base.arrays import Floats
from stim_insitu._base.table import Table
from stim_insitu._model.operations import OPERATIONS
from stim_insitu._predict.long.extrapolate import slope_of
from stim_insitu._scaling.levels import Level
from stim_insitu._scaling.uncertain import Uncertain, product_of


def slope_weights(levels: Sequence[Level]) -> Floats:
    """The weight of each level's logarithm in `log(1/Λ)`. Each distance counts alike."""
    steps = np.array([each.distance for each in levels]) / 2
    steps -= steps.mean()
    return np.asarray(steps / (steps @ steps))


def suppression(levels: Sequence[Level]) -> Uncertain:
    """Λ over two or more distances."""
    return product_of([each.rate for each in levels], -slope_weights(levels))


def budget_of(levels: Sequence[Level]) -> Table:
    """Each operation's share of `1/Λ`, the largest first. Empty unless every level has a budget."""
    slopes: Floats = np.zeros((3, len(OPERATIONS)))
    inverse = np.nan
    if len(levels) > 1 and all(
        np.isfinite(each.line.slopes).all() and each.line.per_round.value > 0 for each in levels
    ):
        parts = np.array(
            [
                weight * each.line.slopes / slope_of(each.rate.value, each.observables)
                for weight, each in zip(slope_weights(levels), levels, strict=True)
            ]
        )
        slopes = np.array([parts[:, 0].sum(axis=0), *np.linalg.norm(parts[:, 1:], axis=0)])
        inverse = 1 / suppression(levels).value
    rows = np.flatnonzero(slopes.any(axis=0))
    rows = rows[np.argsort(-slopes[0, rows], kind="stable")]
    values, noise, of_fit = slopes[0, rows], slopes[1, rows] ** 2, slopes[2, rows] ** 2
    total = values.sum() if values.sum() > 0 else np.nan
    share = values / total
    # The fit's errors are those of shares already, while the estimator's also move the total.
    variance = (1 - 2 * share) * noise + share**2 * noise.sum() + of_fit
    names = [OPERATIONS[k] for k in rows]
    return Table(
        {
            "operation": names,
            "share": share,
            "stderr": np.sqrt(variance) / total,
            "contribution": share * inverse,
            "sensitivity": values,
            "sensitivity_stderr": np.sqrt(noise + of_fit),
            "decided_by": np.array([_decided_by(name, levels) for name in names], str),
        }
    )


def _decided_by(operation: str, levels: Sequence[Level]) -> str:
    """`data` if at every distance some fit's shots decided the operation's mean rate."""
    verdicts = [
        {
            row["decided_by"]
            for each in level.memories
            if each.fit is not None
            for row in each.fit.operations
            if row["operation"] == operation
        }
        - {"fixed"}
        for level in levels
    ]
    if not any(verdicts):
        return "fixed"
    return "data" if all("data" in each for each in verdicts if each) else "prior"
