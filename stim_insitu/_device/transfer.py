"""A device's rates put on a circuit's text, so that no loop is unrolled.

A channel whose step the device has takes that step's rates. Any other is extrapolated as

    rate = circuit's prior * (device's prior / circuit's prior) * (learned / device's prior),

where each ratio is a mean over the narrowest scope that has one: the site, the role or the kind.
That needs a circuit that writes an operation's noise as the fitted one did. Where it does not, the
rates go by operation (`by_operation.py`).
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from stim_insitu._device.by_operation import ByOperation
from stim_insitu._device.leakage import LeakageTransfer, LeakyQubit
from stim_insitu._device.operations import OperationMean, OperationSite
from stim_insitu._device.steps import (
    Step,
    StepKey,
    by_key,
    group_by_prior,
    matching_steps,
    pauli_names,
)
from stim_insitu._device.text_channels import HIGHEST_EXTRAPOLATED, TextChannels, flip_probability
from stim_insitu._estimate.leakage.chains import Chains
from stim_insitu._model.read.template import Block, Origin, head
from stim_insitu._model.write.noise_line import noise_line

# Where a channel's rates come from, the best first.
SOURCES = (
    *("step", "operation", "site", "new_site", "operation_mean"),
    *("absent", "unknown_kind", "fixed"),
)
# Stands for a channel's total where a Pauli's name is expected.
_TOTAL = ""


class Learned(Protocol):
    """A `Device`, as far as a transfer reads it."""

    @property
    def spreads(self) -> Mapping[str, float]: ...
    @property
    def _steps(self) -> Sequence[Step]: ...
    @property
    def _sites(self) -> Sequence[OperationSite]: ...
    @property
    def _operations(self) -> Sequence[OperationMean]: ...
    @property
    def _leakage(self) -> Sequence[LeakyQubit]: ...


class _Ratios:
    """Sums of numerators and denominators under keys."""

    def __init__(self) -> None:
        self._sums: dict[Hashable, list[float]] = defaultdict(lambda: [0.0, 0.0])

    def add(self, key: Hashable, numerator: float, denominator: float) -> None:
        self._sums[key][0] += numerator
        self._sums[key][1] += denominator

    def first(self, *keys: Hashable) -> float | None:
        """The ratio under the first of the keys that has one."""
        for key in keys:
            if key in self._sums:
                numerator, denominator = self._sums[key]
                return numerator / denominator
        return None


def _scopes(key: StepKey) -> tuple[Hashable, Hashable, Hashable]:
    """A key's site, its role and its kind."""
    return key.site, (*key.kind, key.role), key.kind


class Transfer:
    """The rates of each channel in a circuit's text, and where they come from.

    Attributes:
        channels: Those of the circuit.
        rates: The probability of each fault of each channel.
        sources: For each of `SOURCES`, the number of channels of the unrolled circuit.
        unknown_kinds: The circuit's kinds that the device lacks.
        by_operation: The part that was matched by operation.
        leakage: That of the device on the circuit's qubits, if it has any and it was asked for.
    """

    def __init__(
        self,
        device: Learned,
        text: TextChannels,
        *,
        rng: np.random.Generator | None = None,
        with_leakage: bool = True,
        chains: Chains | None = None,
    ) -> None:
        self.channels, self._keys, self._repetitions = text, text.keys, text.repetitions
        self._origins = origins = text.origins
        self._spreads, self._rng = device.spreads, rng
        self._random_factors: dict[Hashable, float] = {}
        self.rates = [list(origin.priors) for origin in origins]
        self.by_operation = ByOperation(device._sites, device._operations, text, self._scatter)
        found, source = self._by_kind(device._steps), dict.fromkeys(range(len(origins)), "fixed")
        for index, (name, rates) in (found | self.by_operation.rates).items():
            origin, source[index] = origins[index], name
            if origin.kind.uniform:
                rates = [p * sum(rates) / sum(origin.priors) for p in origin.priors]
            if name != "unknown_kind":
                highest = 0.5 if name == "step" else HIGHEST_EXTRAPOLATED
                overshoot = max(1, flip_probability(origin, rates) / highest, sum(rates))
                self.rates[index] = [p / overshoot for p in rates]
        self._share_ties(text.free, source)

        self.sources = dict.fromkeys(SOURCES, 0)
        for index, name in source.items():
            self.sources[name] += self._repetitions[index]
        self.unknown_kinds = list(
            dict.fromkeys(str(origins[k].kind) for k in text.free if source[k] == "unknown_kind")
        )
        self.leakage = None
        if device._leakage and with_leakage:
            self.leakage = LeakageTransfer(device._leakage, text.circuit, rng, chains)

    def _by_kind(self, steps: Sequence[Step]) -> dict[int, tuple[str, list[float]]]:
        """The source and the rates of each free channel that does not go by operation."""
        free = [index for index in self.channels.free if index not in self.by_operation.rates]
        matched = self._match(steps, free)
        self._learn_factors(steps, matched, free)
        found: dict[int, tuple[str, list[float]]] = {}
        alike: dict[Hashable, tuple[str, list[float]]] = {}  # A flat circuit repeats its channels.
        for index in free:
            origin, step = self._origins[index], matched.get(index)
            key = self._keys[index], id(step), *origin.priors, *pauli_names(origin)
            if key not in alike:
                alike[key] = (
                    ("step", _step_rates(origin, step)) if step else self._extrapolate(index)
                )
            found[index] = alike[key]
        return found

    def _match(self, steps: Sequence[Step], free: list[int]) -> dict[int, Step]:
        """The step of each free channel that has one. A coupler matches either way round."""
        sites = {step.key.site for step in steps}
        reversed_steps = [
            _reversed(step)
            for step in steps
            if step.key.instruction == "PAULI_CHANNEL_2"
            and (*step.key.kind, step.key.qubits[::-1]) not in sites
        ]
        self._known = [*steps, *reversed_steps]
        known, members, matched = by_key(self._known), defaultdict(list), {}
        for index in free:
            members[self._keys[index]].append(index)
        for key, group in members.items():
            priors = [sum(self._origins[index].priors) for index in group]
            parts = group_by_prior(priors)
            means = [sum(priors[k] for k in part) / len(part) for part in parts]
            for part, step in zip(parts, matching_steps(means, known.get(key, [])), strict=True):
                matched.update({group[k]: step for k in part if step})
        return matched

    def _learn_factors(
        self, steps: Sequence[Step], matched: dict[int, Step], free: list[int]
    ) -> None:
        """Sums up, for each scope, the two ratios by which channels are extrapolated."""
        self._factors, self._prior_ratios = _Ratios(), _Ratios()
        self._device_priors, self._circuit_priors = _Ratios(), _Ratios()
        if len(matched) == len(free):
            return
        for number, step in enumerate(self._known):
            scopes: Sequence[Hashable] = _scopes(step.key)
            if number >= len(steps):  # A reversed copy, which its role and kind have counted.
                scopes = scopes[:1]
            for scope in scopes[1:]:
                self._device_priors.add(scope, step.prior * step.channels, step.channels)
            # A saturated step, or one that no detector saw, says nothing of any other.
            if step.stderr is None or abs(step.probability / step.prior - 1) < 1e-12:
                continue
            factors = {name: p / step.pauli_prior[name] for name, p in step.paulis.items()}
            for name, factor in {**factors, _TOTAL: step.probability / step.prior}.items():
                for scope in scopes:
                    self._factors.add((scope, name), factor * step.channels, step.channels)
        for index in free:
            prior, repetitions = sum(self._origins[index].priors), self._repetitions[index]
            for scope in _scopes(self._keys[index]):
                self._circuit_priors.add(scope, prior * repetitions, repetitions)
                if index in matched:
                    self._prior_ratios.add(scope, matched[index].prior, prior)

    def _extrapolate(self, index: int) -> tuple[str, list[float]]:
        """The source and the rates of a channel whose step the device lacks."""
        origin = self._origins[index]
        scopes = site, role, kind = _scopes(self._keys[index])
        if self._device_priors.first(kind) is None:
            return "unknown_kind", origin.priors
        scale = self._prior_ratios.first(*scopes)
        if scale is None:
            shared = kind if self._device_priors.first(role) is None else role
            scale = (self._device_priors.first(shared) or 1.0) / (
                self._circuit_priors.first(shared) or 1.0
            )
        is_new = self._factors.first((site, _TOTAL)) is None
        rates = []
        for name, prior in zip(pauli_names(origin), origin.priors, strict=True):
            factor = self._factors.first(*((s, n) for s in scopes for n in (name, _TOTAL)))
            if is_new:
                factor = (factor or 1.0) * self._random_factor(site, "site")
                factor *= self._random_factor((site, name), "site_pauli")
            rates.append(prior * scale * (factor or 0.0))
        return "new_site" if is_new else "site", rates

    def _random_factor(self, key: Hashable, level: str) -> float:
        return self._scatter(key, self._spreads.get(level, 0.0))

    def _scatter(self, key: Hashable, spread: float) -> float:
        """A log-normal factor of mean one, the same whenever the key comes back."""
        if self._rng is None:
            return 1.0
        if key not in self._random_factors:
            self._random_factors[key] = float(self._rng.lognormal(-(spread**2) / 2, spread))
        return self._random_factors[key]

    def _share_ties(self, free: list[int], source: dict[int, str]) -> None:
        """Gives the channels of each tie the mean rates of those with the best source."""
        ties = defaultdict(list)
        for index in free:
            if (tie := self._origins[index].kind.tie) is not None:
                ties[tie, len(self.rates[index])].append(index)
        for members in ties.values():
            best = min((source[index] for index in members), key=SOURCES.index)
            if best == "unknown_kind":
                continue
            mean = np.mean([self.rates[k] for k in members if source[k] == best], axis=0)
            for index in members:
                self.rates[index], source[index] = mean.tolist(), best

    def pauli_text(self) -> str:
        """The circuit at full precision, without leakage."""
        return "".join(f"{line}\n" for line in self._lines(self.channels.template.root))

    def text(self) -> str:
        return self.leakage.added_to(self.pauli_text()) if self.leakage else self.pauli_text()

    def _lines(self, block: Block) -> Iterator[str]:
        for node in block.nodes:
            if isinstance(node, str):
                yield node
            elif isinstance(node, Block):
                yield f"{head('REPEAT', node.tag)} {node.repeat} {{"
                yield from (f"    {line}" for line in self._lines(node))
                yield "}"
            elif all(self.rates[k] == self._origins[k].priors for k in node.origins):
                yield node.text
            else:
                yield from (
                    noise_line(self._origins[k], self.rates[k], node.link) for k in node.origins
                )


def _step_rates(origin: Origin, step: Step) -> list[float]:
    """A Pauli that the circuit rules out stays at zero; one that the device lacks is scaled."""
    pairs = list(zip(pauli_names(origin), origin.priors, strict=True))
    common = [(step.paulis[name], prior) for name, prior in pairs if prior and name in step.paulis]
    scale = sum(p for p, _ in common) / sum(p for _, p in common) if common else 1.0
    return [step.paulis.get(name, prior * scale) if prior else 0.0 for name, prior in pairs]


def _reversed(step: Step) -> Step:
    """The same step of a coupler, with its qubits named the other way round."""
    paulis = {name[::-1]: p for name, p in step.paulis.items()}
    priors = {name[::-1]: p for name, p in step.pauli_prior.items()}
    key = step.key._replace(qubits=step.key.qubits[::-1])
    return replace(step, key=key, paulis=paulis, pauli_prior=priors)
