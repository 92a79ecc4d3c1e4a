"""The proven error of a small system, along one output row.

For any rows W and any H, z = W E x obeys z' = H z + W f + F x, with F = W A - H W E. So a row
c W E + g gives the output of the small model, plus g x, plus the integral of c e^(sH) F x. The
rows of F are not small, but they are nearly parallel, and their sum with these weights cancels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from underreach_plugin.checks.arguments import Array, Matrix
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.checks.runtime import require_finite
from underreach_plugin.errors import Inapplicable
from underreach_plugin.numerics.rounding import Ball, gamma, up
from underreach_plugin.numerics.sparse import longest_line
from underreach_plugin.numerics.two_norm import lengths
from underreach_plugin.pencils.energy import Energy
from underreach_plugin.pencils.rational import RationalKrylov, Space
from underreach_plugin.pencils.small import AsModes, SmallSystem, Whole

_POOR = 1e-8
"""Modes whose error exceeds this share of the row are improved on."""

_CANCELLING = 1e3
"""If their weights add up to this many times the row, they nearly coincide, and are not refined."""

_WORTH = 4.0
"""A dense block is slower to propagate, so it must have this many times less error."""


@dataclass(frozen=True)
class Projection:
    """The rows W, the blocks H and the row c; and the error, for states of energy norm 1."""

    W: Array
    H: Array
    c: Array
    error: float


def project(krylov: RationalKrylov, energy: Energy, row: Ball) -> list[Projection]:
    """Return the modes for one row. Their space as a whole follows, where it has far less error."""
    start = krylov.solved(math.inf, row.mid / krylov.units)
    space = krylov.space(start, energy.per_state * krylov.units)
    try:
        return _best(space, krylov, partial(_proven, krylov.equations, energy, row))
    except np.linalg.LinAlgError:
        raise Inapplicable("The modes of the small model are not independent.") from None


def _best(
    space: Space, krylov: RationalKrylov, proven: Callable[[SmallSystem], Projection]
) -> list[Projection]:
    found = proven(AsModes.of(space))
    require_finite(found.error)
    if not found.error > _POOR * space.c > 0:
        return [found]
    if np.abs(found.c).sum() <= _CANCELLING * space.c:
        return [min(found, proven(AsModes.refined(space, krylov)), key=lambda each: each.error)]
    whole = proven(Whole.of(space))
    return [found, whole] if _WORTH * whole.error < found.error else [found]


def _proven(equations: Matrix, energy: Energy, row: Ball, small: SmallSystem) -> Projection:
    """Write the rows for the caller's equations, and bound what they leave out."""
    small = replace(small, rows=np.ascontiguousarray(small.rows @ equations))
    sizes, pencil = energy.per_state, energy.pencil
    W, H, c, b = small.rows, small.H, small.c, small.H.shape[1]
    A, E = energy.sign * pencil.A, pencil.E
    terms = max(longest_line(A), longest_line(E)) + b + 2
    F, rounding, summed, mass = np.empty(W.shape), np.empty(len(W)), 0 * sizes, 0 * sizes
    for k, block in enumerate(H):
        checkpoint()
        here, own = slice(b * k, b * (k + 1)), W[b * k : b * (k + 1)]
        moved, size = (E.T @ own.T).T, np.abs(own) @ abs(E)
        F[here] = ((A.T @ own.T).T - block @ moved) * sizes
        rounding[here] = gamma(terms) * _lengths(
            (np.abs(own) @ abs(A) + np.abs(block) @ size) * sizes
        )
        summed, mass = summed + c[here] @ moved, mass + np.abs(c[here]) @ size
    missed = np.abs(row.mid - summed) + row.rad + gamma(terms + len(W)) * mass
    error = _lengths(missed * sizes) + _leak(small, F, rounding, energy.horizon)
    return Projection(W, H, c, up(float(np.fmin(error, np.inf))))


def _lengths(rows: Array) -> Array:
    return lengths(up(np.abs(rows)))[..., 0]


def _leak(small: SmallSystem, F: Array, rounding: Array, horizon: float) -> float:
    """Bound the integral of the norm of c e^(sH) F. This overwrites F.

    The longest row is projected out of all, again and again. Each such direction gives one impulse
    response, which is integrated with its signs. What is left, and all rounding, goes row by row.
    """
    weights = small.weights(horizon)
    sizes, parts = np.array([_lengths(row) for row in F]), list[tuple[Array, float]]()
    while len(parts) < small.directions and weights @ sizes > weights @ rounding:
        k = int((weights * sizes).argmax())
        direction = F[k] / sizes[k]
        shares = F @ direction / (direction @ direction)
        for i, share in enumerate(shares):
            F[i] -= share * direction
        length, before = float(_lengths(direction)), sizes
        sizes = np.array([_lengths(row) for row in F])
        rounding = rounding + gamma(1) * (before + 2 * np.abs(shares) * length)
        parts.append((shares, length))
    return small.integral(parts, up(sizes + rounding), horizon)
