"""A Sinter sampler that draws a circuit's leakage itself."""

import time

import numpy as np
import sinter
import stim

from stim_insitu._decode.decoders import compile_decoder
from stim_insitu._decode.registry import DecoderLike, resolve_decoder
from stim_insitu._leakage.circuit.text import split_leakage
from stim_insitu._leakage.sample import ShotSampler


class LeakageSampler(sinter.Sampler, sinter.Decoder):  # type: ignore[misc]
    """Samples each task as `sample` does, and decodes with the task's detector error model.

    Give it to `sinter.collect` among the `custom_decoders`. Sinter by itself would sample the Pauli
    errors that stand in for the leakage. The task's post-selection is applied. Where Sinter is
    given the shots, as in `sinter.predict_observables`, it is only its decoder.

    Args:
        decoder: A decoder's name, or a `sinter.Decoder`.

    >>> import stim
    >>> circuit = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=3)
    >>> task = sinter.Task(circuit=circuit)
    >>> LeakageSampler().compiled_sampler_for_task(task).sample(100).shots
    100
    """

    def __init__(self, decoder: DecoderLike = "pymatching") -> None:
        resolve_decoder(decoder)
        self._decoder = decoder

    def compiled_sampler_for_task(self, task: sinter.Task) -> sinter.CompiledSampler:
        """Prepares one task."""
        return _CompiledSampler(task, self._decoder)

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        """Prepares the decoder alone."""
        return compile_decoder(self._decoder, dem)


class _CompiledSampler(sinter.CompiledSampler):  # type: ignore[misc]
    def __init__(self, task: sinter.Task, decoder: DecoderLike) -> None:
        dem = task.detector_error_model
        if dem is None:
            dem = task.circuit.detector_error_model(
                decompose_errors=True,
                ignore_decomposition_failures=True,
                approximate_disjoint_errors=True,
            )
        self._task, self._decoder = task, compile_decoder(decoder, dem)
        self._sampler = ShotSampler(*split_leakage(task.circuit))

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        began, task = time.monotonic(), self._task
        shots = min(max(suggested_shots, 1), self._sampler.batch_size)
        drawn = self._sampler.batch(shots, np.random.SeedSequence())
        events, flips = drawn.detection_events, drawn.observable_flips
        if task.postselection_mask is not None:
            passed = ~(events & task.postselection_mask).any(axis=1)
            events, flips = events[passed], flips[passed]
        predicted, discarded = self._decoder.decode(events)
        wrong = predicted ^ flips
        kept = np.ones(len(wrong), bool) if discarded is None else ~discarded
        if task.postselected_observables_mask is not None:
            kept &= ~(wrong & task.postselected_observables_mask).any(axis=1)
        return sinter.AnonTaskStats(
            shots=shots,
            errors=int(wrong[kept].any(axis=1).sum()),
            discards=shots - int(kept.sum()),
            seconds=time.monotonic() - began,
        )
