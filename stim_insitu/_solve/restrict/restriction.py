"""Leaving detectors out of a fit, in a way that no solver has to know of.

    Plan, Counts -> Restriction.experiment -> Solver -> Restriction.restored -> Estimate, Aside

Dead detectors are summed over, which is exact. Post-selected ones are conditioned on, through the
faults that cancel on them (`cancelling.py`). How often those do depends on the rates, so the solver
runs again while `Restriction.update` says that they have moved.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, Ragged, sum_by
from stim_insitu._base.errors import InputError, collected_warnings, warn
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.fold.long_classes import unrolled_detectors
from stim_insitu._counts.fold.views import NotPeriodicError
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.aside import REPEAT, Aside
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.rounds.find import find_round_factors
from stim_insitu._estimate.solution import Experiment
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.masks import hides_every_class
from stim_insitu._model.names import Names
from stim_insitu._solve.options import Options
from stim_insitu._solve.registry import SOLVERS
from stim_insitu._solve.restrict.cancelling import Cancelling
from stim_insitu._solve.restrict.counts import restricted_counts
from stim_insitu._solve.restrict.dead import detector_states, with_repeats
from stim_insitu._solve.restrict.model import Background, RestrictedModel
from stim_insitu._solve.restrict.restore import blame, restored
from stim_insitu._solve.restrict.settings import SETTINGS

_NO_BACKGROUND = Background(Ragged.from_lists([]), np.zeros(0))


class Restriction:
    """One experiment without its dead and its post-selected detectors.

    Attributes:
        plan, counts: Those of the whole model.
        model: What the solver is to fit. It is the whole model if nothing is left out.
        experiment: With its counts. None if no class is left.
    """

    def __init__(self, plan: Plan, counts: Counts, options: Options) -> None:
        plan.accept(counts)
        self.plan, self.counts, self._options = plan, counts, options
        self.model = whole = plan.model
        postselected = np.isin(np.arange(plan.num_detectors), options.postselected)
        if postselected.any() and not _is_selected(plan, counts, postselected):
            postselected[:] = False
        self.aside = aside = Aside(
            with_repeats(whole, detector_states(whole, counts, postselected)), Names.of(whole)
        )
        if aside.dead.any() and 2 * aside.dead.sum() >= (~postselected).sum():
            self.aside = aside = replace(aside, kept="too few would be left")
        self._dead, self._postselected = map(self._short, (aside.marginalised, postselected))
        self._cancelling: Cancelling | None = None
        if postselected.any():
            weights = whole.class_weights(whole.faults.prior)
            self._cancelling = Cancelling(whole.classes, weights, postselected, ~aside.left_out)
            self._rates = self._first_rates()
        self._build()

    @property
    def drops_live_detectors(self) -> bool:
        """Whether an unrolled fit would set fewer aside."""
        return bool((self.aside.states == REPEAT).any())

    def _short(self, values: Array) -> Array:
        """Those of the short model's detectors, with the body's from its middle copy."""
        if (period := self.plan.period) is None:
            return np.asarray(values)
        body = values[period.start + period.copies // 2 * period.detectors :][: period.detectors]
        return np.concatenate([values[: period.start], body, values[period.end + period.cut :]])

    def _build(self) -> None:
        plan, counts = self.plan, self.counts
        self.experiment: Experiment | None = None
        if self.aside.left_out.any():
            self.model = model = RestrictedModel(
                plan, self._dead, self._postselected, self._background(), counts.shots
            )
            if not model.num_classes and self._cancelling is not None:
                return
            with suppress(NotPeriodicError):
                if model.num_classes:
                    plan, counts = restricted_counts(plan, counts, model, self.aside.left_out)
            if plan is self.plan:
                reason = "no class would be left to fit, or to fold"
                self.model, self.aside = plan.model, replace(self.aside, kept=reason)
        self.experiment = Experiment(plan, counts, find_round_factors(plan, counts))

    def _background(self) -> Background:
        if self._cancelling is None:
            return _NO_BACKGROUND
        whole, scale = self.plan.model, None
        if not SOLVERS[self._options.solver].takes_split:  # It can weigh them against the faults.
            scale = float(np.exp(np.log(self._rates / whole.faults.prior).mean()))
        weights = self._cancelling.weights(whole.class_weights(self._rates))
        return Background(self._cancelling.errors, weights, scale)

    def _detector_weights(self, rates: Floats) -> tuple[Floats, Floats]:
        """Each live detector's weight in the kept shots: from single faults, and from several."""
        assert self._cancelling is not None
        whole, errors = self.plan.model, self._cancelling.errors
        classes, weights, size = whole.classes, whole.class_weights(rates), whole.num_detectors
        visible = sum_by(classes.rows, self._postselected[classes.values], len(classes)) == 0
        single = sum_by(classes.values, (weights * visible)[classes.rows], size) * ~self._dead
        return single, sum_by(errors.values, self._cancelling.weights(weights)[errors.rows], size)

    def _first_rates(self) -> Floats:
        """The prior, scaled so that the kept shots have the measured number of events."""
        whole = self.plan.model
        channels, prior = whole.channels, whole.faults.prior
        free = ~np.array([kind.fixed for kind in channels.kinds])[channels.kind] & ~whole.overmixed
        largest = np.maximum(0.25 / np.maximum(whole.sum_by_channel(prior), 1e-300), 1)
        fired = self.counts.fired[~self.aside.left_out]
        measured = weight_of(fired / self.counts.shots).sum() + 1 / self.counts.shots

        def scaled(log_factor: float) -> Floats:
            factors = np.where(free, np.minimum(np.exp(log_factor), largest), 1)
            return np.asarray(prior * factors[whole.faults.channel])

        def excess(log_factor: float) -> float:
            return float(np.sum(self._detector_weights(scaled(log_factor))) - measured)

        low, high = -12.0, 12.0
        if not excess(low) < 0 < excess(high):
            return prior
        from scipy import optimize  # Loading it would add a tenth to the time of a small fit.

        return scaled(optimize.brentq(excess, low, high, xtol=1e-3))

    def update(self, found: Estimate) -> bool:
        """Takes the cancelling faults from these rates if that matters, and says if it did."""
        if self._cancelling is None or self.experiment is None:
            return False
        rates = np.maximum(found.probabilities[: len(self._rates)], 1e-300)
        (single, before), (_, after) = map(self._detector_weights, (self._rates, rates))
        noise = np.sqrt(self.counts.fired + 1.0) / self.counts.shots
        if (np.abs(after - before) <= SETTINGS.settled * noise).all():
            return False
        # Too many cancelling faults leave too few events to the single ones, and so on in turn.
        feedback = before.sum() / (single.sum() + before.sum())
        self._rates = self._rates * (rates / self._rates) ** (1 / (1 + max(feedback, 0.0)))
        self._build()
        return True

    def restored(self, found: Estimate) -> tuple[Estimate, Aside]:
        """The estimate of the whole model. Its dead detectors fire as in the shots, if they can."""
        whole, aside = self.plan.model, self.aside
        if self.model is whole:
            return found, aside
        estimate = restored(found, whole, self._postselected, self._options.fixed_seed)
        if self._cancelling is not None:
            classes = self.model.classes
            weights = self.model.class_weights(found.probabilities)[classes.rows]
            certain = (self.counts.fired > self.counts.shots / 2) & whole.overmixed.any()
            chances = probability_of(sum_by(classes.values, weights, whole.num_detectors))
            real = self.plan.classes
            hidden = np.unique(real.rows[self._postselected[real.values]])
            fractions = np.abs(certain - chances)
            return estimate, replace(aside, fractions=fractions, hidden=(len(hidden), len(real)))
        rates = self._short(self.counts.fired / self.counts.shots)
        with collected_warnings():  # The solver's constraints gave them.
            leader = Constraints.of([whole], tie_rounds=self._options.tie_rounds).leader
        inverted = blame(estimate, rates, self._dead, leader)
        if (period := self.plan.period) is not None:
            inverted = unrolled_detectors(inverted, period, period.copies)
        return estimate, replace(aside, inverted=np.flatnonzero(inverted))


def _is_selected(plan: Plan, counts: Counts, postselected: Bools) -> bool:
    """Whether to condition on the post-selection. Refuses counts that do not allow it."""
    fired = np.flatnonzero(postselected & (counts.fired > 0))
    if not len(fired):
        return True
    if not hides_every_class(plan.model, postselected):
        named = Names.of(plan.model).detectors(fired)
        raise InputError(
            f"The post-selected detectors {named} fire in {counts.name}, and shots "
            "cannot be taken out of counts. If no shot was discarded, name no detector: such shots "
            "measure every rate. Else name them when you count the shots, too."
        )
    warn(
        "Post-selected detectors fire in these shots, and the other shots would show no class at "
        "all. So all were fitted, which is right only if none was discarded or cut short."
    )
    return False
