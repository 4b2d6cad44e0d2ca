"""The constants of the search for rounds that differ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoundSettings:
    """All were chosen by argument, and none on data.

    Attributes:
        false_alarms: How often each test finds something in a steady device: drift, a round that
            stands out, scatter, and a single detector that is off.
        least_share: Below this share of the detection events, the channels that follow a factor
            are too few to explain a change by one.
        least_factor: A rate of zero would take an edge away from the decoder.
        step: Factors are rounded to this many standard errors, which adds 1% to their error and
            lets runs of equal rounds be written as loops.
        skew: Events come in pairs and fours, so a total has a longer tail than a Poisson count of
            the same variance. Its skew is taken to be this many times as large.
        neighbour_share, neighbour_sigmas: A round beside one that stands out must differ by this
            share of it, and by this many standard errors. The prior only roughly knows how a
            round's events are shared between rounds of detectors.
        longest_burst: A longer run of odd rounds is left to the smooth factor and the scatter.
        kernel_error: The error of those shares for a single detector.
        share_error: The error of the prior's log ratios between the faults of a class.
        burst_scatter: The totals do not say which channels make a round stand out, so each
            channel's error is at least this share of the round's excess.
        most_scatter: Unless the shots show more, a channel's rate varies between rounds by any
            share of itself up to this.
        large_scatter: A scatter of the detectors' rates that matters. The channels', of which a
            detector sums a dozen, is then several times as large.
        large_deviation: The same for one detector in one round.
    """

    false_alarms: float = 0.001
    least_share: float = 0.2
    least_factor: float = 0.02
    step: float = 0.5
    skew: float = 1.5
    neighbour_share: float = 0.25
    neighbour_sigmas: float = 3.0
    longest_burst: int = 64
    kernel_error: float = 0.1
    share_error: float = 0.5
    burst_scatter: float = 0.5
    most_scatter: float = 0.8
    large_scatter: float = 0.02
    large_deviation: float = 0.25


SETTINGS = RoundSettings()
