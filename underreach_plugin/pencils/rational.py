"""A few modes that stand in for all, along one row or one column: rational Krylov.

The space is spanned by solves with sigma E - A, for poles sigma from the slowest rate that matters
to the fastest. Projecting in the energy norm keeps the small system stable. All of this is a guess.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import checkpoint, interruptible
from underreach_plugin.checks.runtime import sp
from underreach_plugin.errors import Inapplicable, LimitError
from underreach_plugin.numerics.rounding import gamma
from underreach_plugin.numerics.superlu import factored
from underreach_plugin.pencils.energy import Energy
from underreach_plugin.pencils.factors import separator

Complex = NDArray[np.complexfloating[Any, Any]]

_SPACING = 30.0
"""Poles are at most this factor apart. Closer ones save vectors, and each costs a factorisation."""

_TARGET, _SETTLING = 1e-11, 1e-5
"""The residual, per unit of state, that ends the iteration; and below which a stall does too.

It falls in bursts, so a stall is three looks in a row that do not halve it.
"""

_SETTLED = 1e-8
"""A column is resolved once more vectors change its motion by less than this share."""

_NOISY = 1e-7
"""Rounding past this hides the residual. Modes can be rid of it, so the search runs to a stall."""

_ALIVE = 30.0
"""An oscillation that has decayed by e^-30 no longer needs vectors."""

_RADIANS = 0.6
"""A wave needs a vector for each radian of its fastest mode, and gets this share of the limit."""

_NUDGE = 1e-8
"""This share of an eigenvalue is added to the residual, to leave eigenvectors 1e-4 apart."""

_CURE = "Shorten the horizon, add the damping that the structure has, or reduce the model."


@dataclass(frozen=True)
class Space:
    """Orthonormal rows Y, and the start c Y[0].

    A column moves as Y^T z, with z' = H z. So does a row, transposed. H is close to `right`
    diag(`values`) `left`. A `complete` space ended because no new vector was left.
    """

    Y: Array
    H: Array
    values: Any
    left: Any
    right: Any
    c: float
    symmetric: bool
    complete: bool = False


class RationalKrylov:
    """The pencil in the states times their units, with the equations for q multiplied by K.

    Then its E is the matrix of the energy norm.
    """

    def __init__(self, energy: Energy) -> None:
        pencil, self._horizon = energy.pencil, energy.horizon
        M, K, *D = pencil.scaled
        self._energy, self.units = energy, np.tile(pencil.units, len(energy.forms))
        self.E = sp.csr_array(sp.block_diag(energy.forms))
        self.A = energy.sign * sp.csr_array(
            sp.bmat([[None, energy.forms[0]], [-K, -D[0]]]) if D else -K
        )
        rows = [energy.forms[0] @ sp.diags(pencil.units)] * len(D) + [sp.diags(pencil.weights)]
        self.equations = sp.csr_array(sp.block_diag(rows))
        self.symmetric = pencil.symmetric and not pencil.second_order
        self._most = min(limits.KRYLOV_VECTORS, limits.ENTRIES // len(self.units), len(self.units))
        self._poles = self._chosen_poles()
        width = separator(abs(M) + abs(K)) if pencil.size > limits.SEPARATOR else 0
        cure = "Its factors would not fit. Use a coarser mesh, or reduce the model."
        limits.require("Nodes in a cut through this stiff system", width, limits.SEPARATOR, cure)
        self._factors: dict[float, Any] = {}
        # Rounding alone leaves about this much of a residual.
        self._floor = gamma(1) * max(pencil.rates) * self._horizon / 8
        self.noisy = self._floor > _NOISY

    def _chosen_poles(self) -> list[float]:
        """Take none for a wave that crosses few cells, and refuse one that crosses too many."""
        (turns, decays), T = self._energy.pencil.rates, self._horizon
        pencil, noise = self._energy.pencil, np.random.default_rng(0).standard_normal
        x = noise(pencil.size)  # it is mostly fast modes, which one dashpot hardly damps
        typical = abs(x @ (pencil.scaled[-1] @ x)) / (x @ x)
        if typical * T < _ALIVE and turns * T > 1:
            if turns * T > _RADIANS * self._most and self._most < len(self.units):
                raise LimitError(
                    f"This system of {len(self.units):,} states is nearly undamped, and its "
                    f"fastest mode turns {turns * T:.3g} radians over the horizon. The limit is "
                    f"about {_RADIANS * self._most:,.0f}. {_CURE}"
                )
            if decays * T < _ALIVE:
                return [math.inf]
        low, high = _ALIVE / T, max(turns, decays, _ALIVE / T)
        count = max(1, math.ceil(math.log(high / low) / math.log(_SPACING)))
        return [low * (high / low) ** ((k + 0.25) / count) for k in range(count)]

    def solved(self, pole: float, x: Array, transposed: bool = False) -> Array:
        """Solve with pole E - A, or with E for an infinite pole."""
        if pole not in self._factors:
            S = self.E if pole == math.inf else pole * self.E - self.A
            unit = sp.diags(self._balance)
            factors = factored(unit @ S @ unit, self.symmetric or pole == math.inf)
            if pole == math.inf and factors is not None and not (factors.U.diagonal() > 0).all():
                raise Inapplicable("The energy of this large system is not positive. Reduce it.")
            self._factors[pole] = factors
        if self._factors[pole] is None:
            raise Inapplicable("A shifted matrix of this large system is singular. Reduce it.")
        found: Array = self._factors[pole].solve(x * self._balance, "T" if transposed else "N")
        return found * self._balance

    def residuals(self, vectors: Any, values: Any, of_rows: bool) -> Any:
        """Return how far each vector is from an eigenvector, left or right, with its value."""
        A = self.A.T if of_rows else self.A
        return (A @ vectors.T).T - values[:, None] * (self.E @ vectors.T).T

    def smoothed(self, vectors: Any, of_rows: bool) -> Any:
        """Multiply each vector by the inverse of pole E - A; or by zero, if there is no pole.

        A slower pole shrinks their fast parts more, but lengthens the vectors of the fast modes.
        """
        if (pole := self._poles[len(self._poles) // 3]) == math.inf:
            return 0 * vectors
        if np.iscomplexobj(vectors):
            return self.smoothed(vectors.real, of_rows) + 1j * self.smoothed(vectors.imag, of_rows)
        return np.array([self.solved(pole, x, of_rows) for x in vectors])

    def second_opinion(self, space: Space) -> Space:
        """Return a space without its last eighth; a complete one reordered, to round anew."""
        m = len(space.Y)
        kept = np.r_[0, m - 1 : 0 : -1] if space.complete else np.arange(m - m // 8)
        H = space.H[np.ix_(kept, kept)]
        return _diagonalised(space.Y[kept], H, space.c, self.symmetric, self._horizon)

    @cached_property
    def _balance(self) -> Array:
        balance: Array = np.abs(self.E.diagonal()) ** -0.5
        return balance

    def space(self, start: Array, sizes: Array | None = None) -> Space:
        """Resolve the motion of a column; or of a row, for states of about these `sizes`."""
        of_rows, A, E, n = sizes is not None, self.A, self.E, len(start)
        if sizes is not None:
            A, probe = sp.csr_array(A.T), np.random.default_rng(0).standard_normal(n) * sizes
            probes = np.array([probe @ A, probe @ E])
        Y, H = np.empty((min(64, self._most), n)), np.zeros((self._most, self._most))
        unit = float(np.abs(start).max()) or 1.0
        y = start / unit if start.any() else np.ones(n)
        c = math.sqrt(abs(y @ (E @ y)))
        y, c, check, leaks = y / c, c * unit * start.any(), 8 * len(self._poles), [math.inf] * 3
        if self._poles == [math.inf]:  # a look costs the cube of the vectors
            check = max(check, int(0.75 * self._energy.pencil.rates[0] * self._horizon))
        target = max(_TARGET if of_rows else _SETTLED, 0.0 if self.noisy else self._floor)
        settling, found = max(_SETTLING, 8 * self._floor), None
        for m in range(1, self._most + 1):
            checkpoint()
            if m > len(Y):
                Y = np.concatenate([Y, np.empty((min(len(Y), self._most - len(Y)), n))])
            Y[m - 1], pole = y, self._poles[m % len(self._poles)]
            y = self.solved(pole, A @ y if pole == math.inf else E @ y, of_rows and pole < math.inf)
            whole = math.sqrt(abs(y @ (E @ y)))
            for _ in range(2):  # Gram-Schmidt twice
                y -= Y[:m] @ (E @ y) @ Y[:m]
            rest = math.sqrt(abs(y @ (E @ y)))
            ended = not rest > gamma(4) * whole or m == n
            if ended or m in (check, self._most):
                H = _extended(H, Y[:m], A, self.symmetric)
                before = found
                found = _diagonalised(Y[:m], H[:m, :m], c, self.symmetric, self._horizon)
                if of_rows:
                    probed = Y[:m] @ probes[0] - (Y[:m] @ probes[1]) @ H[:m, :m]
                    leak = self._leak(found, probed)
                else:  # a force on a small element is nearly all fast, and its leak says nothing
                    leak = math.inf if before is None else self._change(before, found)
                leaks.append(leak)
                stalled = min(leaks[:-3]) / 2 < min(leaks[-3:]) or m == self._most
                if ended or leak <= target or (stalled and leak <= settling):
                    return replace(found, complete=ended)
                check = m + max(2 * len(self._poles), m // 8, 8)
            y /= rest
        raise LimitError(
            f"This system of {n:,} states needs more than {self._most:,} Krylov vectors. {_CURE}"
        )

    def _leak(self, space: Space, probed: Array) -> float:
        """Estimate the integral of the residual's norm, from its product with a random state."""
        values, T = space.values, self._horizon
        early = np.geomspace(0.01 / max(float(np.abs(values).max()), 1 / T), T, 200)
        times = np.unique(np.r_[0.0, early, np.linspace(0, T, 200)])
        amplitudes = (probed @ space.right) * space.left[:, 0]
        return float(np.trapezoid(np.abs(np.exp(np.outer(times, values)) @ amplitudes), times))

    def _change(self, before: Space, after: Space) -> float:
        """Return the share by which new vectors have changed the free motion or its integral."""
        times, changes = self._horizon * np.geomspace(1e-6, 1, 40)[:, None], []
        for response in (np.exp, lambda x: times * np.expm1(x) / np.where(x == 0, 1.0, x)):
            old, new = (
                ((response(times * S.values) * S.left[:, 0]) @ S.right.T).real
                for S in (before, after)
            )
            old = np.pad(old, ((0, 0), (0, len(after.Y) - len(before.Y))))
            changes.append(np.abs(new - old).max() / np.abs(new).max())
        return float(max(changes))


def _extended(H: Array, Y: Array, A: Any, symmetric: bool) -> Array:
    """Fill in the rows and columns of Y A Y^T that are new."""
    known, m = int(np.flatnonzero(H.any(axis=0)).max(initial=-1)) + 1, len(Y)
    new = np.array([A @ y for y in Y[known:]]) @ Y.T
    H[:m, known:m] = new.T
    H[known:m, :m] = new if symmetric else np.array([A.T @ y for y in Y[known:]]) @ Y.T
    return H


def _diagonalised(Y: Array, H: Array, c: float, symmetric: bool, horizon: float) -> Space:
    """Find eigenvectors. Two that nearly coincide, as at critical damping, are nudged apart.

    The eigenvalues of a rigid body are zero, so the horizon gives their scale.
    """
    try:
        if symmetric:
            values, right = interruptible(np.linalg.eigh, H / 2 + H.T / 2)
            return Space(Y, H, values, right.T, right, c, True)
        nudged = H
        for _ in range(3):
            values, right = interruptible(np.linalg.eig, nudged)
            left = np.linalg.inv(right)
            conditions = np.linalg.norm(left, axis=1)
            if conditions[k := conditions.argmax()] < _NUDGE**-0.5 * 10:
                break
            u, v = (
                x * np.exp(-1j * np.angle(x[np.abs(x).argmax()])) for x in (left[k], right[:, k])
            )
            size = _NUDGE * max(abs(values[k]), 1 / horizon) / conditions[k]
            nudged = nudged + size * np.outer(u.real, v.real)
    except np.linalg.LinAlgError as error:
        raise Inapplicable(f"The modes of the small model were not found: {error}.") from None
    return Space(Y, H, values, left, right, c, False)
