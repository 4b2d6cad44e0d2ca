"""Drift over the layers of a circuit: whether the same gates are noisier early or late in it.

A layer's factor is its fitted noise divided by what it would have if each step (a site in one role)
shared out its total over its layers in the prior's ratios. Each factor, and the slope of a line
through them, is t-tested with the fit's error draws.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from stim_insitu._base.arrays import Bools, Ints, label, sum_by
from stim_insitu._base.table import Table
from stim_insitu._estimate.estimate import Estimate, root_mean_square, summing
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_rounds, earliest

# Tied layers differ by nothing but rounding, and have no error either.
_SMALLEST_STDERR = 1e-5


@dataclass(frozen=True, eq=False)
class LayerDrift:
    """How the noise differs between layers.

    Attributes:
        table: The table `layers` of a `CheckResult`.
        p_value: The p-value of the claim that every factor is one.
        rise, rise_stderr: The change of the fitted line from the first layer to the last.
    """

    table: Table
    p_value: float = 1.0
    rise: float = 0.0
    rise_stderr: float = np.inf

    @staticmethod
    def of(estimate: Estimate) -> "LayerDrift":
        """Compares the layers of a fit."""
        model = estimate.model
        layer = layer_of_fault(model)
        step = label(model.channels.site, model.channels.role)[model.faults.channel]
        used = _comparable_faults(estimate, step, layer)
        layers, index = np.unique(layer[used], return_inverse=True)
        if not len(layers):
            empty = np.zeros(0)
            return LayerDrift(Table({"layer": layers, "factor": empty, "stderr": empty}))

        row, num_steps, ones = np.full(len(used), -1), step.max() + 1, np.ones(len(used))
        row[used] = index
        by_layer = summing(row, len(layers), ones)
        by_step = summing(np.where(used, step, -1), num_steps, ones)
        prior = model.faults.prior[used]
        share_of_step = prior / sum_by(step[used], prior, 0)[step[used]]
        share_out = sparse.csr_array((share_of_step, (index, step[used])), (len(layers), num_steps))

        expected = share_out @ (by_step @ estimate.probabilities)
        factor = by_layer @ estimate.probabilities / expected
        # Draws of the factors' errors, by the quotient rule.
        draws = by_layer @ estimate.deviations
        draws = draws - factor[:, None] * (share_out @ (by_step @ estimate.deviations))
        draws /= expected[:, None]

        # `slope @ factor` is the least-squares slope, where layers count by their expected noise.
        time = (layers - np.average(layers, weights=expected)) / (layers[-1] - layers[0])
        slope = time * expected / (time**2 @ expected)
        stderr = root_mean_square(np.vstack([draws, slope @ draws]))
        sigmas = np.abs(np.append(factor - 1, slope @ factor)) / (stderr + _SMALLEST_STDERR)
        p_values = 2 * special.stdtr(draws.shape[1], -sigmas)
        p_layers, p_slope = len(layers) * float(p_values[:-1].min()), float(p_values[-1])
        return LayerDrift(
            table=Table({"layer": layers, "factor": factor, "stderr": stderr[:-1]}),
            p_value=min(1.0, 2 * p_layers, 2 * p_slope),
            rise=float(slope @ factor),
            rise_stderr=float(stderr[-1]),
        )


def _comparable_faults(estimate: Estimate, step: Ints, layer: Ints) -> Bools:
    """A mask of the fitted, measurable faults whose step has such faults in two layers or more."""
    # The appended entry is for the undetectable faults, whose class is -1.
    measurable = ~np.append(estimate.saturated, True)[estimate.model.class_of_fault]
    used = measurable & ~estimate.fixed & (layer >= 0)
    one_per_layer = np.unique(label(step[used], layer[used]), return_index=True)[1]
    num_layers = np.bincount(step[used][one_per_layer], minlength=step.max() + 1)
    return np.asarray(used & (num_layers[step] > 1))


def layer_of_fault(model: Model) -> Ints:
    """Each fault's layer, or -1. A DEM has no layers, so there it is the fault's round."""
    if model.template is not None:
        return model.channels.layer[model.faults.channel]
    rounds = detector_rounds(model.source)
    if rounds is None:
        return np.full(len(model.faults), -1)
    return np.append(earliest(rounds, model.classes), -1)[model.class_of_fault]
