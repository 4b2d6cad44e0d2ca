"""A Pauli frame simulation with leakage, which shares no code with the package.

It runs every instruction on every shot, and follows leakage in full: a qubit is leaked or not,
and leakage that has spread can spread again. As in Stim, the frames hold a random stabilizer, so a
gate that is skipped makes just those results random that it should.
"""

from typing import NamedTuple

import numpy as np
import stim

_PAULIS = {"I": (0, 0), "X": (1, 0), "Y": (1, 1), "Z": (0, 1)}
_AXES = {"CZ": "ZZ", "CX": "ZX", "CY": "ZY", "XCX": "XX", "XCZ": "XZ", "SQRT_YY": "YY"}
_IGNORED = {"QUBIT_COORDS", "SHIFT_COORDS", "I_ERROR", "II_ERROR"}


class LeakyShots(NamedTuple):
    events: np.ndarray
    flips: np.ndarray
    flags: np.ndarray  # For each measurement, whether it met a leaked qubit.
    population: np.ndarray  # For each qubit, the share of TICKs at which it was leaked.


def leaky_shots(circuit, shots, *, partners, seed=0, reads=None, **rates):
    """Samples a circuit's Pauli noise, and leakage.

    Args:
        partners: A leaked qubit's partners in a gate are "depolarized" or "dephased", or their
            gate is "skipped". A skip changes no sign, which is right for circuits of CX and H.
        reads: What a leaked qubit reads, against the result of a noiseless run in which random
            results are 0. With None it is random.
        rates: `start`, `gate`, `measurement`, `seepage`, `reset` and `spread`, as one number or one
            for each qubit. Leaking and seepage follow each gate of several qubits and measurement.
    """
    frames = _Frames(circuit.num_qubits, shots, partners, reads, rates, seed)
    events, flips = [], np.zeros((circuit.num_observables, shots), bool)
    population = np.zeros(circuit.num_qubits)
    for op in circuit.flattened():
        if op.name == "TICK":
            population += frames.leaked.mean(axis=1) / circuit.num_ticks
        elif op.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            parity = np.zeros(shots, bool)
            for target in op.targets_copy():
                parity ^= frames.results[target.value]
            if op.name == "DETECTOR":
                events.append(parity)
            else:
                flips[int(op.gate_args_copy()[0])] ^= parity
        elif op.name not in _IGNORED:
            for group in op.target_groups():
                frames.run(op.name, op.gate_args_copy(), group)
    return LeakyShots(np.array(events).T, flips.T, np.array(frames.flags).T, population)


class _Frames:
    def __init__(self, size, shots, partners, reads, rates, seed):
        assert partners in ("depolarized", "dephased", "skipped")
        defaults = {"start": 0, "gate": 0, "measurement": 0, "seepage": 0, "reset": 1, "spread": 0}
        assert set(rates) <= set(defaults)
        self.rates = {name: np.broadcast_to(p, size) for name, p in (defaults | rates).items()}
        self.rng, self.shots = np.random.default_rng(seed), shots
        self.partners, self.reads = partners, reads
        self.x, self.z = np.zeros((size, shots), bool), np.array([self.coin() for _ in range(size)])
        self.leaked = np.array([self.chance(p) for p in self.rates["start"]])
        self.started = np.zeros(size, bool)
        self.results, self.flags = [], []

    def coin(self):
        bits = np.frombuffer(self.rng.bytes(self.shots // 8 + 1), np.uint8)
        return np.unpackbits(bits, count=self.shots).view(bool)

    def chance(self, p):
        hits = np.zeros(self.shots, bool)
        hits[self.rng.choice(self.shots, self.rng.binomial(self.shots, p), replace=False)] = True
        return hits

    def pauli(self, name, qubit, where):
        has_x, has_z = _PAULIS[name]
        if has_x:
            self.x[qubit] ^= where
        if has_z:
            self.z[qubit] ^= where

    def depolarize(self, qubit, where):
        self.pauli("X", qubit, where & self.coin())
        self.pauli("Z", qubit, where & self.coin())

    def run(self, name, arguments, group):
        gate, qubits = stim.gate_data(name), [target.qubit_value for target in group]
        if gate.produces_measurements or gate.is_reset:
            basis = [t.pauli_type for t in group] if name == "MPP" else name.lstrip("MR") or "Z"
            if gate.produces_measurements:
                self.measure(qubits, basis, sum(arguments))
            if gate.is_reset:
                self.reset(qubits[0], basis)
        elif not gate.is_unitary:
            self.noise(name, arguments, qubits)
        elif None in qubits:
            if group[0].is_measurement_record_target:
                self.pauli(name[1], qubits[1], self.results[group[0].value])
        elif len(qubits) == 1:
            self.conjugate(gate.tableau, qubits, np.ones(self.shots, bool))
        else:
            self.start(qubits)
            self.conjugate(gate.tableau, qubits, ~self.leaked[qubits].any(axis=0))
            self.interact(qubits, _AXES[name])

    def noise(self, name, arguments, qubits):
        if name.endswith("_ERROR"):
            return self.pauli(name[0], qubits[0], self.chance(arguments[0]))
        errors = list("IXYZ") if len(qubits) == 1 else [a + b for a in "IXYZ" for b in "IXYZ"]
        chances = arguments if name.startswith("PAULI") else arguments * (len(errors) - 1)
        total = min(1, sum(arguments))
        hits = np.flatnonzero(self.chance(total))
        if len(hits):
            drawn = 1 + self.rng.choice(len(chances), len(hits), p=np.divide(chances, sum(chances)))
            for at, qubit in enumerate(qubits):
                parts = np.array([_PAULIS[error[at]] for error in errors], bool)[drawn]
                self.x[qubit, hits] ^= parts[:, 0]
                self.z[qubit, hits] ^= parts[:, 1]

    def conjugate(self, tableau, qubits, where):
        parts = [(self.x[q] & where, self.z[q] & where) for q in qubits]
        self.x[qubits] &= ~where
        self.z[qubits] &= ~where
        for at, (x, z) in enumerate(parts):
            for part, image in ((x, tableau.x_output(at)), (z, tableau.z_output(at))):
                for qubit, pauli in zip(qubits, image, strict=True):
                    self.pauli("IXYZ"[pauli], qubit, part)

    def start(self, qubits):
        for qubit in qubits:
            if not self.started[qubit]:
                self.depolarize(qubit, self.leaked[qubit])
        self.started[qubits] = True

    def interact(self, qubits, axes):
        leaked = self.leaked[qubits].copy()
        for at, (qubit, axis) in enumerate(zip(qubits, axes, strict=True)):
            kicked = np.delete(leaked, at, axis=0).any(axis=0)
            if self.partners == "depolarized":
                self.depolarize(qubit, kicked)
            elif self.partners == "dephased":
                self.pauli(axis, qubit, kicked & self.coin())
            self.move(qubit, "gate")
        for source, was_leaked in zip(qubits, leaked, strict=True):
            for qubit in set(qubits) - {source} if self.rates["spread"][source] else ():
                infected = was_leaked & self.chance(self.rates["spread"][source])
                self.depolarize(qubit, infected)
                self.leaked[qubit] |= infected

    def move(self, qubit, cause):
        leaks, returns = (self.chance(self.rates[name][qubit]) for name in (cause, "seepage"))
        changes = np.where(self.leaked[qubit], returns, leaks)
        self.leaked[qubit] ^= changes
        self.depolarize(qubit, changes)

    def measure(self, qubits, basis, error):
        self.start(qubits)
        result, gauge = self.chance(error), self.coin()
        leaked = self.leaked[qubits].any(axis=0)
        for qubit, pauli in zip(qubits, basis, strict=True):
            has_x, has_z = _PAULIS[pauli]
            result ^= (self.z[qubit] & bool(has_x)) ^ (self.x[qubit] & bool(has_z))
            self.pauli(pauli, qubit, gauge & ~leaked)
        stuck = self.coin() if self.reads is None else bool(self.reads)
        self.results.append(np.where(leaked, stuck, result))
        self.flags.append(leaked)
        if len(qubits) > 1:
            self.interact(qubits, basis)
        else:
            self.move(qubits[0], "measurement")

    def reset(self, qubit, basis):
        self.x[qubit] = self.z[qubit] = False
        self.pauli(basis, qubit, self.coin())
        if self.started[qubit]:
            self.leaked[qubit] &= ~self.chance(self.rates["reset"][qubit])
