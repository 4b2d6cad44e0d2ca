"""Post-selection: the detectors, flags and observables that discard a shot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import stim
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.arrays import Bytes, Ints
from stim_insitu._base.errors import InputError
from stim_insitu._model.masks import checked_mask
from stim_insitu._model.model import Source


@dataclass(frozen=True, eq=False)
class PostSelection:
    """Which shots are kept. Every mask is bit-packed."""

    detectors: Bytes
    observables: Bytes
    flags: Bytes  # One mask for each flag.
    max_flags: int

    @staticmethod
    def of(
        model: Source,
        postselection_mask: ArrayLike | None = None,
        postselected_observables_mask: ArrayLike | None = None,
        flags: Sequence[Sequence[int]] | None = None,
        max_flags: int | None = None,
    ) -> "PostSelection":
        """Checks the arguments of `predict` that have these names."""
        if flags is None and max_flags is not None:
            flags = [[detector] for detector in flagged_detectors(model)]
        if max_flags is not None:
            require_whole("max_flags", max_flags, 0)
        if flags is None:
            flags = []
        groups = np.zeros((len(flags), model.num_detectors), bool)
        for row, group in zip(groups, flags, strict=True):
            found = np.asarray(group)
            if found.dtype.kind not in "iu" or not np.isin(found, range(len(row))).all():
                raise InputError(
                    f"A flag is {group!r}, but must list detectors from 0 to {len(row) - 1}."
                )
            row[found] = True
        observables = _mask(
            "postselected_observables_mask", postselected_observables_mask, model.num_observables
        )
        if np.bitwise_count(observables).sum() == model.num_observables:
            raise InputError(
                "Every observable is post-selected, so no kept shot can fail. Leave one out."
            )
        return PostSelection(
            _mask("postselection_mask", postselection_mask, model.num_detectors),
            observables,
            np.packbits(groups, axis=1, bitorder="little"),
            max_flags or 0,
        )

    @property
    def reads_detectors(self) -> bool:
        """Whether detection events alone can discard a shot."""
        return bool(self.detectors.any()) or len(self.flags) > self.max_flags

    @property
    def discards(self) -> bool:
        """Whether any shot can be discarded."""
        return self.reads_detectors or bool(self.observables.any())

    def violations(self, events: Bytes) -> Ints:
        """How far each shot is from being kept, in detection events and raised flags."""
        result = np.bitwise_count(events & self.detectors).sum(axis=1, dtype=np.int64)
        if len(self.flags) > self.max_flags:
            raised = np.sum([(events & flag).any(axis=1) for flag in self.flags], axis=0)
            result += np.maximum(raised - self.max_flags, 0)
        return np.asarray(result)


def flagged_detectors(source: stim.Circuit | stim.DetectorErrorModel) -> list[int]:
    """The detectors whose fourth coordinate is not zero, which is Sinter's mark."""
    found = [k for k, at in source.get_detector_coordinates().items() if len(at) > 3 and at[3]]
    if not found:
        raise InputError(
            "No detector has a non-zero fourth coordinate, so none is a flag. Mark the flags, as "
            "in DETECTOR(1, 2, 0, 1), or name the detectors."
        )
    return found


def _mask(name: str, mask: ArrayLike | None, size: int) -> Bytes:
    return np.packbits(checked_mask(name, mask, size), bitorder="little")
