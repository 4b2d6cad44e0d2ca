"""The pass along each qubit's chain, forwards for the means and backwards for their gradient.

Let `ok` and `leaked` be the mean of the parity's sign over the paths that end in either state. At
a step the leaked part is damped by the errors that the parity sees. Then the qubit leaks with
probability `a` and returns with probability `b`, both of which randomise the sign if it is seen:

    leaked *= damping
    ok, leaked = (1 - a) ok + b blind leaked, (1 - b) leaked + a blind ok

The state is kept as `total = ok + leaked` and `excess = leaked - population * total`. A step that
is not seen leaves the total alone and multiplies the excess by `1 - a - b`, so that stretches of
such steps cost one product. The forward kernels also take complex numbers, for derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Ints
from stim_insitu._base.compiled import kernel
from stim_insitu._leakage import rates, sweep
from stim_insitu._leakage.rates import DEPHASING, FLIP, PHASE, READOUT, SEEPAGE, SPREAD
from stim_insitu._leakage.sweep import GATE_STEP, SWAP_STEP
from stim_insitu._leakage.timeline import (
    OWN_ACROSS,
    OWN_AXIS,
    PARTNER_ACROSS,
    PARTNER_AXIS,
    RESULT,
)

KINDS = sweep.KICK_STEP + 1
# The column of the leakage's table that holds `a`, and `b`, for each kind of step that has one.
LEAK = {
    sweep.START_STEP: rates.START,
    GATE_STEP: rates.GATE,
    SWAP_STEP: rates.GATE,
    sweep.MEASURE_STEP: rates.MEASUREMENT,
}
RETURN = {
    GATE_STEP: SEEPAGE,
    SWAP_STEP: SEEPAGE,
    sweep.MEASURE_STEP: SEEPAGE,
    sweep.RESET_STEP: rates.RESET,
}
_OWN = OWN_AXIS | OWN_ACROSS


class Layout(NamedTuple):
    """A graph as the kernels read it. A *site* is `KINDS * qubit + kind`.

    Attributes:
        site: Of each step.
        nodes: Rows of (parent, step, `32 * site + seen`, gap, spawn, operations before the spawn).
        spawns: Rows of (next spawn, `32 * site + seen`, operations before the next spawn).
        roots: Rows of (node, step, copies, steps between copies).
        gaps: Rows of (step, first gap, gaps). Gap `first + n` is the `n` steps before the step.
    """

    site: Ints
    nodes: Array
    spawns: Ints
    roots: Ints
    gaps: Ints


def transitions(table: Array) -> Array:
    """The probabilities to leak and to return, as two columns with a row for each site."""
    result = np.zeros((len(table), KINDS, 2), table.dtype)
    for side, columns in enumerate((LEAK, RETURN)):
        result[:, list(columns), side] = table[:, list(columns.values())]
    return result.reshape(-1, 2)


def dampings(table: Array) -> Array:
    """The mean sign of a leaked qubit's errors, for each `32 * site + seen`."""
    seen, kind = np.arange(32), np.arange(KINDS)[:, None]
    dephasing, readout, phase, flip = (
        1 - 2 * table[:, column, None, None] for column in (DEPHASING, READOUT, PHASE, FLIP)
    )
    own = np.where((kind == GATE_STEP) & (seen & OWN_AXIS > 0), dephasing, 1)
    own = own * ~((kind == SWAP_STEP) & (seen & _OWN > 0))
    partner = np.where(seen & PARTNER_ACROSS, flip * flip, 1)
    partner = np.where(seen & PARTNER_AXIS, phase * flip, partner)
    return np.asarray(own * np.where(seen & RESULT, readout, 1) * partner).ravel()


@kernel
def populations(site: Ints, moves: Array) -> Array:
    """The probability to be leaked just before each step, and just after it."""
    result = np.zeros((len(site), 2), moves.dtype)
    for step in range(len(site)):
        if site[step] % KINDS != sweep.START_STEP:
            result[step, 0] = result[step - 1, 1]
        a, b = moves[site[step], 0], moves[site[step], 1]
        result[step, 1] = a + result[step, 0] * (1 - a - b)
    return result


@kernel
def _spawn_mean(spawns: Ints, means: Array, table: Array, spawn: int, wait: int) -> Any:
    """The mean sign of an episode that is first seen at a spawn, after some operations."""
    stays = 1 - table[(spawns[spawn, 1] >> 5) // KINDS, SEEPAGE]
    return 1 + (means[spawn] - 1) * _power(stays, wait)


@kernel
def _power(base: Any, exponent: int) -> Any:
    result = base * 0 + 1
    while exponent > 0:
        if exponent & 1:
            result *= base
        base, exponent = base * base, exponent >> 1
    return result


@kernel
def forward(
    layout: Layout, table: Array, moves: Array, damping: Array
) -> tuple[Array, Array, Array, Array]:
    """Each node's total and excess, the populations, each gap's decay and each spawn's mean."""
    site, nodes, spawns, roots, gaps = layout
    level = populations(site, moves)
    decay = np.ones(gaps[:, 2].sum(), table.dtype)
    for row in range(len(gaps)):
        for n in range(1, gaps[row, 2]):
            at, gap = site[gaps[row, 0] - n], gaps[row, 1] + n
            decay[gap] = decay[gap - 1] * (1 - moves[at, 0] - moves[at, 1])
    means = np.ones(len(spawns), table.dtype)
    for spawn in range(1, len(spawns)):
        code = spawns[spawn, 1]
        b = moves[code >> 5, 1]
        rest = _spawn_mean(spawns, means, table, spawns[spawn, 0], spawns[spawn, 2])
        means[spawn] = damping[code] * ((1 - b) * rest + b * (code & _OWN == 0))
    state = np.zeros((len(nodes), 2), table.dtype)
    state[:, 0] = 1
    for row in range(len(roots)):
        node, step, copies, apart = roots[row, 0], roots[row, 1], roots[row, 2], roots[row, 3]
        for copy in range(1, copies):
            state[node, 1] += (level[step + copy * apart, 0] - level[step, 0]) / copies
    for node in range(len(nodes)):
        parent, step, code = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        if parent < 0:
            continue
        leaked = state[parent, 1] * decay[nodes[node, 3]] + level[step, 0] * state[parent, 0]
        ok = state[parent, 0] - leaked
        leaked *= damping[code]
        spread = table[(code >> 5) // KINDS, SPREAD]
        if code & (PARTNER_AXIS | PARTNER_ACROSS):
            leaked *= 1 - spread
        elif nodes[node, 4]:
            spawned = _spawn_mean(spawns, means, table, nodes[node, 4], nodes[node, 5])
            leaked *= 1 - spread + spread * spawned
        a, b, blind = moves[code >> 5, 0], moves[code >> 5, 1], 1.0 * (code & _OWN == 0)
        ok, leaked = (1 - a) * ok + b * blind * leaked, (1 - b) * leaked + a * blind * ok
        state[node, 0], state[node, 1] = ok + leaked, leaked - level[step, 1] * (ok + leaked)
    return state, level, decay, means


@kernel
def _spawn_backward(
    spawns: Ints, means: Floats, table: Floats, spawn: int, wait: int, by: float, out: Any
) -> None:
    by_means, by_table = out
    qubit = (spawns[spawn, 1] >> 5) // KINDS
    stays = 1 - table[qubit, SEEPAGE]
    by_means[spawn] += by * _power(stays, wait)
    by_table[qubit, SEEPAGE] -= by * (means[spawn] - 1) * wait * _power(stays, wait - 1)


@kernel
def backward(
    layout: Layout, inputs: tuple[Floats, Floats, Floats], saved: Any, by_state: Floats
) -> tuple[Floats, Floats, Floats]:
    """`forward` in reverse: from derivatives by the state, which it uses up, to ones by inputs."""
    site, nodes, spawns, roots, gaps = layout
    (table, moves, damping), (state, level, decay, means) = inputs, saved
    by_table, by_moves = np.zeros(table.shape), np.zeros(moves.shape)
    by_damping, by_level = np.zeros(len(damping)), np.zeros(level.shape)
    by_decay, by_means = np.zeros(len(decay)), np.zeros(len(means))
    for node in range(len(nodes) - 1, 0, -1):
        parent, step, code = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        if parent < 0:
            continue
        at, gap, spawn = code >> 5, nodes[node, 3], nodes[node, 4]
        total, excess = state[parent, 0], state[parent, 1]
        before = excess * decay[gap] + level[step, 0] * total
        spread, spawned = table[at // KINDS, SPREAD], 1.0
        if code & (PARTNER_AXIS | PARTNER_ACROSS):
            spawned = 0.0
        elif spawn:
            spawned = _spawn_mean(spawns, means, table, spawn, nodes[node, 5])
        factor = 1 - spread + spread * spawned
        ok, leaked = total - before, before * damping[code] * factor
        a, b, blind = moves[at, 0], moves[at, 1], 1.0 * (code & _OWN == 0)

        by_level[step, 1] -= by_state[node, 1] * state[node, 0]
        by_ok = by_state[node, 0] - level[step, 1] * by_state[node, 1]
        by_leaked = by_ok + by_state[node, 1]
        by_a, by_b = blind * by_leaked - by_ok, blind * by_ok - by_leaked
        by_moves[at, 0] += ok * by_a
        by_moves[at, 1] += leaked * by_b
        by_ok, by_leaked = by_ok + a * by_a, by_leaked + b * by_b
        by_damping[code] += by_leaked * before * factor
        by_factor = by_leaked * before * damping[code]
        by_table[at // KINDS, SPREAD] += by_factor * (spawned - 1)
        if spawn:
            out = (by_means, by_table)
            _spawn_backward(spawns, means, table, spawn, nodes[node, 5], by_factor * spread, out)
        by_before = by_leaked * damping[code] * factor - by_ok
        by_state[parent, 0] += by_ok + by_before * level[step, 0]
        by_state[parent, 1] += by_before * decay[gap]
        by_decay[gap] += by_before * excess
        by_level[step, 0] += by_before * total
    for row in range(len(roots)):
        node, step, copies, apart = roots[row, 0], roots[row, 1], roots[row, 2], roots[row, 3]
        for copy in range(1, copies):
            by_level[step + copy * apart, 0] += by_state[node, 1] / copies
            by_level[step, 0] -= by_state[node, 1] / copies
    for spawn in range(len(spawns) - 1, 0, -1):
        following, code, wait = spawns[spawn, 0], spawns[spawn, 1], spawns[spawn, 2]
        b, blind = moves[code >> 5, 1], 1.0 * (code & _OWN == 0)
        rest = _spawn_mean(spawns, means, table, following, wait)
        by_damping[code] += by_means[spawn] * ((1 - b) * rest + b * blind)
        by = by_means[spawn] * damping[code]
        by_moves[code >> 5, 1] += by * (blind - rest)
        _spawn_backward(spawns, means, table, following, wait, by * (1 - b), (by_means, by_table))
    for row in range(len(gaps)):
        for n in range(gaps[row, 2] - 1, 0, -1):
            at, gap = site[gaps[row, 0] - n], gaps[row, 1] + n
            by_decay[gap - 1] += by_decay[gap] * (1 - moves[at, 0] - moves[at, 1])
            by_moves[at, 0] -= by_decay[gap] * decay[gap - 1]
            by_moves[at, 1] -= by_decay[gap] * decay[gap - 1]
    for step in range(len(site) - 1, -1, -1):
        at, by = site[step], by_level[step, 1]
        by_moves[at, 0] += by * (1 - level[step, 0])
        by_moves[at, 1] -= by * level[step, 0]
        if at % KINDS != sweep.START_STEP:
            by_level[step - 1, 1] += by_level[step, 0] + by * (1 - moves[at, 0] - moves[at, 1])
    return by_table, by_moves, by_damping
