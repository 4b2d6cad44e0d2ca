"""What to count for a model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Ints, Ragged
from stim_insitu._base.errors import InputError
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.fold.folding import Folding, fold_option
from stim_insitu._counts.fold.long_classes import long_fingerprint
from stim_insitu._counts.fold.views import Shifts
from stim_insitu._counts.parities import Parities
from stim_insitu._counts.patterns import Windows
from stim_insitu._counts.windows import (
    CLASS_WINDOWS,
    DISTANT_PAIRS,
    ENOUGH_PAIRS,
    ENOUGH_PATTERNS,
    MOST_CLASSES_BY_DEFAULT,
    MOST_DETECTORS_FOR_PAIRS,
    covering_windows,
)
from stim_insitu._leakage.pairs import distant_pairs, with_controls
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.fold.period import Period
from stim_insitu._model.model import Model, Source

WINDOW = 8
_MAX_WINDOW_PARITIES = 20_000_000


class Plan:
    """The parities of a model's classes, and on demand those of a window around each class.

    Both depend on the classes alone. They fix the meaning of a counts file, so a change to either
    needs a new format version. The plan of a short model counts the shots of the long one.

    Args:
        parities: Those through which to read the classes, for counts that are derived from others.

    Attributes:
        source: The circuit or DEM that the shots belong to.
        num_detectors: Those of a shot.
        stated_leakage: What the circuit carried, if `plan_for` was given one with leakage.
    """

    def __init__(self, model: Model, parities: Parities | None = None) -> None:
        model.require_learnable()
        self.model = model
        self.stated_leakage: Leakage | None = None
        self.classes = model.classes.take(np.arange(model.num_classes))
        self.parities = Parities.of(self.classes) if parities is None else parities
        fold = model.fold
        self.source: Source = model.source if fold is None else fold.source
        self.num_detectors: int = model.num_detectors if fold is None else fold.num_detectors
        self._shifts = None if fold is None else Shifts.of(self.parities, self.classes, fold.period)

    @property
    def folding(self) -> Folding | None:
        return None if self._shifts is None else self._shifts.folding

    @property
    def period(self) -> Period | None:
        return None if self.folding is None else self.folding.period

    @cached_property
    def fingerprint(self) -> str:
        """That of the counts, which names the long model's classes."""
        if self.period is None:
            return self.model.fingerprint
        return long_fingerprint(self.classes, self.period, self.num_detectors)

    def require_same_model(self, counts: Counts) -> None:
        """Refuses counts that were made for another model, however either is folded."""
        cut = 0 if self.folding is None else self.folding.cut_sets
        counts.require(self.fingerprint, len(self.parities) + cut, of="the model")

    def adopt(self, counts: Counts) -> Counts:
        """Counts of this model, folded as this plan's are. Refuses those that cannot be."""
        self.require_same_model(counts)
        return counts.folded_as(self.folding, like="the model")

    def accept(self, counts: Counts) -> None:
        """Refuses counts that cannot be fitted: those of another model or fold, or of no shots."""
        self.require_same_model(counts)
        if counts.folding != self.folding:
            raise InputError(
                f"The rounds are not folded in {counts.name} as they are in the model. Count the "
                f"shots again with {fold_option('off' if self.folding is None else 'on')}."
            )
        if not counts.shots:
            raise InputError(f"There are no shots in {counts.name}. Add shots before fitting.")

    def views(self, counts: Counts) -> tuple[Ints, Ints, Ints]:
        """The odd counts of each parity set for the rows of the head, the body and the tail.

        They are read at shift 0, summed over all the body's shifts, and read at its last shift.
        Each is valid for the supersets of its part's rows, and for all subsets of those. Unrolled
        counts are the same in all three.
        """
        if self._shifts is None:
            return counts.odd, counts.odd, counts.odd
        return self._shifts.views(counts.odd, counts.end_odd)

    @cached_property
    def default_patterns(self) -> Mapping[str, Windows]:
        """The families of windows whose patterns are counted unless others are asked for."""
        is_short = self.num_detectors <= MOST_DETECTORS_FOR_PAIRS
        if is_short and isinstance(self.source, stim.Circuit) and self.distant_pairs is not None:
            return {**self.window_patterns, DISTANT_PAIRS: self.distant_pairs}
        return self.window_patterns

    @property
    def window_patterns(self) -> Mapping[str, Windows]:
        """The same without the distant pairs, which most fits do not need."""
        is_small = len(self.classes) <= MOST_CLASSES_BY_DEFAULT
        return {CLASS_WINDOWS: self.class_windows} if is_small else {}

    @cached_property
    def timeline(self) -> Timeline:
        """Each qubit's steps through the source, which must be a circuit."""
        return Timeline(self.source)

    @cached_property
    def distant_pairs(self) -> Windows | None:
        """The pairs of detectors that tell leakage from Pauli noise, if there are any."""
        if self.model.gauges is not None:
            return None
        pairs = distant_pairs(self.timeline, self.model)
        if not len(pairs.copies):
            return None
        pairs = with_controls(pairs, self.model, self.num_detectors)
        return Windows(*pairs, max(ENOUGH_PAIRS // int(pairs.copies.sum()), 1))

    @cached_property
    def class_windows(self) -> Windows:
        """The windows on which the default solver takes the likelihood."""
        cores = self.parities.sets.take(self.parities.of_class)
        windows = covering_windows(cores, self.model.num_detectors, self.period)
        return replace(windows, enough_shots=max(ENOUGH_PATTERNS // int(windows.copies.sum()), 1))

    def patterns_to_count(self, patterns: Mapping[str, Windows] | None) -> dict[str, Windows]:
        """These families, which must lie within a shot, or for None the default ones."""
        patterns = self.default_patterns if patterns is None else patterns
        if not all(each.fit_in(self.num_detectors) for each in patterns.values()):
            raise ValueError("A window reaches past the last detector.")
        return dict(patterns)

    @cached_property
    def windows(self) -> Parities:
        """Each class with the detectors that share the most small classes with it."""
        from scipy import sparse

        if self.folding is not None:
            raise InputError(
                "The windows of the likelihood solver cannot be summed over rounds. Use "
                f"{fold_option('off')}, or the default solver."
            )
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
