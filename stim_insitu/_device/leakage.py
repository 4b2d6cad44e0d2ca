"""A device's leakage: each qubit's chain, learned from fits and put on another circuit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import stim

from stim_insitu._base.arrays import Array, Floats, sum_by
from stim_insitu._device.learn import solved
from stim_insitu._estimate.estimate import root_mean_square
from stim_insitu._estimate.leakage.chains import Chains
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._estimate.leakage.table import leans_on_prior
from stim_insitu._estimate.result import FitResult
from stim_insitu._leakage.circuit.text import leaky_text
from stim_insitu._leakage.operations import count_targets, read_operations
from stim_insitu._leakage.rates import (
    GATE,
    LEAK_COLUMNS,
    MEASUREMENT,
    NAMES,
    SEEPAGE,
    START,
    Leakage,
)
from stim_insitu._leakage.sweep import MEASURE_STEP
from stim_insitu._leakage.timeline import Timeline
from stim_insitu._model.sites import Place, qubit_places

# What happens to a qubit in most rounds, in the order of `Chains.group`.
ROLES = ("data", "measured", "reset")
# The rates that are given with errors: at the start, in a gate or measurement, and to return.
MEASURES = ("start", "leak", "return")
# A longer circuit's stand-ins are worked out with fewer passes of its loops, in a few seconds.
_MOST_TARGETS = 3_000_000


@dataclass(frozen=True)
class Measure:
    """A probability with its standard error."""

    probability: float
    stderr: float
    decided_by: str


@dataclass(frozen=True)
class LeakyQubit:
    """One qubit's leakage.

    Attributes:
        rates: Each probability of `Leakage`, by name.
        measures: Each of `MEASURES`. Unlike a population, they do not depend on a shot's length.
            Shots tell little of whether a qubit leaks in gates or in measurements, so `leak` is
            the mean over both.
        moves: Draws of the errors of `rates`, which only a device made from fits has.
        weight: How much it counts in the mean that a new qubit takes.
    """

    qubit: Place
    role: str
    rates: dict[str, float]
    measures: dict[str, Measure]
    moves: dict[str, Floats] = field(default_factory=dict, compare=False, repr=False)
    weight: float = 1.0


def learned_leakage(results: Sequence[FitResult]) -> list[LeakyQubit]:
    """The mean of each qubit over the fits that have leakage, which count by their shots."""
    found: dict[Place, list[tuple[int, LeakyQubit]]] = defaultdict(list)
    for result in results:
        estimate = solved(result)
        if estimate.leakage is not None:
            for each in _qubits_of(estimate.leakage, qubit_places(estimate.model.source)):
                found[each.qubit].append((result.shots, each))
    return [_mean(*zip(*entries, strict=True)) for entries in found.values()]


def _qubits_of(
    found: LeakageEstimate, places: dict[int, tuple[float, ...]]
) -> Iterator[LeakyQubit]:
    line, table = found.line, found.rates.table
    assert line is not None
    operations = np.maximum(np.diff(line.clock[line.starts]), 1)
    reads = sum_by(line.qubit, line.kind == MEASURE_STEP, line.num_qubits) / operations
    shares = np.zeros((len(table), len(MEASURES), len(NAMES)))
    shares[:, 0, START] = shares[:, 2, SEEPAGE] = 1
    shares[:, 1, GATE], shares[:, 1, MEASUREMENT] = 1 - reads, reads
    terms = shares * table[:, None]

    def errors(draws: Array) -> Floats:
        return root_mean_square((terms @ draws).reshape(-1, draws.shape[2])).reshape(len(table), -1)

    values, stderr = terms.sum(axis=2), errors(found.deviations)
    from_prior = errors(found.prior_deviations)
    by_prior = leans_on_prior(values, stderr, from_prior)
    chains = Chains(line, None)
    for q in np.flatnonzero(chains.used).tolist():
        verdicts = ["prior" if each else "data" for each in by_prior[q]]
        measures = map(Measure, values[q].tolist(), stderr[q].tolist(), verdicts)
        yield LeakyQubit(
            places.get(q, q),
            ROLES[chains.group[q]],
            dict(zip(NAMES, table[q].tolist(), strict=True)),
            dict(zip(MEASURES, measures, strict=True)),
            dict(zip(NAMES, table[q, :, None] * found.deviations[q], strict=True)),
        )


def _mean(shots: Sequence[int], qubits: Sequence[LeakyQubit]) -> LeakyQubit:
    """Errors are added as if fully correlated, as those of the steps are."""

    def mean(values: Iterator[float]) -> float:
        return float(np.average(list(values), weights=shots))

    def measure(each: list[Measure]) -> Measure:
        verdict = "data" if any(m.decided_by == "data" for m in each) else "prior"
        return Measure(mean(m.probability for m in each), mean(m.stderr for m in each), verdict)

    draws = min(len(q.moves["gate"]) for q in qubits)
    moves = np.average([[q.moves[name][:draws] for name in NAMES] for q in qubits], 0, shots)
    return LeakyQubit(
        qubits[0].qubit,
        qubits[0].role,
        {name: mean(q.rates[name] for q in qubits) for name in NAMES},
        {name: measure([q.measures[name] for q in qubits]) for name in MEASURES},
        dict(zip(NAMES, moves, strict=True)),
    )


class LeakageTransfer:
    """A device's leakage on the qubits of a circuit that has none.

    A qubit that the device lacks takes the mean of those in its role. With `rng`, its chances to
    leak are scattered about that mean as the role's are, log-normally.

    Attributes:
        chains: The circuit's, which save time when another device is put on it.
        known, new: The numbers of the circuit's qubits that the device has, and lacks.
    """

    def __init__(
        self,
        qubits: Sequence[LeakyQubit],
        circuit: stim.Circuit,
        rng: np.random.Generator | None,
        chains: Chains | None = None,
    ) -> None:
        self.chains = chains = Chains(_timeline(circuit), None) if chains is None else chains
        places, weights = qubit_places(circuit), np.array([each.weight for each in qubits])
        rows = np.array([[each.rates[name] for name in NAMES] for each in qubits])
        index = {each.qubit: k for k, each in enumerate(qubits)}
        roles = np.array([ROLES.index(each.role) for each in qubits])
        logs = np.log([max(each.measures["leak"].probability, 1e-12) for each in qubits])
        table, self.known, self.new = Leakage.of(circuit.num_qubits).table.copy(), 0, 0
        for q in np.flatnonzero(chains.used).tolist():
            if (place := places.get(q, q)) in index:
                table[q], self.known = rows[index[place]], self.known + 1
                continue
            alike = roles == chains.group[q]
            alike |= not alike.any()
            table[q], self.new = np.average(rows[alike], 0, weights[alike]), self.new + 1
            if rng is not None:
                spread = logs[alike].std()
                table[q, LEAK_COLUMNS] *= rng.lognormal(-(spread**2) / 2, spread)
        self.leakage = Leakage(np.minimum(table, 1))

    def added_to(self, text: str) -> str:
        """The text of a circuit on the same qubits, with the leakage."""
        circuit = stim.Circuit(text)
        return leaky_text(circuit, self.leakage, _timeline(circuit))


def _timeline(circuit: stim.Circuit) -> Timeline:
    """The circuit's timeline, with its loops cut short if they are very long."""
    short, passes = circuit, 1 << 16
    while passes > 64 and count_targets(read_operations(short)) > _MOST_TARGETS:
        passes //= 2
        short = _with_most_passes(circuit, passes)
    return Timeline(short)


def _with_most_passes(circuit: stim.Circuit, passes: int) -> stim.Circuit:
    result = stim.Circuit()
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            body = _with_most_passes(item.body_copy(), passes)
            result.append(stim.CircuitRepeatBlock(min(item.repeat_count, passes), body))
        else:
            result.append(item)
    return result
