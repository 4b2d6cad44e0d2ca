"""Sinter decoders over other makers' packages, which are imported only when a DEM is compiled."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import sinter
import stim

from stim_insitu._base.arrays import Bytes, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._base.extras import import_extra
from stim_insitu._decode.bposd import CompiledBp
from stim_insitu._model.read.dem_text import DemLines
from stim_insitu._model.write.edges import ParallelEdges


class Tesseract(sinter.Decoder):  # type: ignore[misc, unused-ignore]
    """A search for the likeliest errors, with its makers' `tesseract-short-beam` settings."""

    name = "tesseract"

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> Any:
        presets = import_extra(self.name, "tesseract_decoder").make_tesseract_sinter_decoders_dict()
        return presets["tesseract-short-beam"].compile_decoder_for_dem(dem=dem)


class Chromobius(sinter.Decoder):  # type: ignore[misc, unused-ignore]
    """The Möbius decoder of colour codes."""

    name = "chromobius"

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> Any:
        decoder = import_extra(self.name, "chromobius").sinter_decoders()["chromobius"]
        if any(len(place) < 4 for place in dem.get_detector_coordinates().values()):
            raise InputError(
                "The decoder 'chromobius' needs each detector's basis and colour as its fourth "
                "coordinate: 0 to 2 for X, 3 to 5 for Z, or -1 to ignore it. Add those, or choose "
                "a decoder such as tesseract."
            )
        return decoder.compile_decoder_for_dem(dem=dem)


@dataclass(frozen=True)
class RelaySettings:
    """The defaults of the `relay-bp` package's own Sinter decoder."""

    first_memory: float = 0.1
    memory_range: tuple[float, float] = (-0.24, 0.66)
    legs: int = 60
    rounds: int = 60
    solutions: int = 5


RELAY = RelaySettings()


class RelayBp(sinter.Decoder):  # type: ignore[misc, unused-ignore]
    """Runs of BP with random memory strengths. Where none converges, its last guess stands."""

    name = "relay-bp"

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> CompiledBp:
        return CompiledBp(dem, lambda checks, chances: [_Relay(checks, chances)], may_guess=True)


class _Relay:
    """Relay-BP with the methods of `ldpc`'s solvers."""

    def __init__(self, checks: Any, chances: Floats) -> None:
        self._checks = scipy.sparse.csr_matrix(checks)
        # Drawn once, so that a shot's answer does not depend on the shots before it.
        rng = np.random.default_rng(0)
        self._memories = rng.uniform(*RELAY.memory_range, (RELAY.legs, len(chances)))
        self.update_channel_probs(chances)

    def update_channel_probs(self, chances: Floats) -> None:
        solver = import_extra("relay-bp", "relay_bp").RelayDecoderF32(
            self._checks,
            error_priors=chances,
            gamma0=RELAY.first_memory,
            pre_iter=RELAY.rounds,
            num_sets=RELAY.legs,
            set_max_iter=RELAY.rounds,
            explicit_gammas=self._memories,
            stop_nconv=RELAY.solutions,
        )
        self.decode = solver.decode


class BeliefMatching(sinter.Decoder):  # type: ignore[misc, unused-ignore]
    """Twenty rounds of BP on the whole errors, then matching with the posteriors as weights."""

    name = "beliefmatching"

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "_CompiledBeliefMatching":
        return _CompiledBeliefMatching(dem)


class _CompiledBeliefMatching(sinter.CompiledDecoder):  # type: ignore[misc, unused-ignore]
    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self._detectors = dem.num_detectors
        # The package keeps the observables of the last of parallel edges.
        lines = DemLines.of(dem, self._detectors)
        last = ParallelEdges.of(lines, self._detectors).naming_lines(lines.probabilities)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This is the old syntax")  # Its call of `ldpc`.
            package = import_extra("beliefmatching", "beliefmatching")
            self._decoder = package.BeliefMatching(dem.flattened() + stim.DetectorErrorModel(last))

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Bytes) -> Bytes:
        packed = bit_packed_detection_event_data
        events = np.unpackbits(packed, axis=1, count=self._detectors, bitorder="little")
        with np.errstate(over="ignore"):  # A posterior of 1 / (1 + inf) is rightly zero.
            flips = self._decoder.decode_batch(events)
        return np.packbits(flips, axis=1, bitorder="little")
