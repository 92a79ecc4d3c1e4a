"""The way for large stiff systems, with any mass matrix: a few modes for each output."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array
from underreach_plugin.errors import Inapplicable, NumericalError
from underreach_plugin.models.blocked import BlockWay
from underreach_plugin.models.krylov import is_large_and_sparse
from underreach_plugin.models.memo import Memo
from underreach_plugin.models.model import Model, Readout
from underreach_plugin.models.view import View
from underreach_plugin.numerics.rounding import Ball, up
from underreach_plugin.pencils.energy import Energy
from underreach_plugin.pencils.modes import has_modes
from underreach_plugin.pencils.projection import project
from underreach_plugin.pencils.rational import RationalKrylov
from underreach_plugin.pencils.sparse import image, stacked
from underreach_plugin.problem import Problem
from underreach_plugin.sets.rounded import Rounded

_MOST_DENSE = 1000
"""The outputs of a view share one dense model only up to this many states."""


@dataclass(frozen=True)
class _Part:
    """The blocks, the row, the start, the forces and the error of one output."""

    H: Array
    c: Array
    X: Rounded
    F: Rounded
    error: float


class Rational(BlockWay):
    """Projects along each row of a view, and sets the small systems side by side."""

    depends_on_horizon = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._parts: Memo[bytes, list[_Part]] = Memo(16)
        self._models: Memo[bytes, Model] = Memo()

    def own_work(self) -> float:
        """Count a few sparse factorisations. A structure's own modes come first, if they fit.

        A weak dashpot on a stiff structure passes `has_modes`, so this way stays open after them.
        """
        if not is_large_and_sparse(self.problem):
            return math.inf
        if self.has_few_modes:
            return max(1e11, 16.0 * self.pencil.size**3 * has_modes(self.pencil))
        return 2000.0 * self.problem.system.n_states

    @cached_property
    def _energy(self) -> Energy:
        return Energy(self.pencil, self.problem.horizon, self.sign)

    @cached_property
    def _krylov(self) -> RationalKrylov:
        return RationalKrylov(self._energy)

    @cached_property
    def _bound(self) -> float:
        return self._energy.bound(self.problem.initial, self.forces)

    def outputs(self, view: View) -> tuple[Model, Readout]:
        """Return the model for the rows of `view`. A row and its negative share their work."""
        L, signs = view.L, view.signs
        limits.require("Outputs of a large sparse system", len(signs), 500, "Take a few at a time.")
        rows = [
            Ball(mid * sign + 0.0, rad) for mid, rad, sign in zip(L.mid, L.rad, signs, strict=True)
        ]
        keys = [row.mid.tobytes() + row.rad.tobytes() for row in rows]
        choices = [
            self._parts.get(key, partial(self._choices, row))
            for key, row in zip(keys, rows, strict=True)
        ]
        dense = any(each[1:] for each in choices)
        dense &= sum(len(each[-1].c) for each in choices) * (1 + self._widened) <= _MOST_DENSE
        parts = [each[-1 if dense else 0] for each in choices]
        model = self._models.get(b"".join(keys), partial(self._joined, parts, dense))
        picks = scipy.linalg.block_diag(*(part.c for part in parts)) * signs[:, None]
        errors = np.array([part.error for part in parts])
        b = picks.shape[1] if dense else parts[0].H.shape[1]
        return model, self.read(model, view, picks, b, errors)

    def _joined(self, parts: list[_Part], dense: bool) -> Model:
        X, F = stacked([part.X for part in parts]), stacked([part.F for part in parts])
        if not dense:
            return self.model(np.concatenate([part.H for part in parts]), X, F)
        H = scipy.linalg.block_diag(*(block for part in parts for block in part.H))
        return self.model(H[None], X, F).dense()

    def _choices(self, row: Ball) -> list[_Part]:
        """Return the modes of one output, and after them a dense system if that is better."""
        try:
            krylov, bound = self._krylov, self._bound  # the quick refusals come first
            projections = project(krylov, self._energy, row)
        except Inapplicable as error:
            if self.problem.system.n_states <= limits.DENSE_STATES:
                raise
            raise NumericalError(str(error)) from None  # no dense way is left to say more
        start = image(self.pencil.E, self.problem.initial)
        return [
            _Part(P.H, P.c, image(P.W, start), image(P.W, self.forces), up(P.error * bound))
            for P in projections
        ]
