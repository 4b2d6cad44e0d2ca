"""The detector error model of a circuit that a device was applied to, at any length."""

import stim

from stim_insitu._base.errors import InputError, warn
from stim_insitu._model.fold.circuit.shorten import fold_circuit
from stim_insitu._model.fold.circuit.steps import Steps
from stim_insitu._model.model import Model
from stim_insitu._model.read.gauge import allows_gauge
from stim_insitu._model.write.dem import DemWriter

# Above these many faults, an unrolled DEM takes seconds, and then gigabytes.
_FEWEST_FOLDED_FAULTS = 300_000
_MOST_UNROLLED_FAULTS = 3_000_000


def dem_text_of(circuit: stim.Circuit) -> str:
    """Written as a fit's DEM is, unless the circuit is too long to unroll and does not fold."""
    faults = Steps(circuit).num_faults
    if faults > _FEWEST_FOLDED_FAULTS:
        short = fold_circuit(circuit, None, only_if_it_pays=True, equal_priors=True)
        if short is not None and short.fold is not None:
            short.require_learnable()
            return short.fold.dem_text(short.faults.prior)
    if faults <= _MOST_UNROLLED_FAULTS:
        model = Model(circuit)
        model.require_learnable()
        return DemWriter(model).text(model.faults.prior)
    warn(
        "The circuit is too long to unroll and its rounds differ, so its DEM is Stim's, with loops "
        "kept. That treats exclusive faults as independent, which is off at second order."
    )
    for decompose in (True, False):
        try:
            dem = circuit.detector_error_model(
                decompose_errors=decompose,
                approximate_disjoint_errors=True,
                allow_gauge_detectors=allows_gauge(circuit),
            )
        except ValueError as error:
            cause = str(error).strip().splitlines()[0]
        else:
            return f"{dem}\n"
    raise InputError(f"Stim cannot analyse the circuit: {cause}")
