"""Decoders by name or as objects, compiled so that their failures become clear errors."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Bytes
from stim_insitu._base.errors import InputError

if TYPE_CHECKING:
    import sinter

DecoderLike: TypeAlias = "str | sinter.Decoder"

MATCHING = ("pymatching", "pymatching-correlated")
_HYPEREDGE = re.compile(r"^ *error(?:\[[^\]]*\])?\((?!0\)).*\).*D\d+[^^\n]*D\d+[^^\n]*D\d+", re.M)


def resolve_decoder(
    decoder: DecoderLike, custom_decoders: "Mapping[str, sinter.Decoder] | None" = None
) -> "sinter.Decoder":
    """The decoder of a name (a custom one, one of Sinter's, or `bposd`). An object is checked.

    >>> type(resolve_decoder("pymatching")).__name__
    'PyMatchingDecoder'
    """
    import sinter

    if isinstance(decoder, str):
        known = {**sinter.BUILT_IN_DECODERS, **(custom_decoders or {})}
        if decoder == "bposd" and decoder not in known:
            from stim_insitu._decode.bposd import BpOsd

            return BpOsd()
        if decoder not in known:
            raise InputError(
                f"The decoder {decoder!r} is unknown. The decoders are "
                f"{', '.join(sorted({*known, 'bposd'}))}; any sinter.Decoder object works too."
            )
        decoder = known[decoder]
    if isinstance(decoder, type):
        raise InputError(f"The decoder is a class. Pass an instance: {decoder.__name__}().")
    if not (hasattr(decoder, "compile_decoder_for_dem") or hasattr(decoder, "decode_via_files")):
        raise InputError(
            f"Expected a decoder's name or a sinter.Decoder, but got {type(decoder).__name__}, "
            "which has neither compile_decoder_for_dem nor decode_via_files."
        )
    return decoder


def decoder_name(decoder: DecoderLike) -> str:
    """What messages and results call a decoder."""
    import sinter

    if isinstance(decoder, str):
        return decoder
    names = [name for name, known in sinter.BUILT_IN_DECODERS.items() if known is decoder]
    return names[0] if names else str(getattr(decoder, "name", type(decoder).__name__))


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


class Compiled:
    """A decoder with its belief. It has the method of a `sinter.CompiledDecoder`."""

    def __init__(self, decoder: Any, dem: stim.DetectorErrorModel, name: str) -> None:
        self.name, self._decoder, self._dem = name, decoder, dem
        self._width = (dem.num_observables + 7) // 8
        self.inner: Any = None  # None for a decoder that only reads and writes files.
        try:
            if hasattr(decoder, "compile_decoder_for_dem"):
                self.inner = decoder.compile_decoder_for_dem(dem=dem)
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
            if self.inner is None:
                answer = self._via_files(events)
            else:
                answer = self.inner.decode_shots_bit_packed(bit_packed_detection_event_data=events)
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
        return answer[:, : self._width], answer[:, -1] != 0 if answer.shape == shapes[1] else None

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


def compile_decoder(decoder: DecoderLike, dem: stim.DetectorErrorModel) -> Compiled:
    """The decoder, believing in `dem`.

    >>> compiled = compile_decoder("pymatching", stim.DetectorErrorModel("error(0.1) D0 L0"))
    >>> events = np.array([[0], [1]], np.uint8)
    >>> compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events).tolist()
    [[0], [1]]
    """
    import sinter

    resolved, name = resolve_decoder(decoder), decoder_name(decoder)
    graphlike = tuple(type(sinter.BUILT_IN_DECODERS[n]) for n in (*MATCHING, "fusion_blossom"))
    # PyMatching would drop such errors without a word.
    if isinstance(resolved, graphlike) and (line := first_hyperedge(dem)):
        raise InputError(
            f"The decoder {name!r} needs errors in pieces of at most two detectors, but the model "
            f"has `{line[:100]}`. Decompose it (`stim analyze_errors --decompose_errors`) or, if "
            "the code is not matchable, choose a decoder such as bposd."
        )
    return Compiled(resolved, dem, name)
