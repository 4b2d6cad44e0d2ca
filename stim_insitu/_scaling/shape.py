"""What a memory experiment's circuit says of its distance, its rounds and its place on the chip."""

from collections.abc import Hashable

import stim

from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._model.measurements import Measurements
from stim_insitu._model.model import Source
from stim_insitu._model.sites import Place, qubit_places

# Stim's search unrolls the loops, which takes about a minute and 1 GiB at this size.
_MOST_DETECTORS = 300_000


def distance_of(source: Source) -> int:
    """The fewest graphlike errors that flip an observable and no detector.

    >>> distance_of(stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.1) D0"))
    2
    """
    remedy = f"Give it with {option('--distances', 'distances')}."
    if source.num_detectors > _MOST_DETECTORS:
        raise InputError(f"It has too many detectors to search for its distance. {remedy}")
    try:
        dem = source
        if isinstance(dem, stim.Circuit):
            dem = dem.detector_error_model(
                decompose_errors=True,
                ignore_decomposition_failures=True,
                approximate_disjoint_errors=True,
                allow_gauge_detectors=True,
            )
    except ValueError as error:
        raise InputError(f"Stim cannot analyze it: {str(error).splitlines()[0]}") from None
    if not dem.num_errors:
        raise InputError(
            f"It has no noise. Give it a noise model with {option('--noise and --p', 'add_noise')}."
        )
    try:
        return len(dem.shortest_graphlike_error(ignore_ungraphlike_errors=False))
    except ValueError:
        pass
    try:
        found = len(dem.shortest_graphlike_error(ignore_ungraphlike_errors=True))
    except ValueError:
        raise InputError(
            f"It has no graphlike logical error to read its distance from. {remedy}"
        ) from None
    warn(f"Not all of its errors are graphlike, so its distance may be below {found}. {remedy}")
    return found


def rounds_of(source: Source) -> int:
    """The most measurements that any qubit has.

    >>> rounds_of(stim.Circuit("REPEAT 5 {\\nMR 1\\n}\\nM 0"))
    5
    """
    if not isinstance(source, stim.Circuit):
        raise InputError(
            "A detector error model does not say how many rounds it has. Give them with "
            f"{option('--rounds', 'rounds')}."
        )
    return max(Measurements(source).times.values(), default=1)


def places_of(source: Source) -> frozenset[Place]:
    """The qubits that are measured, by their coordinates where they have any."""
    if not isinstance(source, stim.Circuit):
        return frozenset()
    places = qubit_places(source)
    return frozenset(places.get(qubit, qubit) for qubit in Measurements(source).times)


def series_of(source: Source) -> Hashable:
    """Equal for one patch and basis at any length: the qubits that the observables end on."""
    if not isinstance(source, stim.Circuit):
        return None
    index, places = Measurements(source), qubit_places(source)
    results, read = 0, list[tuple[int, ...]]()
    for op in source:
        if op.name == "OBSERVABLE_INCLUDE":
            assert isinstance(op, stim.CircuitInstruction)
            records = (t.value for t in op.targets_copy() if t.is_measurement_record_target)
            read += [index.qubits(results + back) for back in records]
        results += op.num_measurements
    once = (q for qubits in read for q in qubits if index.times[q] == 1)
    return frozenset(places.get(qubit, qubit) for qubit in once)
