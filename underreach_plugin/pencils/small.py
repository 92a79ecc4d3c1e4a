"""The small system of a Krylov space, as modes or whole, with bounds on its impulse responses."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from underreach_plugin.checks.arguments import Array
from underreach_plugin.numerics import precise
from underreach_plugin.numerics.blockwise import block_lengths, memory
from underreach_plugin.numerics.rounding import Ball, up
from underreach_plugin.numerics.two_norm import growth, growth_rate
from underreach_plugin.pencils.rational import Complex, RationalKrylov, Space

_LATER = 8.0
"""Each interval of an integral ends this many times later than the one before."""

_MOST_WHOLE = 200
"""The Gramians of a dense block of so many states take a few seconds."""

_SLOW = 1e-4
"""Modes below this share of the fastest have so much less rounding when they are on their own."""

_APART = 1e3
"""A first-order correction needs two eigenvalues to differ by this many times their coupling."""


@dataclass(frozen=True)
class SmallSystem(ABC):
    """Rows that move nearly by the diagonal blocks H, and add up to the start with weights c.

    All three are guesses. The bounds are proven for H and c as they are.
    """

    rows: Array
    H: Array
    c: Array

    directions: ClassVar[int]
    """The most directions of a residual that are worth integrating with their signs."""

    @abstractmethod
    def weights(self, horizon: float) -> Array:
        """Bound the integral of each entry of |c e^(sH)|."""

    @abstractmethod
    def integral(self, parts: list[tuple[Array, float]], rest: Array, horizon: float) -> float:
        """Bound the integral of |p| `rest` plus the sum of |p g| k, for p = c e^(sH).

        The sum is over the `parts` (g, k).
        """


class AsModes(SmallSystem):
    """A block is a number, or turns as a complex eigenvalue does."""

    directions = 6

    @classmethod
    def of(cls, space: Space) -> AsModes:
        """Take the real and imaginary parts of the eigenvectors.

        c is solved for in that form. The conjugate pairs of a complex solution would differ by the
        rounding times the square of the condition, so neither could stand for the other.
        """
        values, vectors = space.values, space.right.T
        if space.symmetric:
            return cls(vectors @ space.Y, values[:, None, None], space.c * space.left[:, 0])
        kept = values.imag >= 0
        H, rows = _real_blocks(values[kept], vectors[kept])
        used, c = rows.any(axis=1), np.zeros(len(rows))
        c[used] = space.c * np.linalg.solve(rows[used].T, np.eye(len(space.Y))[0])
        return cls(rows @ space.Y, H, c)

    @classmethod
    def refined(cls, space: Space, krylov: RationalKrylov, of_rows: bool = True) -> AsModes:
        """Take out the rounding of the fast modes, which on a graded mesh swamps the slow ones.

        The part of a mode's residual within the space corrects it to first order. The part outside
        lies along fast modes, so one step of inverse iteration shrinks it. A symmetric mesh has
        double eigenvalues, which no first order parts, so the slow modes are diagonalised anew.
        """
        V, c, values = space.right.T @ space.Y, space.c * space.left[:, 0], space.values.copy()
        within = krylov.residuals(V, values, of_rows) @ space.Y.T @ space.left.T
        if space.symmetric:
            slow = np.abs(values) < _SLOW * np.abs(values).max()
            own = np.diag(values[slow]) + within[slow][:, slow]
            values[slow], turn = np.linalg.eigh(own / 2 + own.T / 2)
            V[slow], c[slow] = turn.T @ V[slow], c[slow] @ turn
            within = krylov.residuals(V, values, of_rows) @ V.T
        gaps, kept = values[:, None] - values, values.imag >= 0
        apart = np.abs(gaps) > _APART * np.abs(within)
        mixing = np.eye(len(V)) + np.where(apart, within, 0.0) / np.where(apart, gaps, 1.0)
        c = np.linalg.solve(mixing.T, c)[kept]
        change = np.where(values.imag == 0, within.diagonal().real, within.diagonal())
        V, values = mixing[kept] @ V, (values + change)[kept]
        V += krylov.smoothed(krylov.residuals(V, values, of_rows), of_rows)
        if space.symmetric:
            return cls(V, values[:, None, None], c)
        H, rows = _real_blocks(values, V)
        pairs = values.imag != 0
        return cls(rows, H, np.c_[c.real * (1 + pairs), 2 * c.imag * pairs].ravel())

    def as_complex(self) -> tuple[Complex, Complex, Complex]:
        """Return values, weights and vectors. The motion is the real part of their sum."""
        H, c, rows = self.H, self.c, self.rows
        if H.shape[1] == 1:
            return H[:, 0, 0] + 0j, c + 0j, rows + 0j
        return H[:, 0, 0] + 1j * H[:, 0, 1], c[::2] + 1j * c[1::2], rows[::2] - 1j * rows[1::2]

    def weights(self, horizon: float) -> Array:
        """Bound each block on its own."""
        b = self.H.shape[1]
        weights: Array = (memory(self.H, horizon)[1] * block_lengths(self.c, b)).repeat(b)
        return weights

    def integral(self, parts: list[tuple[Array, float]], rest: Array, horizon: float) -> float:
        """Take the rest mode by mode, and each part as a sum of exponentials."""
        total = float(self.weights(horizon) @ rest)
        if parts:
            integrals = self._integrals(np.array([g for g, _ in parts]), horizon)
            total += float(integrals @ [k for _, k in parts])
        return up(total)

    def _integrals(self, columns: Array, horizon: float) -> Array:
        """Go by intervals that grow.

        A block that turns gives the real part of (c1 + i c2)(g1 - i g2) e^(lambda s).
        """
        H, c, turns = self.H, self.c, self.H.shape[1] == 2
        values = H[:, 0, 0] + (1j * H[:, 0, 1] if turns else 0)
        pairs = (
            (c[::2] + 1j * c[1::2], columns[:, ::2] - 1j * columns[:, 1::2])
            if turns
            else (c, columns)
        )
        count = math.ceil(math.log(max(float(np.abs(values).max()) * horizon, 1.0), _LATER))
        times = np.r_[0.0, horizon / _LATER ** np.arange(count, -1, -1)]
        return precise.integrals_of_size(values, pairs[0], pairs[1], times)


def _real_blocks(values: Complex, vectors: Complex) -> tuple[Array, Array]:
    """Return a block and two rows for each mode. A real one has a second row of zeros."""
    H = np.array([[values.real, values.imag], [-values.imag, values.real]]).transpose(2, 0, 1)
    rows = np.stack([vectors.real, -vectors.imag * (values.imag != 0)[:, None]], axis=1)
    return H.copy(), rows.reshape(2 * len(values), -1)


class Whole(SmallSystem):
    """One dense block. Its rows are orthonormal, so nothing cancels where modes nearly coincide."""

    directions = 1

    @classmethod
    def of(cls, space: Space) -> Whole:
        """Take the first vectors of the space, which span a Krylov space too."""
        m = min(len(space.Y), _MOST_WHOLE)
        return cls(space.Y[:m], space.H[:m, :m].T[None].copy(), space.c * np.eye(m)[0])

    @property
    def _rate(self) -> float:
        """A number that is not negative, with |e^(sH)| <= e^(rate s) in the 2-norm."""
        return max(growth_rate(Ball(self.H[0]), False), 0.0)

    def weights(self, horizon: float) -> Array:
        """No entry exceeds the 2-norm of the row."""
        length = up(np.abs(self.c).sum())
        return np.full(len(self.c), up(up(length * horizon) * growth(self._rate, horizon)))

    def integral(self, parts: list[tuple[Array, float]], rest: Array, horizon: float) -> float:
        """Set all terms side by side, as the entries of one row p G.

        By Cauchy and Schwarz, the sum of its |entries| times any numbers k is at most |p G| |k|.
        The rest counts as one term, which is at most the root of m times its own 2-norm.
        """
        diagonal = np.diag(up(rest * math.sqrt(len(rest))))
        G, k = np.column_stack([*(g for g, _ in parts), diagonal]), [k for _, k in parts]
        found = precise.integral_of_response(self.H[0], self.c, G, self._rate, horizon)
        return up(found * math.hypot(1.0, *k))
