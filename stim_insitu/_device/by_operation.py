"""A device's rates on a circuit that writes its noise with other instructions or tags.

Each gate, measurement, reset and idle period takes the whole error that the device has for that
operation on those qubits, or else its mean on like qubits. The circuit's priors say only how that
is shared among its channels.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from stim_insitu._device.operations import OperationMean, OperationSite
from stim_insitu._device.text_channels import Occasion, Part, TextChannels, effects
from stim_insitu._model.names import operation_name
from stim_insitu._model.sites import Place

# Stands for all of a qubit's idling in a round.
_ROUND: Part = ("idle", "round", 1)
# If more of its operations are written in other ways, a circuit has another noise model, and the
# rest are alike by chance. Another basis or round count changes only those at the two ends.
_MOST_FOREIGN = 0.25


class ByOperation:
    """The rates of the channels whose operation the device has in another form.

    Args:
        scatter: Gives the factor on a new site, from a key and a spread of log rates.

    Attributes:
        rates: For each such channel, its source and the probability of each fault.
        lumps_idling: Only one of the two has channels for idling during readout. The other must
            write a round's idling at once, so each qubit's total in a round is what is matched.
        left_out: The device's operations that no channel of the circuit can take.
    """

    def __init__(
        self,
        sites: Sequence[OperationSite],
        means: Sequence[OperationMean],
        text: TextChannels,
        scatter: Callable[[Hashable, float], float],
    ) -> None:
        self._text, self._scatter = text, scatter
        occasions = [each for each in text.occasions if each.origins] if sites else []
        self.lumps_idling = _is_lumped(
            {(site.phase, site.is_data) for site in sites if site.operation == "idle"},
            {(o.part[1], text.is_data(o.qubits[0])) for o in occasions if o.part[0] == "idle"},
        )
        self._sites: dict[Part, dict[tuple[Place, ...], OperationSite]] = defaultdict(dict)
        for site in [*sites, *(_idling_in_a_round(sites) if self.lumps_idling else ())]:
            self._sites[site.part][site.qubits] = site
        self._mean = cache(self._mean_of)
        self._idle_priors: dict[tuple[Place, ...], float] = defaultdict(float)
        for each in occasions:
            if self._part(each) == _ROUND:
                self._idle_priors[each.qubits] += each.times * self._prior(each)

        forms = {(mean.operation, mean.phase): mean.forms for mean in means}
        self.rates: dict[int, tuple[str, list[float]]] = {}
        foreign = [
            each
            for each in occasions
            if self._part(each) == _ROUND or each.form not in forms.get(each.part[:2], ())
        ]
        if sum(each.times for each in foreign) > _MOST_FOREIGN * sum(o.times for o in occasions):
            foreign = occasions
        for each in foreign:
            self.rates.update(self._rates_of(each))
        self.left_out = self._left_out(sites, occasions) if self.rates else []

    def _left_out(self, sites: Sequence[OperationSite], occasions: list[Occasion]) -> list[str]:
        taken = Counter[Part]()
        for each in occasions:
            taken[each.part] += each.times
        lacking = dict.fromkeys(s.part for s in sites if s.probability and s.part not in taken)
        # A reset undoes what a measurement did to its qubit's state.
        if 2 * taken["reset", "", 1] >= taken["measurement", "", 1]:
            lacking.pop(("measurement", "after", 1), None)
        return [
            operation_name(*part[:2])
            for part in lacking
            if not (self.lumps_idling and part[0] == "idle")
        ]

    def _part(self, occasion: Occasion) -> Part:
        return _ROUND if self.lumps_idling and occasion.part[0] == "idle" else occasion.part

    def _prior(self, occasion: Occasion) -> float:
        return sum(sum(self._text.origins[index].priors) for index in occasion.origins)

    def _rates_of(self, occasion: Occasion) -> Iterator[tuple[int, tuple[str, list[float]]]]:
        part, qubits, origins = self._part(occasion), occasion.qubits, self._text.origins
        if part not in self._sites:
            # The device's measurements were fitted without it, and so hold their whole error.
            if part[1] == "after" and ("measurement", "", part[2]) in self._sites:
                for index in occasion.origins:
                    yield index, ("absent", [0.0] * len(origins[index].priors))
            return
        known, is_data = self._sites[part], self._text.is_data(qubits[0]) if qubits else False
        source, site, scale = "operation", known.get(qubits), 1.0
        if site is None and (site := known.get(qubits[::-1])) is not None:
            site = _reversed(site)
        if site is None or (part == _ROUND and site.is_data != is_data):
            site, spread = self._mean(part, is_data if len(qubits) == 1 else None)
            source, scale = "operation_mean", self._scatter((part, frozenset(qubits)), spread)
        if part == _ROUND:
            scale *= self._text.rounds * self._prior(occasion) / self._idle_priors[qubits]

        names = {index: effects(occasion, origins[index]) for index in occasion.origins}
        priors: dict[str | None, float] = defaultdict(float)
        for index, each in names.items():
            for name, prior in zip(each, origins[index].priors, strict=True):
                priors[name] += prior
        factors = _factors(site, occasion, priors)
        for index, each in names.items():
            pairs = zip(each, origins[index].priors, strict=True)
            yield index, (source, [scale * factors.get(name, 0.0) * p for name, p in pairs])

    def _mean_of(self, part: Part, is_data: bool | None) -> tuple[OperationSite, float]:
        """The mean of the sites on data qubits, or on others, and the spread of their log rates."""
        sites = list(self._sites[part].values())
        sites = [site for site in sites if site.stderr is not None] or sites
        alike = [site for site in sites if site.is_data == is_data]
        if part == _ROUND and not alike:
            return replace(sites[0], paulis={}), 0.0
        sites = alike or sites
        paulis: dict[str, float] = defaultdict(float)
        total = sum(site.count for site in sites)
        for site in sites:
            for name, p in site.paulis.items():
                paulis[name] += p * site.count / total
        logs = np.log([site.probability for site in sites if site.probability] or [1.0])
        basis = Counter(site.basis for site in sites).most_common(1)[0][0]
        return replace(sites[0], paulis=dict(paulis), basis=basis), float(logs.std())


def _factors(
    site: OperationSite, occasion: Occasion, priors: dict[str | None, float]
) -> dict[str | None, float]:
    """For each effect, the factor that takes its prior to the device's rate."""
    stated = {name: prior for name, prior in priors.items() if name and prior}
    # Harmless faults keep their ratio to the flips. The Paulis after one two-qubit gate say nothing
    # of those after another.
    if "flip" in priors or (len(site.qubits) == 2 and site.basis != occasion.basis):
        return dict.fromkeys(priors, site.probability / sum(stated.values()) if stated else 1.0)
    rates = dict(site.paulis)
    if "Y" not in stated:
        rates |= {name: rates.get(name, 0.0) + rates.get("Y", 0.0) for name in "XZ"}
    return {name: rates.get(name, 0.0) / prior for name, prior in stated.items()}


def _reversed(site: OperationSite) -> OperationSite:
    paulis = {name if name == "flip" else name[::-1]: p for name, p in site.paulis.items()}
    # Only a gate with the same axis on both qubits is the same gate either way round.
    return replace(site, paulis=paulis, basis=site.basis if site.basis == "Z" else "")


def _is_lumped(*both: set[tuple[str, bool]]) -> bool:
    """From each side's phases of idling, each with whether a data qubit has it."""
    reads_out = [any(phase == "readout" for phase, _ in each) for each in both]
    return sum(reads_out) == 1 and ("", True) in both[reads_out.index(False)]


def _idling_in_a_round(sites: Sequence[OperationSite]) -> Iterator[OperationSite]:
    """For each qubit, the sum of its idling over a round. That is zero if it never idles."""
    totals: dict[tuple[Place, ...], OperationSite] = {}
    for site in sites:
        if len(site.qubits) == 1 and site.qubits not in totals:
            totals[site.qubits] = replace(site, operation="idle", phase="round", count=1, paulis={})
        if site.operation == "idle":
            paulis = totals[site.qubits].paulis
            for name, p in site.paulis.items():
                paulis[name] = paulis.get(name, 0.0) + p * site.per_round
    yield from totals.values()
