"""`count_flags` and `fit_flags`: leakage from the flags that the hardware reports."""

from dataclasses import replace
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arguments import require_seed
from stim_insitu._base.errors import InputError, option
from stim_insitu._counts.counts import Counts
from stim_insitu._leakage.circuit.text import split_leakage
from stim_insitu._leakage.flags.counts import FlagCounts, count_batches
from stim_insitu._leakage.flags.estimate import FlagFit, estimate_from_flags
from stim_insitu._leakage.flags.randomize import CoinTosses
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.model import Model, Source
from stim_insitu._shots.arguments import Shots
from stim_insitu._shots.flags import Flags, flag_batches
from stim_insitu._shots.stream import ShotStream, open_shots
from stim_insitu._solve.options import Options


def count_flags(
    circuit: stim.Circuit,
    leakage_flags: Flags,
    *,
    bit_packed: bool = False,
    bit_order: str = "forward",
) -> FlagCounts:
    """Counts of flags, which add with `+` and which `fit_flags` and `fit` take in their place.

    Args:
        leakage_flags: A row for each shot and a column for each measurement, set where it met a
            lost or leaked qubit: an array, one or several paths, or a `ShotFiles`.
        bit_packed: The array is of uint8, packed as Stim packs it.
        bit_order: `reversed` if each row starts with the last measurement.

    >>> count_flags(stim.Circuit("M 0 1"), [[0, 1], [1, 1]]).flagged.tolist()
    [1, 2]
    """
    batches = flag_batches(circuit, leakage_flags, bit_packed=bit_packed, bit_order=bit_order)
    return count_batches(Timeline(circuit), batches)


def fit_flags(
    circuit: stim.Circuit,
    leakage_flags: Flags | FlagCounts,
    *,
    bit_packed: bool = False,
    bit_order: str = "forward",
    seed: int | None = None,
) -> FlagFit:
    """How often each qubit leaks and returns, from its flags alone, pooled over the qubits.

    Args:
        leakage_flags, bit_packed, bit_order: As for `count_flags`, or its counts.
        seed: Seeds the draws of the errors. None is the same as 0.

    >>> found = fit_flags(stim.Circuit("M 0"), [[1]] * 100 + [[0]] * 900)
    >>> found.leakage["start"].round(2).tolist(), found.decided_by[0, :2].tolist()
    ([0.1], ['data', 'prior'])
    """
    rng = np.random.default_rng(require_seed(seed) or 0)
    if isinstance(leakage_flags, FlagCounts):
        return estimate_from_flags(Timeline(circuit), leakage_flags, rng)
    batches = flag_batches(circuit, leakage_flags, bit_packed=bit_packed, bit_order=bit_order)
    line = Timeline(circuit)
    return estimate_from_flags(line, count_batches(line, batches), rng)


def with_flags(
    options: Options,
    source: Source | Model,
    shots: Shots | Counts,
    flags: Flags | FlagCounts,
    reading: dict[str, Any],
) -> tuple[Options, ShotStream | Counts]:
    """The options of a fit that takes its leakage from these flags, and the shots for it.

    Flagged results are made random, unless either is counted already or the circuit states what
    they read. `reading` has the options of `open_shots`.
    """
    if not options.may_fit_leakage:
        raise InputError(
            "Flags of lost or leaked qubits are given, but leakage is fitted only by the default "
            "solver, without post-selection, and not under "
            f"{option('--leakage off', 'leakage=' + repr('off'))}. Change that, or leave the flags "
            "out; stim_insitu.split_flags takes them out of raw measurements."
        )
    if isinstance(source, Model):
        source = source.source if source.fold is None else source.fold.source
    if isinstance(flags, FlagCounts) or isinstance(shots, Counts):
        given = {name: reading[name] for name in ("bit_packed", "bit_order")}
        found = fit_flags(source, flags, **given, seed=options.seed)
        opened = shots if isinstance(shots, Counts) else open_shots(source, shots, **reading)
        return replace(options, leakage="on", flags=found), opened
    stream = open_shots(source, shots, replay=True, **reading)
    batches = flag_batches(source, flags, bit_packed=reading["bit_packed"], beside=stream)
    line = Timeline(source)
    tosses = CoinTosses(line, options.fixed_seed)
    counts = count_batches(line, tosses.watch(batches))
    found = estimate_from_flags(line, counts, np.random.default_rng(options.fixed_seed))
    stated = split_leakage(source)[1]
    if stated is None or (stated["readout"] == 0.5).all():
        stream = stream.with_flipped(tosses.flipped)
    return replace(options, leakage="on", flags=found), stream
