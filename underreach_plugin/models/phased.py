"""The way for a schedule: a model for each phase and each reset, all in one basis.

Another way finds that basis, for the fastest phase. Constant inputs become states in every phase.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array, dense
from underreach_plugin.dynamics.forms import rough_matrix, with_held_inputs
from underreach_plugin.errors import ArgumentError
from underreach_plugin.models.memo import Memo
from underreach_plugin.models.model import Model, Readout, given_model
from underreach_plugin.models.view import View
from underreach_plugin.models.way import Way, WholeWay
from underreach_plugin.numerics.rounding import Ball
from underreach_plugin.problem import Problem
from underreach_plugin.sets.body import Body
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.route import Leg
from underreach_plugin.timing.timeline import Timeline

_KEPT_ENTRIES = 2**22
"""Models and grids are kept for as many different legs as have this many entries in their A."""


class PhasedWay(Way):
    """The models of a problem's legs, each from the origin.

    Attributes
    ----------
    timeline : Timeline
    size : int
        The number of states of each model.
    kept : int
        How many different legs may be remembered.
    """

    def __init__(self, problem: Problem, base: Callable[[Problem], WholeWay]) -> None:
        super().__init__(problem)
        assert problem.timeline is not None
        self.timeline: Timeline = problem.timeline
        self._constant = problem.constant_inputs and problem.inputs is not None
        self.size = problem.system.n_states + self._constant * problem.system.n_inputs
        cure = "Schedules use dense matrices. Reduce the model, or call reach for each phase."
        limits.require("States of a schedule", self.size, limits.DENSE_STATES, cure)
        self.kept = max(8, _KEPT_ENTRIES // self.size**2)
        self._models: Memo[tuple[int, int, bool], Model] = Memo(self.kept)
        self._base = base(self._fastest_phase())
        self.depends_on_horizon = self._base.depends_on_horizon

    @property
    def kind(self) -> type[Way]:
        """The technique that finds the basis."""
        return type(self._base)

    @property
    def work(self) -> float:
        """Count that technique's work for each different system."""
        return self._base.work * len(self.timeline.systems)

    def _fastest_phase(self) -> Problem:
        problem, systems = self.problem, self.timeline.systems
        k = max(systems, key=lambda k: float(abs(rough_matrix(systems[k])).max()))
        span = problem.horizon if len(systems) == 1 else self.timeline.phases[k].duration
        span = min(span, problem.horizon)
        steps = max(1, round(problem.steps * span / problem.horizon))
        plain = self._plain(self._widened(systems[k]), self.timeline.inputs(0), self._initial)
        return replace(plain, horizon=span, steps=steps, backward=False)

    def _plain(self, system: LinearSystem, U: Rounded | None, X: Rounded | None = None) -> Problem:
        origin = Rounded(np.zeros(self.size), np.zeros((self.size, 0)), np.zeros(self.size))
        inputs = None if self._constant else U
        plain = replace(self.problem, system=system, initial=X or origin, inputs=inputs)
        return replace(plain, timeline=None, constant_inputs=False)

    @cached_property
    def _initial(self) -> Rounded:
        X, U = self.problem.initial, self.problem.inputs
        if U is None or not self._constant:
            return X
        G = scipy.linalg.block_diag(dense(X.generators), dense(U.generators))
        body = X.body.then(X.count, U.body)
        return Rounded(np.r_[X.center, U.center], G, np.r_[X.error, U.error], body)

    def _widened(self, system: LinearSystem) -> LinearSystem:
        """Make constant inputs states."""
        return with_held_inputs(system) if self._constant else system

    @cached_property
    def start(self) -> Rounded:
        """The initial set in the models' states."""
        return self._base.model.X

    def model(self, leg: Leg) -> Model:
        """Return the model of a leg. The last instant has that of the phase which would go on."""
        return self._models.get((leg.phase, leg.inputs, leg.is_reset), lambda: self._model(leg))

    def _model(self, leg: Leg) -> Model:
        phase = self.timeline.phases[leg.phase]
        if leg.is_reset:
            assert phase.reset is not None
            idle = np.zeros((len(phase.reset[0]), self.problem.system.n_inputs))
            jump = LinearSystem(phase.reset[0], idle, offset=phase.reset[1], dt=1)
            plain = self._plain(self._widened(jump), None)
        else:
            plain = self._plain(self._widened(phase.system), self.timeline.inputs(leg.inputs))
        try:
            return self._base.restated(given_model(plain)).settled(plain)
        except ArgumentError:
            what = "reset" if leg.is_reset else "matrix A"
            raise ArgumentError(
                f"The {what} of phases[{leg.phase}] (phase {leg.phase}) is singular, or within "
                "rounding of it, so the backward set is unbounded. Use steer for one initial state."
            ) from None

    @property
    def basis(self) -> Array:
        """The map from the models' states to the caller's, rounded."""
        basis = self._base.model.basis
        return (np.eye(self.size) if basis is None else basis)[: self.problem.system.n_states]

    def rows(self, view: View) -> Ball:
        """Express the rows of a view in the models' states, which hold a constant input."""
        if self._constant:
            D = view.D or Ball(np.zeros((len(view.L.mid), self.problem.system.n_inputs)))
            view = View(Ball(np.c_[view.L.mid, D.mid], np.c_[view.L.rad, D.rad]))
        self.start  # noqa: B018 - that finds the basis
        return self._base.rows(view)

    def feedthrough(self, view: View, leg: Leg) -> Rounded | None:
        """Return the set D U that a view adds during a leg, or None."""
        U, D = self.timeline.inputs(leg.inputs), view.at(leg.phase).D
        return None if self._constant or U is None or D is None else U.mapped(D)

    def readout(self, rows: Ball, through: Rounded | None, count: int, body: Body) -> Readout:
        """Return the outputs of a leg that starts from `count` generators with this `body`."""
        q = len(rows.mid)
        if through is None:
            return Readout(rows, np.zeros((q, 1)), np.zeros(q), body)
        F = np.c_[through.center, np.zeros((q, count)), through.generators]
        return Readout(rows, F, through.error, body.then(count, through.body))

    def outputs(self, view: View) -> tuple[Model, Readout]:
        """Return the model of the first phase, and `view` as its outputs."""
        leg, X = Leg(0, 0, 1, 1), self.start
        outputs = self.readout(self.rows(view), self.feedthrough(view, leg), X.count, X.body)
        return replace(self.model(leg), X=X), outputs
