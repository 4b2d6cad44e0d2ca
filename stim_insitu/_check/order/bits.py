"""Whether the bits of each shot are in another order than the circuit's, such as reversed.

Detection events are in another order if that order brings back the covariance of the model's
links, from pairs of bits that the model does not link as they stand.

Raw measurements are reversed if the other order's events take fewer nats to describe: the sum over
the detectors d of the entropy H(d), less the mutual information with d's best link.

Neither asks the rates to be near the prior's. For a model that reversal leaves alike, see `mirror`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Bytes, Floats, Ints, label
from stim_insitu._base.errors import warn
from stim_insitu._check.order import classical
from stim_insitu._check.order.links import END_DETECTORS, Links, Sample
from stim_insitu._check.order.mirror import observables_are_mirrored, rates_are_mirrored
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid
from stim_insitu._shots.batches import ShotBatch, ShotStream
from stim_insitu._shots.layout import reversed_option
from stim_insitu._spacetime.flat_circuit import flatten

# The key that a fit's or a check's p-values gain, with a zero, if the order is wrong.
TEST = "bit_order"
_BACKWARDS = "each shot is read backwards"


@dataclass(frozen=True)
class BitOrderSettings:
    """The constants of the test.

    Attributes:
        sample_bits, most_shots, fewest_shots: The size of the sample, which bounds the cost.
        sigmas: How significantly another order must be better.
        restored_share: It must bring back this share of the expected covariance. An order that
            merely shares some links with the right one brings back only those.
        missing_share: The links that it moves must have less than this share of their covariance
            as they stand. Crosstalk adds correlations, but takes none away.
        fewest_links: It must restore so many links, since crosstalk may imitate one.
        links_to_try: So many of each detector's strongest links are measured.
        saved_share, saved_nats: Reversed measurements must save this share of the nats of a shot,
            or so many. The hardware experiments of `benchmarks/order.py` differ by 16% or
            more; a repetition code with little but readout errors is nearly symmetric, at 1 to 2%.
        groups: The parts of the sample whose scatter gives the standard error of that saving.
    """

    sample_bits: int = 1 << 22
    most_shots: int = 1 << 16
    fewest_shots: int = 32
    sigmas: float = 6
    restored_share: float = 0.4
    missing_share: float = 0.3
    fewest_links: int = 2
    links_to_try: int = 6
    saved_share: float = 0.05
    saved_nats: float = 1.0
    groups: int = 16


SETTINGS = BitOrderSettings()


class Misreading(NamedTuple):
    """What seems wrong with the order of the bits. Unless it `is_sure`, no verdict changes."""

    message: str
    is_sure: bool = True


def misreading(model: Model, stream: ShotStream | None) -> Misreading | None:
    """None if the bits seem to be in order. The shots must have been read once."""
    if stream is None:
        return None
    looked_at = min(stream.num_detectors, 2 * END_DETECTORS)
    most = min(SETTINGS.sample_bits // looked_at, SETTINGS.most_shots)
    given = stream.first_shots(most)
    if given is None or given.records is None or len(given) < SETTINGS.fewest_shots:
        return None
    links, layout = Links.of(model), stream._layout
    remedy = f"{'pass' if stream.bit_order == 'forward' else 'leave out'} {reversed_option()}."
    if layout.has_measurements:
        for mapped in classical.as_classical_bits(stream, given):
            if _is_shorter(mapped, given, links, stream):
                return Misreading(classical.message())
        other = stream.first_shots(most, other_order=True)
        if other is None or not _is_shorter(other, given, links, stream):
            return None
        return Misreading(
            f"The measurements seem to be reversed: the shots fit far better if {_BACKWARDS}. "
            f"Qiskit, for one, prints the first bit last. To mend that, {remedy}"
        )
    order = _better_order(Sample(given.records), links, _usual_orders(model, layout.bits))
    if order == _BACKWARDS or (order is None and observables_are_mirrored(model, links, given)):
        return Misreading(
            f"The detection events seem to be reversed: the shots fit far better if {_BACKWARDS}. "
            f"To mend that, {remedy}"
        )
    if order is not None:
        return Misreading(
            f"The detectors seem to be in another order: the shots fit far better if {order}. "
            "Put them in the circuit's order."
        )
    if not rates_are_mirrored(model, links, given):
        return None
    return Misreading(
        "The detection events may be reversed: their rates are nearer the prior's if "
        f"{_BACKWARDS}. This model is its own mirror image, so they fit it either way. If they are "
        f"reversed, every rate is put on the wrong qubit and round: {remedy}",
        is_sure=False,
    )


def warn_of_order(model: Model, stream: ShotStream | None) -> bool:
    """Warns if the bits seem out of order, and says whether they surely are."""
    found = misreading(model, stream)
    if found is not None:
        warn(
            found.message + (" As they were read, they give wrong rates." if found.is_sure else "")
        )
    return found is not None and found.is_sure


def warn_of_measurements(model: Model, stream: ShotStream | None) -> None:
    """The same for raw measurements alone, whose counts would no longer show a reversal."""
    if stream is not None and stream._layout.has_measurements:
        warn_of_order(model, stream)


def _is_shorter(other: ShotBatch, given: ShotBatch, links: Links, stream: ShotStream) -> bool:
    """Whether measurements take clearly fewer nats in the other order."""
    near = links.strongest(SETTINGS.links_to_try)
    ours, theirs = (_nats(batch.detection_events, near) for batch in (given, other))
    least = min(SETTINGS.saved_share * ours, SETTINGS.saved_nats)
    if ours - theirs <= least:
        return False
    # An order gains nothing by moving noisy bits to where no detector reads them.
    unread = np.ones(stream._layout.bits, bool)
    unread[[record for parity in flatten(stream._source).detectors for record in parity]] = False

    def nats(batch: ShotBatch, group: int) -> float:
        assert batch.records is not None
        rates = Sample(batch.records[group :: SETTINGS.groups]).rates[: len(unread)][unread]
        events = batch.detection_events[group :: SETTINGS.groups]
        return _nats(events, near) + float(_entropy(rates).sum())

    saved = np.array([nats(given, k) - nats(other, k) for k in range(SETTINGS.groups)])
    return bool(saved.mean() > SETTINGS.sigmas * saved.std(ddof=1) / np.sqrt(len(saved)))


def _entropy(*chances: Floats) -> Floats:
    """Of outcomes with these chances, and one more that has the rest."""
    rest = np.maximum(1 - np.sum(chances, axis=0), 0)
    return np.asarray(special.entr(np.maximum(chances, 0)).sum(axis=0) + special.entr(rest))


def _nats(events: Bytes, links: Links) -> float:
    """The entropy of the ends' events, with each detector given its best link to one side."""
    sample, a, b = Sample(events), links.a, links.b
    rates, both = sample.rates[: links.num_detectors], sample.both(a, b)
    alone = _entropy(rates)
    information = alone[a] + alone[b] - _entropy(both, rates[a] - both, rates[b] - both)
    best = np.zeros((2, len(rates)))  # The mean of both sides favours neither direction of time.
    np.maximum.at(best[0], a, information)
    np.maximum.at(best[1], b, information)
    return float(alone[links.in_ends(np.arange(len(rates)))].sum() - best.sum() / 2)


def _better_order(sample: Sample, links: Links, orders: Iterator[tuple[str, Ints]]) -> str | None:
    """The description of the order, if any, that brings back the strongest links' covariance."""
    strongest, rates = links.strongest(SETTINGS.links_to_try), sample.rates

    def measured(a: Ints, b: Ints) -> tuple[Floats, Floats, Floats]:
        """Each pair's covariance, its variance, and what it would be if the pair were the link."""
        both, quieter = sample.both(a, b), np.minimum(rates[a], rates[b])
        variance = np.maximum(both, rates[a] * rates[b]) / sample.shots
        expected = strongest.share * quieter * np.maximum(1 - 2 * quieter, 0)
        return both - rates[a] * rates[b], variance, expected

    given, given_variance, _ = measured(strongest.a, strongest.b)
    best_gain, best_order = 0.0, None
    for description, columns in orders:
        a, b = columns[strongest.a], columns[strongest.b]
        covariance, variance, expected = measured(a, b)
        # A pair that is linked as it stands needs no other order, however poor its prior is.
        moved = ~links.hold(a, b)
        # A shift puts other links in the place of many, so only the rest can be seen to be missing.
        held = np.full(len(rates), -1)
        held[columns] = np.arange(len(columns))
        vacated = ~links.hold(held[strongest.a], held[strongest.b])
        restored, gains = covariance[moved].sum(), np.sort((covariance - given)[moved])
        error = np.sqrt((variance + given_variance)[moved].sum())
        if (
            gains[: len(gains) - SETTINGS.fewest_links + 1].sum() > SETTINGS.sigmas * error
            and given[vacated].sum() < SETTINGS.missing_share * restored
            and restored > SETTINGS.restored_share * expected[moved].sum()
            and covariance.sum() > SETTINGS.restored_share * expected.sum()
            and covariance.sum() - given.sum() > best_gain
        ):
            best_gain, best_order = covariance.sum() - given.sum(), description
    return best_order


def _usual_orders(model: Model, bits: int) -> Iterator[tuple[str, Ints]]:
    """Usual mistakes: each one's description, and the bit in which it leaves each detector."""
    index = np.arange(bits)
    yield _BACKWARDS, index[::-1]
    yield "the bits of each byte are reversed (Stim packs with bitorder='little')", index ^ 7
    for shift in sorted({1, max(1, model.num_observables)}):
        yield f"each shot's first {shift} bit(s) are moved to its end", np.roll(index, -shift)
        yield f"each shot's last {shift} bit(s) are moved to its start", np.roll(index, shift)
    grid = detector_grid(model.source) if model.fold is None else None
    if grid is None:
        return
    *place, time = grid.T
    place_index = label(*place)
    first_appearance = np.unique(place_index, return_index=True)[1][place_index]
    for keys in ([first_appearance], place, place[::-1]):
        by_place, by_round = np.lexsort([time, *keys]), np.lexsort([*keys, time])
        yield "they are taken as sorted by place and then by round", np.argsort(by_place)
        yield "those of a round are taken as sorted by their coordinates", np.argsort(by_round)
