"""The logical error rate of a noise model under a decoder."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_one_of, require_whole
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._counts.fold.folding import FOLD_CHOICES
from stim_insitu._decode.registry import DecoderLike, resolve_decoder
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._predict.allowance.misfit import Clumping
from stim_insitu._predict.allowance.splits import open_splits
from stim_insitu._predict.budget import error_budget
from stim_insitu._predict.counted import compare
from stim_insitu._predict.estimate import EstimatorOptions, deadline_after, seeded_rng
from stim_insitu._predict.experiment import WholeExperiment
from stim_insitu._predict.long.experiment import LongExperiment
from stim_insitu._predict.noise import NoiseSampler, NoiseSource, long_source
from stim_insitu._predict.postselection import PostSelection
from stim_insitu._predict.prediction import Interval, Prediction
from stim_insitu._predict.rate_estimate import RateEstimate, fit_uncertainty, widened
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._predict.whatif.retune import retune_list
from stim_insitu._predict.whatif.scale import Scale
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.stream import open_shots


def predict(
    source: NoiseSource,
    *,
    decoder: DecoderLike = "pymatching",
    decoder_dem: NoiseSource | None = None,
    scale: Mapping[str, float] | None = None,
    method: str = "auto",
    precision: float = 0.1,
    max_decodes: int | None = None,
    max_seconds: float | None = None,
    rounds: int | None = None,
    fold: str = "auto",
    postselection_mask: ArrayLike | None = None,
    postselected_observables_mask: ArrayLike | None = None,
    flags: Sequence[Sequence[int]] | None = None,
    max_flags: int | None = None,
    detection_events: Shots | None = None,
    observable_flips: SideBits = None,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    bit_order: str = "forward",
    seed: int | None = None,
    threads: int = 1,
    allow_gauge_detectors: bool = False,
) -> Prediction:
    """Estimates how often the decoder gets an observable wrong, however rare that is.

    Args:
        source: A circuit or a detector error model, whose noise is taken as known, or the result
            of `fit`, whose uncertainty then enters the interval. The result of `tune` stands for
            its fit, with the tuned DEM as the default `decoder_dem`. Leakage that a fit found, or
            that a circuit carries, is sampled itself.
        decoder: One of Sinter's names, `bposd`, or a `sinter.Decoder`.
        decoder_dem: The decoder's prior: a DEM, a circuit, or the result of `fit` or `tune`. By
            default it is the same noise, with the Pauli errors that stand in for any leakage.
        scale: Factors on the noise, such as `{"two_qubit_gate": 0.5, "qubit:3": 2}`. A key is an
            operation, a tag, or `qubit:N` for every channel on that qubit and its leakage. Factors
            that meet are multiplied, and a fit's rates keep their relative errors. The default
            `decoder_dem` is the scaled noise, but a tuned DEM stays as it is.
        method: `direct` samples shots, `rare` follows failing shots down from stronger noise, and
            `auto` takes `rare` where `direct` would be slow.
        precision: The half-width of the estimator's 95% interval to aim for, relative to the rate.
            The fit's uncertainty comes on top.
        max_decodes: The most shots and fault sets to try. By default work stops at about 30
            million, or fewer for `bposd`, but `rare` first finishes a dozen replicas.
        max_seconds: Returns what there is after this long, marked as not converged. Counting the
            failures in `detection_events` comes on top. A result that it affects is not repeatable.
        rounds: The number of rounds in a shot, to get the rate per round.
        fold: Whether the rate of a folded fit, or of a model with one long loop, is extrapolated
            from two shorter lengths: `auto` if it has over 500,000 faults, `on` wherever that is
            shorter, or `off`.
        postselection_mask: The detectors that discard a shot, as bools or packed as in Sinter.
        postselected_observables_mask: The observables that discard a shot if predicted wrongly.
        flags: Lists of detectors. A flag is raised if any of its detectors fires. By default each
            detector with a non-zero fourth coordinate is one, if `max_flags` is given.
        max_flags: Shots that raise more flags than this (by default 0) are discarded.
        detection_events: Shots whose failures are counted, to stand beside the prediction. They
            are not fitted. An array, a path, several paths, or a `ShotFiles`.
        observable_flips: Their observable flips, unless their files hold them.
        bit_packed: The arrays of shots hold eight bits an entry.
        measurements: The shots are raw measurements, which hold the observable flips too.
        sweep_bits: An array or files, to go with raw measurements.
        bit_order: `reversed` if each shot starts with its last bit, as Qiskit prints them.
        seed: Makes the result repeatable. With None, each call draws other samples.
        threads: How many threads to use. The result does not depend on it.
        allow_gauge_detectors: As for `fit`.

    >>> import stim
    >>> dem = stim.DetectorErrorModel('''
    ...     error(1e-6) D0 L0
    ...     error(1e-6) D0 D1
    ...     error(1e-6) D1
    ... ''')
    >>> prediction = predict(dem, seed=1)
    >>> prediction.method, f"{prediction.logical_error_rate:.1e}"
    ('rare', '3.0e-12')
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    options = EstimatorOptions(method, precision, max_decodes, threads, deadline_after(max_seconds))
    rng = seeded_rng(seed)
    resolve_decoder(decoder)
    if rounds is not None:
        require_whole("rounds", rounds, 1)
    require_one_of("fold", fold, FOLD_CHOICES)
    whole = long_source(source)
    scaling = Scale.of(scale, whole)
    if scaling.factors and detection_events is not None:
        raise InputError(
            "detection_events are shots of the noise as it is, so their failures cannot be "
            "compared with a scaled prediction. Leave out one of scale and detection_events."
        )
    selection = PostSelection.of(
        whole, postselection_mask, postselected_observables_mask, flags, max_flags
    )
    experiment: LongExperiment | WholeExperiment | None = LongExperiment.of(
        source, decoder, decoder_dem, fold, scaling, selects=selection.discards
    )
    if experiment is None:
        noise = scaling.applied(NoiseSampler.of(source))
        experiment = WholeExperiment(noise, ShotDecoder(noise, decoder, decoder_dem, selection))
    counts = None
    if detection_events is not None:
        stream = open_shots(
            whole,
            detection_events,
            observable_flips=observable_flips,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep_bits,
            bit_order=bit_order,
        )
        if not stream.has_observables:
            raise InputError(
                stream.why_no_observables
                or "detection_events is for counting failures, which needs observable_flips too. "
                "To predict from the shots' noise, use predict(fit(circuit, detection_events))."
            )
        started = time.monotonic()
        counts = experiment.count(stream, threads)
        options = replace(options, deadline=options.deadline + time.monotonic() - started)
    elif observable_flips is not None or sweep_bits is not None:
        name = "sweep_bits" if observable_flips is None else "observable_flips"
        raise InputError(f"{name} needs the detection_events of the same shots.")
    # With more shots than the user has, the comparison is as sharp as the data allow.
    estimated, extremes = _estimates(experiment, options, rng, 8 * counts[0] if counts else 0)
    warn_if_imprecise(estimated, options)
    found = _prediction(experiment.noise, estimated, extremes, experiment.decoder_name)
    found = replace(found, scale=dict(scaling.factors) or None)
    if found.budget is not None:
        relearns = decoder_dem is None and experiment.noise.tuned is None
        terms = estimated.sensitivity, experiment.errors(), found.budget.total.sensitivity
        found = replace(found, retune=retune_list(experiment.noise, *terms, relearns=relearns))
    log_stderr = math.hypot(estimated.log_stderr, found.fit_error or 0)
    if (clumping := Clumping.of(experiment.noise)) and found.logical_error_rate > 0:
        found = experiment.with_allowance(found, clumping, rng)
    found = experiment.finished(found, rounds)
    if counts is None:
        return found
    predicted = Interval(found.logical_error_rate, found.low, found.high)
    return replace(found, counted=compare(counts, predicted, log_stderr))


def _estimates(
    experiment: LongExperiment | WholeExperiment,
    options: EstimatorOptions,
    rng: np.random.Generator,
    least: int,
) -> tuple[RateEstimate, list[RateEstimate]]:
    """The estimate, and those at the best and the worst split if a fit leaves any open."""
    noise = experiment.noise
    mixed, hidden = open_splits(noise.model)
    if noise.deviations is None or not (len(mixed) or hidden.any()):
        return experiment.estimate(options, rng, least), []
    found = experiment.estimate(options.part(1 / 3, 1 / 3), rng, least)
    extremes = experiment.extremes(options.part(2 / 3, 1.0), rng)
    if any(each.out_of_time for each in extremes) and not found.failure_reason:
        reason = "time ran out for the best and the worst split"
        found = replace(found, failure_reason=reason, out_of_time=True)
    return replace(found, decodes=sum(each.decodes for each in (found, *extremes))), extremes


def _prediction(
    noise: NoiseSampler, estimated: RateEstimate, extremes: list[RateEstimate], decoder: str
) -> Prediction:
    """An estimate, widened by the fit's uncertainty and by the best and the worst split."""
    rate, fit_error, width = estimated.rate, None, 0.0
    if noise.deviations is not None and rate > 0:
        fit_error, width = fit_uncertainty([(1.0, estimated.sensitivity, noise.deviations)])
        warn_of_zero_rates(noise)
    low, high = widened(rate, estimated.low, estimated.high, width)
    observables = _observable_intervals(estimated, width)
    splits = None if noise.deviations is None else (rate, rate)
    if extremes:
        best, worst = extremes
        splits = min(rate, best.rate), max(rate, worst.rate)
        low = min(low, widened(best.rate, best.low, best.high, width)[0])
        high = max(high, widened(worst.rate, worst.low, worst.high, width)[1])
        observables = [
            Interval(each.value, min(each.low, widened(*at_best, width)[0]), high)
            for each, at_best in zip(observables, best.observables, strict=True)
        ]
    return Prediction(
        logical_error_rate=rate,
        low=low,
        high=high,
        method=estimated.method,
        converged=not estimated.failure_reason,
        doubt=estimated.failure_reason or None,
        estimator=Interval(rate, estimated.low, estimated.high),
        fit_error=fit_error,
        splits=splits,
        observables=tuple(observables),
        per_round=None,
        acceptance=acceptance(noise, estimated),
        budget=error_budget(noise, estimated.sensitivity)
        if rate > 0 and not estimated.failure_reason
        else None,
        counted=None,
        decoder=decoder,
        decodes=estimated.decodes,
    )


def _observable_intervals(estimated: RateEstimate, fit_width: float) -> list[Interval]:
    """Each observable's rate, widened by its own uncertainty from the fit, else by the total's."""
    widths = [fit_width] * len(estimated.observables)
    if estimated.observable_gradients:
        # These gradients are along the fit's draws already, so the draws are now the unit vectors.
        widths = [
            fit_uncertainty([(1.0, own, np.eye(len(own.gradient)))])[1]
            for own in estimated.observable_gradients
        ]
    return [
        Interval(ends[0], *widened(*ends, width))
        for ends, width in zip(estimated.observables, widths, strict=True)
    ]


def acceptance(noise: NoiseSampler, estimated: RateEstimate) -> Interval:
    """The share of kept shots, with the fit's uncertainty in its interval."""
    share, low, high = estimated.acceptance
    if noise.deviations is not None and 0 < share < 1:
        width = fit_uncertainty([(1.0, estimated.acceptance_gradient, noise.deviations)])[1]
        low, high = widened(share, low, high, width)
    return Interval(share, low, high)


def warn_if_imprecise(estimated: RateEstimate, options: EstimatorOptions) -> None:
    """Says so if the estimate has not converged, or is much less precise than was asked."""
    precision = options.precision
    limit, seconds = option("--max_decodes", "max_decodes"), option("--max_seconds", "max_seconds")
    if estimated.out_of_time:
        limit = seconds
    elif options.deadline < math.inf:
        limit += f" or {seconds}"
    if estimated.failure_reason:
        remedy = f"Raise {limit}"
        if options.method == "direct":
            remedy += ", or use the rare method"
        warn(
            f"The estimate has not converged: {estimated.failure_reason}. Trust only its bounds. "
            f"{remedy}."
        )
    elif estimated.rate > 0 and math.log(estimated.high / estimated.rate) > 1.5 * precision:
        reached = estimated.high / estimated.rate - 1
        warn(
            f"The estimate stopped at a precision of {reached:.1%}, short of "
            f"the {precision:.1%} asked for. Raise {limit} for a narrower interval."
        )


def warn_of_zero_rates(noise: NoiseSampler) -> None:
    """A fault that is never drawn shows no sensitivity, so its uncertainty is not carried."""
    assert noise.deviations is not None
    model = noise.model
    lost = (model.sum_by_class(noise.unscaled.probabilities) == 0).sum()
    if lost:
        warn(
            f"The fit puts {lost} of {model.num_classes} classes at a rate of exactly zero, so the "
            "prediction and its interval may be too low. The default solver, pooled, avoids that."
        )
