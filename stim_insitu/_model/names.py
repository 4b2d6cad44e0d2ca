"""What people are shown for qubits, detectors and operations, in the hardware's terms.

An index is always written `q5`, and coordinates always `(2, 7)`, so that neither is taken for the
other. Data (tables, JSON) keeps plain numbers.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import stim

from stim_insitu._base.arrays import Ints
from stim_insitu._model.measurements import Measurements
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_rounds

_OPERATIONS = {"two_qubit_gate": "two-qubit gate", "one_qubit_gate": "one-qubit gate"}
_PHASES = {"readout": "idle during readout", "after": "state after measurement"}
_MOST_QUBITS_OF_A_DETECTOR = 4
# Ranking the times of more detectors than this takes seconds, so their time is given as it is.
_MOST_RANKED_DETECTORS = 200_000


def operation_name(operation: str, phase: str = "") -> str:
    """An operation, or one phase of it, in words.

    >>> operation_name("two_qubit_gate"), operation_name("idle", "readout")
    ('two-qubit gate', 'idle during readout')
    """
    return _PHASES.get(phase) or _OPERATIONS.get(operation, operation)


def point_name(coordinates: Iterable[float]) -> str:
    return f"({', '.join(f'{x:.10g}' for x in coordinates)})"


def qubit_name(qubit: int, coordinates: Sequence[float] = ()) -> str:
    """A qubit's index, and its coordinates if it has any.

    >>> qubit_name(5, [2.0, 7.5]), qubit_name(5)
    ('q5 (2, 7.5)', 'q5')
    """
    return f"q{qubit} {point_name(coordinates)}" if len(coordinates) else f"q{qubit}"


def place_name(place: int | Sequence[float]) -> str:
    """A qubit of a saved device, which has either its index or its coordinates."""
    return qubit_name(place) if isinstance(place, int) else point_name(place)


def listed(names: Sequence[str], total: int | None = None) -> str:
    """Names in a sentence, which are the first of a `total`.

    >>> listed(["a", "b", "c"]), listed(["a", "b"], 9)
    ('a, b and c', 'a, b and 7 more')
    """
    if total is not None and total > len(names):
        names = [*names, f"{total - len(names):,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


class Names:
    """The names of a circuit's or a DEM's parts. The source is read only when a name needs it.

    >>> text = "QUBIT_COORDS(2, 7) 5\\nM 5 6\\nDETECTOR(0, 0) rec[-2]\\nDETECTOR(0, 1) rec[-1]"
    >>> names = Names(stim.Circuit(text))
    >>> names.site("two_qubit_gate", [5, 6])
    'two-qubit gate on q5 (2, 7) and q6'
    >>> names.detectors([0, 1])
    'D0 [q5 (2, 7), round 0] and D1 [q6, round 1]'
    """

    def __init__(self, source: stim.Circuit | stim.DetectorErrorModel) -> None:
        self._source = source

    @staticmethod
    def of(model: Model) -> "Names":
        """Those of a model. If it is folded, its detectors are numbered as in the shots."""
        return Names(model.source if model.fold is None else model.fold.source)

    @cached_property
    def _coordinates(self) -> dict[int, list[float]]:
        source = self._source
        return source.get_final_qubit_coordinates() if isinstance(source, stim.Circuit) else {}

    @cached_property
    def _measurements(self) -> Measurements | None:
        return Measurements(self._source) if isinstance(self._source, stim.Circuit) else None

    @cached_property
    def _rounds(self) -> Ints | None:
        is_short = self._source.num_detectors <= _MOST_RANKED_DETECTORS
        return detector_rounds(self._source) if is_short else None

    def coordinates(self, qubit: int) -> list[float]:
        """A qubit's coordinates. Empty if it has none."""
        return list(self._coordinates.get(qubit, ()))

    def qubit(self, qubit: int) -> str:
        return qubit_name(qubit, self.coordinates(qubit))

    def qubits(self, qubits: Sequence[int], most: int = 6) -> str:
        """The first few qubits."""
        return listed([self.qubit(qubit) for qubit in qubits[:most]], len(qubits))

    def site(self, operation: str, qubits: Sequence[int], phase: str = "") -> str:
        """An operation on some qubits."""
        name = operation_name(operation, phase)
        return f"{name} on {self.qubits(qubits)}" if len(qubits) else name

    def detector_qubits(self, detector: int) -> list[int]:
        """The qubits that a detector stands for. Empty in a DEM.

        Of those that it reads, they are the most often measured: a last round's detector stands
        for its measure qubit, and not for the data qubits that it reads too.
        """
        if (index := self._measurements) is None:
            return []
        results = index.of_detector(int(detector))[0]
        read = sorted({qubit for k in results if k >= 0 for qubit in index.qubits(k)})
        most = max((index.times[qubit] for qubit in read), default=0)
        return [qubit for qubit in read if index.times[qubit] == most]

    def detector_place(self, detector: int) -> str:
        """Where and when a detector is, as far as the source says. Else empty."""
        detector = int(detector)
        point = self._source.get_detector_coordinates([detector])[detector][:3]
        where = self.qubits(self.detector_qubits(detector), _MOST_QUBITS_OF_A_DETECTOR)
        if not where and point:
            where = f"at {point_name(point[:-1] or point)}"
        when = ""
        if len(point) > 1:
            rounds = self._rounds
            when = f"time {point[-1]:.10g}" if rounds is None else f"round {rounds[detector]}"
        elif self._measurements and (ticks := self._measurements.of_detector(detector)[1]):
            when = f"layer {ticks}"
        return ", ".join(filter(None, (where, when)))

    def detector(self, detector: int) -> str:
        place = self.detector_place(detector)
        return f"D{detector} [{place}]" if place else f"D{detector}"

    def detectors(self, detectors: Sequence[int] | Ints, most: int = 4) -> str:
        """The first few detectors."""
        return listed([self.detector(each) for each in detectors[:most]], len(detectors))
