"""The transition matrices of a linear system over steps that double, with proven radii."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy

from underreach_plugin import limits
from underreach_plugin.arguments import Array
from underreach_plugin.errors import ArgumentError
from underreach_plugin.numerics.inverse import enclose_inverse
from underreach_plugin.numerics.modal import Modes, find_modes
from underreach_plugin.numerics.rounding import Ball, gamma, up
from underreach_plugin.numerics.wide import Wide
from underreach_plugin.runtime import require_finite

Number = TypeVar("Number", Ball, Wide)
Rung = tuple[Number, Number]

_ACCEPTED_LOSS = 1e-8
"""Relative radius, summed over the horizon, above which the ladder is redone with wide products.

Like every threshold in this module it trades time for tightness; no bound depends on it.
"""


@dataclass(frozen=True)
class Balanced:
    """A matrix after an exact diagonal similarity by powers of two.

    Attributes
    ----------
    A : ndarray
        diag(scale)^-1 A diag(scale).
    scale : ndarray
    norm : float
        An upper bound on the max-norm of the balanced matrix.
    discrete, inverted : bool
        Whether the transition is the matrix itself, or its inverse, rather than its exponential.
    """

    A: Array
    scale: Array
    norm: float
    discrete: bool = False
    inverted: bool = False

    @cached_property
    def modes(self) -> Modes | None:
        """Bounds in the coordinates of the eigenvectors, where those are independent."""
        return None if self.inverted else find_modes(self.A, self.discrete)

    def size(self, matrix: Array) -> float:
        """Measure a non-negative matrix by its max-norm in the balanced coordinates."""
        return float((matrix @ self.scale / self.scale).max())


def balance(A: Array, discrete: bool = False) -> Balanced:
    """Balance `A`, unless that would round an entry or raise the norm."""
    norm = float(up(np.abs(A).sum(axis=1).max()))
    require_finite(norm)
    scale = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)[3]
    if (scale != 1).any() and (np.frexp(scale)[0] == 0.5).all():
        ratio = scale / scale[:, None]
        balanced = A * ratio
        smaller = float(up(np.abs(balanced).sum(axis=1).max()))
        if smaller < norm and np.array_equal(balanced / ratio, A):
            return Balanced(balanced, scale, smaller, discrete)
    return Balanced(A, np.ones(len(A)), norm, discrete)


@dataclass(frozen=True)
class Ladder:
    """Enclosures of Phi = e^(hA) and Gamma = (integral of e^(sA) over [0, h]) B.

    Level l is for the step h = tau 2^(l - grid). In discrete time level l is 2^l steps.
    """

    Phi: list[Ball]
    Gamma: list[Ball]
    grid: int
    tau: Fraction
    balanced: Balanced

    @property
    def top(self) -> int:
        """The highest level."""
        return len(self.Phi) - 1

    def step(self, level: int) -> Fraction:
        """Return the exact length of a step at `level`."""
        return self.tau * Fraction(2) ** (level - self.grid)

    def modal_hull(self, level: int) -> Array | None:
        """Bound |e^(sA)| over a step at `level` by the modes, where there are any."""
        if (modes := self.balanced.modes) is None:
            return None
        span = 2.0**level if self.balanced.discrete else float(self.step(level))
        return up(modes.hull(span) * (self.balanced.scale[:, None] / self.balanced.scale))


def continuous_ladder(
    balanced: Balanced, B: Array, tau: Fraction, steps: int, below: int, above: int
) -> Ladder:
    """Build the levels from tau / 2^below, or finer, to tau 2^above by Taylor and squaring."""
    # The lowest level has h |A| <= 1/2, where the Taylor series has no cancellation to speak of.
    grid = max(below, math.ceil(math.log2(balanced.norm) + math.log2(2 * tau)))
    limits.require(
        "Squarings of the exponential, log2 of the step times the norm of A",
        grid,
        limits.SQUARINGS,
        "Shorten the horizon, or take the fastest modes out of A.",
    )
    h = tau / 2**grid
    inputs = _in_balanced_rows(B, balanced)

    def wide() -> Rung[Wide]:
        # Three more halvings keep the series short at the higher precision.
        return _climb(_wide_taylor(balanced, inputs, h / 8), 3)[-1]

    return _ladder(_taylor(balanced, inputs, h), wide, balanced, tau, steps, grid, above)


def discrete_ladder(
    balanced: Balanced, B: Array, dt: Fraction, steps: int, above: int, backward: bool
) -> Ladder:
    """Build the levels of x+ = A x + B u, or if `backward` of x- = inv(A) (x - B u)."""
    Phi, Gamma = Ball(balanced.A), _in_balanced_rows(B, balanced)
    if backward:
        inverse = enclose_inverse(balanced.A)
        if inverse is None:
            raise ArgumentError(
                "The discrete-time system's A is singular, or within rounding of it, so its "
                "backward set is unbounded and no zonotope. Use steer for one initial state."
            )
        Phi, Gamma = inverse, -(inverse @ Gamma)
        balanced = replace(balanced, inverted=True)
    return _ladder(
        (Phi, Gamma), lambda: (Wide.of(Phi), Wide.of(Gamma)), balanced, dt, steps, 0, above
    )


def first_hull(ladder: Ladder) -> Array:
    """Bound |e^(sA)| entrywise for every s within a step of the lowest level.

    Let P be |A| with negative diagonal entries of A set to zero. The comparison theorem gives
    |e^(sA)| <= e^(sP), which grows with s.
    """
    A, scale = ladder.balanced.A, ladder.balanced.scale
    P = np.abs(A)
    np.fill_diagonal(P, np.maximum(np.diag(A), 0.0))
    majorant = Balanced(P, scale, ladder.balanced.norm)
    Phi, _ = _taylor(majorant, Ball(np.zeros((len(A), 0))), ladder.step(0))
    return up(Phi.magnitude * (scale[:, None] / scale))


def _ladder(
    first: Rung[Ball],
    wide: Callable[[], Rung[Wide]],
    balanced: Balanced,
    tau: Fraction,
    steps: int,
    grid: int,
    above: int,
) -> Ladder:
    # Wide products help only where squaring has lost much more than one product a step would.
    accepted = max(_ACCEPTED_LOSS / steps, 64 * gamma(len(balanced.A)))

    def sharp(rungs: list[Rung[Ball]]) -> bool:
        return _is_sharp(rungs[grid], accepted) and _is_sharp(rungs[-1], accepted * 2**above)

    rungs = _climb(first, grid + above)
    if not sharp(rungs):
        start = wide()
        rungs = _wide_climb(start, grid + above)
        if not sharp(rungs) and (modes := balanced.modes) is not None:
            span = 1.0 if balanced.discrete else float(tau / 2**grid)
            others = _modal_climb(start, grid + above, modes, span)
            pairs = zip(rungs, others, strict=True)
            rungs = [(_sharper(a[0], b[0]), _sharper(a[1], b[1])) for a, b in pairs]
    Phi, Gamma = [rung[0] for rung in rungs], [rung[1] for rung in rungs]
    if (balanced.scale != 1).any():
        rows = balanced.scale[:, None]
        Phi = [_times_powers_of_two(ball, rows / balanced.scale) for ball in Phi]
        Gamma = [_times_powers_of_two(ball, rows) for ball in Gamma]
    require_finite(Phi[-1].rad, Gamma[-1].rad)
    return Ladder(Phi, Gamma, grid, tau, balanced)


def _is_sharp(rung: Rung[Ball], accepted: float) -> bool:
    Phi = rung[0]
    # A matrix that has decayed to nothing is as good as exact.
    return bool(Phi.rad.max() <= accepted * max(np.abs(Phi.mid).max(), 2.0**-300))


def _in_balanced_rows(B: Array, balanced: Balanced) -> Ball:
    return _times_powers_of_two(Ball(B), 1 / balanced.scale[:, None])


def _times_powers_of_two(ball: Ball, factors: Array) -> Ball:
    return Ball(ball.mid * factors, up(ball.rad * factors))


def _doubled(rung: Rung[Number]) -> Rung[Number]:
    Phi, Gamma = rung
    return Phi @ Phi, Gamma + Phi @ Gamma


def _climb(first: Rung[Number], doublings: int) -> list[Rung[Number]]:
    rungs = [first]
    for _ in range(doublings):
        rungs.append(_doubled(rungs[-1]))
    return rungs


def _wide_climb(rung: Rung[Wide], doublings: int) -> list[Rung[Ball]]:
    rungs = []
    for level in range(doublings + 1):
        rung = _doubled(rung) if level else rung
        rungs.append((rung[0].narrowed(), rung[1].narrowed()))
    return rungs


def _modal_climb(rung: Rung[Wide], doublings: int, modes: Modes, span: float) -> list[Rung[Ball]]:
    """Square the midpoints, and carry their errors in the modal norm.

    If Phi has norm g and error e, its computed square is off by (2 g + e) e, and Gamma + Phi Gamma
    by (1 + g) times Gamma's error plus e |Gamma|, each plus the rounding of that step alone.
    """
    rungs, reach, spread = [], modes.reach, modes.spread
    error, column_errors = 0.0, np.zeros(rung[1].high.shape[1])
    for level in range(doublings + 1):
        error += modes.norm(rung[0].low.rad)
        column_errors = column_errors + modes.lengths(rung[1].low.rad)
        rung = rung[0].midpoint(), rung[1].midpoint()
        Phi, Gamma = rung[0].narrowed(), rung[1].narrowed()
        Phi.rad, Gamma.rad = (
            up(Phi.rad + error * spread),
            up(Gamma.rad + np.outer(reach, column_errors)),
        )
        rungs.append((Phi, Gamma))
        if level < doublings:
            g = modes.growth(span * 2**level)
            column_errors = up((1 + g) * column_errors + error * modes.lengths(Gamma.magnitude))
            error, rung = up((2 * g + error) * error), _doubled(rung)
    return rungs


def _sharper(first: Ball, second: Ball) -> Ball:
    use = first.rad <= np.fmin(second.rad, np.inf)
    return Ball(np.where(use, first.mid, second.mid), np.where(use, first.rad, second.rad))


def _truncation(balanced: Balanced, h: Fraction, accuracy: float) -> tuple[int, Array]:
    """Choose K, and bound the entries of the sum of (hA)^j / (j + 1)! over j >= K.

    With r = h |A| <= 1 the terms fall by half or more, so the tail is at most twice its first
    term. It is zero where no path in the graph of A leads from the column to the row. K is large
    enough to resolve the weakest coupling, so that the units of the states hardly matter.
    """
    size = np.abs(balanced.A)
    linked = size > 0
    weakest = float(size.min(where=linked, initial=balanced.norm)) / balanced.norm
    target = accuracy * max(weakest, 2.0**-60)
    r = up(float(h * Fraction(balanced.norm)))
    terms, tail = 1, r
    while tail > target:
        terms += 1
        tail *= r / (terms + 1)
    while not linked.all():
        paths = linked.astype(np.float32)
        longer = linked | (paths @ paths > 0)
        if np.array_equal(longer, linked):
            break
        linked = longer
    return terms, np.where(linked, up(tail), 0.0)


def _taylor(balanced: Balanced, B: Ball, h: Fraction) -> Rung[Ball]:
    """Enclose Phi = I + X P and Gamma = h P B, for X = hA and P the sum of X^j / (j + 1)!.

    One Horner step P <- X P + I / j! adds an error of (gamma |X| + rad X) |P|, for the product
    and the addition, and two roundings of 1 / j!; earlier errors are multiplied by |X|.
    """
    n = len(balanced.A)
    terms, tail = _truncation(balanced, h, 2.0**-60)
    X = Ball(balanced.A).scaled(h)
    size, local = X.magnitude, X.product_error(n + 1)
    identity = np.eye(n)
    P = identity * (1 / math.factorial(terms))
    rad = gamma(2) * P
    for j in range(terms - 1, -1, -1):
        if j == 0:
            rad = up(rad + tail)
            Gamma = Ball(P, rad) @ B.scaled(h)
        term = identity * (1 / math.factorial(j))
        rad = up(size.dot(rad) + local.dot(np.abs(P)) + gamma(2) * term)
        P = X.mid.dot(P) + term
    return Ball(P, rad), Gamma


def _wide_taylor(balanced: Balanced, B: Ball, h: Fraction) -> Rung[Wide]:
    n = len(balanced.A)
    terms, tail = _truncation(balanced, h, 2.0**-96)
    X = Wide.of(Ball(balanced.A)).scaled(h)
    P = Wide.identity(n, Fraction(1, math.factorial(terms)))
    for j in range(terms - 1, 0, -1):
        P = X @ P + Wide.identity(n, Fraction(1, math.factorial(j)))
    P = P + Wide.of(Ball(np.zeros((n, n)), tail))
    return X @ P + Wide.identity(n, Fraction(1)), P @ Wide.of(B).scaled(h)
