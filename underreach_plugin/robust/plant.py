"""One step of a plant whose input is held, as a map of the state and that input."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array, dense
from underreach_plugin.dynamics.forms import with_held_inputs
from underreach_plugin.errors import ArgumentError, LimitError
from underreach_plugin.models.entrywise import Entrywise
from underreach_plugin.models.model import Model
from underreach_plugin.models.phased import PhasedWay
from underreach_plugin.models.view import View
from underreach_plugin.numerics.rounding import Ball, gamma, up
from underreach_plugin.problem import Problem
from underreach_plugin.propagation.grid import Grid
from underreach_plugin.propagation.held import HELD
from underreach_plugin.propagation.mesh import graded_mesh
from underreach_plugin.propagation.trapezoid import TRAPEZOID
from underreach_plugin.reduction.apply import as_zonotope
from underreach_plugin.sets.polytope import Polytope
from underreach_plugin.sets.rounded import Rounded, as_rounded
from underreach_plugin.switching.bounds import ceilings
from underreach_plugin.switching.carried import Move
from underreach_plugin.switching.chain import Chain
from underreach_plugin.timing.route import Leg, Route
from underreach_plugin.timing.timeline import BasePhase, BaseSchedule, Timeline

_ANGLE, _SUB_STEPS = 0.125, 16
"""A step is cut so that |A| times a part is this angle, but into so many equal parts at most."""

_ROUNDING = 1e-9
"""A leg that is this share of its step only separates two switches that are meant as one."""

SINGULAR = (
    "The map over a step is singular, or within rounding of it, so the backward set is unbounded. "
    "That is so for a singular A in discrete time, a singular reset, or a mode that dies out "
    "within a step. Use steer for one initial state."
)


def timeline_of(problem: Problem) -> Timeline:
    """Return the problem's timeline, or one in which nothing changes."""
    sets = () if problem.inputs is None else (problem.inputs,)
    still = Timeline(BaseSchedule([BasePhase(problem.system, math.inf, None)], False), (0.0,), sets)
    return problem.timeline or still


class Restated:
    """The maps over the steps of a problem whose phases are rewritten, under another input set."""

    def __init__(
        self,
        problem: Problem,
        route: Route,
        rewrite: Callable[[BasePhase], BasePhase],
        sets: Sequence[Rounded],
    ) -> None:
        given = timeline_of(problem)
        schedule = BaseSchedule([rewrite(phase) for phase in given.phases], given.repeat)
        schedule._kinds = given.kinds  # the route's legs name the phases so
        system, times = schedule._phases[0].system, given.input_times
        origin = Rounded.point_at(np.zeros(system.n_states))
        timeline = Timeline(schedule, times, tuple(sets))
        plain = Problem(system, origin, timeline.inputs(0), problem.horizon, problem.steps)
        way = PhasedWay(replace(plain, timeline=timeline), Entrywise)
        self.chain, self._shared = Chain(way, route, _discretise), len(set(sets)) <= 1
        self._moves: dict[tuple[Leg, ...], Move] = {}

    def parts(self, legs: Sequence[Leg]) -> tuple[Leg, ...]:
        """Cut legs into sub-steps, and drop those of no effect. Equal work gets equal legs."""
        found = []
        for leg in legs:
            leg = leg._replace(inputs=0) if self._shared else leg
            if leg.length and not (model := self.chain.way.model(leg)).discrete:
                wanted = float(leg.length * self.chain.route.unit) * model.balanced.norm / _ANGLE
                leg = leg._replace(steps=2 ** math.ceil(math.log2(min(max(wanted, 1), _SUB_STEPS))))
            found += [leg] * bool(leg.steps)
        return tuple(found)

    def move(self, legs: Sequence[Leg], outer: bool) -> Move:
        """Return the map over a step."""
        if (parts := self.parts(legs)) not in self._moves:
            self._moves[parts] = self.chain.across(parts, outer)
        return self._moves[parts]


def _discretise(model: Model, span: Fraction, steps: int) -> Grid:
    if model.discrete:
        return Grid(model, span, steps, HELD)
    mesh = graded_mesh(model, float(span), steps, 2 * _ANGLE, 2 * _SUB_STEPS)
    return Grid(model, span, steps, TRAPEZOID, mesh)


@dataclass(frozen=True, eq=False)
class Step:
    """The next state is Phi x + Gamma u + some point of the zonotope `added`."""

    Phi: Ball
    Gamma: Ball
    added: Rounded


class Plant:
    """A problem with the held input as a state, and the disturbance as its only input.

    The disturbance is replaced by an outer zonotope.
    """

    def __init__(self, problem: Problem, route: Route) -> None:
        self._n, self._m = n, m = problem.system.n_states, problem.system.n_inputs
        limits.require("States and inputs", n + m, limits.DENSE_STATES, "Reduce the model.")
        self._timeline, self._discrete = timeline_of(problem), problem.discrete
        self._limits, self._most, W = problem.constraints, max(2 * n, 24), problem.disturbance
        if W is not None and not (W.body.is_box and W.count <= self._most):
            W = as_zonotope(W, "outer", self._most if self._discrete else self._most // 2)
        self._held = Restated(problem, route, self._with_input, [] if W is None else [W])
        self._steps: dict[Move, Step] = {}
        self.box = np.full(n, np.inf) if self._limits is None else _box_around(self._limits)

    def _with_input(self, phase: BasePhase) -> BasePhase:
        S, n, m = phase.system, self._n, self._m
        still = np.c_[np.zeros((m, n)), np.eye(m)]
        system = with_held_inputs(S, np.eye(n + m, n))
        if phase.reset is None:
            return BasePhase(system, phase.duration, None)
        R, r = phase.reset
        return BasePhase(
            system, phase.duration, (np.r_[np.pad(R, ((0, 0), (0, m))), still], np.pad(r, (0, m)))
        )

    def step(self, legs: Sequence[Leg]) -> Step:
        """Return the map over a step. Only rounding is left as the error of what is added."""
        if (move := self._held.move(legs, True)) not in self._steps:
            n, M, V = self._n, move.M, move.added
            G = dense(V.generators)[:n]
            V = Rounded(V.center[:n], G[:, G.any(axis=0)], V.error[:n])
            if V.count and not self._discrete:
                V = V.inflated()
                V = V if V.count <= self._most else as_zonotope(V, "outer", self._most)
            Phi, Gamma = (Ball(M.mid[:n, at], M.rad[:n, at]) for at in (slice(n), slice(n, None)))
            self._steps[move] = Step(Phi, Gamma, V)
        return self._steps[move]

    def inputs(self, legs: Sequence[Leg]) -> Rounded | None:
        """Return the input set of a step."""
        length = sum(leg.length for leg in legs)
        sets = {
            self._timeline.inputs(leg.inputs) for leg in legs if leg.length > _ROUNDING * length
        }
        if len(sets) > 1:
            raise ArgumentError(
                "U changes within a step, over which the controller holds its input. Choose steps "
                "so that the times of the InputSchedule are grid points."
            )
        return sets.pop()

    def limits(self, legs: Sequence[Leg], bound: Array) -> tuple[Array, Array]:
        """Return R and r such that a step keeps the constraints if R (x, u) <= r.

        That holds for every disturbance, until just before the step's end or its last reset, and
        for all (x, u) within `bound`. The first rows keep x itself within the constraints, so the
        others may assume that.
        """
        if (P := self._limits) is None:
            return np.zeros((0, len(bound))), np.zeros(0)
        rows, parts = np.pad(P.H, ((0, 0), (0, self._m))), self._held.parts(legs)
        if self._discrete and len(parts) == 1:
            return rows, P.h
        bound = np.minimum(bound, np.r_[self.box, np.full(self._m, np.inf)])
        R, top = ceilings(self._held.chain, View(Ball(rows)), parts, up(bound))
        room = P.h - top
        room -= up(gamma(2) * np.abs(room))
        return np.r_[rows, R.reshape(-1, len(bound))], np.r_[P.h, room.ravel()]

    def margins(self, ends: Array) -> Array:
        """Return what the r of `limits` keeps free for the bend, at the start of the step.

        That bound grows with the distance of (x, u) from the origin.
        """
        if self._limits is None or self._discrete:
            return np.zeros(0)
        count = len(self._limits.h)
        return self._limits.h - ends[count : 2 * count]


def _box_around(P: Polytope) -> Array:
    """Bound |x| over a polytope, from its vertices if it has few, or else from its axis rows."""
    with suppress(ArgumentError, LimitError):
        if P.dim <= 6:
            S = as_rounded(P, "constraints")
            return up(S.extent + S.error)
    ends = np.full((2, P.dim), np.inf)
    for row, end in zip(P.H, P.h, strict=True):
        if len(used := np.flatnonzero(row)) == 1:
            at = int(row[used[0]] > 0), used[0]
            ends[at] = min(ends[at], up(abs(end / row[used[0]])))
    return ends.max(axis=0)
