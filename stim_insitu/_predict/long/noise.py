"""The noise of a long experiment, which can be had at any number of rounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Ints, offsets
from stim_insitu._device.dem import dem_text_of
from stim_insitu._estimate.parts import BODY, part_of
from stim_insitu._estimate.result import fit_in
from stim_insitu._estimate.rounds.factors import RoundFactors
from stim_insitu._leakage.circuit.text import with_leakage
from stim_insitu._leakage.rates import START
from stim_insitu._leakage.summary import lifetime
from stim_insitu._model.fold.fold import Fold
from stim_insitu._model.fold.folding import folded_model
from stim_insitu._model.model import Model, Source
from stim_insitu._predict.noise import NoiseSampler, Tuned, without_leakage

# A loop with fewer passes is shorter than the experiments that would stand for it.
_FEWEST_PASSES = 16


@dataclass(frozen=True, eq=False)
class LongNoise:
    """The noise of a short model, and the factors of the rounds that it stands for."""

    short: NoiseSampler
    factors: RoundFactors

    @staticmethod
    def of(source: object) -> "LongNoise | None":
        """That of a folded fit, or of a model whose rounds are the passes of one loop."""
        if (fit := fit_in(source)) is not None:
            if fit.folded is None or (isinstance(source, Tuned) and source.improved):
                return None
            return LongNoise(NoiseSampler.of_fit(fit, fit.folded.estimate), fit.folded.rounds)
        if not isinstance(source, stim.Circuit | stim.DetectorErrorModel):
            return None
        # Folding averages the rounds' probabilities, so it is exact only where they are equal.
        passes, detectors, body = _longest_loop(source)
        if 2 * passes * detectors < source.num_detectors or passes < _FEWEST_PASSES:
            return None
        plain, leakage = without_leakage(source)
        model = folded_model(plain, when="possible")
        if model.fold is None:
            return None
        period = model.fold.period
        is_even = period.detectors % detectors == 0 or _repeats(body, detectors, period.detectors)
        if not is_even or (passes + 1) * detectors < period.cut:
            return None
        steady = RoundFactors.steady(model.fold.num_rounds)
        return LongNoise(NoiseSampler(model, model.faults.prior, leakage=leakage), steady)

    @property
    def fold(self) -> Fold:
        assert self.short.model.fold is not None
        return self.short.model.fold

    @property
    def num_faults(self) -> int:
        """The number of faults of the whole experiment."""
        return self.faults(self.fold.period.copies)

    def faults(self, copies: int) -> int:
        """The number of faults of the experiment with so many copies."""
        in_body = self.fold.copies[self.short.model.faults.channel] > 1
        return len(in_body) + (copies - 1) * int(in_body.sum())

    @property
    def repeats(self) -> Bools:
        """The short model's parameters that act in every round."""
        faults = self.fold.round_of_channel[self.short.model.faults.channel] >= 0
        if self.short.leakage is None:
            return np.asarray(faults)
        return np.append(faults, np.indices(self.short.leakage.table.shape)[1] != START)

    @cached_property
    def leaked_rounds(self) -> float:
        """The longest of the qubits' mean times in a leaked state, which may be infinite."""
        leakage, leaks = self.short.leakage, self.short.leaks
        if leakage is None or leaks is None:
            return 0.0
        rounds = lifetime(leaks.line, leakage)
        rounds = rounds if leakage["spread"].any() else rounds[leakage.leaky_qubits]
        return float(rounds[~np.isnan(rounds)].max(initial=0))

    def rounds(self, copies: int) -> int:
        """The length, in periods of detectors, of the experiment with so many copies."""
        return round(self.short.model.num_detectors / self.fold.period.detectors) + copies - 1

    def dem(self) -> stim.DetectorErrorModel:
        """The DEM of the whole experiment, with its loops."""
        if (leakage := self.short.leakage) is not None:
            if self.short.fit is not None:
                return self.short.fit.dem
            assert isinstance(self.fold.source, stim.Circuit)
            return stim.DetectorErrorModel(dem_text_of(with_leakage(self.fold.source, leakage)))
        text = self.fold.dem_text(self.short.probabilities, self.factors.factors)
        return stim.DetectorErrorModel(text)

    def with_copies(self, copies: int) -> tuple[NoiseSampler, Ints] | None:
        """The noise with so many copies of the body, and the short parameter behind each one.

        None if the text between the ends of the body turns out not to be what repeats.
        """
        short, period = self.short.model, self.fold.period
        build = _repeated_circuit if short.template else _repeated_dem
        source, channel = build(short, self.fold, copies)
        try:
            model = Model(source)
        except ValueError:  # Its detectors are not deterministic.
            return None
        first = short.classes.values[short.classes.starts[: short.num_classes]]
        classes = short.num_classes + (copies - 1) * (part_of(period, first) == BODY).sum()
        sizes = np.bincount(short.faults.channel, minlength=len(short.channels))
        owner = model.faults.channel
        if model.num_classes != classes or not np.array_equal(
            np.bincount(owner, minlength=len(model.channels)), sizes[channel]
        ):
            return None
        fault = (offsets(sizes)[channel] - offsets(sizes[channel])[:-1])[owner]
        fault += np.arange(len(owner))
        if not np.allclose(model.faults.prior, short.faults.prior[fault], rtol=1e-5, atol=0):
            return None
        # Only the error bars of single observables need the draws at this length.
        draws = self.short.deviations if model.num_observables > 1 else None
        parameter = np.append(fault, np.arange(len(short.faults), self.short.num_parameters))
        deviations = None if draws is None else draws[parameter]
        chances = self.short.probabilities[fault]
        return NoiseSampler(model, chances, deviations, leakage=self.short.leakage), parameter


def _longest_loop(source: Source) -> tuple[int, int, Source]:
    """The passes, the detectors in each, and the body of the outer loop with the most detectors."""
    loops = [(0, 0, source)]
    for item in source:
        if isinstance(item, stim.CircuitRepeatBlock):
            loops.append((item.repeat_count, item.body_copy().num_detectors, item.body_copy()))
        elif isinstance(item, stim.DemRepeatBlock):
            body = item.body_copy()
            loops.append((item.repeat_count, (body * 2).num_detectors - body.num_detectors, body))
    return max(loops, key=lambda loop: loop[0] * loop[1])


def _repeats(body: Source, detectors: int, period: int) -> bool:
    """Whether a DEM's loop, which Stim may give several rounds, has the same errors in each."""
    if not isinstance(body, stim.DetectorErrorModel) or detectors % period:
        return False
    weights: dict[tuple[int, ...], list[float]] = {}
    for line in body.flattened():
        flipped: set[int] = set()
        for target in line.targets_copy() if line.type == "error" else ():
            flipped ^= {target.val} if target.is_relative_detector_id() else set()
        if flipped:
            turn, place = divmod(min(flipped) % detectors, period)
            weight = np.log(max(abs(1 - 2 * line.args_copy()[0]), 1e-300))
            shape = (place, *sorted(d - min(flipped) for d in flipped))
            weights.setdefault(shape, [0.0] * (detectors // period))[turn] += weight
    return all(np.allclose(row, row[0], rtol=1e-6, atol=0) for row in weights.values())


def _repeated_circuit(short: Model, fold: Fold, copies: int) -> tuple[Source, Ints]:
    """The circuit with the body's text repeated, and the short channel of each of its channels."""
    circuit = short.source.flattened()
    ends = [0, *(at + 1 for at, op in enumerate(circuit) if op.name == "DETECTOR")]
    low, high = ends[fold.period.start], ends[fold.period.end]
    body = np.flatnonzero(fold.copies > 1)
    channel = np.insert(np.arange(len(short.channels)), body[0], np.tile(body, copies - 1))
    return circuit[:low] + circuit[low:high] * copies + circuit[high:], channel


def _repeated_dem(short: Model, fold: Fold, copies: int) -> tuple[Source, Ints]:
    """The same for a DEM. All but the last copy are followed by a shift, which moves the tail."""
    parts = [stim.DetectorErrorModel() for _ in range(3)]
    lines: list[list[int]] = [[], [], []]
    errors = (line for line in short.source.flattened() if line.type == "error")
    for index, line in enumerate(errors):
        targets = (target.val for target in line.targets_copy() if target.is_relative_detector_id())
        early = min(targets, default=0) < fold.period.start
        part = 1 if fold.copies[index] > 1 else 0 if early else 2
        parts[part].append(line)
        lines[part].append(index)
    head, body, tail = parts
    shift = stim.DetectorErrorModel(f"shift_detectors {fold.period.detectors}")
    last = f"detector D{short.num_detectors - 1}\nlogical_observable L{short.num_observables - 1}"
    dem = head + (body + shift) * (copies - 1) + body + tail + stim.DetectorErrorModel(last)
    return dem, np.array(lines[0] + lines[1] * copies + lines[2], np.int64)
