"""Sliding-scale error detection: the error rate of the shots of lowest decoding cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.arguments import require_threads, require_whole
from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._base.progress import progress
from stim_insitu._decode.decoders import first_hyperedge
from stim_insitu._decode.registry import DecoderLike
from stim_insitu._decode.threads import thread_map
from stim_insitu._predict.allowance.splits import undetermined_splits
from stim_insitu._predict.direct import SampledShots, ShotTotals
from stim_insitu._predict.estimate import seeded_rng
from stim_insitu._predict.noise import NoiseSampler, NoiseSource
from stim_insitu._predict.postselection import PostSelection
from stim_insitu._predict.predict import acceptance
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.rate_estimate import fit_uncertainty, widened
from stim_insitu._predict.shot_decoder import ShotDecoder


@dataclass(frozen=True)
class ScalePoint:
    """One cut of the sliding scale.

    Attributes:
        max_weight: The highest decoding cost that is kept, which PyMatching calls a weight.
        acceptance: The share of all shots that are kept.
        error_rate: The logical error rate of the kept shots.
    """

    max_weight: float
    acceptance: Interval
    error_rate: Interval


def sliding_scale(
    source: NoiseSource,
    *,
    decoder: DecoderLike = "pymatching",
    decoder_dem: NoiseSource | None = None,
    shots: int = 100_000,
    points: int = 12,
    postselection_mask: ArrayLike | None = None,
    postselected_observables_mask: ArrayLike | None = None,
    flags: Sequence[Sequence[int]] | None = None,
    max_flags: int | None = None,
    seed: int | None = None,
    threads: int = 1,
) -> list[ScalePoint]:
    """The curve of logical error rate against acceptance, from the strictest cut to none.

    A shot's decoding cost is the sum of `log((1 - p) / p)` over the errors that best explain it.
    Matching and `bposd` report it themselves. For another decoder it comes from matching if the
    model is matchable, and else from `bposd`.

    Args:
        shots: How many shots to sample.
        points: The most cuts. Shots of equal cost stay together, so there may be fewer.
        seed: Makes the result repeatable. With None, each call draws other shots.

    The other arguments are those of `predict`.

    >>> import stim
    >>> dem = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
    >>> [round(point.acceptance.value, 1) for point in sliding_scale(dem, seed=1)]
    [0.7, 1.0]
    """
    require_whole("shots", shots, 1)
    require_whole("points", points, 2)
    require_threads(threads)
    noise, rng = NoiseSampler.of(source), seeded_rng(seed)
    selection = PostSelection.of(
        noise.model.source, postselection_mask, postselected_observables_mask, flags, max_flags
    )
    shot_decoder = ShotDecoder(noise, decoder, decoder_dem, selection)
    if noise.deviations is not None:
        undetermined_splits(
            noise.model, "The curve rests on the prior's ratios within the classes."
        )
    cost_decoder = shot_decoder
    if shot_decoder.capabilities.correction_costs is None:
        stand_in = "bposd" if first_hyperedge(shot_decoder.decoder_dem) else "pymatching"
        cost_decoder = ShotDecoder(noise, stand_in, shot_decoder.decoder_dem)
    batch_size = noise.batch_size(noise.faults_per_shot)

    def decode(rows: Bytes) -> tuple[Bytes, Bools, Floats]:
        wrong, kept = shot_decoder.outcomes(rows)
        costs = np.full(len(rows), np.inf)
        costs[kept] = cost_decoder.compiled.correction_costs(rows[kept, : noise.event_bytes])
        # Equal costs may differ in their last digits.
        return wrong, kept, np.round(costs, 6)

    with thread_map(threads) as mapper:

        def sample(count: int) -> tuple[SampledShots, Floats]:
            shot, fault, rows, episodes = noise.draw(count, rng)
            parts = mapper(decode, np.array_split(rows, threads))
            wrong, kept, costs = map(np.concatenate, zip(*parts, strict=True))
            return SampledShots(shot, fault, wrong, kept, episodes), costs

        # Cuts that depended on the counted shots would bias their acceptance.
        pilot, costs = sample(min(batch_size, max(shots // 10, 1000)))
        if not pilot.kept.any():
            raise InputError(
                f"Post-selection kept none of {len(costs):,} shots. Discard on fewer detectors, "
                "or raise shots."
            )
        cuts = _cuts(costs[pilot.kept], points)
        totals = [ShotTotals(noise, shot_decoder) for _ in cuts]
        with progress("sampling", total=shots, unit="shots") as advance:
            for done in range(0, shots, batch_size):
                batch, costs = sample(min(batch_size, shots - done))
                for cut, total in zip(cuts, totals, strict=True):
                    total.add(replace(batch, kept=batch.kept & (costs <= cut)))
                advance(len(costs))
    return [_point(noise, cut, total) for cut, total in zip(cuts, totals, strict=True)]


def _cuts(costs: Floats, points: int) -> list[float]:
    """The lowest cost, even steps through the shots above it, and no cut."""
    above = costs[costs > costs.min()]
    steps = np.arange(1, points - 1) / (points - 1)
    inner = np.quantile(above, steps, method="lower") if len(above) else above
    return [*np.unique([costs.min(), *inner[inner < costs.max()]]).tolist(), np.inf]


def _point(noise: NoiseSampler, cut: float, totals: ShotTotals) -> ScalePoint:
    estimated, width = totals.estimate(), 0.0
    if noise.deviations is not None:
        width = fit_uncertainty([(1.0, estimated.sensitivity, noise.deviations)])[1]
    rate = Interval(estimated.rate, *widened(estimated.rate, estimated.low, estimated.high, width))
    return ScalePoint(cut, acceptance(noise, estimated), rate)
