"""Every constant of the pooled solver, with its reason. The levels' priors are in `levels.py`.

"Development devices" are those of `benchmarks/accuracy.py` and `benchmarks/hostile.py` with seeds
below 1,000. The documented figures use seeds from 5,000 on.
"""

from dataclasses import dataclass

from stim_insitu._estimate.estimate import TOLERANCE


@dataclass(frozen=True)
class Settings:
    """The first group decides what is estimated. The others decide only how fast it is found."""

    # ---- The prior, and the error bars.
    # Were rounds held exactly alike, their second-order differences would seem to fix every split.
    narrowest_spread: float = 0.005
    # Rates that the data push towards zero would otherwise widen their level without end.
    widest_spread: float = 1.5
    # An unusual effect may be a factor of e**2 at one standard deviation.
    unusual_variance: float = 4.0
    # The deviance that frees an effect, beyond what its level's largest reaches by chance. With
    # it, about one level in a hundred has an effect freed in error.
    unusual_margin: float = 6.0
    # Below about this many events in all, the shots cannot vouch for the prior's shape.
    few_events: float = 30.0
    # What the curvature terms miss: a share of what they moved, and of each class's relative
    # variance. Chosen so that the kinds of the development devices lie within their error bars.
    error_of_correction: float = 0.25
    error_of_class: float = 0.4
    # The skew on a rate fades once that has fallen to this share. Were it to fade from the start,
    # a kind that falls would lose its support, and fall further.
    skew_fades_below: float = 0.3
    # Windows leave at least this share of the coincidences' variance: 0.7 on surface codes.
    least_coincidence_left: float = 0.5
    # Beyond this many shots the effects outweigh the noise by more than double precision holds.
    most_shots: float = 1e10

    # ---- When to stop.
    # Converged: the next step is shorter than this many standard errors, in any direction.
    tolerance: float = TOLERANCE
    # The spreads have settled when they move by less than a standard error, or by this share.
    spread_tolerance: float = 0.1
    # The curvature terms belong to one point, so they are renewed until the log rates move by less.
    rate_tolerance: float = 0.1
    # The moments are sharp, and windows not needed, if the median class has this relative noise.
    sharp: float = 0.05
    # With more than this share of the classes unreadable, the likelihood takes over from them.
    most_unreadable: float = 0.01
    most_learning_steps: int = 12
    most_gauss_newton_steps: int = 30
    steps_to_start: int = 4
    most_likelihood_steps: int = 300

    # ---- Step control.
    # No step changes a log rate by more than this, or a spread by more than this factor.
    longest_step: float = 2.0
    longest_spread_step: float = 3.5
    # Aitken's rule may shorten a step to this share. Without it, a fit in four fails to converge.
    shortest_relaxation: float = 0.3
    # L-BFGS renews its preconditioner, and forgets its history, after so many steps.
    restart_steps: int = 25

    # ---- The residual at which a linear solve stops, as a share of the rows' noise.
    rough_solve: float = 0.3
    fine_solve: float = 0.1
    # Gauss-Newton solves until the residual is this share of its last step.
    forcing: float = 0.1


SETTINGS = Settings()


@dataclass(frozen=True)
class Workload:
    """How much random work a model gets. A large one averages over more effects, and needs less.

    Attributes:
        probes: Draws from the model that each learning step fits beside the data.
        draws: Draws behind the error bars.
        candidates: Effects that a step may test for being unusual.
    """

    probes: int
    draws: int
    candidates: int

    @staticmethod
    def of(rows: int) -> "Workload":
        probes = min(max(50_000 // rows, 3), 63)
        draws = min(max(400_000 // rows // 8 * 8, 24 if rows > 10_000 else 32), 512)
        return Workload(probes, draws, max(8, min(32, probes)))
