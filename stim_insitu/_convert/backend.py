"""The error rates that a Qiskit backend reports, as the prior of each step."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from stim_insitu._base.errors import InputError, warn
from stim_insitu._convert.steps import Step

# A backend gives an error of 1 to what it could not calibrate. No channel starts above this.
_LARGEST_PRIOR = 0.25
# A reported readout error includes the error of the start in |0>. This share is a guess.
_PREPARATION_SHARE = 0.1
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_MOST_LISTED = 5


@dataclass(frozen=True)
class Idling:
    """The Pauli errors of a qubit that waited, and whether others were read out meanwhile."""

    qubit: int
    probabilities: tuple[float, float, float]
    in_readout: bool


class BackendRates:
    """Reads a backend's `Target`, and keeps each qubit's clock as the steps go by.

    A gate with average infidelity r on n qubits depolarizes with probability r (1 + 2^-n).
    """

    def __init__(self, backend: Any) -> None:
        self._target = getattr(backend, "target", backend)
        if not hasattr(self._target, "operation_names"):
            raise InputError(
                f"backend is a {type(backend).__name__}, but must be a Qiskit backend or a Target."
            )
        self._medians: dict[str, float | None] = {}
        self._capped: dict[str, None] = {}
        self._clock: dict[int, float] = defaultdict(float)
        self._free_since: dict[int, tuple[float, int]] = {}
        self._readouts = 0

    def probability(self, step: Step) -> float:
        """The total probability of the step's channel."""
        if step.kind == "reset":
            # A reset is a measurement and a flip, and few backends report an error for it.
            name = step.pulses[0] if step.pulses else "reset"
            pulses: Sequence[str] = [name if self._median(name) else "measure"]
        else:
            pulses = step.pulses
        total = sum(self._error(name, step.qubits) for name in pulses)
        if not step.pulses and list(pulses) == ["measure"]:
            total *= _PREPARATION_SHARE
        if step.kind in ("gate1", "gate2"):
            total *= 1 + 0.5 ** len(step.qubits)
        if total > _LARGEST_PRIOR:
            self._capped[f"{'+'.join(pulses)} on {' '.join(map(str, step.qubits))}"] = None
        return min(total, _LARGEST_PRIOR)

    def _properties(self, name: str, qubits: tuple[int, ...]) -> Any:
        if not self._target.instruction_supported(name, qubits):
            raise InputError(
                f"The backend has no {name!r} on {_named(qubits)}. Transpile the circuit for this "
                "backend, and convert the transpiled one."
            )
        return self._target[name].get(qubits)

    def _median(self, name: str) -> float | None:
        if name not in self._medians:
            entries = self._target[name].values() if name in self._target.operation_names else ()
            errors = [entry.error for entry in entries if entry and (entry.error or 0) > 0]
            self._medians[name] = median(errors) if errors else None
        return self._medians[name]

    def _error(self, name: str, qubits: tuple[int, ...]) -> float:
        """A prior of zero could never be fitted, so the median of its like stands in for one."""
        error = getattr(self._properties(name, qubits), "error", None) or 0
        if not error > 0 and not (error := self._median(name)):
            raise InputError(
                f"The backend reports no error rates for {name!r}. Leave out backend, and pass a "
                "standard model, such as noise='si1000' and p=0.003."
            )
        return float(error)

    def _seconds(self, step: Step) -> float:
        if step.kind != "delay":
            found = [self._properties(name, step.qubits) for name in step.pulses]
            return sum(getattr(properties, "duration", None) or 0.0 for properties in found)
        length, unit = step.duration
        return length * (_SECONDS.get(unit, 0.0) if unit != "dt" else self._target.dt or 0.0)

    def advance(self, layer: Sequence[Step]) -> list[Idling]:
        """Runs each step as soon as it can, and gives the waiting that ends with these steps."""
        idling = []
        self._readouts += layer[0].kind in ("measure", "reset")
        for step in layer:
            start = max(self._clock[qubit] for qubit in step.qubits)
            end = start + self._seconds(step)
            for qubit in step.qubits:
                self._clock[qubit] = end
                if step.kind in ("barrier", "delay", "feedback"):
                    continue
                since, readouts = self._free_since.get(qubit, (start, 0))
                self._free_since[qubit] = end, self._readouts
                errors = self._decay(qubit, start - since)
                if step.kind != "reset" and any(errors):
                    between = self._readouts - readouts - (step.kind == "measure")
                    idling.append(Idling(qubit, errors, between > 0))
        return idling

    def _decay(self, qubit: int, seconds: float) -> tuple[float, float, float]:
        """The Pauli twirl: p_X = p_Y = (1 - e^(-t/T1)) / 4, and p_Y + p_Z = (1 - e^(-t/T2)) / 2."""
        known = self._target.qubit_properties
        # Less than a picosecond is the rounding of equal clocks.
        if seconds < 1e-12 or not known or not getattr(known[qubit], "t1", None):
            return 0.0, 0.0, 0.0
        t1, t2 = known[qubit].t1, known[qubit].t2
        flip = -math.expm1(-seconds / t1) / 4
        # At T2 = 2 T1, p_Z vanishes to first order, and a fit could not raise it.
        phase = max(-math.expm1(-seconds / (t2 or t1)) / 2 - flip, flip / 10)
        scale = min(1.0, _LARGEST_PRIOR / (2 * flip + phase))
        return flip * scale, flip * scale, phase * scale

    def warn_of_broken(self) -> None:
        """Names the operations whose reported error was too large to start from."""
        if names := list(self._capped):
            more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
            warn(
                f"The backend reports errors above {_LARGEST_PRIOR} for "
                f"{', '.join(names[:_MOST_LISTED])}{more}. Their prior is {_LARGEST_PRIOR}."
            )


def _named(qubits: tuple[int, ...]) -> str:
    return f"qubit {qubits[0]}" if len(qubits) == 1 else f"qubits {qubits[0]} and {qubits[1]}"
