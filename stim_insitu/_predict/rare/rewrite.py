"""Moves that change a set of hits, and leave all that it flips as it is.

Under post-selection a failure is often a whole logical error, which any change of one hit breaks.
These moves deform it instead, so that a chain passes between logical errors of any weight:

    split and merge: a <-> b c        exchange: a b <-> c d        birth and death: nothing <-> a a

Each is a Metropolis step for independent Poisson numbers of each symptom. The last symptom of a
move is looked up by the hash of what it must flip. No move needs the decoder, or touches a leak.
"""

import numpy as np

from stim_insitu._base.arrays import Array, Floats, Hashes, Ints
from stim_insitu._base.compiled import kernel
from stim_insitu._predict.kernels import pick, uniform

# The cumulative shares of the moves: split, merge, exchange, birth, and the rest death. A move and
# its reverse must have equal shares.
_SPLIT, _MERGE, _EXCHANGE, _BIRTH = 0.3, 0.6, 0.9, 0.95

Graph = tuple[Ints, Ints, Ints, Ints, Ints]
Tables = tuple[Floats, Floats, Floats]
# Each symptom's hash, and the symptoms in buckets by its lowest bits: their starts, and contents.
Lookup = tuple[Hashes, Ints, Ints]


def lookup_of(hashes: Hashes) -> Lookup:
    """The table in which `rewrite` finds a symptom by its hash."""
    buckets = 4 << len(hashes).bit_length()
    bucket = (hashes & np.uint64(buckets - 1)).astype(np.int64)
    order = np.argsort(bucket, kind="stable")
    return hashes, np.searchsorted(bucket[order], np.arange(buckets + 1)), order


@kernel
def rewrite(
    hits: Array,
    counts: Ints,
    graph: Graph,
    tables: Tables,
    rates: Floats,
    lookup: Lookup,
    tries: int,
    state: Hashes,
) -> None:
    """Tries so many moves on each chain, in place. The arguments are as for `propose`."""
    starts, sizes, bits, near_starts, near = graph
    cumulative, near_cumulative, detector_rates = tables
    hashes, bucket_starts, in_buckets = lookup
    paulis, capacity = len(hashes), hits.shape[1]
    total = cumulative[paulis]

    def beside(symptom: int) -> int:
        """A symptom at one of this one's detectors, drawn by rate. A leak counts as none, -1."""
        if symptom >= paulis or sizes[symptom] == 0:
            return -1
        pivot = bits[starts[symptom] + int(uniform(state) * sizes[symptom])]
        found = near[pick(near_cumulative, near_starts[pivot], near_starts[pivot + 1], state)]
        return int(found) if found < paulis else -1

    def chance(found: int, symptom: int) -> float:
        """The chance that `beside(symptom)` is `found`."""
        density = 0.0
        for x in range(starts[symptom], starts[symptom] + sizes[symptom]):
            for y in range(starts[found], starts[found] + sizes[found]):
                if bits[x] == bits[y]:
                    density += 1 / (sizes[symptom] * detector_rates[bits[x]])
        return float(density * rates[found])

    def with_hash(wanted: np.uint64) -> int:
        bucket = np.int64(wanted & np.uint64(len(bucket_starts) - 2))
        found = -1
        for at in range(bucket_starts[bucket], bucket_starts[bucket + 1]):
            if hashes[in_buckets[at]] == wanted:
                found = in_buckets[at]
        return found

    for chain in range(len(counts)):
        own, n = hits[chain], counts[chain]
        for _ in range(tries):
            move = uniform(state)
            if _EXCHANGE <= move < _BIRTH:
                if n + 2 <= capacity and paulis:
                    a = pick(cumulative, 0, paulis, state)
                    if uniform(state) * (n + 1) * (n + 2) < rates[a] * total:
                        own[n], own[n + 1], n = a, a, n + 2
                continue
            if n < (1 if move < _SPLIT else 2):
                continue
            i = int(uniform(state) * n)
            a = own[i]
            if move < _SPLIT:
                b = beside(a)
                c = with_hash(hashes[a] ^ hashes[b]) if b >= 0 else -1
                if c >= 0 and n < capacity:
                    proposed = (chance(b, a) + chance(c, a)) * (n + 1) / 2
                    if uniform(state) * proposed * rates[a] < rates[b] * rates[c]:
                        own[i], own[n], n = b, c, n + 1
                continue
            j = (i + 1 + int(uniform(state) * (n - 1))) % n
            b = own[j]
            if a >= paulis or b >= paulis:
                continue
            if move < _MERGE:
                c = with_hash(hashes[a] ^ hashes[b])
                if c >= 0:
                    reverse = (chance(a, c) + chance(b, c)) * n / 2
                    if uniform(state) * rates[a] * rates[b] < reverse * rates[c]:
                        own[i] = c
                        own[j], n = own[n - 1], n - 1
            elif move < _EXCHANGE:
                c = beside(a)
                d = with_hash(hashes[a] ^ hashes[b] ^ hashes[c]) if c >= 0 else -1
                if d >= 0:
                    forward = chance(c, a) + chance(c, b) + chance(d, a) + chance(d, b)
                    reverse = chance(a, c) + chance(a, d) + chance(b, c) + chance(b, d)
                    before = forward * rates[a] * rates[b]
                    if uniform(state) * before < reverse * rates[c] * rates[d]:
                        own[i], own[j] = c, d
            elif a == b and uniform(state) * rates[a] * total < n * (n - 1):
                own[max(i, j)] = own[n - 1]
                own[min(i, j)], n = own[n - 2], n - 2
        counts[chain] = n
