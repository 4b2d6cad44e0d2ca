"""The arrays that describe a model's channels and faults."""

from dataclasses import dataclass

from stim_insitu._base.arrays import Floats, Ints, Ragged
from stim_insitu._model.kinds import Kind


@dataclass(frozen=True, eq=False)
class Channels:
    """One entry per channel of the unrolled model, in the order of the text.

    A channel's faults are sums of its `rank` generators. The sum with bit mask `s` is its *slot*
    `s`; slots that no fault occupies still carry pseudo-faults.
    """

    kinds: list[Kind]
    kind: Ints
    qubits: Ragged
    layer: Ints  # The number of TICKs before it.
    origin: Ints  # Equal for the passes of a loop over one instruction.
    site: Ints  # Kind and qubits. In a DEM: kind and place, as coordinates tell it.
    role: Ints  # Kind and setting (after which gate, before a measurement). In a DEM: shape.
    role_names: list[str]
    rank: Ints
    generators: Ragged  # What each generator flips, `rank` rows for each channel.

    def __len__(self) -> int:
        return len(self.kind)


@dataclass(frozen=True, eq=False)
class Faults:
    """One entry per fault with a prior above zero, channel by channel."""

    paulis: list[str]
    pauli: Ints
    channel: Ints
    position: Ints  # Its place among its instruction's arguments, or its link in a chain.
    slot: Ints
    prior: Floats

    def __len__(self) -> int:
        return len(self.channel)
