"""What to count for a model."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Ragged
from stim_insitu._base.errors import InputError
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.patterns import Windows
from stim_insitu._model.model import Model

WINDOW = 8
_MAX_WINDOW_PARITIES = 20_000_000


class Plan:
    """The parities of a model's classes, and on demand those of a window around each class.

    Both depend on the classes alone. They fix the meaning of a counts file, so a change to either
    needs a new format version.
    """

    def __init__(self, model: Model) -> None:
        model.require_learnable()
        self.model = model
        self.classes = model.classes.take(np.arange(model.num_classes))
        self.parities = Parities.of(self.classes)

    def require_same_model(self, counts: Counts) -> None:
        """Refuses counts that were made for another model."""
        counts.require(self.model.fingerprint, len(self.parities), of="the model")

    def accept(self, counts: Counts) -> None:
        """Refuses counts that cannot be fitted: those of another model, or of no shots."""
        self.require_same_model(counts)
        if not counts.shots:
            raise InputError(f"There are no shots in {counts.name}. Add shots before fitting.")

    @cached_property
    def default_patterns(self) -> Mapping[str, Windows]:
        """The families of windows whose patterns are counted unless others are asked for."""
        return {}

    @cached_property
    def windows(self) -> Parities:
        """Each class with the detectors that share the most small classes with it."""
        from scipy import sparse

        cores = self.parities.sets.take(self.parities.of_class)
        if (1 << np.maximum(cores.sizes, WINDOW)).sum() > _MAX_WINDOW_PARITIES:
            raise InputError(
                f"The windows of {len(cores):,} classes hold more than {_MAX_WINDOW_PARITIES:,} "
                "parities, too many for the likelihood solver. Use the default solver."
            )
        shape = (len(cores), self.model.num_detectors)
        holds = sparse.csr_array((np.ones(len(cores.values)), cores.values, cores.starts), shape)
        links = holds.T @ sparse.diags_array(0.25**cores.sizes) @ holds
        score = (holds @ links + holds * 2.0**20).tocoo()
        order = np.lexsort((score.col, -score.data, score.row))
        ranked = Ragged.from_pairs(score.row[order], score.col[order], len(cores))
        place = np.arange(len(order)) - ranked.starts[ranked.rows]
        return Parities.of(ranked.where(place < np.maximum(cores.sizes, WINDOW)[ranked.rows]).odd())
