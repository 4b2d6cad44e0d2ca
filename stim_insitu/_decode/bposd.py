"""BP+OSD and BP+LSD from the `ldpc` package, as Sinter decoders that report costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import sinter
import stim

from stim_insitu._base.arrays import Bytes, Floats, sum_by
from stim_insitu._base.extras import import_extra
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

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "CompiledBp":
        return CompiledBp(dem, _osd_solvers)


class BpLsd(sinter.Decoder):  # type: ignore[misc, unused-ignore]
    """Thirty rounds of min-sum, then localized statistics, on the undecomposed errors."""

    name = "bplsd"

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "CompiledBp":
        return CompiledBp(dem, _lsd_solvers)


def _osd_solvers(checks: Any, chances: Floats) -> list[Any]:
    solver = import_extra("bposd", "ldpc.bposd_decoder").BpOsdDecoder
    order, runs = 0, [SETTINGS.main_run]
    if len(chances) <= SETTINGS.max_errors_for_sweep:
        # The sweep's order may not exceed the number of columns outside a basis.
        order = max(0, min(SETTINGS.sweep_order, len(chances) - checks.shape[0]))
        runs.append(SETTINGS.second_run)
    method = "osd_cs" if order else "osd_0"
    return [
        solver(checks, **_min_sum(chances, *run), osd_method=method, osd_order=order)
        for run in runs
    ]


def _lsd_solvers(checks: Any, chances: Floats) -> list[Any]:
    solver = import_extra("bplsd", "ldpc.bplsd_decoder").BpLsdDecoder
    return [solver(checks, **_min_sum(chances, *SETTINGS.main_run), lsd_order=0)]


def _min_sum(chances: Floats, rounds: int, scaling: float) -> dict[str, Any]:
    return {
        "error_channel": chances.tolist(),
        "max_iter": rounds,
        "bp_method": "minimum_sum",
        "ms_scaling_factor": scaling,
    }


class CompiledBp(sinter.CompiledDecoder):  # type: ignore[misc, unused-ignore]
    """The parity-check matrix of a DEM's distinct errors, with solvers for it.

    A solver's `decode` takes a syndrome to errors, and its `update_channel_probs` sets the prior.
    With `may_guess`, errors that do not give the syndrome are an answer all the same.
    """

    def __init__(
        self,
        dem: stim.DetectorErrorModel,
        solvers: Callable[[Any, Floats], list[Any]],
        *,
        may_guess: bool = False,
    ) -> None:
        self._may_guess = may_guess
        self._detectors, self._width = dem.num_detectors, (dem.num_observables + 7) // 8
        lines = DemLines.of(dem, self._detectors)
        symptoms = lines.symptoms
        _, example, same = np.unique(symptoms.hashes(), return_index=True, return_inverse=True)
        # Columns keep the DEM's order. Shuffled, they fill in `ldpc`'s elimination, which stalls.
        self._column = np.argsort(np.argsort(example))[same]
        symptoms = symptoms.take(np.sort(example))
        self._all = scipy.sparse.csc_matrix(
            (np.ones(len(symptoms.values), np.uint8), symptoms.values, symptoms.starts),
            shape=(self._detectors + dem.num_observables, len(symptoms)),
        )
        self._used = sum_by(self._column, lines.probabilities % 1, len(symptoms)) > 0
        self._used &= self._all[: self._detectors].getnnz(axis=0) > 0
        self._matrix = self._all[:, self._used].tocsr()
        chances = self._take_prior(lines.probabilities)
        self._solvers = solvers(self._matrix[: self._detectors], chances) if len(chances) else []

    def _take_prior(self, probabilities: Floats) -> Floats:
        """Sets all that depends on the prior but the solvers, and returns each column's."""
        size = len(self._used)
        chances = probability_of(sum_by(self._column, weight_of(probabilities), size))[self._used]
        chances = np.maximum(chances, 1e-300)
        # An error that is likelier than not is taken as given, and its absence as the error.
        is_likely = sum_by(self._column, 1.0 * (probabilities > 0.5), size) % 2 == 1
        self._likely_flips = (self._all @ is_likely.astype(np.uint8)) % 2
        self._costs = np.log1p(-chances) - np.log(chances)
        self._cache: dict[bytes, tuple[Bytes, float]] = {}
        return np.asarray(chances)

    def reweigh(self, probabilities: Floats) -> None:
        """Sets the probability of each error of the flattened DEM. One that was 0 stays 0."""
        chances = self._take_prior(probabilities)
        for solver in self._solvers:
            solver.update_channel_probs(chances)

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
        if not self._may_guess and (flipped[:size] != syndrome).any():
            raise ValueError("No set of the model's errors gives these detection events.")
        flips = np.packbits(flipped[size:] ^ self._likely_flips[size:], bitorder="little")
        return flips, float(self._costs @ errors)
