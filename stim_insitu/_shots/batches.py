"""Opened shots, and the batches of detection events that they give."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes, Ints
from stim_insitu._base.errors import warn
from stim_insitu._shots.align import aligned, check_counts, names, total_if_known
from stim_insitu._shots.layout import ShotLayout, appended_option, bit_columns
from stim_insitu._shots.records import FileRecords, Records
from stim_insitu._shots.shot_files import Source

# So many shots with detection events, and no flip, suggest that no flips were recorded.
_SHOTS_TO_EXPECT_A_FLIP = 500


@dataclass(frozen=True, eq=False)
class ShotBatch:
    """Consecutive shots, one a row, packed as Stim packs them, with zeros as padding.

    The arrays are C-contiguous. They may be views of the caller's own, so leave them unchanged.
    """

    detection_events: Bytes
    observable_flips: Bytes | None

    def __len__(self) -> int:
        return len(self.detection_events)


class ShotStream:
    """Shots that are read a few MB at a time. `open_shots` makes one.

    Attributes:
        num_detectors: The detectors of a shot.
        num_observables: The observables of the circuit, whether or not their flips are given.
        has_observables: Whether the batches have observable flips.
        num_shots: The number of shots, or None until a pass has counted them.
    """

    def __init__(
        self,
        source: Source,
        layout: ShotLayout,
        shots: Sequence[Records],
        flips: Records | None,
        sweeps: Records | None,
    ) -> None:
        self.num_detectors: int = source.num_detectors
        self.num_observables: int = source.num_observables
        self._source, self._layout = source, layout
        self._shots, self._flips, self._sweeps = shots, flips, sweeps
        self._columns = [shots, *([records] for records in (flips, sweeps) if records)]
        self._measurements = layout.has_measurements
        self._appended = layout.ends_in_observables
        self.has_observables = self.num_observables > 0 and (
            flips is not None or self._measurements or self._appended
        )
        self._converter: stim.CompiledMeasurementsToDetectionEventsConverter | None = None
        self._flipped: Callable[[int, int], tuple[Ints, Ints]] | None = None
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
        check_counts(self._columns, totals)
        self.num_shots = totals[0] or self.num_shots

    def _spool(self) -> None:
        """Copies every pipe to a temporary file, so that the shots can be read again."""
        for column in self._columns:
            for records in column:
                if isinstance(records, FileRecords):
                    records.spool()
        self._update_num_shots()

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
        with closing(aligned(self._columns, size)) as blocks:
            for rows in blocks:
                # Numba would compile each kernel a second time for read-only arrays.
                batch = self._batch([np.require(part, requirements=("C", "W")) for part in rows])
                if self._flipped is not None:
                    shot, detector = self._flipped(total, total + len(batch))
                    events = batch.detection_events.copy()
                    bits = (1 << (detector & 7)).astype(np.uint8)
                    np.bitwise_xor.at(events, (shot - total, detector >> 3), bits)
                    batch = ShotBatch(events, batch.observable_flips)
                total += len(batch)
                if never_flipped and batch.observable_flips is not None:
                    never_flipped = not batch.observable_flips.any()
                    shots_with_events += int(np.count_nonzero(batch.detection_events.any(axis=1)))
                yield batch
        self.num_shots = total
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
            if self._converter is None:
                self._converter = self._source.compile_m2d_converter()
            events, flips = self._converter.convert(
                measurements=events,
                sweep_bits=rows[-1] if self._sweeps else None,
                separate_observables=True,
                bit_packed=True,
            )
            events, flips = np.ascontiguousarray(events), np.ascontiguousarray(flips)
        elif self._appended:
            flips = bit_columns(events, self.num_detectors, self.num_observables)
            events = bit_columns(events, 0, self.num_detectors)
        if self._flips:
            flips = rows[1]
        return ShotBatch(events, flips if self.has_observables else None)

    def read_all(self) -> ShotBatch:
        """All the shots as one batch, in memory."""
        batches = list(self.batches())
        flips = [b.observable_flips for b in batches if b.observable_flips is not None]
        return ShotBatch(
            np.concatenate([batch.detection_events for batch in batches]),
            np.concatenate(flips) if flips else None,
        )
