"""How much of the time each qubit is leaked, and for how long."""

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, sum_by
from stim_insitu._base.compiled import kernel
from stim_insitu._leakage.means.chain import KINDS, populations, transitions
from stim_insitu._leakage.rates import SPREAD, Leakage
from stim_insitu._leakage.sweep import MEASURE_STEP, RESET_STEP, START_STEP
from stim_insitu._leakage.timeline import Timeline

# No working device leaks at so many of its measurements.
_MOST_MEASUREMENT = 0.1


def leaked_after(line: Timeline, leakage: Leakage) -> Floats:
    """The probability to be leaked just after each step, to first order in the spreading."""
    table = leakage.table_for(line.num_qubits)
    site, moves = KINDS * line.qubit + line.kind, transitions(table)
    before, after = populations(site, moves).T
    kicks = np.flatnonzero(line.partner >= 0)
    arriving = sum_by(line.partner[kicks], (before * table[line.qubit, SPREAD])[kicks], len(line))
    # An episode that has spread ends at any reset.
    stays = 1 - transitions(leakage.replace(reset=1).table)[site, 1]
    spawned = _running_level(arriving, stays, line.kind)
    return np.asarray(after + (1 - after) * np.minimum(spawned, 1))


@kernel
def _running_level(arriving: Floats, stays: Array, kind: Ints) -> Floats:
    level = arriving.copy()
    for step in range(len(level)):
        if kind[step] != START_STEP:
            level[step] += level[step - 1] * stays[step]
    return level


def stands_for_reloading(line: Timeline, leakage: Leakage) -> Bools:
    """The last measurements before a reset or the end, where their rate of leaking is incredible.

    The chain has no loss at a reset, as when an atom is reloaded. A fit of flags imitates it by a
    likely leak at the measurement before, which the reset nearly always undoes.
    """
    is_last = np.isin(np.append(line.kind, START_STEP)[1:], (RESET_STEP, START_STEP))
    is_high = leakage["measurement"][line.qubit] > _MOST_MEASUREMENT
    return np.asarray((line.kind == MEASURE_STEP) & is_last & is_high)


def population(line: Timeline, leakage: Leakage) -> Floats:
    """The mean share of the TICKs at which each qubit is leaked.

    In a circuit without TICKs, each instruction with gates or measurements ends a layer. A
    leak that `stands_for_reloading` counts only once the reset has failed to undo it.
    """
    is_last = np.append(line.kind[1:] == START_STEP, True)[: len(line)]
    layers = np.where(is_last, line.num_layers, np.roll(line.layer, -1)) - line.layer
    after = leaked_after(line, leakage)
    after = np.where(stands_for_reloading(line, leakage), np.roll(after, 1), after)
    total = sum_by(line.qubit, layers * after, line.num_qubits)
    return total / max(line.num_layers, 1)


def lifetime(line: Timeline, leakage: Leakage) -> Floats:
    """The mean length of each qubit's episodes in rounds, were its steps repeated for ever.

    An episode starts after any of its gates and measurements with equal chance. The lifetime is
    infinite for a qubit that never returns, and NaN for one that has no steps.
    """
    returns = transitions(leakage.table_for(line.num_qubits))[KINDS * line.qubit + line.kind, 1]
    counts = np.diff(line.clock)
    with np.errstate(divide="ignore", invalid="ignore"):
        return _mean_operations(1 - returns, counts, line.starts) / line.operations_per_round


@kernel
def _mean_operations(stays: Floats, counts: Ints, starts: Ints) -> Floats:
    """The mean number of gates and measurements in an episode, on each qubit's steps as a ring."""
    result = np.full(len(starts) - 1, np.nan)
    for qubit in range(len(result)):
        low, high = starts[qubit], starts[qubit + 1]
        if low == high:
            continue
        lasts = 0.0
        for step in range(high - 1, low - 1, -1):
            lasts = counts[step] + stays[step] * lasts
        survives = stays[low:high].prod()
        lasts, total = lasts / (1 - survives), 0.0
        for step in range(high - 1, low - 1, -1):
            total += counts[step] * lasts
            lasts = counts[step] + stays[step] * lasts
        result[qubit] = total / counts[low:high].sum() if survives < 1 else np.inf
    return result
