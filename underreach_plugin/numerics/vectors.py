"""Sums and updates of long vectors, in pieces that BLAS takes in the caller's own thread.

Its threads gain little on such work, and wait for one another at every call. On a machine with a
busy core, that makes a loop of these calls several times slower.
"""

import numpy as np
import scipy

from underreach_plugin.checks.arguments import Array

_PIECE = 10_000
"""OpenBLAS starts its threads on longer vectors."""


def _pieces(x: Array) -> list[tuple[int, int]]:
    """Return the length and the start of each piece."""
    return [(min(_PIECE, len(x) - first), first) for first in range(0, len(x), _PIECE)]


def dot(x: Array, y: Array) -> float:
    """Return the sum of the products, in some order."""
    ddot, x, y = scipy.linalg.blas.ddot, np.ascontiguousarray(x), np.ascontiguousarray(y)
    return float(sum(ddot(x, y, n, first, 1, first, 1) for n, first in _pieces(x)))


def absolute_sum(x: Array) -> float:
    """Return the sum of the absolute values, in some order."""
    dasum, x = scipy.linalg.blas.dasum, np.ascontiguousarray(x)
    return float(sum(dasum(x, n, first, 1) for n, first in _pieces(x)))


def subtract(y: Array, a: float, x: Array) -> Array:
    """Return y - a x. This may overwrite y."""
    daxpy, x = scipy.linalg.blas.daxpy, np.ascontiguousarray(x)
    for n, first in _pieces(x):
        y = daxpy(x, y, n, -a, first, 1, first, 1)
    return y
