"""Compiled loops that draw faults, move them about, and add up what they flip."""

import math

import numpy as np

from stim_insitu._base.arrays import Array, Bytes, Floats, Hashes, Ints
from stim_insitu._base.compiled import kernel


def random_state(rng: np.random.Generator) -> Hashes:
    """A state for the kernels. Numba takes longer to unpack a Generator than a step takes."""
    return rng.integers(0, 2**64, 1, np.uint64)


@kernel
def uniform(state: Hashes) -> float:
    """The next number strictly between 0 and 1 (SplitMix64)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def pick(cumulative: Floats, low: int, high: int, state: Hashes) -> int:
    """An index `i` in `low <= i < high`, with odds `cumulative[i + 1] - cumulative[i]`."""
    target = cumulative[low] + uniform(state) * (cumulative[high] - cumulative[low])
    while high - low > 1:
        middle = (low + high) >> 1
        if cumulative[middle] <= target:
            low = middle
        else:
            high = middle
    return low


@kernel
def draw_exclusive(
    first: Ints, totals: Floats, chances: Floats, shots: int, state: Hashes, found: Ints
) -> int:
    """Lets each channel apply at most one fault to each shot.

    Fills the two rows of `found` with shots and faults, and returns their number, even if they
    did not all fit.
    """
    size = 0
    for channel in range(len(totals)):
        if totals[channel] <= 0:
            continue
        scale = 1 / math.log1p(-totals[channel]) if totals[channel] < 1 else 0.0
        shot = np.floor(math.log(uniform(state)) * scale)
        while shot < shots:
            fault, left = first[channel], uniform(state) * totals[channel]
            while fault + 1 < first[channel + 1] and left >= chances[fault]:
                left -= chances[fault]
                fault += 1
            if size < found.shape[1]:
                found[0, size], found[1, size] = int(shot), fault
            size += 1
            shot += 1 + np.floor(math.log(uniform(state)) * scale)
    return size


@kernel
def flip(rows: Bytes, shot: Ints, symptom: Ints, starts: Ints, bits: Ints) -> None:
    """Flips the bits of each symptom in the row of its shot."""
    for i in range(len(shot)):
        for at in range(starts[symptom[i]], starts[symptom[i] + 1]):
            rows[shot[i], bits[at] >> 3] ^= 1 << (bits[at] & 7)


@kernel
def hop_density(
    symptom: int,
    others: Array,
    count: int,
    starts: Ints,
    sizes: Ints,
    bits: Ints,
    detector_rates: Floats,
) -> float:
    """The chance, per unit of its rate, that a hop from each of `others` lands on `symptom`."""
    total = 0.0
    for i in range(count):
        other = others[i]
        for a in range(starts[other], starts[other] + sizes[other]):
            for b in range(starts[symptom], starts[symptom] + sizes[symptom]):
                if bits[a] == bits[b]:
                    total += 1 / (sizes[other] * detector_rates[bits[a]])
    return total


@kernel
def propose(
    hits: Array,
    counts: Ints,
    graph: tuple[Ints, Ints, Ints, Ints, Ints],
    tables: tuple[Floats, Floats, Floats],
    mix: Floats,
    base: Bytes,
    state: Hashes,
    out: tuple[Array, Ints, Ints, Floats, Bytes],
) -> int:
    """One move of each chain, reversible for independent Poisson numbers of each symptom.

    Chain `c` holds the symptoms `hits[c, :counts[c]]`. `mix` holds the cumulative shares of the
    first three moves below, and the share of the noise that a refresh renews. Each chain that would
    change gets an entry in `out`: its hits, their count, its index, the slack by which the move
    passes the Metropolis test (in nats; it fails below 0), and what the new hits flip.

    `graph` lists each symptom's bits (its `sizes` detectors first), and the symptoms `near` each
    detector. `tables` has the cumulative rates of all symptoms and of those in `near`, and the
    total rate at each detector.
    """
    starts, sizes, bits, near_starts, near = graph
    cumulative, near_cumulative, detector_rates = tables
    new_hits, new_counts, chains, slack, rows = out
    capacity, made = hits.shape[1], 0
    for chain in range(len(counts)):
        new, count, choice = new_hits[made], counts[chain], uniform(state)
        for i in range(count):
            new[i] = hits[chain, i]
        log_ratio, changed = 0.0, False
        if choice < mix[0]:  # Refresh: draw a random share of all the noise anew.
            share, kept = min(1.0, 2 * mix[3] * uniform(state)), 0
            for i in range(count):
                if uniform(state) >= share:
                    new[kept] = new[i]
                    kept += 1
            changed, count = kept < count, kept
            clock = -math.log(uniform(state))
            while clock < share * cumulative[-1] and count < capacity:
                new[count] = pick(cumulative, 0, len(cumulative) - 1, state)
                count, changed = count + 1, True
                clock -= math.log(uniform(state))
        elif count == 0:
            continue
        elif choice < mix[1]:  # Jump: put one fault anywhere.
            i = int(uniform(state) * count)
            new[i] = pick(cumulative, 0, len(cumulative) - 1, state)
            changed = new[i] != hits[chain, i]
        elif choice < mix[2]:  # Hop: turn one fault about one of its detectors, once or twice.
            i = int(uniform(state) * count)
            for _ in range(1 + (uniform(state) < 0.3)):
                old = new[i]
                if sizes[old]:
                    pivot = bits[starts[old] + int(uniform(state) * sizes[old])]
                    at = pick(near_cumulative, near_starts[pivot], near_starts[pivot + 1], state)
                    if uniform(state) * sizes[near[at]] < sizes[old]:
                        new[i] = near[at]
            changed = new[i] != hits[chain, i]
        elif uniform(state) < 0.5:  # Grow: add a fault beside another.
            old = new[int(uniform(state) * count)]
            if sizes[old] and count < capacity:
                pivot = bits[starts[old] + int(uniform(state) * sizes[old])]
                at = pick(near_cumulative, near_starts[pivot], near_starts[pivot + 1], state)
                density = hop_density(near[at], new, count, starts, sizes, bits, detector_rates)
                log_ratio = math.log(count / ((count + 1) * density))
                new[count] = near[at]
                count, changed = count + 1, True
        else:  # Shrink: the reverse of that.
            i, count = int(uniform(state) * count), count - 1
            old, new[i] = new[i], new[count]
            density = hop_density(old, new, count, starts, sizes, bits, detector_rates)
            if density > 0:
                log_ratio, changed = math.log((count + 1) * density / count), True
        if changed:
            row = rows[made]
            for i in range(len(base)):
                row[i] = base[i]
            for i in range(count):
                for at in range(starts[new[i]], starts[new[i] + 1]):
                    row[bits[at] >> 3] ^= 1 << (bits[at] & 7)
            new_counts[made], chains[made] = count, chain
            slack[made] = log_ratio - math.log(uniform(state))
            made += 1
    return made
