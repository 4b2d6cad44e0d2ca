"""The constants of the restriction. None was fitted to data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RestrictSettings:
    """What makes a detector dead, and how far the conditioning on post-selection goes.

    Attributes:
        coin_rate: A coin toss fires no less often than this, to within two standard errors.
        lowest_bar, times_typical: It also fires significantly more often than the first, and than
            a detector with so many times the median noise. So a noisy chip is not a dead one.
        sigmas: What counts as significant. One in 300,000 ordinary detectors would pass by chance.
        events_each, events_in_all: A silent detector lacks at least so many expected events, and
            all of them together so many. A gate may well be ten times as good as its prior.
        quietest: If no detector fires, the device is taken to have this share of the prior's noise.
        most_terms: The most pairs, and the most triples, of cancelling classes that are summed.
        most_errors: The most errors that are kept of those sums, beyond four for each class.
        largest_piece: The most detectors of a class that only cancelling faults flip. It is less
            than the six through which a very large class is read.
        most_passes, settled: Fits are repeated at most so often, until the cancelling faults move
            no detector's rate by more than this share of its shot noise.
        hidden_spread: The error added to the log rate of a site that post-selection hides, since
            nothing shows that it is like the others.
    """

    coin_rate: float = 0.47
    lowest_bar: float = 0.25
    times_typical: float = 2.0
    sigmas: float = 4.5
    events_each: float = 20.0
    events_in_all: float = 100.0
    quietest: float = 0.1
    most_terms: int = 1_000_000
    most_errors: int = 10_000
    largest_piece: int = 4
    most_passes: int = 4
    settled: float = 0.5
    hidden_spread: float = 0.3


SETTINGS = RestrictSettings()
