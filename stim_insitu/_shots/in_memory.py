"""An array of shots as a source of bit-packed rows."""

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError
from stim_insitu._shots.layout import ShotLayout, counted, first_padded, reversed_option
from stim_insitu._shots.records import Rows
from stim_insitu._shots.tables.cells import LOST_QUBITS, BadEntryError, shown, string_bits
from stim_insitu._shots.tables.frames import frame_bits, is_frame

_IF_PACKED = "If it is bit-packed as by Stim (bitorder='little'), pass bit_packed=True."
_NO_MASKS = (
    "Fill them in, or leave those shots out. To mark lost or leaked qubits, give `fit` or "
    "`FlagDecoder` masked raw measurements, or leakage_flags."
)


class ArrayRecords:
    """The rows of an array, which is checked at once and never changed."""

    format = "array"

    def __init__(
        self, name: str, values: ArrayLike, layout: ShotLayout, *, bit_packed: bool
    ) -> None:
        self.name, self.layout, self._packed = name, layout, bit_packed
        if is_frame(values) and not bit_packed:
            values = frame_bits(name, values, layout)
        try:
            array = np.asarray(values)
        except ValueError:
            raise InputError(
                f"{name} has rows of unequal length. Pass one array with a row for each shot; "
                "observable flips go in an argument of their own."
            ) from None
        rows = values if isinstance(values, list | tuple) else [values]
        if any(np.ma.is_masked(row) for row in rows):
            remedy = LOST_QUBITS if layout.has_measurements else _NO_MASKS
            raise InputError(f"{name} has masked entries, but plain bits are needed here. {remedy}")
        if array.ndim == 1 and array.dtype.kind == "U" and not bit_packed:
            array = self._from_strings(array.tolist())
        if array.ndim == 1 and layout.bits == 1:
            array = array[:, None]
        if array.ndim and not len(array):
            raise InputError(f"{name} holds no shots. At least one is needed.")
        if array.ndim != 2:
            found = f"has shape {array.shape}" if array.ndim else f"is a {type(values).__name__}"
            raise InputError(
                f"{name} {found}, but an array with a row for each shot and a column for each of "
                f"{layout.what} is expected."
            )
        self._array = array
        self.num_shots: int | None = len(array)
        self._check_type()
        self._check_shape()
        self._check_values()

    def _from_strings(self, strings: list[str]) -> Bytes:
        try:
            return string_bits(strings, self.layout.bits)
        except BadEntryError as error:
            length = len(strings[0].replace(" ", ""))
            remedies = [f" {text}" for bits, text in self.layout.alternatives if bits == length]
            if remedies:
                remedies.append(f" If Qiskit wrote them, pass {reversed_option()} too.")
            raise InputError(
                f"{self.name} has {shown(error.value)} as shot {error.index[0]}, but a string of "
                f"0s and 1s with one for each of {self.layout.what} is expected.{''.join(remedies)}"
            ) from None

    def _check_type(self) -> None:
        dtype = self._array.dtype
        if self._packed and dtype != np.uint8:
            raise InputError(
                f"{self.name} has dtype {dtype}, but bit_packed=True needs uint8. "
                "If each entry is one bit, leave bit_packed out."
            )
        if dtype.kind not in "biu":
            raise InputError(
                f"{self.name} has dtype {dtype}, but bool or integers are expected. "
                "If the entries are all 0 or 1, convert them with .astype(bool)."
            )

    def _check_shape(self) -> None:
        layout, (shots, columns) = self.layout, self._array.shape
        needed = layout.width if self._packed else layout.bits
        if columns == needed:
            return
        remedies = [
            remedy
            for bits, remedy in layout.alternatives
            if columns == ((bits + 7) // 8 if self._packed else bits)
        ]
        if not self._packed and columns == layout.width and self._array.dtype == np.uint8:
            remedies.append(_IF_PACKED)
        if self._packed and columns == layout.bits:
            remedies.append("If each entry is one bit, leave bit_packed out.")
        if shots == needed:
            remedies.append("If each column is a shot, transpose it.")
        what = "bit-packed shots" if self._packed else "shots"
        raise InputError(
            f"{self.name} has shape {(shots, columns)}, but {what} of "
            f"{layout.what} need {counted(needed, 'column')}. "
            + (" ".join(remedies) or "Does it belong to another circuit?")
        )

    def _check_values(self) -> None:
        array, layout = self._array, self.layout
        if self._packed:
            shot = first_padded(array, layout.bits)
            if shot is not None:
                others = [r for bits, r in layout.alternatives if (bits + 7) // 8 == layout.width]
                raise InputError(
                    f"{self.name} has a bit set in shot {shot} beyond its {layout.what}. Pack it "
                    f"as Stim does, with np.packbits(..., axis=1, bitorder='little'). "
                    f"{' '.join(others)}".rstrip()
                )
        elif array.dtype != np.bool_ and (array.min() < 0 or array.max() > 1):
            found = array.min() if array.min() < 0 else array.max()
            raise InputError(
                f"{self.name} holds the value {found}, but each entry must be 0 or 1. {_IF_PACKED}"
                + (f" {LOST_QUBITS}" if layout.has_measurements and found == 2 else "")
            )

    def rows(self) -> Rows:
        size = self.layout.batch_size
        for start in range(0, len(self._array), size):
            rows = self._array[start : start + size]
            yield rows if self._packed else np.packbits(rows, axis=1, bitorder="little")
