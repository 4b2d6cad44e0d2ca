"""The test for detectors that are stuck, inverted or random.

Each detector has a rare outcome: firing, or not firing if the prior says that it mostly fires. Two
one-sided tests ask whether that outcome is impossibly absent, or impossibly common. Both are
Bonferroni-corrected for twice the number of detectors. In a folded model, the sum over a detector's
copies is tested too, which shows a stuck readout in a few long shots.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Array, Floats, Ints, sum_by
from stim_insitu._base.table import Table
from stim_insitu._check.fold.copies import Copies
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._counts.counts import Counts
from stim_insitu._estimate.agreement import FALSE_ALARMS_PER_TEST
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model


@dataclass(frozen=True)
class StuckSettings:
    """The constants of the test.

    Attributes:
        random_rate: A detector that fires more often than this is close to a coin toss.
        times_prior: It is called random only if it also fires more often than this many times the
            prior's noise would make it, so that a noisy circuit or a poor prior passes.
        largest_scale: The most that the other detectors may raise the rate expected of a silent
            one, as a factor on its prior.
    """

    random_rate: float = 0.45
    times_prior: float = 12
    largest_scale: float = 10


SETTINGS = StuckSettings()


def prior_rates(model: Model) -> Floats:
    """The probability with which each detector fires under the prior."""
    flips = model.symptoms.where(model.symptoms.values < model.num_detectors)

    def by_detector(of_symptom: Array) -> Floats:
        return sum_by(flips.values, of_symptom[flips.rows], model.num_detectors)

    weights = by_detector(model.symptom_weights(model.faults.prior))
    inverted = by_detector(model.inverted_symptoms(model.faults.prior)) % 2
    return np.asarray(np.abs(inverted - probability_of(weights)))


def typical_factor(measured: Floats, prior: Floats, samples: Ints) -> float:
    """The median ratio of measured to prior weight, over the detectors with the most samples."""
    measured, prior = measured[samples == samples.max()], prior[samples == samples.max()]
    informative = (prior > 0) & (np.abs(prior - 0.5) > 0.5 - SETTINGS.random_rate)
    if not informative.any():
        return 1.0
    ratios = weight_of(measured[informative]) / np.maximum(weight_of(prior[informative]), 1e-300)
    return float(np.quantile(ratios, 0.5, method="lower"))


def without_leakage(rates: Floats, leakage: FittedLeakage | None) -> Floats:
    """How often detectors that fire at these rates would do so without the fitted leakage."""
    if leakage is None:
        return rates
    return probability_of(np.maximum(weight_of(rates) - leakage.detector_weights, 0))


def stuck_detectors(
    model: Model, counts: Counts, leakage: FittedLeakage | None = None
) -> tuple[float, Table]:
    """The p-value of the test, and a table of the long model's detectors that fail it."""
    copies, prior = Copies.of(model), prior_rates(model)
    fired, samples = copies.summed(counts.fired), counts.shots * copies.number
    of_faults = without_leakage(fired / samples, leakage)
    scale = min(typical_factor(of_faults, prior, samples), SETTINGS.largest_scale)
    leaked = 0.0 if leakage is None else leakage.detector_weights
    comparisons = 2 * (len(counts.fired) + copies.period.detectors)

    def tested(
        fired: Ints, samples: Ints, of_each: Callable[[Array], Array]
    ) -> tuple[Floats, Ints]:
        """The p-value and the state of each count. `of_each` takes a short detector's values."""
        weights, shots = weight_of(prior), of_each(samples)
        rare_outcomes = np.where(of_each(prior > 0.5), shots - fired, fired)
        silence = _chance_of_silence(np.minimum(weights * scale, 1), samples)
        p_values = np.where(rare_outcomes == 0, of_each(silence), 1)
        noisiest = probability_of(SETTINGS.times_prior * weights + leaked)
        highest = np.maximum(SETTINGS.random_rate, noisiest)
        often = np.flatnonzero(rare_outcomes > SETTINGS.random_rate * shots)
        outcomes = rare_outcomes[often], shots[often]
        p_values[often] = _binomial_tail(*outcomes, of_each(highest)[often])
        above_half = np.zeros(len(fired), bool)
        above_half[often] = comparisons * _binomial_tail(*outcomes, 0.5) < FALSE_ALARMS_PER_TEST
        return comparisons * p_values, np.select(
            [fired == 0, fired == shots, above_half], [0, 1, 2], 3
        )

    p_values, states = tested(counts.fired, np.full(len(prior), counts.shots), copies.repeated)
    if model.fold is not None:
        p_summed, state_summed = map(copies.repeated, tested(fired, samples, np.asarray))
        states = np.where(p_summed < FALSE_ALARMS_PER_TEST, state_summed, states)
        p_values = np.minimum(p_values, p_summed)
    stuck = np.flatnonzero(p_values < FALSE_ALARMS_PER_TEST)
    table = Table(
        {
            "detector": stuck,
            "state": np.array(["silent", "always", "inverted", "random"])[states[stuck]],
            "measured": counts.fired[stuck] / counts.shots,
            "prior": copies.repeated(prior)[stuck],
        }
    )
    return min(1.0, float(p_values.min())), table


def _binomial_tail(successes: Ints, shots: Ints, rate: Floats | float) -> Floats:
    """P(X >= successes) for X ~ Binomial(shots, rate)."""
    tail = special.betainc(np.maximum(successes, 1), shots - successes + 1, rate)
    return np.where(successes > 0, tail, 1.0)


def _chance_of_silence(weights: Floats, shots: Ints) -> Floats:
    """The chance that each detector never fires, if its weight is `weights * exp(N(0, 1))`.

    A good gate may be far quieter than its prior, so the weight itself cannot be trusted. The
    integral is a sum over a grid that reaches far to the quiet side, where silence is likely.
    """
    log_factors = np.linspace(-9, 3, 49)
    rates = probability_of(weights[:, None] * np.exp(log_factors))
    return np.asarray(
        np.exp(shots[:, None] * np.log1p(-rates)) @ special.softmax(-(log_factors**2) / 2)
    )
