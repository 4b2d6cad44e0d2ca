"""Leakage's share of the log means of a fixed list of parities.

Given each chain's path, leakage is Pauli noise. So for any set `M` of detectors and observables

    log E[(-1)^(parity of M)] = the Pauli channels' part + sum over qubits of log h_q(M),

where `h_q` is a product of 2 by 2 matrices along the qubit's timeline (see `chain.py`).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Bools, Floats, Ints, Ragged, offsets, ranges, sum_by
from stim_insitu._leakage import rates
from stim_insitu._leakage.means import chain, subsets
from stim_insitu._leakage.means.graph import MOST_MEMBERS, Graph, compile_graph
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline

# For a function that is real on real numbers, f'(x) = Im f(x + i h) / h without any cancellation.
_COMPLEX_STEP = 1e-40
# A mean below this, which takes a qubit that is nearly always leaked, is raised to it.
_LEAST_MEAN = 1e-12


class LeakageMeans:
    """Some parities, compiled once to be evaluated at many values of the leakage.

    Make one with `of_sets` or `of_windows`. Both take:

    - `copies` and `stride`, as `Windows` has them. A row then stands for its shifts by whole
      periods, and each `h_q` is the exact mean over those, while leakage builds up too. (An
      episode that has spread is followed back only as far as it can be in the first copy.)
    - `spreading`: the qubits whose `spread` may be above zero. These cost more, and much more if
      their partners are never reset. The other qubits' derivatives by `spread` are given as zero.

    >>> import stim
    >>> line = Timeline(stim.Circuit("M 0\\nDETECTOR rec[-1]"))
    >>> means = LeakageMeans.of_sets(line, Ragged.from_lists([[0]]))
    >>> np.exp(means.at(Leakage.of(1, start=0.25)).log_means).tolist()
    [0.75]
    """

    def __init__(
        self, line: Timeline, graph: Graph, sizes: Ints, spreading: Bools, rows: slice
    ) -> None:
        self.line, self.spreading = line, spreading
        self._graph, self._starts, self._rows = graph, offsets(1 << sizes), rows
        self._layout = _layout(line, graph)
        is_end = np.bincount(graph.leaves) > 0
        self._ends, self._end_of_leaf = np.flatnonzero(is_end), offsets(is_end)[graph.leaves]

    @staticmethod
    def of_sets(
        line: Timeline,
        sets: Ragged,
        *,
        copies: Ints | None = None,
        stride: int = 0,
        spreading: Bools | None = None,
    ) -> "LeakageMeans":
        """One parity for each set of targets, which may be of any size."""
        starts = np.arange(len(sets) + 1)
        return _compiled(line, sets, starts, copies, stride, spreading, slice(1, None, 2))

    @staticmethod
    def of_windows(
        line: Timeline,
        windows: Ragged,
        *,
        copies: Ints | None = None,
        stride: int = 0,
        spreading: Bools | None = None,
    ) -> "LeakageMeans":
        """The parities of all subsets of each window, in the order of `Patterns.histogram`."""
        members = Ragged(np.arange(len(windows.values) + 1), windows.values)
        return _compiled(line, members, windows.starts, copies, stride, spreading, slice(None))

    def at(self, leakage: Leakage) -> "LeakagePoint":
        """The log means at this leakage, ready to be differentiated."""
        table = leakage.table_for(self.line.num_qubits)
        if leakage["spread"][~self.spreading].any():
            raise ValueError("A qubit spreads its leakage, but was not compiled as `spreading`.")
        return LeakagePoint(self, table)

    def _to_parities(self, by_end: Floats) -> Floats:
        graph, leaves = self._graph, by_end[self._end_of_leaf]
        return subsets.to_windows(leaves, graph.block_starts, graph.uses, self._starts)[self._rows]

    def _to_ends(self, by_parity: Floats) -> Floats:
        graph, weights = self._graph, np.zeros(self._starts[-1])
        weights[self._rows] = by_parity
        leaves = subsets.to_leaves(weights, graph.block_starts, graph.uses, self._starts)
        return sum_by(self._end_of_leaf, leaves, len(self._ends))

    @cached_property
    def _sum_matrix(self) -> sparse.csr_array:
        """`_to_parities` as a matrix."""
        window, block, mask = self._graph.uses.T
        sizes = np.diff(self._starts)[window]
        subset, mask = ranges(0 * sizes, sizes), np.repeat(mask, sizes)
        leaf, rank = np.repeat(self._graph.block_starts[block], sizes), np.zeros_like(mask)
        for bit in range(int(mask.max(initial=0)).bit_length()):
            leaf += ((subset & mask) >> bit & 1) << rank
            rank += mask >> bit & 1
        cells = (np.repeat(self._starts[window], sizes) + subset, self._end_of_leaf[leaf])
        shape = (self._starts[-1], len(self._ends))
        return sparse.csr_array((np.ones(len(leaf)), cells), shape)[self._rows]

    @cached_property
    def _colours(self) -> list[Ints]:
        """Groups of qubits of which no `h_q` depends on two: for each `q`, the one that it does."""
        line = self.line
        kicks = (line.partner >= 0) & self.spreading[line.qubit]
        users = [{qubit} for qubit in range(line.num_qubits)]
        pairs = np.unique(line.qubit[line.partner[kicks]] * len(users) + line.qubit[kicks])
        for pair in pairs.tolist():
            users[pair // len(users)].add(pair % len(users))
        colours: list[Ints] = []
        for qubit, used_by in enumerate(map(list, users)):
            colour = next((each for each in colours if (each[used_by] < 0).all()), None)
            if colour is None:
                colours.append(colour := np.full(len(users), -1))
            colour[used_by] = qubit
        return colours


class LeakagePoint:
    """The log means at one leakage. Derivatives are by the probabilities in `Leakage.table`.

    Multiply by a probability to get the derivative by its logarithm.
    """

    def __init__(self, means: LeakageMeans, table: Floats) -> None:
        self._means, self._table = means, table
        self._inputs = (table, chain.transitions(table), chain.dampings(table))
        self._saved = chain.forward(means._layout, *self._inputs)
        totals = self._saved[0][means._ends, 0]
        self._slopes = (totals > _LEAST_MEAN) / np.maximum(totals, _LEAST_MEAN)
        self.log_means: Floats = means._to_parities(np.log(np.maximum(totals, _LEAST_MEAN)))

    def gradient(self, weights: Floats) -> Floats:
        """The derivative of `weights @ log_means`, in the shape of the table."""
        means, table = self._means, self._table
        by_state = np.zeros_like(self._saved[0])
        by_state[means._ends, 0] = means._to_ends(weights) * self._slopes
        result, by_moves, by_damping = chain.backward(
            means._layout, self._inputs, self._saved, by_state
        )
        by_moves = by_moves.reshape(len(table), chain.KINDS, 2)
        for side, columns in enumerate((chain.LEAK, chain.RETURN)):
            for kind, column in columns.items():
                result[:, column] += by_moves[:, kind, side]
        for column in (rates.DEPHASING, rates.READOUT, rates.PHASE, rates.FLIP):
            moved = table + 1j * _COMPLEX_STEP * (np.arange(table.shape[1]) == column)
            slopes = chain.dampings(moved).imag / _COMPLEX_STEP
            result[:, column] += (slopes * by_damping).reshape(len(table), -1).sum(axis=1)
        result[~means.spreading, rates.SPREAD] = 0
        return result

    def derivative(self, direction: Floats) -> Floats:
        """The change of `log_means` along a change of the table."""
        return self._means._to_parities(self._end_derivatives(direction))

    def jacobian(self, names: tuple[str, ...] = rates.NAMES) -> sparse.csr_array:
        """The derivative of each log mean. Column `len(names) * qubit + k` is by `names[k]`."""
        means, table = self._means, self._table
        owner = means.line.qubit[means._layout.nodes[means._ends, 1]]
        total = sparse.csr_array((len(owner), len(table) * len(names)))
        for colour in means._colours:
            for k, name in enumerate(names):
                direction = np.zeros_like(table)
                direction[colour[colour >= 0], rates.NAMES.index(name)] = 1
                values = self._end_derivatives(direction)
                ends = np.flatnonzero(values)
                cells = (ends, colour[owner[ends]] * len(names) + k)
                total += sparse.csr_array((values[ends], cells), total.shape)
        return means._sum_matrix @ total

    def _end_derivatives(self, direction: Floats) -> Floats:
        table: Array = self._table + 1j * _COMPLEX_STEP * direction
        table[~self._means.spreading, rates.SPREAD] = 0
        inputs = (table, chain.transitions(table), chain.dampings(table))
        state = chain.forward(self._means._layout, *inputs)[0]
        return np.asarray(state[self._means._ends, 0].imag / _COMPLEX_STEP * self._slopes)


def _compiled(
    line: Timeline,
    members: Ragged,
    starts: Ints,
    copies: Ints | None,
    stride: int,
    spreading: Bools | None,
    rows: slice,
) -> LeakageMeans:
    sizes = np.diff(starts)
    copies = np.ones(len(sizes), np.int64) if copies is None else np.asarray(copies, np.int64)
    spreading = np.zeros(line.num_qubits, bool) if spreading is None else spreading
    last = members.values + stride * np.repeat(copies - 1, np.diff(members.starts[starts]))
    if (members.values < 0).any() or (last >= line.num_detectors + line.num_observables).any():
        raise ValueError("A parity holds a target that the circuit lacks.")
    if sizes.max(initial=0) > MOST_MEMBERS:
        raise ValueError(f"A window holds at most {MOST_MEMBERS} targets.")
    graph = compile_graph(line, members, starts, copies, stride, spreading)
    return LeakageMeans(line, graph, sizes, spreading, rows)


def _layout(line: Timeline, graph: Graph) -> chain.Layout:
    site = chain.KINDS * line.qubit + line.kind
    if not len(line):
        nothing = np.zeros((0, 4), np.int64)
        return chain.Layout(site, np.full((1, 6), -1, np.int32), nothing, nothing, nothing)
    parent, step, seen, spawn = graph.nodes.T
    inner = parent >= 0
    roots = np.flatnonzero(~inner)[1:]
    room = line.starts[line.qubit[step[roots]] + 1] - 1 - step[roots]
    copies = np.minimum(seen[roots], room // np.maximum(spawn[roots], 1) + 1)
    root_rows = np.column_stack([roots, step[roots], copies, spawn[roots]])

    skipped = np.where(inner, np.maximum(step - step[parent] - 1, 0), 0)
    longest = np.zeros(len(line), np.int64)
    np.maximum.at(longest, step, skipped + 1)
    first, used = offsets(longest), np.flatnonzero(longest)
    gaps = np.column_stack([used, first[used], longest[used]])

    following, spawn_step, spawn_seen, _ = graph.spawns.T
    waits = np.where(
        following > 0, line.clock[spawn_step[following]] - line.clock[spawn_step + 1], 0
    )
    spawns = np.column_stack([following, 32 * site[spawn_step] + spawn_seen, waits])
    spawn = np.where(inner, spawn, 0)
    waits = np.where(spawn, line.clock[spawn_step[spawn]] - line.clock[line.partner[step] + 1], 0)
    columns = [parent, step, 32 * site[step] + seen * inner, first[step] + skipped, spawn, waits]
    return chain.Layout(site, np.column_stack(columns).astype(np.int32), spawns, root_rows, gaps)
