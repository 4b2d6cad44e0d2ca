"""Compiled counting of patterns on bit-sliced shots."""

import numpy as np

from stim_insitu._base.arrays import Array, Bytes, Hashes, Ints
from stim_insitu._base.compiled import kernel
from stim_insitu._counts.kernels import BLOCK, WORDS, popcount
from stim_insitu._counts.patterns import MAX_WINDOW

# A window of up to this many detectors is tallied by parities, which cost 2**size for 64 shots.
SMALL_WINDOW = 6
# Most shots show no event, and each increment of one counter would await the last. So those shots
# are spread over some spare counters, and their number is found from the total.
_SPARE = 64
# Patterns of one byte go to eight tables in turn instead. They lie this far apart, which keeps
# their first counters out of each other's sets of the cache.
_LANE = 256 + 16
# If fewer shots of a block have an event in such a window, it is quicker to visit only those.
_FEW_SHOTS = BLOCK // 8
# A table of 32-bit counters is emptied after so many blocks.
_MOST_WAITING = 1024


@kernel
def tally_windows(
    sliced: Hashes,
    starts: Ints,
    detectors: Ints,
    copies: Ints,
    stride: int,
    places: Ints,
    tallies: Ints,
) -> None:
    """Adds a block to the tallies of each window, which start at its place.

    The tallies of a small window are the odd counts of its subsets, and those of any other are the
    counts of its patterns. `finish_tallies` turns both into pattern counts.
    """
    rows, fired, waiting = np.empty(16 * WORDS, np.uint64), np.empty(WORDS, np.uint64), 0
    table = np.zeros((1 << MAX_WINDOW) + _SPARE, np.uint32)
    for i in range(len(copies)):
        window = detectors[starts[i] : starts[i + 1]]
        own = tallies[places[i] : places[i] + (1 << len(window))]
        for copy in range(copies[i]):
            if len(window) <= SMALL_WINDOW:
                _add_parities(sliced[copy * stride :], window, rows, own)
                continue
            bits = 8 if len(window) <= 8 else 16
            _spell_patterns(sliced[copy * stride :], window, rows[: bits * WORDS])
            if bits == 16:
                _add_patterns(rows.view(np.uint16), table)
                waiting += 1
            elif _any_fired(sliced[copy * stride :], window, fired) < _FEW_SHOTS:
                _add_few_bytes(rows.view(np.uint8), fired, own)
            else:
                _add_bytes(rows, table)
                waiting += 1
            if waiting == _MOST_WAITING or (waiting and copy == copies[i] - 1):
                for lane in range(8 if bits == 8 else 1):
                    _empty_table(table[lane * _LANE :], own)
                waiting = 0


@kernel
def _add_parities(sliced: Hashes, window: Ints, parity: Hashes, odd: Ints) -> None:
    """Visits the subsets in Gray code order, in which each differs from the last by a detector."""
    for w in range(WORDS):
        parity[w] = 0
    for step in range(1, len(odd)):
        row = sliced[window[popcount((step & -step) - 1)]]
        total = np.uint64(0)
        for w in range(WORDS):
            word = parity[w] ^ row[w]
            parity[w] = word
            total += popcount(word)
        odd[step ^ (step >> 1)] += np.int64(total)


@kernel
def _spell_patterns(sliced: Hashes, window: Ints, rows: Hashes) -> None:
    """Fills `rows` with each shot's pattern in 8 or 16 bits, by square bit transposes."""
    for k in range(len(window)):
        row, target = sliced[window[k]], rows[k * WORDS :]
        for w in range(WORDS):
            target[w] = row[w]
    rest = rows[len(window) * WORDS :]
    for w in range(len(rest)):
        rest[w] = 0
    bits = len(rows) // WORDS
    span, mask = bits // 2, np.uint64(0x0F0F0F0F0F0F0F0F if bits == 8 else 0x00FF00FF00FF00FF)
    while span:
        shift = np.uint64(span)
        for j in range(0, bits, 2 * span):
            low, high = rows[j * WORDS :], rows[(j + span) * WORDS :]
            for w in range(span * WORDS):
                swap = ((low[w] >> shift) ^ high[w]) & mask
                low[w] ^= swap << shift
                high[w] ^= swap
        span >>= 1
        mask ^= mask << np.uint64(span)


@kernel
def _any_fired(sliced: Hashes, window: Ints, fired: Hashes) -> int:
    """Marks the shots with an event in the window, and returns their number."""
    for w in range(WORDS):
        fired[w] = 0
    for detector in window:
        row = sliced[detector]
        for w in range(WORDS):
            fired[w] |= row[w]
    total = np.uint64(0)
    for w in range(WORDS):
        total += popcount(fired[w])
    return int(total)


@kernel
def _add_few_bytes(patterns: Bytes, fired: Hashes, counts: Ints) -> None:
    """Bit `8 * i + j` of a word of `fired` has its pattern in byte `i` of that word of row `j`."""
    one, eight = np.uint64(1), np.uint64(8)
    for w in range(WORDS):
        left = fired[w]
        while left:
            bit = popcount((left - one) & ~left)
            counts[
                patterns[bit % eight * np.uint64(8 * WORDS) + np.uint64(8 * w) + bit // eight]
            ] += 1
            left &= left - one


@kernel
def _add_bytes(patterns: Hashes, table: Array) -> None:
    for w in range(BLOCK // 8):
        word = patterns[w]
        for lane in range(8):
            pattern = word >> np.uint64(8 * lane) & np.uint64(255)
            table[np.uint64(lane * _LANE) + pattern] += np.uint32(1)


@kernel
def _add_patterns(patterns: Array, table: Array) -> None:
    for s in range(BLOCK):
        spare = np.uint16((1 << MAX_WINDOW) + s % _SPARE)
        patterns[s] = patterns[s] if patterns[s] else spare
    for s in range(BLOCK // 8):
        for t in range(8):
            table[patterns[8 * s + t]] += np.uint32(1)


@kernel
def _empty_table(table: Array, counts: Ints) -> None:
    for pattern in range(len(counts)):
        counts[pattern] += table[pattern]
        table[pattern] = 0


@kernel
def finish_tallies(places: Ints, totals: Ints, tallies: Ints) -> None:
    """Turns tallies into pattern counts, given how many patterns each window has seen in all."""
    for i in range(len(totals)):
        own = tallies[places[i] : places[i + 1]]
        if len(own) <= 1 << SMALL_WINDOW:
            # The Hadamard transform of the odd counts is -2**(size - 1) times the pattern counts.
            span = 1
            while span < len(own):
                for low in range(len(own)):
                    if not low & span:
                        a, b = own[low], own[low + span]
                        own[low], own[low + span] = a + b, a - b
                span *= 2
            for pattern in range(len(own)):
                own[pattern] = -own[pattern] // (len(own) // 2)
        # The empty rows of a block that is not full must not count as shots without events.
        own[0] = totals[i]
        for pattern in range(1, len(own)):
            own[0] -= own[pattern]
