"""The result of `reach_backward` with a disturbance or constraints."""

from __future__ import annotations

from typing import Any

import numpy as np

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.runtime import guarded
from underreach_plugin.conversion.adapt import restored
from underreach_plugin.errors import ArgumentError
from underreach_plugin.models.view import View
from underreach_plugin.propagation.flow import Flow
from underreach_plugin.robust.forms import in_their_type
from underreach_plugin.robust.sets import BackwardSets, InnerSets
from underreach_plugin.sets.convex import ConvexSet
from underreach_plugin.sets.polytope import AffineImage, Polytope
from underreach_plugin.sets.rounded import Rounded, as_rounded
from underreach_plugin.sets.zonotope import Zonotope
from underreach_plugin.tube import Tube


class BackwardFlow(Flow):
    """Holds backward sets for a tube. Writing one as c + G K may need its vertices."""

    def __init__(self, sets: BackwardSets, view: View | None = None) -> None:
        super().__init__(sets.problem)
        self.sets, self._view = sets, view

    def image(self, i: int) -> tuple[ConvexSet, float]:
        """Return set i, and its slack."""
        return self.sets.image(i, None if self._view is None else self._view.L)

    def at(self, i: int) -> Rounded:
        """Return set i."""
        found, slack = self.image(i)
        return as_rounded(found, f"Set {i} of the tube").widened(np.full(found.dim, slack)).kept()

    def viewed(self, view: View) -> Flow:
        """Return the flow of y = L x."""
        if view.D is not None or view.by_phase:
            raise ArgumentError(
                "With a disturbance or constraints, the outputs must depend on the state alone, in "
                "one way. Use project(C)."
            )
        return BackwardFlow(self.sets, view)

    def segment(self, i: int) -> Rounded:
        """Refuse: the controller measures the state at the grid points only."""
        raise ArgumentError(
            "With a disturbance or constraints, there are sets only where the state is measured. "
            "Use tube[i], with more steps if need be."
        )

    def witness(self, point: Array, i: int) -> Any:
        """Refuse: no inputs that are fixed beforehand succeed."""
        raise ArgumentError(
            "With a disturbance or constraints, the input depends on the measured state. Use "
            "tube.controller(x, i), or steer for inputs that are fixed beforehand."
        )


class BackwardTube(Tube):
    """A tube whose sets may be polytopes or `Empty`."""

    _flow: BackwardFlow

    def __reduce__(self) -> tuple[Any, ...]:
        return BackwardTube, (self._recipe,)

    @guarded
    def _item(self, step: int) -> Any:
        found, adapter = self._flow.image(step)[0], self._recipe.adapter
        if isinstance(found, Zonotope):
            return restored(Rounded.exact(found), adapter, self.kind)
        if isinstance(found, Polytope if self.kind == "outer" else AffineImage):
            return in_their_type(found, adapter, outer=self.kind == "outer")
        return found

    def _slack(self, step: int) -> Array:
        return np.full(self.dim, self._flow.image(step)[1])

    def _supports(self, D: Array, label: str | None) -> tuple[Array, Array]:
        rows, indices = self._composed(D).L, self._recipe.indices
        upper = self._flow.sets.supports(indices, rows)
        return upper, self._flow.sets.supports(indices, -rows) if label == "coordinate" else upper

    def _controls(self) -> InnerSets:
        assert isinstance(self._flow.sets, InnerSets)
        return self._flow.sets


def region_of(tube: BackwardTube, i: int) -> ConvexSet:
    """Return `tube[i]` in this package's own type."""
    return tube._flow.image(tube._step(i))[0]
