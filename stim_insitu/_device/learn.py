"""A device's steps from fits: the mean rates of each operation over the rounds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import stim
from scipy import sparse

from stim_insitu._base.arrays import Bools, Floats, Ints, offsets, ranges, sum_by
from stim_insitu._device.steps import KindMean, Step, StepKey, group_by_prior, pauli_names
from stim_insitu._device.text_channels import TextChannels
from stim_insitu._estimate.estimate import Estimate, root_mean_square
from stim_insitu._estimate.result import FitResult
from stim_insitu._estimate.tables import counted_channels, rate_columns
from stim_insitu._model.fold.circuit.fold import CircuitFold
from stim_insitu._model.operations import contexts_of
from stim_insitu._model.read.template import Origin, Template


def solved(result: FitResult) -> Estimate:
    """The estimate of the model that the solver saw: of a folded fit, the short one."""
    return result.folded.estimate if result.folded else result.estimate


@dataclass(frozen=True, eq=False)
class Uses:
    """Each pair of a channel in a circuit's text, its *origin*, and a fitted fault that it has.

    Attributes:
        times: How often the pair occurs in the unrolled circuit.
        factor: The mean factor of those rounds on the fault's probability.
        prior: The probability that the text states.
        starts_channel: Whether the fault is its channel's first.
    """

    shots: int
    estimate: Estimate
    text: TextChannels
    origin: Ints
    fault: Ints
    times: Ints
    factor: Floats
    prior: Floats
    starts_channel: Bools

    @property
    def counts_in_kind(self) -> Bools:
        model = self.estimate.model
        counted = counted_channels(self.estimate, model.channels.kind)
        return counted[model.faults.channel[self.fault]]

    @staticmethod
    def of(result: FitResult) -> "Uses":
        estimate = solved(result)
        model, fold = estimate.model, estimate.model.fold
        circuit = model.source if fold is None else fold.source
        assert model.template is not None
        assert isinstance(circuit, stim.Circuit)
        if result.folded and isinstance(fold, CircuitFold):
            template = Template(circuit)
            origin, channel, times, factor = fold.text_channels(result.folded.factors)
        else:
            template, origin = model.template, model.channels.origin
            channel = np.arange(len(origin))
            times, factor = np.ones_like(origin), np.ones(len(origin))
        origins, faults = template.origins, model.faults
        sizes = np.bincount(faults.channel, minlength=len(model.channels))
        first = offsets(sizes)[channel]
        fault = ranges(first, sizes[channel])
        pair = np.repeat(np.arange(len(channel)), sizes[channel])
        stated = np.array([p for each in origins for p in each.priors])
        at = offsets(np.array([len(each.priors) for each in origins]))[origin[pair]]
        return Uses(
            shots=result.shots,
            estimate=estimate,
            text=TextChannels(circuit, template),
            origin=origin[pair],
            fault=fault,
            times=times[pair],
            factor=factor[pair],
            prior=stated[at + faults.position[fault]],
            starts_channel=fault == first[pair],
        )


def learned_steps(fits: Sequence[Uses]) -> tuple[list[Step], list[KindMean]]:
    """The steps and the kinds of fitted circuits. Channels that were not fitted are left out."""
    origins: list[Origin] = []
    keys: list[StepKey] = []
    origin_of_fault = []
    for fit in fits:
        origin_of_fault.append(fit.origin + len(origins))
        origins += fit.text.origins
        keys += fit.text.keys
    parts = [context[:2] for fit in fits for context in contexts_of(fit.text.template)]
    times = [fit.text.repetitions[k] for fit in fits for k in range(len(fit.text.origins))]
    origin = np.concatenate(origin_of_fault)
    members: dict[StepKey, list[int]] = {}
    fitted = ~np.concatenate([fit.estimate.fixed[fit.fault] for fit in fits])
    for index in np.unique(origin[fitted]).tolist():
        members.setdefault(keys[index], []).append(index)

    # An origin is a channel in a circuit's text, and an entry is one Pauli of one step.
    step_of, kind_of = np.full((2, len(origins)), -1)
    step_keys: list[StepKey] = []
    step_parts: dict[int, Counter[tuple[str, str]]] = {}
    kinds: dict[tuple[str, str], int] = {}
    entries: dict[tuple[int, str], int] = {}
    entry_of = np.full((len(origins), max(len(o.priors) for o in origins)), -1)
    for key, group in members.items():
        kind_of[group] = kinds.setdefault(key.kind, len(kinds))
        for alike in group_by_prior([sum(origins[index].priors) for index in group]):
            for index in (group[k] for k in alike):
                step_of[index] = step = len(step_keys)
                step_parts.setdefault(step, Counter())[parts[index]] += times[index]
                names = pauli_names(origins[index])
                entry_of[index, : len(names)] = [
                    entries.setdefault((step, name), len(entries)) for name in names
                ]
            step_keys.append(key)
    if not step_keys:
        return [], []

    position = np.concatenate([fit.estimate.model.faults.position[fit.fault] for fit in fits])
    step_of_entry = np.array([step for step, _ in entries])
    by_step = GroupMeans(fits, step_of[origin], np.arange(len(step_keys)))
    counted = np.concatenate([fit.counts_in_kind for fit in fits])
    by_kind = GroupMeans(fits, np.where(counted, kind_of[origin], -1), np.arange(len(kinds)))
    by_entry = GroupMeans(fits, entry_of[origin, position], step_of_entry)
    steps = [
        Step(
            *(key, int(by_step.channels[k]), by_step.error(k), by_step.decided_by(k), {}, {}, {}),
            *step_parts[k].most_common(1)[0][0],
        )
        for k, key in enumerate(step_keys)
    ]
    columns = by_entry.mean.tolist(), by_entry.stderr.tolist(), by_entry.prior.tolist()
    for (step, name), moves, mean, stderr, prior in zip(
        entries, by_entry.moves, *columns, strict=True
    ):
        if prior > 0:
            steps[step].moves[name] = moves
            steps[step].paulis[name] = mean
            steps[step].pauli_stderr[name] = stderr
            steps[step].pauli_prior[name] = prior
    return steps, [
        KindMean(*kind, float(by_kind.mean[k]), by_kind.error(k), by_kind.decided_by(k))
        for kind, k in kinds.items()
    ]


class GroupMeans:
    """The mean per channel of groups of faults, over several fits that count by their shots.

    The fits' errors are added as if fully correlated, which those of a joint fit nearly are.

    Args:
        group: The group of each entry of the fits, laid end to end, or -1.
        owner: For each group, the set of channels that it is averaged over. The Paulis of a step
            share one, since not each of its channels need have each Pauli.
        counts: For each fit and owner, the number to average over, if not that of the channels.

    Attributes:
        moves: Groups by draws: samples of the means' errors.
    """

    def __init__(
        self, fits: Sequence[Uses], group: Ints, owner: Ints, counts: Floats | None = None
    ) -> None:
        size, draws = len(owner), min(fit.estimate.deviations.shape[1] for fit in fits)
        moves: Floats = np.zeros((size, draws))
        sums: Floats = np.zeros((4, size))
        self.channels, self.saturated = np.zeros(size, np.int64), np.zeros(size, bool)
        self._by_data = np.zeros(size, bool)
        start = 0
        for number, fit in enumerate(fits):
            estimate, model = fit.estimate, fit.estimate.model
            own = group[start : start + len(fit.fault)]
            start += len(own)
            kept = own >= 0
            own, fault, times = own[kept], fit.fault[kept], fit.times[kept]
            channels = sum_by(owner[own], times * fit.starts_channel[kept], size)[owner]
            if counts is not None:
                channels = counts[number, owner]
            shape = (size, len(model.faults))
            matrix = sparse.csc_array((times * fit.factor[kept], (own, fault)), shape)
            mean, prior = (
                matrix @ estimate.probabilities,
                sum_by(own, times * fit.prior[kept], size),
            )
            errors = matrix.astype(np.float32) @ estimate.deviations
            stderr = root_mean_square(errors)
            moves += float(fit.shots) * errors[:, :draws]
            sums += fit.shots * np.array([mean, prior, stderr, channels])
            self.channels += channels.astype(np.int64)
            by_data, saturated = _verdicts(estimate, matrix, mean)
            self._by_data |= by_data
            self.saturated |= saturated
        self.mean, self.prior, self.stderr = sums[:3] / sums[3]
        self.moves = moves / sums[3, :, None]

    def error(self, index: int) -> float | None:
        return None if self.saturated[index] else float(self.stderr[index])

    def decided_by(self, index: int) -> str:
        if self.saturated[index]:
            return "saturated"
        return "data" if self._by_data[index] else "prior"


def _verdicts(estimate: Estimate, matrix: sparse.csc_array, values: Floats) -> Bools:
    """For each row of `values = matrix @ probabilities`, whether it is `data`, and `saturated`.

    A fault of a folded fit may count towards several rows, which then take turns.
    """
    found, sizes = np.zeros((2, len(values)), bool), np.diff(matrix.indptr)
    for turn in range(sizes.max(initial=0)):
        at = np.where(turn < sizes, matrix.indptr[:-1] + turn, -1)
        group, slopes = np.append(matrix.indices, -1)[at], np.append(matrix.data, 0)[at]
        verdicts = rate_columns(estimate, group, values, slopes)["decided_by"]
        found |= verdicts == np.array([["data"], ["saturated"]])
    return found
