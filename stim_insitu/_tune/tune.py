"""`tune`: from a fit to the prior that serves one decoder best."""

from typing import Any

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Bytes
from stim_insitu._base.errors import InputError
from stim_insitu._base.progress import progress
from stim_insitu._decode.decoders import (
    DecoderLike,
    compile_decoder,
    decoder_name,
    resolve_decoder,
)
from stim_insitu._estimate.result import FitResult
from stim_insitu._fit.fit import fit
from stim_insitu._predict.estimate import generator
from stim_insitu._predict.noise import require_observables
from stim_insitu._predict.shot_decoder import require_whole
from stim_insitu._shots.stream import ShotStream, open_shots
from stim_insitu._tune.matching.descent import Descent
from stim_insitu._tune.matching.graph import Graph
from stim_insitu._tune.result import TuneResult
from stim_insitu._tune.search import Search

__all__ = ["TuneResult", "tune"]

FOLDS = 4
# The held-out gain must exceed this many standard errors.
CLEAR = 2.0


def tune(
    source: stim.Circuit | stim.DetectorErrorModel | FitResult,
    detection_events: Any,
    observable_flips: Any = None,
    *,
    decoder: DecoderLike = "pymatching",
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: Any = None,
    max_shots: int | None = None,
    seed: int | None = None,
    threads: int = 1,
) -> TuneResult:
    """Fits the noise, then adjusts the DEM so that one decoder makes fewer mistakes.

    The shots are dealt into four folds, and each is decoded with a DEM tuned on the other three.
    If that clearly beats the fit, the result holds the mean of the four tunings; else it holds the
    fit's DEM, unchanged. A tuned DEM is that decoder's prior, and no longer physical noise.

    Args:
        source: A circuit or a detector error model to fit first, or the result of `fit`.
        detection_events: A bool array of shape (shots, detectors), a path, several paths, or a
            `ShotFiles`.
        observable_flips: An array of shape (shots, observables), or a path. It may be left out
            only if the shots hold the flips themselves, as raw measurements do.
        decoder: One of Sinter's names, `bposd`, or a `sinter.Decoder`.
        bit_packed: The arrays are of uint8, packed as Stim packs them.
        measurements: The shots are raw measurements, to go with `sweep_bits` if there are any.
        max_shots: Tune on this many of the first shots only. The fit still takes them all.
        seed: Seeds the fit, the folds and the search. None is the same as 0.
        threads: Threads that count the shots for the fit. The result does not depend on it.

    Here the model lacks an error that flips the observable and both detectors:

    >>> text = "error(0.1) D0 L0\\nerror(0.1) D1\\nerror(0.05) D0 D1\\n"
    >>> device = stim.DetectorErrorModel(text + "error(0.1) D0 D1 L0")
    >>> events, flips, _ = device.compile_sampler().sample(5000)
    >>> result = tune(stim.DetectorErrorModel(text), events, flips)
    >>> result.improved, result.tuned_mistakes < result.fit_mistakes
    (True, True)
    """
    rng = generator(0 if seed is None else seed)
    resolve_decoder(decoder)
    if max_shots is not None:
        require_whole("max_shots", max_shots, 1)
    model = source.estimate.model.source if isinstance(source, FitResult) else source
    if isinstance(model, stim.Circuit | stim.DetectorErrorModel):
        require_observables(model)
    stream = open_shots(
        model,
        detection_events,
        observable_flips=observable_flips,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        replay=not isinstance(source, FitResult),
    )
    events, flips = _read(stream, max_shots)
    if not isinstance(source, FitResult):
        source = fit(source, stream, seed=seed, threads=threads)

    method, text = "none", source.dem_text()
    before = after = _mistakes(decoder, source.dem, events, flips)
    if before.any():
        tuner = _tuner(source.dem, decoder, events, flips, rng)
        fold, after, effects = rng.permutation(len(events)) % FOLDS, before.copy(), []
        with progress("validating", total=FOLDS, unit="folds") as advance:
            for held_out in (fold == k for k in range(FOLDS)):
                effects.append(tuner.train(~held_out))
                dem = stim.DetectorErrorModel(tuner.text(effects[-1]))
                after[held_out] = _mistakes(decoder, dem, events[held_out], flips[held_out])
                advance(1)
        method = tuner.method
    gain, stderr = paired_gain(before, after)
    improved = gain > CLEAR * stderr
    return TuneResult(
        improved=improved,
        gain=gain,
        gain_stderr=stderr,
        shots=len(events),
        fit_mistakes=int(before.sum()),
        tuned_mistakes=int(after.sum()),
        decoder=decoder_name(decoder),
        method=method,
        fit=source,
        _text=tuner.text(np.mean(effects, axis=0)) if improved else text,
    )


def _read(stream: ShotStream, max_shots: int | None) -> tuple[Bytes, Bytes]:
    if not stream.has_observables:
        raise InputError(
            "Tuning needs the observable flips of the shots, but none were given. Pass --obs_in "
            "FILE or --in_includes_appended_observables (in Python, observable_flips). From "
            "detection events alone, use `fit`."
        )
    events, flips, room = [], [], max_shots
    # Read to the end even so, since only then do files of unequal length show.
    for batch in stream.batches():
        if room is None or room > 0:
            assert batch.observable_flips is not None
            events.append(batch.detection_events[:room])
            flips.append(batch.observable_flips[:room])
            room = None if room is None else room - len(batch)
    return np.concatenate(events), np.concatenate(flips)


def _mistakes(
    decoder: DecoderLike, dem: stim.DetectorErrorModel, events: Bytes, flips: Bytes
) -> Bools:
    return np.asarray((compile_decoder(decoder, dem).decode(events)[0] != flips).any(axis=1))


def _tuner(
    dem: stim.DetectorErrorModel,
    decoder: DecoderLike,
    events: Bytes,
    flips: Bytes,
    rng: np.random.Generator,
) -> Descent | Search:
    import sinter

    resolved = resolve_decoder(decoder)
    # A subclass may decode in any way, so only Sinter's own class is trusted to have the gap.
    if type(resolved) is type(sinter.BUILT_IN_DECODERS["pymatching"]):
        graph = Graph(dem, correlated=resolved.use_correlated_decoding)
        if graph.is_tunable and (descent := Descent(dem, graph, events, flips, rng)).has_rivals:
            return descent
    return Search(dem, decoder, events, flips, rng)


def paired_gain(before: Bools, after: Bools) -> tuple[float, float]:
    """The share of the mistakes that was saved, and its standard error.

    Only the shots on which the two differ carry noise. One more is counted, so that a handful of
    them is never taken as proof.

    >>> paired_gain(np.arange(100) < 20, np.arange(100) < 12)
    (0.4, 0.15)
    """
    mistakes = max(int(before.sum()), 1)
    saved, changed = int(before.sum()) - int(after.sum()), int((before != after).sum())
    return saved / mistakes, (changed + 1) ** 0.5 / mistakes
