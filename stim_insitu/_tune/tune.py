"""`tune`: from a fit to the prior that serves one decoder best."""

import numpy as np
import stim

from stim_insitu._base.arguments import require_seed, require_threads, require_whole
from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.errors import InputError, option
from stim_insitu._base.progress import progress
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._decode.registry import DecoderLike, decoder_name, resolve_decoder
from stim_insitu._decode.threads import thread_map
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._fit.fit import fit
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT, check_size
from stim_insitu._predict.noise import long_source
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.stream import ShotStream, open_shots
from stim_insitu._tune.registry import choose_tuner
from stim_insitu._tune.result import TuneResult
from stim_insitu._tune.tuner import Tuner, TuningProblem

__all__ = ["TuneResult", "tune"]

FOLDS = 4
# The tuned DEM is kept only if its held-out gain exceeds this many standard errors.
REQUIRED_SIGMAS = 2.0
_TOO_LONG = (
    "Tuning decodes whole shots and gives each round weights of its own. Tune on an experiment "
    "with fewer rounds, or decode with the fit's DEM, which keeps its loop."
)


def tune(
    source: stim.Circuit | stim.DetectorErrorModel | FitResult | TuneResult,
    detection_events: Shots,
    observable_flips: SideBits = None,
    *,
    decoder: DecoderLike = "pymatching",
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    max_shots: int | None = None,
    seed: int | None = None,
    threads: int = 1,
) -> TuneResult:
    """Fits the noise, then adjusts the DEM so that one decoder makes fewer mistakes.

    The shots are dealt into four folds, and each is decoded with a DEM tuned on the other three.
    If that clearly beats the fit, the result holds the mean of the four tunings; else it holds the
    fit's DEM, unchanged. A tuned DEM is that decoder's prior, and no longer physical noise.

    Args:
        source: A circuit or a detector error model to fit first, or the result of `fit`. The
            result of `tune` stands for its fit.
        detection_events: A bool array of shape (shots, detectors), a path, several paths, or a
            `ShotFiles`.
        observable_flips: An array of shape (shots, observables), or a path. It may be left out
            only if the shots hold the flips themselves, as raw measurements do.
        decoder: One of Sinter's names, `bposd`, or a `sinter.Decoder`.
        bit_packed: The arrays are of uint8, packed as Stim packs them.
        measurements: The shots are raw measurements, to go with `sweep_bits` if there are any.
        max_shots: Tune on this many of the first shots only. The fit still takes them all.
        seed: Seeds the fit, the folds and the search. None is the same as 0.
        threads: Threads for the fit, the folds and the search. The result does not depend on it.

    Here the model lacks an error that flips the observable and both detectors:

    >>> text = "error(0.1) D0 L0\\nerror(0.1) D1\\nerror(0.05) D0 D1\\n"
    >>> device = stim.DetectorErrorModel(text + "error(0.1) D0 D1 L0")
    >>> events, flips, _ = device.compile_sampler().sample(5000)
    >>> result = tune(stim.DetectorErrorModel(text), events, flips)
    >>> result.improved, result.tuned_mistakes < result.fit_mistakes
    (True, True)
    """
    rng = np.random.default_rng(require_seed(seed) or 0)
    require_threads(threads)
    resolve_decoder(decoder)
    if max_shots is not None:
        require_whole("max_shots", max_shots, 1)
    fitted = fit_in(source)
    model = long_source(source)
    stream = open_shots(
        model,
        detection_events,
        observable_flips=observable_flips,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        replay=fitted is None,
    )
    events, flips = _read(stream, max_shots)
    if fitted is None:
        fitted = fit(model, stream, seed=seed, threads=threads)

    if fitted.folded:
        check_size(
            faults=fitted.folded.num_faults, bytes_per_fault=FIT_BYTES_PER_FAULT, remedy=_TOO_LONG
        )

    method, text = "none", fitted.dem_text()
    before = after = _mistakes(decoder, fitted.dem, events, flips)
    if before.any():
        with thread_map(threads) as mapper:
            problem = TuningProblem(fitted.dem, decoder, events, flips, rng, mapper)
            method, tuner = choose_tuner(problem)
            after, effects = _cross_validate(tuner, problem)
    gain, stderr = paired_gain(before, after)
    improved = gain > REQUIRED_SIGMAS * stderr
    if improved:
        text = tuner.text(effects)
    return TuneResult(
        improved=improved,
        gain=gain,
        gain_stderr=stderr,
        shots=len(events),
        fit_mistakes=int(before.sum()),
        tuned_mistakes=int(after.sum()),
        decoder=decoder_name(decoder),
        method=method,
        fit=fitted,
        _text=text,
    )


def _cross_validate(tuner: Tuner, problem: TuningProblem) -> tuple[Bools, Floats]:
    """Which shots fail under a DEM tuned on the other folds, and the folds' mean effects."""
    fold = problem.rng.permutation(len(problem.events)) % FOLDS
    wrong = np.zeros(len(fold), bool)

    def hold_out(index: int) -> Floats:
        held_out = fold == index
        effects = tuner.train(~held_out)
        dem = stim.DetectorErrorModel(tuner.text(effects))
        shots = problem.events[held_out], problem.flips[held_out]
        wrong[held_out] = _mistakes(problem.decoder, dem, *shots)
        return effects

    trained = []
    with progress("validating", total=FOLDS, unit="folds") as advance:
        for effects in problem.mapper(hold_out, range(FOLDS)):
            trained.append(effects)
            advance(1)
    return wrong, np.mean(trained, axis=0)


def _read(stream: ShotStream, max_shots: int | None) -> tuple[Bytes, Bytes]:
    if not stream.has_observables:
        remedy = option("--obs_in FILE or --in_includes_appended_observables", "observable_flips")
        raise InputError(
            f"Tuning needs the observable flips of the shots, but none were given. Pass {remedy}. "
            "From detection events alone, use `fit`."
        )
    events, flips, remaining = [], [], max_shots
    # Read to the end even so, since only then do files of unequal length show.
    for batch in stream.batches():
        if remaining is None or remaining > 0:
            assert batch.observable_flips is not None
            events.append(batch.detection_events[:remaining])
            flips.append(batch.observable_flips[:remaining])
            remaining = None if remaining is None else remaining - len(batch)
    return np.concatenate(events), np.concatenate(flips)


def _mistakes(
    decoder: DecoderLike, dem: stim.DetectorErrorModel, events: Bytes, flips: Bytes
) -> Bools:
    return np.asarray((compile_decoder(decoder, dem).decode(events)[0] != flips).any(axis=1))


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
