"""The jumps as changes: what, by what factor, from which shot to which.

A jump adds to a factor. A change is the ratio of the target's rates just after its edge to those
just before, and so includes what other jumps at that edge did to the same sites.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats, sum_by
from stim_insitu._base.table import Table
from stim_insitu._estimate.moments import Matrix
from stim_insitu._leakage.rates import GATE
from stim_insitu._track.infer.search import Jump, Search
from stim_insitu._track.moved import ratio
from stim_insitu._track.record.slices import Edge
from stim_insitu._track.settings import SETTINGS
from stim_insitu._track.tell.places import Places, file_indices, files_of, in_files
from stim_insitu._track.tracker import Tracker

_COLUMNS = (
    *("name", "kind", "qubits", "coordinates", "detectors", "factor", "low", "high"),
    *("first_shot", "last_shot", "files", "file_indices", "first_shot_range", "last_shot_range"),
    *("ongoing", "saturated", "sigmas", "alternatives"),
)
_NUMBERS = ("factor", "low", "high", "first_shot", "last_shot", "ongoing", "saturated", "sigmas")
_MOST_ALTERNATIVES, _GRID, _HIDDEN_BLOCKS = 3, 64, 4
# A smaller step is that of a channel which was always so noisy.
_LEAST_SATURATING_FACTOR = 2


class _Ratios(NamedTuple):
    """A change's factor, its 95% interval, if its sign is sure, and if it nears a coin toss."""

    factor: float
    low: float
    high: float
    is_clear: bool
    is_saturated: bool


def change_table(tracker: Tracker, places: Places) -> Table:
    """A row for each change, the most significant first."""
    search = tracker.search
    rows: list[dict[str, Any]] = []
    hidden = np.zeros(len(tracker.history.blocks), bool)
    for jump in search.jumps if search else ():
        assert search is not None
        ratios = _ratios(tracker, search, jump)
        edges = [edge.shot for edge in (jump.start, jump.stop) if edge.shot < tracker.history.shots]
        blocks = np.searchsorted(tracker.history.edges, edges, "right") - 1
        # A jump may only say that some sites took no part in a wider one.
        if not rows or (ratios.is_clear and not hidden[blocks].all()):
            rows.append(_row(tracker, search, places, jump, ratios))
        if ratios.is_saturated:  # The moments next to a coin toss are noise.
            for block in blocks.tolist():
                hidden[max(block - _HIDDEN_BLOCKS, 0) : block + _HIDDEN_BLOCKS + 1] = True
    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in _COLUMNS}
    return Table(columns | {name: np.array(columns[name]) for name in _NUMBERS})


def _row(
    tracker: Tracker, search: Search, places: Places, jump: Jump, ratios: _Ratios
) -> dict[str, Any]:
    history, targets = tracker.history, tracker.response.targets.all
    target, start, stop = targets[jump.target], jump.start, jump.stop
    factor, low, high = ratios[:3]
    if stop.shot == history.shots and start.shot < SETTINGS.early_share * history.shots:
        start, stop = Edge(0, 0, 0), start
        factor, low, high = 1 / factor, 1 / high, 1 / low
    rivals = search.rivals(jump)[:_MOST_ALTERNATIVES]
    qubits = [] if target.kind == "detector" else list(target.where)
    return {
        "name": places.target(target),
        "kind": target.kind,
        "qubits": qubits,
        "coordinates": list(map(places.names.coordinates, qubits)),
        "detectors": places.detectors(target),
        "factor": factor,
        "low": low,
        "high": high,
        "first_shot": start.shot,
        "last_shot": stop.shot - 1,
        "files": files_of(history, start.shot, stop.shot - 1),
        "file_indices": file_indices(history, start.shot, stop.shot - 1),
        "first_shot_range": [start.low, start.high],
        "last_shot_range": [max(stop.low - 1, 0), stop.high - 1],
        "ongoing": stop.shot == history.shots,
        "saturated": ratios.is_saturated,
        "sigmas": jump.sigmas,
        "alternatives": [places.target(targets[rival]) for rival in rivals],
    }


def _ratios(tracker: Tracker, search: Search, jump: Jump) -> _Ratios:
    """Across the jump's start.

    The shots measure the rise. The level on both sides also has the errors of the fit and the
    wander. The ratio is taken on a grid over both errors, wherever both sides are above zero.
    """
    response, start = tracker.response, jump.start
    members = response.targets.members.T
    # Each site counts by as much as the shots see of it.
    weights = response.of_targets[:, jump.target] @ response.slopes
    weights = weights.clip(0) * members[[jump.target]].toarray()[0]
    weights /= weights.sum()
    shared, rise = members @ weights, jump.size
    for other in search.jumps:
        for sign, edge in ((1, other.start), (-1, other.stop)):
            if other.target != jump.target and edge.low < start.high and start.low < edge.high:
                rise += sign * other.size * shared[other.target]
    block = max(int(np.searchsorted(tracker.history.edges, start.shot, "right")) - 2, 0)
    mean, variance, _ = tracker.factors.of(Matrix(weights[None]), slice(block, block + 1))
    before = float(mean[0, 0] - rise * jump.profile[block])
    # The mean of all blocks is fixed, so a larger jump means a lower level before it.
    share = float(tracker.factors.shares @ jump.profile)
    of_wander = max(float(variance[0, 0]) - (share * jump.stderr) ** 2, 0)
    spread = np.sqrt(np.log1p(of_wander + _error_of_mean(tracker, weights) ** 2))
    normal = special.ndtri((np.arange(_GRID) + 0.5) / _GRID)
    more = jump.stderr * normal[:, None]
    befores = before - share * more + np.expm1(spread * normal)
    sides: Floats = np.array([befores, befores + rise + more]).reshape(2, -1)
    is_possible = (sides > 0).all(axis=0)
    if is_possible.sum() >= _GRID:
        sides = sides[:, is_possible]
    else:  # The lower side is near zero, and unsure by as much as it would lie below.
        lower = np.abs(normal) * np.hypot(jump.stderr, min(before, before + rise))
        sides = lower + np.array([[max(-rise, 0)], [max(rise, 0)]])
    sides = sides.clip(SETTINGS.least_factor * sides.max(axis=0).clip(SETTINGS.least_factor))
    load = weights @ response.targets.loads
    old, new = ratio(load, sides)
    factor, low, high = np.quantile(new / old, [0.5, 0.025, 0.975]).tolist()
    is_saturated = load * np.median(np.maximum(old, new)) > SETTINGS.saturated
    is_saturated &= max(factor, 1 / factor) > _LEAST_SATURATING_FACTOR
    return _Ratios(factor, low, high, abs(rise) > 2 * jump.stderr, bool(is_saturated))


def _error_of_mean(tracker: Tracker, weights: Floats) -> float:
    """The relative error of the fitted rates, in a mean of the unknowns with these weights."""
    estimate, targets = tracker.fit._fitted, tracker.response.targets
    totals = sum_by(targets.of_fault + 1, estimate.probabilities, targets.size + 1)[1:]
    draws = np.append(weights / totals.clip(1e-30), 0)[targets.of_fault] @ estimate.deviations
    if estimate.leakage is not None:
        draws += weights[targets.num_pauli :] @ estimate.leakage.deviations[targets.leaky, GATE]
    return float(np.sqrt(np.mean(draws**2)))


def sentence(change: dict[str, Any]) -> str:
    """A row of the table of changes, in words."""
    first, last = change["first_shot"], change["last_shot"]
    size = "{factor:.3g} times as high (95%: {low:.3g} to {high:.3g})".format(**change)
    when = f"was {size} from shot {first:,} to shot {last:,}"
    if change["ongoing"]:
        when = f"has been {size} since shot {first:,}"
    text = f"{change['name'][0].upper()}{change['name'][1:]} {when}{in_files(change['files'])}."
    if change["saturated"]:
        text += (
            " That is close to a coin toss, as for a dead qubit. So the factor is rough, and the "
            "rates next to it are not to be trusted."
        )
    if change["alternatives"]:
        text += f" It could also be {'; or '.join(change['alternatives'])}."
    return text
