"""Options that make no sense with a result of Qiskit or Cirq."""

from collections.abc import Sequence

from stim_insitu._base.errors import InputError, warn
from stim_insitu._shots.layout import reversed_option
from stim_insitu._shots.outside.outcomes import ResultRecords, require_circuit
from stim_insitu._shots.records import FileRecords, Records


def is_histogram(records: Records) -> bool:
    """Whether these are the shots of a dict of counts, which come in a random order."""
    return isinstance(records, ResultRecords | FileRecords) and records.is_histogram()


def require_ordered(shots: Sequence[Records], what: str) -> None:
    """Refuses bits that belong to single shots, beside a histogram."""
    for records in filter(is_histogram, shots):
        raise InputError(
            f"{records.name} holds counts, which keep no order of shots, so the {what} cannot be "
            "paired with them. Pass the shots one by one, as a BitArray or get_memory() has them."
        )


def doubt_reversal(source: object) -> None:
    """Objects to reversing a result, whose bits the reader has put in order."""
    bit_map = require_circuit(source).bit_map
    message = "A Qiskit or Cirq result is put in the circuit's order as it is read"
    if bit_map is not None and not bit_map.is_in_order:
        raise InputError(f"{message}. Leave out {reversed_option()}.")
    warn(
        f"{message}, and {reversed_option()} reverses that. Leave it out, unless the last "
        "classical bit holds the first measurement."
    )
