"""What one shot of a file or array holds, and arithmetic on bit-packed rows."""

from dataclasses import dataclass, field

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import option

# Small enough that memory does not grow with the shots, large enough to hide Python's overhead.
BATCH_BYTES = 1 << 21
# Shots this long are counted a stretch at a time, so that a few of them fill the kernels.
_LONG_SHOT_BYTES = 1 << 15
# Whether a row starts with the first bit, as in Stim, or with the last, as Qiskit prints it.
BIT_ORDERS = ("forward", "reversed")


@dataclass(frozen=True)
class ShotLayout:
    """The bits of one shot, and the words in which errors speak of them.

    Attributes:
        what: The bits in words, as in "120 detectors".
        sections: The letter (M, D or L, as in the dets format) and the length of each run of bits.
        format_option: The flag, and the argument of `ShotFiles`, that state the file's format.
        alternatives: Other widths that a user might have meant, each with its remedy.
        skipped_observables: How many observables a dets file may list though they are not wanted.
        reversed: Each row is stored from its last bit to its first.
        source: The circuit or DEM, for a format that needs it to put the bits in order.
        result_index: Which circuit's result to read, from a saved job that ran several.
    """

    what: str
    sections: tuple[tuple[str, int], ...]
    format_option: tuple[str, str] = ("--in_format", "format")
    alternatives: tuple[tuple[int, str], ...] = ()
    skipped_observables: int = 0
    reversed: bool = False
    source: stim.Circuit | stim.DetectorErrorModel | None = field(
        default=None, compare=False, repr=False
    )
    result_index: int | None = None

    @staticmethod
    def of_bits(bits: int) -> "ShotLayout":
        """A layout that says only how many bits a shot has."""
        return ShotLayout(counted(bits, "bit"), (("M", bits),))

    @property
    def has_measurements(self) -> bool:
        return self.sections[0][0] == "M"

    @property
    def role(self) -> str:
        """What the bits are, in the plural."""
        beside = {
            "--obs_in_format": "observables",
            "--sweep_format": "sweep bits",
            "--loss_in_format": "flags",
        }
        shots = "measurements" if self.has_measurements else "detectors"
        return beside.get(self.format_option[0], shots)

    @property
    def ends_in_observables(self) -> bool:
        return self.sections[-1][0] == "L"

    def how_to_state(self, *formats: str) -> str:
        """What a user passes to state one of these formats.

        >>> ShotLayout.of_bits(8).how_to_state("b8", "r8")
        "format='b8' or 'r8' to ShotFiles"
        """
        flag, argument = self.format_option
        quoted = " or ".join(map(repr, formats))
        return option(f"{flag} {' or '.join(formats)}", f"{argument}={quoted} to ShotFiles")

    @property
    def bits(self) -> int:
        return sum(length for _, length in self.sections)

    @property
    def width(self) -> int:
        """The bytes of a packed shot."""
        return (self.bits + 7) // 8

    @property
    def batch_size(self) -> int:
        """The shots of a batch: about `BATCH_BYTES`, in whole blocks of the counting kernels."""
        width = max(self.width, 8)
        # A part of a block costs the kernels as much as a whole one, but memory comes first.
        block = 4096 if 4096 * width <= 8 * BATCH_BYTES else 512
        if width > _LONG_SHOT_BYTES:
            block = 64  # The unit of ptb64.
        return max(BATCH_BYTES // width // block, 1) * block


def appended_option() -> str:
    """How a message names the option which says that shots end with their observable flips."""
    return option("--in_includes_appended_observables", "appended_observables=True")


def measurements_option() -> str:
    """How a message names the option which says that shots are raw measurements."""
    return option("--measurements", "measurements=True")


def reversed_option() -> str:
    """How a message names the option which says that each shot starts with its last bit."""
    return option("--bit_order reversed", "bit_order='reversed'")


def counted(number: int, noun: str) -> str:
    """The number with its noun.

    >>> counted(1, "shot"), counted(2, "shot")
    ('1 shot', '2 shots')
    """
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def first_padded(rows: Bytes, bits: int) -> int | None:
    """The first row with a bit set beyond the first `bits`, if there is one."""
    if bits % 8 == 0 or not len(rows) or rows[:, -1].max() >> bits % 8 == 0:
        return None
    return int(np.flatnonzero(rows[:, -1] >> bits % 8)[0])


def bit_columns(rows: Bytes, start: int, count: int) -> Bytes:
    """Bits `start` to `start + count` of each packed row, packed anew.

    >>> bit_columns(np.array([[0b1000_0000, 0b111]], np.uint8), 7, 3).tolist()
    [[7]]
    """
    first, shift = divmod(start, 8)
    width = (count + 7) // 8
    out = rows[:, first : first + width].copy()
    if shift:
        out >>= shift
        above = rows[:, first + 1 : first + width + 1]
        out[:, : above.shape[1]] |= above << (8 - shift)
    if count % 8:
        out[:, -1] &= (1 << count % 8) - 1
    return out


_MIRRORED_BYTES = np.packbits(
    np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little"), bitorder="big"
)


def mirrored(rows: Bytes, bits: int) -> Bytes:
    """Packed rows of `bits` bits, each from its last bit to its first.

    >>> mirrored(np.array([[0b0000_0011, 0b0]], np.uint8), 9).tolist()
    [[128, 1]]
    """
    return bit_columns(np.ascontiguousarray(_MIRRORED_BYTES[rows[:, ::-1]]), -bits % 8, bits)


def from_ptb64(groups: Bytes, bits: int) -> Bytes:
    """Packed shots from groups of 64 shots, each group a row of eight bytes for every bit."""
    count, width = len(groups), (bits + 7) // 8
    padded = np.zeros((count, width * 64), np.uint8)
    padded[:, : bits * 8] = groups
    # Each word becomes a block of 8 bits by 8 shots, which three exchanges transpose.
    blocks = np.ascontiguousarray(padded.reshape(count, width, 8, 8).swapaxes(2, 3)).view("<u8")
    for shift, mask in ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0xF0F0F0F0)):
        moved = (blocks ^ (blocks >> np.uint64(shift))) & np.uint64(mask)
        blocks ^= moved ^ (moved << np.uint64(shift))
    shots = blocks.view(np.uint8).reshape(count, width, 64).swapaxes(1, 2)
    return np.ascontiguousarray(shots).reshape(count * 64, width)
