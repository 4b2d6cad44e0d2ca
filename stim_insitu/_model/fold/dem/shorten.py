"""The short model of a detector error model."""

from functools import partial

import numpy as np
import stim

from stim_insitu._base.arrays import Ints, find, scramble, sum_by
from stim_insitu._model.fold.dem.blocks import Clipped, DemBlocks
from stim_insitu._model.fold.dem.errors import Errors, LineShapes, error_keys
from stim_insitu._model.fold.dem.fold import DemFold, ShortLines
from stim_insitu._model.fold.dem.looped import DeclaredDetectors
from stim_insitu._model.fold.fold import lowest_connected
from stim_insitu._model.fold.period import Pattern, Period, periods_to_try
from stim_insitu._model.fold.stretch import Stretch, longest_stretch
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT, check_size
from stim_insitu._model.model import Model
from stim_insitu._model.read.dem_text import DemLines


def fold_dem(
    dem: stim.DetectorErrorModel,
    period: Period | None,
    *,
    only_if_it_pays: bool,
    tie_rounds: bool = False,
    equal_priors: bool = False,
) -> Model | None:
    """The short model with the given period, or with that of its classes; None if there is none.

    Rounds that differ in their priors share the mean, or with `equal_priors` are not folded.
    """
    fold = partial(_fold, dem, tie_rounds=tie_rounds, equal_priors=equal_priors)
    check_size(detectors=dem.num_detectors, observables=dem.num_observables)
    blocks = DemBlocks(dem)
    lines = DemLines.from_text("".join([b.text for b in blocks.blocks]), dem.num_detectors)
    text = LineShapes(lines, dem.num_detectors)
    if not lines.texts or text.names_unflipped_detectors():
        return None
    clipped = Clipped(blocks, period.detectors if period else 1)
    errors = Errors.of(clipped, text) if clipped.num_detectors > 0 else None
    if errors is None:
        return None
    if period is not None:
        return fold(clipped, errors, period)
    found = _repetition(errors, clipped.num_detectors)
    if found and not clipped.suits(found.length):
        clipped = Clipped(blocks, found.length)
        errors = Errors.of(clipped, text)
        found = _repetition(errors, clipped.num_detectors) if errors else None
    if found is None or errors is None:
        return None
    anchor, size = (found.start + found.end - found.length) // 2, found.length
    # Without a loop to say so, a chain of single detectors is as likely a row of qubits.
    if only_if_it_pays and size == 1 and not blocks.has_loops:
        return None
    real = errors.probability > 0
    classes = Pattern.of(errors.first[real], errors.last[real], text.syndrome[errors.line[real]])
    omitted = clipped.omitted // size
    within = range(found.start, found.end + clipped.omitted)
    periods = periods_to_try(
        classes, anchor, size, omitted, within=within, only_if_it_pays=only_if_it_pays
    )
    return next(filter(None, (fold(clipped, errors, p) for p in periods)), None)


def _repetition(errors: Errors, num_detectors: int) -> Stretch | None:
    """The longest stretch of detectors at which the same errors start again and again."""
    seen = errors.first >= 0
    keys = np.zeros(num_detectors, np.uint64)
    np.add.at(keys, errors.first[seen], scramble(errors.structure[seen]))
    return longest_stretch(keys, keys != 0)


def _templates(errors: Errors, period: Period) -> Ints | None:
    """For each error that reaches into the body, its like in the first copy; else -1.

    None unless each copy of the body is touched by the same errors.
    """
    start, size = period.start, period.detectors
    first, last = errors.first, errors.last
    inside = np.flatnonzero((last >= start) & (first < period.end + period.cut))
    body = inside[(first[inside] >= start) & (first[inside] < period.end)]
    keys = error_keys((first[inside] - start) % size, errors.structure[inside])
    like = find(error_keys(first[body] - start, errors.structure[body]), keys)
    # Errors are distinct, so if none is foreign and their number is right, none is missing.
    expected = period.copies * len(body) + ((last[body] - start) // size).sum()
    if not len(body) or (like < 0).any() or len(inside) != expected:
        return None
    template = np.full(len(first), -1)
    template[inside] = body[like]
    return template


def _fold(
    dem: stim.DetectorErrorModel,
    clipped: Clipped,
    errors: Errors,
    period: Period,
    *,
    tie_rounds: bool,
    equal_priors: bool,
) -> Model | None:
    """The short model with this period, if that is exact."""
    within = clipped.period_of(period)
    template = _templates(errors, within) if within else None
    if within is None or template is None:
        return None
    declared = DeclaredDetectors(clipped)
    moved = declared.displacement(within)
    # Time is the last of two or three coordinates. What repeats along the first is not a round.
    if declared.width > 1 and moved[0] and not moved[1:].any() and not clipped.dem.has_loops:
        return None

    first, chances = errors.first, errors.probability
    in_body = (first >= period.start) & (template >= 0)
    kept = np.flatnonzero(~in_body | (first < period.end))
    kept = kept[np.argsort(np.digitize(first[kept], [period.start, period.end]), kind="stable")]
    check_size(faults=len(kept), bytes_per_fault=FIT_BYTES_PER_FAULT)
    channel = np.zeros(len(first), np.int64)
    channel[kept] = np.arange(len(kept))
    channel[in_body] = channel[template[in_body]]
    leader = np.where(template[kept] >= 0, channel[template[kept]], np.arange(len(kept)))
    copies = sum_by(channel, errors.times, len(kept)).astype(np.int64)
    shared = chances[kept][leader]
    if equal_priors and not np.allclose(chances, shared[channel], rtol=1e-9, atol=0):
        return None
    excess = sum_by(leader[channel], errors.times * (chances - shared[channel]), len(kept))
    prior = shared + excess[leader] / sum_by(leader, copies, len(kept))[leader]
    edges = np.arange(len(kept)), leader
    if tie_rounds:
        line, error = errors.stated
        edges = np.append(edges[0], channel[error]), np.append(leader, len(kept) + line)
    leader = lowest_connected(len(kept) + len(errors.text.first), *edges)[: len(kept)]

    total = dem.num_detectors - period.cut
    short_first = first[kept] - (first[kept] >= period.end) * within.cut
    line, tags = errors.line[kept], errors.text.lines.tags
    twins = errors.members * (errors.members > errors.times)
    lines = ShortLines(
        heads=[f"error[{tags[k]}]" if tags[k] else "error" for k in line.tolist()],
        targets=errors.text.texts(line, short_first, total),
        first=short_first,
        keys=error_keys(short_first, errors.text.shape[line]),
        is_tied=template[kept] >= 0,
        leader=leader,
        copies=copies,
        members=sum_by(channel, errors.members, len(kept)).astype(np.int64),
        twins=sum_by(channel, twins, len(kept)).astype(np.int64),
    )
    tail = declared.between(period.end + within.cut, clipped.num_detectors)
    parts = [
        lines.text(prior, np.arange(len(kept))),
        declared.text(declared.between(0, period.end)),
        declared.text(tail, within.cut, moved),
        f"detector D{total - 1}\n" if clipped.num_detectors - 1 not in declared.detector else "",
        f"logical_observable L{dem.num_observables - 1}\n" if dem.num_observables else "",
    ]
    model = Model(stim.DetectorErrorModel("".join(parts)))
    model.fold = DemFold(dem, model, period, clipped.dem, lines)
    return model
