"""The one door to python-flint: balls of any precision and integers, for small matrices."""

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import scipy

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.numerics.rounding import Ball, up
from underreach_plugin.numerics.two_norm import two_norm
from underreach_plugin.numerics.wide import Refined

Precise: TypeAlias = Any
"""An `arb_mat`. Its operators enclose the exact result, at the precision that is in force."""

SLOWDOWN = 3000
"""About how many multiplications in BLAS take as long as one here."""

_CORRECTIONS = 5
"""Each correction of a Gramian gains the digits of a double, less those of the stiffness."""

_LOCK = threading.RLock()
"""The precision is a global of flint's."""


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Compute with this many bits, and then restore what the caller had."""
    from flint import ctx

    with _LOCK:
        before, ctx.prec = ctx.prec, bits
        try:
            yield
        finally:
            ctx.prec = before


def number(value: float) -> Any:
    """Hold a double exactly."""
    from flint import arb

    return arb(float(value))


def from_entries(rows: int, columns: int, entries: list[Any]) -> Precise:
    """Build a matrix from its entries, row by row."""
    from flint import arb_mat

    return arb_mat(rows, columns, entries)


def exact(matrix: Array) -> Precise:
    """Hold a matrix of doubles exactly."""
    return from_entries(len(matrix), matrix.shape[1], matrix.ravel().tolist())


def enclosing(ball: Ball) -> Precise:
    """Enclose a ball."""
    from flint import arb

    if isinstance(ball, Refined):
        return exact(ball.mid) + enclosing(ball.low)
    pairs = zip(ball.mid.ravel().tolist(), ball.rad.ravel().tolist(), strict=True)
    return from_entries(len(ball.mid), ball.mid.shape[1], [arb(mid, rad) for mid, rad in pairs])


def narrowed(matrix: Precise) -> Ball:
    """Round to a `Ball`. The radius is measured from the doubles, however they were rounded."""
    mid = _doubles(matrix)
    missed = [x.abs_upper() for x in (matrix - exact(mid)).entries()]
    rad = np.array([0.0 if x.is_zero() else up(float(x)) for x in missed]).reshape(mid.shape)
    return Ball(mid, rad)


def refined(matrix: Precise) -> Refined:
    """Round to the sum of two doubles."""
    mid = _doubles(matrix)
    return Refined(mid, narrowed(matrix - exact(mid)))


def integrals_of_size(values: Any, c: Any, rows: Any, times: Array) -> Array:
    """Bound the integral over the times of |f|, f = Re sum of c g e^(value t), for each row g.

    On each interval, Cauchy and Schwarz bound it by the integral of f^2, which has a closed form.
    Its terms cancel to twice the digits that those of f do. A shift s of all values to the left
    keeps the denominators from zero, and costs the factor e^(s t).
    """
    from flint import acb, acb_mat, arb, arb_mat

    turning = bool(np.iscomplexobj(values) and values.imag.any())
    shift = max(float(values.real.max()), 0.0) + 1 / (8 * float(times[-1]))
    with precision(160):
        kind, matrix = (acb, acb_mat) if turning else (arb, arb_mat)
        exponents, c = ([kind(x) for x in (v if turning else v.real).tolist()] for v in (values, c))
        exponents = [x - shift for x in exponents]
        weights = [
            [kind(g) * x for g, x in zip(row, c, strict=True)]
            for row in (rows if turning else rows.real).tolist()
        ]
        powers = [[(x * t).exp() for x in exponents] for t in times.tolist()]
        V = matrix(
            [[w * x for w, x in zip(own, at, strict=True)] for own in weights for at in powers]
        )
        # f^2 = (Re z^2 + |z|^2) / 2 for the complex sum z.
        sides = [(exponents, V)]
        if turning:
            sides.append(([x.conjugate() for x in exponents], V.conjugate()))
        total = [arb(0)] * V.nrows()
        for others, U in sides:
            checkpoint()
            product = V * matrix([[1 / (x + y) for y in others] for x in exponents])
            for k, (left, right) in enumerate(zip(product.tolist(), U.tolist(), strict=True)):
                total[k] += sum(x * y for x, y in zip(left, right, strict=True)).real / len(sides)
        squares = [
            float((after - before).abs_upper()) for before, after in itertools.pairwise(total)
        ]
    rises = np.reshape([*squares, 0.0], (len(rows), len(times)))[:, :-1]
    return up(np.sqrt(up(rises)) @ (np.sqrt(np.diff(times)) * np.exp(shift * times[1:])))


def integral_of_response(H: Array, c: Array, G: Array, rate: float, horizon: float) -> float:
    """Bound the integral of |p G| for p = c e^(sH), given |e^(sH)| <= e^(rate s) with rate >= 0.

    All norms are 2-norms. Take a > rate. Let J(S) be the integral of e^(-2as) p S p^T from 0 to
    infinity, and K(S) that of s times it. For any symmetric Q, integration by parts gives

        J(S) = c Q c^T + J(R),  K(S) = J(Q) + K(R),  where R = (H - a) Q + Q (H - a)^T + S;
        |J(R)| <= w |R| |c|^2,  |K(R)| <= w^2 |R| |c|^2,  where w = 1 / (2 (a - rate)).

    So two such Q bound K(S) + t J(S), for S = G G^T and any t > 0. By Cauchy and Schwarz, that
    times log(1 + T / t) e^(2aT) bounds the square of the integral up to T. The weight s + t keeps a
    brief early pulse from counting for the whole horizon. LAPACK guesses each Q, and corrections to
    it until R no longer matters.
    """
    a, identity = rate + 1 / (2 * horizon), np.eye(len(H))
    if not (rate < a < np.inf and np.isfinite(G).all()):
        return np.inf
    rough = H - a * identity
    with precision(192):
        shifted, row, main = exact(H) - exact(identity) * a, exact(c[None]), number(0)
        t, w = 1 / number(two_norm(np.abs(rough))), 1 / (2 * (number(a) - rate))

        def corrected(R: Precise) -> tuple[Precise, Precise]:
            checkpoint()
            guess = scipy.linalg.solve_continuous_lyapunov(rough, -_doubles(R))
            Q = exact(np.nan_to_num(guess / 2 + guess.T / 2, posinf=0.0, neginf=0.0))
            product = shifted * Q
            return Q, R + product + product.transpose()

        unit = number(up(float(np.abs(G).max()))) ** 2  # which keeps R within the doubles
        first = exact(G) * exact(G.T) / unit
        second = first * t
        for _ in range(_CORRECTIONS):
            Q, first = corrected(first)
            Q, second = corrected(second + Q)
            main += (row * Q * row.transpose())[0, 0]
            sizes = [two_norm(narrowed(R).magnitude) for R in (first, second)]
            rest = (row * row.transpose())[0, 0] * w * (w * sizes[0] + sizes[1])
            if rest < main:
                break
        square = (main + rest) * unit * (horizon / t).log1p() * (2 * number(a) * horizon).exp()
        return up(float(square.abs_upper().sqrt().abs_upper()))


def echelon(rows: list[list[int]]) -> list[list[int]]:
    """Return a positive multiple of the reduced row echelon form, without its zero rows."""
    from flint import fmpz_mat

    form, denominator, rank = fmpz_mat(rows).rref()
    return [list(map(int, row)) for row in (form if denominator > 0 else -form).tolist()[:rank]]


def _doubles(matrix: Precise) -> Array:
    return np.array([float(x) for x in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())
