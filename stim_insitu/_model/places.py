"""What a qubit is known by from one circuit to another."""

import stim


def qubit_places(source: stim.Circuit | stim.DetectorErrorModel) -> dict[int, tuple[float, ...]]:
    """The qubits' coordinates, if these tell them apart. A qubit without any goes by its index.

    >>> qubit_places(stim.Circuit("QUBIT_COORDS(1, 2) 0\\nH 0 1"))
    {0: (1.0, 2.0)}
    """
    if not isinstance(source, stim.Circuit):
        return {}
    places = {q: tuple(c) for q, c in source.get_final_qubit_coordinates().items() if c}
    return places if len(set(places.values())) == len(places) else {}
