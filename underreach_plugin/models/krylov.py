"""The way for large sparse systems: a small model for each output, with a proven error.

For rows V with V A = H V + F, the vector z = V x obeys z' = H z + V B u + F x. A logarithmic norm
bounds x, so F x is a bounded disturbance of a small dense system. No n by n dense matrix is formed.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import OutOfTime
from underreach_plugin.checks.runtime import sp
from underreach_plugin.dynamics.forms import mass_of, rough_matrix
from underreach_plugin.dynamics.member import is_exact
from underreach_plugin.errors import Inapplicable, LimitError, NumericalError
from underreach_plugin.models.memo import Memo
from underreach_plugin.models.model import (
    Model,
    Readout,
    forces_of,
    input_body,
    readout,
    require_dense,
)
from underreach_plugin.models.view import View
from underreach_plugin.models.way import Way
from underreach_plugin.numerics import arnoldi
from underreach_plugin.numerics.division import is_diagonal
from underreach_plugin.numerics.rounding import FLOOR, UNIT, Ball, gamma, up
from underreach_plugin.numerics.scaling import scalings
from underreach_plugin.numerics.stopping import Horizon
from underreach_plugin.numerics.vectors import dot
from underreach_plugin.problem import Problem
from underreach_plugin.sets.boxes import radii
from underreach_plugin.sets.rounded import Rounded

_LARGE = 600
"""Below this many states a dense way takes under a second."""

_STIFF = 1e5
"""The iteration needs some times the root of T |A| vectors. Past this, that is seldom allowed."""

_LATE = 2e11
"""The work that puts this way after the others for a stiff system, and for a structure.

The plain norms of a structure grow, so the ways in its energy go first.
"""


def is_large_and_sparse(problem: Problem) -> bool:
    """Tell whether Arnoldi's iteration is cheap beside a dense way, however A was passed."""
    A, n = problem.system.A, problem.system.n_states
    if n < _LARGE or not is_exact(problem.system) or (problem.discrete and problem.backward):
        return False
    return bool((A.nnz if sp.issparse(A) else np.count_nonzero(A)) <= n * n // 50)


class Krylov(Way):
    """Projects along each row of a view, and sets the small systems side by side."""

    depends_on_horizon = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._parts: Memo[tuple[bytes, int], arnoldi.Projection] = Memo(16)
        self._models: Memo[bytes, Model] = Memo()

    @property
    def work(self) -> float:
        """Count a few hundred products with A. A tolerance needs all the states."""
        problem, E = self.problem, mass_of(self.problem.system)
        if problem.tolerance is not None or not is_large_and_sparse(problem):
            return math.inf
        if E is not None and not is_diagonal(E):
            return math.inf
        A, n = problem.system.A, problem.system.n_states
        if not problem.discrete:
            if A[0, 0] == 0 and A[0, n // 2] == 1:
                return max(_LATE, 3.0 * min(n, 1e4) ** 3, 1000.0 * n)
            if np.abs(rough_matrix(problem.system).diagonal()).max() * problem.horizon > _STIFF:
                return _LATE
        return 1000.0 * n

    @cached_property
    def _scaled(self) -> "_Scaled":
        return _Scaled(self.problem)

    def states(self) -> tuple[Model, None]:
        """Refuse: a model for each state is no smaller than the problem."""
        require_dense(self.problem.system.n_states)
        raise Inapplicable("State sets need a dense model.")

    def outputs(self, view: View) -> tuple[Model, Readout]:
        """Return the model for the rows of `view`. A row and its negative share their work."""
        problem, L = self.problem, view.L
        signs = view.signs
        rows = L.mid * signs[:, None] + 0.0
        parts = self._projections(rows)
        model = self._models.get(rows.tobytes(), lambda: self._model(parts))
        error = self._scaled.output_errors(parts, L)
        picks = scipy.linalg.block_diag(*(np.eye(1, len(part.H)) * part.length for part in parts))
        return model, readout(model, problem, view, Ball(picks * signs[:, None]), error)

    def _projections(self, rows: Array) -> list[arnoldi.Projection]:
        n = self.problem.system.n_states
        if n > limits.DENSE_STATES:
            limits.require(
                "Outputs of a large sparse system", len(rows), 500, "Take a few at a time."
            )
            most = min(limits.KRYLOV_VECTORS, limits.DENSE_STATES // len(rows))
        else:  # a model of half the states would save little
            most = max(1, n // (2 * len(rows)))
        try:
            return [
                self._parts.get((row.tobytes(), most), partial(self._scaled.project, row, most))
                for row in rows
            ]
        except (LimitError, NumericalError) as error:
            if n > limits.DENSE_STATES or isinstance(error, OutOfTime):
                raise
            raise Inapplicable(str(error)) from None

    def _model(self, parts: list[arnoldi.Projection]) -> Model:
        problem = self.problem
        samples = np.vstack([part.samples for part in parts]) if parts[1:] else parts[0].samples
        split = problem.initial.count + 1
        X = Rounded.of_columns(samples[:, :split], samples[:, -2], problem.initial.body)
        A = Ball(scipy.linalg.block_diag(*(part.H for part in parts)))
        w = up(samples[:, -1] + self._scaled.met(np.vstack([part.residuals for part in parts])))
        B = Ball(samples[:, split:-2])
        model = Model(A, B, X, None, input_body(problem), problem.discrete, w, whole=False)
        return model.settled(replace(problem, backward=False))  # time was turned in the scaling


class _Scaled:
    """The problem in the coordinates x / scale, with a bound on three norms of its states."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        system, X = problem.system, problem.initial
        sign = -1.0 if problem.backward else 1.0
        self._span = float(problem.steps) if problem.discrete else problem.horizon
        self._A, self._scale = sp.csr_array(system.A), np.ones(system.n_states)
        if problem.backward or system.E is not None:  # a copy, which may be changed
            self._A = self._A * sign
        self._masses = np.ones(system.n_states) if system.E is None else system.E.diagonal()
        if system.E is not None:
            self._A.data /= np.repeat(self._masses, np.diff(self._A.indptr))
        rates = arnoldi.growth_rates(self._A, problem.discrete)
        if rates.min() * self._span > 1:
            rates = self._rescale(rates)
        self.growth = float(rates.min() * self._span)
        F = forces_of(problem)
        forcing, forcing_error = sp.hstack([sp.csr_array(F.center[:, None]), F.generators]), F.error
        if system.E is not None:  # the reciprocal and the product round
            forcing = sp.csr_array(sp.diags(1 / self._masses) @ forcing)
            forcing_error = up(forcing_error / np.abs(self._masses) + gamma(2) * radii(forcing))
        start = sp.hstack([sp.csr_array(X.center[:, None]), sp.csr_array(X.generators)])
        inverse = sp.csr_array(sp.diags(1 / self._scale))
        # One row for each vector that is projected, then two for the errors of the two groups.
        self._columns = sp.csr_array((inverse @ sp.hstack([start, sign * forcing])).T)
        sizes = np.array([X.magnitude, radii(forcing)]) / self._scale
        errors = np.array([X.error, forcing_error]) / self._scale
        terms = int(np.count_nonzero(sizes, axis=1).max())
        losses = up(errors + gamma(terms + 2) * sizes)
        start_norms, input_norms = (arnoldi.norms(size) for size in sizes + losses)
        # Most states often have no loss but the floor for underflow, and need not be visited.
        lossy = np.flatnonzero(~(losses <= 4 * FLOOR).all(axis=0))
        self._lossy = lossy if 4 * len(lossy) < system.n_states else slice(None)
        self._losses = np.ascontiguousarray(losses[:, self._lossy])
        growth = up(np.exp(np.maximum(rates, 0.0) * self._span))
        # Reversed, so that each norm of a row meets the dual norm of the state.
        self._duals = up(growth * (start_norms + self._span * input_norms))[::-1]

    def _rescale(self, rates: Array) -> Array:
        """Rescale the states where that saves more growth than it costs, and return the rates."""
        entries, best = self._A.tocoo(), float(rates.min()) * self._span
        for scale in scalings(self._A):
            data = entries.data * (scale[entries.col] / scale[entries.row])
            A = sp.csr_array((data, (entries.row, entries.col)), shape=entries.shape)
            scaled = arnoldi.growth_rates(A, self._problem.discrete)
            # Going into the scaled norm and out again costs up to the ratio of the scales. But a
            # ratio within 2^32 may just undo the caller's units, so it counts for nothing.
            spread = max(0.0, float(np.log(scale.max() / scale.min() / 2.0**32)))
            cost = float(max(float(scaled.min()), 0.0) * self._span + spread)
            if cost < best and np.abs(data).min() >= np.finfo(float).tiny:
                self._A, self._scale, rates, best = A, scale, scaled, cost
        return rates

    def _sample(self, v: Array) -> Array:
        """Project the columns on v, and bound the errors. Each |v_i| is under 2."""
        skipped = 8 * FLOOR * (len(v) - self._losses.shape[1])
        size = np.abs(v[self._lossy])
        errors = up(np.array([dot(losses, size) for losses in self._losses]) + skipped)
        return np.concatenate([self._columns @ v, errors])

    def met(self, norms: Array) -> Array:
        """Bound r x over all reachable x, given the three `norms` of each row r."""
        bound: Array = up(np.fmin.reduce(norms * self._duals, axis=-1))
        return bound

    def project(self, row: Array, most: int) -> arnoldi.Projection:
        """Project along `row`, unless the bound on x lets one rounding exceed the output."""
        if not np.isfinite(self._duals).any():
            raise self._too_much_growth()
        horizon = Horizon(self._span, self._problem.discrete, self.growth)
        part = arnoldi.project(self._A, row * self._scale, self._sample, horizon, most)
        if not UNIT * np.exp(self.growth) < part.gain:
            raise self._too_much_growth()
        return part

    def output_errors(self, parts: list[arnoldi.Projection], L: Ball) -> Array:
        """Bound the effect of the difference between each row of L and its first basis vector."""
        blurs = np.array([arnoldi.norms(rad) for rad in up(L.product_error(1) * self._scale)])
        return self.met(blurs + [part.start_residual for part in parts])

    def _too_much_growth(self) -> NumericalError:
        return NumericalError(
            f"The logarithmic norm of this sparse A allows growth by e^{self.growth:.3g} over the "
            "horizon, which swamps the proven error. Shorten the horizon, or use states in which "
            "A + A^T is closer to negative semidefinite, such as energy coordinates."
        )
