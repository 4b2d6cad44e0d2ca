"""What people are shown for qubits, detectors and operations, in the hardware's terms.

An index is always written `q5`, and coordinates always `(2, 7)`, so that neither is taken for the
other. Data (tables, JSON) keeps plain numbers.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import groupby
from typing import Any, NamedTuple

import stim

from stim_insitu._base.arrays import Ints
from stim_insitu._base.table import Table, point_name
from stim_insitu._model.measurements import Measurements
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_rounds

_OPERATIONS = {"two_qubit_gate": "two-qubit gate", "one_qubit_gate": "one-qubit gate"}
_PHASES = {"readout": "idle during readout", "after": "state after measurement"}
_MOST_QUBITS_OF_A_DETECTOR = 4
# Ranking the times of more detectors than this takes seconds, so their time is given as it is.
_MOST_RANKED_DETECTORS = 200_000
# A sentence on more detectors than this says where the first few are.
_MOST_PLACED_DETECTORS, _MOST_INDICES, _MOST_TIMES = 5000, 6, 4


def operation_name(operation: str, phase: str = "") -> str:
    """An operation, or one phase of it, in words.

    >>> operation_name("two_qubit_gate"), operation_name("idle", "readout")
    ('two-qubit gate', 'idle during readout')
    """
    return _PHASES.get(phase) or _OPERATIONS.get(operation, operation)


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


class _Spot(NamedTuple):
    """Where and when a detector is. The `unit` of its `time` is empty if that is unknown."""

    qubits: list[int]
    where: str
    unit: str
    time: float


def _when(spots: Sequence[_Spot]) -> str:
    """Their times, with each run of three or more given by its ends."""
    if not (unit := spots[0].unit):
        return ""
    times = sorted({spot.time for spot in spots if spot.unit == unit})
    words: list[str] = []
    for _, group in groupby(enumerate(times), lambda each: each[1] - each[0]):
        run = [f"{time:.10g}" for _, time in group]
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    if len(words) > _MOST_TIMES:
        words[_MOST_TIMES:] = ["others"]
    return f" in {unit}{'s' if len(times) > 1 else ''} {listed(words)}"


def _place(spots: Sequence[_Spot], most: int = 4) -> str:
    """The first few places of some detectors, each with its times."""
    at: dict[str, list[_Spot]] = {}
    for spot in spots:
        if spot.where:
            at.setdefault(spot.where, []).append(spot)
    whens = {where: _when(each) for where, each in at.items()}
    if len(set(whens.values())) == 1:
        return listed(list(whens)[:most], len(whens)) + next(iter(whens.values()))
    named = [where + when for where, when in whens.items()]
    if len(named) > most:
        named[most:] = [f"{len(named) - most:,} more place(s)"]
    return "; ".join(named)


class Names:
    """The names of a circuit's or a DEM's parts. The source is read only when a name needs it.

    >>> text = "QUBIT_COORDS(2, 7) 5\\nM 5 6\\nDETECTOR(0, 0) rec[-2]\\nDETECTOR(0, 1) rec[-1]"
    >>> names = Names(stim.Circuit(text))
    >>> names.site("two_qubit_gate", [5, 6])
    'two-qubit gate on q5 (2, 7) and q6'
    >>> names.detectors([0, 1])
    'q5 (2, 7) in round 0; q6 in round 1 [D0 D1]'
    """

    def __init__(self, source: stim.Circuit | stim.DetectorErrorModel) -> None:
        self._source = source

    def __getstate__(self) -> dict[str, Any]:
        return {"_source": self._source}  # The index holds instructions, which do not pickle.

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

    def _spots(self, detectors: Sequence[int] | Ints) -> list[_Spot]:
        detectors = list(map(int, detectors))
        points = self._source.get_detector_coordinates(set(detectors)) if detectors else {}

        def spot(detector: int) -> _Spot:
            point, qubits = points[detector][:3], self.detector_qubits(detector)
            where = " ".join(map(self.qubit, qubits[:_MOST_QUBITS_OF_A_DETECTOR]))
            if len(qubits) > _MOST_QUBITS_OF_A_DETECTOR:
                where += " ..."
            if not where and point:
                where = point_name(point[:-1] or point)
            if len(point) > 1 and self._rounds is not None:
                return _Spot(qubits, where, "round", int(self._rounds[detector]))
            if len(point) > 1:
                return _Spot(qubits, where, "time step", point[-1])
            ticks = self._measurements.of_detector(detector)[1] if self._measurements else 0
            return _Spot(qubits, where, "layer" if ticks else "", ticks)

        return list(map(spot, detectors))

    def place(self, detectors: Sequence[int] | Ints) -> str:
        """Where and when some detectors are, as far as the source says. Else empty."""
        if len(detectors) <= _MOST_PLACED_DETECTORS:
            return _place(self._spots(detectors))
        first = _place(self._spots(detectors[:_MOST_TIMES]))
        return f"{first}, among others" if first else ""

    def detector(self, detector: int) -> str:
        return self.detectors([detector])

    def detectors(self, detectors: Sequence[int] | Ints, most: int = _MOST_INDICES) -> str:
        """Their `place`, and the indices of the first few."""
        indices = " ".join(f"D{detector}" for detector in detectors[:most])
        if len(detectors) > most:
            indices += f" and {len(detectors) - most:,} more"
        place = self.place(detectors)
        return f"{place} [{indices}]" if place else indices

    def with_coordinates(self, table: Table) -> Table:
        """A table of `qubits`, with the `coordinates` of each."""
        return table.with_columns(
            coordinates=lambda: [list(map(self.coordinates, row)) for row in table["qubits"]]
        )

    def with_places(self, table: Table) -> Table:
        """A table of a `detector` or of `detectors`, with where and when those of each row are.

        The columns are `place` in words, `qubits` with their `coordinates`, and `rounds`.
        """

        @cache
        def rows() -> list[list[_Spot]]:
            is_single = "detector" in table.columns
            sets = [[d] for d in table["detector"]] if is_single else table["detectors"]
            spots = iter(self._spots([detector for each in sets for detector in each]))
            return [[next(spots) for _ in each] for each in sets]

        def qubits() -> list[list[int]]:
            return [list(dict.fromkeys(q for spot in row for q in spot.qubits)) for row in rows()]

        def rounds() -> list[list[Any]]:
            return [[s.time if s.unit == "round" else None for s in row] for row in rows()]

        named = table.with_columns(place=lambda: list(map(_place, rows())), qubits=qubits)
        return self.with_coordinates(named).with_columns(rounds=rounds)


def for_print(table: Table) -> Table:
    """A table from `Names.with_places` without what its `place` repeats, or that if it is empty."""
    if "place" not in table.columns:
        return table
    hidden = {"qubits", "coordinates", "rounds"} | (set() if any(table["place"]) else {"place"})
    return table.select(*(name for name in table.columns if name not in hidden))
