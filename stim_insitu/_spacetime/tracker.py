"""The paper's Algorithm 2: every parity of measurements that a noiseless circuit fixes."""

import numpy as np

from stim_insitu._base.arrays import Bools, Ints
from stim_insitu._base.progress import progress
from stim_insitu._spacetime.flat_circuit import CliffordOp, gate_action
from stim_insitu._spacetime.parities import EMPTY, Parity, kernel_of


class _SignTracker:
    """A stabilizer tableau in which each generator's sign is a parity of events.

    An event is a measurement or a preparation, and a larger number is a later event. Whenever
    there is a choice, the generator that reaches furthest back is dropped and the newest is
    multiplied into the others. Each check then starts as late as it can.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        # A row for each part. Columns are the stabilizers, then their destabilizers.
        self.table = np.zeros((2 * size, 2 * size), np.bool_)
        qubits = np.arange(size)
        self.table[2 * qubits + 1, qubits] = self.table[2 * qubits, size + qubits] = True
        self.signs = [EMPTY] * size

    def anticommuting(self, parts: list[int]) -> Bools:
        """Which columns anticommute with a Pauli product."""
        return np.asarray(np.logical_xor.reduce(self.table[[part ^ 1 for part in parts]]))

    def gate(self, name: str, parts: list[int]) -> None:
        before = self.table[parts]
        for part, terms in gate_action(name, inverse=False):
            total = before[terms[0]]
            for term in terms[1:]:
                total = total ^ before[term]
            self.table[parts[part]] = total

    def rotate(self, parts: list[int]) -> None:
        self.table[parts] ^= self.anticommuting(parts)

    def flip(self, parts: list[int], condition: Parity) -> None:
        """Applies a Pauli product if the parity `condition` is odd."""
        for i in np.flatnonzero(self.anticommuting(parts)[: self.size]):
            self.signs[i] ^= condition

    def measure(self, parts: list[int], event: int) -> tuple[int, Parity | None]:
        """Makes a product a generator. Gives its index, and its sign before, if it had one."""
        columns = np.flatnonzero(self.anticommuting(parts))
        stabilizers = columns[columns < self.size].tolist()
        known = None
        if stabilizers:
            pivot = max(stabilizers, key=self._earliest_event)
            self._multiply(columns[columns != pivot], pivot)
            for i in stabilizers:
                if i != pivot:
                    self.signs[i] ^= self.signs[pivot]
            self.table[:, self.size + pivot] = self.table[:, pivot]
        else:
            factors = (columns - self.size).tolist()
            pivot = min(factors, key=self._earliest_event)
            self._multiply(columns[columns != self.size + pivot], self.size + pivot)
            known = EMPTY
            for i in factors:
                known ^= self.signs[i]
        self.table[:, pivot] = False
        self.table[parts, pivot] = True
        self.signs[pivot] = frozenset({event})
        return pivot, known

    def _earliest_event(self, generator: int) -> int:
        return min(self.signs[generator], default=0)

    def _multiply(self, columns: Ints, by: int) -> None:
        if len(columns):
            self.table[np.ix_(np.flatnonzero(self.table[:, by]), columns)] ^= True


def deterministic_parities(
    ops: list[CliffordOp], marked: set[int]
) -> tuple[list[Parity], list[Parity]]:
    """A basis of the deterministic parities, in the order in which they are completed.

    Returns each one's measurements, and the `marked` qubits on whose first preparation it relies.
    """
    index = {q: i for i, q in enumerate(sorted({q for op in ops for q in op.qubits}))}
    tracker = _SignTracker(len(index))
    # Negative events, so that they are older than all others and can be told from them.
    first_preparation = {q: -1 - i for q, i in index.items() if q in marked}
    started: set[int] = set()
    entangled: set[int] = set()
    record_of: dict[int, int] = {}
    event_of: dict[int, int] = {}
    discarded: set[int] = set()
    checks = []
    with progress("Finding checks", total=len(ops), unit="steps") as advance:
        for number, op in enumerate(ops):
            advance(1)
            # Each operation has three events: a preparation, a discarded result and its own.
            event = 3 * number + 2
            for q in op.qubits:
                if q not in started:
                    started.add(q)
                    tracker.signs[index[q]] = frozenset({first_preparation.get(q, event - 2)})
            parts = [2 * index[part // 2] + part % 2 for part in op.parts]
            if len(op.qubits) > 1 or op.kind == "measure":
                entangled.update(op.qubits)
            if op.kind == "gate":
                tracker.gate(op.name, parts)
            elif op.kind == "rotate":
                tracker.rotate(parts)
            elif op.kind == "feedback":
                tracker.flip(parts, frozenset({event_of[op.record]}))
            elif op.kind == "measure":
                record_of[event], event_of[op.record] = op.record, event
                known = tracker.measure(parts, event)[1] if parts else EMPTY
                if known is not None:
                    checks.append(known ^ {event})
            else:  # A reset is a measurement, and a flip that depends on its result.
                pivot, known = tracker.measure(parts, event - 1)
                if known is None:
                    discarded.add(event - 1)
                    known = frozenset({event - 1})
                q = op.qubits[0]
                prepared = event if q in entangled else first_preparation.get(q, event)
                tracker.flip([parts[0] ^ 1], known ^ {prepared})
                tracker.signs[pivot] = frozenset({prepared})
    # A reset's result is not recorded, so a check is a sum in which all such results cancel.
    checks = kernel_of((check & discarded, check) for check in checks)[0]
    qubit_of = {event: q for q, event in first_preparation.items()}
    return (
        [frozenset(record_of[e] for e in check if e in record_of) for check in checks],
        [frozenset(qubit_of[e] for e in check if e < 0) for check in checks],
    )
