"""The standard noise models, put on a noiseless circuit with a tag for each kind of channel."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import stim

from stim_insitu._base.arguments import how_to_get_a_circuit
from stim_insitu._base.errors import InputError, warn
from stim_insitu._base.stim_text import require_shallow
from stim_insitu._codes.loop_edges import Layer, LoopEdges
from stim_insitu._spacetime.flat_circuit import is_noiseless

_Targets = list[stim.GateTarget]


@dataclass(frozen=True)
class ChannelRates:
    """The total probability of each kind of channel.

    With `before`, channels depolarize and stand before their operation, as in the paper.
    Otherwise they follow it, and resets and measurement results are flipped.

    `wait` falls on the other qubits while some are measured or reset, and `after_measure`
    depolarizes a qubit that is measured and not reset.
    """

    idle: float
    gate1: float
    gate2: float
    measure: float
    reset: float
    before: bool = False
    wait: float = 0.0
    after_measure: float = 0.0


def check_probability(p: float, *, largest: float, what: str) -> float:
    """`p` as a float, if it is a number from 0 to `largest`."""
    try:
        if 0 <= p <= largest:
            return float(p)
    except TypeError:
        pass
    raise InputError(
        f"p is {p!r}, but {what} needs a number from 0 to {largest:g}, so that no channel fires "
        "more than half of the time. Try p=0.001."
    )


def standard_rates(noise: str, p: float) -> ChannelRates:
    """The rates of a model by its name."""
    if noise not in ("uniform", "si1000", "paper"):
        raise InputError(f"noise is {noise!r}, but must be 'uniform', 'si1000' or 'paper'.")
    p = check_probability(p, largest=0.1 if noise == "si1000" else 0.5, what=f"{noise} noise")
    if noise == "uniform":
        return ChannelRates(idle=p, gate1=p, gate2=p, measure=p, reset=p, after_measure=p)
    if noise == "si1000":
        return ChannelRates(
            idle=p / 10,
            gate1=p / 10,
            gate2=p,
            measure=5 * p,
            reset=2 * p,
            wait=2 * p,
            after_measure=p,
        )
    return ChannelRates(
        idle=p / 10, gate1=p / 10, gate2=p, measure=p / 10, reset=p / 10, before=True
    )


def add_noise(circuit: stim.Circuit, *, noise: str, p: float) -> stim.Circuit:
    """Puts a standard noise model on a noiseless circuit.

    Each channel is tagged with its kind: `idle`, `gate1`, `gate2`, `measure`, `reset` or `wait`.
    A layer ends at a `TICK` and at either end of a `REPEAT` block. In a circuit with no `TICK`,
    it also ends where a qubit is used again. Operations tagged `noiseless` get no noise.
    Where the end of a block cuts a layer in two, the flattened circuit would get other noise, and
    a warning says so.

    Args:
        circuit: The circuit, which is left unchanged.
        noise: `"uniform"` (every channel at `p`), `"si1000"` (superconducting hardware), or
            `"paper"` (a depolarizing channel before every operation, `p` on two qubits and
            `p / 10` on one).
        p: The error rate of a two-qubit gate.

    >>> print(add_noise(stim.Circuit("R 0 1\\nTICK\\nH 0\\nTICK\\nCX 0 1"), noise="paper", p=0.01))
    R 0 1
    DEPOLARIZE1[reset](0.001) 0 1
    TICK
    DEPOLARIZE1[gate1](0.001) 0
    H 0
    DEPOLARIZE1[idle](0.001) 1
    TICK
    DEPOLARIZE2[gate2](0.01) 0 1
    CX 0 1
    """
    return add_noise_at(circuit, standard_rates(noise, p))


def add_noise_at(circuit: stim.Circuit, rates: ChannelRates) -> stim.Circuit:
    """Adds noise at the given rates."""
    if not isinstance(circuit, stim.Circuit):
        raise InputError(
            f"Noise can be added to a stim.Circuit, not a {type(circuit).__name__}. "
            f"{how_to_get_a_circuit(circuit)}"
        )
    require_shallow(str(circuit), "The circuit")
    prepared: dict[int, bool] = {}
    noisy: set[int] = set()
    for instruction in _instructions(circuit):
        gate = stim.gate_data(instruction.name)
        if gate.is_noisy_gate or gate.name == "MPAD":
            silent = not any(instruction.gate_args_copy()) or gate.name in ("I_ERROR", "II_ERROR")
            if not silent:
                raise InputError(
                    f"The circuit already has noise ({str(instruction)[:60]}), but a noise model "
                    "needs a noiseless circuit. Use its own noise, or remove that first with "
                    "stim.Circuit.without_noise()."
                )
        if _is_operation(instruction):
            qubits = _qubits(instruction.targets_copy())
            perfect = is_noiseless(instruction)
            for qubit in qubits:
                prepared.setdefault(qubit, perfect or (gate.is_reset and gate.name[0] == "R"))
            if not perfect:
                noisy.update(qubits)
    if not rates.gate2:
        return circuit.copy()
    writer = _NoiseWriter(rates, sorted(noisy), has_ticks=circuit.num_ticks > 0)
    # Stim starts every qubit in |0>, which on hardware takes a reset like any other.
    writer.write(circuit, sorted(q for q in noisy if not prepared[q]))
    if writer.edges.cut_a_layer:
        warn(
            "A REPEAT block starts or ends within a layer. The noise model takes that as two "
            "layers, so the flattened circuit would get other `idle` and `wait` noise. Put a TICK "
            "there to give both the same, or flatten the circuit to take it as one layer."
        )
    return writer.out


def _instructions(circuit: stim.Circuit) -> Iterator[stim.CircuitInstruction]:
    """Each instruction once, however often its loop runs."""
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            yield from _instructions(item.body_copy())
        else:
            yield item


def _is_operation(instruction: stim.CircuitInstruction) -> bool:
    """Whether it is a gate, a reset or a measurement, and not noise or an annotation."""
    gate = stim.gate_data(instruction.name)
    measures = gate.produces_measurements and gate.name[0] == "M" and gate.name != "MPAD"
    return bool(gate.is_unitary or gate.is_reset or measures)


def _qubits(targets: Iterable[stim.GateTarget]) -> list[int]:
    return list(dict.fromkeys(q for t in targets if (q := t.qubit_value) is not None))


class _NoiseWriter:
    """Copies one block of a circuit, and notes which qubits are busy in the current layer."""

    def __init__(self, rates: ChannelRates, qubits: list[int], *, has_ticks: bool) -> None:
        self.rates, self.qubits, self.has_ticks = rates, qubits, has_ticks
        self.out = stim.Circuit()
        self.busy: set[int] = set()
        self.first_busy: list[int] = []
        self.measured_or_reset: set[int] = set()
        self.edges = LoopEdges(len(qubits), has_ticks=has_ticks)

    def write(self, block: stim.Circuit, unprepared: list[int]) -> None:
        for item in block:
            if item.name != "QUBIT_COORDS":
                self.reset_noise("R", unprepared)
                unprepared = []
            if isinstance(item, stim.CircuitRepeatBlock):
                self.end_layer()
                body = _NoiseWriter(self.rates, self.qubits, has_ticks=self.has_ticks)
                body.write(item.body_copy(), [])
                self.edges.loop(body.edges, item.repeat_count)
                self.out.append(stim.CircuitRepeatBlock(item.repeat_count, body.out, tag=item.tag))
            elif _is_operation(item) and not is_noiseless(item):
                self.operation(item)
            else:
                if item.name == "TICK":
                    self.end_layer()
                    self.edges.tick()
                self.out.append(item)
        self.end_layer()

    def channel(self, name: str, kind: str, p: float, qubits: list[int]) -> None:
        if p and qubits:
            text = f"{name}[{kind}]({p!r}) {' '.join(map(str, qubits))}"
            self.out.append_from_stim_program_text(text)

    def reset_noise(self, name: str, qubits: list[int]) -> None:
        flip = "Z_ERROR" if name.endswith("X") else "X_ERROR"
        self.channel(
            "DEPOLARIZE1" if self.rates.before else flip, "reset", self.rates.reset, qubits
        )

    def end_layer(self) -> None:
        if self.busy:
            self.edges.layer(Layer(self.first_busy, self.busy))
            idle = [q for q in self.qubits if q not in self.busy]
            self.channel("DEPOLARIZE1", "idle", self.rates.idle, idle)
        if self.measured_or_reset:
            waiting = [q for q in self.qubits if q not in self.measured_or_reset]
            self.channel("DEPOLARIZE1", "wait", self.rates.wait, waiting)
        self.busy, self.measured_or_reset = set(), set()

    def operation(self, instruction: stim.CircuitInstruction) -> None:
        """Cuts an instruction wherever it uses a qubit again, so that noise falls in between."""
        run: list[_Targets] = []
        used: set[int] = set()
        for group in instruction.target_groups():
            qubits = _noisy_qubits(group)
            new_layer = not self.has_ticks and not self.busy.isdisjoint(qubits)
            if new_layer or not used.isdisjoint(_qubits(group)):
                self.disjoint_operations(instruction, run)
                run, used = [], set()
            if new_layer:
                self.end_layer()
            run.append(group)
            used.update(_qubits(group))
            if not self.busy:
                self.first_busy = qubits
            self.busy.update(qubits)
        self.disjoint_operations(instruction, run)

    def disjoint_operations(
        self, instruction: stim.CircuitInstruction, run: list[_Targets]
    ) -> None:
        """Writes operations on distinct qubits as one instruction, with their channels."""
        if not run:
            return
        rates, gate = self.rates, stim.gate_data(instruction.name)
        supports = [_noisy_qubits(group) for group in run]
        singles = [q for support in supports if len(support) == 1 for q in support]
        pairs = [q for support in supports if len(support) == 2 for q in support]
        larger = [q for support in supports if len(support) > 2 for q in support]
        tag, args = instruction.tag, []
        channels = []
        if gate.is_unitary:
            channels = [
                ("DEPOLARIZE1", "gate1", rates.gate1, singles),
                ("DEPOLARIZE2", "gate2", rates.gate2, pairs),
                ("DEPOLARIZE1", "gate2", rates.gate2, larger),
            ]
        else:
            self.measured_or_reset.update(singles + pairs + larger)
        if gate.produces_measurements and rates.before:
            channels = [
                ("DEPOLARIZE1", "measure", rates.measure, singles + larger),
                ("DEPOLARIZE2", "measure", rates.gate2, pairs),
            ]
        elif gate.produces_measurements:
            tag, args = tag or "measure", [rates.measure]
            if not gate.is_reset:
                channels = [
                    ("DEPOLARIZE1", "measure", rates.after_measure, singles + larger),
                    ("DEPOLARIZE2", "measure", rates.after_measure, pairs),
                ]
        if gate.takes_pauli_targets:
            targets = [t for group in run for t in stim.target_combined_paulis(group)]
        else:
            targets = [t for group in run for t in group]
        before, after = (channels, []) if rates.before else ([], channels)
        for channel in before:
            self.channel(*channel)
        self.out.append(stim.CircuitInstruction(gate.name, targets, args, tag=tag))
        for channel in after:
            self.channel(*channel)
        if gate.is_reset:
            self.reset_noise(gate.name, singles)


def _noisy_qubits(group: _Targets) -> list[int]:
    """Feedback is a change of Pauli frame in software, so it takes no time and has no noise."""
    return [] if any(t.is_measurement_record_target for t in group) else _qubits(group)
