"""The constants of the fit of leakage."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LeakageSettings:
    """The typical values lie within the ranges that Sycamore's shots show. Their prior is wide."""

    typical_rate: float = 5e-4  # Of leaking at a gate, at a measurement, and from the start.
    typical_lifetime: float = 4.0  # In rounds.
    typical_partner_error: float = 0.15
    # Distant pairs are counted if the events vary more than the classes explain at this level.
    worth_counting: float = 0.01
    # Leakage is fitted if its score is this many standard deviations: of the chip, or of a qubit.
    # A normal score passes either by chance less than once in a thousand, for 100 qubits.
    chip_sigmas: float = 3.5
    qubit_sigmas: float = 4.5
    # A pair is a control if leakage raises it by less than this share of the mean pair's rise.
    control_reach: float = 0.01
    # Under 30 shots, the variance is unknown. Shots of up to so many detectors go on to the pairs.
    long_shot: int = 30_000


SETTINGS = LeakageSettings()
