"""How the layers differ, in a fit that may be folded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Floats, Ints, find, sum_by
from stim_insitu._base.table import Table
from stim_insitu._check import findings
from stim_insitu._check.layers import LayerDrift, layer_of_fault
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.result import FitResult


@dataclass(frozen=True, eq=False)
class RoundsAndLayers:
    """The test of the fitted model's layers, together with the factors of any folded rounds.

    Attributes:
        table: The table `layers` of a `CheckResult`, with a row for each layer of the long model.
        fitted: The test of the layers that the solver saw, numbered as in the long model.
    """

    table: Table
    fitted: LayerDrift
    folded: FoldedFit | None

    @staticmethod
    def of(fit: FitResult) -> "RoundsAndLayers":
        layers, folded = LayerDrift.of(fit._fitted), fit.folded
        if folded is None or not len(layers.table):
            return RoundsAndLayers(layers.table, layers, folded)
        short, cut = layers.table, folded.fold.period.copies - 1
        repeating, tied_round = _place_of_layers(folded, short["layer"])
        own, step = np.arange(len(short)), _layers_per_period(folded, repeating)
        # A period may end within a layer, so its layers are counted off from the first.
        period = (short["layer"] - short["layer"][repeating.argmax()]) // step
        repeats, skipped = (period == 0) & repeating.any(), cut * (period > 0)
        row = np.concatenate([own, np.tile(own[repeats], cut)])
        copy = np.concatenate([skipped, np.repeat(np.arange(cut) + 1, repeats.sum())])
        layer = short["layer"][row] + copy * step
        # The appended entries are for the layers outside the tied rounds.
        rounds = np.where(tied_round[row] < 0, -1, tied_round[row] + copy)
        rounds = np.minimum(rounds, folded.fold.num_rounds - 1)
        by_round = np.append(folded.found.factors, 1)[rounds]
        factor = short["factor"][row] * by_round
        stderr = np.hypot(
            short["stderr"][row] * by_round, np.append(folded.found.stderr, 0)[rounds]
        )
        table = Table(
            {"layer": layer, "factor": factor / factor.mean(), "stderr": stderr / factor.mean()}
        )
        fitted = replace(layers, table=table.take(own))
        return RoundsAndLayers(table.take(np.argsort(layer, kind="stable")), fitted, folded)

    @property
    def differ(self) -> bool:
        rounds_differ = self.folded is not None and (self.folded.found.factors != 1).any()
        return bool(rounds_differ or self.fitted.p_value < FALSE_ALARMS_PER_TEST)

    def sentences(self, *, lacks_errors: bool) -> Iterator[str]:
        if self.folded:
            yield from self.folded.findings
        if not (self.folded and self.folded.found.drifts):  # Then the ends differ as a symptom.
            yield from findings.of_layers(self.fitted, lacks_errors)


def _layers_per_period(folded: FoldedFit, repeating: Bools) -> int:
    long, short = folded.fold.source, folded.estimate.model.source
    if isinstance(long, stim.Circuit) and long.num_ticks > short.num_ticks:
        return int(long.num_ticks - short.num_ticks) // (folded.fold.period.copies - 1)
    return max(1, int(repeating.sum()))


def _place_of_layers(folded: FoldedFit, layers: Ints) -> tuple[Bools, Ints]:
    """Whether each short layer repeats, and its tied round or -1, by where its noise lies."""
    model, fold = folded.estimate.model, folded.fold
    row, channel = find(layers, layer_of_fault(model)) + 1, model.faults.channel

    def share(chosen: Bools) -> Floats:
        weights = sum_by(row, model.faults.prior * chosen[channel], len(layers) + 1)
        return weights[1:] / sum_by(row, model.faults.prior, len(layers) + 1)[1:]

    rounds = range(-1, fold.round_of_channel.max() + 1)
    tied_round = np.argmax([share(fold.round_of_channel == r) for r in rounds], axis=0) - 1
    return share(fold.copies > 1) > 0.4, tied_round
