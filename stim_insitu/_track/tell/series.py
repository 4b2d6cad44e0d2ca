"""Each site's rate and each qubit's leakage in every block: the fit's, times its factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stim_insitu._base.arrays import Array, Floats
from stim_insitu._base.json_text import plain_json
from stim_insitu._base.table import Table
from stim_insitu._estimate.moments import Matrix
from stim_insitu._track.infer.factors import positive
from stim_insitu._track.infer.targets import seen_loads
from stim_insitu._track.moved import ratio
from stim_insitu._track.tell.places import Places, files_of
from stim_insitu._track.tracker import Tracker

# The smoothing has not decided a factor if the error that it leaves is below this share of it.
_SLIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Series:
    """Some rates through time.

    Attributes:
        rows: What each is the rate of: the sites, and then the qubits that leak.
        values: By name, arrays of rows by blocks.
    """

    rows: Table
    values: dict[str, Array]
    num_sites: int

    @staticmethod
    def of(tracker: Tracker, places: Places) -> "Series":
        fit, targets = tracker.fit, tracker.response.targets
        sites = fit._fitted_sites
        leakage = fit.leakage.take(np.isin(fit.leakage["qubit"], targets.leaky))
        qubits = leakage["qubit"].astype(np.int64)
        leaks = [f"leakage of {places.names.qubit(qubit)}" for qubit in qubits.tolist()]
        rows = {
            "name": [*map(places.site, range(len(sites))), *leaks],
            "operation": [*map(" ".join, targets.operations), *["leakage"] * len(leaks)],
            **{name: [*sites[name], *[""] * len(leaks)] for name in ("instruction", "tag")},
            "qubits": [*sites["qubits"], *qubits[:, None].tolist()],
        }
        of_leaks = targets.num_pauli + np.searchsorted(targets.leaky, qubits)
        unknown = np.append(targets.of_site, of_leaks)
        mean, *errors = tracker.factors.of()
        mean = tracker.factors.above_zero(mean, errors[0], tracker.history.kept)
        factor, variance, from_prior = (
            np.vstack([each.T, np.full(len(each), fixed)])[unknown]
            for each, fixed in zip((mean, *errors), (1.0, 0.0, 0.0), strict=True)
        )
        factor_stderr = np.sqrt(variance)
        rate, error, verdict = (
            np.append(sites[ours], leakage[theirs])[:, None]
            for ours, theirs in (
                ("probability", "population"),
                ("stderr",) * 2,
                ("decided_by",) * 2,
            )
        )
        loads = seen_loads(fit._fitted.model, fit._fitted.probabilities)[targets.site_channel]
        load = np.append(loads, leakage["population"] / 2)[:, None]
        times = np.where(load < 0.5, ratio(load, factor), 1.0)
        probability = np.minimum(rate * times, 1)
        stderr = times * np.hypot(error, rate * factor_stderr / factor)
        reach = np.exp(1.96 * np.sqrt(np.log1p((stderr / probability.clip(1e-30)) ** 2)))
        is_smoothed = (2 * from_prior * rate**2 > stderr**2) & (
            from_prior > (_SLIGHT * factor) ** 2
        )
        values = {
            "probability": probability,
            "stderr": stderr,
            "low": probability / reach,
            "high": np.minimum(probability * reach, 1),
            "decided_by": np.where(is_smoothed & (verdict == "data"), "prior", verdict),
            "factor": factor,
            "factor_stderr": factor_stderr,
        }
        return Series(Table(rows), values, len(sites))

    def table(self, blocks: Table) -> Table:
        """A row for each rate in each block."""
        row, block = np.divmod(np.arange(len(self.rows) * len(blocks)), len(blocks))
        what, when = self.rows.take(row), blocks.take(block)
        return Table(
            {
                **{name: what[name] for name in what.columns},
                "block": block,
                **{name: when[name] for name in ("first_shot", "last_shot", "file")},
                **{name: each.ravel() for name, each in self.values.items()},
            }
        )

    def to_json(self) -> dict[str, list[dict[str, Any]]]:
        records = [
            {**row, **{name: plain_json(each[k]) for name, each in self.values.items()}}
            for k, row in enumerate(self.rows)
        ]
        for record in records[self.num_sites :]:
            del record["operation"], record["instruction"], record["tag"]
            record.update(qubit=record.pop("qubits")[0], population=record.pop("probability"))
        return {"sites": records[: self.num_sites], "leakage": records[self.num_sites :]}


def block_table(tracker: Tracker) -> Table:
    """Each block, with the mean factor of the sites, each weighted by the events that it makes."""
    history, response = tracker.history, tracker.response
    first, last = history.edges[:-1], history.edges[1:] - 1
    level: Floats = np.ones(len(first))
    variance: Floats = np.zeros(len(first))
    if (total := response.events.sum()) > 0:
        mean, variances, _ = tracker.factors.of(Matrix(response.events[None] / total))
        level, variance = positive(mean, variances)[:, 0], variances[:, 0]
    return Table(
        {
            "first_shot": first,
            "last_shot": last,
            "file": ["".join(files_of(history, shot, shot)) for shot in first.tolist()],
            "shots": history.kept.astype(np.int64),
            "events": np.array([block.events / block.shots for block in history.blocks]),
            "level": level,
            "stderr": np.sqrt(variance),
        }
    )
