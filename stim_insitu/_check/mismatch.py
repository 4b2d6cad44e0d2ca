"""Recognising shots that belong to another circuit, or whose detectors are in another order.

The evidence is each detector's *strongest link*: the pair that it forms with the detector that the
prior most often flips with it. Noise that the model lacks adds correlations, but does not take
these away. If they are gone, the shots are not the model's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.table import Table
from stim_insitu._check.detectors import prior_rates, typical_factor, without_leakage
from stim_insitu._check.fold.copies import Copies
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import pair_moments
from stim_insitu._model.exclusive import weight_of
from stim_insitu._model.names import Names

_REMEDY = "Check that the shots were taken with this circuit, and keep its order of detectors."


@dataclass(frozen=True)
class MismatchSettings:
    """The constants of the diagnosis. It explains a failed check, and never fails one itself.

    Attributes:
        missing_share: A link is missing if it surely has less than this share of its expected
            weight. The margin is for a poor prior.
        fewest_links: Fewer links, or detectors, may be missing by accident.
        moved_share: The share of the links that must have moved to other detectors.
        smallest_mean: A link whose parities have smaller means is too noisy to measure.
        coin_toss_share: The share of the detectors that must look random, for raw measurements.
    """

    missing_share: float = 0.25
    fewest_links: int = 4
    moved_share: float = 0.02
    smallest_mean: float = 0.1
    coin_toss_share: float = 0.4


SETTINGS = MismatchSettings()


@dataclass(frozen=True, eq=False)
class _StrongestLinks:
    """The links' detectors `a` and `b`, and the weight of the errors that flip both."""

    a: Ints
    b: Ints
    expected: Floats
    measured: Floats
    stderr: Floats


def diagnose(
    plan: Plan,
    counts: Counts,
    unmodelled: Table,
    leakage: FittedLeakage | None = None,
) -> str | None:
    """A message that says why the shots seem not to be the model's, or None if they seem to be.

    Args:
        unmodelled: The errors that the search for correlations found.
    """
    model, prior = plan.model, prior_rates(plan.model)
    copies = Copies.of(model)
    samples = counts.shots * copies.number
    rates = copies.summed(counts.fired) / samples
    if tosses := _coin_tosses(rates, samples, prior, copies.number):
        return (
            f"{tosses:,} of the {len(counts.fired):,} detectors fire in about half of the shots, "
            "so these do not look like detection events. If they are raw measurements, pass "
            "--measurements; if you did, check that they and the sweep bits are this circuit's."
        )
    links = _strongest_links(plan, counts, rates, samples, prior, leakage)
    if len(links.a) < SETTINGS.fewest_links:
        return None
    measured, expected = links.measured.sum(), links.expected.sum()
    if measured + 4 * np.linalg.norm(links.stderr) < SETTINGS.missing_share * expected:
        return (
            "The shots seem to belong to another circuit, or to have their detectors in another "
            "order: the pairs of detectors that the model flips together show only "
            f"{max(measured, 0) / expected:.0%} of the expected correlation. {_REMEDY}"
        )
    moved = _moved_links(links, unmodelled, copies)
    if len(moved) >= max(SETTINGS.fewest_links, SETTINGS.moved_share * len(links.a)):
        a, b = copies.first(np.array([links.a[moved[0]], links.b[moved[0]]]))
        return (
            "The shots seem to belong to another circuit, or to have some detectors in another "
            f"order: {len(moved):,} pairs that the model flips together, such as "
            f"{Names.of(model).detectors([a, b])}, fire with other detectors instead. "
            f"{_REMEDY}"
        )
    return None


def _coin_tosses(rates: Floats, samples: Ints, prior: Floats, copies: Ints) -> int:
    """The number of quiet detectors that fire in half of the shots, or 0 unless many do."""
    tosses = (np.abs(rates - 0.5) < 0.05 + 2 * samples**-0.5) & (prior < 0.25)
    if len(rates) < SETTINGS.fewest_links or tosses.mean() <= SETTINGS.coin_toss_share:
        return 0
    # With few shots the window above is wide, so the mean over the detectors must agree too.
    return (
        int(copies[tosses].sum()) if np.average(rates[tosses], weights=copies[tosses]) > 0.45 else 0
    )


def _strongest_links(
    plan: Plan,
    counts: Counts,
    rates: Floats,
    samples: Ints,
    prior: Floats,
    leakage: FittedLeakage | None,
) -> _StrongestLinks:
    """Measures each link's weight as `ln(m_ab / (m_a m_b)) / 4`, where m is a parity's mean."""
    model, sets = plan.model, plan.parities.sets
    rows = np.flatnonzero(sets.sizes == 2)
    a, b = sets.values[sets.starts[rows]], sets.values[sets.starts[rows] + 1]
    if (period := plan.period) is not None:
        # The first detectors of the tail are read in every copy, as later ones of the body.
        twin = np.arange(period.start, model.num_detectors) - period.start
        rates = np.append(rates[: period.start], rates[period.start + twin % period.detectors])
    means, pair_means = np.abs(1 - 2 * rates), np.abs(1 - 2 * counts.odd[rows] / samples[a])
    moments = sparse.csr_array(pair_moments(model, model.class_weights(model.faults.prior)))
    expected = moments[a, b] if len(rows) else np.zeros(0)

    strongest = np.zeros(model.num_detectors)
    np.maximum.at(strongest, a, expected)
    np.maximum.at(strongest, b, expected)
    keep = (expected > 0) & (expected >= np.minimum(strongest[a], strongest[b]))
    keep &= samples[a] == samples.max()  # In a folded model, only the body has enough of them.
    keep &= np.minimum(pair_means, means[a] * means[b]) > SETTINGS.smallest_mean
    a, b, pair_means, of_prior = a[keep], b[keep], pair_means[keep], expected[keep]

    # Where a detector is quieter than most, its links must be too.
    def scaled(rates: Floats) -> Floats:
        ratio = weight_of(rates) / np.maximum(weight_of(prior), 1e-300)
        factor = np.minimum(np.minimum(ratio[a], ratio[b]), typical_factor(rates, prior, samples))
        return np.asarray(of_prior * factor)

    expected = scaled(rates)
    if leakage is not None:  # It raises the rates, and the links by less.
        pairs = np.column_stack([a, b])
        leaked = leakage.of_pairs(pairs, samples[a] // counts.shots)[0]
        expected = np.minimum(expected, scaled(without_leakage(rates, leakage)) + leaked)
    product = (means[a] * means[b]) ** 2
    variance = (1 - means[a] ** 2) * (1 - means[b] ** 2) / product / 16
    variance += SETTINGS.missing_share * expected
    measured = np.log(pair_means**2 / product) / 8
    return _StrongestLinks(a, b, expected, measured, np.sqrt(variance / samples[a]))


def _moved_links(links: _StrongestLinks, unmodelled: Table, copies: Copies) -> Ints:
    """The missing links that have a detector which unmodelled errors flip with others instead."""
    elsewhere = np.zeros(copies.number.sum())
    for detectors, chance in zip(unmodelled["detectors"], unmodelled["probability"], strict=True):
        if len(detectors) > 1:
            elsewhere[detectors] += chance
    elsewhere = copies.summed(elsewhere)
    least = SETTINGS.missing_share * links.expected
    missing = links.measured + 2 * links.stderr < least
    return np.flatnonzero(missing & (np.maximum(elsewhere[links.a], elsewhere[links.b]) > least))
