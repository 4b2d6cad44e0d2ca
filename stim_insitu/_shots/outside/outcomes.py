"""The classical bits of a result, and the same bits in the order of a circuit's measurements."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes, Ints, offsets
from stim_insitu._base.errors import InputError, option
from stim_insitu._shots.layout import BATCH_BYTES, ShotLayout, counted
from stim_insitu._shots.outside.bit_map import BitMap, bit_map_of

_MOST_LISTED = 6


class UnreadableError(Exception):
    """A result cannot be read. The message is a sentence that lacks its subject, then a remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        cause, stop, self.remedy = message.partition(". ")
        self.cause = cause + stop.strip()


@dataclass(frozen=True, eq=False)
class Register:
    """One register or key: a row for each shot, packed as Stim packs it. The name may be empty."""

    name: str
    size: int
    rows: Bytes


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The shots of one circuit.

    Attributes:
        library: `qiskit` or `cirq`.
        registers: Either all have names, or none has and they stand in the circuit's order.
        repeats: For a histogram, how often each row came up.
    """

    library: str
    registers: list[Register]
    repeats: Ints | None = None


@dataclass(frozen=True, eq=False)
class Measured:
    """What a circuit says of the results that belong to it."""

    circuit: stim.Circuit

    @cached_property
    def bit_map(self) -> BitMap | None:
        return bit_map_of(self.circuit)

    @property
    def is_from_qiskit(self) -> bool:
        return self.bit_map is not None and self.bit_map.library == "qiskit"

    @property
    def num_bits(self) -> int:
        """The classical bits of a shot, some of which may hold no measurement."""
        return self.bit_map.num_bits if self.bit_map else int(self.circuit.num_measurements)


class ResultRecords:
    """The rows of a result, as raw measurements. It is checked against the circuit at once.

    The shots of a histogram come in a fixed random order, so that any run of them is a fair sample.
    """

    def __init__(self, name: str, outcomes: Outcomes, measured: Measured) -> None:
        self.name, self.format = name, outcomes.library
        self._registers, self._repeats = outcomes.registers, outcomes.repeats
        lengths = {len(register.rows) for register in self._registers}
        if not lengths:
            raise UnreadableError("holds no measurements. Does its circuit measure anything?")
        if len(lengths) > 1:
            raise UnreadableError(
                f"has registers of {min(lengths)} and of {max(lengths)} shots. They must be the "
                "same shots: is one from another run?"
            )
        self.num_shots: int | None = (
            lengths.pop() if self._repeats is None else int(self._repeats.sum())
        )
        self._places = _places(outcomes, measured)
        self.layout = ShotLayout.of_bits(len(self._places))

    def is_histogram(self) -> bool:
        return self._repeats is not None

    def rows(self) -> Generator[Bytes, None, None]:
        width = sum(register.rows.shape[1] for register in self._registers)
        for which in self._batches(max(BATCH_BYTES // max(width, 1), 1)):
            packed = np.hstack([register.rows[which] for register in self._registers])
            bits = np.unpackbits(packed, axis=1, bitorder="little")
            yield np.packbits(bits.take(self._places, axis=1), axis=1, bitorder="little")

    def _batches(self, size: int) -> Iterator[slice | Ints]:
        """The rows of each batch. A histogram's are drawn from it without replacement."""
        assert self.num_shots is not None
        starts = range(0, self.num_shots, size)
        if self._repeats is None:
            yield from (slice(start, start + size) for start in starts)
            return
        left, random = self._repeats.copy(), np.random.default_rng(0)
        for start in starts:
            drawn = random.multivariate_hypergeometric(left, min(size, self.num_shots - start))
            left -= drawn
            yield random.permutation(np.repeat(np.arange(len(left)), drawn))


def _places(outcomes: Outcomes, measured: Measured) -> Ints:
    """For each measurement, its bit in the packed registers laid end to end."""
    registers, bit_map = outcomes.registers, measured.bit_map
    starts = 8 * offsets(np.array([register.rows.shape[1] for register in registers]))
    order: Iterable[int] = range(len(registers))
    if bit_map is not None and bit_map.library != outcomes.library:
        raise UnreadableError(
            f"looks like a {outcomes.library.title()} result, but the circuit came from "
            f"{bit_map.library.title()}. Pass the result of that circuit, as it was returned."
        )
    if bit_map is not None and registers[0].name and bit_map.registers[0][0]:
        return _places_by_name(registers, starts, bit_map)
    if outcomes.library == "cirq":
        order = _order_of_keys([register.name for register in registers])
    sizes = [register.size for register in registers]
    if sum(sizes) != measured.num_bits:
        expected = counted(measured.num_bits, "classical bit" if bit_map else "measurement")
        raise UnreadableError(
            f"has {counted(sum(sizes), 'bit')} a shot, but the circuit has {expected}. Does it "
            "hold all the registers, and belong to this circuit?"
        )
    if bit_map is not None and len(sizes) > 1 and bit_map.registers[0][0]:
        wanted = [size for _, size in bit_map.registers]
        if [size for size in sizes if size] != [size for size in wanted if size]:
            raise UnreadableError(
                f"has registers of {_listed(sizes)} bits, but the circuit's have "
                f"{_listed(wanted)}. Does it belong to another circuit?"
            )
    places: Ints = np.concatenate([starts[k] + np.arange(sizes[k]) for k in order])
    return places[list(bit_map.bits)] if bit_map else places


def _places_by_name(registers: list[Register], starts: Ints, bit_map: BitMap) -> Ints:
    word = "key" if bit_map.library == "cirq" else "register"
    found = {register.name: k for k, register in enumerate(registers)}
    is_used = np.zeros(bit_map.num_bits, bool)
    is_used[list(bit_map.bits)] = True
    places, first = np.zeros(bit_map.num_bits, np.int64), 0
    for name, size in bit_map.registers:
        own, first = slice(first, first + size), first + size
        index = found.pop(name, None)
        if not is_used[own].any():
            continue
        if index is None:
            raise UnreadableError(
                f"lacks the circuit's {word} {name[:60]!r}. It has "
                f"{_listed([register.name for register in registers])}. Does it belong to "
                "another circuit?"
            )
        if registers[index].size != size:
            raise UnreadableError(
                f"has {counted(registers[index].size, 'bit')} in the {word} {name[:60]!r}, but the "
                f"circuit has {size}. Does it belong to another circuit?"
            )
        places[own] = starts[index] + np.arange(size)
    if found:
        raise UnreadableError(
            f"has the {word} {next(iter(found))[:60]!r}, which the circuit lacks. Does it belong "
            "to another circuit, such as one of more rounds?"
        )
    return places[list(bit_map.bits)]


def _order_of_keys(keys: list[str]) -> list[int]:
    """Cirq's keys have no order, but `stimcirq` names each by the index of its measurement."""
    if len(keys) == 1:
        return [0]
    index = {key: k for k, key in enumerate(keys)}
    if set(index) != set(map(str, range(len(keys)))):
        remedy = option("Pass the Cirq circuit's JSON as --circuit.", "Convert it with from_cirq.")
        raise UnreadableError(
            f"has the keys {_listed(keys)}, but the circuit does not say which of its "
            f"measurements they hold. {remedy}"
        )
    return [index[str(k)] for k in range(len(keys))]


def _listed(items: list[str] | list[int]) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(repr(item)[:60] for item in items[:_MOST_LISTED]) + more


def only_one(results: list[object], remedy: str) -> object:
    """The result of a job's one circuit. Several circuits may differ, and so are not merged."""
    if not results:
        raise UnreadableError("holds no results. Did the job finish?")
    if len(results) > 1:
        raise UnreadableError(f"holds the results of {len(results)} circuits. {remedy}")
    return results[0]


def require_circuit(source: object) -> Measured:
    """Refuses a detector error model, which does not say how measurements form detectors."""
    if not isinstance(source, stim.Circuit):
        raise InputError(
            "A Qiskit or Cirq result holds raw measurements, which need the circuit that made "
            f"them. Pass {option('--circuit', 'the stim.Circuit of from_qiskit or from_cirq')}."
        )
    return Measured(source)
