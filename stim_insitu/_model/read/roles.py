"""Roles: what a channel stands beside in its circuit."""

from stim_insitu._model.read.template import Origin, Template


def role_of(origin: Origin, template: Template) -> str:
    """Tells apart what untagged circuits write alike, such as a reset's and a readout's flip.

    Saved devices hold these words, so they must not change.
    """
    gate, layer = origin.after
    if origin.paulis == ["flip"]:
        return "measurement"
    if origin.before_measurement and origin.rank == 1:
        return "before measurement"
    if not gate:
        return "start"
    if layer in template.measuring_layers:
        return f"after {gate} in readout"
    return f"after {gate}"
