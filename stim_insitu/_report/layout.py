"""Where to draw a chip's qubits or, for a detector error model, its detectors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from stim_insitu._base.arrays import Floats, Ragged
from stim_insitu._model.model import Model
from stim_insitu._model.rounds import detector_grid, earliest

# Laying out a graph takes quadratic memory, and Kamada-Kawai quadratic time at each step.
_MOST_UNPLACED, _MOST_KAMADA_KAWAI = 3000, 250
# `detector_grid` counts in these parts of a coordinate.
_GRID_UNIT = 1024


@dataclass(frozen=True, eq=False)
class ChipLayout:
    """Nodes in the plane.

    Attributes:
        points: Shape (nodes, 2).
        labels: What is written on each node, if there is room.
        names: What its tooltip calls each node.
        nodes: The nodes that each channel touches, in rising order.
        has_coordinates: The points are the user's coordinates, and not worked out from the links.
    """

    points: Floats
    labels: list[str]
    names: list[str]
    nodes: Ragged
    has_coordinates: bool


def layout_of(model: Model) -> ChipLayout | str:
    """The layout, or the reason why there is none."""
    return _of_qubits(model) if model.template else _of_detectors(model)


def _of_qubits(model: Model) -> ChipLayout | str:
    touched = model.channels.qubits
    qubits, index = np.unique(touched.values, return_inverse=True)
    if not len(qubits):
        return "No channel acts on a qubit, so there is no chip to draw."
    nodes = _sorted_without_repeats(Ragged(touched.starts, index))
    known = model.source.get_final_qubit_coordinates()
    places = [known.get(qubit, []) for qubit in qubits.tolist()]
    labels = [str(qubit) for qubit in qubits.tolist()]
    names = [
        f"qubit {label} at {_point(place)}" if place else f"qubit {label}"
        for label, place in zip(labels, places, strict=True)
    ]
    points = np.array([[*place, 0.0, 0.0][:2] for place in places])
    if all(places) and len(np.unique(points, axis=0)) == len(points):
        return ChipLayout(points, labels, names, nodes, True)
    if len(qubits) > _MOST_UNPLACED:
        return f"{len(qubits):,} qubits are too many to arrange. Give each its own QUBIT_COORDS."
    return ChipLayout(_graph_layout(len(qubits), nodes), labels, names, nodes, False)


def _of_detectors(model: Model) -> ChipLayout | str:
    syndromes, grid = _syndromes(model), detector_grid(model.source)
    if grid is not None:
        points, place = np.unique(grid[:, :-1] / _GRID_UNIT, axis=0, return_inverse=True)
        names = [f"detectors at {_point(point)}" for point in points.tolist()]
        points = np.c_[points, np.zeros(len(points))][:, :2]
        # A fault of more than two detectors would pass for an edge once time is dropped.
        edges = syndromes.where((syndromes.sizes <= 2)[syndromes.rows])
        nodes = _sorted_without_repeats(Ragged(edges.starts, place.reshape(-1)[edges.values]))
        return ChipLayout(points, [""] * len(points), names, nodes, True)
    if model.num_detectors > _MOST_UNPLACED:
        return f"{model.num_detectors:,} detectors are too many to arrange. Give them coordinates."
    names = [f"D{k}" for k in range(model.num_detectors)]
    return ChipLayout(
        _graph_layout(len(names), syndromes), [n[1:] for n in names], names, syndromes, False
    )


def detector_times(model: Model) -> Floats | None:
    """For each line of a DEM, the time of its first detector, or NaN. None without coordinates."""
    syndromes, grid = _syndromes(model), detector_grid(model.source)
    if grid is None:
        return None
    times, detected = np.full(len(syndromes), np.nan), np.flatnonzero(syndromes.sizes)
    times[detected] = earliest(grid[:, -1], syndromes.take(detected)) / _GRID_UNIT
    return times


def _syndromes(model: Model) -> Ragged:
    """The detectors of each line of a DEM."""
    symptoms = model.channels.generators
    return symptoms.where(symptoms.values < model.num_detectors)


def _point(coordinates: list[float]) -> str:
    return f"({', '.join(f'{round(x, 3):g}' for x in coordinates)})"


def _sorted_without_repeats(rows: Ragged) -> Ragged:
    span = int(rows.values.max(initial=0)) + 1
    cells = np.unique(rows.rows * span + rows.values)
    return Ragged.from_pairs(cells // span, cells % span, len(rows))


def _graph_layout(size: int, nodes: Ragged) -> Floats:
    """Points whose distances follow those along the links; a grid if there are no links."""
    first = nodes.starts[:-1][nodes.sizes == 2]
    if not len(first):
        row, column = np.divmod(np.arange(size), int(np.ceil(size**0.5)))
        return np.column_stack([column, row]).astype(np.float64)
    ends = nodes.values[first].astype(np.int32), nodes.values[first + 1].astype(np.int32)
    links = sparse.csr_array((np.ones(len(first)), ends), (size, size))
    distances = shortest_path(links, directed=False, unweighted=True)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    # Classical multidimensional scaling, against at most 100 of the nodes.
    squares = distances[:, :: -(-size // 100)] ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, singular_values, _ = np.linalg.svd(squares, full_matrices=False)
    points = axes[:, :2] * np.sqrt(singular_values[:2])
    points *= distances.max() / np.ptp(points, axis=0).max()
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)  # Parts stacked nodes.
    if size > _MOST_KAMADA_KAWAI:
        return np.asarray(points)
    import networkx

    relaxed = networkx.kamada_kawai_layout(
        networkx.empty_graph(size),
        dist={k: dict(enumerate(row)) for k, row in enumerate(distances.tolist())},
        pos=dict(enumerate(points)),
    )
    return np.array([relaxed[k] for k in range(size)])
