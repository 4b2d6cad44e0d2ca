"""The tags of a circuit's errors, in its DEM."""

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, label, number, offsets, ranges, sum_by
from stim_insitu._base.stim_text import escape_tag
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model


def head_of(escaped_tag: str) -> str:
    """The start of an `error` line."""
    return f"error[{escaped_tag}]" if escaped_tag else "error"


class ErrorTags:
    """Splits each line among the tags of the channels that cause it, as Stim does.

    The parts' weights add up to the line's, so the DEM means the same.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        tags, tag_of_kind = number(kind.tag for kind in model.channels.kinds)
        self._heads = [head_of(escape_tag(tag)) for tag in tags]
        # A source is one symptom from the channels of one tag.
        symptom, tag = model.symptom_of_slot, tag_of_kind[model.channels.kind[model.slots.channel]]
        self._source = label(symptom, tag) if len(tags) > 1 else symptom
        size = int(self._source.max(initial=-1)) + 1
        self._symptom, self._tag = np.zeros((2, size), np.int64)
        self._symptom[self._source], self._tag[self._source] = symptom, tag
        self._starts = offsets(np.bincount(self._symptom, minlength=len(model.symptoms)))

    def shares(self, probabilities: Floats) -> Floats:
        """Each source's share of its symptom's weight."""
        model, size = self._model, len(self._symptom)
        if len(self._heads) <= 1:
            return np.ones(size)
        # A product of two faults is no error of its channel's, unless nothing else has its symptom.
        weights = sum_by(self._source[model.slots.of_fault], weight_of(probabilities), size)
        weights = weights + 1e-300 * (sum_by(self._symptom, weights, 0)[self._symptom] == 0)
        return np.asarray(weights / sum_by(self._symptom, weights, 0)[self._symptom])

    def text(self, symptoms: Ints, chances: Floats, texts: list[str], shares: Floats) -> str:
        """These lines, each as one line for each of its tags."""
        sizes = np.diff(self._starts)[symptoms]
        line, source = (
            np.repeat(np.arange(len(texts)), sizes),
            ranges(self._starts[symptoms], sizes),
        )
        share, whole = shares[source], chances[line]
        parts = np.where(share == 1, whole, probability_of(weight_of(whole) * share))
        for row in np.flatnonzero((chances >= 0.5) & (sizes > 1)):  # These have no weight to share.
            own = line == row
            parts[own] = chances[row] * (np.arange(sizes[row]) == share[own].argmax())
        kept = parts > 0
        rows = zip(*(each[kept].tolist() for each in (self._tag[source], parts, line)), strict=True)
        return "".join([f"{self._heads[tag]}({p!r}) {texts[row]}\n" for tag, p, row in rows])
