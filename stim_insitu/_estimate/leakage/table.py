"""The table of a fit's leakage, and its sentences."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Array, Bools, Floats, sum_by
from stim_insitu._base.table import Table, point_name
from stim_insitu._estimate.estimate import root_mean_square
from stim_insitu._estimate.leakage.estimate import LeakageEstimate
from stim_insitu._leakage import summary
from stim_insitu._leakage.rates import GATE, MEASUREMENT, SPREAD, Leakage
from stim_insitu._leakage.sweep import MEASURE_STEP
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


def leans_on_prior(values: Array, stderr: Array, from_prior: Array) -> Bools:
    """Whether the prior leaves most of a figure's error, and that is not slight."""
    return np.asarray((2 * from_prior**2 > stderr**2) & (from_prior > values / 5))


def mean_chance_to_leak(found: LeakageEstimate) -> dict[str, Any]:
    """A row of rates: the chance to leak in a measurement or a gate, over the `count` of those."""
    line, table = found.line, found.rates.table
    assert line is not None
    counted = np.diff(line.clock) * ~summary.stands_for_reloading(line, found.rates)
    place = line.qubit * table.shape[1] + np.where(line.kind == MEASURE_STEP, MEASUREMENT, GATE)
    terms = sum_by(place, counted, table.size) * table.ravel() / max(counted.sum(), 1)
    stderr, from_prior = (
        root_mean_square(terms[None] @ draws.reshape(table.size, -1))[0]
        for draws in (found.deviations, found.prior_deviations)
    )
    return {
        "count": int(counted.sum()),
        "probability": terms.sum(),
        "stderr": stderr,
        "decided_by": "prior" if leans_on_prior(terms.sum(), stderr, from_prior) else "data",
        "identifiable": False,
        "prior": np.nan,
    }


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
    by_prior = leans_on_prior(population, stderr, from_prior)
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
            **{name: values[qubits] for name, values in _spread_columns(found).items()},
        }
    )


def _spread_columns(found: LeakageEstimate) -> dict[str, Array]:
    """Each qubit's chance to leak a partner in a gate, if spreading was fitted."""
    spread = found.rates["spread"]
    if not spread.any():
        return {}
    stderr, from_prior = (
        spread * root_mean_square(draws[:, SPREAD])
        for draws in (found.deviations, found.prior_deviations)
    )
    by_prior = leans_on_prior(spread, stderr, from_prior) | (spread == 0)
    return {
        "spread": spread,
        "spread_stderr": stderr,
        "spread_decided_by": np.where(by_prior, "prior", "data"),
    }


def sentences(table: Table) -> Iterator[str]:
    """One for each of the worst qubits. It states a lifetime only if the shots measure it."""
    for row in table.take(slice(_NAMED_QUBITS)):
        place = f" at {point_name(row['coordinates'])}" if row["coordinates"] else ""
        lasts = ". These shots do not fix for how long"
        if row["lifetime_decided_by"] == "data":
            lasts = f", for about {float(format(row['lifetime'], '.2g')):g} rounds"
        guessed = " (mostly by the prior)" if row["decided_by"] == "prior" else ""
        yield (
            f"Qubit {row['qubit']}{place} is leaked "
            f"{100 * row['population']:.2g}% ± {100 * row['stderr']:.2g}% of the time"
            f"{guessed}{lasts}."
        )
