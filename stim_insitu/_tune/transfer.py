"""A decoder's prior for another number of rounds.

The lines near the two ends of the experiment are kept. Those between are averaged over their
rounds, and that one round is repeated in a loop. An edge's probability is, to first order, the sum
of its lines', so the mean keeps every edge consistent with its pairs.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import stim

from stim_insitu._base.arrays import Hashes, Ints, Ragged, scramble
from stim_insitu._base.errors import InputError
from stim_insitu._model.fold.dem.blocks import DemBlocks
from stim_insitu._model.fold.dem.looped import Declarations, looped_text
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.fold.period import Period, extents, shapes
from stim_insitu._model.model import Model, Source
from stim_insitu._model.read.dem_text import DemLines, target_texts
from stim_insitu._model.rounds import detector_grid
from stim_insitu._model.write.dem import DemWriter
from stim_insitu._model.write.edges import ParallelEdges
from stim_insitu._predict.noise import NoiseSource, long_source
from stim_insitu._tune.result import TuneResult

# A tuned line touches up to three rounds. With both ends, this many leave a round to repeat.
LEAST_PERIODS = 6
# The share of the target's edges, by probability, that the prior may lack. Stim does not decompose
# all lengths of a circuit quite alike.
_MOST_MISSING = 0.01
_SAME_CIRCUIT = "Tune on the same circuit, with only the number of rounds changed."


def transfer_prior(
    tuned: TuneResult | stim.DetectorErrorModel, target: NoiseSource
) -> stim.DetectorErrorModel:
    """A tuned prior, for the same experiment with another number of rounds. It keeps a loop.

    Args:
        tuned: The result of `tune`, or its DEM as read from a file. It needs about six rounds.
        target: The other experiment's circuit, DEM or fit. Only its structure is used.

    >>> def memory(rounds):
    ...     return stim.Circuit.generated(
    ...         "repetition_code:memory", distance=3, rounds=rounds,
    ...         before_measure_flip_probability=0.01, before_round_data_depolarization=0.01,
    ...     )
    >>> transfer_prior(memory(10).detector_error_model(), memory(250)).num_detectors
    502
    """
    dem = tuned.dem if isinstance(tuned, TuneResult) else tuned
    if not isinstance(dem, stim.DetectorErrorModel):
        raise InputError(
            "Expected the result of tune or a stim.DetectorErrorModel, but got "
            f"{type(tuned).__name__}. To read a file, use stim.DetectorErrorModel.from_file."
        )
    return stim.DetectorErrorModel(transferred_text(dem, long_source(target)))


def transferred_text(dem: stim.DetectorErrorModel, target: Source) -> str:
    """The text of `transfer_prior`."""
    short = folded_model(target, when="possible")
    if short.fold is None:
        raise InputError(
            "The target has no rounds that repeat, so no prior can be carried over to it. "
            "Tune on its own shots."
        )
    size, step = dem.num_detectors, short.fold.period.detectors
    lines = DemLines.of(dem, size)
    _require_same_experiment(dem, lines, short)
    first, last = extents(Ragged(*_all_targets(lines)), size)
    # The body's lines stay clear of the first rounds and of the final measurements.
    stop = size - step // 2 - int((last - first).max(initial=0))
    copies = max(stop // step - 2, 1)
    added = (short.fold.num_detectors - size) // step
    # Leakage is still building up in the earliest, so they stay in the head if there is room.
    copies -= max(min(copies // 4, copies + added - 1), 0)
    start = stop - copies * step
    # The first round has half of the detectors, and the second lacks the edges to the other half.
    is_short = start < step + step // 2
    if is_short or copies + added < 1:
        which = "The tuned prior" if is_short else "The target"
        raise InputError(
            f"{which} has too few rounds to tell the middle ones from the ends. Both need about "
            f"{LEAST_PERIODS} or more."
        )

    lines, copy = _likeliest_first(lines, np.clip((first - start) // step, -1, copies), size)
    part = np.digitize(copy, [0, copies])
    texts = _shifted_texts(lines, np.clip(copy, 0, copies - 1) * step, size)
    rows = zip(part.tolist(), lines.tags, texts, lines.probabilities.tolist(), strict=True)
    ends: dict[int, list[str]] = {0: [], 2: []}
    sums: dict[tuple[str, str], float] = defaultdict(float)
    for where, tag, text, chance in rows:
        if where == 1:
            sums[tag, text] += chance
        else:
            ends[where].append(_line(tag, text, chance))
    body = "".join(_line(*key, min(total / copies, 1.0)) for key, total in sums.items())
    if isinstance(target, stim.Circuit):
        target = target.without_noise().detector_error_model(allow_gauge_detectors=True)
    return looped_text(
        head="".join(ends[0]),
        body=lambda _: body,
        labels=np.zeros(copies + added, np.int64),
        tail="".join(ends[2]),
        declarations=Declarations(DemBlocks(target), Period(start, step, copies + added)),
    )


def _likeliest_first(lines: DemLines, part: Ints, size: int) -> tuple[DemLines, Ints]:
    """The lines and their parts, with each part arranged so that PyMatching reads it rightly.

    The lines are about to be written part by part, which loses any order between the parts.
    """
    parallel, chances = ParallelEdges.of(lines, size), lines.probabilities
    texts, parts = [], []
    for each in np.unique(part).tolist():
        naming, rows = parallel.arranged(chances, np.flatnonzero(part == each))
        texts += [naming, *(_line(lines.tags[k], lines.texts[k], chances[k].item()) for k in rows)]
        parts += [each] * (naming.count("\n") + len(rows))
    return DemLines.from_text("".join(texts), size), np.array(parts)


def _line(tag: str, targets: str, chance: float) -> str:
    return f"error{f'[{tag}]' if tag else ''}({chance!r}) {targets}\n"


def _all_targets(lines: DemLines) -> tuple[Ints, Ints]:
    """The starts and the values of each line's targets, sorted, whether or not they cancel."""
    line = lines.line_pieces.rows[lines.pieces.rows]
    order = np.lexsort([lines.pieces.values, line])
    return lines.pieces.starts[lines.line_pieces.starts], lines.pieces.values[order]


def _shifted_texts(lines: DemLines, shifts: Ints, size: int) -> list[str]:
    """Each line's targets, with its detectors moved back by its shift."""
    pieces = lines.pieces
    moved = pieces.values - (pieces.values < size) * shifts[lines.line_pieces.rows[pieces.rows]]
    texts = target_texts(Ragged(pieces.starts, moved), size)
    return [" ^ ".join(texts[a:b]) for a, b in pairwise(lines.line_pieces.starts.tolist())]


def _require_same_experiment(dem: stim.DetectorErrorModel, lines: DemLines, short: Model) -> None:
    """Refuses a target with other detectors, edges or observables than the prior's."""
    assert short.fold is not None
    step, total = short.fold.period.detectors, short.fold.num_detectors
    if (total - dem.num_detectors) % step or dem.num_observables != short.num_observables:
        raise InputError(
            f"The tuned prior has {dem.num_detectors:,} detectors and {dem.num_observables} "
            f"observable(s), but the target has {total:,} and {short.num_observables}, and repeats "
            f"every {step:,} detectors. {_SAME_CIRCUIT}"
        )
    ours, theirs = detector_grid(dem), detector_grid(short.source)
    shared = min(dem.num_detectors, short.num_detectors) - step
    if not (ours is None or theirs is None or np.array_equal(ours[:shared], theirs[:shared])):
        raise InputError(
            f"The target's detectors have other coordinates than the tuned prior's. {_SAME_CIRCUIT}"
        )

    def keys(rows: Ragged, size: int) -> Hashes:
        first = extents(rows, size)[0]
        return scramble(scramble(first % step) + shapes(rows, first, size))

    stated = lines.pieces.odd(), lines.symptoms
    known = np.concatenate([keys(rows, dem.num_detectors) for rows in stated])
    wanted = DemWriter(short).lines
    line, pieces = wanted.line_pieces.rows, wanted.pieces.odd()
    # Of parallel edges with different observables, a prior for matching holds only one.
    edges = keys(pieces.where(pieces.values < short.num_detectors), short.num_detectors)
    has_piece = np.isin(edges, edges[np.isin(keys(pieces, short.num_detectors), known)])
    has_whole = np.isin(keys(wanted.symptoms, short.num_detectors), known)
    missing = np.average(~(has_piece | has_whole[line]), weights=wanted.probabilities[line])
    if missing > _MOST_MISSING:
        raise InputError(
            f"The tuned prior lacks {missing:.0%} of the target's errors, or gives them other "
            f"observables. {_SAME_CIRCUIT}"
        )
