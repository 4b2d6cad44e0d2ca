"""The table of a fit's leakage, and its sentences."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._base.table import Table
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._leakage import summary
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline

_NUMBERS = ("population", "stderr", "lifetime", "lifetime_stderr")
_SMALL_STEP = 0.01  # Of a draw, to take a derivative along it.
# Each draw is a pass over the circuit's steps. So many steps take about a second.
_MOST_STEPS, _FEWEST_DRAWS = 20_000_000, 8
_NAMED_QUBITS = 3


def leakage_table(found: LeakageEstimate | None, places: Mapping[int, Sequence[float]]) -> Table:
    """A row for each qubit that leaks, the worst first. `places` has their coordinates."""
    if found is None or found.line is None:
        return Table(
            {name: np.zeros(0) for name in ("qubit", "coordinates", *_NUMBERS, "decided_by")}
        )
    line = found.line
    draws = max(_MOST_STEPS // len(line), _FEWEST_DRAWS)

    def error(
        of: Callable[[Timeline, Leakage], Floats], value: Floats, deviations: Array
    ) -> Floats:
        moves = np.moveaxis(deviations, -1, 0)[:draws].astype(np.float64)
        with np.errstate(invalid="ignore"):
            changes = [of(line, found.moved(_SMALL_STEP * move)) - value for move in moves]
        return np.asarray(np.sqrt(np.mean(np.square(changes), axis=0)) / _SMALL_STEP)

    population, lifetime = (of(line, found.rates) for of in (summary.population, summary.lifetime))
    stderr = error(summary.population, population, found.deviations)
    from_prior = error(summary.population, population, found.prior_deviations)
    by_prior = (2 * from_prior**2 > stderr**2) & (from_prior > population / 5)
    qubits = np.argsort(-population, kind="stable")[: int((population > 0).sum())]
    numbers = population, stderr, lifetime, error(summary.lifetime, lifetime, found.deviations)
    return Table(
        {
            "qubit": qubits,
            "coordinates": [list(places.get(qubit, ())) for qubit in qubits.tolist()],
            **{name: values[qubits] for name, values in zip(_NUMBERS, numbers, strict=True)},
            "decided_by": np.where(by_prior, "prior", "data")[qubits],
        }
    )


def sentences(table: Table) -> Iterator[str]:
    """One for each of the worst qubits."""
    for row in table.take(slice(_NAMED_QUBITS)):
        place = ", ".join(f"{x:g}" for x in row["coordinates"])
        lasts = f"about {row['lifetime']:.2g} rounds" if row["lifetime"] < 100 else "good"
        yield (
            f"Qubit {row['qubit']}{f' at ({place})' if place else ''} is leaked "
            f"{100 * row['population']:.2g}% ± {100 * row['stderr']:.2g}% of the time, for {lasts}."
        )
