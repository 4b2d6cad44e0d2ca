"""When a fit folds repeated rounds, and when it takes that back."""

from collections.abc import Sequence
from contextlib import closing

from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.from_shots import count_shots, fold_to_postselect, plan_for
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.rounds import words
from stim_insitu._model.model import Model, Source
from stim_insitu._shots.arguments import Shots
from stim_insitu._shots.batches import ShotStream
from stim_insitu._solve.registry import SOLVERS
from stim_insitu._solve.restrict.restriction import Restriction
from stim_insitu._solve.solve import Options, add_leakage

# An unrolled fit of this many faults takes about a minute and 2 GiB. More must be asked for.
_MOST_FAULTS_TO_UNROLL = 1_500_000


def plan_to_fit(
    source: Source | Model,
    shots: Shots | Counts | None,
    fold: str,
    options: Options,
    *,
    amends: bool = False,
) -> Plan:
    """The plan for a fit. `amends` says that outliers are dropped or errors added."""
    fold = fold_to_postselect(fold, options.postselected, shots)
    from_shots = not isinstance(shots, Counts)
    if amends and from_shots:
        if fold == "on":
            raise InputError(
                "Dropping outliers and adding unmodelled correlations need the unrolled model. "
                f"Leave out {option('--fold on', 'fold=' + repr('on'))}."
            )
        fold = "off"
    elif fold == "auto" and options.tie_rounds and from_shots and not options.needs_windows:
        fold = "on"
    entry = SOLVERS[options.solver]
    return plan_for(
        source,
        shots,
        fold,
        windows=entry.needs_windows,
        folds_by_default=entry.folds_by_default,
        tie_rounds=options.tie_rounds,
    )


def experiments_to_fit(
    counted: Sequence[tuple[Plan, Counts, ShotStream | None]],
    fold: str,
    options: Options,
    threads: int,
) -> list[Restriction]:
    """The experiments with their leakage, or else unrolled where their rounds differ too much."""
    streams = [stream for _, _, stream in counted]
    given = [Restriction(plan, counts, options) for plan, counts, _ in counted]
    add_leakage(given, streams, options, threads)
    return [
        _unrolled_if_needed(each, stream, fold, options, threads)
        for each, stream in zip(given, streams, strict=True)
    ]


def _unrolled_if_needed(
    folded: Restriction, stream: ShotStream | None, fold: str, options: Options, threads: int
) -> Restriction:
    """These counts, or unrolled ones if the rounds differ too much and that was left open."""
    model, experiment = folded.plan.model, folded.experiment
    rounds = experiment.rounds if experiment and not experiment.leakage else None
    if fold != "auto" or options.tie_rounds or model.fold is None or rounds is None:
        return folded
    affordable = model.fold.copies[model.faults.channel].sum() <= _MOST_FAULTS_TO_UNROLL
    differ = rounds.scatter.matters or folded.drops_live_detectors
    if not (differ and affordable and stream and _can_reread(stream)):
        return folded
    if rounds.stands_out.any():
        warn(
            f"{words.of_bursts(rounds, model.fold.first_round)} The rounds also differ "
            "in other ways, so they were not folded, and each has rates of its own."
        )
    unrolled = plan_for(model, stream, "off")
    counts, _ = count_shots(unrolled, stream, patterns=unrolled.window_patterns, threads=threads)
    return Restriction(unrolled, counts, options)


def _can_reread(stream: ShotStream) -> bool:
    try:
        with closing(stream.batches()) as batches:  # type: ignore[type-var]
            next(batches)
    except InputError:  # A pipe.
        return False
    return True
