"""The lines of a circuit's DEM: Stim's decomposition of the prior, with its edges mended."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import stim

from stim_insitu._base.arrays import Ragged, find, offsets, scramble, sum_by
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model
from stim_insitu._model.read.dem_text import DemLines, target_texts


def decomposed_lines(model: Model) -> DemLines:
    """A line for each way in which a symptom splits into edges, if Stim can split them all."""
    assert isinstance(model.source, stim.Circuit)
    circuit = model.source.without_tags()  # `ErrorTags` puts back those of the errors.
    for decompose in (True, False):
        try:
            dem = circuit.detector_error_model(
                decompose_errors=decompose,
                approximate_disjoint_errors=True,
                allow_gauge_detectors=model.gauges is not None,
            )
        except ValueError:
            continue
        lines = _mended(DemLines.of(dem, model.num_detectors), model.num_detectors)
        is_tagged = any(f"{name}[" in str(model.source) for name in ("DETECTOR", "_INCLUDE"))
        return replace(lines, declarations=_declarations(model.source)) if is_tagged else lines
    # Stim has no DEM for a scattered chain or an over-mixing channel, so each symptom is a line.
    real = model.symptoms.take(np.unique(model.symptom_of_fault))
    texts = target_texts(real, model.num_detectors)
    pieces = Ragged(np.arange(len(real) + 1), np.arange(len(real)))
    stated = np.full(len(real), 0.125)
    return DemLines([""] * len(real), stated, texts, real, pieces, _declarations(model.source))


def _declarations(circuit: stim.Circuit) -> list[str]:
    """The lines that declare the detectors and observables, with their tags."""
    dem = circuit.without_noise().detector_error_model(allow_gauge_detectors=True)
    return DemLines.of(dem, circuit.num_detectors).declarations


def _mended(lines: DemLines, num_detectors: int) -> DemLines:
    """Joins two boundary edges of a line wherever their sum is an edge of the graph.

    Stim splits an edge if the same channel can also flip each end alone. That takes weight from a
    real edge and gives it to the boundary, and matching decoders do better without it.
    """
    pieces, per_line = lines.pieces, lines.line_pieces
    detectors = pieces.where(pieces.values < num_detectors).sizes
    keys, line = pieces.hashes(), per_line.rows
    edges = np.unique(keys[detectors == 2])
    ends = Ragged(per_line.starts, np.arange(len(pieces))).where(detectors == 1)
    partner, used = np.arange(len(pieces)), np.zeros(len(pieces), bool)
    for i, j in combinations(range(int(ends.sizes.max(initial=0))), 2):
        starts = ends.starts[:-1][ends.sizes > j]
        a, b = ends.values[starts + i], ends.values[starts + j]
        join = (find(edges, keys[a] ^ keys[b]) >= 0) & ~used[a] & ~used[b]
        partner[b[join]], used[a[join]], used[b[join]] = a[join], True, True
    if not used.any():
        return lines

    changed = np.unique(line[used])
    kept = partner == np.arange(len(pieces))
    index = (offsets(kept)[:-1])[partner]
    pieces = Ragged.from_pairs(index[pieces.rows], pieces.values, int(kept.sum())).odd()
    per_line = Ragged(offsets(kept)[per_line.starts], np.arange(len(pieces)))
    texts, parts = list(lines.texts), per_line.take(changed)
    words = target_texts(pieces.take(parts.values), num_detectors)
    for at, row in enumerate(changed.tolist()):
        texts[row] = " ^ ".join(words[parts.starts[at] : parts.starts[at + 1]])

    forms = Ragged(per_line.starts, scramble(pieces.hashes()).view(np.int64)).hashes()
    _, first, inverse = np.unique(forms, return_index=True, return_inverse=True)
    order = np.argsort(first)
    weights = sum_by(inverse, weight_of(lines.probabilities), len(first))[order]
    per_line = per_line.take(first[order])
    return DemLines(
        tags=[""] * len(first),
        probabilities=probability_of(weights),
        texts=[texts[row] for row in first[order].tolist()],
        pieces=pieces.take(per_line.values),
        line_pieces=Ragged(per_line.starts, np.arange(len(per_line.values))),
        declarations=lines.declarations,
    )
