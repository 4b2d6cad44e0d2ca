"""Decoding each shot with the prior that its own flags give."""

from typing import TYPE_CHECKING

import numpy as np
import stim
from numpy.typing import ArrayLike

from stim_insitu._base.arrays import Array, Bools, Bytes
from stim_insitu._base.errors import InputError
from stim_insitu._decode.decoders import CheckedDecoder
from stim_insitu._decode.registry import DecoderLike, capabilities_of, resolve_decoder
from stim_insitu._estimate.result import fit_in
from stim_insitu._leakage.circuit.text import split_leakage
from stim_insitu._leakage.flags.prior import FlagPrior
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.model import Model
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.flags import (
    Flags,
    flag_batches,
    holds_flags,
    require_same_shots,
    split_flags,
)
from stim_insitu._shots.stream import open_shots

if TYPE_CHECKING:
    from stim_insitu._estimate.result import FitResult

# A decoder that is compiled once keeps every error, and so needs a finite cost for each.
_LEAST_LIKELY = 1e-15


class FlagDecoder:
    """Gives each shot a prior from the flags of its lost or leaked qubits, and decodes with it.

    The prior holds the Pauli noise, and the errors of leakage as likely as the flags make them:
    those of each flagged episode over all the places where it may have begun, a random result for
    each flagged measurement, and on other qubits only the episodes that end before they are seen.

    Args:
        source: A fit, or a circuit. Without leakage, it is taken that a flagged qubit was lost at
            any of its steps with equal chance, and that its gates were skipped.
        decoder: A name or a `sinter.Decoder`. `pymatching`, `bposd`, `bplsd` and `relay-bp` are
            set up once. Any other is compiled again for each pattern of flags.

    >>> circuit = stim.Circuit('''
    ...     X_ERROR(0.1) 0 1 2
    ...     M 0 1 2
    ...     DETECTOR rec[-3] rec[-2]
    ...     DETECTOR rec[-2] rec[-1]
    ...     OBSERVABLE_INCLUDE(0) rec[-3]
    ... ''')
    >>> FlagDecoder(circuit).decode([[1, 0], [1, 0]], [[0, 0, 0], [0, 1, 1]]).tolist()
    [[True], [False]]
    """

    def __init__(
        self, source: "FitResult | stim.Circuit", *, decoder: DecoderLike = "pymatching"
    ) -> None:
        resolve_decoder(decoder)
        fitted = fit_in(source)
        self._circuit, leakage = split_leakage(source if fitted is None else fitted.circuit)
        model, line = Model(self._circuit), Timeline(self._circuit)
        pauli = stim.DetectorErrorModel(DemWriter(model).text(model.faults.prior))
        self._prior = FlagPrior(line, leakage or Leakage.of(line.num_qubits), pauli)
        self._decoder = decoder
        self._compiled: CheckedDecoder | None = None

    def __repr__(self) -> str:
        return f"FlagDecoder({self._circuit.num_measurements} measurements)"

    def dem_given(
        self, leakage_flags: ArrayLike, *, bit_packed: bool = False
    ) -> stim.DetectorErrorModel:
        """The detector error model of one shot, given a flag for each of its measurements."""
        if np.ndim(leakage_flags) != 1:
            raise InputError(
                f"The flags have shape {np.shape(leakage_flags)}, but those of one shot are "
                "expected. Pass one row."
            )
        row: Array = np.ma.asarray(leakage_flags)[None]
        (packed,) = flag_batches(self._circuit, row, bit_packed=bit_packed)
        return self._prior.dem(self._prior.probabilities(self._unpacked(packed[0])))

    def decode(
        self,
        detection_events: Shots,
        leakage_flags: Flags | None = None,
        *,
        bit_packed: bool = False,
        measurements: bool = False,
        sweep_bits: SideBits = None,
        bit_order: str = "forward",
    ) -> Array:
        """The predicted observable flips, with a row for each shot.

        Args:
            detection_events, measurements, sweep_bits, bit_order: As for `fit`.
            leakage_flags: As for `count_flags`. Raw measurements with a mask or with three levels
                hold their own.
            bit_packed: The arrays are of uint8, packed as Stim packs them, and so is the result.
        """
        shots, flags = detection_events, leakage_flags
        if flags is None and measurements and not bit_packed and holds_flags(shots):
            shots, flags = split_flags(shots)  # type: ignore[arg-type]
        if flags is None:
            raise InputError(
                "The shots come without flags. Pass leakage_flags, or measurements=True with raw "
                "measurements that are masked or 2 where a qubit was lost."
            )
        stream = open_shots(
            self._circuit,
            shots,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            bit_order=bit_order,
        )
        batches = flag_batches(self._circuit, flags, bit_packed=bit_packed, beside=stream)
        events = stream.read_all().detection_events
        rows = np.concatenate(list(batches))
        require_same_shots(len(rows), len(events))
        observables = self._circuit.num_observables
        flips = np.zeros((len(events), (observables + 7) // 8), np.uint8)
        which = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)[1]
        for same in np.split(np.argsort(which), np.cumsum(np.bincount(which))[:-1]):
            flips[same] = self._decoder_given(rows[same[0]]).decode(events[same])[0]
        if bit_packed:
            return flips
        return np.unpackbits(flips, axis=1, count=observables, bitorder="little").view(np.bool_)

    def _unpacked(self, row: Bytes) -> Bools:
        count = self._circuit.num_measurements
        return np.unpackbits(row, count=count, bitorder="little").view(np.bool_)

    def _decoder_given(self, row: Bytes) -> CheckedDecoder:
        chances = self._prior.probabilities(self._unpacked(row))
        if capabilities_of(self._decoder).reweighable is None:
            return CheckedDecoder(self._decoder, self._prior.dem(chances))
        chances = np.clip(chances, _LEAST_LIKELY, 1 - _LEAST_LIKELY)
        if self._compiled is None:
            dem = self._prior.dem(chances, in_order=True)
            self._compiled = CheckedDecoder(self._decoder, dem, reweighable=True)
        self._compiled.reweigh(chances)
        return self._compiled
