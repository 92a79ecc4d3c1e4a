"""A small matrix that stands in for a large sparse one, along one row vector.

All bounds here allow for three roundings in each entry of A: two from rescaling the states, and
one from dividing by a diagonal mass matrix.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array, Matrix
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.checks.runtime import sp
from underreach_plugin.errors import LimitError
from underreach_plugin.numerics.rounding import gamma, up
from underreach_plugin.numerics.sparse import longest_line, multiplier
from underreach_plugin.numerics.stopping import Horizon
from underreach_plugin.numerics.vectors import absolute_sum, dot, subtract

_TARGET = 1e-11
"""Arnoldi stops when the estimated truncation error, per unit of state, falls below this."""

_BREAKDOWN = 2.0**-26
"""A new vector that has cancelled to half its digits may be the last, so the rule is asked."""

_SQUARABLE = 2.0**400


def norms(vector: Array) -> Array:
    """Bound the 1-norm, 2-norm and max-norm."""
    return up(_plain_norms(vector))


def _plain_norms(vector: Array) -> Array:
    """Compute the three norms, scaling the vector only if its squares might leave the doubles.

    Without that, all squares that underflow lose under n 2^-1075 of a sum above 2^-800.
    """
    total, largest = absolute_sum(vector), np.maximum(vector.max(), -vector.min())
    if largest == 0 or 1 / _SQUARABLE < largest < _SQUARABLE:
        return np.array([total, np.sqrt(dot(vector, vector)), largest])
    unit = vector / largest
    return np.array([total, largest * np.sqrt(dot(unit, unit)), largest])


def growth_rates(A: Matrix, discrete: bool) -> Array:
    """Bound the logarithmic norms of A for the 1-, 2- and max-norm; in discrete time, log |A|.

    The 1-norm's is the largest a_jj + sum of |a_ij| over i != j, and the max-norm's the same by
    rows. Gershgorin's theorem on the symmetric part bounds the 2-norm's in the same way.
    """
    columns, rows = _sums(A)
    terms = longest_line(A) * 2 + 7
    if discrete:
        one, top = columns.max(), rows.max()
        # log x <= x - 1, which needs no bound on a library's logarithm.
        return np.array([one, np.sqrt(one * top), top]) * (1 + 2 * gamma(terms)) - 1 + gamma(2)
    symmetric = abs(A + A.T) @ np.ones(len(rows)) / 2
    diagonal = A.diagonal()
    shift = diagonal - np.abs(diagonal)
    # The rounding is measured on |A| + |A^T|, since A + A^T may cancel.
    rounding = up(gamma(terms) * (columns + rows))
    return np.array([(sums + shift + rounding).max() for sums in (columns, symmetric, rows)])


@dataclass(frozen=True)
class Projection:
    """Rows V with V A = H V + F and row = length V[0] + f, where F and f are bounded.

    Attributes
    ----------
    H : ndarray, (m, m)
    length : float
    residuals : ndarray, (m, 3)
        Bounds on the `norms` of the rows of F.
    start_residual : ndarray, (3,)
        The same for f.
    samples : ndarray, (m, k)
        What the caller kept of each row of V.
    gain : float
        An estimate of how much the row grows over the horizon, and 1 at least.
    """

    H: Array
    length: float
    residuals: Array
    start_residual: Array
    samples: Array
    gain: float


def project(
    A: Matrix, row: Array, sample: Callable[[Array], Array], horizon: Horizon, most: int
) -> Projection:
    """Run Arnoldi's iteration on `row` until it resolves row e^(tA) over the horizon.

    The bounds on F need no orthogonality, so a symmetric A keeps only two vectors (Lanczos). Row j
    of F is the rounding of its own step, at most gamma (|v_j| |A| + sum of |h_i| |v_i|), and in
    the last row also the vector that was dropped. The next v is w / rest, rounded once in each
    entry, so its norms follow from those of w.
    """
    n = len(row)
    transposed = sp.csr_array(A.T)
    symmetric, gain, line = _is_symmetric(A, transposed), _gains(A), longest_line(A)
    times = multiplier(transposed)
    del transposed
    if not symmetric:
        most = min(most, limits.ENTRIES // n)
    length = float(_plain_norms(row)[1]) or 1.0
    basis = np.zeros((0 if symmetric else min(most, 64), n))
    H, sizes, residuals = np.zeros((most, most)), np.zeros((most, 3)), np.zeros((most, 3))
    samples, v, check = [], row / length, 8
    previous, sizes[0] = v, norms(v)
    for j in range(most):
        checkpoint()
        samples.append(sample(v))
        w, mass, m = times(v), gain * sizes[j], j + 1
        if symmetric:  # one vector after the other, which keeps neighbours orthogonal (Paige)
            if j:
                H[j, j - 1] = H[j - 1, j]
                w = subtract(w, H[j, j - 1], previous)
            H[j, j] = dot(v, w)
            w = subtract(w, H[j, j], v)
            mass += np.abs(H[j, :m]) @ sizes[:m]
        else:
            if j == len(basis):
                basis = np.vstack([basis, np.zeros((min(j, most - j), n))])
            basis[j] = v
            for _ in range(2):  # Gram-Schmidt twice
                h = basis[:m] @ w
                w -= h @ basis[:m]
                H[j, :m] += h
                mass += np.abs(h) @ sizes[:m]
        plain = _plain_norms(w)
        # The plain norm, not its bound: Gram-Schmidt needs vectors of length 1.
        left, rest = up(plain), float(plain[1])
        residuals[j] = up(gamma(line + (min(m, 2) if symmetric else m) + 7) * (mass + left))
        broken_down = rest <= _BREAKDOWN * mass[1]
        if broken_down or m in (check, most):
            check += max(4, check // 4) if m == check else 0
            allowed = math.inf if left[1] <= residuals[j, 1] else _TARGET / rest
            if (growth := horizon.growth_if_resolved(H[:m, :m], allowed)) is not None:
                residuals[j] = up(residuals[j] + left)
                start = up(gamma(1) * norms(row) + up(0.0) * length)
                kept = np.array(samples)
                return Projection(H[:m, :m].copy(), length, residuals[:m], start, kept, growth)
        if m < most:
            w /= rest
            H[j, m], sizes[m], previous, v = rest, up(left / rest), v, w
    raise LimitError(
        f"This sparse system of {n:,} states needs more Krylov vectors over this horizon than the "
        f"limit of {most:,}. Shorten the horizon, or reduce the model."
    )


def _is_symmetric(A: Matrix, transposed: Matrix) -> bool:
    """Tell whether A is symmetric to within the rounding of a rescaling. No bound rests on it."""
    gap = transposed - A
    return bool(gap.nnz == 0 or (abs(gap) > 2.0**-40 * abs(A)).nnz == 0)


def _gains(A: Matrix) -> Array:
    """Bound how much a product with |A| raises each of the three norms of a row."""
    columns, rows = _sums(A)
    one, top = rows.max(), columns.max()
    return up(np.array([one, np.sqrt(one) * np.sqrt(top), top]))


def _sums(A: Matrix) -> tuple[Array, Array]:
    """Add up the absolute values in each column, and in each row."""
    size, ones = abs(A), np.ones(A.shape[0])
    return ones @ size, size @ ones
