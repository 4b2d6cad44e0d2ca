"""Sites: one kind of channel on the same qubits, in every round and in every circuit.

A qubit is known by its coordinates where these tell the qubits apart, and else by its index. In a
DEM, which has no qubits, a site is one kind of line at one place on the chip.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import stim

from stim_insitu._base.arrays import Ints, label, shared_labels
from stim_insitu._model.model import Model

# A qubit's coordinates, or its index if it has none of its own.
Place: TypeAlias = int | tuple[float, ...]


def qubit_places(source: stim.Circuit | stim.DetectorErrorModel) -> dict[int, tuple[float, ...]]:
    """The qubits' coordinates, if these tell them apart. A qubit without any goes by its index.

    >>> qubit_places(stim.Circuit("QUBIT_COORDS(1, 2) 0\\nH 0 1"))
    {0: (1.0, 2.0)}
    """
    if not isinstance(source, stim.Circuit):
        return {}
    places = {q: tuple(c) for q, c in source.get_final_qubit_coordinates().items() if c}
    return places if len(set(places.values())) == len(places) else {}


def site_places(model: Model) -> list[tuple[Place, ...]]:
    """The qubits of each site."""
    channels, places = model.channels, qubit_places(model.source)
    example = np.unique(channels.site, return_index=True)[1]
    return [
        tuple(places.get(q, q) for q in row) for row in channels.qubits.take(example).to_lists()
    ]


def shared_kinds(models: Sequence[Model]) -> Ints:
    """The kind of each channel of the models, laid end to end, numbered alike in all of them."""
    return shared_labels([m.channels.kinds for m in models], [m.channels.kind for m in models])


def shared_sites(models: Sequence[Model]) -> Ints:
    """The site of each channel of the models, laid end to end, numbered alike in all of them.

    One model keeps its own numbers. DEMs share no sites.
    """
    sites = [model.channels.site for model in models]
    if len(models) > 1 and all(model.template for model in models):
        return label(shared_kinds(models), shared_labels(list(map(site_places, models)), sites))
    which = np.repeat(np.arange(len(models)), [len(part) for part in sites])
    return label(which, np.concatenate(sites))
