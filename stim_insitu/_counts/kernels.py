"""Compiled counting on bit-sliced shots: one word holds one detector of 64 shots."""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from stim_insitu._base.arrays import Array, Bytes, Hashes, Ints
from stim_insitu._base.compiled import kernel

WORDS = 64
BLOCK = 64 * WORDS


def _popcount(_context: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return word(word), emit


popcount = intrinsic(_popcount)


@kernel
def slice_block(shots: Bytes, scratch: Hashes, sliced: Hashes, events: Ints) -> None:
    """Transposes up to BLOCK shots into `sliced`, one row a detector, and counts their events.

    Shot `s` goes to bit `s // WORDS` of word `s % WORDS`. In that order the 64 by 64 bit transposes
    run elementwise over long rows, which the compiler turns into vector instructions.
    """
    columns = scratch.shape[1]
    raw = scratch.view(np.uint8)
    for s in range(len(shots)):
        source, target, words = shots[s], raw[s], scratch[s]
        words[columns - 1] = 0
        for k in range(len(source)):
            target[k] = source[k]
        total = np.uint64(0)
        for k in range(columns):
            total += popcount(words[k])
        events[s] = total
    for s in range(len(shots), BLOCK):
        for k in range(columns):
            scratch[s, k] = 0
    rows = scratch.reshape(64, WORDS * columns)
    span, mask = 32, np.uint64(0xFFFFFFFF)
    while span:
        shift = np.uint64(span)
        for j in range(64):
            if not j & span:
                low, high = rows[j], rows[j + span]
                for k in range(len(low)):
                    swap = ((low[k] >> shift) ^ high[k]) & mask
                    low[k] ^= swap << shift
                    high[k] ^= swap
        span >>= 1
        mask ^= mask << np.uint64(span)
    for j in range(64):
        for k in range(columns):
            for w in range(WORDS):
                sliced[64 * k + j, w] = scratch[j * WORDS + w, k]


@kernel
def count_parities(sliced: Hashes, depth: Array, last: Array, stack: Hashes, odd: Ints) -> None:
    """Adds to `odd` the shots in which each set has odd parity.

    The sets come in dictionary order, as a size and a last detector. Row `k` of `stack` holds the
    parity of the latest set of size `k`, so that each set costs one XOR, whatever its size.
    """
    for i in range(len(depth)):
        before, row, after = stack[depth[i] - 1], sliced[last[i]], stack[depth[i]]
        total = np.uint64(0)
        for w in range(WORDS):
            word = before[w] ^ row[w]
            after[w] = word
            total += popcount(word)
        odd[i] += np.int64(total)
