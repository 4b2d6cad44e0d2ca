"""`scaling`: from memory experiments to the error per round, Λ, its budget and forecasts."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import stim

from stim_insitu._base.arguments import require_one_of, require_whole
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.progress import progress
from stim_insitu._decode.registry import DecoderLike, decoder_name, resolve_decoder
from stim_insitu._device.device import Device
from stim_insitu._predict.estimate import EstimatorOptions, seeded_rng
from stim_insitu._scaling import agreement
from stim_insitu._scaling.decoding import decoded
from stim_insitu._scaling.experiments import Memory, Notes, fit_all, one_for_each, opened, parts_of
from stim_insitu._scaling.factors import Factors
from stim_insitu._scaling.forecast.larger import forecast_on, to_forecast
from stim_insitu._scaling.forecast.trend import SETTINGS, Trend
from stim_insitu._scaling.levels import require_alike
from stim_insitu._scaling.outcomes import Outcomes
from stim_insitu._scaling.result import Scaling
from stim_insitu._scaling.suppression import budget_of
from stim_insitu._shots.arguments import SideBits


def scaling(
    experiments: Sequence[Any],
    *,
    distances: Sequence[int | None] | None = None,
    rounds: Sequence[int | None] | None = None,
    decoder: DecoderLike = "pymatching",
    scale: Mapping[str, float] | None = None,
    forecast: int | stim.Circuit | Sequence[int | stim.Circuit] = (),
    target: float | None = None,
    leakage: str = "auto",
    method: str = "auto",
    precision: float = 0.05,
    max_decodes: int | None = None,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: Sequence[SideBits] | None = None,
    bit_order: str = "forward",
    allow_gauge_detectors: bool = False,
    seed: int | None = None,
    threads: int = 1,
) -> Scaling:
    """The error per round, Λ and the budget of `1/Λ`, from memory experiments on one device.

    Each experiment is fitted by itself. Every figure is predicted from the detection events alone,
    and counted too where there are observable flips.

    Args:
        experiments: Each is `(circuit, detection_events)`, with `observable_flips` as a third entry
            if there are any. The shots are given as for `fit`. In place of the circuit, the result
            of `fit` or `tune` is not fitted again and needs no shots. A circuit or a DEM by itself
            is known noise.
        distances, rounds: One for each experiment, and then perhaps for each circuit to forecast.
            For None, the distance is that of the shortest graphlike logical error, and the rounds
            are the most measurements that any qubit has.
        decoder: As for `predict`. Its prior is each experiment's fitted noise, or its tuned DEM.
        scale: Factors on the noise behind every predicted figure, as for `predict`. `qubit:N` is an
            index in the first circuit of the largest distance, found in the others by coordinates.
        forecast: Codes that were not run. A circuit gets the learned device, leakage included. For
            a bare distance Λ is extrapolated, which is less sure.
        target: An error per round, to get the distance that it needs.
        leakage: As for `fit`. Under `auto`, it is fitted in all experiments if one shows it.
        method, precision, max_decodes: As for `predict`, for each experiment.
        sweep_bits: One entry for each experiment, None where its circuit has no sweep bits.
        bit_packed, measurements, bit_order, allow_gauge_detectors: As for `fit`.
        seed: Makes the result repeatable. With None, each call draws other samples.
        threads: How many threads to use. The result does not depend on it.

    >>> def memory(distance):
    ...     return stim.Circuit.generated(
    ...         "repetition_code:memory", distance=distance, rounds=1,
    ...         before_round_data_depolarization=0.15,
    ...     )
    >>> result = scaling([memory(3), memory(5)], seed=1)
    >>> round(result.lambda_.predicted.value), result.budget["operation"]
    (3, ['idle'])
    """
    options, rng = EstimatorOptions(method, precision, max_decodes, threads), seeded_rng(seed)
    resolve_decoder(decoder)
    require_one_of("leakage", leakage, ("auto", "on", "off"))
    parts, wanted, notes = parts_of(experiments), _forecasts(forecast), Notes()
    circuits = {k: each for k, each in enumerate(wanted) if isinstance(each, stim.Circuit)}
    sizes = zip(
        one_for_each("distances", distances, len(parts), len(circuits)),
        one_for_each("rounds", rounds, len(parts), len(circuits)),
        strict=True,
    )
    reading = {"bit_packed": bit_packed, "measurements": measurements, "bit_order": bit_order}
    memories, larger = [], {}
    for k, sweeps in enumerate(one_for_each("sweep_bits", sweep_bits, len(parts))):
        with notes.of(name := f"experiment {k + 1}"):
            own = {**reading, "sweep_bits": sweeps}
            memories.append(opened(name, parts[k], next(sizes), own, allow_gauge_detectors))
    for k, circuit in circuits.items():
        with notes.of(name := f"forecast {k + 1}"):
            larger[k] = to_forecast(name, circuit, *next(sizes), allow_gauge_detectors)
    # Whatever can be refused is refused before the fits, which may take long.
    require_alike(memories)
    _require_basis(memories, target, by_lambda=len(wanted) > len(larger), by_device=bool(larger))
    factors = Factors(scale, memories)
    fit_all(memories, notes, leakage, seed=seed, threads=threads)

    predictions, counts = {}, dict[Memory, tuple[int, int]]()
    with progress("predicting", total=len(memories), unit="experiments") as advance:
        for each in memories:
            with notes.of(each.name):
                drawn = int(rng.integers(2**63))
                predictions[each], count = decoded(each, decoder, factors.of(each), options, drawn)
                counts |= {each: count} if count else {}
            advance(1)
    outcomes, disagreements = Outcomes(predictions, counts), agreement.disagreements(memories)
    with notes.of():
        if len(disagreements):
            warn(agreement.sentence(disagreements))
        for doubt in outcomes.doubts(is_scaled=bool(factors.given)):
            warn(doubt)

    levels, forecasts = outcomes.levels, {}
    if larger:
        device = Device.from_fit([each.fit for each in memories if each.fit is not None])
        for k, each in larger.items():
            with notes.of(each.name):
                own = factors.of(each)
                forecasts[k] = forecast_on(each, device, levels, decoder, own, options, rng)
    needed = None
    if target is not None or len(wanted) > len(larger):
        trend = Trend(levels)
        forecasts |= {k: trend.at(each) for k, each in enumerate(wanted) if isinstance(each, int)}
        needed = None if target is None else trend.distance_for(float(target))
    for sentence in notes.sentences():
        warn(sentence)
    return Scaling(
        distances=outcomes.distances(),
        lambda_=outcomes.suppression(levels),
        steps=outcomes.steps(),
        budget=budget_of(levels),
        experiments=outcomes.experiments(),
        disagreements=disagreements,
        forecasts=tuple(forecasts[k] for k in range(len(wanted))),
        target=needed,
        decoder=decoder_name(decoder),
        scale=factors.given or None,
        warnings=notes.sentences(),
        fits=tuple(each.fit for each in memories),
    )


def _forecasts(forecast: object) -> list[int | stim.Circuit]:
    wanted = list(forecast) if isinstance(forecast, list | tuple | range) else [forecast]
    for k, each in enumerate(wanted):
        if isinstance(each, Integral):
            wanted[k] = require_whole("The distance to forecast", each, 1, SETTINGS.most_distance)
        elif not isinstance(each, stim.Circuit):
            raise InputError(
                f"forecast holds {repr(each)[:60]}, but must hold distances or stim.Circuit. To "
                "read a file, use stim.Circuit.from_file."
            )
    return wanted


def _require_basis(
    memories: Sequence[Memory], target: object, *, by_lambda: bool, by_device: bool
) -> None:
    """Refuses forecasts that these experiments cannot give."""
    if target is not None and not (isinstance(target, Real) and 0 < float(target) < 0.5):
        raise InputError(
            f"{option('--target', 'target')} is {target!r}, but must be an error per round between "
            "0 and 0.5, such as 1e-6."
        )
    if (by_lambda or target is not None) and len({each.distance for each in memories}) < 2:
        raise InputError(
            f"A target, or a forecast for a bare distance, needs Lambda, but every experiment has "
            f"distance {memories[0].distance}. Add one of another distance, or forecast a circuit."
        )
    if by_device and not all(
        isinstance(each.source, stim.Circuit) and (each.fit or each.shots is not None)
        for each in memories
    ):
        raise InputError(
            "A forecast for a circuit needs a learned device, so every experiment must be a "
            "circuit with shots, or its fit. Forecast a distance in its place."
        )
