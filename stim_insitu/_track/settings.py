"""The constants of tracking."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrackSettings:
    """These were set by reasoning, and tried on the seeds below 10 of `benchmarks/track.py`.

    Attributes:
        false_alarm_rate: The chance that a steady device is given any change.
        blocks: The default limit on the number of blocks. The analysis is cubic in it.
        most_blocks: The largest limit that may be asked for.
        least_shots: In a block. The logarithm of a mean of fewer shots is too far from normal.
        most_pieces: The blocks into which one addition to a long history is cut.
        slice_cells, least_slice: The finer record holds about so many counts, in slices of at
            least so many shots.
        kept_shots: So many of the shots with the most events are remembered, to find bursts.
        roughest: A moment is left out if a block measures one of its means worse than this.
        episode_variance: The mean square of a leakage episode's effect over its squared mean. It
            is 2 for lengths that are geometric.
        most_scores: Beyond this many sites, a block is reduced to a score for each qubit.
        most_changes: The rest is left to the wander.
        tentative_sigmas: The wander may have absorbed a step. So one of this size is tried in
            the model, and is judged with the speeds that it leaves.
        plausible: Another place or time is plausible within this of the best chi-squared.
        drift_chi_squared: The gain in twice the log likelihood for which a device is said to drift.
            Half-normal scores of four speeds pass it about once in 400 runs.
        saturated: A channel that flips a parity so often hides the changes at about its own time.
        room: In choosing what jumped, a mean rate may be so many times the fitted one. It was
            lowered after one run on Sycamore, where 1.5 let a rate fall below zero.
        least_factor: No rate falls below this share of its mean.
        speed_shots: A speed is the standard deviation of a factor's change over so many shots.
        early_share: A step within this first share of the shots is told as a start that differed.
        burst_gap: Outlying shots that are at most so far apart are one burst.
        growth, followed_growth: The mean is fitted again when the shots have grown so many times,
            in an accumulator and under `follow`. In between, only the factors move.
        stale_factor: It is also fitted again when a mean rate has become so many times its own.
        ordered_shots: So many varied shots that are neither sorted nor grouped show a true order.
        window_pieces: A window of shots moves on by one of so many pieces at a time.
    """

    false_alarm_rate: float = 0.01
    blocks: int = 128
    most_blocks: int = 1024
    least_shots: int = 256
    most_pieces: int = 4
    slice_cells: int = 1 << 19
    least_slice: int = 128
    kept_shots: int = 4096
    roughest: float = 0.25
    episode_variance: float = 2.0
    most_scores: int = 1500
    most_changes: int = 96
    tentative_sigmas: float = 3.5
    plausible: float = 9.0
    drift_chi_squared: float = 13.0
    saturated: float = 0.25
    room: float = 1.2
    least_factor: float = 0.02
    speed_shots: int = 100_000
    early_share: float = 0.25
    burst_gap: int = 8
    growth: float = 1.25
    followed_growth: float = 4.0
    stale_factor: float = 1.75
    window_pieces: int = 8
    ordered_shots: int = 8192


SETTINGS = TrackSettings()
