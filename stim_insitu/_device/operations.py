"""A device's rates by operation, which hold however a circuit writes or tags its noise."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stim_insitu._base.arrays import Floats, Ints, number, sum_by
from stim_insitu._device.learn import GroupMeans, Uses
from stim_insitu._device.text_channels import Form, Part, effects
from stim_insitu._model.sites import Place


@dataclass(frozen=True)
class OperationSite:
    """The mean error of one operation on some qubits, over the `count` of them in a shot.

    Attributes:
        basis: For a two-qubit gate, the axis on its second qubit: X for `CX`.
        is_data: Whether its first qubit is a data qubit.
        per_round: How often it runs in a round.
        paulis: The probability of each of its `effects`.
        moves: Draws of their errors, which only a device made from fits has.
    """

    operation: str
    phase: str
    qubits: tuple[Place, ...]
    basis: str
    is_data: bool
    count: float
    per_round: float
    stderr: float | None
    decided_by: str
    paulis: dict[str, float]
    moves: dict[str, Floats] = field(default_factory=dict, compare=False, repr=False)

    @property
    def part(self) -> Part:
        return self.operation, self.phase, len(self.qubits)

    @property
    def probability(self) -> float:
        return sum(self.paulis.values())


@dataclass(frozen=True)
class OperationMean:
    """The mean of an operation's sites, and the `forms` in which its noise was written."""

    operation: str
    phase: str
    probability: float
    stderr: float | None
    decided_by: str
    forms: frozenset[Form]


def learned_operations(fits: Sequence[Uses]) -> tuple[list[OperationSite], list[OperationMean]]:
    """The operations of fitted circuits, which count by their shots."""
    occasions = [(k, each) for k, fit in enumerate(fits) for each in fit.text.occasions]
    keys, site_of = number((each.part, each.qubits) for _, each in occasions)
    counts, example = np.zeros((len(fits), len(keys))), {}
    # An entry is one effect at one site.
    entries: dict[tuple[int, str], int] = {}
    entry_of = [np.full((len(fit.text.origins), 15), -1) for fit in fits]
    forms: dict[tuple[str, str], set[Form]] = defaultdict(set)
    for (k, each), site in zip(occasions, site_of.tolist(), strict=True):
        counts[k, site] += each.times
        example[site] = each.basis, fits[k].text.is_data(each.qubits[0]) if each.qubits else False
        forms[each.part[:2]].add(each.form)
        for index in each.origins:
            for position, name in enumerate(effects(each, fits[k].text.origins[index])):
                if name is not None:
                    entry_of[k][index, position] = entries.setdefault((site, name), len(entries))
    if not entries:
        return [], []

    def entry_of_faults(fit: Uses, table: Ints) -> Ints:
        position = fit.estimate.model.faults.position[fit.fault]
        return np.asarray(table[fit.origin, np.minimum(position, 14)])  # Chains have no entries.

    entry = np.concatenate(list(map(entry_of_faults, fits, entry_of)))
    site_of_entry = np.array([site for site, _ in entries])
    site_of_fault = np.append(site_of_entry, -1)[entry]
    parts, part_of_site = number(part[:2] for part, _ in keys)
    by_entry = GroupMeans(fits, entry, site_of_entry, counts)
    by_site = GroupMeans(fits, site_of_fault, np.arange(len(keys)), counts)
    # A site that only dead detectors see has no rate, and stays out of a mean that has others.
    others = sum_by(part_of_site, ~by_site.saturated, len(parts))[part_of_site]
    counted = ~by_site.saturated | (others == 0)
    by_part = GroupMeans(
        fits,
        np.append(np.where(counted, part_of_site, -1), -1)[site_of_fault],
        np.arange(len(parts)),
        np.array([sum_by(part_of_site, row * counted, len(parts)) for row in counts]),
    )
    shots = np.array([fit.shots for fit in fits], np.float64)
    rounds = (shots * [fit.text.rounds for fit in fits]) @ (counts > 0)
    per_round, count = (shots @ counts / rounds).tolist(), counts.sum(axis=0).tolist()
    sites = [
        OperationSite(
            *(*part[:2], qubits, *example[k], count[k], per_round[k]),
            *(by_site.error(k), by_site.decided_by(k), {}),
        )
        for k, (part, qubits) in enumerate(keys)
    ]
    for (site, name), mean, moves in zip(entries, by_entry.mean, by_entry.moves, strict=True):
        sites[site].paulis[name], sites[site].moves[name] = float(mean), moves
    means = [
        OperationMean(
            *(*part, float(by_part.mean[k]), by_part.error(k), by_part.decided_by(k)),
            frozenset(filter(None, forms[part])),
        )
        for k, part in enumerate(parts)
    ]
    return sites, means
