"""Outer backward sets: from a state outside, the disturbance defeats every controller.

If Z + W lies in the later set, then the support of Z is at most that set's less that of W. So along
any direction, a bound passes from step to step: add what the inputs can do, and take off what the
disturbance can. In continuous time the controller may even know the disturbance of a whole step
beforehand, and need not hold its input. In a few dimensions, the vertices of each polytope give
tighter supports than that recursion, since they also feel the constraints and the other faces.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from underreach_plugin.checks.arguments import Array, dense
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.checks.runtime import require_finite, tracked
from underreach_plugin.errors import ArgumentError, LimitError
from underreach_plugin.numerics.inverse import enclose_inverse
from underreach_plugin.numerics.rounding import Ball, power_of_two, up
from underreach_plugin.numerics.roundness import roundest_map
from underreach_plugin.polyhedra.vertices import EmptySet
from underreach_plugin.problem import Problem
from underreach_plugin.robust.plant import SINGULAR, Restated, timeline_of
from underreach_plugin.sets.enumeration import hull_of_vertices
from underreach_plugin.sets.polytope import Polytope, program_of
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.sets.supports import bottom, top, upper_sum
from underreach_plugin.switching.carried import Carried, Move
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.route import route
from underreach_plugin.timing.timeline import BasePhase

_FEW_DIMENSIONS, _FACES = 3, 256
"""Vertices are found in at most this dimension, for polytopes that are given so many faces."""


@dataclass(frozen=True, eq=False)
class _Step:
    """x = inverse (y - push - harm), for y in the later set."""

    inverse: Ball
    push: Rounded
    harm: Rounded


class Outer:
    """Bounds on the supports of the true backward sets, and polytopes made from them.

    Attributes
    ----------
    count : int
        The sets from this one on are proven to be empty.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._target, n = problem, problem.initial, problem.system.n_states
        timeline, W = timeline_of(problem), problem.disturbance
        legs = route(timeline, problem.horizon, problem.steps)
        pushes = Restated(problem, legs, lambda phase: phase, timeline.input_sets)
        harms = Restated(problem, legs, _disturbed, [] if W is None else [W])
        self._steps: list[_Step] = []
        self._corners: dict[int, Rounded] = {}  # of set i, less the harm in discrete time
        self._polytopes: dict[int, Polytope] = {}
        self._shapes, free = [self._target.columns[:, 1:]], Carried.of(self._target)
        self._bounds, self.count = [free.bound], problem.steps + 1
        for i in tracked(range(problem.steps + 1), problem.progress, "backward sets"):
            checkpoint()
            if i < problem.steps:
                own = legs.between(problem.steps - 1 - i)
                move, harm = pushes.move(own, True), harms.move(own, False).added
                inverse, push = _inverse(move.M), move.added
                # One disturbance, the centre of its set, already confines x.
                drift = Rounded(harm.center, harm.generators[:, :0], harm.error)
                back = (push + drift).mapped(-inverse)
                free = free.step(Move(inverse, back, back.error))
                self._steps.append(_Step(inverse, push, harm))
                self._bounds.append(free.bound)
                self._shapes.append(np.linalg.qr(free.columns[:, 1:].T)[1].T)
            if n <= _FEW_DIMENSIONS:
                self._find_corners(i)
            if self.count <= i + 1 <= problem.steps:
                break
        axes = np.eye(n)
        sides = self.supports(range(self.count), np.r_[axes, -axes]).reshape(-1, 2, n)
        if (crossed := (sides[:, 0] < -sides[:, 1]).any(axis=1)).any():
            self.count = int(crossed.argmax())

    def supports(self, wanted: range, D: Array) -> Array:
        """Bound the support of each of these sets along each row, (sets, rows).

        A row d becomes the computed d inverse. Its error meets y - push - harm, which is bounded.
        """
        found, n = np.full((len(wanted), len(D)), -np.inf), D.shape[1]
        rows, totals, owners = np.zeros((0, len(D), n)), np.zeros((0, len(D))), list[int]()
        for i in range(min(wanted.stop, self.count) - 1, -1, -1):
            checkpoint()
            if i in wanted:
                rows, totals = np.r_[rows, D[None]], np.r_[totals, np.zeros((1, len(D)))]
                owners.append(i - wanted.start)
            if not owners:
                break
            if i == 0:
                found[owners] = upper_sum(totals, top(self._target, rows))
                break
            step = self._steps[i - 1]
            reach = up(self._bounds[i - 1] + _size(step.push) + _size(step.harm))
            slip = up(np.abs(rows) @ up(step.inverse.product_error(n) @ reach))
            rows = rows @ step.inverse.mid
            totals = upper_sum(totals, slip, top(step.push, -rows))
            if i - 1 not in self._corners or not self._problem.discrete:
                totals = upper_sum(totals, -bottom(step.harm, rows))
            if i - 1 in self._corners:
                found[owners] = upper_sum(totals, top(self._corners[i - 1], rows))
                rows, totals, owners = rows[:0], totals[:0], []
                if i <= wanted.start:
                    break
        require_finite(found[: max(0, self.count - wanted.start)])
        return found

    def polytope(self, i: int) -> Polytope:
        """Return set i, which is not proven to be empty."""
        if i not in self._polytopes:
            H, P = self._normals(i), self._problem.constraints
            H = np.unique(H / np.abs(H).max(axis=1, keepdims=True), axis=0)
            h = self.supports(range(i, i + 1), H)[0]
            self._polytopes[i] = (
                Polytope(H, h) if P is None else Polytope(np.r_[H, P.H], np.r_[h, P.h])
            )
        return self._polytopes[i]

    def sharpened(self, i: int, D: Ball, found: Array) -> Array:
        """Improve bounds along the midpoints of some rows, and add the effect of their radii."""
        P, n = self._problem.constraints, D.mid.shape[1]
        with suppress(LimitError):
            if P is not None and n <= _FEW_DIMENSIONS:
                hull = _hull(self.polytope(i).H, self.polytope(i).h)
                found = found if hull is None else np.minimum(found, top(hull, D.mid))
        if P is not None and n > _FEW_DIMENSIONS:
            found = np.minimum(found, [program_of(self.polytope(i)).ceiling(d) for d in D.mid])
        return upper_sum(found, up(D.rad @ self._bounds[i]))

    def _find_corners(self, i: int) -> None:
        """Keep the vertices that the next step starts from, or note that there are none."""
        P = self.polytope(i)
        with suppress(LimitError):
            found = _hull(P.H, P.h)
            if found is not None and i < len(self._steps) and self._problem.discrete:
                found, i = _hull(P.H, upper_sum(P.h, -bottom(self._steps[i].harm, P.H))), i + 1
                if found is not None:
                    self._corners[i - 1] = found
            elif found is not None:
                self._corners[i] = found
            self.count = i if found is None else self.count

    def _normals(self, i: int) -> Array:
        """Guess directions in which set i has faces. Any would do."""
        n, rng = self._problem.system.n_states, np.random.default_rng(0)
        T = roundest_map(self._shapes[i])
        spread = rng.standard_normal((4 * n, n)) @ T
        if i == 0 or i - 1 in self._corners:
            terms = [self._target] if i == 0 else [self._corners[i - 1], self._steps[i - 1].push]
            with suppress(RuntimeError, ValueError):  # Qhull refuses flat sets
                faces = _faces(terms)
                return np.r_[
                    np.eye(n), -np.eye(n), faces if i == 0 else _pulled(faces, self._steps[i - 1])
                ]
        H = np.r_[np.eye(n), T, spread]
        if self._target.count == n and (
            inverse := enclose_inverse(Ball(dense(self._target.generators)))
        ):
            own = inverse.mid
            for step in self._steps[:i]:
                own = _pulled(own, step)
            H = np.r_[H, own]
        return np.r_[H, -H]


def _disturbed(phase: BasePhase) -> BasePhase:
    """Keep only what the disturbance does."""
    reset = phase.reset and (phase.reset[0], 0 * phase.reset[1])
    S = phase.system
    return BasePhase(LinearSystem(S.A, dt=S.dt, E=S.E), phase.duration, reset)


def _inverse(M: Ball) -> Ball:
    if (inverse := enclose_inverse(M)) is None:
        raise ArgumentError(SINGULAR)
    return inverse


def _pulled(normals: Array, step: _Step) -> Array:
    """Take normals of the later states to the earlier ones."""
    pulled = np.linalg.solve(step.inverse.mid.T, normals.T).T
    return pulled / power_of_two(np.abs(pulled).max(axis=1, keepdims=True))


def _faces(terms: list[Rounded]) -> Array:
    """Guess the normals of the first set less the second, from extreme points and their hull."""
    from scipy.spatial import ConvexHull

    n, signs = len(terms[0].center), (1.0, -1.0)
    if n == 1:
        return np.zeros((0, 1))
    T = roundest_map(np.concatenate([dense(S.generators) for S in terms], axis=1))
    D, points = np.random.default_rng(0).standard_normal((_FACES // 4, n)) @ T, np.zeros((0, n))
    while True:  # the extreme point along each normal, until the hull has them all
        new = sum(sign * S.extreme(sign * D) for sign, S in zip(signs, terms, strict=False)) @ T.T
        hull, before = ConvexHull(np.r_[points, new]), len(points)
        points, D = hull.points[hull.vertices], hull.equations[:, :-1] @ T
        if len(points) <= before or len(D) > _FACES // 2:
            return D


def _hull(H: Array, h: Array) -> Rounded | None:
    """Return the hull of a bounded polytope's exact vertices; None if it is empty."""
    try:
        return hull_of_vertices(None, H, h)
    except EmptySet:
        return None


def _size(S: Rounded) -> Array:
    return S.magnitude + S.error
