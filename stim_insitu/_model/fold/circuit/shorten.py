"""The short model of a circuit."""

from collections.abc import Iterator

import numpy as np
import stim

from stim_insitu._base.arrays import Ints
from stim_insitu._model.fold.circuit.fold import CircuitFold
from stim_insitu._model.fold.circuit.repetition import Repetition
from stim_insitu._model.fold.circuit.steps import Steps
from stim_insitu._model.fold.period import (
    SETTINGS,
    Pattern,
    Period,
    extents,
    periods_to_try,
    shapes,
)
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT, check_size
from stim_insitu._model.model import Model

# Observables may repeat more slowly than the text does, as in Floquet codes.
_UNITS_IN_A_PERIOD = (1, 2, 3, 4, 6)
# The first is the short model itself for most large codes, so that only one model is built.
_TRIAL_UNITS = (5, 12, 24)
_NOT_REPEATING = (
    "Its rounds differ in more than their probabilities, so they cannot all be folded. Fit fewer "
    "rounds, and apply the learned device to the longer circuit."
)


def fold_circuit(
    circuit: stim.Circuit,
    period: Period | None,
    *,
    only_if_it_pays: bool,
    tie_rounds: bool = False,
    equal_priors: bool = False,
) -> Model | None:
    """The short model with the given period, or with that of its classes; None if there is none.

    Rounds that differ in their priors share the mean, or with `equal_priors` are not folded.
    """
    check_size(detectors=circuit.num_detectors, observables=circuit.num_observables)
    steps = Steps(circuit)
    check_size(operations=steps.root.length, qubits=circuit.num_qubits)
    found = None if steps.has_stray_link else Repetition.of(steps)
    if found is None:
        return None
    if period is not None:
        times, rest = divmod(period.detectors, found.detectors)
        if rest or not times:
            return None
        return _Shortener(circuit, found.grouped(times), tie_rounds, equal_priors).fold(period)
    for times in _UNITS_IN_A_PERIOD:
        shortener = _Shortener(circuit, found.grouped(times), tie_rounds, equal_priors)
        if only_if_it_pays and not shortener.may_pay():
            return None
        for kept in sorted({min(each, found.units // times - 1) for each in _TRIAL_UNITS}):
            if kept > 1 and shortener.can_shorten_to(kept):
                classes, anchor, omitted = shortener.long_classes(kept)
                size = times * found.detectors
                origin = found.before(steps.detectors)
                within = range(origin, origin + found.units // times * size)
                periods = periods_to_try(
                    classes, anchor, size, omitted, within=within, only_if_it_pays=only_if_it_pays
                )
                return next(filter(None, map(shortener.fold, periods)), None)
    return None


class _Shortener:
    """Builds the models of a circuit with fewer units, each once."""

    def __init__(
        self, circuit: stim.Circuit, repetition: Repetition, tie_rounds: bool, equal_priors: bool
    ) -> None:
        self._equal_priors = equal_priors
        self._circuit, self._repetition, self._tie_rounds = circuit, repetition, tie_rounds
        self._steps = repetition.steps
        self._models: dict[str, Model] = {}
        self._proven: list[int] = []

    def may_pay(self) -> bool:
        """False if even the shortest model would save too little."""
        repetition = self._repetition
        cut = repetition.units - 2
        if cut >= SETTINGS.periods_cut:
            return True
        faults = int(self._steps.faults[repetition.order].sum())
        left = faults - cut * repetition.per_unit(self._steps.faults)
        return faults > SETTINGS.large_classes and faults >= SETTINGS.large_shrinkage * left

    def can_shorten_to(self, kept: int) -> bool:
        if any(fewer <= kept for fewer in self._proven):
            return True
        self._check_size(kept)
        if not self._repetition.can_shorten_to(kept):
            return False
        self._proven.append(kept)
        return True

    def _check_size(self, kept: int) -> None:
        faults = int(self._steps.faults[self._repetition.shortened(kept)].sum())
        check_size(faults=faults, bytes_per_fault=FIT_BYTES_PER_FAULT, remedy=_NOT_REPEATING)

    def _model(self, texts: list[str]) -> Model:
        text = "".join(texts)
        if text not in self._models:
            self._models[text] = Model(stim.Circuit(text))
        return self._models[text]

    def _texts(self, kept: int, cut_at: int) -> list[str]:
        return list(map(self._steps.text, self._repetition.shortened(kept, cut_at).tolist()))

    def long_classes(self, kept: int) -> tuple[Pattern, int, int]:
        """The long model's classes, from the model of `kept` units.

        Only enough periods are filled in to show where the repetition starts and ends. Also
        returns a detector in their middle, and the number of periods left out.
        """
        repetition, size = self._repetition, self._repetition.detectors
        model = self._model(self._texts(kept, 1))
        before = repetition.before(self._steps.channels)
        bounds = [0, before, before + repetition.per_unit(self._steps.channels)]
        part = np.searchsorted(bounds, model.faults.channel, side="right") - 1
        present = np.zeros((3, len(model.classes) + 1), bool)
        present[part, model.class_of_fault] = True
        prefix, unit, rest = (np.flatnonzero(row[:-1]) for row in present)

        first, last = extents(model.classes, model.num_detectors)
        shape = shapes(model.classes, first, model.num_detectors)
        origin = repetition.before(self._steps.detectors)
        reach = -(-(int(last[unit].max(initial=origin)) + 1 - origin) // size)
        added = min(repetition.units - kept, 3 * reach)
        parts = [(prefix, 0), *((unit, k) for k in range(added + 1)), (rest, added)]
        rows = np.concatenate([members for members, _ in parts])
        shift = np.concatenate([np.full(len(members), k * size) for members, k in parts])
        anchor = origin + min(2 * reach, (added + kept) // 2) * size
        classes = Pattern.of(first[rows] + shift, last[rows] + shift, shape[rows])
        return classes, anchor, repetition.units - kept - added

    def fold(self, period: Period) -> Model | None:
        """The short model with this period, if that is exact."""
        repetition = self._repetition
        kept = repetition.units - (period.copies - 1)
        if kept < 2 or period.copies < 2 or not self.can_shorten_to(kept):
            return None
        self._check_size(kept)
        model = self._model(self._texts(kept, 1))
        tied = self._tied_units(model, period, kept)
        if tied is None:
            return None
        texts = self._texts(kept, tied.start + 1)
        for at, text in self._mean_steps(range(tied.start, tied.stop + period.copies - 1)):
            if self._equal_priors:
                return None
            for unit in tied:
                texts[repetition.position(unit) + at] = text
        model = self._model(texts)
        model.fold = CircuitFold(
            self._circuit, model, period, repetition, tied, texts, tie_rounds=self._tie_rounds
        )
        return model

    def _tied_units(self, model: Model, period: Period, kept: int) -> range | None:
        """The units with a channel that reaches into the body, if only whole, equal units do."""
        size, num_detectors = period.detectors, model.num_detectors
        before = self._repetition.before(self._steps.channels)
        each = self._repetition.per_unit(self._steps.channels)
        first, last = _channel_extents(model)
        seen = before + np.flatnonzero(first[before : before + each] >= 0)
        if not len(seen) or period.end > num_detectors:
            return None
        low = -((int(last[seen].max()) - period.start) // size)
        high = (period.end - 1 - int(first[seen].min())) // size + 1
        if low < 0 or high > kept:
            return None
        later = first[before + high * each :]
        if (last[: before + low * each] >= period.start).any():
            return None
        if ((later >= 0) & (later < period.end)).any():
            return None

        rank = model.channels.rank
        ranks = rank[before : before + high * each].reshape(high, each)
        if (ranks != ranks[0]).any():
            return None
        width = int(ranks[0].sum())
        rows = int(rank[:before].sum()) + np.arange(high * width)
        shift = np.repeat(np.arange(high) * size, width)
        keys = shapes(model.channels.generators.take(rows), shift, num_detectors)
        return range(low, high) if (keys.reshape(high, width) == keys[:width]).all() else None

    def _mean_steps(self, units: range) -> Iterator[tuple[int, str]]:
        """The place in a unit and the mean of each noise step that differs between long units."""
        repetition, steps = self._repetition, self._steps.steps
        span = repetition.order[repetition.position(units.start) : repetition.position(units.stop)]
        for at, column in enumerate(span.reshape(len(units), -1).T):
            example = steps[column[0]]
            if not example.is_noise:
                continue
            indices, times = np.unique(column, return_counts=True)
            versions = [steps[index] for index in indices.tolist()]
            if all(step.lines == example.lines for step in versions):
                continue
            rates = np.array([step.rates() for step in versions])
            mean = rates[0] + np.tensordot(times / len(units), rates - rates[0], 1)
            yield at, example.text_with(mean)


def _channel_extents(model: Model) -> tuple[Ints, Ints]:
    """The first and the last detector that each channel can flip, or -1 if it flips none."""
    channels = model.channels
    first, last = extents(channels.generators, model.num_detectors)
    owner = np.repeat(np.arange(len(channels)), channels.rank)
    lowest, highest = np.full(len(channels), model.num_detectors), np.full(len(channels), -1)
    np.minimum.at(lowest, owner[first >= 0], first[first >= 0])
    np.maximum.at(highest, owner, last)
    return np.where(highest < 0, -1, lowest), highest
