"""The probabilities of each qubit's chain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._base.errors import InputError

# Each probability, in the order of the table's columns, with its value where none is given.
DEFAULTS = {
    "start": 0.0,
    "gate": 0.0,
    "measurement": 0.0,
    "seepage": 0.0,
    "reset": 1.0,
    "dephasing": 0.5,
    "readout": 0.5,
    "partner_phase": 0.0,
    "partner_flip": 0.0,
    "spread": 0.0,
}
NAMES = tuple(DEFAULTS)
START, GATE, MEASUREMENT, SEEPAGE, RESET, DEPHASING, READOUT, PHASE, FLIP, SPREAD = range(10)
# The columns of a `Leakage` that are chances to leak, which together are its strength.
LEAK_COLUMNS = [START, GATE, MEASUREMENT]


@dataclass(frozen=True, eq=False, repr=False)
class Leakage:
    """How each qubit leaks and returns, and what it does in between.

    A *gate* here is any operation on several qubits, but for a two-qubit unitary that is tagged
    `noiseless`. A qubit's *axis* in a gate is the Pauli that commutes with it: Z in `CZ`, X on the
    target of `CX`, its own factor in `MPP`. Leaking, and returning other than by a reset,
    depolarize a qubit.

    | Name | The probability that |
    |---|---|
    | `start` | The qubit is leaked before its first gate or measurement |
    | `gate`, `measurement` | It leaks just after one |
    | `seepage` | It returns just after a gate or measurement; 0 for a lost atom |
    | `reset` | A reset returns it |
    | `dephasing` | While leaked, it takes an error along its axis at a gate |
    | `readout` | While leaked, its result is flipped; 0.5 makes it random |
    | `partner_phase` | Each partner in a gate takes an error along its own axis |
    | `partner_flip` | Each partner takes each of the two other Paulis; 0.5 depolarizes it |
    | `spread` | Each partner leaks too |

    Attributes:
        table: A row for each qubit, and a column for each name above.

    >>> leakage = Leakage.of(3, gate=[0, 0.002, 0], seepage=0.05)
    >>> leakage, leakage["gate"].tolist()
    (Leakage(1 of 3 qubits leak), [0.0, 0.002, 0.0])
    """

    table: Floats

    def __post_init__(self) -> None:
        table = np.array(self.table, np.float64, order="C")
        if table.ndim != 2 or table.shape[1] != len(NAMES):
            raise InputError(
                f"The table has shape {table.shape}, but needs a row of {len(NAMES)} probabilities "
                "for each qubit. Make it with Leakage.of."
            )
        for qubit, column in np.argwhere(~((table >= 0) & (table <= 1)))[:1]:
            raise InputError(
                f"The leakage's {NAMES[column]} is {table[qubit, column]} on qubit {qubit}, but "
                "must be a probability from 0 to 1."
            )
        table.flags.writeable = False
        object.__setattr__(self, "table", table)

    @staticmethod
    def of(num_qubits: int, **probabilities: ArrayLike) -> "Leakage":
        """Leakage with the named probabilities, each one number or one for each qubit.

        The others are 0, but for `reset` (1), `dephasing` and `readout` (0.5).
        """
        return Leakage(np.tile(list(DEFAULTS.values()), (num_qubits, 1))).replace(**probabilities)

    def replace(self, **probabilities: ArrayLike) -> "Leakage":
        """A copy with the named probabilities changed."""
        table = self.table.copy()
        for name, value in probabilities.items():
            column = _column(name)
            try:
                table[:, column] = value
            except (ValueError, TypeError):
                raise InputError(
                    f"The leakage's {name} must be one number, or {len(table)} numbers: one for "
                    "each qubit of the circuit."
                ) from None
        return Leakage(table)

    def __getitem__(self, name: str) -> Floats:
        return self.table[:, _column(name)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Leakage) and np.array_equal(self.table, other.table)

    def __repr__(self) -> str:
        return f"Leakage({len(self.leaky_qubits)} of {len(self.table)} qubits leak)"

    @property
    def leaky_qubits(self) -> Ints:
        """The qubits that can leak by themselves."""
        return np.flatnonzero(self.table[:, LEAK_COLUMNS].any(axis=1))

    def table_for(self, num_qubits: int) -> Floats:
        """A copy of the table, which must be that of a circuit with so many qubits."""
        if len(self.table) != num_qubits:
            raise InputError(
                f"The leakage is that of {len(self.table)} qubits, but the circuit has "
                f"{num_qubits}. Make it with Leakage.of(circuit.num_qubits, ...)."
            )
        return self.table.copy()


def with_spare_qubits(leakage: Leakage, num_qubits: int) -> Leakage:
    """The same on a circuit that has gained qubits, which do not leak."""
    spare = Leakage.of(num_qubits - len(leakage.table))
    return Leakage(np.vstack([leakage.table, spare.table]))


def _column(name: str) -> int:
    if name not in NAMES:
        raise InputError(f"Leakage has no {name!r}. Its probabilities are {', '.join(NAMES)}.")
    return NAMES.index(name)
