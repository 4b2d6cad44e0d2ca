"""What becomes of a shot: discarded, decoded rightly, or failed."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import stim

from stim_insitu._base.arrays import Bools, Bytes, Floats, Ints
from stim_insitu._base.errors import InputError
from stim_insitu._decode.decoders import Compiled, DecoderLike, compile_decoder, decoder_name
from stim_insitu._model.read.dem_text import DemLines
from stim_insitu._predict.noise import Noise


@dataclass(frozen=True, eq=False)
class Selection:
    """Which shots are kept. Every mask is bit-packed."""

    detectors: Bytes
    observables: Bytes
    flags: Bytes  # One mask for each flag.
    max_flags: int

    @staticmethod
    def of(
        noise: Noise,
        postselection_mask: Any = None,
        postselected_observables_mask: Any = None,
        flags: Sequence[Sequence[int]] | None = None,
        max_flags: int | None = None,
    ) -> "Selection":
        model = noise.model
        if flags is None and max_flags is not None:
            flags = [[detector] for detector in flagged_detectors(model.source)]
        if max_flags is not None:
            require_whole("max_flags", max_flags, 0)
        groups = np.zeros((0 if flags is None else len(flags), model.num_detectors), bool)
        for row, group in zip(groups, () if flags is None else flags, strict=True):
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
        return Selection(
            _mask("postselection_mask", postselection_mask, model.num_detectors),
            observables,
            np.packbits(groups, axis=1, bitorder="little"),
            max_flags or 0,
        )

    @property
    def reads_detectors(self) -> bool:
        return bool(self.detectors.any()) or len(self.flags) > self.max_flags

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


def require_whole(name: str, value: Any, least: int) -> None:
    """Refuses anything but an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}, but must be an integer of at least {least}.")


def _mask(name: str, mask: Any, size: int) -> Bytes:
    width = (size + 7) // 8
    mask = np.zeros(size, bool) if mask is None else np.asarray(mask)
    if mask.dtype == np.uint8 and mask.shape == (width,):
        mask = np.unpackbits(mask, count=size, bitorder="little").astype(bool)
    if mask.dtype != bool or mask.shape != (size,):
        raise InputError(
            f"{name} is {mask.dtype} of shape {mask.shape}, but bool of shape ({size},), or "
            f"bit-packed uint8 of shape ({width},), is expected."
        )
    return np.packbits(mask, bitorder="little")


class Judge:
    """A decoder with its belief, the post-selection, and what each kind of failure costs."""

    def __init__(
        self,
        noise: Noise,
        decoder: DecoderLike,
        belief: Any = None,
        selection: Selection | None = None,
        loss: Callable[[Bools], Floats] | None = None,
    ) -> None:
        model = noise.model
        if isinstance(belief, stim.Circuit) or hasattr(belief, "estimate"):
            belief = Noise.of(belief).dem()
        if belief is not None and not isinstance(belief, stim.DetectorErrorModel):
            raise InputError(
                f"decoder_dem is a {type(belief).__name__}, but a stim.DetectorErrorModel is "
                "expected. To read a file, use stim.DetectorErrorModel.from_file."
            )
        self.belief: stim.DetectorErrorModel = noise.dem() if belief is None else belief
        found = self.belief.num_detectors, self.belief.num_observables
        if found != (model.num_detectors, model.num_observables):
            raise InputError(
                f"The decoder's model has {found[0]} detectors and {found[1]} observables, but "
                f"the noise has {model.num_detectors} and {model.num_observables}. Give it a "
                "model of the same circuit."
            )
        self.selection = selection or Selection.of(noise)
        self.name, self._decoder, self._loss = decoder_name(decoder), decoder, loss
        self._split, self._observables = noise.event_bytes, model.num_observables
        self._local = threading.local()
        self._local.compiled = compile_decoder(decoder, self.belief)

    @property
    def compiled(self) -> Compiled:
        """This thread's copy of the decoder, since decoders keep scratch space."""
        if not hasattr(self._local, "compiled"):
            self._local.compiled = compile_decoder(self._decoder, self.belief)
        compiled: Compiled = self._local.compiled
        return compiled

    def detectors_read(self) -> Bools:
        """The detectors that can change a shot's fate.

        Plain matching solves each connected part of its graph alone, so the parts that touch no
        observable do not matter. Of any other decoder nothing is assumed.
        """
        size = self.belief.num_detectors
        if self._decoder != "pymatching":
            return np.ones(size, bool)
        pieces = DemLines.of(self.belief, size).pieces
        nodes = size + self._observables
        ends = pieces.values[pieces.starts[pieces.rows]], pieces.values
        graph = scipy.sparse.coo_array((np.ones(len(pieces.values)), ends), (nodes, nodes))
        part = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        masks = np.bitwise_or.reduce([self.selection.detectors, *self.selection.flags])
        selected = np.unpackbits(masks, count=size, bitorder="little").astype(bool)
        return np.asarray(np.isin(part, part[np.append(selected, [True] * self._observables)]))[
            :size
        ]

    def violations(self, rows: Bytes) -> Ints:
        if not self.selection.reads_detectors:
            return np.zeros(len(rows), np.int64)
        return self.selection.violations(rows[:, : self._split])

    def mistakes(self, rows: Bytes) -> tuple[Bytes, Bools]:
        """The observables predicted wrongly (none in a discarded shot), and the discards.

        Only the discards that decoding decides count here, not those of the detectors.
        """
        predictions, discarded = self.compiled.decode(rows[:, : self._split])
        wrong = predictions ^ rows[:, self._split :]
        if discarded is None:
            discarded = np.zeros(len(rows), bool)
        if self.selection.observables.any():
            discarded |= (wrong & self.selection.observables).any(axis=1)
        wrong[discarded] = 0
        return wrong, discarded

    def fails(self, rows: Bytes) -> Bools:
        """Whether each shot would fail if the detectors discarded nothing."""
        return np.asarray(self.mistakes(rows)[0].any(axis=1))

    def verdicts(self, rows: Bytes) -> tuple[Bytes, Bools]:
        """The observables predicted wrongly in the kept shots, and which shots are kept."""
        if not self.selection.reads_detectors:
            wrong, discarded = self.mistakes(rows)
            return wrong, ~discarded
        kept = self.violations(rows) == 0
        wrong = np.zeros((len(rows), rows.shape[1] - self._split), np.uint8)
        wrong[kept], discarded = self.mistakes(rows[kept])
        kept[kept] = ~discarded
        return wrong, kept

    def unpacked(self, wrong: Bytes) -> Bools:
        return np.unpackbits(wrong, axis=1, count=self._observables, bitorder="little").view(bool)

    def losses(self, wrong: Bytes) -> Floats:
        """What each of these failed shots costs, at most 1."""
        return np.ones(len(wrong)) if self._loss is None else self._loss(self.unpacked(wrong))
