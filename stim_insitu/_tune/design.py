"""The columns of the design matrices through which many errors share an effect."""

import numpy as np
from scipy import sparse

from stim_insitu._base.arrays import Array, Ints


def indicators(groups: Ints, values: Array | float) -> sparse.csr_array:
    """A column for each group, which holds the values of its members."""
    data = np.broadcast_to(np.asarray(values, float), groups.shape)
    shape = (len(groups), int(groups.max(initial=-1)) + 1)
    return sparse.csr_array((data, groups, np.arange(len(groups) + 1)), shape)
