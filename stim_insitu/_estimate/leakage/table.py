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
_DECIDERS = ("decided_by", "lifetime_decided_by")
# A lifetime is measured if its error is below this share of it, and if a shot is long enough to
# see episodes end: at so many times a shot's rounds, fewer than a fifth of them do.
_WIDEST_LIFETIME_ERROR, _LONGEST_LIFETIME = 0.5, 5


def leakage_table(found: LeakageEstimate | None, places: Mapping[int, Sequence[float]]) -> Table:
    """A row for each qubit that leaks, the worst first. `places` has their coordinates."""
    if found is None or found.line is None:
        return Table(
            {name: np.zeros(0) for name in ("qubit", "coordinates", *_NUMBERS, *_DECIDERS)}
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
    lifetime_stderr = error(summary.lifetime, lifetime, found.deviations)
    numbers = population, stderr, lifetime, lifetime_stderr
    is_measured = lifetime_stderr < _WIDEST_LIFETIME_ERROR * lifetime
    is_measured &= lifetime < _LONGEST_LIFETIME * line.num_rounds
    return Table(
        {
            "qubit": qubits,
            "coordinates": [list(places.get(qubit, ())) for qubit in qubits.tolist()],
            **{name: values[qubits] for name, values in zip(_NUMBERS, numbers, strict=True)},
            "decided_by": np.where(by_prior, "prior", "data")[qubits],
            "lifetime_decided_by": np.where(is_measured, "data", "prior")[qubits],
        }
    )


def sentences(table: Table) -> Iterator[str]:
    """One for each of the worst qubits. It states a lifetime only if the shots measure it."""
    for row in table.take(slice(_NAMED_QUBITS)):
        place = ", ".join(f"{x:g}" for x in row["coordinates"])
        lasts = ". These shots do not fix for how long"
        if row["lifetime_decided_by"] == "data":
            lasts = f", for about {float(format(row['lifetime'], '.2g')):g} rounds"
        guessed = " (mostly by the prior)" if row["decided_by"] == "prior" else ""
        yield (
            f"Qubit {row['qubit']}{f' at ({place})' if place else ''} is leaked "
            f"{100 * row['population']:.2g}% ± {100 * row['stderr']:.2g}% of the time"
            f"{guessed}{lasts}."
        )
