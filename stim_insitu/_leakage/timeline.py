"""Each qubit's steps through a circuit, and what an error at each would flip."""

from functools import cached_property

import numpy as np
import stim

from stim_insitu._base.arrays import Floats, Ints, Ragged, offsets
from stim_insitu._base.errors import InputError
from stim_insitu._base.stim_text import require_shallow
from stim_insitu._leakage import sweep
from stim_insitu._leakage.sweep import KICK_STEP, RESET_STEP, START_STEP
from stim_insitu._model.read.gauge import PERMISSION

# Which errors of a step a parity sees: the qubit's own along its axis and across it, a flip of
# the result, and the partner's along its axis and across it. The first three are its effects.
OWN_AXIS, OWN_ACROSS, RESULT, PARTNER_AXIS, PARTNER_ACROSS = 1, 2, 4, 8, 16


class Timeline:
    """The steps of a circuit, sorted by qubit and then by time, with every loop unrolled.

    A qubit has a step at its start, and at each gate with other qubits, measurement and reset.
    Its start comes after the resets that precede its first gate or measurement.

    Attributes:
        starts: Qubit `q` has the steps from `starts[q]` up to `starts[q + 1]`.
        qubit, kind, axis: Of each step. The kinds are in `sweep.py`.
        partner: The partner's step in the same gate, or -1.
        record: The index of the measurement, or -1.
        layer: The number of TICKs before the step. Without TICKs, that of the instructions with
            gates or measurements.
        place: The instruction that an error of this step can be written after (for a start:
            before), or -1 if there is none. `detector_place` has each detector's instruction.
        effects: Rows `3 * step + (0, 1, 2)` are the targets that are flipped by an error just
            after the step along the axis, by one across it (X if the axis is Z, else Z), and by
            a wrong result. Observable `k` is target `num_detectors + k`.

    >>> line = Timeline(stim.Circuit("R 0 1\\nCX 0 1\\nM 1\\nDETECTOR rec[-1]"))
    >>> line.qubit.tolist(), line.partner.tolist(), line.record.tolist()
    ([0, 0, 1, 1, 1], [-1, 3, -1, 1, -1], [-1, -1, -1, -1, 0])
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        require_circuit(circuit)
        text = str(circuit)
        require_shallow(text, "The circuit")
        if PERMISSION in text:
            raise InputError(
                "Leakage is not followed through gauge detectors. Leave it out, or declare only "
                "the products of detectors that are deterministic."
            )
        self.num_qubits: int = circuit.num_qubits
        self.num_detectors: int = circuit.num_detectors
        self.num_observables: int = circuit.num_observables
        self.num_measurements: int = circuit.num_measurements
        swept = sweep.Sweep(circuit)
        qubit, kind = swept.steps[:, sweep.QUBIT], swept.steps[:, sweep.KIND]
        acts = np.flatnonzero((kind != RESET_STEP) & (kind != START_STEP))
        earliest = np.full(self.num_qubits, -1)
        np.maximum.at(earliest, qubit[acts], acts)
        rows = np.flatnonzero((kind != RESET_STEP) | (np.arange(len(kind)) < earliest[qubit]))[::-1]
        rows = rows[np.argsort(qubit[rows], kind="stable")]
        step_of_row = np.zeros(len(kind), np.int64)
        step_of_row[rows] = np.arange(len(rows))

        self.qubit: Ints = qubit[rows]
        self.kind: Ints = kind[rows]
        self.axis: Ints = swept.steps[rows, sweep.AXIS]
        self.record: Ints = swept.steps[rows, sweep.RECORD]
        self.place: Ints = swept.steps[rows, sweep.PLACE]
        self.layer: Ints = swept.layers - swept.steps[rows, sweep.LAYER]
        self.num_layers = swept.layers
        if not circuit.num_ticks:
            self.layer = np.maximum(self.layer - 1, 0)
        apart = swept.steps[rows, sweep.PARTNER]
        self.partner: Ints = np.where(apart != 0, step_of_row[rows + apart], -1)
        self.starts = offsets(np.bincount(self.qubit, minlength=self.num_qubits))
        self.detector_place: Ints = swept.detector_places[::-1]
        targets = np.where(swept.targets < 0, self.num_detectors - 1 - swept.targets, swept.targets)
        effects = Ragged(offsets(swept.sizes), targets)
        self.effects = effects.take((3 * rows[:, None] + np.arange(3)).ravel())

    def __len__(self) -> int:
        return len(self.qubit)

    @cached_property
    def clock(self) -> Ints:
        """How many gates and measurements, at which a qubit may return, precede each step."""
        return offsets(~np.isin(self.kind, (START_STEP, RESET_STEP, KICK_STEP)))

    @cached_property
    def num_rounds(self) -> int:
        """How often the median measurement is repeated on its qubits.

        Where most are made once, it is the number of layers of measurements that follow gates.
        """
        reads = np.flatnonzero(self.record >= 0)
        if not len(reads):
            return 1
        other = np.where(self.partner[reads] < 0, -1, self.qubit[self.partner[reads]])
        site = self.qubit[reads] * (self.num_qubits + 1) + other
        _, which, times = np.unique(site, return_inverse=True, return_counts=True)
        if (typical := int(np.quantile(times[which], 0.5, method="higher"))) > 1:
            return typical
        gates = np.unique(self.layer[self.partner >= 0])
        return len(np.unique(np.searchsorted(gates, self.layer[reads], side="right")))

    @property
    def operations_per_round(self) -> Floats:
        """Each qubit's mean number of gates and measurements in a round."""
        return np.asarray(np.diff(self.clock[self.starts]) / self.num_rounds)


def require_circuit(circuit: object) -> None:
    """Refuses anything but a circuit."""
    if not isinstance(circuit, stim.Circuit):
        raise InputError(
            f"Leakage needs the qubits and gates of a stim.Circuit, but got a "
            f"{type(circuit).__name__}. Read one with stim.Circuit.from_file(path)."
        )
