"""`fit` and `fit_jointly`: from shots to learned noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from numpy.typing import ArrayLike

from stim_insitu._base.errors import InputError, option
from stim_insitu._check.order import bits
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import count_shots
from stim_insitu._estimate.result import FitResult
from stim_insitu._fit.flags import with_flags
from stim_insitu._fit.fold_policy import experiments_to_fit, plan_to_fit
from stim_insitu._leakage.flags.counts import FlagCounts
from stim_insitu._model.masks import postselected_detectors
from stim_insitu._model.model import Model, Source
from stim_insitu._model.read.gauge import allowing_gauge
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.flags import Flags, holds_flags, require_same_shots, split_flags
from stim_insitu._solve.solve import Options, solve, warn_of_problems


def fit(
    source: Source | Model,
    detection_events: Shots | Counts,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    bit_order: str = "forward",
    leakage_flags: Flags | FlagCounts | None = None,
    postselection_mask: ArrayLike | None = None,
    allow_gauge_detectors: bool = False,
    solver: str = "pooled",
    split: str = "prior",
    tie_rounds: bool = False,
    fold: str = "auto",
    leakage: str = "auto",
    uniformity: int = 0,
    drop_outliers: bool = False,
    add_unmodelled: bool = False,
    seed: int | None = None,
    threads: int = 1,
) -> FitResult:
    """Learns the noise of a circuit or a detector error model from its detection events.

    Args:
        source: Its noise instructions are the model, and their probabilities the prior.
        detection_events: A bool array of shape (shots, detectors), a path, several paths, a
            `ShotFiles`, or `Counts`.
        bit_packed: The array is of uint8, packed as Stim packs it.
        measurements: The shots are raw measurements, to go with `sweep_bits` if there are any.
            One that is masked, or 2, met a lost or leaked qubit, and is a flag.
        bit_order: `reversed` if each shot starts with its last bit, as Qiskit prints them.
        leakage_flags: Such flags by themselves, as for `count_flags`, or its counts. They give the
            rates of leaking and returning, and the detection events give the rest.
        postselection_mask: The detectors that the shots were post-selected on, as for `predict`.
            The fit conditions on their silence, and leaves out any shot in which one fired.
        allow_gauge_detectors: Accept detectors that are random even without noise, as Stim's option
            does. Their deterministic products are fitted.
        solver: `pooled`, `likelihood`, or the paper's `nonlinear`, `linear` or `analytic`.
        split: How the solvers but `pooled` share a class among its faults: in the `prior`'s
            ratios, `uniform`, or by `gate`, where each fault takes the mean prior of its kind.
        tie_rounds: Every pass of a REPEAT block gets the same rates, so the block is kept.
        fold: Repeated rounds share their rates, up to a factor for each round, so that the cost
            hardly grows with their number: `auto` where that pays and the rounds agree, `on`
            wherever they repeat, or `off`.
        leakage: Fit each qubit's leakage too: `auto` if the shots show it or the circuit carries
            it, `on`, or `off`.
        uniformity: For `nonlinear`, the number of randomly chosen faults that the paper's
            uniformity constraints pull towards the mean of the rest.
        drop_outliers: Leave out the shots that `check` calls outliers.
        add_unmodelled: Add the correlations that `check` finds to the model and the DEM.
        seed: Seeds the random draws behind the error bars. None is the same as 0.
        threads: Threads that count the shots. The result does not depend on it.

    >>> import stim
    >>> prior = stim.Circuit("X_ERROR(0.01) 0\\nM 0\\nDETECTOR rec[-1]")
    >>> result = fit(prior, [[True]] * 2000 + [[False]] * 8000)
    >>> round(result.channels[0]["probability"], 2), result.channels[0]["decided_by"]
    (0.2, 'data')
    """
    source = allowing_gauge(source, allow_gauge_detectors)
    options = Options(
        solver=solver,
        split=split,
        tie_rounds=tie_rounds,
        uniformity=uniformity,
        leakage=leakage,
        seed=seed,
        postselected=postselected_detectors(source, postselection_mask),
    )
    if measurements and not bit_packed and leakage_flags is None and holds_flags(detection_events):
        detection_events, leakage_flags = split_flags(cast(ArrayLike, detection_events))
    if leakage_flags is not None:
        reading = {
            "bit_packed": bit_packed,
            "measurements": measurements,
            "sweep_bits": sweep_bits,
            "bit_order": bit_order,
        }
        options, detection_events = with_flags(
            options, source, detection_events, leakage_flags, reading
        )
        sweep_bits, bit_order = None, "forward"  # The opened shots hold them.
    amends = drop_outliers or add_unmodelled
    if amends and options.postselected:
        raise InputError(
            "Outliers and unmodelled correlations are not sought in post-selected shots. Leave out "
            f"{option('--drop_outliers', 'drop_outliers')} and "
            f"{option('--add_unmodelled', 'add_unmodelled')}."
        )
    plan = plan_to_fit(source, detection_events, fold, options, amends=amends)
    counts, stream = count_shots(
        plan,
        detection_events,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        bit_order=bit_order,
        windows=options.needs_windows,
        patterns=plan.window_patterns,
        replay=amends or options.may_fit_leakage,
        postselected=options.postselected,
        threads=threads,
    )
    if options.flags is not None:
        require_same_shots(options.flags.counts.num_shots, counts.shots)
    is_misread = bits.warn_of_order(plan.model, stream)
    if is_misread and leakage == "auto" and plan.stated_leakage is None and options.flags is None:
        options = replace(options, leakage="off")  # It would be a symptom.
    if amends:
        from stim_insitu._fit.amend.amend import amended

        if stream is None:
            raise InputError(
                "Dropping outliers and adding unmodelled correlations need the shots themselves, "
                f"which counts do not keep. Pass the shots ({option('--in', 'detection_events')})."
            )
        plan, counts = amended(
            plan, counts, stream, options, drop_outliers, add_unmodelled, threads
        )
    data = experiments_to_fit([(plan, counts, stream)], fold, options, threads)
    (result,), _ = solve(data, options)
    return _judged(result, is_misread)


def _judged(result: FitResult, is_misread: bool) -> FitResult:
    """The result, after its warnings. If the bits are out of order, those would be symptoms."""
    if not is_misread:
        warn_of_problems(result)
        return result
    p_values = {**result.p_values, bits.TEST: 0.0}
    return replace(result, _agreement=replace(result._agreement, p_values=p_values))


def fit_jointly(
    experiments: Sequence[tuple[Source, Shots | Counts]],
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: Sequence[SideBits] | None = None,
    bit_order: str = "forward",
    allow_gauge_detectors: bool = False,
    tie_rounds: bool = False,
    fold: str = "auto",
    leakage: str = "auto",
    seed: int | None = None,
    threads: int = 1,
) -> list[FitResult]:
    """Fits several circuits that ran on one device, and returns a result for each.

    They share their kinds, their ties, and their sites, which are matched by qubit coordinates
    where a circuit has them and else by qubit index. What is shared is the factor on the prior,
    so give one gate the same prior in every circuit.

    Args:
        experiments: Pairs of a circuit and its shots or counts, as for `fit`.
        sweep_bits: One entry for each experiment, None where its circuit has no sweep bits.
        bit_packed, measurements, bit_order, allow_gauge_detectors: As for `fit`.
        tie_rounds, fold, leakage, seed, threads: As for `fit`.

    >>> import stim
    >>> circuits = [stim.Circuit("X_ERROR(0.1) 0\\nMR 0\\nDETECTOR rec[-1]") * n for n in (1, 2)]
    >>> shots = [circuit.compile_detector_sampler().sample(500) for circuit in circuits]
    >>> [len(result.channels) for result in fit_jointly(list(zip(circuits, shots)))]
    [1, 2]
    """
    options = Options(tie_rounds=tie_rounds, leakage=leakage, seed=seed)
    pairs = list(experiments)
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("Expected a list of one or more (circuit, detection events) pairs.")
    sweeps = [None] * len(pairs) if sweep_bits is None else sweep_bits
    if not isinstance(sweeps, list | tuple) or len(sweeps) != len(pairs):
        raise InputError(
            f"sweep_bits must be a list with one entry for each of the {len(pairs)} experiments. "
            "Give None for an experiment without sweep bits."
        )
    counted = []
    for (source, shots), sweep in zip(pairs, sweeps, strict=True):
        plan = plan_to_fit(allowing_gauge(source, allow_gauge_detectors), shots, fold, options)
        counts, stream = count_shots(
            plan,
            shots,
            bit_packed=bit_packed,
            measurements=measurements,
            sweep_bits=sweep,
            bit_order=bit_order,
            patterns=plan.window_patterns,
            replay=options.may_fit_leakage,
            threads=threads,
        )
        counted.append((plan, counts, stream))
    misread = [bits.warn_of_order(plan.model, stream) for plan, _, stream in counted]
    results, _ = solve(experiments_to_fit(counted, fold, options, threads), options)
    return [_judged(*each) for each in zip(results, misread, strict=True)]
