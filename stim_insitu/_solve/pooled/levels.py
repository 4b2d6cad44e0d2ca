"""The pooling levels: which faults share which effects on their log rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    label,
    offsets,
    ranges,
    shared_labels,
    sum_by,
)
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.leakage.chains import WAYS_TO_LEAK, Chains
from stim_insitu._estimate.moments import Matrix
from stim_insitu._model.model import Model
from stim_insitu._model.sites import shared_kinds, shared_sites


@dataclass(frozen=True)
class Level:
    """A level, and the log-normal prior on its spread: median `typical`, width `log_sigma`."""

    name: str
    typical: float
    log_sigma: float
    broad: bool = False  # Each of its effects spans many sites.
    few: bool = False  # It has so few effects that its spread follows an unusual one.
    of_leakage: bool = False


LEVELS = (
    Level("scale", 3.0, 0.01, broad=True, few=True),
    Level("instruction", 0.2, 0.7, broad=True, few=True),
    Level("kind", 0.2, 0.7, broad=True, few=True),
    Level("role", 0.1, 1.0, broad=True, few=True),
    Level("site", 0.4, 0.7),
    Level("step", 0.1, 1.0),
    Level("layer", 0.05, 1.5, broad=True),
    Level("channel", 0.1, 1.5),
    Level("trend", 0.03, 1.0, broad=True, few=True),
    Level("axis", 0.1, 1.0, broad=True, few=True),
    Level("kind_pauli", 0.1, 1.0, broad=True, few=True),
    Level("site_pauli", 0.25, 0.7),
    Level("leakage", 1.5, 0.01, broad=True, few=True, of_leakage=True),
    Level("leakage_group", 0.7, 0.3, broad=True, few=True, of_leakage=True),
    Level("leakage_qubit", 0.7, 0.5, of_leakage=True),
    Level("leakage_detail", 0.3, 0.5, of_leakage=True),
    # Preparation takes the blame for all that precedes the first round, so on hardware it is often
    # far from its prior. As one of the `role` level, it would loosen the roles of the rounds.
    Level("end_role", 0.1, 1.0, broad=True, few=True),
    Level("fault", 0.1, 1.0),
)
TYPICAL = np.array([level.typical for level in LEVELS])
_INDEX = {level.name: index for index, level in enumerate(LEVELS)}
_CHANNEL_LEVELS = 8  # So many of the first levels give each channel one effect.
_TREND_TERMS = 8  # These hold 93% of a random walk's variance. The `layer` level takes the rest.


class Effects:
    """The effects of every level. A fault's log rate is its prior's plus one from each level.

    All but the last level reach a fault through two *nodes*: its channel, and its site's Pauli.
    Each unknown of the leakage is a node too, and these are the last nodes.
    An effect of the last level belongs to one fault, and these come last, in the faults' order.

    Attributes:
        level: The level of each effect.
        nodes: Faults by nodes. The row of a fault that is not fitted is empty.
        ancestors: Nodes by shared effects.
        lumped: The lines of a DEM that share all their effects with others of their class.
        own: Whether each fault has an effect of its own.
        family: For each fault, a label shared by the faults of one role and Pauli.
    """

    def __init__(
        self, models: Sequence[Model], constraints: Constraints, chains: Sequence[Chains] = ()
    ) -> None:
        by_channel, pauli = _channel_labels(models), _pauli_labels(models)
        leader = _leaders(models, constraints)
        channel, pauli = constraints.channel[leader], pauli[leader]
        free = constraints.free
        shaped = free & ~constraints.uniform
        kind, site = by_channel["kind"][channel], by_channel["site"][channel]
        _, first, channel_node = np.unique(channel[free], return_index=True, return_inverse=True)
        node_channel = channel[free][first]
        pauli_node = label(site[shaped], pauli[shaped])
        first = np.flatnonzero(shaped)[np.unique(pauli_node, return_index=True)[1]]
        of_channels = [
            _membership(label(by_channel[level.name][node_channel]))
            for level in LEVELS[:_CHANNEL_LEVELS]
        ]
        tied = sum_by(channel, constraints.tied, len(by_channel["kind"])) > 0
        of_channels.append(_trends(models, by_channel["instruction"], tied)[node_channel])
        axis = _axis_labels(models)[leader]
        groups = (
            label(kind[first], axis[first]),
            label(kind[first], pauli[first]),
            np.arange(len(first)),
        )
        of_paulis = [_membership(group) for group in groups]
        of_chains = [_membership(group) for group in _chain_labels(models, chains)]
        sizes = [block.shape[1] for block in of_channels + of_paulis + of_chains]
        self.num_shared = sum(sizes)
        self.level = np.repeat([*range(len(sizes)), _INDEX["fault"]], [*sizes, len(leader)])
        roles = np.flatnonzero(self.level == _INDEX["role"])
        at_ends = _end_roles(models, by_channel)[np.unique(by_channel["role"][node_channel])]
        self.level[roles[at_ends]] = _INDEX["end_role"]
        self.broad = np.array([level.broad for level in LEVELS])[self.level]
        self.of_leakage = np.array([level.of_leakage for level in LEVELS])[self.level]
        self.own = shaped & (np.bincount(leader)[leader] == 1)

        self.family = label(by_channel["role"][channel], pauli * shaped, free)
        together = np.bincount(leader)[leader] > 1
        self.lumped = np.flatnonzero(together & free & ~constraints.tied & _seen(models))

        self.num_chain_nodes = sum(map(len, chains))
        num_nodes = len(node_channel) + len(first) + self.num_chain_nodes
        self.nodes = _ones(
            np.append(np.flatnonzero(free), np.flatnonzero(shaped)),
            np.append(channel_node, len(node_channel) + pauli_node),
            (len(leader), num_nodes),
        )
        self.ancestors: Matrix = sparse.block_diag(
            [sparse.hstack(blocks) for blocks in (of_channels, of_paulis, of_chains)], format="csr"
        )
        # How many channels each effect reaches, which says whether it is local in time.
        reach = np.append(np.ones(len(node_channel)), np.bincount(pauli_node))
        reach = np.append(reach, np.full(self.num_chain_nodes, np.inf))
        self._of_chains = self.ancestors[num_nodes - self.num_chain_nodes :]
        self.reach: Floats = (self.ancestors != 0).T @ reach

    def __len__(self) -> int:
        return len(self.level)

    def log_factors(self, effects: Array) -> Array:
        """Each fault's total effect. Takes one set of effects, or one in each column."""
        shared = self.nodes @ (self.ancestors @ effects[: self.num_shared])
        return np.asarray(shared + effects[self.num_shared :])

    def chains(self, effects: Array) -> Array:
        """The same for the unknowns of the leakage."""
        return np.asarray(self._of_chains @ effects[: self.num_shared])

    def sums_of_chains(self, by_unknown: Floats) -> Floats:
        """The transpose of `chains`."""
        return np.append(self._of_chains.T @ by_unknown, np.zeros(len(self.own)))

    def sums(self, by_fault: Floats) -> Floats:
        """The transpose of `log_factors`: each effect's sum of a value over its faults."""
        return np.append(self.ancestors.T @ (self.nodes.T @ by_fault), by_fault)

    def variances(self, spreads: Floats) -> Floats:
        """The prior variance of each effect."""
        result = np.asarray((spreads**2)[self.level])
        result[self.num_shared :] *= self.own
        return result


def _seen(models: Sequence[Model]) -> Array:
    return np.concatenate([model.class_of_fault >= 0 for model in models])


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Matrix:
    return sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape)


def _membership(group: Ints) -> Matrix:
    """Members by groups. Group -1 has no column."""
    return _ones(
        np.flatnonzero(group >= 0), group[group >= 0], (len(group), group.max(initial=-1) + 1)
    )


def _trends(models: Sequence[Model], instruction: Ints, tied: Bools) -> Matrix:
    """Channels by effects: for each model and instruction, a random walk over the layers.

    Term `k` is `cos(k pi t) / k` at the time `t` from 0 to 1, which is the walk's Karhunen-Loeve
    expansion. Folded models have none: their rounds get factors of their own.
    """
    layers = [model.channels.layer for model in models]
    time = np.concatenate([(layer + 0.5) / (layer.max(initial=0) + 1) for layer in layers])
    which = np.repeat(np.arange(len(models)), [len(layer) for layer in layers])
    walks = np.flatnonzero(np.array([model.fold is None for model in models])[which] & ~tied)
    group = label(which[walks], instruction[walks])
    moments = np.unique(label(group, np.concatenate(layers)[walks]), return_index=True)[1]
    terms = np.minimum(np.bincount(group[moments]) // 2, _TREND_TERMS)
    channel, k = np.repeat(walks, terms[group]), ranges(np.ones_like(group), terms[group])
    values = (np.cos(np.pi * k * time[channel]) / k).astype(np.float32)
    columns = np.repeat(offsets(terms)[group], terms[group]) + k - 1
    return sparse.csr_array((values, (channel, columns)), (len(time), terms.sum()))


def _end_roles(models: Sequence[Model], by_channel: dict[str, Ints]) -> Bools:
    """Whether each role is one that no site takes twice in a shot, while some others repeat."""
    which = np.repeat(np.arange(len(models)), [len(model.channels) for model in models])
    step = label(which, by_channel["step"])
    repeats = sum_by(by_channel["role"], np.bincount(step)[step] > 1, 0) > 0
    return np.asarray(~repeats & repeats.any())


def _chain_labels(models: Sequence[Model], chains: Sequence[Chains]) -> list[Ints]:
    """For each level of the leakage, the effect of each of its unknowns.

    They are shared by one probability of all qubits; by that of the qubits in one group; by a
    qubit's ways to leak; and by nothing else.
    """
    if not chains:
        return [np.zeros(0, np.int64)] * 4
    sources = [model.source if model.fold is None else model.fold.source for model in models]
    places = [source.get_final_qubit_coordinates() for source in sources]
    names = [
        [tuple(place.get(qubit, ())) or qubit for qubit in range(each.line.num_qubits)]
        for place, each in zip(places, chains, strict=True)
    ]
    unknowns = np.concatenate([np.full(c.line.num_qubits, len(c.names)) for c in chains])
    qubit = np.repeat(shared_labels(names, [np.arange(len(n)) for n in names]), unknowns)
    group = np.repeat(np.concatenate([each.group for each in chains]), unknowns)
    name = ranges(0 * unknowns, unknowns)
    return [name, label(name, group), np.where(name < WAYS_TO_LEAK, qubit, -1), label(name, qubit)]


def _pauli_labels(models: Sequence[Model]) -> Ints:
    return shared_labels([m.faults.paulis for m in models], [m.faults.pauli for m in models])


def _axis_labels(models: Sequence[Model]) -> Ints:
    """Faults of Xs alone share a label, as do those of Ys, those of Zs, and all the others."""
    axes = [[_axis(pauli) for pauli in model.faults.paulis] for model in models]
    return shared_labels(axes, [model.faults.pauli for model in models])


def _axis(pauli: str) -> str:
    letters = set(pauli) & set("XYZ")
    return letters.pop() if len(letters) == 1 else ""


def _channel_labels(models: Sequence[Model]) -> dict[str, Ints]:
    tables = [model.channels for model in models]
    kinds = [table.kind for table in tables]
    which = np.repeat(np.arange(len(models)), [len(table) for table in tables])
    kind, site = shared_kinds(models), shared_sites(models)
    role = shared_labels([t.role_names for t in tables], [t.role for t in tables])
    return {
        "scale": np.zeros_like(kind),
        "instruction": shared_labels([[k.instruction for k in t.kinds] for t in tables], kinds),
        "kind": kind,
        "role": role,
        "site": site,
        "step": label(site, role),
        "layer": label(which, kind, np.concatenate([table.layer for table in tables])),
        "channel": np.arange(len(kind)),
    }


def _leaders(models: Sequence[Model], constraints: Constraints) -> Ints:
    """The fault whose effects each takes: its tie's leader, or in a DEM its class's first line.

    The lines of a DEM that share a class and a tag thus keep their ratios.
    """
    leader, start = constraints.leader.copy(), 0
    for model in models:
        if model.lines:
            untied = np.flatnonzero(~constraints.tied[start : start + len(model.faults)])
            kind = model.channels.kind[model.faults.channel]
            group = label(kind[untied], model.class_of_fault[untied])
            leader[start + untied] = start + untied[np.unique(group, return_index=True)[1]][group]
        start += len(model.faults)
    return leader
