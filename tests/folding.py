"""Checks of a short model against the unrolled one."""

import math
import re
import warnings

import numpy as np
import stim

from stim_insitu._model.model import Model
from stim_insitu._model.write.circuit import circuit_text_with
from stim_insitu._model.write.dem import DemWriter


def memory(rounds, distance=3, code="surface_code:rotated_memory_z", p=0.002):
    return stim.Circuit.generated(
        code,
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=2 * p,
        after_reset_flip_probability=p,
        before_round_data_depolarization=p,
    )


def real_classes(model):
    return {tuple(row) for row in model.classes.to_lists()[: model.num_classes]}


def shifted(row, by):
    return tuple(detector + by for detector in row)


def assert_same_classes(short, long):
    period = short.fold.period
    classes, size = real_classes(short), period.detectors
    body = [row for row in classes if period.start <= row[0] < period.end]
    expected = {row for row in classes if row[0] < period.start}
    expected |= {shifted(row, k * size) for row in body for k in range(period.copies)}
    expected |= {shifted(row, period.cut) for row in classes if row[0] >= period.end}
    assert expected == real_classes(long)

    def holding(rows, by):
        low, high = period.start + by, period.end + by
        return {shifted(row, -by) for row in rows if any(low <= d < high for d in row)}

    for copy in (0, 1, period.copies - 1):
        assert holding(expected, copy * size) == holding(classes, 0)


def assert_same_channels(short, long, channel, round_of):
    fold = short.fold
    assert np.array_equal(np.bincount(channel, minlength=len(short.channels)), fold.members)
    assert np.array_equal(round_of >= 0, fold.round_of_channel[channel] >= 0)
    assert set(round_of.tolist()) - {-1} == set(range(fold.num_rounds))
    assert np.array_equal(fold.leader[fold.leader], fold.leader)
    assert long.channels.qubits.to_lists() == short.channels.qubits.take(channel).to_lists()
    fault = fold.short_fault
    assert np.array_equal(short.faults.slot[fault], long.faults.slot)
    ours = short.symptoms.take(short.symptom_of_fault[fault]).to_lists()
    theirs = long.symptoms.take(long.symptom_of_fault).to_lists()
    owner = long.faults.channel
    rounds = (round_of - fold.round_of_channel[channel])[owner].tolist()
    for a, b, moved, tied in zip(ours, theirs, rounds, round_of[owner] >= 0, strict=True):
        options = [moved * fold.period.detectors] if tied else [0, fold.period.cut]
        assert any(
            b == [t + (by if t < short.num_detectors else fold.period.cut) for t in a]
            for by in options
        )
    first = np.append(short.classes.values[short.classes.starts[:-1]], -1)[short.class_of_fault]
    in_body = (first >= fold.period.start) & (first < fold.period.end)
    assert (fold.round_of_channel[short.faults.channel[in_body]] >= 0).all()


def random_rates(short, seed=0):
    """Rates that obey the ties, and factors with a plateau and one odd round."""
    rng, fold, faults = np.random.default_rng(seed), short.fold, short.faults
    starts = np.searchsorted(faults.channel, np.arange(len(short.channels)))
    lead = starts[fold.leader[faults.channel]] + np.arange(len(faults)) - starts[faults.channel]
    rates = (faults.prior * rng.uniform(0.5, 1.0, len(faults)))[lead]
    fixed = np.array([kind.fixed for kind in short.channels.kinds])[short.channels.kind]
    rates = np.where((fixed | short.overmixed)[faults.channel], faults.prior, rates)
    factors = np.ones(fold.num_rounds)
    factors[0], factors[len(factors) // 3], factors[-2:] = 0.8, 3.0, 1.25
    return rates, factors


def dem_lines(text, by_symptom=False):
    """The probability of each error, the coordinates, and the number of observables."""
    dem = stim.DetectorErrorModel(text)
    errors = {}
    for tag, p, targets in re.findall(r"^error(\[.*\])?\((.*)\)(.*)", str(dem.flattened()), re.M):
        pieces = [frozenset(piece.split()) for piece in targets.split("^")]
        key = frozenset(pieces)
        if by_symptom:
            key = frozenset()
            for piece in pieces:
                key ^= piece
        known = errors.get((tag, key), 0)
        errors[tag, key] = known + float(p) * (1 - 2 * known)
    return errors, dem.get_detector_coordinates(), dem.num_observables


def assert_same_circuit(ours, theirs):
    a, b = (stim.Circuit(text).flattened() for text in (ours, theirs))
    assert a.without_noise() == b.without_noise()
    a, b = Model(a), Model(b)
    assert a.channels.qubits.to_lists() == b.channels.qubits.to_lists()
    tags = [[m.channels.kinds[k].tag for k in m.channels.kind] for m in (a, b)]
    assert tags[0] == tags[1]
    assert np.array_equal(a.channels.layer, b.channels.layer)
    assert np.array_equal(a.symptom_of_fault, b.symptom_of_fault)
    np.testing.assert_allclose(a.faults.prior, b.faults.prior, rtol=1e-9)


def assert_exact(short, same_pieces=True):
    """The classes, the channels and both outputs are those of the unrolled model.

    Where Stim has several ways to split an error, its choice depends on the circuit's length.
    """
    fold = short.fold
    assert fold is not None
    long, channel, round_of = fold.unrolled()
    assert long.num_detectors == fold.num_detectors
    assert_same_classes(short, long)
    assert_same_channels(short, long, channel, round_of)
    rates, uneven = random_rates(short)
    writer = DemWriter(long)
    for factors in (None, uneven):
        expected = fold.long_probabilities(rates, factors)
        ours, *declared = dem_lines(fold.dem_text(rates, factors), not same_pieces)
        theirs, *wanted = dem_lines(writer.text(expected), not same_pieces)
        assert declared == wanted
        for key in ours.keys() | theirs.keys():
            assert math.isclose(
                ours.get(key, 0), theirs.get(key, 0), rel_tol=1e-7, abs_tol=1e-13
            ), key
        for independent in (False, factors is not None) if long.template else ():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                assert_same_circuit(
                    fold.circuit_text(rates, factors, independent),
                    circuit_text_with(long, expected, independent=independent),
                )
