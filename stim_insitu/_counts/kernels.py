"""Compiled counting on bit-sliced shots: one word holds one detector of 64 shots."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from stim_insitu._base.arrays import Array, Bytes, Hashes, Ints
from stim_insitu._base.compiled import kernel

WORDS = 64
BLOCK = 64 * WORDS
# So many rows are copied side by side, so that whole cache lines are written.
_ROWS_AT_ONCE = 32
# So many bytes of shots are added up side by side. Their eight counters each fit the first cache.
_LANES = 2048
_LOWEST_BITS = np.uint64(0x0101010101010101)


def _popcount(_context: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return word(word), emit


def _word_at(_context: Any, data: Any, at: Any) -> Any:
    """The eight bytes from `data[at]` on as one word, wherever they lie in memory."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = context.make_array(data)(context, builder, arguments[0]).data
        pointer = context.get_value_type(types.CPointer(types.uint64))
        return builder.load(builder.bitcast(builder.gep(first, [arguments[1]]), pointer), align=1)

    return types.uint64(data, at), emit


popcount = intrinsic(_popcount)
word_at = intrinsic(_word_at)


@kernel
def copy_rows(data: Bytes, starts: Ints, block: Hashes, filled: int) -> None:
    """Makes the bytes from each of `starts`, which rise, a further row of a block.

    Word `k` of row `r` is `block[k, r]`. A row's last word may hold bytes of the next shot, which
    no set of detectors reads.
    """
    whole = len(starts)
    while whole and starts[whole - 1] + 8 * len(block) > len(data):
        whole -= 1
    for first in range(0, whole, _ROWS_AT_ONCE):
        some = starts[first : min(first + _ROWS_AT_ONCE, whole)]
        for k in range(len(block)):
            target = block[k, filled + first :]
            for r in range(len(some)):
                target[r] = word_at(data, some[r] + 8 * k)
    for r in range(whole, len(starts)):
        for k in range(len(block)):
            word, at = np.uint64(0), starts[r] + 8 * k
            for byte in range(min(8, len(data) - at)):
                word |= np.uint64(data[at + byte]) << np.uint64(8 * byte)
            block[k, filled + r] = word


@kernel
def slice_block(block: Hashes, filled: int) -> None:
    """Transposes a block in place, so that every WORDS words hold one detector of all its rows.

    Row `r` goes to bit `r // WORDS` of word `r % WORDS`, and rows past `filled` are zero. In that
    order the 64 by 64 bit transposes run elementwise, which the compiler turns into vector code.
    """
    for k in range(len(block)):
        words, unused = block[k], block[k, filled:]
        for r in range(len(unused)):
            unused[r] = 0
        span, mask = 32, np.uint64(0xFFFFFFFF)
        while span:
            shift = np.uint64(span)
            for j in range(0, 64, 2 * span):
                low, high = words[j * WORDS :], words[(j + span) * WORDS :]
                for w in range(span * WORDS):
                    swap = ((low[w] >> shift) ^ high[w]) & mask
                    low[w] ^= swap << shift
                    high[w] ^= swap
            span >>= 1
            mask ^= mask << np.uint64(span)


@kernel
def count_parities(
    sliced: Hashes, depth: Array, last: Array, shifts: Ints, stack: Hashes, odd: Ints
) -> None:
    """Adds to `odd` the rows in which each set has odd parity, at each of some shifts.

    The sets come in dictionary order, as a size and a last detector. Row `k` of `stack` holds the
    parity of the latest set of size `k`, so that each set costs one XOR, whatever its size.
    """
    for shift in shifts:
        for i in range(len(depth)):
            size, detector = np.uint64(depth[i]), np.uint64(last[i] + shift)
            before, total = size - np.uint64(1), np.uint64(0)
            for w in range(WORDS):
                word = stack[before, w] ^ sliced[detector, w]
                stack[size, w] = word
                total += popcount(word)
            odd[i] += np.int64(total)


@kernel
def count_events(data: Bytes, width: int, events: Ints) -> None:
    """Writes the number of events of each shot of `width` bytes."""
    for s in range(len(events)):
        total, rest = np.uint64(0), data[s * width + width // 8 * 8 : (s + 1) * width]
        for k in range(width // 8):
            total += popcount(word_at(data, s * width + 8 * k))
        for k in range(len(rest)):
            total += popcount(np.uint64(rest[k]))
        events[s] = total


@kernel
def count_fired(data: Bytes, width: int, fired: Ints) -> None:
    """Adds to `fired` the shots of `width` bytes in which each bit is set.

    Short shots are read several in a line, and long ones in pieces, so that all fill the lanes.
    """
    line = width * max(1, _LANES // width)
    words = np.zeros((8, _LANES // 8), np.uint64)
    counters = words.view(np.uint8)  # Row `b` counts bit `b` of each byte.
    for top in range(0, len(data), 255 * line):  # A counter holds up to 255.
        for left in range(0, line, _LANES):
            lanes = min(_LANES, line - left)
            words[:] = 0
            for start in range(top + left, min(top + 255 * line, len(data)), line):
                piece = data[start : start + _LANES]  # Lanes past the line's end are never read.
                for bit in range(8):
                    row, shift = words[bit], np.uint64(bit)
                    for k in range(len(piece) // 8):
                        row[k] += word_at(piece, 8 * k) >> shift & _LOWEST_BITS
                    for k in range(len(piece) // 8 * 8, len(piece)):
                        counters[bit, k] += piece[k] >> bit & 1
            byte = left % width
            for k in range(lanes):
                for bit in range(min(8, len(fired) - 8 * byte)):
                    fired[8 * byte + bit] += counters[bit, k]
                byte = byte + 1 if byte + 1 < width else 0
