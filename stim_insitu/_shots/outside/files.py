"""The readers of the formats `qiskit`, `cirq` and `json`."""

from collections.abc import Iterator

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.files import text_encoding
from stim_insitu._shots.formats import MalformedError, Stream
from stim_insitu._shots.layout import ShotLayout
from stim_insitu._shots.outside.outcomes import ResultRecords, UnreadableError, require_circuit
from stim_insitu._shots.outside.saved import MOST_BYTES, outcomes_of_text

RESULT_FORMATS = ("qiskit", "cirq", "json")


def read_result(format: str, stream: Stream, layout: ShotLayout) -> Iterator[Bytes]:
    """The raw measurements of a saved result, in the circuit's order."""
    yield from load_result(format, stream, layout).rows()


def load_result(format: str, stream: Stream, layout: ShotLayout) -> ResultRecords:
    """All of a saved result, checked against the layout's circuit."""
    if layout.role != "measurements":
        raise MalformedError(
            f"is taken for a result of Qiskit or Cirq, which holds no {layout.role}.",
            f"Save them as a table, or pass {layout.how_to_state('01')} if they are lines of bits.",
        )
    measured = require_circuit(layout.source)
    try:
        outcomes = outcomes_of_text(_text(stream), format, measured, layout.result_index)
        return ResultRecords("", outcomes, measured)
    except UnreadableError as error:
        raise MalformedError(error.cause, error.remedy) from None


def _text(stream: Stream) -> str:
    data = bytearray()
    while block := stream.read(1 << 20):
        data += block
        if len(data) > MOST_BYTES:
            raise UnreadableError(
                f"holds more than {MOST_BYTES >> 20} MiB, the most that is read from one result. "
                "Save the shots in several files."
            )
    try:
        text = data.decode(text_encoding(bytes(data[:4])))
    except UnicodeDecodeError:
        raise UnreadableError("holds binary data, but a saved result is text.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
