"""The pairs of detectors that a model flips together, and how often a sample fires them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Bools, Bytes, Floats, Ints, offsets
from stim_insitu._estimate.agreement import pair_moments
from stim_insitu._model.model import Model

# Reversal maps the middle of a repeating experiment onto itself, so the evidence lies in its ends.
# Only so many detectors at each are looked at, which bounds the cost.
END_DETECTORS = 1024


@dataclass(frozen=True, eq=False)
class Links:
    """Pairs `a < b` of a shot's detectors, with the `share` of the noisier one's weight in both.

    Of a folded model, only those near the ends are listed.
    """

    a: Ints
    b: Ints
    share: Floats
    num_detectors: int

    @staticmethod
    def of(model: Model) -> "Links":
        moments = pair_moments(model, model.class_weights(model.faults.prior))
        pairs, alone = sparse.triu(moments, 1).tocoo(), moments.diagonal()
        a, b, weight = (each[pairs.data > 0] for each in (pairs.row, pairs.col, pairs.data))
        a, b, share = (
            a.astype(np.int64),
            b.astype(np.int64),
            weight / np.maximum(alone[a], alone[b]),
        )
        if model.fold is None:
            return Links(a, b, share, model.num_detectors)
        period, copies = model.fold.period, np.arange(model.fold.period.copies)
        copies = copies[np.minimum(copies, copies[::-1]) <= 2 * END_DETECTORS // period.detectors]
        in_body = (a >= period.start) & (a < period.end)
        once, body = np.flatnonzero(~in_body), np.flatnonzero(in_body)
        link = np.concatenate([once, np.tile(body, len(copies))])
        shift = np.concatenate(
            [period.cut * (a[once] >= period.end), np.repeat(copies * period.detectors, len(body))]
        )
        return Links(a[link] + shift, b[link] + shift, share[link], model.fold.num_detectors)

    def in_ends(self, detectors: Ints) -> Bools:
        return np.asarray(np.minimum(detectors, self.num_detectors - 1 - detectors) < END_DETECTORS)

    def strongest(self, most: int) -> "Links":
        """Those within the ends that are among the `most` strongest of one of their detectors."""
        inside = np.flatnonzero(self.in_ends(self.a) & self.in_ends(self.b))
        link, detector = np.tile(inside, 2), np.append(self.a[inside], self.b[inside])
        order = np.lexsort((-self.share[link], detector))
        rank = np.arange(len(order)) - offsets(np.bincount(detector))[detector[order]]
        kept = np.unique(link[order][rank < most])
        return Links(self.a[kept], self.b[kept], self.share[kept], self.num_detectors)

    def hold(self, a: Ints, b: Ints) -> Bools:
        """Whether each of these pairs is a link."""
        keys = np.minimum(a, b) << 32 | np.maximum(a, b)
        return np.asarray(self._keys[np.searchsorted(self._keys, keys)] == keys)

    @cached_property
    def _keys(self) -> Ints:
        """One for each link, in order, and a last that is above any pair's."""
        return np.append(np.sort(self.a << 32 | self.b), np.iinfo(np.int64).max)


class Sample:
    """Some bit-packed shots, stored by column."""

    def __init__(self, shots: Bytes) -> None:
        self.shots = len(shots)
        by_byte = np.ascontiguousarray(shots.T)
        planes = [np.packbits(by_byte & (1 << bit), axis=1) for bit in range(8)]
        self._columns = np.stack(planes, axis=1).reshape(8 * len(by_byte), -1)
        self.rates = self._share_set(self._columns)

    def _share_set(self, columns: Bytes) -> Floats:
        return np.asarray(np.bitwise_count(columns).sum(axis=1, dtype=np.int64) / self.shots)

    def both(self, a: Ints, b: Ints) -> Floats:
        """The share of the shots in which both columns of each pair are set."""
        return self._share_set(self._columns[a] & self._columns[b])
