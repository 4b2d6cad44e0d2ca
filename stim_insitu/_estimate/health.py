"""A fit's verdict on itself: whether it converged, and how well it reproduces the shots."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stim_insitu._base.arrays import Bools, Floats
from stim_insitu._base.statistics import normal_tail
from stim_insitu._counts.counts import Counts
from stim_insitu._estimate.aside import Aside
from stim_insitu._estimate.estimate import Ending

# A fit misses the detection fractions badly if it is significantly past one of these.
_WORST_EVENT_MISS, _WORST_DETECTION_MISS, _SIGMAS = 0.1, 0.25, 5.0
_WORTH_SAYING = 0.03


@dataclass(frozen=True)
class FitHealth:
    """How far a fit can be trusted, apart from its error bars.

    Attributes:
        converged: The solver's next step would have moved no rate, and no sum of rates, by more
            than half a standard error.
        last_step: The length of that step in standard errors. None if the solver takes no steps.
        objective: What the rates were fitted to in the end: the `moments`, or the likelihood of
            the `windows`.
        events: The number of detection events in all the shots. Like the next two, it leaves out
            the detectors that were set aside.
        event_ratio: The events that the fitted model fires, over those that the shots hold. None
            if they hold none.
        detection_miss: The root mean square of the model's miss of each detection fraction, beyond
            shot noise, as a share of the fractions' own.
        saturated_share: The share of classes whose detectors are coin tosses.
        misfit: If the shots refute the model, by how much: the log likelihood a shot, in nats, that
            a correct model would have gained on the windows. Else None, as also without windows.
    """

    converged: bool
    last_step: float | None
    objective: str
    events: int
    event_ratio: float | None
    detection_miss: float
    saturated_share: float
    misfit: float | None

    def sentences(self) -> Iterator[str]:
        """What the printed summary says of it."""
        if self.misfit is not None:
            yield f"The model misses the shots by {self.misfit:.2g} nats a shot."
        ratio = self.event_ratio
        if ratio is not None and (self.misfit is not None or self._ratio_is_off(ratio)):
            yield f"It fires {ratio:.3f} times as many detection events as they hold."
        if self.saturated_share:
            yield f"{self.saturated_share:.0%} of the classes are saturated."
        if not self.converged:
            yield "The fit did NOT converge."

    def _ratio_is_off(self, ratio: float) -> bool:
        return bool(abs(ratio - 1) > _WORTH_SAYING + _SIGMAS / np.sqrt(self.events))


def health_of(
    ending: Ending, counts: Counts, fractions: Floats, saturated: Bools, aside: Aside
) -> tuple[FitHealth, dict[str, float]]:
    """A fit's health, and a p-value for each way in which it is too poor to agree with its shots.

    Args:
        fractions: How often the fitted model fires each detector.
    """
    shots, live = counts.shots, ~aside.marginalised
    measured, fractions = counts.fired[live] / shots, fractions[live]
    events, miss = float(measured.sum()), fractions - measured
    noise = (np.maximum(measured, fractions) + 1 / shots) / shots
    # An error fires about two detectors, which doubles the variance of these sums.
    total = (abs(miss.sum()) - ending.clipping - _WORST_EVENT_MISS * events) / np.sqrt(
        2 * noise.sum()
    )
    excess, size = miss @ miss - noise.sum(), measured @ measured + 1e-300
    allowed = (_WORST_DETECTION_MISS + 2 * ending.clipping / max(events, 1 / shots)) ** 2 * size
    each = (excess - allowed) / np.sqrt(4 * noise @ noise + 2 * noise.sum() / shots**2)
    failures = {"windows": ending.p_value_of_windows} if ending.p_value_of_windows < 1 else {}
    if max(total, each) > _SIGMAS:
        failures["detection_fractions"] = normal_tail(max(total, each))
    if saturated.mean() > 0.5:
        failures["saturation"] = 0.0
    if 2 * aside.dead.sum() > (~aside.postselected).sum():
        failures["dead_detectors"] = 0.0
    health = FitHealth(
        converged=bool(ending.converged),
        last_step=ending.last_step,
        objective=ending.objective,
        events=round(events * shots),
        event_ratio=float(fractions.sum() / events) if events else None,
        detection_miss=float(np.sqrt(max(excess, 0.0) / size)) if events else 0.0,
        saturated_share=float(saturated.mean()),
        misfit=ending.misfit,
    )
    return health, failures
