"""`tune`: from a fit to the prior that serves one decoder best."""

from dataclasses import asdict

import numpy as np
import stim
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_seed, require_threads, require_whole
from stim_insitu._base.arrays import Bytes
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._decode.registry import DecoderLike, decoder_name, require_decoder
from stim_insitu._decode.workers import Workers, open_workers
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._fit.fit import fit
from stim_insitu._model.masks import postselected_detectors
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._predict.noise import long_source
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.stream import ShotStream, open_shots
from stim_insitu._tune.draws import Draws, accepted
from stim_insitu._tune.registry import choose_tuner
from stim_insitu._tune.result import TuneResult
from stim_insitu._tune.stage import Stage
from stim_insitu._tune.tuner import TuningProblem
from stim_insitu._tune.verdict import Comparison, cross_validate, mistakes, on_draws

__all__ = ["TuneResult", "tune"]

# The tuned DEM is kept only if its held-out gain exceeds this many standard errors.
REQUIRED_SIGMAS = 2.0
_FROM_SYNDROMES = "--from_syndromes", "from_syndromes=True"


def tune(
    source: stim.Circuit | stim.DetectorErrorModel | FitResult | TuneResult,
    detection_events: Shots | None = None,
    observable_flips: SideBits = None,
    *,
    decoder: DecoderLike = "pymatching",
    from_syndromes: bool = False,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    bit_order: str = "forward",
    postselection_mask: ArrayLike | None = None,
    max_shots: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    threads: int = 1,
    allow_gauge_detectors: bool = False,
) -> TuneResult:
    """Fits the noise, then adjusts the DEM so that one decoder makes fewer mistakes.

    It trains on shots drawn from the fit, leakage included, and real flips correct the result. If
    that clearly beats the fit on held-out shots it is kept; else the result holds the fit's DEM,
    unchanged. A tuned DEM is that decoder's prior, and no longer physical noise.

    Args:
        source: A circuit or a detector error model to fit first, or the result of `fit`. The
            result of `tune` stands for its fit.
        detection_events: A bool array of shape (shots, detectors), a path, several paths, or a
            `ShotFiles`. A fit that is tuned `from_syndromes` needs none.
        observable_flips: An array of shape (shots, observables), or a path. It may be left out
            if the shots hold the flips themselves, as raw measurements do.
        decoder: A decoder's name, or a `sinter.Decoder`.
        from_syndromes: Use no observable flips. The gain is then the model's own expectation.
        bit_packed: The arrays are of uint8, packed as Stim packs them.
        measurements: The shots are raw measurements, to go with `sweep_bits` if there are any.
        bit_order: `reversed` if each shot starts with its last bit, as Qiskit prints them.
        postselection_mask: As for `fit`, whose result brings its own. Only the shots in which
            those detectors are silent count, drawn or real.
        max_shots: Tune on this many of the first shots only. The fit still takes them all.
        draws: Train on this many drawn shots. By default that depends on the model and decoder.
        seed: Seeds the fit, the draws, the folds and the search. None is the same as 0.
        threads: Threads for the fit, and processes for a decoder that is given by name. The result
            does not depend on it.
        allow_gauge_detectors: As for `fit`.

    Here the model lacks an error that flips the observable and both detectors:

    >>> text = "error(0.1) D0 L0\\nerror(0.1) D1\\nerror(0.05) D0 D1\\n"
    >>> device = stim.DetectorErrorModel(text + "error(0.1) D0 D1 L0")
    >>> events, flips, _ = device.compile_sampler().sample(5000)
    >>> result = tune(stim.DetectorErrorModel(text), events, flips)
    >>> result.improved, result.tuned_mistakes < result.fit_mistakes
    (True, True)
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    rng = np.random.default_rng(require_seed(seed) or 0)
    require_threads(threads)
    require_decoder(decoder)
    for name, value in (("max_shots", max_shots), ("draws", draws)):
        if value is not None:
            require_whole(name, value, 1)
    fitted, model, real = fit_in(source), long_source(source), None
    postselected = postselected_detectors(model, postselection_mask)
    if fitted is not None and postselection_mask is not None:
        _require_same_postselection(fitted, postselected)
    if from_syndromes and observable_flips is not None:
        warn(f"The observable flips are not used under {option(*_FROM_SYNDROMES)}.")
    if fitted is None or not from_syndromes:
        if detection_events is None:
            raise InputError(
                "Tuning needs the detection events. Only the result of fit can do without them, "
                f"under {option(*_FROM_SYNDROMES)}."
            )
        stream = open_shots(
            model,
            detection_events,
            observable_flips=None if from_syndromes else observable_flips,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            bit_order=bit_order,
            replay=fitted is None,
        )
        real = None if from_syndromes else _read(stream, max_shots)
        fitted = fitted or fit(
            model, stream, postselection_mask=postselection_mask, seed=seed, threads=threads
        )
    with open_workers(threads) as workers:
        return _tuned(fitted, decoder, real, draws, rng, workers)


def _tuned(
    fitted: FitResult,
    decoder: DecoderLike,
    real: tuple[Bytes, Bytes] | None,
    wanted: int | None,
    rng: np.random.Generator,
    workers: Workers,
) -> TuneResult:
    stage, text = Stage.of(fitted, has_flips=real is not None), fitted.dem_text()
    dem = stim.DetectorErrorModel(stage.untuned.dem_text())
    # A post-selected fit is never folded, so its stage has the same detectors.
    silent = np.packbits(fitted._aside.postselected, bitorder="little")
    real = real and accepted(real, silent)
    draws = Draws.of(stage.noise, silent, compile_decoder(decoder, dem), wanted, rng)
    # The real shots of a long experiment do not fit its short stage, so they can only judge.
    taught = real if real is not None and stage.target is None else None
    events, flips = taught or (_no_shots(dem.num_detectors), _no_shots(dem.num_observables))
    problem = TuningProblem(dem, decoder, draws, events, flips, rng, workers)
    before = np.zeros(0, bool) if real is None else mistakes(problem, text, *real)

    method, improved, counted, expected = "none", False, None, None
    if before.any() or draws.failure_rate > 0:
        method, tuner = choose_tuner(problem)
        if taught is None:
            effects = tuner.train(np.zeros(0, bool))
        else:
            after, effects = cross_validate(tuner, problem)
        tuned = stage.whole(tuner.text(effects))
        if real is not None:
            counted = Comparison.of(before, after if taught else mistakes(problem, tuned, *real))
            improved = _is_clear(counted)
        if not improved:
            untuned = stage.untuned.raised(draws.factor).dem_text()
            expected = on_draws(problem, untuned, tuner.text(effects, draws.factor))
            improved = _is_clear(expected) and not (counted and _refutes(counted, expected))
        text = tuned if improved else text
    return TuneResult(
        improved=improved,
        **asdict(counted or expected or Comparison.of(before, before)),
        gain_from="draws" if real is None else "flips",
        expected_gain=expected.gain if expected else None,
        expected_gain_stderr=expected.gain_stderr if expected else None,
        noise_factor=draws.factor,
        decoder=decoder_name(decoder),
        method=method,
        fit=fitted,
        _text=text,
    )


def _require_same_postselection(fitted: FitResult, postselected: tuple[int, ...]) -> None:
    own = np.flatnonzero(fitted._aside.postselected)
    if tuple(own.tolist()) != postselected:
        raise InputError(
            f"postselection_mask marks {len(postselected)} detector(s), which are not the "
            f"{len(own)} that the fit was post-selected on. Give the mask to fit, and not to tune."
        )


def _no_shots(bits: int) -> Bytes:
    return np.zeros((0, (bits + 7) // 8), np.uint8)


def _is_clear(found: Comparison) -> bool:
    return found.gain > REQUIRED_SIGMAS * found.gain_stderr


def _refutes(counted: Comparison, expected: Comparison) -> bool:
    """Whether the real flips show clearly less gain than the draws promise."""
    stderr = np.hypot(counted.gain_stderr, expected.gain_stderr)
    return bool(expected.gain - counted.gain > REQUIRED_SIGMAS * stderr)


def _read(stream: ShotStream, max_shots: int | None) -> tuple[Bytes, Bytes]:
    if stream.why_no_observables:
        raise InputError(
            f"{stream.why_no_observables} To tune on the detection events alone, pass "
            f"{option(*_FROM_SYNDROMES)}."
        )
    if not stream.has_observables:
        remedy = option("--obs_in FILE or --in_includes_appended_observables", "observable_flips")
        raise InputError(
            f"Tuning needs the observable flips of the shots, but none were given. Pass {remedy}. "
            f"To tune on the detection events alone, pass {option(*_FROM_SYNDROMES)}."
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
