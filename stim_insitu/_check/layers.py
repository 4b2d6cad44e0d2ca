"""Drift over the layers of a circuit: whether the same gates are noisier early or late in it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from stim_insitu._base.arrays import Ints, label, sum_by
from stim_insitu._base.table import Table
from stim_insitu._estimate.estimate import Estimate, root_mean_square, summing
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid


@dataclass(frozen=True, eq=False)
class Layers:
    """Each layer's factor, and the rise of a straight line through them from first to last."""

    table: Table
    p_value: float = 1.0
    rise: float = 0.0
    rise_stderr: float = np.inf

    @staticmethod
    def of(estimate: Estimate) -> "Layers":
        """Compares each layer's faults with their priors, scaled as their gate's are overall."""
        model, probabilities = estimate.model, estimate.probabilities
        channel, prior = model.faults.channel, model.faults.prior
        layer, gate = _layers(model), label(model.channels.site, model.channels.role)[channel]
        measurable = ~np.append(estimate.saturated, True)[model.class_of_fault]
        used = measurable & ~estimate.fixed & (layer >= 0)
        visits = np.unique(label(gate[used], layer[used]), return_index=True)[1]
        used &= np.bincount(gate[used][visits], minlength=gate.max() + 1)[gate] > 1
        names, index = np.unique(layer[used], return_inverse=True)
        if not len(names):
            return Layers(Table({"layer": names, "factor": np.zeros(0), "stderr": np.zeros(0)}))

        row = np.full(len(used), -1)
        row[used] = index
        by_layer = summing(row, len(names), np.ones(len(row)))
        by_gate = summing(np.where(used, gate, -1), gate.max() + 1, np.ones(len(row)))
        part = prior[used] / sum_by(gate[used], prior[used], 0)[gate[used]]
        shares = sparse.csr_array((part, (index, gate[used])), (len(names), gate.max() + 1))
        expected = shares @ (by_gate @ probabilities)
        factor = by_layer @ probabilities / expected
        draws = by_layer @ estimate.deviations
        draws = draws - factor[:, None] * (shares @ (by_gate @ estimate.deviations))
        draws /= expected[:, None]

        time = (names - np.average(names, weights=expected)) / (names[-1] - names[0])
        line = time * expected / (time**2 @ expected)
        errors = root_mean_square(np.vstack([draws, line @ draws]))
        # Tied layers differ by nothing but rounding, and have no error either.
        sigmas = np.abs(np.append(factor - 1, line @ factor)) / (errors + 1e-5)
        chances = 2 * special.stdtr(draws.shape[1], -sigmas)
        return Layers(
            Table({"layer": names, "factor": factor, "stderr": errors[:-1]}),
            min(1.0, 2 * len(names) * float(chances[:-1].min()), 2 * float(chances[-1])),
            float(line @ factor),
            float(errors[-1]),
        )


def _layers(model: Model) -> Ints:
    """Each fault's layer, or -1. A DEM has none, so the time of a first detector stands in."""
    if model.template is not None:
        return model.channels.layer[model.faults.channel]
    if (grid := detector_grid(model.source)) is None:
        return np.full(len(model.faults), -1)
    times = label(grid[:, -1])
    first = np.minimum.reduceat(times[model.classes.values], model.classes.starts[:-1])
    return np.append(first, -1)[model.class_of_fault]
