"""The demonstration: a simulated device is learned, and its decoder improves."""

from dataclasses import dataclass

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes
from stim_insitu._base.table import Table
from stim_insitu._codes.simulate import simulate_device
from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._decode.threads import thread_map
from stim_insitu._device.dem import dem_text_of
from stim_insitu._estimate.result import FitResult
from stim_insitu._fit.fit import fit
from stim_insitu._predict.estimate import seeded_rng

_DISTANCE, _NOISE, _SPREAD = 5, 0.003, 1.0
_TRAINING_SHOTS, _TEST_SHOTS = 10_000, 200_000


@dataclass(frozen=True, eq=False)
class Demo:
    """What `demo` made and found.

    Attributes:
        prior, device: The circuit with its nominal noise, and with the simulated true noise.
        detection_events: The training shots, bit-packed.
        fit: What was learned from them.
        decoding: The mistakes on fresh shots with the prior, the learned and the true noise.
    """

    prior: stim.Circuit
    device: stim.Circuit
    detection_events: Bytes
    fit: FitResult
    decoding: Table

    def __repr__(self) -> str:
        shown = ("instruction", "qubits", "probability", "stderr", "prior")
        worst = self.fit.unusual_sites.select(*shown).take(slice(3))
        return (
            f"A distance-{_DISTANCE} surface code memory runs on a simulated device whose gates "
            f"stray from the prior.\n{self.fit}\n\nThe gates furthest from their prior:\n"
            f"{worst}\n\nCorrelated PyMatching on {_TEST_SHOTS:,} fresh shots:\n{self.decoding}"
        )


def demo(*, seed: int | None = None, threads: int = 1) -> Demo:
    """Simulates an uneven device, learns it from detection events, and decodes fresh shots.

    Print the result. It also holds the `prior`, the true `device`, the bit-packed training
    `detection_events` and the `fit`.

    Args:
        seed: Makes the result repeatable. With None, each call simulates another device.
        threads: Threads for the fit and for decoding. The result does not depend on it.
    """
    seeds = seeded_rng(seed).integers(2**62, size=3).tolist()
    prior = stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=_DISTANCE,
        rounds=_DISTANCE,
        after_clifford_depolarization=_NOISE,
        after_reset_flip_probability=_NOISE,
        before_measure_flip_probability=_NOISE,
        before_round_data_depolarization=_NOISE,
    )
    device = simulate_device(prior, spread=_SPREAD, seed=seeds[0])
    sampler = device.compile_detector_sampler(seed=seeds[1])
    training = sampler.sample(_TRAINING_SHOTS, bit_packed=True)
    result = fit(prior, training, bit_packed=True, seed=seeds[2], threads=threads)

    events, flips = sampler.sample(_TEST_SHOTS, bit_packed=True, separate_observables=True)

    def count_mistakes(dem: stim.DetectorErrorModel) -> int:
        predictions = compile_decoder("pymatching-correlated", dem).decode(events)[0]
        return int((predictions != flips).any(axis=1).sum())

    with thread_map(threads) as mapper:
        # All three are decomposed alike, so that only their rates differ.
        mistakes = list(mapper(count_mistakes, [_dem_of(prior), result.dem, _dem_of(device)]))
    rate = np.array(mistakes) / _TEST_SHOTS
    decoding = {
        "noise": ["prior", "learned", "true"],
        "mistakes": np.array(mistakes),
        "per_shot": rate,
        "stderr": np.sqrt(rate * (1 - rate) / _TEST_SHOTS),
    }
    return Demo(prior, device, training, result, Table(decoding))


def _dem_of(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    return stim.DetectorErrorModel(dem_text_of(circuit))
