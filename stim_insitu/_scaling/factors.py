"""One `scale` for several circuits, which number their qubits differently."""

from collections.abc import Mapping, Sequence

import stim

from stim_insitu._model.sites import qubit_places
from stim_insitu._predict.whatif.scale import Scale
from stim_insitu._scaling.experiments import Memory

_QUBIT = "qubit:"


class Factors:
    """`qubit:N` is an index in the first circuit of the largest distance.

    Attributes:
        given: The factors, once checked against that circuit.
    """

    def __init__(self, scale: Mapping[str, float] | None, memories: Sequence[Memory]) -> None:
        self._memories = memories
        self._largest = max(memories, key=lambda each: each.distance).source
        self.given = dict(Scale.of(scale, self._largest).factors)

    def of(self, memory: Memory) -> dict[str, float]:
        """The factors under the names of this experiment, without those of noise that it lacks."""
        own: dict[str, float] = {}
        for name, factor in self.given.items():
            is_qubit = name.startswith(_QUBIT) and name.removeprefix(_QUBIT).isdecimal()
            if is_qubit and isinstance(memory.source, stim.Circuit):
                index = self._index_in(memory.source, int(name.removeprefix(_QUBIT)))
                own |= {} if index is None else {f"{_QUBIT}{index}": factor}
            elif name != "leakage" or not self._lacks_leakage(memory):
                own[name] = factor
        return own

    def _lacks_leakage(self, memory: Memory) -> bool:
        """If no fit has any, the name stays, so that it is refused."""
        others = any(each.leaks for each in self._memories)
        return memory.fit is not None and not memory.leaks and others

    def _index_in(self, circuit: stim.Circuit, qubit: int) -> int | None:
        place, places = qubit_places(self._largest).get(qubit, qubit), qubit_places(circuit)
        return next((q for q in range(circuit.num_qubits) if places.get(q, q) == place), None)
