"""The constants of the gap method.

They were chosen on Sycamore's X experiments of 5 and 11 rounds. A *cost* is an edge's
`log((1 - p) / p)`, which PyMatching calls its weight.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GapSettings:
    """Each constant with its reason."""

    # Training.
    # Each step of pretraining draws more shots than the last, as it also counts for more.
    pretraining_steps: int = 10
    # They draw this many shots in all, or fewer if those would hold more detectors than this.
    drawn_shots: int = 400_000
    drawn_bits: int = 50_000_000
    # A tiny model has little to learn.
    draws_per_effect: int = 250
    # The real flips take one step, which is damped since the mode overshoots.
    training_damping: float = 0.5
    # If it would save this share of the loss, they take two whole steps instead.
    gross_share: float = 0.1
    # The factors on the priors' standard deviations below.
    pretraining_spread: float = 1.6
    training_spread: float = 0.9
    # A shot beyond these log odds is left out of a step, since it would add next to no gradient.
    decided_log_odds: float = 6.0

    # The prior standard deviation, in units of cost, of an effect on the costs of:
    slope_sigma: float = 0.1  # all edges, in proportion to their cost,
    shape_sigma: float = 0.2  # the edges of one displacement between their ends,
    site_sigma: float = 0.12  # those of one shape at one place, in any round,
    end_sigma: float = 0.1  # those of one shape in the first or the last round,
    edge_sigma: float = 0.08  # and one edge.
    # The same for the discounts of pairs, grouped by:
    pair_kind_sigma: float = 0.3  # whether they share an error and whether they act both ways,
    pair_slope_sigma: float = 0.15  # that, in proportion to the discount or to a member's cost,
    pair_member_shape_sigma: float = 0.15  # one member's shape,
    pair_member_site_sigma: float = 0.1  # one member's site,
    pair_shape_sigma: float = 0.2  # both shapes and the offset between them,
    pair_site_sigma: float = 0.15  # that, at one place,
    pair_end_sigma: float = 0.1  # and that, in the first or the last round.

    # The loss.
    # The decoder takes the largest discount. With a soft maximum of this width, a runner-up has a
    # gradient too.
    softmax_width: float = 0.1
    # Costs and discounts are capped, so that their exponentials stay finite.
    max_cost: float = 40.0

    # The DEM that is written.
    # The pairs of an edge must fit within its probability. A matching does not change when all
    # costs of its graph are multiplied by one number, and doing so makes the room.
    cost_scale: float = 4.0
    # Each pair slows the decoder and fills the file, so slight ones go and new ones are limited.
    min_discount: float = 0.03
    max_new_pairs: int = 400_000
    max_edges_for_new_pairs: int = 20_000


SETTINGS = GapSettings()
