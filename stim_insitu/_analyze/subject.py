"""The model that is analysed: unrolled if that is quick, and else its short model."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from stim_insitu._analyze.learnability import find_witness
from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.errors import InputError, warn
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.folded import FoldedFit
from stim_insitu._estimate.parts import copies_of, part_of
from stim_insitu._estimate.result import FitResult, fit_in
from stim_insitu._leakage.circuit.text import split_leakage
from stim_insitu._model.fold.circuit.shorten import fold_circuit
from stim_insitu._model.fold.circuit.steps import Steps
from stim_insitu._model.fold.dem.fold import DemFold
from stim_insitu._model.fold.dem.shorten import fold_dem
from stim_insitu._model.model import Model, Source, as_model

# Up to this many faults, a model unrolls in about a second.
_QUICK_FAULTS = 300_000
# Tables list every round up to this many.
_MOST_LISTED_FAULTS = 20_000_000


@dataclass(frozen=True, eq=False)
class Subject:
    """A model, and the rates at which the shots are worked out.

    Attributes:
        folded: The fit that the model is the short one of, if any.
    """

    model: Model
    rates: Floats
    constraints: Constraints
    folded: FoldedFit | None = None

    @staticmethod
    def of(source: Source | Model | FitResult) -> "Subject":
        fit, leaks = fit_in(source), False
        if fit is not None:
            leaks = (fit.folded.estimate if fit.folded else fit.estimate).leakage is not None
        elif isinstance(source, stim.Circuit):
            source, leakage = split_leakage(source)
            leaks = leakage is not None
        if leaks:
            warn(
                "The analysis is of the Pauli channels alone, and leaves out the leakage. That "
                "fires some of the same detectors, so more shots are needed than it says."
            )
        if fit is None:
            assert not isinstance(source, FitResult)
            model = _short_model(source) or as_model(source)
            return Subject._with(model, model.faults.prior)
        if fit.folded is None:
            return Subject._with(fit.estimate.model, fit.estimate.probabilities)
        model, rates = fit.folded.estimate.model, fit.folded.estimate.probabilities
        if fit.folded.fold.num_faults > _QUICK_FAULTS:
            rates = rates * fit.folded.mean_factors[model.faults.channel]
            return Subject._with(model, rates, fit.folded)
        long = fit.folded.unrolled_rates
        return Subject._with(long.model, long.probabilities)

    @staticmethod
    def _with(model: Model, rates: Floats, folded: FoldedFit | None = None) -> "Subject":
        model.require_learnable()
        # Folded rounds share their rates by choice, which says nothing of what the data fix.
        return Subject(model, rates, Constraints.of([without_fold(model)]), folded)

    @cached_property
    def listed(self) -> "Subject":
        """The subject whose rows the tables list: the unrolled one, unless it is too large."""
        fold = self.model.fold
        if fold is None or fold.num_faults > _MOST_LISTED_FAULTS:
            return self
        try:
            long = Model(fold.source)
        except InputError:
            return self
        if self.folded is None:
            return Subject._with(long, long.faults.prior)
        return Subject._with(long, self.folded.unrolled_rates.probabilities)

    @cached_property
    def witness(self) -> Ints:
        return find_witness(self.model)

    @property
    def num_detectors(self) -> int:
        return (self.model.fold or self.model).num_detectors

    @property
    def num_channels(self) -> int:
        return int(self.model.fold.members.sum()) if self.model.fold else len(self.model.channels)

    @property
    def num_faults(self) -> int:
        return self.model.fold.num_faults if self.model.fold else len(self.model.faults)

    @cached_property
    def class_copies(self) -> Ints:
        """How many classes of the unrolled model each one stands for."""
        model = self.model
        if model.fold is None:
            return np.ones(model.num_classes, np.int64)
        first = model.classes.values[model.classes.starts[: model.num_classes]]
        return copies_of(model.fold.period, part_of(model.fold.period, first))

    @property
    def channel_copies(self) -> Ints:
        fold = self.model.fold
        return np.ones(len(self.model.channels), np.int64) if fold is None else fold.members

    @cached_property
    def fault_copies(self) -> Ints:
        """A fault counts as often as its class, since that decides how it can be learned."""
        classes = self.model.class_of_fault
        by_channel = self.channel_copies[self.model.faults.channel]
        if self.model.template is None:
            return by_channel
        return np.where(classes >= 0, self.class_copies[classes], by_channel)

    @property
    def fault_twins(self) -> Ints:
        """How many of a fault's copies are lines of a DEM that state the same error as another."""
        if isinstance(self.model.fold, DemFold):
            return self.model.fold.twins[self.model.faults.channel]
        return np.zeros(len(self.model.faults), np.int64)


def without_fold(model: Model) -> Model:
    """A short model as an experiment of its own."""
    if model.fold is None:
        return model
    plain = copy(model)
    plain.fold = None
    return plain


def _short_model(source: object) -> Model | None:
    """The short model of a source that is slow to unroll. Priors are averaged only if need be."""
    fold: Callable[..., Model | None]
    if isinstance(source, stim.Circuit):
        fold, faults = fold_circuit, Steps(source).num_faults
    elif isinstance(source, stim.DetectorErrorModel) and source.num_errors > len(source):
        fold, faults = fold_dem, source.num_errors
    else:
        return None
    if faults <= _QUICK_FAULTS:
        return None
    equal_priors = faults <= _MOST_LISTED_FAULTS
    return fold(source.copy(), None, only_if_it_pays=True, equal_priors=equal_priors)
