"""The logical error rate of a noise model under a decoder."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stim_insitu._base.errors import InputError, warn
from stim_insitu._decode.decoders import DecoderLike, resolve_decoder
from stim_insitu._predict.budget import error_budget
from stim_insitu._predict.counted import compare, count_failures
from stim_insitu._predict.estimate import Effort, estimate, generator
from stim_insitu._predict.noise import Noise
from stim_insitu._predict.prediction import Interval, Prediction, per_round
from stim_insitu._predict.shot_decoder import Judge, Selection, require_whole
from stim_insitu._predict.splits import extreme_splits
from stim_insitu._predict.tally import Tally, fit_width, widened
from stim_insitu._shots.stream import open_shots


def predict(
    source: Any,
    *,
    decoder: DecoderLike = "pymatching",
    decoder_dem: Any = None,
    method: str = "auto",
    precision: float = 0.1,
    max_decodes: int | None = None,
    rounds: int | None = None,
    postselection_mask: Any = None,
    postselected_observables_mask: Any = None,
    flags: Sequence[Sequence[int]] | None = None,
    max_flags: int | None = None,
    detection_events: Any = None,
    observable_flips: Any = None,
    bit_packed: bool = False,
    seed: int | None = None,
    threads: int = 1,
) -> Prediction:
    """Estimates how often the decoder gets an observable wrong, however rare that is.

    Args:
        source: A circuit or a detector error model, whose noise is taken as known, or the result
            of `fit`, whose uncertainty then enters the interval.
        decoder: One of Sinter's names, `bposd`, or a `sinter.Decoder`.
        decoder_dem: What the decoder believes; by default the same noise.
        method: `direct` samples shots, `rare` follows failing shots down from stronger noise, and
            `auto` takes `rare` where `direct` would be slow.
        precision: The half-width of the estimator's 95% interval to aim for, relative to the rate.
        max_decodes: Stops after about this many decodes; by default 30 million, or fewer for
            `bposd`.
        rounds: The number of rounds in a shot, to get the rate per round.
        postselection_mask: The detectors that discard a shot, as bools or packed as in Sinter.
        postselected_observables_mask: The observables that discard a shot if predicted wrongly.
        flags: Lists of detectors. A flag is raised if any of its detectors fires. By default each
            detector with a non-zero fourth coordinate is one, if `max_flags` is given.
        max_flags: Shots that raise more flags than this (by default 0) are discarded.
        detection_events: Shots whose failures are counted, to stand beside the prediction. They
            are not fitted.
        observable_flips: Their observable flips, unless their files hold them.
        bit_packed: The arrays of shots hold eight bits an entry.
        seed: Makes the result repeatable.
        threads: How many threads to use. The result does not depend on it.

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
    effort, rng = Effort(method, precision, max_decodes, threads), generator(seed)
    resolve_decoder(decoder)
    if rounds is not None:
        require_whole("rounds", rounds, 1)
    noise = Noise.of(source)
    selection = Selection.of(
        noise, postselection_mask, postselected_observables_mask, flags, max_flags
    )
    judge = Judge(noise, decoder, decoder_dem, selection)
    counts = _count(noise, judge, detection_events, observable_flips, bit_packed)
    # With more shots than the user has, the comparison is as sharp as the data allow.
    tally = estimate(noise, judge, effort, rng, least=8 * counts[0] if counts else 0)
    warn_of_doubt(tally, precision)

    rate, fit_error, width, splits = tally.rate, None, 0.0, None
    if noise.deviations is not None and rate > 0:
        fit_error, width = fit_width([(1.0, tally.slopes, noise.deviations)])
        warn_of_zero_rates(noise)
    low, high = widened(rate, tally.low, tally.high, width)
    widths = [
        fit_width([(1.0, own, np.eye(len(own.gradient)))])[1] for own in tally.observable_moves
    ] or [width] * len(tally.observables)
    observables = [
        Interval(ends[0], *widened(*ends, own))
        for ends, own in zip(tally.observables, widths, strict=True)
    ]
    if noise.deviations is not None:
        splits = rate, rate
        if extremes := extreme_splits(noise, judge):
            best, worst = (estimate(other, judge, effort, rng) for other in extremes)
            splits = min(rate, best.rate), max(rate, worst.rate)
            low = min(low, widened(best.rate, best.low, best.high, width)[0])
            high = max(high, widened(worst.rate, worst.low, worst.high, width)[1])
            observables = [
                Interval(each.value, min(each.low, widened(*least, width)[0]), high)
                for each, least in zip(observables, best.observables, strict=True)
            ]
    each_round = None
    if rounds is not None:
        count = noise.model.num_observables - int(np.bitwise_count(selection.observables).sum())
        each_round = Interval(*(per_round(x, rounds, count) for x in (rate, low, high)))
    log_stderr = math.hypot(tally.log_stderr, fit_error or 0)
    return Prediction(
        logical_error_rate=rate,
        low=low,
        high=high,
        method=tally.method,
        converged=not tally.doubt,
        doubt=tally.doubt or None,
        estimator=Interval(rate, tally.low, tally.high),
        fit_error=fit_error,
        splits=splits,
        observables=tuple(observables),
        per_round=each_round,
        acceptance=acceptance(noise, tally),
        budget=error_budget(noise, tally.slopes) if rate > 0 and not tally.doubt else None,
        counted=compare(counts, Interval(rate, low, high), log_stderr) if counts else None,
        decoder=judge.name,
        decodes=tally.decodes,
    )


def _count(
    noise: Noise, judge: Judge, events: Any, flips: Any, bit_packed: bool
) -> tuple[int, int, int] | None:
    if events is None:
        if flips is not None:
            raise InputError("observable_flips needs the detection_events of the same shots.")
        return None
    stream = open_shots(noise.model.source, events, bit_packed=bit_packed, observable_flips=flips)
    if not stream.has_observables:
        raise InputError(
            "detection_events is for counting failures, which needs observable_flips too. To "
            "predict from the shots' noise, use predict(fit(circuit, detection_events))."
        )
    return count_failures(stream, judge)


def acceptance(noise: Noise, tally: Tally) -> Interval:
    """The share of kept shots, with the fit's uncertainty in its interval."""
    share, low, high = tally.acceptance
    if noise.deviations is not None and 0 < share < 1:
        width = fit_width([(1.0, tally.acceptance_slopes, noise.deviations)])[1]
        low, high = widened(share, low, high, width)
    return Interval(share, low, high)


def warn_of_doubt(tally: Tally, precision: float) -> None:
    """Says so if the estimate has not converged, or is much less precise than was asked."""
    if tally.doubt:
        remedy = "Raise max_decodes" + (", or use the rare method" * (tally.method == "direct"))
        warn(f"The estimate has not converged: {tally.doubt}. Trust only its bounds. {remedy}.")
    elif tally.rate > 0 and math.log(tally.high / tally.rate) > 1.5 * precision:
        warn(
            f"The estimate stopped at a precision of {tally.high / tally.rate - 1:.1%}, short of "
            f"the {precision:.1%} asked for. Raise max_decodes for a narrower interval."
        )


def warn_of_zero_rates(noise: Noise) -> None:
    """A fault that is never drawn shows no sensitivity, so its uncertainty is not carried."""
    assert noise.deviations is not None
    model = noise.model
    lost = (model.sum_by_class(noise.probabilities) == 0).sum()
    if lost:
        warn(
            f"The fit puts {lost} of {model.num_classes} classes at a rate of exactly zero, so the "
            "prediction and its interval may be too low. The default solver, pooled, avoids that."
        )
