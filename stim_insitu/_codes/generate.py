"""The paper's codes and circuits, by name."""

import stim

from stim_insitu._base.arguments import require_whole
from stim_insitu._base.errors import InputError
from stim_insitu._codes import families
from stim_insitu._codes.ghz import BASES, ghz_circuit
from stim_insitu._codes.memory import memory_circuit
from stim_insitu._codes.noise import ChannelRates, add_noise, add_noise_at, check_probability
from stim_insitu._codes.static import StaticCode

NAMES = (*families.NAMES, "memory", "ghz")


def generate(
    name: str,
    *,
    distance: int | None = None,
    rounds: int | None = None,
    basis: str | None = None,
    noise: str | None = None,
    p: float | None = None,
    swap_cx_order: bool = False,
) -> stim.Circuit:
    """One of the paper's codes or circuits, with detectors, observables and tagged noise.

    Args:
        name: A static code (see `StaticCode.named`), `memory` or `ghz`.
        distance: For `repetition`, `surface` and `memory`; 3 by default.
        rounds: For `memory`; 9 by default.
        basis: For a static code, `X` or `Z` in place of both. For `memory`, `X` or the default
            `Z`. For `ghz`, the logical Pauli measured on each block, such as `XXYY`; by default
            `ZZZZ`.
        noise: For `memory` and `ghz`, a model of `add_noise` in place of the paper's.
        p: The error rate of a data qubit in a static code (0.015 by default), or of a two-qubit
            gate in `memory` (0.01) and `ghz` (0.005). With 0 there is no noise.
        swap_cx_order: For `memory`, gives the X and Z ancillas each other's order of gates, which
            lowers the circuit distance.

    >>> generate("memory").num_detectors
    76
    >>> generate("ghz", basis="XXYY").num_qubits
    56
    """
    if name not in NAMES:
        raise InputError(f"There is no circuit named {name!r}. Choose from {', '.join(NAMES)}.")
    unused = {
        "distance": distance if name == "ghz" else None,
        "rounds": rounds if name != "memory" else None,
        "swap_cx_order": (swap_cx_order or None) if name != "memory" else None,
        "noise": noise if name in families.NAMES else None,
    }
    for option, value in unused.items():
        if value is not None:
            raise InputError(f"{option} is {value!r}, but {name} has no such option. Leave it out.")
    if name in families.NAMES:
        return StaticCode.named(name, distance=distance).circuit(p=p, basis=basis)

    bases = ("Z", "X") if name == "memory" else BASES
    if basis not in (None, *bases):
        raise InputError(f"basis is {basis!r}, but {name} needs one of {', '.join(bases)}.")
    if name == "memory":
        circuit = memory_circuit(
            3 if distance is None else require_whole("distance", distance, 2),
            9 if rounds is None else require_whole("rounds", rounds, 1),
            basis=basis or "Z",
            swap_cx_order=swap_cx_order,
        )
        return add_noise(circuit, noise=noise or "paper", p=0.01 if p is None else p)
    circuit = ghz_circuit(basis or "ZZZZ")
    p = 0.005 if p is None else p
    if noise is not None:
        return add_noise(circuit, noise=noise, p=p)
    p = check_probability(p, largest=0.25, what="the noise of ghz")
    gate1 = 3 * p / 10
    return add_noise_at(
        circuit,
        ChannelRates(idle=p / 10, gate1=gate1, gate2=p, measure=2 * p, reset=gate1, before=True),
    )
