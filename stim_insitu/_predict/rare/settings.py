"""The constants of the rare-event estimator."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RareSettings:
    """Each constant with its reason. `benchmarks/rare_events.py` measures what they achieve."""

    # The noise as a Poisson process.
    # A symptom of this rate is a coin toss to one part in 10**7, so rates are capped here.
    max_rate: float = 8.0
    # Signs raise the variance by exp(4 * the sum of the negative rates), so the sum is limited.
    max_negative_rate: float = 1.0

    # Annealing.
    # The rate of every symptom at temperature 1.
    hottest_rate: float = 0.5
    # Annealing starts where this share of the shots fails, which a few hundred shots can show.
    start_failure_rate: float = 0.01
    start_shots: int = 512
    # The standard deviation of the log importance that one step of the schedule may cause.
    step_spread: float = 0.9
    # The states of a chain that are kept at each level. Neighbouring ones differ little.
    snapshots: int = 16
    # The cumulative shares of the moves refresh, jump and hop; the rest grow or shrink. Only under
    # post-selection, where most other moves break a logical error, are the last two used.
    move_shares: tuple[float, float, float] = (0.55, 0.6, 1.0)
    postselected_move_shares: tuple[float, float, float] = (0.25, 0.3, 0.6)
    # Post-selection becomes strict once this share of the states passes it, or at this penalty.
    passing_share: float = 0.3
    max_penalty: float = 40.0
    # If fewer than this share of the failures pass it, it is brought in under stronger noise: with
    # this mean number of hits at a detector, so that a chain of errors grows about as readily as it
    # shrinks. Chosen on a cultivation circuit and a distance-3 surface code, as are the next
    # two and `postselected_scale`.
    ready_share: float = 0.1
    hits_per_detector: float = 0.5
    # The tries of `rewrite` at each step, for each hit of a mean chain.
    rewrites_per_hit: float = 4.0
    # Moves that mend a violation are seldom drawn, so while the penalty grows the chains take so
    # many times the steps, and the same number of rewrites.
    penalty_steps: int = 6

    # Leakage.
    # A shot's seeds. About as many as an episode has steps, so that a move can redraw just one.
    seeds: int = 16
    # One step in so many redraws seeds, and the others move the hits.
    steps_per_reseed: int = 3

    # The search for cores. These limits bound its time and memory; none biases the estimate.
    max_cores: int = 20_000
    max_search_decodes: int = 300_000
    paths: int = 64
    halves_per_path: int = 48
    observables_searched: int = 16
    symptoms_in_triples: int = 1500
    # The shots with a planted core, for each chain of a replica.
    planted_per_chain: int = 8

    # Replicas.
    # A replica of scale 1 has this many chains and steps a level. Both grow as the scale's root.
    chains: int = 128
    steps: int = 48
    # Below this `max_decodes` the scale starts under 1, since any interval needs a dozen replicas.
    decodes_for_full_scale: float = 2e6
    # Under post-selection a replica has several times the steps, so the scale starts at this.
    postselected_scale: float = 0.3
    # The smallest scale, which is also that of the pilot replica that measures the cost.
    least_scale: float = 0.05
    # About what a dozen of those take if they need only a few levels.
    fewest_decodes: int = 30_000
    # Under a strict limit a replica has room to cost so many times what is expected of it.
    cost_margin: float = 1.5
    # Replicas that scatter by more than this share of their mean have a tail that a dozen may miss.
    trusted_scatter: float = 0.8
    # Above this scatter the replicas are made longer, if that can be afforded.
    wanted_scatter: float = 0.5
    # Replicas are skewed, and the run stops when they happen to agree. With lognormal ones
    # Student's interval then holds the mean 93% of the time, and 96% when it is this much wider.
    interval_inflation: float = 1.15


SETTINGS = RareSettings()
