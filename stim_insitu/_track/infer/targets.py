"""What may change: the unknown factors, and the groups of them that may jump together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Floats, Ints, label
from stim_insitu._estimate.constraints import Constraints
from stim_insitu._estimate.estimate import Estimate
from stim_insitu._estimate.moments import Matrix
from stim_insitu._model.fold.fold import lowest_connected
from stim_insitu._model.model import Model
from stim_insitu._model.operations import OPERATIONS, operation_of_channels
from stim_insitu._model.rounds import detector_grid

# The parts of a device that wander, each at a speed of its own.
SPEEDS = ("level", "qubit", "site", "leakage")


def seen_loads(model: Model, probabilities: Floats) -> Floats:
    """Each channel's largest chance of flipping a parity of detectors.

    The shots do not fix the faults that flip none, and a fit may make those large.
    """
    return model.slots.load(probabilities * model.detectable)


class Target(NamedTuple):
    """Some unknowns that may jump by one factor.

    Attributes:
        kind: `device`, `operation` (on all qubits), `qubit` (all that acts on it), `gates` (all
            that acts on just these qubits), `site`, `leakage`, or in a DEM `detector`.
        where: Its qubits, or for `detector` a detector at that place. Empty for the whole chip.
    """

    kind: str
    where: tuple[int, ...]
    unknowns: tuple[int, ...]


class Targets:
    """There is an unknown factor for each site that is not fixed, and then for each leaky qubit.

    Sites that a tie joins share one.

    Attributes:
        of_site: Each site's unknown, or -1.
        leaky: The qubits whose leakage has one.
        site_channel: A channel of each site.
        of_fault: Each fault's unknown, or -1.
        loads: For each unknown, the largest chance that one of its channels flips a detector.
        operations: Those of each site's channels.
        all: The targets. Of several with the same unknowns, only the first is listed.
        members: Unknowns by targets.
        loadings: For each of `SPEEDS`, unknowns by the independent random walks that move them.
    """

    def __init__(self, estimate: Estimate, constraints: Constraints) -> None:
        model = estimate.model
        channels, site = model.channels, model.channels.site[model.faults.channel]
        self.site_channel: Ints = np.unique(channels.site, return_index=True)[1]
        first = lowest_connected(len(self.site_channel), site, site[constraints.leader])
        is_free = np.bincount(site, constraints.free, len(first)) > 0
        self.of_site: Ints = np.full(len(first), -1)
        self.of_site[is_free] = label(first[is_free]) if is_free.any() else []
        self.num_pauli = int(self.of_site.max()) + 1
        found = estimate.leakage
        self.leaky: Ints = np.zeros(0, np.int64) if found is None else found.rates.leaky_qubits
        self.size = self.num_pauli + len(self.leaky)
        self.of_fault: Ints = self.of_site[site]
        loads = np.zeros(self.size + 1)
        np.maximum.at(loads, self.of_site[channels.site], seen_loads(model, estimate.probabilities))
        self.loads: Floats = loads[:-1]
        self.operations: list[list[str]] = [[] for _ in first]
        for each, k in np.unique([channels.site, operation_of_channels(model)], axis=1).T.tolist():
            self.operations[each].append(OPERATIONS[k])

        groups: dict[tuple[str, tuple[int, ...], object], set[int]] = defaultdict(set)
        qubits_of = channels.qubits.take(self.site_channel).to_lists()
        for each in np.flatnonzero(is_free).tolist():
            unknown, qubits = int(self.of_site[each]), tuple(qubits_of[each])
            groups["site", qubits, unknown].add(unknown)
            for key in (*self.operations[each], channels.kind[self.site_channel[each]]):
                groups["operation", (), key].add(unknown)
            if qubits:
                groups["gates", tuple(sorted(qubits)), None].add(unknown)
            for qubit in qubits:
                groups["qubit", (qubit,), None].add(unknown)
        if model.template is None:
            for detector, unknown in _detector_places(estimate, self.of_fault):
                groups["detector", (detector,), None].add(unknown)
        pauli, leaks = tuple(range(self.num_pauli)), tuple(range(self.num_pauli, self.size))
        order = ("qubit", "site", "gates", "detector", "operation")
        keys = sorted(groups, key=lambda key: order.index(key[0]))
        local = [Target(*key[:2], tuple(sorted(groups[key]))) for key in keys]
        of_leaks = [
            Target("leakage", (qubit,), (unknown,))
            for qubit, unknown in zip(self.leaky.tolist(), leaks, strict=True)
        ]
        wide = [Target("device", (), pauli), Target("device", (), pauli + leaks)]
        distinct: dict[tuple[int, ...], Target] = {}
        for target in (*wide, *local, *of_leaks, Target("leakage", (), leaks)):
            distinct.setdefault(target.unknowns, target)
        self.all = [target for target in distinct.values() if target.unknowns]
        self.members = self._matrix([target.unknowns for target in self.all])
        places = [each.unknowns for each in local if each.kind in ("qubit", "detector")]
        singles: list[tuple[int, ...]] = [(k,) for k in range(self.size)]
        walks = [pauli], places, singles[: self.num_pauli], singles[self.num_pauli :]
        self.loadings = [self._matrix(each) for each in walks]

    def _matrix(self, columns: list[tuple[int, ...]]) -> Matrix:
        rows = np.array([unknown for column in columns for unknown in column], np.int64)
        of_entry = np.repeat(np.arange(len(columns)), list(map(len, columns)) or 0)
        return sparse.csr_array((np.ones(len(rows)), (rows, of_entry)), (self.size, len(columns)))


def _detector_places(estimate: Estimate, unknown_of_fault: Ints) -> list[list[int]]:
    """Pairs of the first detector at a place and an unknown that flips a detector there."""
    model, grid = estimate.model, detector_grid(estimate.model.source)
    place = np.arange(model.num_detectors) if grid is None else label(*grid[:, :-1].T)
    first = np.unique(place, return_index=True)[1][place]
    seen = np.flatnonzero(model.detectable & (unknown_of_fault >= 0))
    flipped = model.classes.take(model.class_of_fault[seen])
    pairs = [first[flipped.values], unknown_of_fault[seen][flipped.rows]]
    return np.unique(pairs, axis=1).T.tolist()  # type: ignore[no-any-return]
