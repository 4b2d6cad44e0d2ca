"""What becomes of a shot: discarded, decoded rightly, or failed."""

import threading
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import stim

from stim_insitu._base.arrays import Bools, Bytes, Floats, Ints
from stim_insitu._base.errors import InputError, warn
from stim_insitu._decode.decoders import CheckedDecoder, compile_decoder
from stim_insitu._decode.registry import DecoderLike, capabilities_of, decoder_name
from stim_insitu._estimate.result import fit_in
from stim_insitu._model.read.dem_text import DemLines
from stim_insitu._predict.noise import NoiseSampler, NoiseSource, Tuned
from stim_insitu._predict.postselection import PostSelection


def decoder_dem_for(
    noise: NoiseSampler, given: NoiseSource | None, name: str
) -> stim.DetectorErrorModel:
    """The DEM of a `decoder_dem` argument. By default it is the noise's, or its tuned one."""
    if given is None:
        given = noise.tuned
    if given is None:
        return noise.dem()
    if isinstance(given, stim.DetectorErrorModel):
        return given
    if isinstance(given, Tuned):
        if given.improved and given.decoder != name:
            warn(
                f"The DEM was tuned for {given.decoder!r}, but the decoder is {name!r}, which it "
                "may serve badly. Pass that decoder, or the result's fit as decoder_dem."
            )
        return given.dem
    if isinstance(given, stim.Circuit) or fit_in(given) is not None:
        return NoiseSampler.of(given).dem()
    raise InputError(
        f"decoder_dem is a {type(given).__name__}, but must be a stim.DetectorErrorModel, a "
        "stim.Circuit, or the result of fit or tune. To read a file, use "
        "stim.DetectorErrorModel.from_file."
    )


class ShotDecoder:
    """A decoder with its DEM and the post-selection. It takes the rows of a `NoiseSampler`.

    `loss` maps the wrong observables of failed shots to a cost of at most 1; by default it is 1.
    Shots that are only decoded need no noise, and then `noise` is the decoder's DEM.
    """

    def __init__(
        self,
        noise: NoiseSampler | stim.DetectorErrorModel,
        decoder: DecoderLike,
        decoder_dem: NoiseSource | None = None,
        selection: PostSelection | None = None,
        loss: Callable[[Bools], Floats] | None = None,
    ) -> None:
        self.name, self.capabilities = decoder_name(decoder), capabilities_of(decoder)
        if isinstance(noise, NoiseSampler):
            model = noise.model.source
            self.decoder_dem = decoder_dem_for(noise, decoder_dem, self.name)
        else:
            model = self.decoder_dem = noise
        found = self.decoder_dem.num_detectors, self.decoder_dem.num_observables
        if found != (model.num_detectors, model.num_observables):
            raise InputError(
                f"The decoder's model has {found[0]} detectors and {found[1]} observables, but "
                f"the noise has {model.num_detectors} and {model.num_observables}. Give it a "
                "model of the same circuit."
            )
        self.selection = selection or PostSelection.of(model)
        self._decoder, self._loss = decoder, loss
        self._event_bytes, self._observables = (found[0] + 7) // 8, model.num_observables
        self._local = threading.local()
        self._local.compiled = compile_decoder(decoder, self.decoder_dem)

    @property
    def compiled(self) -> CheckedDecoder:
        """This thread's copy of the decoder, since decoders keep scratch space."""
        if not hasattr(self._local, "compiled"):
            self._local.compiled = compile_decoder(self._decoder, self.decoder_dem)
        compiled: CheckedDecoder = self._local.compiled
        return compiled

    def detectors_read(self) -> Bools:
        """The detectors that can change a shot's outcome: all, unless the decoder is separable."""
        size = self.decoder_dem.num_detectors
        if not self.capabilities.separable:
            return np.ones(size, bool)
        pieces = DemLines.of(self.decoder_dem, size).pieces
        nodes = size + self._observables
        ends = pieces.values[pieces.starts[pieces.rows]], pieces.values
        graph = scipy.sparse.coo_array((np.ones(len(pieces.values)), ends), (nodes, nodes))
        part = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        masks = np.bitwise_or.reduce([self.selection.detectors, *self.selection.flags])
        selected = np.unpackbits(masks, count=size, bitorder="little").astype(bool)
        matters = np.append(selected, np.ones(self._observables, bool))
        return np.asarray(np.isin(part[:size], part[matters]))

    def violations(self, rows: Bytes) -> Ints:
        """How far each shot is from passing the post-selection on detectors; 0 if it passes."""
        if not self.selection.reads_detectors:
            return np.zeros(len(rows), np.int64)
        return self.selection.violations(rows[:, : self._event_bytes])

    def mistakes(self, rows: Bytes) -> tuple[Bytes, Bools]:
        """The observables predicted wrongly (none in a discarded shot), and the discards.

        Only the discards that decoding decides count here, not those of the detectors.
        """
        predictions, discarded = self.compiled.decode(rows[:, : self._event_bytes])
        wrong = predictions ^ rows[:, self._event_bytes :]
        if discarded is None:
            discarded = np.zeros(len(rows), bool)
        if self.selection.observables.any():
            discarded |= (wrong & self.selection.observables).any(axis=1)
        wrong[discarded] = 0
        return wrong, discarded

    def fails(self, rows: Bytes) -> Bools:
        """Whether each shot would fail if the detectors discarded nothing."""
        return np.asarray(self.mistakes(rows)[0].any(axis=1))

    def outcomes(self, rows: Bytes) -> tuple[Bytes, Bools]:
        """The observables predicted wrongly in the kept shots, and which shots are kept."""
        if not self.selection.reads_detectors:
            wrong, discarded = self.mistakes(rows)
            return wrong, ~discarded
        kept = self.violations(rows) == 0
        wrong = np.zeros((len(rows), rows.shape[1] - self._event_bytes), np.uint8)
        wrong[kept], discarded = self.mistakes(rows[kept])
        kept[kept] = ~discarded
        return wrong, kept

    def unpacked(self, wrong: Bytes) -> Bools:
        """Bit-packed mistakes as shots by observables."""
        return np.unpackbits(wrong, axis=1, count=self._observables, bitorder="little").view(bool)

    def losses(self, wrong: Bytes) -> Floats:
        """What each of these failed shots costs, at most 1."""
        return np.ones(len(wrong)) if self._loss is None else self._loss(self.unpacked(wrong))
