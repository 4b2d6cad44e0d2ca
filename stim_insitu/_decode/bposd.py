"""BP+OSD from the `ldpc` package as a Sinter decoder that compiles once and reports costs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import sinter
import stim

from stim_insitu._base.arrays import Bytes, Floats, sum_by
from stim_insitu._base.errors import InputError
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.read.dem_text import DemLines


@dataclass(frozen=True)
class BpOsdSettings:
    """The decoder's constants. A run of BP is (rounds of min-sum, scaling factor)."""

    main_run: tuple[int, float] = (30, 0.625)
    # On small dense codes BP can settle on a costly correction of a single fault, and OSD is then
    # skipped. One damped round never settles, so it gives a second candidate.
    second_run: tuple[int, float] = (1, 0.1)
    # A combination sweep solves one linear system for each error, which only small models afford.
    max_errors_for_sweep: int = 3000
    sweep_order: int = 7
    # Syndromes recur at low noise, so answers are cached up to this size.
    cache_bytes: int = 1 << 27


SETTINGS = BpOsdSettings()


class BpOsd(sinter.Decoder):  # type: ignore[misc, unused-ignore]
    """Thirty rounds of min-sum, then ordered statistics, on the undecomposed errors."""

    name = "bposd"

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "CompiledBpOsd":
        return CompiledBpOsd(dem)


class CompiledBpOsd(sinter.CompiledDecoder):  # type: ignore[misc, unused-ignore]
    """The parity-check matrix of a DEM's distinct errors, with `ldpc`'s solvers for it."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        try:
            from ldpc.bposd_decoder import BpOsdDecoder
        except ImportError:
            raise InputError(
                "The decoder 'bposd' needs the ldpc package. Run `pip install ldpc`, or "
                '`pip install ".[bposd]"` in the source folder.'
            ) from None
        self._detectors, self._width = dem.num_detectors, (dem.num_observables + 7) // 8
        lines = DemLines.of(dem, self._detectors)
        symptoms = lines.symptoms
        _, example, same = np.unique(symptoms.hashes(), return_index=True, return_inverse=True)
        chances = probability_of(sum_by(same, weight_of(lines.probabilities), len(example)))
        is_likely = sum_by(same, 1.0 * (lines.probabilities > 0.5), len(example)) % 2 == 1
        symptoms = symptoms.take(example)
        matrix = scipy.sparse.csc_matrix(
            (np.ones(len(symptoms.values), np.uint8), symptoms.values, symptoms.starts),
            shape=(self._detectors + dem.num_observables, len(symptoms)),
        )
        # An error that is likelier than not is taken as given, and its absence as the error.
        self._likely_flips = (matrix @ is_likely.astype(np.uint8)) % 2
        used = (chances > 0) & (matrix[: self._detectors].getnnz(axis=0) > 0)
        self._matrix, chances = matrix[:, used].tocsr(), chances[used]
        self._costs = np.log1p(-chances) - np.log(chances)
        self._cache: dict[bytes, tuple[Bytes, float]] = {}
        order, runs = 0, [SETTINGS.main_run]
        if len(chances) <= SETTINGS.max_errors_for_sweep:
            # The sweep's order may not exceed the number of columns outside a basis.
            order = max(0, min(SETTINGS.sweep_order, len(chances) - self._detectors))
            runs.append(SETTINGS.second_run)
        if not len(chances):
            runs = []
        self._solvers = [
            BpOsdDecoder(
                self._matrix[: self._detectors],
                error_channel=chances.tolist(),
                max_iter=rounds,
                bp_method="minimum_sum",
                ms_scaling_factor=scaling,
                osd_method="osd_cs" if order else "osd_0",
                osd_order=order,
            )
            for rounds, scaling in runs
        ]

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Bytes) -> Bytes:
        return self.decode_with_costs(bit_packed_detection_event_data)[0]

    def decode_with_costs(self, events: Bytes) -> tuple[Bytes, Floats]:
        """The predictions, and the sum of `log((1 - p) / p)` over each shot's correction."""
        predictions, costs = np.zeros((len(events), self._width), np.uint8), np.zeros(len(events))
        for shot, row in enumerate(events):
            key = row.tobytes()
            answer = self._cache.get(key)
            if answer is None:
                answer = self._solve(row)
                if len(self._cache) * (len(key) + 300) < SETTINGS.cache_bytes:
                    self._cache[key] = answer
            predictions[shot], costs[shot] = answer
        return predictions, costs

    def _solve(self, row: Bytes) -> tuple[Bytes, float]:
        size = self._detectors
        syndrome = np.unpackbits(row, count=size, bitorder="little") ^ self._likely_flips[:size]
        errors = np.zeros(len(self._costs), np.uint8)
        if self._solvers and syndrome.any():
            found = [solver.decode(syndrome).astype(np.uint8) for solver in self._solvers]
            errors = min(found, key=lambda candidate: float(self._costs @ candidate))
        flipped = (self._matrix @ errors) % 2
        if (flipped[:size] != syndrome).any():
            raise ValueError("No set of the model's errors gives these detection events.")
        flips = np.packbits(flipped[size:] ^ self._likely_flips[size:], bitorder="little")
        return flips, float(self._costs @ errors)
