"""What the ways share whose model is a list of modes that do not touch one another."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array, dense
from underreach_plugin.dynamics.member import is_exact
from underreach_plugin.errors import Inapplicable
from underreach_plugin.models.model import Model, Readout, forces_of, readout, require_dense
from underreach_plugin.models.view import View
from underreach_plugin.models.way import Way
from underreach_plugin.numerics.balancing import Balanced
from underreach_plugin.numerics.blocks import Blocks
from underreach_plugin.numerics.blockwise import BlockEnvelope, block_norms
from underreach_plugin.numerics.rounding import Ball, power_of_two, up
from underreach_plugin.pencils.pencil import Pencil
from underreach_plugin.pencils.sparse import stacked
from underreach_plugin.sets.body import BOX
from underreach_plugin.sets.rounded import Rounded

_STIFF, _MOST_PARTED = 1e5, 2**22
"""Free motion gets its own blocks past this T |H|, if the sets have at most so many entries."""


@dataclass(frozen=True, eq=False)
class BlockModel(Model):
    """A model in continuous time whose A is exact, and holds `Blocks`."""

    @property
    def _blocks(self) -> Array:
        A: Any = self.A.mid
        data: Array = A.data
        return data

    def dense(self) -> Model:
        """Return the same system as a plain model, which bounds each entry of a large block."""
        A = Ball(scipy.linalg.block_diag(*self._blocks))
        return Model(A, self.B, self.X, None, self.body, False, self.disturbance, whole=False)

    @cached_property
    def balanced(self) -> Balanced:
        """A as it is."""
        return Balanced(self.A, np.ones(self.states), float(block_norms(self._blocks).max()))

    @cached_property
    def eigenvalues(self) -> NDArray[Any]:
        """Those of the blocks."""
        return np.linalg.eigvals(self._blocks).ravel()

    @property
    def step_work(self) -> float:
        """Count one product of the row with each column."""
        return float(self.states * (2 + self.X.count + 2 * self.input_generators))

    def blocks_wanted(self, horizon: float, steps: int) -> int:
        """Take one, since one bound holds for all times."""
        return 1


class BlockWay(Way):
    """A way for a few outputs of a large system in continuous time."""

    enough = 1e-3

    @cached_property
    def work(self) -> float:
        """A tolerance needs all the states."""
        problem = self.problem
        suits = is_exact(problem.system) and not problem.discrete and problem.tolerance is None
        return self.own_work() if suits else np.inf

    @abstractmethod
    def own_work(self) -> float:
        """Return `work` for a problem of the right kind."""

    @cached_property
    def pencil(self) -> Pencil:
        """The matrices."""
        return Pencil(self.problem.system)

    @property
    def has_few_modes(self) -> bool:
        """Whether it is of second order, and small enough for all its modes to be found."""
        A, n = self.problem.system.A, self.problem.system.n_states
        return bool(n <= 2 * limits.MODES and A[0, n // 2] == 1 and self.pencil.second_order)

    @property
    def sign(self) -> float:
        """The direction of time."""
        return -1.0 if self.problem.backward else 1.0

    @cached_property
    def forces(self) -> Rounded:
        """The set BU + offset, for time in that direction."""
        return forces_of(self.problem, self.sign)

    def states(self) -> tuple[Model, None]:
        """Refuse: the modes give outputs only."""
        require_dense(self.problem.system.n_states)
        raise Inapplicable("State sets need a dense model.")

    def model(self, H: Array, X: Rounded, F: Rounded) -> BlockModel:
        """Return z' = Hz + f, with z(0) in X and f in F, whose error is a disturbance.

        A constant input becomes a second half of each block, which holds its force over a rate that
        is slow enough to add little to the norm. Such a block never decays, and nor does its
        rounding. So the free motion of a stiff system goes to blocks of its own, and the outputs
        add the two.
        """
        free = H if self._widened and self._is_parted(H, X) else H[:0]
        if len(free):
            X, F = stacked([_zero(X), X]), stacked([F, _zero(F)])
        B, body, error, k, b = F.columns, F.body, F.error, len(H) + len(free), H.shape[1]
        if self._widened:
            rate = float(power_of_two(np.array(1 / (8 * self.problem.horizon))))
            H = np.pad(H, ((0, 0), (0, b), (0, b))) + rate * np.eye(2 * b, k=b)
            H = np.concatenate([H, np.block([[free, 0 * free], [0 * free, free]])])
            order = np.arange(2 * k * b).reshape(2, k, b).transpose(1, 0, 2).ravel()
            G = scipy.linalg.block_diag(dense(X.generators), B[:, 1:] / rate)[order]
            center, blur, B, error = (
                np.r_[v, 0 * v][order] for v in (X.center, X.error, B[:, :1], error)
            )
            X, body = Rounded(center, G, up(blur), X.body.then(X.count, body)), BOX
        A: Any = Blocks(H)
        X = Rounded(X.center, dense(X.generators), X.error, X.body)
        return BlockModel(Ball(A), Ball(B), X, None, body, False, error, BlockEnvelope, whole=False)

    def _is_parted(self, H: Array, X: Rounded) -> bool:
        stiff = np.abs(H).max() * self.problem.horizon > _STIFF
        fits = H.shape[1] <= 2 and len(X.center) * (X.count + self.forces.count) <= _MOST_PARTED
        return bool(stiff and fits and X.magnitude.any())

    @property
    def _widened(self) -> bool:
        return self.problem.constant_inputs and self.forces.count > 0

    def read(self, model: Model, view: View, rows: Array, b: int, error: Array) -> Readout:
        """Return the outputs `rows` z, for blocks of the size b."""
        if self._widened:
            rows = np.pad(rows.reshape(len(rows), -1, b), ((0, 0), (0, 0), (0, b))).reshape(
                len(rows), -1
            )
            rows = np.tile(rows, model.states // rows.shape[1])
        return readout(model, self.problem, view, Ball(rows), error)


def _zero(S: Rounded) -> Rounded:
    """Return the image of a set under the zero matrix."""
    return Rounded(0 * S.center, 0 * S.generators, 0 * S.error, S.body)
