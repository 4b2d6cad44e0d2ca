"""A device's rates put on a circuit's text, so that no loop is unrolled."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import stim

from stim_insitu._device.steps import (
    Key,
    Step,
    by_key,
    keys_of,
    levels,
    partners,
    pauli_names,
)
from stim_insitu._model.read.template import Block, Noise, Origin, Template, head
from stim_insitu._model.write.noise_line import noise_line

SOURCES = ("step", "site", "new_site", "unknown_kind", "fixed")
_TOTAL = ""
# A rate that is extrapolated, and not measured, stops short of full mixing.
_HIGHEST_LOAD = 0.45


class _Ratios:
    """Sums of numerators and denominators under keys."""

    def __init__(self) -> None:
        self._sums: dict[Hashable, list[float]] = defaultdict(lambda: [0.0, 0.0])

    def add(self, key: Hashable, top: float, bottom: float) -> None:
        self._sums[key][0] += top
        self._sums[key][1] += bottom

    def first(self, *keys: Hashable) -> float | None:
        """The ratio under the first of the keys that has one."""
        return next((self._sums[k][0] / self._sums[k][1] for k in keys if k in self._sums), None)


def _scopes(key: Key) -> tuple[Hashable, Hashable, Hashable]:
    """A key's site, its role and its kind."""
    return key[:3], (key.instruction, key.tag, key.role), key[:2]


class Transfer:
    """The rates of each channel in a circuit's text, and where they come from.

    Attributes:
        sources: For each of `SOURCES`, the number of channels of the unrolled circuit.
        unknown_kinds: The circuit's kinds that the device lacks.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        circuit: stim.Circuit,
        *,
        spreads: Mapping[str, float],
        rng: np.random.Generator | None,
    ) -> None:
        self._template = Template(circuit)
        self._origins = origins = self._template.origins
        self._keys = keys_of(circuit, self._template)
        self._passes = dict(_passes(self._template.root, 1))
        self._spreads, self._rng = spreads, rng
        self._draws: dict[Hashable, float] = {}
        self._rates = [list(origin.priors) for origin in origins]
        free = [k for k, origin in enumerate(origins) if _is_free(origin)]
        source = dict.fromkeys(range(len(origins)), "fixed")

        matched = self._match(steps, free)
        self._learn_factors(steps, matched, free)
        for index in free:
            origin, step = origins[index], matched.get(index)
            source[index], rates = (
                ("step", _step_rates(origin, step)) if step else self._extrapolate(index)
            )
            if origin.kind.uniform:
                rates = [p * sum(rates) / sum(origin.priors) for p in origin.priors]
            if source[index] != "unknown_kind":
                excess = _load(origin, rates) / (0.5 if step else _HIGHEST_LOAD)
                self._rates[index] = [p / max(1, excess, sum(rates)) for p in rates]
        self._share_ties(free, source)

        self.sources = dict.fromkeys(SOURCES, 0)
        for index, name in source.items():
            self.sources[name] += self._passes[index]
        self.unknown_kinds = list(
            dict.fromkeys(str(origins[k].kind) for k in free if source[k] == "unknown_kind")
        )

    def _match(self, steps: Sequence[Step], free: list[int]) -> dict[int, Step]:
        sites = {step.key[:3] for step in steps}
        turned = [
            _turned(step)
            for step in steps
            if step.key.instruction == "PAULI_CHANNEL_2"
            and (*step.key[:2], step.key.qubits[::-1]) not in sites
        ]
        self._known = [*steps, *turned]
        known, members, matched = by_key(self._known), defaultdict(list), {}
        for index in free:
            members[self._keys[index]].append(index)
        for key, group in members.items():
            priors = [sum(self._origins[index].priors) for index in group]
            parts = levels(priors)
            means = [sum(priors[k] for k in part) / len(part) for part in parts]
            for part, step in zip(parts, partners(means, known.get(key, [])), strict=True):
                matched.update({group[k]: step for k in part if step})
        return matched

    def _learn_factors(
        self, steps: Sequence[Step], matched: dict[int, Step], free: list[int]
    ) -> None:
        """Finds the learned factors on the device's priors, and those priors over the circuit's."""
        self._factors, self._conversion = _Ratios(), _Ratios()
        self._theirs, self._ours = _Ratios(), _Ratios()
        if len(matched) == len(free):
            return
        for number, step in enumerate(self._known):
            scopes = _scopes(step.key)[: 3 if number < len(steps) else 1]
            for scope in scopes[1:]:
                self._theirs.add(scope, step.prior * step.channels, step.channels)
            # A saturated step, or one that no detector saw, says nothing of any other.
            if step.stderr is None or abs(step.probability / step.prior - 1) < 1e-12:
                continue
            factors = {name: p / step.pauli_prior[name] for name, p in step.paulis.items()}
            for name, factor in {**factors, _TOTAL: step.probability / step.prior}.items():
                for scope in scopes:
                    self._factors.add((scope, name), factor * step.channels, step.channels)
        for index in free:
            prior, passes = sum(self._origins[index].priors), self._passes[index]
            for scope in _scopes(self._keys[index]):
                self._ours.add(scope, prior * passes, passes)
                if index in matched:
                    self._conversion.add(scope, matched[index].prior, prior)

    def _extrapolate(self, index: int) -> tuple[str, list[float]]:
        origin = self._origins[index]
        scopes = site, role, kind = _scopes(self._keys[index])
        if self._theirs.first(kind) is None:
            return "unknown_kind", origin.priors
        scale = self._conversion.first(*scopes)
        if scale is None:
            shared = kind if self._theirs.first(role) is None else role
            scale = (self._theirs.first(shared) or 1.0) / (self._ours.first(shared) or 1.0)
        is_new = self._factors.first((site, _TOTAL)) is None
        rates = []
        for name, prior in zip(pauli_names(origin), origin.priors, strict=True):
            factor = self._factors.first(*((s, n) for s in scopes for n in (name, _TOTAL)))
            if is_new:
                factor = (factor or 1.0) * self._draw(site, "site")
                factor *= self._draw((site, name), "site_pauli")
            rates.append(prior * scale * (factor or 0.0))
        return "new_site" if is_new else "site", rates

    def _draw(self, key: Hashable, level: str) -> float:
        """A log-normal factor of mean one, the same whenever the key comes back."""
        if self._rng is None:
            return 1.0
        if key not in self._draws:
            spread = self._spreads[level]
            self._draws[key] = float(self._rng.lognormal(-(spread**2) / 2, spread))
        return self._draws[key]

    def _share_ties(self, free: list[int], source: dict[int, str]) -> None:
        ties = defaultdict(list)
        for index in free:
            if (tie := self._origins[index].kind.tie) is not None:
                ties[tie, len(self._rates[index])].append(index)
        for members in ties.values():
            best = min(SOURCES.index(source[index]) for index in members)
            rates = [self._rates[k] for k in members if source[k] == SOURCES[best]]
            for index in members if SOURCES[best] != "unknown_kind" else ():
                self._rates[index], source[index] = np.mean(rates, axis=0).tolist(), SOURCES[best]

    def text(self) -> str:
        """The circuit at full precision."""
        return "".join(f"{line}\n" for line in self._lines(self._template.root))

    def _lines(self, block: Block) -> Iterator[str]:
        for node in block.nodes:
            if isinstance(node, str):
                yield node
            elif isinstance(node, Block):
                yield f"{head('REPEAT', node.tag)} {node.repeat} {{"
                yield from (f"    {line}" for line in self._lines(node))
                yield "}"
            elif all(self._rates[k] == self._origins[k].priors for k in node.origins):
                yield node.text
            else:
                yield from (
                    noise_line(self._origins[k], self._rates[k], node.link) for k in node.origins
                )


def _passes(block: Block, times: int) -> Iterator[tuple[int, int]]:
    for node in block.nodes:
        if isinstance(node, Noise):
            yield from ((index, times) for index in node.origins)
        elif isinstance(node, Block):
            yield from _passes(node, times * node.repeat)


def _is_free(origin: Origin) -> bool:
    total = sum(origin.priors)
    return total > 0 and not origin.kind.fixed and _load(origin, origin.priors) <= 0.5 + 1e-9


def _load(origin: Origin, rates: list[float]) -> float:
    """The largest chance that the channel flips a parity, or a bound on it where that is small."""
    if sum(rates) <= _HIGHEST_LOAD or origin.link_tags:
        return sum(rates) if sum(rates) <= _HIGHEST_LOAD else max(rates)
    return max(
        sum(p for p, slot in zip(rates, origin.slots, strict=True) if (slot & mask).bit_count() % 2)
        for mask in range(1 << origin.rank)
    )


def _step_rates(origin: Origin, step: Step) -> list[float]:
    """A Pauli that the circuit rules out stays at zero; one that the device lacks is scaled."""
    pairs = list(zip(pauli_names(origin), origin.priors, strict=True))
    common = [(step.paulis[name], prior) for name, prior in pairs if prior and name in step.paulis]
    scale = sum(p for p, _ in common) / sum(p for _, p in common) if common else 1.0
    return [step.paulis.get(name, prior * scale) if prior else 0.0 for name, prior in pairs]


def _turned(step: Step) -> Step:
    """The same step of a coupler, with its qubits named the other way round."""
    paulis, priors = ({k[::-1]: v for k, v in x.items()} for x in (step.paulis, step.pauli_prior))
    key = step.key._replace(qubits=step.key.qubits[::-1])
    return replace(step, key=key, paulis=paulis, pauli_prior=priors)
