"""Shots of a circuit with its leakage."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import stim

from stim_insitu._base.arguments import require_seed, require_whole
from stim_insitu._base.arrays import Array, Bytes
from stim_insitu._base.errors import InputError
from stim_insitu._leakage.circuit.text import split_leakage
from stim_insitu._leakage.episodes import EpisodeSampler
from stim_insitu._leakage.rates import Leakage
from stim_insitu._leakage.timeline import Timeline

# A batch holds about this many detectors in all, so that it stays in the processor's cache...
_BITS_PER_BATCH = 1 << 24
# ...and a whole number of Stim's widest words of shots.
_WORD = 256


@dataclass(frozen=True, eq=False)
class Shots:
    """What `sample` returns: arrays with a row for each shot, of bools or of packed bits.

    Attributes:
        detection_events: A column for each detector.
        observable_flips: A column for each observable.
        leakage_flags: A column for each measurement, set where it met a leaked qubit. None unless
            it was asked for.
    """

    detection_events: Array
    observable_flips: Array
    leakage_flags: Array | None

    def __repr__(self) -> str:
        return f"Shots({len(self.detection_events):,} shots)"


class ShotSampler:
    """Samples a circuit's Pauli noise with Stim, and adds leakage, in bit-packed batches.

    A batch depends on its seed alone, and so not on which thread or process draws it.
    """

    def __init__(self, circuit: stim.Circuit, leakage: Leakage | None) -> None:
        self._circuit = circuit
        self._episodes = None if leakage is None else EpisodeSampler(Timeline(circuit), leakage)
        self.batch_size: int = _WORD * max(
            1, _BITS_PER_BATCH // _WORD // (circuit.num_detectors + 1)
        )

    def batch(self, shots: int, seed: np.random.SeedSequence, *, flags: bool = False) -> Shots:
        rng = np.random.default_rng(seed)
        try:
            sampler = self._circuit.compile_detector_sampler(seed=int(rng.integers(2**63)))
            events, flips = sampler.sample(shots, separate_observables=True, bit_packed=True)
        except (ValueError, IndexError) as error:
            raise InputError(
                f"Stim cannot sample the circuit: {str(error).splitlines()[0]} Correct it."
            ) from None
        if self._episodes is None:
            width = (self._circuit.num_measurements + 7) // 8
            return Shots(events, flips, np.zeros((shots, width), np.uint8) if flags else None)
        events, flips = np.ascontiguousarray(events), np.ascontiguousarray(flips)
        episodes = self._episodes.draw(shots, rng)
        self._episodes.apply(episodes, events, flips)
        return Shots(events, flips, self._episodes.flags(episodes) if flags else None)

    def batches(self, shots: int, seed: int | None, *, flags: bool = False) -> Iterator[Shots]:
        """At least one batch, and `shots` shots in all."""
        starts = range(0, max(shots, 1), self.batch_size)
        seeds = np.random.SeedSequence(seed).spawn(len(starts))
        for start, each in zip(starts, seeds, strict=True):
            yield self.batch(min(self.batch_size, shots - start), each, flags=flags)


def sample(
    circuit: stim.Circuit,
    shots: int,
    *,
    seed: int | None = None,
    bit_packed: bool = False,
    leakage_flags: bool = False,
) -> Shots:
    """Shots of a circuit, with the leakage that it carries in place of the Pauli stand-ins.

    Args:
        seed: Makes the shots repeatable, with one version of Stim on one kind of processor.
        bit_packed: Pack eight columns in a byte, the first in the lowest bit, as Stim does.
        leakage_flags: Also say which measurements met a leaked qubit.

    >>> from stim_insitu import with_leakage
    >>> circuit = stim.Circuit("M 0 1\\nDETECTOR rec[-1]")
    >>> drawn = sample(with_leakage(circuit, Leakage.of(2, start=[1, 0])), 1, leakage_flags=True)
    >>> drawn.detection_events.tolist(), drawn.leakage_flags.tolist()
    ([[False]], [[True, False]])
    """
    shots, seed = require_whole("shots", shots, 0), require_seed(seed)
    batches = list(ShotSampler(*split_leakage(circuit)).batches(shots, seed, flags=leakage_flags))

    def joined(name: str, columns: int) -> Array:
        packed: Bytes = np.concatenate([getattr(batch, name) for batch in batches])
        if bit_packed:
            return packed
        return np.unpackbits(packed, axis=1, count=columns, bitorder="little").view(np.bool_)

    return Shots(
        joined("detection_events", circuit.num_detectors),
        joined("observable_flips", circuit.num_observables),
        joined("leakage_flags", circuit.num_measurements) if leakage_flags else None,
    )
