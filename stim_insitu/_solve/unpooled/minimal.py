"""The paper's Algorithm 1: a smallest set of parities that fixes every class."""

import heapq

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Ints, Ragged
from stim_insitu._counts.plan import Plan
from stim_insitu._estimate.moments import Matrix

# Independence modulo a prime implies it over the reals, and exact arithmetic needs no tolerance.
_PRIME = 2**61 - 1


def minimal_parities(plan: Plan) -> Ints:
    """As many of the plan's sets as there are classes, of full rank, taken smallest first.

    The paper searches the connected sets of detectors. Only those within a class can add to the
    rank, and a set's row equals, up to its subsets' rows, the far sparser row that marks the
    classes which hold it. So these are the rows that are eliminated.
    """
    classes, parities = plan.classes, plan.parities
    column = np.empty(len(classes), np.int64)
    column[np.argsort(classes.sizes, kind="stable")] = np.arange(len(classes))
    sets, owners = parities.within(classes)
    rows = Ragged.from_pairs(sets, column[owners], len(parities))
    pivots: dict[int, dict[int, int]] = {}
    chosen = []
    for index in np.argsort(parities.sets.sizes, kind="stable").tolist():
        row = dict.fromkeys(rows[index].tolist(), 1)
        queue = sorted(row)
        while queue:
            lead = heapq.heappop(queue)
            factor = row.pop(lead)
            if factor and lead not in pivots:
                inverse = pow(factor, -1, _PRIME)
                pivots[lead] = {k: v * inverse % _PRIME for k, v in row.items() if v}
                chosen.append(index)
                break
            for k, v in pivots[lead].items() if factor else ():
                if k not in row:
                    heapq.heappush(queue, k)
                row[k] = (row.get(k, 0) - factor * v) % _PRIME
        if len(chosen) == len(classes):
            break
    return np.array(chosen, np.int64)


def flip_matrix(sets: Ragged, classes: Ragged, num_detectors: int) -> Matrix:
    """The paper's D: one where a class flips the parity of a set."""
    left, right = (
        sparse.csr_array((np.ones(len(x.values)), x.values, x.starts), (len(x), num_detectors))
        for x in (sets, classes)
    )
    overlap = sparse.csr_array(left @ right.T)
    overlap.data %= 2
    overlap.eliminate_zeros()
    return overlap
