"""Stabilizer codes under noise that acts once, between two perfect syndrome measurements."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim
from numpy.typing import ArrayLike

from stim_insitu._base.errors import InputError
from stim_insitu._codes.channels import Pauli, local_channel
from stim_insitu._codes.families import generators
from stim_insitu._codes.noise import check_probability
from stim_insitu._spacetime.code import read_pauli
from stim_insitu._spacetime.encoder import parts_of, pauli_of
from stim_insitu._spacetime.flat_circuit import NOISELESS
from stim_insitu._spacetime.parities import Parity, kernel_of, span_of


@dataclass(frozen=True, repr=False)
class StaticCode:
    """A stabilizer code. Make one with `from_stabilizers`, `from_check_matrices` or `named`.

    >>> code = StaticCode.from_stabilizers(["ZZ_", "_ZZ"])
    >>> code
    StaticCode([[3, 1]], 2 generators)
    >>> print(code.circuit([{"X0*X1*X2": 0.1}], p=0.01, basis="Z"))
    MPP[noiseless] Z0*Z1 Z1*Z2 Z0
    TICK
    DEPOLARIZE1[data](0.01) 0 1 2
    E[local](0.1) X0 X1 X2
    TICK
    MPP[noiseless] Z0*Z1 Z1*Z2 Z0
    DETECTOR rec[-3] rec[-6]
    DETECTOR rec[-2] rec[-5]
    OBSERVABLE_INCLUDE(0) rec[-1] rec[-4]

    Attributes:
        stabilizers: The generators, in the order given. Some may be products of others.
    """

    stabilizers: tuple[stim.PauliString, ...]

    @staticmethod
    def from_stabilizers(stabilizers: Iterable[Pauli]) -> "StaticCode":
        """The code with these generators, such as `"XZZX_"` or `"Z0*Z1"`."""
        if isinstance(stabilizers, str | stim.PauliString) or not isinstance(stabilizers, Iterable):
            raise InputError(
                f"The stabilizers are {stabilizers!r}, but must be a list of Pauli strings."
            )
        paulis = [read_pauli(pauli, f"Generator {i}") for i, pauli in enumerate(stabilizers)]
        if not paulis:
            raise InputError("A code needs at least one generator, but none was given.")
        size = max(map(len, paulis))
        paulis = [pauli + stim.PauliString(size - len(pauli)) for pauli in paulis]
        for i, pauli in enumerate(paulis):
            if not pauli.weight or pauli.sign.imag:
                raise InputError(
                    f"Generator {i} is {pauli}, but must act on a qubit and have the sign + or -."
                )
            for j, other in enumerate(paulis[:i]):
                if not pauli.commutes(other):
                    raise InputError(
                        f"Generators {j} ({other}) and {i} ({pauli}) anticommute, but stabilizers "
                        "must commute. Correct or remove one of them."
                    )
        return StaticCode(tuple(paulis))

    @staticmethod
    def from_check_matrices(
        *, x_checks: ArrayLike | None = None, z_checks: ArrayLike | None = None
    ) -> "StaticCode":
        """The CSS code with a generator for each row of two binary matrices, the X ones first."""
        paulis, widths = [], {}
        # Stim numbers the Paulis I, X, Y, Z from 0 to 3.
        for name, pauli_code, given in (("x_checks", 1, x_checks), ("z_checks", 3, z_checks)):
            if given is None:
                continue
            try:
                matrix = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
            except ValueError as error:
                raise InputError(f"The rows of {name} must all have the same length.") from error
            if matrix.ndim != 2 or not np.isin(matrix, (0, 1)).all():
                raise InputError(
                    f"{name} (shape {matrix.shape}) must be a matrix of zeros and ones, with a "
                    "row for each check and a column for each qubit."
                )
            widths[name] = matrix.shape[1]
            paulis += [stim.PauliString(row) for row in (pauli_code * matrix.astype(int)).tolist()]
        if len(set(widths.values())) > 1:
            raise InputError(
                f"x_checks has {widths['x_checks']} columns and z_checks has "
                f"{widths['z_checks']}, but both need one for each qubit."
            )
        return StaticCode.from_stabilizers(paulis)

    @staticmethod
    def named(name: str, *, distance: int | None = None) -> "StaticCode":
        """One of the paper's codes.

        Args:
            name: `repetition`, `five_qubit`, `steane`, `surface`, `color_832`, `bicycle_72` or
                `bicycle_144`.
            distance: For `repetition` and `surface`; 3 by default.
        """
        return StaticCode.from_stabilizers(generators(name, distance))

    def __repr__(self) -> str:
        size = f"[[{self.num_qubits}, {self.num_logical_qubits}]]"
        return f"StaticCode({size}, {len(self.stabilizers)} generators)"

    @property
    def num_qubits(self) -> int:
        """The number of physical qubits."""
        return len(self.stabilizers[0])

    @property
    def num_logical_qubits(self) -> int:
        """The number of encoded qubits."""
        return len(self.logicals)

    @cached_property
    def logicals(self) -> tuple[tuple[stim.PauliString, stim.PauliString], ...]:
        """The X and Z operators of each logical qubit. In a CSS code they are all X and all Z."""
        checks = [parts_of(pauli) for pauli in self.stabilizers]
        size = self.num_qubits
        commuting = kernel_of(
            (frozenset(i for i, check in enumerate(checks) if part ^ 1 in check), frozenset({part}))
            for part in (*range(0, 2 * size, 2), *range(1, 2 * size, 2))
        )[0]
        span = span_of(checks)
        left = [parts for parts in commuting if span.add(parts)]
        pairs = []
        while left:  # Symplectic Gram-Schmidt.
            x = left.pop(0)
            z = left.pop(next(i for i, other in enumerate(left) if _anticommute(x, other)))
            left = [other ^ x if _anticommute(other, z) else other for other in left]
            left = [other ^ z if _anticommute(other, x) else other for other in left]
            pairs.append((pauli_of(x, size), pauli_of(z, size)))
        return tuple(pairs)

    def circuit(
        self,
        channels: Sequence[Mapping[Pauli, float]] | None = None,
        *,
        p: float | None = None,
        tags: Sequence[str] | None = None,
        basis: str | None = None,
    ) -> stim.Circuit:
        """A circuit that measures the generators perfectly, applies noise, and measures again.

        Detector `i` is generator `i`. Observables `2 * j` and `2 * j + 1` are the X and Z
        operators of logical qubit `j`, both made certain by a perfect reference qubit.

        Args:
            channels: Independent channels, which may overlap. Each maps its exclusive faults to
                their probabilities, as in `{"X0*X1": 0.01, "Z1": 0.002}`.
            p: The strength of a depolarizing channel on each qubit, tagged `data`. By default it
                is 0.015 if there are no `channels`, and otherwise 0.
            tags: A tag for each of the `channels`; `local` by default.
            basis: `"X"` or `"Z"` to keep only those logical operators, one observable each.
        """
        if basis not in (None, "X", "Z"):
            raise InputError(f"basis is {basis!r}, but must be 'X', 'Z', or left out for both.")
        if p is None:
            p = 0.015 if channels is None else 0
        p = check_probability(p, largest=0.5, what="depolarizing noise")
        channels = [] if channels is None else channels
        if not isinstance(channels, Sequence) or not all(isinstance(c, Mapping) for c in channels):
            raise InputError(
                f"channels is {channels!r}, but must be a list of dicts from faults to "
                "probabilities, such as [{'X0*X1': 0.01, 'Z1': 0.002}]."
            )
        tags = ["local"] * len(channels) if tags is None else tags
        if isinstance(tags, str) or len(tags) != len(channels):
            raise InputError(f"tags is {tags!r}, but must list one for each of the channels.")

        size = self.num_qubits
        logicals = [
            pauli if basis else pauli * stim.PauliString(f"{letter}{size + j}")
            for j, pair in enumerate(self.logicals)
            for letter, pauli in zip("XZ", pair, strict=True)
            if basis in (None, letter)
        ]
        measured = [*self.stabilizers, *logicals]
        products = " ".join(map(_product_text, measured))
        measure = stim.Circuit(f"MPP[{NOISELESS}] {products}")
        noise = stim.Circuit()
        if p:
            noise.append("DEPOLARIZE1", range(size), p, tag="data")
        for channel, tag in zip(channels, tags, strict=True):
            noise += local_channel(channel, size, tag)
        names = ["DETECTOR"] * len(self.stabilizers)
        names += [f"OBSERVABLE_INCLUDE({j})" for j in range(len(logicals))]
        count = len(measured)
        compare = [f"{name} rec[{i - count}] rec[{i - 2 * count}]" for i, name in enumerate(names)]
        tick = stim.Circuit("TICK")
        return measure + tick + noise + tick + measure + stim.Circuit("\n".join(compare))


def _product_text(pauli: stim.PauliString) -> str:
    """A Pauli string as a target of MPP, where ! is the minus sign."""
    product = "*".join(f"{'_XYZ'[pauli[q]]}{q}" for q in pauli.pauli_indices())
    return f"!{product}" if pauli.sign == -1 else product


def _anticommute(a: Parity, b: Parity) -> bool:
    return sum(part ^ 1 in b for part in a) % 2 == 1
