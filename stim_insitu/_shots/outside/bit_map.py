"""Which classical bit holds each measurement, as a line that a converted circuit carries.

Version 1 of the format is one `QUBIT_COORDS` without targets. It does nothing, and survives
`flattened` and `without_noise`:

    QUBIT_COORDS[bit_map_format=1;library=qiskit;registers=data:3,checks:4;bits=3-6,0-2]

`registers` are Qiskit's registers or Cirq's keys, with their sizes and percent-encoded names.
`bits` gives each measurement's place in those registers, laid end to end.
"""

import re
from dataclasses import dataclass
from itertools import groupby
from urllib.parse import quote, unquote

import stim

from stim_insitu._base.errors import InputError

VERSION = 1
MOST_BITS = 2_000_000  # As many measurements as `annotate` takes.
_START = "bit_map_format="
_TAG = re.compile(rf"{_START}{VERSION};library=(qiskit|cirq);registers=([^;]*);bits=([0-9,-]*)")


@dataclass(frozen=True)
class BitMap:
    """Where each measurement of a circuit lies in a result.

    >>> print(BitMap("qiskit", (("a b", 1), ("c", 2)), (1, 2, 0)).line())
    QUBIT_COORDS[bit_map_format=1;library=qiskit;registers=a%20b:1,c:2;bits=1-2,0]
    """

    library: str
    registers: tuple[tuple[str, int], ...]
    bits: tuple[int, ...]

    @property
    def num_bits(self) -> int:
        return sum(size for _, size in self.registers)

    @property
    def is_in_order(self) -> bool:
        """Whether measurement k is classical bit k."""
        return self.bits == tuple(range(len(self.bits)))

    def line(self) -> str:
        registers = ",".join(f"{quote(name, safe='')}:{size}" for name, size in self.registers)
        runs = []
        for _, run in groupby(enumerate(self.bits), lambda pair: pair[1] - pair[0]):
            first, *rest = (bit for _, bit in run)
            runs.append(f"{first}-{rest[-1]}" if rest else str(first))
        fields = f"library={self.library};registers={registers};bits={','.join(runs)}"
        return f"QUBIT_COORDS[{_START}{VERSION};{fields}]"


def bit_map_of(circuit: stim.Circuit) -> BitMap | None:
    """The map that a circuit carries, if any."""
    tags = [line.tag for line in circuit if line.tag.startswith(_START)]
    if not tags:
        return None
    version = tags[0].removeprefix(_START).partition(";")[0]
    if version != str(VERSION):
        raise InputError(
            f"The circuit's map of classical bits has format {version[:20]!r}, but this release "
            f"reads format {VERSION}. Upgrade stim-insitu, or convert the circuit again."
        )
    try:
        (tag,) = tags
        return _parse(tag, circuit.num_measurements)
    except ValueError:
        raise InputError(
            f"The circuit's map of classical bits (the line with {_START}{VERSION}) does not fit "
            f"its {circuit.num_measurements} measurements. Was the circuit edited or joined to "
            "another? Make the change in Qiskit or Cirq, and convert it again."
        ) from None


def _parse(tag: str, num_measurements: int) -> BitMap:
    """Raises `ValueError` unless the tag gives each measurement a bit of its own."""
    match = _TAG.fullmatch(tag)
    if match is None:
        raise ValueError(tag)
    pairs = [entry.split(":") for entry in match[2].split(",")]
    registers = tuple((unquote(name), int(size)) for name, size in pairs)
    total = sum(size for _, size in registers)
    if total > MOST_BITS or min(size for _, size in registers) < 0:
        raise ValueError(tag)
    bits: list[int] = []
    for run in match[3].split(","):
        first, _, last = run.partition("-")
        if int(last or first) >= total or len(bits) > total:
            raise ValueError(tag)
        bits += range(int(first), int(last or first) + 1)
    if not len(bits) == len(set(bits)) == num_measurements:
        raise ValueError(tag)
    return BitMap(match[1], registers, tuple(bits))
