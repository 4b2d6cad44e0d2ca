"""The candidates for the DEM of a solved fit."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stim_insitu._base.arrays import Bools, Floats
from stim_insitu._estimate.aside import Aside
from stim_insitu._estimate.dem.choice import DemCandidates
from stim_insitu._estimate.dem.noise import FittedNoise
from stim_insitu._estimate.estimate import LOST, Estimate
from stim_insitu._estimate.folded import FoldedFit, factors_of_ends


def candidates_of(
    solved: Estimate | FoldedFit, aside: Aside, rival: Callable[[], Floats] | None
) -> DemCandidates:
    """`rival` fits the moments as the solver saw them, if the DEM is to be chosen."""
    folded = solved if isinstance(solved, FoldedFit) else None
    fitted = solved.estimate if isinstance(solved, FoldedFit) else solved
    rates, leakage = fitted.probabilities, fitted.leakage.rates if fitted.leakage else None
    lost = (fitted.sight == LOST) & ~fitted.fixed
    if leakage is not None:
        # Decoders refuse the errors above one half through which the circuit inverts detectors.
        rates = np.where(lost, rates.clip(max=0.5), rates)
    factors = folded.factors if folded else None
    noise = FittedNoise(fitted.model, rates, leakage, factors, aside.dem_lines())
    if rival is None:
        return DemCandidates(noise, None)
    return DemCandidates(noise, partial(_rival_rates, rival, noise, lost, folded))


def _rival_rates(
    rival: Callable[[], Floats], noise: FittedNoise, lost: Bools, folded: FoldedFit | None
) -> Floats:
    """On the whole model. The faults that only dead detectors see keep the fit's rates."""
    rates = rival()[: len(lost)]
    if folded and folded.rounds.drifts:
        rates = rates * factors_of_ends(noise.model, rates, folded.rounds)
    return np.where(lost, noise.probabilities, rates)
