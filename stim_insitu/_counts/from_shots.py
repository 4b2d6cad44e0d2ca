"""From any shots argument to a plan and its counts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
import stim

from stim_insitu._base.arguments import require_one_of, require_threads
from stim_insitu._base.arrays import Bools, Bytes
from stim_insitu._base.errors import InputError, option, warn
from stim_insitu._counts.counting import Counter, event_batches
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.fold.folding import FOLD_CHOICES, fold_option
from stim_insitu._counts.fold.views import NotPeriodicError
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.plan import Plan
from stim_insitu._counts.windows import CLASS_WINDOWS
from stim_insitu._leakage.circuit.text import split_leakage
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT
from stim_insitu._model.masks import hides_every_class
from stim_insitu._model.model import Model, Source
from stim_insitu._shots.arguments import Shots, SideBits
from stim_insitu._shots.batches import ShotStream
from stim_insitu._shots.stream import open_shots


def plan_for(
    source: Source | Model,
    shots: Shots | Counts | None = None,
    fold: str = "auto",
    *,
    windows: bool = False,
    folds_by_default: bool = True,
    tie_rounds: bool = False,
) -> Plan:
    """The plan by which to count some shots, or to read some counts.

    Args:
        source: Under "auto", a `Model` is counted as it is, short or not.
        shots: Counts that are folded keep their folding. Unrolled ones are folded only by "on".
        fold: "auto" folds repeated rounds where that pays, "on" wherever it can, "off" nowhere.
        windows: The plan's windows will be needed, which only an unrolled plan has.
        folds_by_default: If not, "auto" folds only a model that is too large to unroll.
        tie_rounds: As for `folded_model`. It does not change what is counted.
    """
    require_one_of("fold", fold, FOLD_CHOICES)
    stated = None
    if isinstance(source, stim.Circuit):
        source, stated = split_leakage(source)
    plan = _plan_for(source, shots, fold, windows, folds_by_default, tie_rounds)
    plan.stated_leakage = stated
    return plan


def _plan_for(
    source: Source | Model,
    shots: object,
    fold: str,
    windows: bool,
    folds_by_default: bool,
    tie_rounds: bool,
) -> Plan:
    if isinstance(shots, Counts) and shots.period is not None:
        if fold == "off":
            raise InputError(
                f"The rounds are folded in {shots.name}, and a sum over rounds cannot be taken "
                f"apart. Count the shots again with {fold_option('off')}, or leave that out here."
            )
        return _plan_folded_like(source, shots, tie_rounds)
    if windows:
        return _plan_with_windows(source, fold, tie_rounds)
    if fold == "off":
        return Plan(_unrolled(source))
    if fold == "auto" and (isinstance(shots, Counts) or not folds_by_default):
        model = _unrolled_unless_too_large(source, tie_rounds)
    elif isinstance(source, Model) and (fold == "auto" or source.fold is not None):
        model = source
    else:
        when: Literal["pays", "possible"] = "pays" if fold == "auto" else "possible"
        model = folded_model(_long_source(source), when=when, tie_rounds=tie_rounds)
    try:
        return Plan(model)
    except NotPeriodicError:
        return Plan(_unrolled(model))


def _long_source(source: Source | Model) -> Source:
    if not isinstance(source, Model):
        return source
    return source.source if source.fold is None else source.fold.source


def _unrolled(source: Source | Model) -> Model:
    if isinstance(source, Model) and source.fold is None:
        return source
    return Model(_long_source(source), bytes_per_fault=FIT_BYTES_PER_FAULT)


def _unrolled_unless_too_large(source: Source | Model, tie_rounds: bool) -> Model:
    try:
        return _unrolled(source)
    except InputError:
        # Anything but its size is wrong with the short model too, and is raised again.
        return folded_model(_long_source(source), when="possible", tie_rounds=tie_rounds)


def _plan_folded_like(source: Source | Model, counts: Counts, tie_rounds: bool) -> Plan:
    if isinstance(source, Model) and source.fold and source.fold.period == counts.period:
        return Plan(source)
    try:
        return Plan(folded_model(_long_source(source), period=counts.period, tie_rounds=tie_rounds))
    except InputError:
        # The likelier cause is another circuit, and this error names the counts.
        plan_for(source).require_same_model(counts)
        raise


def _plan_with_windows(source: Source | Model, fold: str, tie_rounds: bool) -> Plan:
    if fold == "on":
        raise InputError(
            "The windows of the likelihood solver cannot be summed over rounds. Leave out "
            f"{fold_option('on')}, or use the default solver."
        )
    model = _unrolled_unless_too_large(source, tie_rounds)
    if model.fold is not None:
        raise InputError(
            "The model is too large to unroll, and the windows of the likelihood solver cannot be "
            "summed over rounds. Use the default solver, which needs no windows, or fewer rounds."
        )
    return Plan(model)


def count_shots(
    plan: Plan,
    shots: Shots | Counts,
    *,
    bit_packed: bool = False,
    measurements: bool = False,
    sweep_bits: SideBits = None,
    bit_order: str = "forward",
    windows: bool = False,
    patterns: Mapping[str, Windows] | None = None,
    postselected: Sequence[int] = (),
    replay: bool = False,
    threads: int = 1,
    client: object = None,
) -> tuple[Counts, ShotStream | None]:
    """The counts of some shots, and the opened shots, which are None if they were not read here.

    Args:
        shots: As `open_shots` takes them, or counts, which are checked against the plan and
            folded as it is.
        windows: Also count the windows. Counts that lack them are refused.
        patterns: The windows whose patterns to count, in place of the plan's default ones.
        postselected: Shots in which one of these detectors fires are left out, with a warning,
            unless the others would show no class.
        replay: The opened shots will be read again.
        client: A Dask client or a scheduler's address, whose workers count the files.
    """
    require_threads(threads)
    if postselected and plan.period is not None:
        raise InputError(
            "Post-selection needs the unrolled rounds, but the counts are folded. Count the shots "
            f"again with {fold_option('off')}, or name the detectors there too."
        )
    if isinstance(shots, Counts):
        if bit_order != "forward":
            raise InputError(
                f"bit_order is {bit_order!r}, but counts have no order to change. Give it where "
                "the shots are counted."
            )
        plan.require_same_model(shots)
        if windows and not len(shots.window_odd):
            raise InputError(
                f"The likelihood solver needs windows, and there are none in {shots.name}. Count "
                f"the shots again with {option('--windows', 'windows=True')}, or use another "
                "solver."
            )
        return plan.adopt(shots), None
    if windows and patterns is None:
        patterns = {**plan.default_patterns, CLASS_WINDOWS: plan.class_windows}
    counter, source = Counter.of(plan, windows=windows, patterns=patterns), plan.source
    flags = np.isin(np.arange(plan.num_detectors), postselected)
    drops = bool(postselected) and not hides_every_class(plan.model, flags)
    if client is not None:
        from stim_insitu._counts.cluster import count_on_cluster

        if measurements or sweep_bits is not None:
            raise InputError("On a cluster, give measurements and sweep bits through ShotFiles.")
        counts = count_on_cluster(counter, source, shots, client, bit_order)
        if drops and counts.fired[flags].any():
            raise InputError(
                "Post-selected detectors fire in these shots, and a cluster cannot leave shots "
                f"out. Count without {option('--scheduler', 'client')}, or name no detector."
            )
        return counts, None
    stream = open_shots(
        source,
        shots,
        bit_packed=bit_packed,
        measurements=measurements,
        sweep_bits=sweep_bits,
        bit_order=bit_order,
        replay=replay,
    )
    batches = event_batches(stream, "counting")
    if not drops:
        return counter.count(batches, threads=threads, total=stream.num_shots), stream
    counts = counter.count(_kept(batches, flags), threads=threads, total=stream.num_shots)
    if (total := stream.num_shots or 0) > counts.shots:
        warn(
            f"Left out {total - counts.shots:,} of the {total:,} shots, in which a post-selected "
            "detector fired. If no shot was discarded or cut short, name no detector: all the "
            "shots together measure every rate."
        )
    return counts, stream


def _kept(batches: Iterator[Bytes], postselected: Bools) -> Iterator[Bytes]:
    mask = np.packbits(postselected, bitorder="little")
    for batch in batches:
        if len(kept := batch[~(batch & mask).any(axis=1)]):
            yield kept


def fold_to_postselect(fold: str, postselected: Sequence[int], shots: object = None) -> str:
    """The option `fold`, given that post-selection needs the unrolled rounds."""
    require_one_of("fold", fold, FOLD_CHOICES)
    if not postselected or (isinstance(shots, Counts) and shots.period is not None):
        return fold  # Such counts are refused when they are fitted.
    if fold == "on":
        raise InputError(
            f"Post-selection needs the unrolled rounds. Leave out {fold_option('on')}."
        )
    return "off"
