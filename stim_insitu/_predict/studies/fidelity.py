"""The fidelity of a logical stabilizer state, from the logical errors of circuits that test it."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import stim
from numpy.typing import ArrayLike

from stim_insitu._base.arrays import Bools, Floats
from stim_insitu._base.errors import InputError, warn
from stim_insitu._decode.registry import DecoderLike
from stim_insitu._model.model import Model
from stim_insitu._predict.allowance.splits import undetermined_splits
from stim_insitu._predict.estimate import EstimatorOptions, estimate, seeded_rng
from stim_insitu._predict.noise import NoiseSampler, NoiseSource, without_leakage
from stim_insitu._predict.postselection import PostSelection
from stim_insitu._predict.predict import acceptance, warn_if_imprecise
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.rate_estimate import RateEstimate, fit_uncertainty, widened
from stim_insitu._predict.shot_decoder import ShotDecoder

_MOST_QUBITS = 12


@dataclass(frozen=True)
class Fidelity:
    """A logical fidelity after decoding, with 95% intervals that include the fit's uncertainty.

    Attributes:
        fidelity: The overlap of the decoded state with the ideal one.
        infidelity: One minus the fidelity, which keeps its digits however small it is.
        fit_error: The standard error of the infidelity's logarithm that is due to the fit.
        acceptance: For each circuit, the share of shots that post-selection keeps.
        converged: Whether every circuit's estimate has converged.
    """

    fidelity: Interval
    infidelity: Interval
    fit_error: float | None
    acceptance: tuple[Interval, ...]
    converged: bool


def logical_fidelity(
    sources: NoiseSource | Sequence[NoiseSource],
    *,
    stabilizers: Sequence[Sequence[str | stim.PauliString]] | None = None,
    perfect_ending: stim.Circuit | None = None,
    decoder: DecoderLike = "pymatching",
    decoder_dem: NoiseSource | Sequence[NoiseSource] | None = None,
    method: str = "auto",
    precision: float = 0.1,
    max_decodes: int | None = None,
    postselection_mask: ArrayLike | None = None,
    flags: Sequence[Sequence[int]] | None = None,
    max_flags: int | None = None,
    seed: int | None = None,
    threads: int = 1,
) -> Fidelity:
    """The fidelity of the logical state that a family of circuits, or one circuit, prepares.

    Args:
        sources: A list of circuits, detector error models or fits, that measure the state in
            different bases. Or a single one, whose observables generate all the state's logical
            stabilizers. The fits come from one `fit_jointly`, or each from a `fit` with a seed of
            its own; with one seed their errors count as correlated, which widens the interval.
        stabilizers: For each of the list, the logical Pauli string that each of its observables
            measures, such as `[["XX"], ["YY"], ["ZZ"]]`. Products of one circuit's strings count
            as measured too, and every stabilizer of the state must be. Signs do not matter.
        perfect_ending: For a single circuit that ends in one basis: the same circuit up to some
            point, followed by noiseless measurements of all checks and logical stabilizers. It
            takes the single circuit's noise.
        decoder_dem: The decoder's prior, as for `predict`: one for all circuits, or a list with one
            for each. With a `perfect_ending` it must be of that circuit.
        precision: The relative half-width to aim for in each circuit's part of the infidelity.
        max_decodes: The most shots and fault sets to try for each circuit.
        seed: Makes the result repeatable. With None, each call draws other samples.

    The other arguments are those of `predict`.

    >>> bases = [stim.DetectorErrorModel(f"error({p}) L0") for p in (0.1, 0.1, 0.2)]
    >>> result = logical_fidelity(bases, stabilizers=[["XX"], ["YY"], ["ZZ"]], seed=1)
    >>> round(result.fidelity.value, 1)
    0.8
    """
    options, rng = EstimatorOptions(method, precision, max_decodes, threads), seeded_rng(seed)
    noises = [NoiseSampler.of(source) for source in _as_list(sources)]
    if not noises or (len(noises) > 1 and (stabilizers is None or perfect_ending is not None)):
        raise InputError(
            f"{len(noises)} circuits are given. Give one, with or without a perfect_ending, or "
            "several with the stabilizers that each measures."
        )
    if noises[0].deviations is not None and perfect_ending is not None:
        undetermined_splits(noises[0].model, "The fidelity rests on the prior's ratios.")
    if perfect_ending is not None:
        noises = [_with_ending(noises[0], perfect_ending)]
    draws = [noise.deviations.shape[1] for noise in noises if noise.deviations is not None]
    if 0 < len(draws) < len(noises):
        raise InputError(
            f"{len(draws)} of the {len(noises)} sources are fits, and the others have known noise. "
            "Pass a fit for each, as fit_jointly gives them, or for none."
        )
    dems: list[NoiseSource | None] = [None] if decoder_dem is None else [*_as_list(decoder_dem)]
    if len(dems) == 1:
        dems *= len(noises)
    if len(dems) != len(noises):
        raise InputError(
            f"decoder_dem lists {len(dems)} models, but there are {len(noises)} circuits. Give one "
            "for each, or one for all."
        )
    losses = [(1.0, None)] if stabilizers is None else _losses(noises, stabilizers)
    parts: list[tuple[float, RateEstimate]] = []
    for noise, dem, (scale, loss) in zip(noises, dems, losses, strict=True):
        if noise.deviations is not None:
            undetermined_splits(noise.model, "The fidelity rests on the prior's ratios.")
        selection = PostSelection.of(noise.model.source, postselection_mask, None, flags, max_flags)
        estimated = estimate(noise, ShotDecoder(noise, decoder, dem, selection, loss), options, rng)
        warn_if_imprecise(estimated, options)
        parts.append((scale, estimated))

    total = sum(scale * estimated.rate for scale, estimated in parts)
    low = total - math.hypot(
        *(scale * (estimated.rate - estimated.low) for scale, estimated in parts)
    )
    high = total + math.hypot(
        *(scale * (estimated.high - estimated.rate) for scale, estimated in parts)
    )
    fit_error = None
    if draws and total > 0:
        fit_error, width = fit_uncertainty(
            [
                (
                    scale * estimated.rate / total,
                    estimated.sensitivity,
                    noise.deviations[:, : min(draws)],
                )
                for (scale, estimated), noise in zip(parts, noises, strict=True)
                if noise.deviations is not None
            ]
        )
        low, high = widened(total, low, high, width)
    low, high = max(low, 0.0), max(min(high, 1.0), total)
    return Fidelity(
        fidelity=Interval(1 - total, 1 - high, 1 - low),
        infidelity=Interval(total, low, high),
        fit_error=fit_error,
        acceptance=tuple(
            acceptance(n, estimated) for n, (_, estimated) in zip(noises, parts, strict=True)
        ),
        converged=not any(estimated.failure_reason for _, estimated in parts),
    )


def _as_list(sources: NoiseSource | Sequence[NoiseSource]) -> list[NoiseSource]:
    return (
        list(sources)
        if isinstance(sources, Sequence) and not isinstance(sources, str)
        else [sources]
    )


def _with_ending(noise: NoiseSampler, circuit: stim.Circuit) -> NoiseSampler:
    """The circuit with the probabilities of `noise`, whose first channels must be its own."""
    if not isinstance(circuit, stim.Circuit) or noise.model.template is None:
        raise InputError("A perfect ending needs circuits: a detector error model has no gates.")
    if noise.leakage is not None:
        warn(
            "With a perfect ending the leakage is left out, since the ending would leak too, so "
            "the fidelity is too high. Give a circuit for each basis to include it."
        )
    old, new = noise.model, Model(without_leakage(circuit)[0])

    def described(model: Model) -> list[tuple[str, list[int], list[str]]]:
        paulis: list[list[str]] = [[] for _ in range(len(model.channels))]
        for channel, pauli in zip(model.faults.channel, model.faults.pauli, strict=True):
            paulis[channel].append(model.faults.paulis[pauli])
        kinds = [str(model.channels.kinds[kind]) for kind in model.channels.kind]
        return list(zip(kinds, model.channels.qubits.to_lists(), paulis, strict=True))

    known = described(old)
    for index, channel in enumerate(described(new)):
        if index >= len(known) or channel != known[index]:
            raise InputError(
                f"Noise channel {index} of the perfect ending, {channel[0]} on {channel[1]}, is "
                "not the circuit's. The two must be the same up to the ending, which has no noise."
            )
    count = len(new.faults)
    draws = None if noise.deviations is None else noise.deviations[:count]
    return NoiseSampler(new, noise.probabilities[:count], draws)


def _losses(
    noises: list[NoiseSampler], stabilizers: Sequence[Sequence[str | stim.PauliString]]
) -> Sequence[tuple[float, Callable[[Bools], Floats] | None]]:
    """For each circuit, its largest part of the infidelity, and the share of it that mistakes cost.

    The fidelity is the mean of the state's stabilizers, and each is read from the circuits that
    measure it.
    """
    wanted = [noise.model.num_observables for noise in noises]
    if any(isinstance(own, str) for own in stabilizers) or list(map(len, stabilizers)) != wanted:
        raise InputError(
            f"stabilizers must hold a list for each circuit, with a Pauli string for each of its "
            f"observables: lists of {wanted} strings, but it is {stabilizers!r}."
        )
    try:
        strings = [[stim.PauliString(text) for text in own] for own in stabilizers]
    except (ValueError, TypeError) as error:
        raise InputError(f"A stabilizer is not a Pauli string such as 'XZ_Y': {error}") from None
    every = [string for own in strings for string in own]
    qubits = len(every[0])
    if qubits > _MOST_QUBITS or any(len(string) != qubits for string in every):
        raise InputError(f"The stabilizers must have one length, of at most {_MOST_QUBITS}.")
    if not all(a.commutes(b) for a in every for b in every):
        raise InputError("The stabilizers do not all commute, so no state has them all.")
    groups = []
    for own in strings:
        group = [0]
        for string in own:
            code = sum(string[q] << 2 * q for q in range(qubits))  # Products become XORs.
            group += [element ^ code for element in group]
        if len(set(group)) < len(group):
            raise InputError(f"The stabilizers {', '.join(map(str, own))} are not independent.")
        groups.append(group[1:])
    times = Counter(element for group in groups for element in group)
    if len(times) != 2**qubits - 1:
        raise InputError(
            f"The circuits measure {len(times)} stabilizers, but a state of {qubits} logical "
            f"qubits has {2**qubits - 1}. Add the missing bases, or use a perfect_ending."
        )
    return [_loss(np.array([2 / 2**qubits / times[e] for e in group])) for group in groups]


def _loss(costs: Floats) -> tuple[float, Callable[[Bools], Floats]]:
    """The largest cost of a shot, and the function from wrong observables to a share of it.

    `costs[k - 1]` belongs to the product of the observables in the bits of `k`, and is paid when an
    odd number of those are wrong.
    """
    elements = np.arange(1, len(costs) + 1)
    table = np.array([costs @ (np.bitwise_count(elements & m) & 1) for m in range(len(costs) + 1)])
    top = float(table.max())
    return top, lambda wrong: table[wrong @ (1 << np.arange(wrong.shape[1]))] / top
