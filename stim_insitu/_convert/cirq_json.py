"""A circuit that `cirq.to_json` saved.

Cirq's reader builds any of its classes that a file names, and some of those, like SymPy's, evaluate
text as Python. So it is given only the classes that a circuit of gates needs.
"""

import re
from typing import Any

from stim_insitu._base.errors import InputError
from stim_insitu._base.extras import import_extra

_CLASSES = frozenset(
    """
    Circuit FrozenCircuit Moment CircuitOperation GateOperation TaggedOperation ParamResolver
    LineQubit GridQubit NamedQubit MeasurementKey VirtualTag Duration complex _UnconstrainedDevice
    ClassicallyControlledOperation SympyCondition ControlledOperation ControlledGate
    ProductOfSums SingleQubitPauliStringGateOperation PauliString DensePauliString
    _PauliX _PauliY _PauliZ XPowGate YPowGate ZPowGate HPowGate Rx Ry Rz PhasedXPowGate
    PhasedXZGate SingleQubitCliffordGate CliffordTableau MatrixGate IdentityGate WaitGate
    GlobalPhaseGate CXPowGate CNotPowGate CYPowGate CZPowGate SwapPowGate ISwapPowGate XXPowGate
    YYPowGate ZZPowGate cirq.MSGate FSimGate PhasedFSimGate PhasedISwapPowGate PauliInteractionGate
    CCXPowGate CCNotPowGate CCZPowGate CSwapGate ParallelGate
    MeasurementGate PauliMeasurementGate ResetChannel DepolarizingChannel BitFlipChannel
    AsymmetricDepolarizingChannel PhaseFlipChannel PhaseDampingChannel AmplitudeDampingChannel
    GeneralizedAmplitudeDampingChannel KrausChannel MixedUnitaryChannel RandomGateChannel
    """.split()  # noqa: SIM905
)
_START = re.compile(r"\s*[{\[]")


def is_cirq_json(text: str) -> bool:
    """Whether a text is JSON that Cirq wrote."""
    return bool(_START.match(text)) and '"cirq_type"' in text


def circuit_of_json(text: str) -> Any:
    """The `cirq.Circuit` in a text."""
    cirq, stimcirq = import_extra("cirq", "cirq"), import_extra("cirq", "stimcirq")
    sympy = import_extra("cirq", "sympy")

    def xor(args: list[Any]) -> Any:
        if not all(isinstance(term, sympy.Symbol) for term in args):
            raise TypeError("an XOR is of something other than keys")
        return sympy.Xor(*args)

    ours = {
        "sympy.Symbol": sympy.Symbol,
        "sympy.Xor": xor,
        # Cirq writes which use of the key is meant, but does not read it back.
        "KeyCondition": lambda key, index=-1: cirq.KeyCondition(key, index),
    }

    def resolve(name: str) -> Any:
        if name in _CLASSES:
            return cirq.cirq_type_from_json(name)
        if name in ours:
            return ours[name]
        if name in ("ResultDict", "Result"):
            raise InputError("It holds a Cirq result, but a circuit is expected. Is it the shots?")
        if (found := stimcirq.JSON_RESOLVER(name)) is None:
            raise InputError(
                f"It holds a {str(name)[:60]!r}, which is not read from a file. If you trust the "
                "file, load it with cirq.read_json, and convert it with stim_insitu.from_cirq."
            )
        return found

    try:
        circuit = cirq.read_json(json_text=text, resolvers=[resolve])
    except InputError:
        raise
    except Exception as error:  # Each class raises what it likes for arguments that it cannot take.
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"Cirq cannot read it ({type(error).__name__}: {cause}).") from None
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise InputError(f"It holds a {type(circuit).__name__}, but one cirq.Circuit is expected.")
    return circuit
