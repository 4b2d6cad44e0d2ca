"""Which DEM a fit gives a decoder when no Pauli model is right.

The rates that are nearest to the shots are not the best weights for a decoder. A fit to the moments
blames leakage and crosstalk on the edges that they resemble, which suits matching, but it can run
wild. The likelihood cannot. Their mean is the *favourite*. Shots drawn from the fit, which come
with their own observable flips, then judge the candidates: one that correlated PyMatching clearly
prefers takes the favourite's place. Where matching cannot judge, the prior joins the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Bytes, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._estimate.dem.noise import FittedNoise
from stim_insitu._model.read.dem_text import DemLines

FIT, MOMENTS, BLEND, CAUTIOUS = CANDIDATES = ("fit", "moments", "blend", "blend_with_prior")
_IN_WORDS = {
    FIT: "that of the fitted rates",
    MOMENTS: "that of a Pauli fit to the moments",
    BLEND: "the mean of the fit and of a Pauli fit to the moments",
    CAUTIOUS: "the mean of the fit, of a Pauli fit to the moments and of the prior",
}


@dataclass(frozen=True)
class ChoiceSettings:
    """The constants of the choice. The favourite was chosen on Sycamore's four X experiments."""

    # Decoding this many detectors takes about half a second for each candidate.
    drawn_bits: int = 1_500_000
    most_draws: int = 50_000
    # The draws lack what the fit lacks, so they may only overrule the favourite clearly.
    required_sigmas: float = 2.0
    # A second solve of a larger model would take about as long as decoding a million shots.
    most_classes: int = 10_000


SETTINGS = ChoiceSettings()


@dataclass(frozen=True)
class DemChoice:
    """Which DEM a fit gives, and why.

    Attributes:
        name: `fit` for the fitted rates, `moments` for Pauli rates fitted to the moments, `blend`
            for the mean of those two, or `blend_with_prior` for the mean of both and the prior.
        reason: In words.
        draws: The number of shots drawn from the fit that judged the candidates, or 0.
        mistakes: Correlated PyMatching's mistakes on those with each candidate.
    """

    name: str
    reason: str
    draws: int = 0
    mistakes: dict[str, int] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"The DEM is {_IN_WORDS[self.name]} (`{self.name}`), since {self.reason}."


class DemCandidates:
    """The DEMs that a fit could give. Nothing is computed until it is asked for.

    Args:
        moments: Fits Pauli rates to the moments. None if the fit needs no rivals.
    """

    def __init__(self, fitted: FittedNoise, moments: Callable[[], Floats] | None) -> None:
        self._fit_moments = moments
        self._known = {FIT: fitted}

    @property
    def has_rivals(self) -> bool:
        return self._fit_moments is not None

    def __getitem__(self, name: str) -> FittedNoise:
        if name not in CANDIDATES:
            raise InputError(
                f"The DEM {name!r} is unknown. The choices are auto, {', '.join(CANDIDATES)}."
            )
        fitted = self._known[FIT]
        if name == MOMENTS and name not in self._known:
            rates = self._fit_moments() if self._fit_moments else fitted.probabilities
            self._known[name] = replace(fitted, probabilities=rates, leakage=None)
        elif name not in self._known:
            prior = [fitted.model.faults.prior] if name == CAUTIOUS else []
            self._known[name] = fitted.blended([self[MOMENTS].probabilities, *prior])
        return self._known[name]

    @cached_property
    def choice(self) -> DemChoice:
        fitted = self[FIT]
        model = fitted.model
        if not self.has_rivals:
            return DemChoice(FIT, "it has no rival")
        if not model.num_observables:
            return DemChoice(FIT, "there is no observable to decode")
        if model.num_classes > SETTINGS.most_classes:
            return DemChoice(FIT, "the model is too large for a second fit")
        if not _is_matchable(self[MOMENTS].short_dem_text, model.num_detectors):
            return DemChoice(CAUTIOUS, "matching cannot judge the candidates")

        size = min(SETTINGS.drawn_bits // model.num_detectors + 1, SETTINGS.most_draws)
        shots = fitted.sample(size, np.random.default_rng(0))
        try:
            wrong = {name: _mistakes(self[name].short_dem_text, *shots) for name in CANDIDATES}
        except ValueError:  # Leakage can make a syndrome that no matching explains.
            return DemChoice(CAUTIOUS, "matching cannot judge the candidates")
        mistakes = {name: int(each.sum()) for name, each in wrong.items()}
        best = min(mistakes, key=mistakes.__getitem__)
        gain, stderr = paired_gain(wrong[BLEND], wrong[best])
        if gain > SETTINGS.required_sigmas * stderr:
            return DemChoice(best, "it clearly decodes drawn shots best", size, mistakes)
        return DemChoice(BLEND, "no rival clearly decodes drawn shots better", size, mistakes)


def _is_matchable(text: str, num_detectors: int) -> bool:
    pieces = DemLines.from_text(text, num_detectors).pieces
    return bool(pieces.where(pieces.values < num_detectors).sizes.max(initial=0) <= 2)


def _mistakes(text: str, events: Bytes, flips: Bytes) -> Bools:
    import pymatching

    dem = stim.DetectorErrorModel(text)
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    predictions = matching.decode_batch(
        events, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=True
    )
    return np.asarray((predictions != flips).any(axis=1))


def paired_gain(before: Bools, after: Bools) -> tuple[float, float]:
    """The share of the mistakes that was saved, and its standard error.

    Only the shots on which the two differ carry noise. One more is counted, so that a handful of
    them is never taken as proof.

    >>> paired_gain(np.arange(100) < 20, np.arange(100) < 12)
    (0.4, 0.15)
    """
    mistakes = max(int(before.sum()), 1)
    saved, changed = int(before.sum()) - int(after.sum()), int((before != after).sum())
    return saved / mistakes, (changed + 1) ** 0.5 / mistakes
