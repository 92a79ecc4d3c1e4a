"""A set that trajectories are to enter: how to prove that one does, and that none can."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from underreach_plugin.checks.arguments import Array, Matrix, dense
from underreach_plugin.checks.deadline import Deadline
from underreach_plugin.checks.runtime import sp
from underreach_plugin.conversion.adapt import Region
from underreach_plugin.models.model import require_dense
from underreach_plugin.models.view import View
from underreach_plugin.numerics import lp
from underreach_plugin.numerics.rounding import Ball, gamma, row_sums, up
from underreach_plugin.sets import deflation, programs
from underreach_plugin.sets.body import Body
from underreach_plugin.sets.polytope import Polytope
from underreach_plugin.sets.rounded import Rounded, as_rounded
from underreach_plugin.trajectory import Trajectory

_CURE = "Use fewer steps, or state the set with fewer rows."

_RESOLUTION = 1e-6
"""An LP is trusted to this share of the set that it searches."""


@dataclass(frozen=True)
class Aim:
    """The best try at entering a goal from one reachable set.

    Attributes
    ----------
    xi : ndarray
        The coefficients of the set's generators.
    direction : ndarray
        Where the try falls short, the direction that shows it.
    own : ndarray
        The coefficients of the goal's generators, if it has any.
    gauges : ndarray
        For each of those, a proven g such that its factor K holds it in g K.
    hopeful : bool
        Whether the try gets in, as far as the solver can tell.
    """

    xi: Array
    direction: Array
    hopeful: bool
    own: Array = field(default_factory=lambda: np.zeros(0))
    gauges: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Solver:
    """Solves a goal's program, whose last variable is the room that is left in the goal.

    Attributes
    ----------
    body : Body
        That of the reachable set, whose coefficients are the first variables.
    effort : (matrix, ndarray), optional
        R and r. If given, |R xi + r| is made least, and only the share `room` of the room is kept.
    """

    deadline: Deadline
    body: Body
    effort: tuple[Matrix, Array] | None = None
    room: float = 1.0

    def __call__(
        self,
        bounds: tuple[Array, Array],
        enough: float,
        *,
        equal: lp.Rows = None,
        below: lp.Rows = None,
        own: tuple[int, Body, Array] | None = None,
    ) -> programs.Solution:
        """Maximise the room, and then lessen the effort.

        A goal may be far deeper than the way to it is long, so no more room counts than `enough`.
        The goal's `own` coefficients are given by their first index, their body and its sizes, of
        which the room comes off.
        """
        count, body = len(bounds[0]), self.body
        one, fall = np.ones(count), np.zeros(count)
        if own is not None:
            body, one[own[0] : -1], fall[own[0] : -1] = body.then(*own[:2]), own[2], 1.0
        solve = partial(programs.minimise, equal=equal, below=below, size=(one, fall))
        deepest = solve(-np.eye(1, count, count - 1)[0], body, bounds, self.deadline)
        if self.effort is None or deepest.x[-1] <= 0:
            return deepest
        (R, r), kept = self.effort, self.room * min(deepest.x[-1], enough)
        R = sp.hstack([R, sp.csr_array((len(r), count - R.shape[1]))])
        bounds = np.r_[bounds[0][:-1], kept], np.r_[bounds[1][:-1], kept]
        gentlest = solve((R, r), body, bounds, self.deadline)
        return replace(deepest, x=gentlest.x, gauges=gentlest.gauges)


class Goal(ABC):
    """A convex set in the coordinates y of `view`.

    The depth of a point is positive inside and negative outside. For each direction w of 1-norm 1
    it is at most w.y - `threshold(w)`.

    Attributes
    ----------
    label : str
        What it means, in words, that a trajectory is in the goal.
    key : bytes
        The numbers that define it, by which goals are put in one order.
    level : float
        Times at which the depth stays below this are cleared.
    flat : bool
        Whether it is known to have no interior.
    enterable : bool
        Whether a trajectory above the level ends the search.
    uncertainty : float
        By how much the threshold of a half-space may be too low, beyond its rounding.
    doubt : str
        Completes the sentence "the bound on rounding ...", where that stops the search.
    if_flat : str
        Why the search stops, where it is for being `flat`.
    """

    view: View
    directions: list[Array]
    label: str
    key: bytes
    level, flat, enterable, uncertainty = 0.0, False, True, 0.0
    if_flat = "the unsafe set has no interior, so entering it cannot be proven; give it a width"
    doubt = (
        "leaves open whether the unsafe set is reached; move that set by more than this, widen it "
        "if it has no interior, or shorten the horizon"
    )

    def note(self, depth: float, attempt: Callable[[], Any], sizes: Array) -> None:  # noqa: B027
        """Take note that `attempt` would reach this depth, in a window where y has these sizes."""

    def in_words(self, run: Trajectory) -> str:
        """Say what it means that this run ends in the goal."""
        return self.label

    def as_it_stands(self) -> Goal:
        """Return a goal of the same level that takes no notes."""
        return self

    def for_bounds(self) -> Goal:
        """Return the goal as a search in another process needs it."""
        return self

    @contextmanager
    def sharpened(self) -> Iterator[None]:
        """Ask for more precision meanwhile, since this search is only a part of the answer."""
        yield

    def from_phase(self, phase: int | None) -> Goal:
        """Return the goal for a problem that stays in one phase of the schedule; None: in all."""
        if phase is None or phase not in self.view.by_phase:
            return self
        goal = copy.copy(self)
        goal.view = self.view.at(phase)
        return goal

    @property
    def is_half_space(self) -> bool:
        """Whether one direction says all, so that its margin is the depth itself."""
        return len(self.directions) == 1

    @abstractmethod
    def threshold(self, w: Array) -> float:
        """Bound from below the least w.y over the goal."""

    @abstractmethod
    def aim(self, center: Array, G: Array, solver: Solver) -> Aim:
        """Find the deepest point of a set, without proof."""

    @abstractmethod
    def enter(self, y: Array, error: Array, aim: Aim) -> tuple[bool, float]:
        """Tell whether all within `error` of y is proven inside, and bound its depth from below."""


class PolytopeGoal(Goal):
    """The set y <= h, for y = Hx. The depth is the least h - y."""

    def __init__(self, polytope: Polytope, space: View | None, label: str) -> None:
        binding = polytope.H.any(axis=1) | (polytope.h < 0)
        H, self._h = polytope.H[binding], polytope.h[binding]
        if not binding.any():  # all of space
            H, self._h = polytope.H[:1], np.ones(1)
        self.view = View(Ball(H)) if space is None else space.then(H)
        # With many rows, the LP finds the few combinations that matter sooner.
        self.directions = list(-np.eye(len(H))) if len(H) <= 8 else []
        self.label, self.key = label, H.tobytes() + self._h.tobytes()
        if self.is_half_space:
            self.doubt = self.doubt.replace(", widen it if it has no interior,", "")

    def threshold(self, w: Array) -> float:
        """Return w.h, less its rounding. Directions have no positive entry."""
        return float(w @ self._h - up(gamma(len(w) + 1) * (np.abs(w) @ np.abs(self._h))))

    def aim(self, center: Array, G: Array, solver: Solver) -> Aim:
        """Maximise the least margin, with each row measured against its own range."""
        (q, p), room, body = G.shape, self._h - center, solver.body
        if q == 1 and solver.effort is None:
            return Aim(body.attaining(-G[0]), -np.ones(1), body.spread(-G[0]) + room[0] >= 0)
        lp.require_size(q * p, _CURE)
        scale = np.maximum(np.maximum(row_sums(G), np.abs(room)), np.finfo(float).tiny)
        # A goal that is tiny beside the set sets the scale, as far as the solver's range allows.
        scale *= np.clip((np.abs(self._h) / scale).max() or 1.0, _RESOLUTION, 1.0)
        solution = solver(
            (np.r_[-np.ones(p), -np.inf], np.r_[np.ones(p), np.inf]),
            max(abs((room / scale).min()), _RESOLUTION),
            below=(np.c_[G / scale[:, None], np.ones(q)], room / scale),
        )
        weights = np.maximum(solution.below, 0.0) * (scale.min() / scale)
        return Aim(solution.member[:-1], -weights, solution.x[-1] >= -_RESOLUTION)

    def enter(self, y: Array, error: Array, aim: Aim) -> tuple[bool, float]:
        """Check each inequality. The sign of a difference of doubles is exact."""
        room = self._h - y
        depth = float((room - up(error + gamma(2) * np.abs(room))).min())
        return depth >= 0, depth


class GeneratedGoal(Goal):
    """A set c + G K. Outside it, the depth is minus the max-norm distance."""

    def __init__(self, region: Rounded, space: View | None, label: str) -> None:
        q = len(region.center)
        require_dense(q)
        self._set, self._G = region, dense(region.generators)
        self.flat = deflation.shares(self._G, np.ones(q)) is None
        self.view = space or View(Ball(np.eye(q)))
        self.directions = [*np.eye(q), *-np.eye(q)] if q <= 4 else []
        self.label, self.key = label, region.columns.tobytes() + region.error.tobytes()
        self.key += region.body.key

    def threshold(self, w: Array) -> float:
        """Return minus the support along -w."""
        return -self._set.mapped(Ball(-w[None])).upper_support()

    def aim(self, center: Array, G: Array, solver: Solver) -> Aim:
        """Meet the goal while leaving each of its generators the most room, which may be negative.

        Rows are measured against the smaller of the two sets. A generator that is longer than that
        keeps an absolute room and a shorter one a relative room, so the LP stays well scaled.
        """
        (q, p), shift, own = G.shape, self._set.center - center, self._G
        reach = np.abs(center) + row_sums(G)
        # A thin box keeps the LP feasible, and within the solver's range; no proof uses it.
        extent = np.max([self._set.radius, row_sums(G), np.abs(shift)], axis=0)
        thin = self.flat | (self._set.radius < _RESOLUTION * extent)
        own = np.c_[own, np.diag(np.where(extent > 0, _RESOLUTION * extent, 1.0))[:, thin]]
        k, scale = own.shape[1], np.minimum(row_sums(own), np.where(reach > 0, reach, np.inf))
        lp.require_size(q * (p + k), _CURE)
        lengths = np.maximum(np.abs(own / scale[:, None]).max(axis=0), 1.0)
        lengths = self._set.body.common(lengths)
        plain = self._set.body.intervals(k)
        signs = sp.vstack([sp.identity(k, format="csr")[plain] * sign for sign in (1, -1)])
        sides = signs.shape[0]
        free = np.full(k + 1, np.inf)
        solution = solver(
            (np.r_[-np.ones(p), -free], np.r_[np.ones(p), free]),
            max(abs(((np.abs(shift) - self._set.radius) / scale).max()), _RESOLUTION),
            equal=(np.c_[G, -own / lengths, np.zeros(q)] / scale[:, None], shift / scale),
            below=(
                sp.hstack([sp.csr_array((sides, p)), signs, sp.csr_array(np.ones((sides, 1)))]),
                np.tile(lengths[plain], 2),
            )
            if sides
            else None,
            own=(p, self._set.body, lengths),
        )
        xi, w = solution.member[:p], solution.equal / scale
        w = w if w @ (shift - G @ xi) >= 0 else -w
        count, gauges = self._set.count, solution.gauges[p:-1]
        eta = solution.x[p:-1] / np.maximum(gauges, lengths)
        # The division rounds each entry, which moves it within its factor.
        gauges = np.minimum(gauges / lengths, 1.0) + gamma(4) * self._set.body.thinness
        return Aim(xi, w, solution.x[-1] >= 0, eta[:count], gauges[:count])

    def enter(self, y: Array, error: Array, aim: Aim) -> tuple[bool, float]:
        """Check that y - (c + G eta), with all errors, fits in the room that eta leaves."""
        goal = self._set.for_points()
        miss = up(np.abs(y - goal.point(aim.own)) + goal.error + error)
        shares = goal.shares(miss)
        inside = shares is not None and bool((aim.gauges + shares < 1).all())
        return inside, 0.0 if inside else -float(miss.max())


class HalfSpace(Goal):
    """The set y > limit for y = row.x, where the limit lies between `low` and `high`."""

    doubt = (
        "leaves open whether the safe set is left; a trajectory may touch its boundary, so widen "
        "that set by more than this, or shorten the horizon"
    )

    def __init__(self, row: Ball, low: float, high: float, space: View | None, label: str) -> None:
        self.view = View(row) if space is None else space.then(row)
        self.directions, self._low, self._high = [np.ones(1)], float(low), float(high)
        self.uncertainty = up(self._high - self._low)
        self.label, self.key = label, np.r_[row.mid[0], low, high].tobytes()

    def threshold(self, w: Array) -> float:
        """Return the limit from below; the one direction is 1."""
        return self._low

    def aim(self, center: Array, G: Array, solver: Solver) -> Aim:
        """Go as far as possible."""
        hopeful = center[0] + solver.body.spread(G[0]) >= self._low
        return Aim(solver.body.attaining(G[0]), np.ones(1), hopeful)

    def enter(self, y: Array, error: Array, aim: Aim) -> tuple[bool, float]:
        """Check that y is strictly above the limit, by the level."""
        excess = float(y[0]) - self._high
        depth = excess - up(float(error[0]) + gamma(2) * abs(excess))
        return depth >= self.level, depth


def as_goal(region: Region, space: View | None, label: str) -> Goal:
    """Wrap a set that is stated over the states, or over the outputs `space`."""
    if isinstance(region, Polytope):
        return PolytopeGoal(region, space, label)
    return GeneratedGoal(as_rounded(region, label), space, label)
