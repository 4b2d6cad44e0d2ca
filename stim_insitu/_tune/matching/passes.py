"""The edges that PyMatching matches. This runs in helper processes, so it imports little."""

import numpy as np
import stim

from stim_insitu._base.arrays import Bytes, Ragged, offsets

_BYTES_AT_ONCE = 1 << 22


def matched_edges(text: str, events: Bytes, correlated: bool) -> tuple[Ragged, Ragged]:
    """Each shot's edges in the first pass and in the last.

    The DEM has an observable for each edge, so that a batch's predictions are its matchings.
    """
    import pymatching

    dem = stim.DetectorErrorModel(text)
    matcher = pymatching.Matching.from_detector_error_model(dem, enable_correlations=correlated)
    size = _BYTES_AT_ONCE // dem.num_observables + 1

    def matched(start: int, twice: bool) -> Ragged:
        chunk = np.ascontiguousarray(events[start : start + size])
        held = matcher.decode_batch(chunk, bit_packed_shots=True, enable_correlations=twice)
        shot, edge = np.divmod(np.flatnonzero(held.view(bool)), held.shape[1])
        return Ragged(offsets(np.bincount(shot, minlength=len(chunk))), edge)

    passes = [
        Ragged.concatenate([matched(start, twice) for start in range(0, len(events), size)])
        for twice in ((False, True) if correlated else (False,))
    ]
    return passes[0], passes[-1]
