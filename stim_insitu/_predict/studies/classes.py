"""Without a decoder: the exact probability of each syndrome and logical class of a small code."""

from dataclasses import dataclass

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Floats, Ints, offsets, sum_by
from stim_insitu._base.errors import InputError, warn
from stim_insitu._base.progress import progress
from stim_insitu._leakage.circuit.text import with_leakage
from stim_insitu._model.model import Model
from stim_insitu._predict.allowance.splits import undetermined_splits
from stim_insitu._predict.noise import NoiseSampler, NoiseSource
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.rate_estimate import student_95

# Limits on the table's index, and on its cells times faults times draws: memory and time.
_MOST_BITS = 24
_MOST_WORK = 3e10
# The derivatives are taken a block of draws at a time, in tables of about this many cells.
_BLOCK_CELLS = 1 << 22


@dataclass(frozen=True, eq=False, repr=False)
class LogicalClasses:
    """The joint distribution of the detection events and the observable flips.

    Each table is indexed `[syndrome, logical]`. Bit `k` of the syndrome is detector `k`, and bit
    `k` of the logical is observable `k`. Without a fit the numbers are exact and their errors zero.

    Attributes:
        probabilities: They add up to 1.
        stderr: The standard error of each that is due to the fit.
        low, high: The 95% interval of each, symmetric in the logarithm.
        best_guess: For each syndrome its likeliest logical: the optimal decoder.
        optimal_error_rate: How often that decoder fails.
        undetected_error_rate: How often an observable flips in a shot without detection events.
    """

    probabilities: Floats
    stderr: Floats
    low: Floats
    high: Floats
    best_guess: Ints
    optimal_error_rate: Interval
    undetected_error_rate: Interval

    def __repr__(self) -> str:
        return (
            f"LogicalClasses(shape={self.probabilities.shape}, "
            f"optimal_error_rate={self.optimal_error_rate})"
        )


def logical_classes(source: NoiseSource) -> LogicalClasses:
    """Sums the probability of every combination of faults, by syndrome and logical class.

    Args:
        source: A circuit, a detector error model or the result of `fit`, with at most 24
            detectors and observables together.

    >>> import stim
    >>> dem = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
    >>> classes = logical_classes(dem)
    >>> classes.probabilities.round(2).tolist(), round(classes.optimal_error_rate.value, 2)
    ([[0.72, 0.02], [0.18, 0.08]], 0.1)
    """
    noise = NoiseSampler.of(source)
    model = noise.model
    bits = model.num_detectors + model.num_observables
    draws = (
        np.zeros((len(noise.probabilities), 0)) if noise.deviations is None else noise.deviations
    )
    draws, count = draws[: len(noise.probabilities)], draws.shape[1]
    if bits > _MOST_BITS or 2**bits * len(model.faults) * (1 + count) > _MOST_WORK:
        raise InputError(
            f"The model has {model.num_detectors} detectors, {model.num_observables} observables "
            f"and {len(model.faults)} faults, too many for a table of all 2**{bits} classes. "
            "Use predict, which takes any size."
        )
    if noise.deviations is not None:
        undetermined_splits(model, "The error bars rest on the prior's ratios within the classes.")
    shape = 1 << model.num_detectors, 1 << model.num_observables
    first = _of_stand_ins(noise)
    table = _convolve(noise, draws[:, :0], first)[0].reshape(shape)
    guess = table.argmax(axis=1)
    missed = np.arange(shape[1]) != guess[:, None]
    no_events = float(table[0].sum()) or np.nan
    undetected = float(table[0, 1:].sum()) / no_events
    squares, failure_square, undetected_square = np.zeros(shape), 0.0, 0.0
    block = max(1, _BLOCK_CELLS >> bits)
    for start in range(0, count, block):
        changes = _convolve(noise, draws[:, start : start + block], first)[1:].reshape(-1, *shape)
        squares += (changes**2).sum(axis=0)
        failure_square += (changes[:, missed].sum(axis=1) ** 2).sum()
        change = changes[:, 0, 1:].sum(axis=1) - undetected * changes[:, 0].sum(axis=1)
        undetected_square += ((change / no_events) ** 2).sum()

    def error_bars(value: Array | float, square: Array | float) -> tuple[Floats, Floats, Floats]:
        """The standard error and the interval's ends, from the squared changes along the draws."""
        error = np.sqrt(square / max(count, 1))
        factor = np.exp(np.minimum(student_95(count) * error / np.maximum(value, 1e-300), 700))
        high = np.where(value > 0, value * factor, student_95(count) * error)
        return error, value / factor, np.minimum(high, 1)

    def interval(value: float, square: float) -> Interval:
        return Interval(value, *map(float, error_bars(value, square)[1:]))

    return LogicalClasses(
        table,
        *error_bars(table, squares),
        best_guess=guess,
        optimal_error_rate=interval(float(table[missed].sum()), failure_square),
        undetected_error_rate=interval(undetected, undetected_square),
    )


def _of_stand_ins(noise: NoiseSampler) -> Floats | None:
    """The distribution of the Pauli errors that stand in for the leakage, if there is any."""
    if noise.leakage is None:
        return None
    warn(
        "The classes take the Pauli errors that stand in for the leakage, as known noise, and so "
        "lack its long correlations. predict samples the leakage itself."
    )
    assert isinstance(noise.model.source, stim.Circuit)
    model = Model(with_leakage(noise.model.source.without_noise(), noise.leakage))
    return np.asarray(_convolve(NoiseSampler.of(model), np.zeros((len(model.faults), 0)), None)[0])


def _convolve(noise: NoiseSampler, draws: Floats, before: Floats | None) -> Floats:
    """The distribution, on top of any that is there `before`, then its derivative along each draw.

    Channels are folded in one at a time. A transform would be quicker, but its sums of both signs
    would lose every probability below 1e-16.
    """
    model = noise.model
    targets, size = model.symptoms.values, model.num_detectors
    place = np.where(targets < size, targets + model.num_observables, targets - size)
    masks = sum_by(model.symptoms.rows, 2.0**place, len(model.symptoms)).astype(np.int64)
    masks = masks[model.symptom_of_fault]
    index = np.arange(1 << (size + model.num_observables))
    table = np.zeros((1 + draws.shape[1], len(index)))
    table[0] = index == 0 if before is None else before
    first = offsets(np.bincount(model.faults.channel, minlength=len(model.channels)))
    values = np.column_stack([noise.probabilities, draws])
    with progress("summing", total=len(model.channels), unit="channels") as advance:
        for channel in range(len(model.channels)):
            own = slice(first[channel], first[channel + 1])
            sums = {m: values[own][masks[own] == m].sum(axis=0) for m in set(masks[own]) - {0}}
            if sums:
                sums[0] = -np.sum(list(sums.values()), axis=0)
                sums[0][0] = max(0.0, 1 + sums[0][0])
                result = np.zeros_like(table)
                for mask, value in sums.items():
                    moved = table[:, index ^ mask]
                    result += value[0] * moved
                    result[1:] += value[1:, None] * moved[0]
                table = result
            advance(1)
    return table
