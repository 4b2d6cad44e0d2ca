"""Which qubits a circuit measures, and which of them each detector reads. No loop is unrolled."""

import re
from bisect import bisect_right
from collections import Counter
from typing import NamedTuple

import stim

from stim_insitu._model.read.instruction import split_instruction

_NUMBER = re.compile(r"\d+")


class _Start(NamedTuple):
    """How many of each precede an instruction in its block."""

    detectors: int = 0
    results: int = 0
    ticks: int = 0


class Measurements:
    """An index of a circuit's measurements and detectors.

    Attributes:
        times: How often each qubit is measured.

    >>> index = Measurements(stim.Circuit("REPEAT 9 {\\nMR 4 7\\nTICK\\nDETECTOR rec[-1]\\n}"))
    >>> index.times[7], index.of_detector(5)
    (9, ([11], 6))
    >>> index.qubits(11)
    (7,)
    """

    def __init__(self, circuit: stim.Circuit, passes: int = 1) -> None:
        self.times = Counter[int]()
        self._starts: list[_Start] = []
        # A loop, a detector's look-backs, or the qubits of each result of an instruction.
        self._items: list[Measurements | stim.CircuitInstruction | list[tuple[int, ...]]] = []
        detectors = results = ticks = 0
        for op in circuit:
            start = _Start(detectors, results, ticks)
            if isinstance(op, stim.CircuitRepeatBlock):
                body = Measurements(op.body_copy(), passes * op.repeat_count)
                self._items.append(body)
                self.times.update(body.times)
                detectors, results, ticks = (
                    a + b * op.repeat_count for a, b in zip(start, body._size, strict=True)
                )
            elif op.name == "DETECTOR":
                self._items.append(op)
                detectors += 1
            elif op.num_measurements:
                self._items.append(groups := _qubits_of_results(op))
                results += len(groups)
                for qubit in (q for group in groups for q in group if op.name[0] == "M"):
                    self.times[qubit] += passes
            else:
                ticks += op.name == "TICK"
                continue
            self._starts.append(start)
        self._size: _Start = _Start(detectors, results, ticks)

    def qubits(self, result: int) -> tuple[int, ...]:
        """The qubits of the measurement with this index in the record."""
        at = bisect_right(self._starts, result, key=lambda start: start.results) - 1
        item, result = self._items[at], result - self._starts[at].results
        if isinstance(item, Measurements):
            return item.qubits(result % item._size.results)
        assert isinstance(item, list)
        return item[result]

    def of_detector(self, detector: int) -> tuple[list[int], int]:
        """The indices of a detector's measurements, and the number of TICKs before it."""
        at = bisect_right(self._starts, detector, key=lambda start: start.detectors) - 1
        item, start = self._items[at], self._starts[at]
        if not isinstance(item, Measurements):
            assert not isinstance(item, list)
            return [start.results + target.value for target in item.targets_copy()], start.ticks
        passes, detector = divmod(detector - start.detectors, item._size.detectors)
        results, ticks = item.of_detector(detector)
        shift = start.results + passes * item._size.results
        return [shift + k for k in results], start.ticks + passes * item._size.ticks + ticks


def _qubits_of_results(op: stim.CircuitInstruction) -> list[tuple[int, ...]]:
    if op.name == "MPAD":
        return [()] * op.num_measurements
    words = split_instruction(op)[2].split()
    width = len(words) // op.num_measurements
    return [
        tuple(map(int, _NUMBER.findall(" ".join(words[start : start + width]))))
        for start in range(0, len(words), width)
    ]
