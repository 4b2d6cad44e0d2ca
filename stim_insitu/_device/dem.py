"""The detector error model of a circuit that a device was applied to, at any length."""

import stim

from stim_insitu._base.errors import InputError, warn
from stim_insitu._model.model import Model
from stim_insitu._model.read.template import Template
from stim_insitu._model.write.dem import DemWriter

# Above this many faults, an unrolled DEM takes gigabytes.
_MOST_UNROLLED_FAULTS = 3_000_000


def dem_text_of(circuit: stim.Circuit) -> str:
    """Written as a fit's DEM is, unless the circuit is too long for that."""
    if Template(circuit).root.faults <= _MOST_UNROLLED_FAULTS:
        model = Model(circuit)
        model.require_learnable()
        return DemWriter(model).text(model.faults.prior)
    warn(
        "The circuit is too long to unroll, so its DEM is Stim's, with loops kept. That treats "
        "exclusive faults as independent, which is off at second order in the rates."
    )
    for decompose in (True, False):
        try:
            dem = circuit.detector_error_model(
                decompose_errors=decompose, approximate_disjoint_errors=True
            )
        except ValueError as error:
            cause = str(error).strip().splitlines()[0]
        else:
            return f"{dem}\n"
    raise InputError(f"Stim cannot analyse the circuit: {cause}")
