"""The outputs that are asked of a problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from underreach_plugin.checks.arguments import Array, dense
from underreach_plugin.errors import ArgumentError
from underreach_plugin.numerics.rounding import Ball
from underreach_plugin.problem import Problem
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.system import LinearSystem


@dataclass(frozen=True, eq=False)
class View:
    """The map y = L x + D u. Its matrices are balls, because composing maps rounds.

    Where L is a product, `parts` keeps its factors, for ways that multiply more precisely.
    Where the map changes with the system of a schedule, `by_phase` has one for each.
    """

    L: Ball
    D: Ball | None = None
    parts: tuple[Ball, ...] = ()
    by_phase: Mapping[int, View] = field(default_factory=dict)

    @property
    def factors(self) -> tuple[Ball, ...]:
        """The matrices whose product is L."""
        return self.parts or (self.L,)

    @property
    def signs(self) -> Array:
        """The sign of each row's first entry, by which a row and its negative are made equal."""
        L = self.L.mid
        return np.where(L[range(len(L)), (L != 0).argmax(axis=1)] < 0, -1.0, 1.0)

    def then(self, M: Array | Ball) -> View:
        """Return the map M y."""
        first = M if isinstance(M, Ball) else Ball(M)
        D = None if self.D is None else first @ self.D
        others = {k: view.then(first) for k, view in self.by_phase.items()}
        return View(first @ self.L, D, (first, *self.factors), others)

    def at(self, phase: int) -> View:
        """Return the map that holds in a phase."""
        return self.by_phase.get(phase, self)

    def changes(self, problem: Problem) -> bool:
        """Tell whether the map, or the set D U that it adds, changes with time."""
        sets = problem.timeline.input_sets if problem.timeline else ()
        return bool(self.by_phase) or (self.D is not None and len(sets) > 1)

    def feedthrough(self, problem: Problem) -> Rounded | None:
        """Return the set D U, or None where there is none."""
        return None if self.D is None or problem.inputs is None else problem.inputs.mapped(self.D)

    def apply(self, states: Rounded, problem: Problem) -> Rounded:
        """Map a set of states, at which the input is free to take any value."""
        extra = self.feedthrough(problem)
        return states.mapped(self.L) if extra is None else states.mapped(self.L) + extra


def output_view(problem: Problem) -> View:
    """Return the view of y = Cx + Du."""
    first = _outputs_of(problem.system, problem)
    systems = problem.timeline.systems if problem.timeline else {}
    views = {k: _outputs_of(system, problem) for k, system in systems.items()}
    keys = {k: (view.L.mid.tobytes(), view.D and view.D.mid.tobytes()) for k, view in views.items()}
    return replace(first, by_phase={k: views[k] for k in views if keys[k] != keys[0]})


def _outputs_of(system: LinearSystem, problem: Problem) -> View:
    C, D = system.C, system.D
    if C is None or D is None or C.shape[0] == 0:
        raise ArgumentError(
            "The system has no output matrix C. Pass C to LinearSystem, or work with the states."
        )
    through = problem.inputs is not None and D.any()
    if through and problem.backward and problem.discrete and not problem.constant_inputs:
        raise ArgumentError(
            "In a discrete backward tube the first input is tied to the state, so Cx + Du is not a "
            "tube of it. Use project(C)."
        )
    return View(Ball(dense(C)), Ball(D) if through else None)
