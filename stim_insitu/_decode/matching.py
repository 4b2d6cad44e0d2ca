"""PyMatching on a graph whose weights change without the DEM being read again."""

import numpy as np
import pymatching
import scipy.sparse
import stim

from stim_insitu._base.arrays import Bytes, Floats, sum_by
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.read.dem_text import DemLines


class ReweighableMatching:
    """A column for each distinct piece of a DEM. Of parallel edges, the likeliest is kept."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        size = dem.num_detectors
        lines = DemLines.of(dem, size)
        pieces = lines.pieces.odd()
        seen = np.flatnonzero(pieces.where(pieces.values < size).sizes)
        pieces, self._line = pieces.take(seen), lines.line_pieces.rows[seen]
        _, example, self._edge = np.unique(pieces.hashes(), return_index=True, return_inverse=True)
        edges = pieces.take(example)
        matrix = scipy.sparse.csc_matrix(
            (np.ones(len(edges.values), np.uint8), edges.values, edges.starts),
            shape=(size + dem.num_observables, len(edges)),
        )
        self._checks, self._observables = matrix[:size], matrix[size:]
        self.reweigh(lines.probabilities)

    def reweigh(self, probabilities: Floats) -> None:
        """Sets the probability of each error of the flattened DEM."""
        chances, size = probabilities[self._line], self._checks.shape[1]
        merged = np.maximum(probability_of(sum_by(self._edge, weight_of(chances), size)), 1e-300)
        is_likely = sum_by(self._edge, 1.0 * (chances > 0.5), size) % 2 == 1
        costs = np.log1p(-merged) - np.log(merged)
        self.matcher = pymatching.Matching.from_check_matrix(
            self._checks,
            weights=np.where(is_likely, -costs, costs),
            faults_matrix=self._observables,
            merge_strategy="smallest-weight",
            use_virtual_boundary_node=True,
        )

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Bytes) -> Bytes:
        flips = self.matcher.decode_batch(
            bit_packed_detection_event_data, bit_packed_shots=True, bit_packed_predictions=True
        )
        return np.asarray(flips)
