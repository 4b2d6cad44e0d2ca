"""The fidelity of a logical stabilizer state, from the logical errors of circuits that test it."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import stim

from stim_insitu._base.arrays import Bools, Floats
from stim_insitu._base.errors import InputError
from stim_insitu._decode.decoders import DecoderLike
from stim_insitu._model.model import Model
from stim_insitu._predict.estimate import Effort, estimate, generator
from stim_insitu._predict.noise import Noise
from stim_insitu._predict.predict import acceptance, warn_of_doubt
from stim_insitu._predict.prediction import Interval
from stim_insitu._predict.shot_decoder import Judge, Selection
from stim_insitu._predict.splits import open_symptoms
from stim_insitu._predict.tally import Tally, fit_width, widened

_MOST_QUBITS = 12


@dataclass(frozen=True)
class Fidelity:
    """A logical fidelity after decoding, with 95% intervals that include the fit's uncertainty.

    Attributes:
        infidelity: One minus the fidelity, which keeps its digits however small it is.
        fit_error: The standard error of the infidelity's logarithm that is due to the fit.
        acceptance: For each circuit, the share of shots that post-selection keeps.
    """

    fidelity: Interval
    infidelity: Interval
    fit_error: float | None
    acceptance: tuple[Interval, ...]
    converged: bool


def logical_fidelity(
    sources: Any,
    *,
    stabilizers: Sequence[Sequence[str | stim.PauliString]] | None = None,
    perfect_ending: stim.Circuit | None = None,
    decoder: DecoderLike = "pymatching",
    method: str = "auto",
    precision: float = 0.1,
    max_decodes: int | None = None,
    postselection_mask: Any = None,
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

    The other arguments are those of `predict`.

    >>> bases = [stim.DetectorErrorModel(f"error({p}) L0") for p in (0.1, 0.1, 0.2)]
    >>> result = logical_fidelity(bases, stabilizers=[["XX"], ["YY"], ["ZZ"]], seed=1)
    >>> round(result.fidelity.value, 1)
    0.8
    """
    effort, rng = Effort(method, precision, max_decodes, threads), generator(seed)
    family = isinstance(sources, list | tuple)
    noises = [Noise.of(source) for source in (sources if family else [sources])]
    if not noises or (len(noises) > 1 and (stabilizers is None or perfect_ending is not None)):
        raise InputError(
            f"{len(noises)} circuits are given. Give one, with or without a perfect_ending, or "
            "several with the stabilizers that each measures."
        )
    if noises[0].deviations is not None and perfect_ending is not None:
        open_symptoms(noises[0].model, "The fidelity rests on the prior's ratios.")
    if perfect_ending is not None:
        noises = [_with_ending(noises[0], perfect_ending)]
    draws = [noise.deviations.shape[1] for noise in noises if noise.deviations is not None]
    if 0 < len(draws) < len(noises):
        raise InputError(
            f"{len(draws)} of the {len(noises)} sources are fits, and the others have known noise. "
            "Pass a fit for each, as fit_jointly gives them, or for none."
        )
    losses = [(1.0, None)] if stabilizers is None else _losses(noises, stabilizers)
    parts: list[tuple[float, Tally]] = []
    for noise, (scale, loss) in zip(noises, losses, strict=True):
        if noise.deviations is not None:
            open_symptoms(noise.model, "The fidelity rests on the prior's ratios.")
        selection = Selection.of(noise, postselection_mask, None, flags, max_flags)
        tally = estimate(noise, Judge(noise, decoder, None, selection, loss), effort, rng)
        warn_of_doubt(tally, precision)
        parts.append((scale, tally))

    total = sum(scale * tally.rate for scale, tally in parts)
    low = total - math.hypot(*(scale * (tally.rate - tally.low) for scale, tally in parts))
    high = total + math.hypot(*(scale * (tally.high - tally.rate) for scale, tally in parts))
    fit_error = None
    if draws and total > 0:
        fit_error, width = fit_width(
            [
                (scale * tally.rate / total, tally.slopes, noise.deviations[:, : min(draws)])
                for (scale, tally), noise in zip(parts, noises, strict=True)
                if noise.deviations is not None
            ]
        )
        low, high = widened(total, low, high, width)
    low, high = max(low, 0.0), max(min(high, 1.0), total)
    return Fidelity(
        fidelity=Interval(1 - total, 1 - high, 1 - low),
        infidelity=Interval(total, low, high),
        fit_error=fit_error,
        acceptance=tuple(acceptance(n, tally) for n, (_, tally) in zip(noises, parts, strict=True)),
        converged=not any(tally.doubt for _, tally in parts),
    )


def _with_ending(noise: Noise, circuit: stim.Circuit) -> Noise:
    """The circuit with the probabilities of `noise`, whose first channels must be its own."""
    if not isinstance(circuit, stim.Circuit) or noise.model.template is None:
        raise InputError("A perfect ending needs circuits: a detector error model has no gates.")
    old, new = noise.model, Model(circuit)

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
    return Noise(new, noise.probabilities[:count], draws)


def _losses(
    noises: list[Noise], stabilizers: Sequence[Sequence[str | stim.PauliString]]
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
    elements = np.arange(1, len(costs) + 1)
    table = np.array([costs @ (np.bitwise_count(elements & m) & 1) for m in range(len(costs) + 1)])
    top = float(table.max())
    return top, lambda wrong: table[wrong @ (1 << np.arange(wrong.shape[1]))] / top
