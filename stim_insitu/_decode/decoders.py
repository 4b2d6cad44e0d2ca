"""Compiling a decoder for a DEM, so that its failures become clear errors."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.errors import InputError, option
from stim_insitu._decode.registry import DecoderLike, capabilities_of, decoder_name, resolve_decoder

# An `error` line of non-zero probability with three detectors that no `^` separates.
_HYPEREDGE = re.compile(r"^ *error(?:\[[^\]]*\])?\((?!0\)).*\).*D\d+[^^\n]*D\d+[^^\n]*D\d+", re.M)
# A decomposed `error` line with a piece of observables alone.
_BARE_PIECE = re.compile(r"^ *error.*(?:\)(?: L\d+)+ \^.*|\^(?: L\d+)+(?: \^.*)?)$", re.M)


def first_hyperedge(dem: stim.DetectorErrorModel) -> str | None:
    """An error with a piece of more than two detectors, which no matching graph holds.

    >>> first_hyperedge(stim.DetectorErrorModel("error(0.125) D0 D1 ^ D2\\nerror(0.25) D0 D1 D2"))
    'error(0.25) D0 D1 D2'
    """
    text = str(dem)
    # Few lines have three detectors in a row, and finding those first is several times quicker.
    for run in re.finditer(r"D\d+ (?:L\d+ )*D\d+ (?:L\d+ )*D\d", text):
        line = text[text.rfind("\n", 0, run.start()) + 1 :].partition("\n")[0]
        if _HYPEREDGE.match(line):
            return line.strip()
    return None


def _how_to_decompose() -> str:
    return option(
        "`stim analyze_errors --decompose_errors`", "detector_error_model(decompose_errors=True)"
    )


class CheckedDecoder:
    """A decoder compiled for one DEM. It has the method of a `sinter.CompiledDecoder`.

    With `reweighable`, which needs that capability, `reweigh` changes its prior.
    """

    def __init__(
        self, decoder: DecoderLike, dem: stim.DetectorErrorModel, *, reweighable: bool = False
    ) -> None:
        self._decoder, self._dem = resolve_decoder(decoder), dem
        self.name, self.capabilities = decoder_name(decoder), capabilities_of(decoder)
        # PyMatching would silently drop such errors.
        if self.capabilities.graphlike_only and (line := first_hyperedge(dem)):
            raise InputError(
                f"The decoder {self.name!r} needs errors in pieces of at most two detectors, but "
                f"the model has `{line[:100]}`. Decompose it ({_how_to_decompose()}) or, if the "
                "code is not matchable, choose a decoder such as bposd."
            )
        if self.capabilities.matching_passes == 2 and (bare := _BARE_PIECE.search(str(dem))):
            raise InputError(
                f"The decoder {self.name!r} needs a detector in every piece of an error, but the "
                f"model has `{bare[0].strip()[:100]}`. Join that piece to another of its line, as "
                "the DEM of a fit does, or choose pymatching."
            )
        self._width = (dem.num_observables + 7) // 8
        self._compiled: Any = None  # None for a decoder that only reads and writes files.
        try:
            if reweighable:
                assert self.capabilities.reweighable is not None
                self._compiled = self.capabilities.reweighable(dem)
            elif hasattr(self._decoder, "compile_decoder_for_dem"):
                self._compiled = self._decoder.compile_decoder_for_dem(dem=dem)
        except NotImplementedError:
            pass
        except Exception as error:
            raise self._failure(error, "cannot take the detector error model") from error

    def _failure(self, error: Exception, what: str) -> BaseException:
        if isinstance(error, InputError | MemoryError):
            return error
        cause = " ".join(str(error).split())[:400] or type(error).__name__
        if isinstance(error, ImportError):
            return InputError(f"The decoder {self.name!r} needs a package that is absent: {cause}")
        return InputError(
            f"The decoder {self.name!r} {what}: {cause} Give it a model that explains every "
            "syndrome, or choose another decoder; bposd takes any model."
        )

    def decode(self, events: Bytes) -> tuple[Bytes, Bools | None]:
        """The bit-packed predictions, and the shots that the decoder discards, if it ever does."""
        if not len(events):
            return np.zeros((0, self._width), np.uint8), None
        events = np.ascontiguousarray(events)
        try:
            if self._compiled is None:
                answer = self._via_files(events)
            else:
                answer = self._compiled.decode_shots_bit_packed(
                    bit_packed_detection_event_data=events
                )
        except Exception as error:
            raise self._failure(error, "failed on a shot") from error
        answer = np.asarray(answer)
        shapes = [(len(events), self._width), (len(events), self._width + 1)]
        if answer.dtype != np.uint8 or answer.shape not in shapes:
            raise InputError(
                f"The decoder {self.name!r} returned {answer.dtype} of shape {answer.shape}, but "
                f"bit-packed uint8 of shape {shapes[0]} is expected."
            )
        # Sinter's convention: one more byte, which is set where the shot is to be discarded.
        discarded = answer[:, -1] != 0 if answer.shape == shapes[1] else None
        return answer[:, : self._width], discarded

    def reweigh(self, probabilities: Floats) -> None:
        """Sets the probability of each error of the flattened DEM, without a new compilation."""
        self._compiled.reweigh(probabilities)

    def correction_costs(self, events: Bytes) -> Floats:
        """The sum of `log((1 - p) / p)` over each shot's correction. See `Capabilities`."""
        assert self.capabilities.correction_costs is not None
        return self.capabilities.correction_costs(self._compiled, np.ascontiguousarray(events))

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Bytes) -> Bytes:
        """The bit-packed predictions alone."""
        return self.decode(bit_packed_detection_event_data)[0]

    def _via_files(self, events: Bytes) -> Bytes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            self._dem.to_file(folder / "model.dem")
            events.tofile(folder / "events.b8")
            (folder / "scratch").mkdir()
            self._decoder.decode_via_files(
                num_shots=len(events),
                num_dets=self._dem.num_detectors,
                num_obs=self._dem.num_observables,
                dem_path=folder / "model.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "predictions.b8",
                tmp_dir=folder / "scratch",
            )
            return np.fromfile(folder / "predictions.b8", np.uint8).reshape(len(events), -1)


def compile_decoder(decoder: DecoderLike, dem: stim.DetectorErrorModel) -> CheckedDecoder:
    """The decoder, with `dem` as its prior.

    >>> compiled = compile_decoder("pymatching", stim.DetectorErrorModel("error(0.1) D0 L0"))
    >>> events = np.array([[0], [1]], np.uint8)
    >>> compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events).tolist()
    [[0], [1]]
    """
    return CheckedDecoder(decoder, dem)


def predictions(decoder: DecoderLike, text: str, events: Bytes) -> Bytes:
    """The decoder's bit-packed answers, with the DEM of this text as its prior."""
    return compile_decoder(decoder, stim.DetectorErrorModel(text)).decode(events)[0]


def reweighed_predictions(decoder: DecoderLike, text: str, priors: Floats, events: Bytes) -> Bytes:
    """The same for each row of probabilities of the DEM's errors, from one compilation."""
    compiled, answers = CheckedDecoder(decoder, stim.DetectorErrorModel(text), reweighable=True), []
    for probabilities in priors:
        compiled.reweigh(probabilities)
        answers.append(compiled.decode(events)[0])
    return np.array(answers)
