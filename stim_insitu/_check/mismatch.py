"""Recognising shots that belong to another circuit, or whose detectors are in another order."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bytes, Floats, Ints, label
from stim_insitu._base.table import Table
from stim_insitu._check.detectors import prior_rates, typical_factor
from stim_insitu._counts.counts import Counts
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.agreement import pair_moments
from stim_insitu._model.exclusive import weight_of
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid

_SAMPLE_BITS = 1 << 24
# A link is missing if it surely has less than this share of the weight that the prior expects.
_MISSING = 0.25
_FEWEST_LINKS = 4
_REMEDY = "Check that the shots were taken with this circuit, and keep its order of detectors."


def diagnose(plan: Plan, counts: Counts, unmodelled: Table, sample: Bytes | None) -> str | None:
    """Why shots that failed the check seem not to be the model's at all, if they do not.

    The evidence is each detector's strongest link: the partner with which the prior most often
    flips it. Noise that the model lacks adds correlations, but does not take these away.
    """
    model = plan.model
    rates, prior = counts.fired / counts.shots, prior_rates(model)
    tosses = (np.abs(rates - 0.5) < 0.05 + 2 * counts.shots**-0.5) & (prior < 0.25)
    if tosses.mean() > 0.4 and rates[tosses].mean() > 0.45 and len(rates) >= _FEWEST_LINKS:
        return (
            f"{tosses.sum():,} of the {len(rates):,} detectors fire in about half of the shots, so "
            "these do not look like detection events. If they are raw measurements, pass "
            "--measurements; if you did, check that they and the sweep bits are this circuit's."
        )
    a, b, expected, measured, noise = _strongest_links(plan, counts, prior)
    if len(a) < _FEWEST_LINKS:
        return None
    if sample is not None and (order := _better_order(model, a, b, sample)):
        return (
            f"The detectors seem to be in another order: the shots fit far better if {order}. "
            "Put them in the circuit's order and check again."
        )
    if measured.sum() + 4 * np.linalg.norm(noise) < _MISSING * expected.sum():
        return (
            "The shots seem to belong to another circuit, or to have their detectors in another "
            "order: the pairs of detectors that the model flips together show only "
            f"{max(measured.sum(), 0) / expected.sum():.0%} of the expected correlation. {_REMEDY}"
        )
    elsewhere = np.zeros(model.num_detectors)
    for detectors, chance in zip(unmodelled["detectors"], unmodelled["probability"], strict=True):
        elsewhere[detectors] += chance * (len(detectors) > 1)
    moved = measured + 2 * noise < _MISSING * expected
    moved &= np.maximum(elsewhere[a], elsewhere[b]) > _MISSING * expected
    if moved.sum() >= max(_FEWEST_LINKS, 0.02 * len(a)):
        return (
            "The shots seem to belong to another circuit, or to have some detectors in another "
            f"order: {moved.sum():,} pairs that the model flips together, such as D{a[moved][0]} "
            f"D{b[moved][0]}, fire with other detectors instead. {_REMEDY}"
        )
    return None


def _strongest_links(
    plan: Plan, counts: Counts, prior: Floats
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """The links' two detectors, and their expected and measured moments, with the noise."""
    model, sets = plan.model, plan.parities.sets
    means = np.abs(1 - 2 * counts.fired / counts.shots)
    rows = np.flatnonzero(sets.sizes == 2)
    a, b = (sets.values[sets.starts[rows] + k] for k in (0, 1))
    both = np.abs(1 - 2 * counts.odd[rows] / counts.shots)
    moments = sparse.csr_array(pair_moments(model, model.class_weights(model.faults.prior)))
    expected = moments[a, b] if len(rows) else np.zeros(0)
    strongest = np.zeros(model.num_detectors)
    for ends in (a, b):
        np.maximum.at(strongest, ends, expected)
    keep = (expected > 0) & (expected >= np.minimum(strongest[a], strongest[b]))
    keep &= np.minimum(both, means[a] * means[b]) > 0.1
    a, b, both = a[keep], b[keep], both[keep]
    rates = counts.fired / counts.shots
    # Where a detector is quieter than most, its links must be too.
    ratio = weight_of(rates) / np.maximum(weight_of(prior), 1e-300)
    expected = expected[keep] * np.minimum(
        np.minimum(ratio[a], ratio[b]), typical_factor(rates, prior)
    )
    product = (means[a] * means[b]) ** 2
    variance = (1 - means[a] ** 2) * (1 - means[b] ** 2) / product / 16 + _MISSING * expected
    return a, b, expected, np.log(both**2 / product) / 8, np.sqrt(variance / counts.shots)


def _better_order(model: Model, a: Ints, b: Ints, sample: Bytes) -> str | None:
    """The usual mistake, if there is one, whose undoing brings back the links' correlation."""
    size = model.num_detectors
    bits = np.unpackbits(sample[: max(256, _SAMPLE_BITS // size)], axis=1, bitorder="little")
    centred = np.ascontiguousarray(bits.T - bits.mean(axis=0, dtype=np.float32)[:, None])

    def scores(columns: Ints) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", centred[columns[a]], centred[columns[b]]), float)

    given, best, name = scores(np.arange(size)), 0.0, None
    for words, columns in _orders(model):
        gain = scores(columns) - given
        sure = gain.mean() > 6 * gain.std() / np.sqrt(len(gain)) and len(gain) > 30
        if sure and gain.mean() > max(best, 0.2 * given.mean()):
            best, name = gain.mean(), words
    # An order that merely happens to share some links with the right one brings back only those.
    events = np.minimum(*(bits.mean(axis=0)[ends] for ends in (a, b)))
    prior = pair_moments(model, model.class_weights(model.faults.prior))
    share = prior[a, b] / np.maximum(prior.diagonal()[a], prior.diagonal()[b])
    return name if best + given.mean() > 0.5 * share @ (events * (1 - 2 * events)) else None


def _orders(model: Model) -> Iterator[tuple[str, Ints]]:
    """Usual mistakes, each with the column in which it leaves each detector."""
    index = np.arange(model.num_detectors)
    yield "the bits of each byte are reversed (Stim packs with bitorder='little')", index ^ 7
    yield "each shot is read backwards", index[::-1]
    for shift in sorted({1, max(1, model.num_observables)}):
        yield f"each shot's first {shift} bit(s) are moved to its end", np.roll(index, -shift)
        yield f"each shot's last {shift} bit(s) are moved to its start", np.roll(index, shift)
    if (grid := detector_grid(model.source)) is not None:
        *place, time = grid.T
        site = label(*place)
        appearance = np.unique(site, return_index=True)[1][site]
        for keys in ([appearance], place, place[::-1]):
            for words, order in (
                ("they are taken as sorted by place and then by round", [time, *keys]),
                ("those of a round are taken as sorted by their coordinates", [*keys, time]),
            ):
                yield words, np.argsort(np.lexsort(order))
