"""When a fit takes leakage in, and the counting of the distant pairs that it then needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import stim

from stim_insitu._base.arrays import Ragged
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._base.statistics import normal_tail
from stim_insitu._counts.from_shots import count_shots
from stim_insitu._counts.patterns import Patterns, Windows
from stim_insitu._counts.windows import DISTANT_PAIRS
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST, event_variance
from stim_insitu._estimate.leakage.chains import Chains
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._estimate.leakage.part import LeakyPart
from stim_insitu._estimate.leakage.settings import SETTINGS
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._estimate.rounds.find import find_round_factors
from stim_insitu._estimate.solution import Experiment
from stim_insitu._leakage.flags.estimate import on_more_qubits
from stim_insitu._leakage.means.means import LeakageMeans
from stim_insitu._leakage.rates import with_spare_qubits
from stim_insitu._shots.batches import ShotStream
from stim_insitu._solve.options import Options

_ON = "--leakage on", "leakage='on'"


def with_leakage_parts(
    experiments: Sequence[Experiment],
    streams: Sequence[ShotStream | None],
    options: Options,
    threads: int = 1,
) -> list[Experiment]:
    """The experiments, all with their leakage to be fitted, or none.

    Under "auto" it is fitted if a circuit carries leakage, or if the shots show it. They are asked
    in two steps, of which the first is free: whether the events of a shot vary more than the
    classes explain, and then whether the distant pairs rise as leakage raises them.

    Args:
        streams: The shots of each experiment, which are read again if its counts lack the pairs.
    """
    is_stated = any(each.plan.stated_leakage is not None for each in experiments)
    if not options.may_fit_leakage:
        if is_stated and options.leakage != "off":
            warn(
                "The circuit's leakage is left out, since only the default solver fits leakage, "
                "and not in post-selected shots."
            )
        return list(experiments)
    is_wanted = is_stated or options.leakage == "on"
    if not all(isinstance(each.plan.source, stim.Circuit) for each in experiments):
        if options.leakage == "on":
            raise InputError(
                "Leakage belongs to qubits, which a detector error model lacks. Pass the circuit, "
                f"or leave out {option(*_ON)}."
            )
        return list(experiments)
    moments = [Moments(*each[:3]) for each in experiments]
    p_value = min(map(_p_value_of_variance, moments))
    if not (is_wanted or p_value < SETTINGS.worth_counting):
        return list(experiments)
    try:
        parts = [_part(*each, options, threads) for each in zip(moments, streams, strict=True)]
    except _CannotFit as reason:
        if options.leakage == "on":
            raise InputError(f"Leakage cannot be fitted: {reason}") from None
        if is_wanted or p_value < FALSE_ALARMS_PER_TEST:
            warn(f"These shots may hold leakage, but it cannot be fitted: {reason}")
        return list(experiments)
    if not (is_wanted or any(part.is_shown for part in parts)):
        return list(experiments)
    # Leakage builds up over the first rounds, so only its fit can tell whether they differ.
    return [
        each._replace(
            leakage=part, rounds=each.rounds and RoundFactors.steady(len(each.rounds.factors))
        )
        for each, part in zip(experiments, parts, strict=True)
    ]


def rounds_beside_leakage(experiment: Experiment, found: LeakageEstimate | None) -> Experiment:
    """The experiment with the factors of its rounds, had this leakage not been building up."""
    plan, counts = experiment.plan, experiment.counts
    period = plan.period
    if period is None or found is None:
        return experiment
    copies = min(period.copies, max(SETTINGS.long_shot // period.detectors, 1))
    body = period.start + np.arange(copies * period.detectors)
    each = Ragged(np.arange(len(body) + 1), body)
    compiled = LeakageMeans.of_sets(plan.timeline, each, spreading=found.rates["spread"] > 0)
    logs = compiled.at(found.rates).log_means.reshape(copies, -1)
    fired = counts.fired.copy()
    means = (1 - 2 * fired[body] / counts.shots) * np.exp(logs[-1] - logs).ravel()
    fired[body] = np.round(np.clip(1 - means, 0, 2) * counts.shots / 2)
    return experiment._replace(rounds=find_round_factors(plan, replace(counts, fired=fired)))


class _CannotFit(Exception):
    """The text is the cause and the remedy."""


def _p_value_of_variance(moments: Moments) -> float:
    """If that test cannot be made, the least that raises no alarm, so that the pairs decide."""
    measured, explained, error = event_variance(moments, np.zeros(0))
    if np.isfinite(error):
        return normal_tail((measured - explained) / error)
    if moments.counts.is_sampled and not moments.counts.events.any():
        # Detectors were set aside. The pairs are worth counting, but nothing yet suggests leakage.
        return FALSE_ALARMS_PER_TEST
    is_affordable = moments.counts.is_sampled and moments.plan.num_detectors <= SETTINGS.long_shot
    return FALSE_ALARMS_PER_TEST if is_affordable else 1.0


def _part(moments: Moments, stream: ShotStream | None, options: Options, threads: int) -> LeakyPart:
    plan, patterns = moments.plan, moments.counts.patterns.get(DISTANT_PAIRS)
    if patterns is None and stream is None and options.flags is None:
        raise _CannotFit(
            f"there are no distant pairs in {moments.counts.name}. Fit the shots themselves, or "
            "count them again from the circuit with this release."
        )
    try:
        line = plan.timeline
    except InputError as error:
        raise _CannotFit(str(error)) from None
    if patterns is None and stream is not None and plan.distant_pairs is not None:
        wanted = {DISTANT_PAIRS: plan.distant_pairs}
        counts, _ = count_shots(plan, stream, patterns=wanted, threads=threads)
        patterns = counts.patterns[DISTANT_PAIRS]
    if patterns is None and options.flags is not None:  # The flags tell leakage from Pauli noise.
        none = np.zeros(0, np.int64)
        patterns = Patterns(Windows(Ragged.from_lists([]), none, 0), none, moments.counts.shots)
    if patterns is None:
        raise _CannotFit(
            "every two detectors of a qubit share a class, so Pauli noise can imitate it. Take an "
            "experiment of more rounds."
        )
    # Unmodelled errors that were added to the circuit have brought spare qubits.
    stated = plan.stated_leakage and with_spare_qubits(plan.stated_leakage, line.num_qubits)
    flags = options.flags and on_more_qubits(options.flags, line.num_qubits)
    return LeakyPart(Chains(line, stated, flags), moments, patterns)
