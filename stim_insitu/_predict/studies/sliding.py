"""Sliding-scale error detection: the error rate of the shots of lowest decoding weight."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._base.progress import progress
from stim_insitu._decode.decoders import (
    MATCHING,
    Compiled,
    DecoderLike,
    compile_decoder,
    first_hyperedge,
)
from stim_insitu._predict.direct import Batch, Counts
from stim_insitu._predict.estimate import generator
from stim_insitu._predict.noise import Noise
from stim_insitu._predict.predict import acceptance
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.shot_decoder import Judge, Selection, require_whole
from stim_insitu._predict.splits import open_symptoms
from stim_insitu._predict.tally import fit_width, widened


@dataclass(frozen=True)
class ScalePoint:
    """The shots whose decoding weight is at most `max_weight`: their share and error rate."""

    max_weight: float
    acceptance: Interval
    error_rate: Interval


def sliding_scale(
    source: Any,
    *,
    decoder: DecoderLike = "pymatching",
    decoder_dem: Any = None,
    shots: int = 100_000,
    points: int = 12,
    postselection_mask: Any = None,
    postselected_observables_mask: Any = None,
    flags: Sequence[Sequence[int]] | None = None,
    max_flags: int | None = None,
    seed: int | None = None,
) -> list[ScalePoint]:
    """The curve of logical error rate against acceptance, from the strictest cut to none.

    A shot's decoding weight is the sum of `log((1 - p) / p)` over the errors that best explain it.
    Matching and `bposd` report it themselves. For another decoder it comes from matching if the
    model is matchable, and else from `bposd`.

    Args:
        shots: How many shots to sample.
        points: The most cuts. Shots of equal weight stay together, so there may be fewer.

    The other arguments are those of `predict`.

    >>> import stim
    >>> dem = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
    >>> [round(point.acceptance.value, 1) for point in sliding_scale(dem, seed=1)]
    [0.7, 1.0]
    """
    require_whole("shots", shots, 1)
    require_whole("points", points, 2)
    noise, rng = Noise.of(source), generator(seed)
    selection = Selection.of(
        noise, postselection_mask, postselected_observables_mask, flags, max_flags
    )
    judge = Judge(noise, decoder, decoder_dem, selection)
    if noise.deviations is not None:
        open_symptoms(noise.model, "The curve rests on the prior's ratios within the classes.")
    scale = judge.compiled
    if judge.name not in (*MATCHING, "bposd") or not isinstance(decoder, str):
        name = "bposd" if first_hyperedge(judge.belief) else "pymatching"
        scale = compile_decoder(name, judge.belief)
    size = noise.batch_size(float(noise.totals.sum()))

    def sample(count: int) -> tuple[Batch, Floats]:
        shot, fault, rows = noise.sample(count, rng)
        wrong, kept = judge.verdicts(rows)
        weights = np.full(count, np.inf)
        weights[kept] = _weights(scale, rows[kept, : noise.event_bytes])
        return Batch(shot, fault, wrong, kept), weights

    # Cuts that depended on the counted shots would bias their acceptance.
    pilot, weights = sample(min(size, max(shots // 10, 1000)))
    if not pilot.kept.any():
        raise InputError(
            f"Post-selection kept none of {len(weights):,} shots. Discard on fewer detectors, or "
            "raise shots."
        )
    cuts = _cuts(weights[pilot.kept], points)
    counts = [Counts(noise, judge) for _ in cuts]
    with progress("sampling", total=shots, unit="shots") as advance:
        for done in range(0, shots, size):
            batch, weights = sample(min(size, shots - done))
            for cut, count in zip(cuts, counts, strict=True):
                kept: Bools = batch.kept & (weights <= cut)
                count.add(Batch(batch.shot, batch.fault, batch.wrong, kept))
            advance(len(weights))
    return [_point(noise, cut, count) for cut, count in zip(cuts, counts, strict=True)]


def _weights(scale: Compiled, events: Bytes) -> Floats:
    if scale.name == "bposd":
        weights = scale.inner.decode_with_weights(events)[1]
    else:
        weights = scale.inner.matcher.decode_batch(
            np.ascontiguousarray(events),
            bit_packed_shots=True,
            return_weights=True,
            enable_correlations=scale.name == "pymatching-correlated",
        )[1]
    # Equal weights may differ in their last digits.
    return np.asarray(np.round(weights, 6), np.float64)


def _cuts(weights: Floats, points: int) -> list[float]:
    """The lowest weight, even steps through the shots above it, and no cut."""
    above = weights[weights > weights.min()]
    steps = np.arange(1, points - 1) / (points - 1)
    inner = np.quantile(above, steps, method="lower") if len(above) else above
    return [*np.unique([weights.min(), *inner[inner < weights.max()]]).tolist(), np.inf]


def _point(noise: Noise, cut: float, counts: Counts) -> ScalePoint:
    tally, width = counts.tally(), 0.0
    if noise.deviations is not None:
        width = fit_width([(1.0, tally.slopes, noise.deviations)])[1]
    rate = Interval(tally.rate, *widened(tally.rate, tally.low, tally.high, width))
    return ScalePoint(cut, acceptance(noise, tally), rate)
