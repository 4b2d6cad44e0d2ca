"""Compiles windows of parities into a graph in which no product of matrices is made twice.

For one parity and one qubit, only the steps at which the parity sees an error matter. Those
sequences of (step, what is seen) are stored as a trie, whose *nodes* each add one step to their
parent. An episode that has spread to a partner is stored likewise, but from its end, as *spawns*.

A window has up to 12 *members*, and its parities are the sums of their subsets. A *block* is a
qubit with the members that can see it, and has a node for each subset of those alone.
"""

from typing import NamedTuple

import numpy as np

from stim_insitu._base.arrays import Bools, Ints, Ragged
from stim_insitu._base.compiled import kernel
from stim_insitu._leakage.means.numbering import new_table, number_of, pairs_in, with_room
from stim_insitu._leakage.sweep import KICK_STEP, RESET_STEP, START_STEP
from stim_insitu._leakage.timeline import (
    OWN_ACROSS,
    OWN_AXIS,
    PARTNER_ACROSS,
    PARTNER_AXIS,
    Timeline,
)

# What the members see of a step is packed as five fields, each with a bit for each member.
MOST_MEMBERS = 12
_FIELD = (1 << MOST_MEMBERS) - 1


class Graph(NamedTuple):
    """Node 0 and spawn 0 stand for a parity that sees nothing.

    Attributes:
        nodes: Rows of (parent, step, seen, spawn). A root has no step of its own: its row is
            (-1, the first step, copies, steps between copies).
        spawns: Rows of (the next spawn, step, seen, 0).
        leaves: The last node of each subset of each block, which starts at `block_starts`.
        uses: Rows of (window, block, the mask of the block's members in the window).
    """

    nodes: Ints
    spawns: Ints
    leaves: Ints
    block_starts: Ints
    uses: Ints


def compile_graph(
    line: Timeline, members: Ragged, starts: Ints, copies: Ints, stride: int, spreading: Bools
) -> Graph:
    """The graph of windows, each with the members from one of `starts` to the next."""
    wanted = np.zeros(line.num_detectors + line.num_observables, bool)
    wanted[members.values] = True
    wanted[members.values[np.repeat(copies > 1, np.diff(members.starts[starts]))] + stride] = True
    views = _views(line, wanted)
    kicks = np.flatnonzero((line.partner >= 0) & spreading[line.qubit])
    sources = Ragged.from_pairs(line.partner[kicks], kicks, len(line))
    keys = members.hashes().view(np.int64)
    nodes, spawns = new_table(), new_table()
    for table in (nodes, spawns):
        number_of(table, -1 << 32, 0)
    nodes, spawns, *blocks = _compile(
        (views.starts, views.values),
        (sources.starts, sources.values),
        (members.starts, members.values, keys),
        (starts, copies, stride),
        (line.qubit, line.kind),
        (nodes, spawns, new_table(), new_table()),
    )
    return Graph(_rows(nodes), _rows(spawns), *blocks)


def _views(line: Timeline, wanted: Bools) -> Ragged:
    """For each wanted target, `8 * step + field` of every error that flips it."""
    entries = np.flatnonzero(wanted[line.effects.values])
    step, field = np.divmod(np.searchsorted(line.effects.starts, entries, "right") - 1, 3)
    target = line.effects.values[entries]
    kicks = np.flatnonzero(line.partner >= 0)
    kicked_by = Ragged.from_pairs(line.partner[kicks], kicks, len(line)).take(step[field < 2])
    kicked = np.flatnonzero(field < 2)[kicked_by.rows]
    own = ~np.isin(line.kind[step], (KICK_STEP, RESET_STEP))
    return Ragged.from_pairs(
        np.append(target[own], target[kicked]),
        np.append((8 * step + field)[own], 8 * kicked_by.values + 3 + field[kicked]),
        len(wanted),
    )


@kernel
def _seen(packed: int, subset: int) -> int:
    """What a subset's parity sees of a step. An error across counts only if none along does."""
    seen = 0
    for field in range(5):
        bits = packed >> MOST_MEMBERS * field & subset
        bits ^= bits >> 8
        seen |= (0x6996 >> ((bits ^ bits >> 4) & 15) & 1) << field
    if seen & OWN_AXIS:
        seen &= ~OWN_ACROSS
    if seen & PARTNER_AXIS:
        seen &= ~PARTNER_ACROSS
    return seen


@kernel
def _watchers(packed: int) -> int:
    mask = 0
    for field in range(5):
        mask |= packed >> MOST_MEMBERS * field & _FIELD
    return mask


def _rows(table: Ints) -> Ints:
    """The four halves of each pair in a table."""
    pairs = pairs_in(table)
    return np.stack([pairs >> 32, pairs & (1 << 32) - 1], axis=2).reshape(-1, 4)


@kernel
def _first_step(views: tuple[Ints, Ints], target: int, qubit: Ints, of: int) -> int:
    first = len(qubit)
    for entry in range(views[0][target], views[0][target + 1]):
        if qubit[views[1][entry] >> 3] == of:
            first = min(first, views[1][entry] >> 3)
    return first


@kernel
def _add_sources(
    steps: list[int], packed: Ints, sources: tuple[Ints, Ints], kind: Ints, links: Ints
) -> None:
    """Adds the steps whose spreading can be seen, to the sorted steps whose errors can.

    The rows of `links` become: the members that see a step's spawn, the first step at which they
    do, and the next step that is seen on the same qubit before any reset.
    """
    for at in range(len(steps) - 1, -1, -1):
        step = steps[at]
        watchers, later = 0, step
        while later >= 0:
            watchers |= _watchers(packed[later])
            later = links[2, later]
        before = step
        while kind[before] != START_STEP and kind[before - 1] != RESET_STEP:
            before -= 1
            for source in sources[1][sources[0][before] : sources[0][before + 1]]:
                if not packed[source]:
                    steps.append(source)
                links[0, source], links[1, source] = watchers, step
            if packed[before]:
                links[2, before] = step
                break


@kernel
def _spawn(spawns: Ints, step: int, subset: int, packed: Ints, links: Ints) -> int:
    later = [step]
    while links[2, later[-1]] >= 0:
        later.append(links[2, later[-1]])
    spawn = 0
    for at in range(len(later) - 1, -1, -1):
        seen = _seen(packed[later[at]], subset)
        if seen:
            spawn = number_of(spawns, spawn << 32 | later[at], seen << 32)
    return spawn


@kernel
def _compile(
    views: tuple[Ints, Ints],
    sources: tuple[Ints, Ints],
    members: tuple[Ints, Ints, Ints],
    windows: tuple[Ints, Ints, int],
    line: tuple[Ints, Ints],
    tables: tuple[Ints, Ints, Ints, Ints],
) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    (member_starts, targets, keys), (starts, copies, stride), (qubit, kind) = members, windows, line
    (nodes, spawns, blocks, known), ends = tables, [0][:0]
    leaves, block_starts, uses, steps = [0][:0], [0], [0][:0], [0][:0]
    packed, links = np.zeros(len(qubit), np.int64), np.full((3, len(qubit)), -1)
    links[0] = 0
    listed = np.full(len(qubit), -1)
    for window in range(len(copies)):
        first, size = starts[window], starts[window + 1] - starts[window]
        for bit in range(size):
            for target in targets[member_starts[first + bit] : member_starts[first + bit + 1]]:
                for view in views[1][views[0][target] : views[0][target + 1]]:
                    packed[view >> 3] ^= 1 << MOST_MEMBERS * (view & 7) + bit
                    if listed[view >> 3] != window:
                        listed[view >> 3] = window
                        steps.append(view >> 3)
        ordered, high = np.sort(np.array(steps)), 0
        if len(sources[1]):
            steps = [step for step in ordered if packed[step]]
            _add_sources(steps, packed, sources, kind, links)
            ordered = np.sort(np.array(steps))
        while high < len(ordered):
            low, mask, own = high, 0, qubit[ordered[high]]
            while high < len(ordered) and qubit[ordered[high]] == own:
                mask |= _watchers(packed[ordered[high]]) | links[0, ordered[high]]
                high += 1
            name, apart, size_of_block = 0, 0, 1
            for bit in range(size):
                if mask >> bit & 1:
                    name = name * 0x100000001B3 + keys[first + bit]
                    size_of_block *= 2
            blocks = with_room(blocks, 1)
            block = number_of(blocks, own << 32 | copies[window], name)
            if block == len(block_starts) - 1:
                for target in targets[member_starts[first] : member_starts[first + size]]:
                    if copies[window] > 1 and apart <= 0:
                        later = _first_step(views, target + stride, qubit, own)
                        if later < len(qubit):
                            apart = later - _first_step(views, target, qubit, own)
                subset = 0
                known = with_room(known, size_of_block)
                for _ in range(size_of_block):
                    # Blocks share most of their subsets, so each is followed only once.
                    name = 0
                    for bit in range(size):
                        name ^= keys[first + bit] * (subset >> bit & 1)
                    number = number_of(known, own << 32 | copies[window], name)
                    if number < len(ends):
                        leaves.append(ends[number])
                        subset = (subset - mask) & mask
                        continue
                    nodes = with_room(nodes, high - low + 1)
                    spawns = with_room(spawns, len(ordered))
                    node = 0
                    for step in ordered[low:high]:
                        seen, spawn = _seen(int(packed[step]), subset), 0
                        if links[0, step] & subset and seen < PARTNER_AXIS:
                            spawn = _spawn(spawns, links[1, step], subset, packed, links)
                        if seen or spawn:
                            if not node:
                                times = copies[window] if apart > 0 else 1
                                node = number_of(
                                    nodes, -1 << 32 | step, times << 32 | max(apart, 0)
                                )
                            node = number_of(nodes, node << 32 | step, seen << 32 | spawn)
                    leaves.append(node)
                    ends.append(node)
                    subset = (subset - mask) & mask
                block_starts.append(len(leaves))
            uses.append(window)
            uses.append(block)
            uses.append(mask)
        for step in steps:
            packed[step], links[0, step], links[2, step] = 0, 0, -1
        steps.clear()
    used = np.array(uses).reshape(-1, 3)
    return nodes, spawns, np.array(leaves), np.array(block_starts), used
