"""Opened shots, and the batches of detection events that they give."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes, Ints
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._model.limits import check_tableau
from stim_insitu._model.read.gauge import Gauges
from stim_insitu._shots.align import aligned, check_counts, check_partners, names, total_if_known
from stim_insitu._shots.layout import ShotLayout, appended_option, bit_columns, mirrored
from stim_insitu._shots.records import FileRecords, Records
from stim_insitu._shots.shot_files import Source
from stim_insitu._shots.tables.first_row import settle_first_rows

# So many shots with detection events, and no flip, suggest that no flips were recorded.
_SHOTS_TO_EXPECT_A_FLIP = 500
# The first batch is kept for the test of the bits' order, thinned to no less than both of these.
_KEPT_BYTES, _KEPT_SHOTS = 1 << 20, 512
_PAULI_OBSERVABLE = re.compile(r"^ *OBSERVABLE_INCLUDE(?:\[[^]]*\])?\((\d+)\).* !?[XYZ]\d", re.M)


@dataclass(frozen=True, eq=False)
class ShotBatch:
    """Consecutive shots, one a row, packed as Stim packs them, with zeros as padding.

    The arrays are C-contiguous. They may be views of the caller's own, so leave them unchanged.
    """

    detection_events: Bytes
    observable_flips: Bytes | None
    records: Bytes | None = None  # The shots as they were read, such as raw measurements.

    def __len__(self) -> int:
        return len(self.detection_events)


def _unmeasured_observable(circuit: stim.Circuit) -> str | None:
    """The message for an observable with Pauli targets, which Stim's converter would skip."""
    found = _PAULI_OBSERVABLE.search(str(circuit)) if circuit.num_observables else None
    if found is None:
        return None
    return (
        f"Observable {found[1]} has Pauli targets, which are never measured, so raw measurements "
        "do not hold its flips. Define it by measurement records alone, or give its flips with "
        f"{option('--obs_in FILE', 'observable_flips')}."
    )


class ShotStream:
    """Shots that are read a few MB at a time. `open_shots` makes one.

    Attributes:
        num_detectors: The detectors of a shot.
        num_observables: The observables of the circuit, whether or not their flips are given.
        has_observables: Whether the batches have observable flips.
        why_no_observables: Why raw measurements give no flips for this circuit, else None.
        num_shots: The number of shots, or None until a pass has counted them.
    """

    def __init__(
        self,
        source: Source,
        layout: ShotLayout,
        shots: Sequence[Records],
        flips: Sequence[Records],
        sweeps: Sequence[Records],
    ) -> None:
        self.num_detectors: int = source.num_detectors
        self.num_observables: int = source.num_observables
        self._source, self._layout = source, layout
        self._shots, self._flips, self._sweeps = shots, flips, sweeps
        self._columns = [shots, *(column for column in (flips, sweeps) if column)]
        check_partners(shots, flips, "observable flips")
        check_partners(shots, sweeps, "sweep bits")
        settle_first_rows(self._columns)
        self._measurements = layout.has_measurements
        self._appended = layout.ends_in_observables
        self.why_no_observables = None
        if self._measurements and not flips:
            self.why_no_observables = _unmeasured_observable(source)
        self.has_observables = (
            self.num_observables > 0
            and (bool(flips) or self._measurements or self._appended)
            and self.why_no_observables is None
        )
        self._mirrors = False
        self._sizes: list[int] | None = None
        self._converter: stim.CompiledMeasurementsToDetectionEventsConverter | None = None
        self._flipped: Callable[[int, int], tuple[Ints, Ints]] | None = None
        self._gauges, self._first_rows = Gauges.of(source), list[Bytes]()
        self.num_shots: int | None = None
        self._update_num_shots()

    def __repr__(self) -> str:
        return (
            f"ShotStream(num_shots={self.num_shots}, num_detectors={self.num_detectors}, "
            f"has_observables={self.has_observables})"
        )

    def _update_num_shots(self) -> None:
        counts = [[records.num_shots for records in column] for column in self._columns]
        totals = [total_if_known(part) for part in counts]
        for column in (column for column in self._columns[1:] if len(column) > 1):
            for ours, theirs in zip(self._shots, column, strict=True):
                pair = [ours.num_shots, theirs.num_shots]
                check_counts([[ours], [theirs]], pair, may_be_empty=True)
        check_counts(self._columns, totals)
        self.num_shots = totals[0] or self.num_shots

    def _spool(self) -> None:
        """Copies every pipe to a temporary file, so that the shots can be read again."""
        for column in self._columns:
            for records in column:
                if isinstance(records, FileRecords):
                    records.spool()
        self._update_num_shots()

    @property
    def bit_order(self) -> str:
        """The order in which the shots are being read: `forward` or `reversed`."""
        return "reversed" if self._layout.reversed != self._mirrors else "forward"

    def in_other_bit_order(self) -> "ShotStream":
        """The shots as they would be read under the other `bit_order`."""
        other = copy(self)
        other._mirrors, other._flipped = not self._mirrors, None
        return other

    def shots_per_file(self) -> list[int]:
        """The number of shots in each file. They are read, unless a pass or their sizes tell."""
        known = [records.num_shots for records in self._shots]
        if self._sizes is None and all(r.num_shots is not None for c in self._columns for r in c):
            self._sizes = [count or 0 for count in known]
        if self._sizes is None:
            sizes: list[int] = []
            for _ in aligned(self._columns, self._layout.batch_size, sizes):
                pass
            self._sizes = sizes
        return list(self._sizes)

    def with_flipped(self, flipped: Callable[[int, int], tuple[Ints, Ints]]) -> "ShotStream":
        """The same shots with some detectors flipped.

        `flipped(start, stop)` gives the shot and the detector of each flip within `start:stop`.
        """
        other = copy(self)
        other._flipped = flipped
        return other

    def batches(self) -> Iterator[ShotBatch]:
        """The shots in order. Each batch but the last holds a multiple of 64 shots."""
        detectors = ShotLayout.of_bits(self.num_detectors)
        size, total = min(self._layout.batch_size, detectors.batch_size), 0
        # In b8, hits and dets, absent observables can pass for ones that never flip.
        never_flipped, shots_with_events = self._appended and self.has_observables, 0
        sizes: list[int] = []
        with closing(aligned(self._columns, size, sizes)) as blocks:
            for rows in blocks:
                if self._mirrors:
                    rows[0] = mirrored(rows[0], self._layout.bits)
                # Numba would compile each kernel a second time for read-only arrays.
                batch = self._batch([np.require(part, requirements=("C", "W")) for part in rows])
                if not total:
                    step = max(1, min(rows[0].nbytes // _KEPT_BYTES, len(batch) // _KEPT_SHOTS))
                    self._first_rows = [np.ascontiguousarray(part[::step]) for part in rows]
                if self._flipped is not None:
                    shot, detector = self._flipped(total, total + len(batch))
                    events = batch.detection_events.copy()
                    bits = (1 << (detector & 7)).astype(np.uint8)
                    np.bitwise_xor.at(events, (shot - total, detector >> 3), bits)
                    batch = ShotBatch(events, batch.observable_flips, batch.records)
                total += len(batch)
                if never_flipped and batch.observable_flips is not None:
                    never_flipped = not batch.observable_flips.any()
                    shots_with_events += int(np.count_nonzero(batch.detection_events.any(axis=1)))
                yield batch
        self.num_shots, self._sizes = total, sizes
        if never_flipped and shots_with_events >= _SHOTS_TO_EXPECT_A_FLIP:
            warn(
                f"No observable ever flips in {names(self._shots)}, though {shots_with_events} "
                "shots have detection events. If the shots hold no observables, leave out "
                f"{appended_option()}."
            )

    def _batch(self, rows: list[Bytes]) -> ShotBatch:
        """A batch from rows of each column: the shots, then any flips, then any sweep bits."""
        events, flips = rows[0], None
        if self._measurements:
            events, flips = self._converted(events, rows[-1] if self._sweeps else None)
        elif self._appended:
            flips = bit_columns(events, self.num_detectors, self.num_observables)
            events = bit_columns(events, 0, self.num_detectors)
        if self._flips:
            flips = rows[1]
        if self._gauges is not None:
            events = self._gauges.reduced_shots(events)
        return ShotBatch(events, flips if self.has_observables else None, rows[0])

    def _converted(self, measurements: Bytes, sweeps: Bytes | None) -> tuple[Bytes, Bytes]:
        """The detection events and observable flips of raw measurements."""
        if self._converter is None:
            check_tableau(self._source.num_qubits)
        try:
            if self._converter is None:
                self._converter = self._source.compile_m2d_converter()
            events, flips = self._converter.convert(
                measurements=measurements,
                sweep_bits=sweeps,
                separate_observables=True,
                bit_packed=True,
            )
        except (ValueError, IndexError) as error:
            raise InputError(
                "Stim cannot convert raw measurements with this circuit: "
                f"{str(error).splitlines()[0]} Correct the circuit."
            ) from None
        return np.ascontiguousarray(events), np.ascontiguousarray(flips)

    def first_shots(self, most: int, *, other_order: bool = False) -> ShotBatch | None:
        """Evenly spaced shots of the last pass's first batch, which even a pipe still has."""
        if not self._first_rows:
            return None
        step = -(-len(self._first_rows[0]) // most)
        shots, *rest = (part[::step].copy() for part in self._first_rows)
        return self._batch([mirrored(shots, self._layout.bits) if other_order else shots, *rest])

    def read_all(self) -> ShotBatch:
        """All the shots as one batch, in memory."""
        batches = list(self.batches())
        flips = [b.observable_flips for b in batches if b.observable_flips is not None]
        return ShotBatch(
            np.concatenate([batch.detection_events for batch in batches]),
            np.concatenate(flips) if flips else None,
        )
