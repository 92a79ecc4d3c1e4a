"""Sectors of directions, and where to cut them. A sector is the cone of n corners."""

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks.arguments import Array
from underreach_plugin.numerics.rounding import two_sum


def longest_edge_cuts(
    directions: Array, sectors: NDArray[np.intp]
) -> tuple[NDArray[np.intp], Array] | None:
    """Return the two corners of each sector that are furthest apart in angle, and their middle.

    A row of `sectors` has the indices of its corners in `directions`. The middle takes the place of
    one corner in each half. It must be exact, or the halves would leave a gap. So the result is
    None if doubles cannot hold it, and also if n = 1.
    """
    pairs = np.array(np.triu_indices(sectors.shape[1], 1))
    if not pairs.size:
        return None
    unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    edges = [np.square(unit[sectors[:, i]] - unit[sectors[:, j]]).sum(axis=1) for i, j in pairs.T]
    each, ends = np.arange(len(sectors)), pairs[:, np.argmax(edges, axis=0)]
    cuts, lost = two_sum(*(directions[sectors[each, end]] / 2 for end in ends))
    return None if lost.any() else (ends, cuts)
