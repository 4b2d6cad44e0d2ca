"""The model through which a source is fitted: its short model, if it folds."""

from typing import Any, Literal

import stim

from stim_insitu._base.errors import InputError
from stim_insitu._model.fold.circuit.shorten import fold_circuit
from stim_insitu._model.fold.dem.shorten import fold_dem
from stim_insitu._model.fold.period import Period
from stim_insitu._model.limits import FIT_BYTES_PER_FAULT
from stim_insitu._model.model import Model, Source


def folded_model(
    source: Source,
    *,
    when: Literal["pays", "possible"] = "pays",
    period: Period | None = None,
    tie_rounds: bool = False,
) -> Model:
    """The short model of a circuit or a DEM, or its plain model if it does not fold.

    Args:
        source: The long circuit or DEM.
        when: Whether to fold only if that saves much, or whenever it is exact.
        period: Fold in just this way, as some counts were, or raise `InputError`.
        tie_rounds: Let `fold.leader` also tie all passes of each loop of the source.

    >>> circuit = stim.Circuit.generated(
    ...     "repetition_code:memory", distance=3, rounds=1000, before_measure_flip_probability=0.01
    ... )
    >>> model = folded_model(circuit)
    >>> model.num_detectors, model.fold.num_detectors, model.fold.period.detectors
    (18, 2002, 2)
    """
    short: Model | None = None
    if isinstance(source, stim.Circuit | stim.DetectorErrorModel):
        fold: Any = fold_circuit if isinstance(source, stim.Circuit) else fold_dem
        short = fold(source.copy(), period, only_if_it_pays=when == "pays", tie_rounds=tie_rounds)
    if short is not None:
        return short
    if period is not None:
        raise InputError(
            f"The counts are summed over {period.copies:,} periods of {period.detectors:,} "
            f"detectors from D{period.start} on, but this model does not repeat in that way. "
            "Use the model that they were counted with, or count the shots again with this one."
        )
    return Model(source, bytes_per_fault=FIT_BYTES_PER_FAULT)
