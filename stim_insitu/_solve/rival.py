"""Pauli rates fitted to the moments alone, as a candidate for a fit's DEM."""

from dataclasses import dataclass

from stim_insitu._base.arrays import Floats
from stim_insitu._base.errors import collected_warnings
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.moments import Moments
from stim_insitu._estimate.solution import Experiment
from stim_insitu._solve.options import Options
from stim_insitu._solve.registry import SOLVERS


@dataclass(frozen=True, eq=False)
class MomentFit:
    """A fit that is put off until it is called, since most uses of a result never need it."""

    experiment: Experiment
    options: Options

    @staticmethod
    def beside(
        found: Estimate, experiment: Experiment | None, options: Options, *, consistent: bool
    ) -> "MomentFit | None":
        """The rival of a fit that has leakage, or that is refuted and ended on the likelihood."""
        if experiment is None or not SOLVERS[options.solver].fits_leakage or options.postselected:
            return None
        if found.leakage is None and (consistent or found.ending.objective == "moments"):
            return None
        rounds = experiment.rounds
        rounds = rounds.tied() if rounds and options.tie_rounds else rounds
        return MomentFit(experiment._replace(rounds=rounds, leakage=None), options)

    def __call__(self) -> Floats:
        """The first step of the pooled solver, without error bars."""
        from stim_insitu._solve.pooled.gauss_newton import converge
        from stim_insitu._solve.pooled.hierarchy import Hierarchy
        from stim_insitu._solve.pooled.learning import Learner
        from stim_insitu._solve.pooled.settings import SETTINGS

        model, options = self.experiment.plan.model, self.options
        with collected_warnings():  # The fit itself gave them.
            constraints = Constraints.of([model], tie_rounds=options.tie_rounds)
            moments = Moments(*self.experiment[:3], nulls=True, most_shots=SETTINGS.most_shots)
            hierarchy = Hierarchy([moments], constraints, options.fixed_seed, [])
            state = hierarchy.first_state()
            if constraints.free.any():
                learner = Learner(hierarchy, state, lambda _: None)
                learner.learn()
                state, _ = converge(hierarchy, learner.state, learner.data, SETTINGS.steps_to_start)
            return hierarchy.point(state).probabilities
