"""One goal over one window of time: enter it provably, or separate it from every reachable set."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.analysis.goals import Aim, Goal
from underreach_plugin.arguments import Array
from underreach_plugin.numerics.lp import Deadline
from underreach_plugin.numerics.rounding import gamma, up
from underreach_plugin.problem import Problem
from underreach_plugin.propagation import replay
from underreach_plugin.propagation.extremes import Extremes, extremes
from underreach_plugin.propagation.grid import Grid
from underreach_plugin.propagation.mesh import lasting_speed
from underreach_plugin.propagation.model import Model, Readout, dense_model, readout
from underreach_plugin.propagation.rows import held_set
from underreach_plugin.propagation.sparse import reduced_model
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.trajectory import Trajectory

FIRST_ANGLE = 0.5
"""On the first mesh, no live mode turns further than this in a step."""

_LP_ENTRIES = 300_000
"""Past this size, the LP holds each input over several steps."""


class Models:
    """The models of a problem for its goals. Goals share the dense one.

    The errors of X0 and U are widened by the rounding of picking a point from them, so that every
    proof covers the very doubles that a trajectory holds.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        inputs = problem.inputs and problem.inputs.for_points()
        self._padded = replace(problem, initial=problem.initial.for_points(), inputs=inputs)
        self._dense: Model | None = None

    def lowered(self, goal: Goal) -> tuple[Model, Readout]:
        """Return the model for `goal`, and the goal's coordinates as its outputs."""
        if (reduced := reduced_model(self._padded, goal.view)) is not None:
            return reduced
        self._dense = self._dense or dense_model(self._padded)
        return self._dense, readout(self._dense, self._padded, goal.view)


def first_steps(model: Model, horizon: float, most: int) -> int:
    """Return a power of two that resolves the modes that last, from 64 to `most`."""
    wanted = horizon * model.balanced.norm / FIRST_ANGLE
    if wanted > 64:
        wanted = horizon * lasting_speed(model, horizon) / FIRST_ANGLE
    return min(most, 2 ** math.ceil(math.log2(max(wanted, 64))))


class Cells:
    """The parts of a window that must each be cleared: steps of a mesh, or single nodes.

    Attributes
    ----------
    left, right : ndarray of int
        The first and last node of each cell that lies within the window.
    begin, end : ndarray
        Times that surround each cell.
    """

    def __init__(self, grid: Grid, window: tuple[float, float]) -> None:
        times, slip = grid.times(grid.ticks), gamma(4) * grid.horizon
        t0, t1 = window
        self._steps = grid.continuous and t0 < t1
        if self._steps:
            self._first = np.flatnonzero(times[1:] >= t0 - slip)
            self.right = np.maximum(self._first + 1, np.searchsorted(times, t0))
            self.left = np.where(times[self._first] >= t0, self._first, self.right)
            self.begin, self.end = times[self._first] - slip, times[self._first + 1] + slip
            # The share of each step that is surely before the window.
            self._skipped = np.clip((t0 - self.begin - 2 * slip) / (self.end - self.begin), 0, 1)
        else:
            self.left = self.right = np.flatnonzero((t0 <= times) & (times <= t1))
            self.begin = self.end = times[self.left]

    def upper(self, found: Extremes) -> Array:
        """Bound an output over each cell."""
        if not self._steps:
            return found.upper[self.left]
        start, end = found.start[self._first], found.end[self._first]
        entry = start + self._skipped * (end - start) + gamma(4) * (np.abs(start) + np.abs(end))
        return np.maximum(entry, end)

    def overlapping(self, begin: Array, end: Array) -> NDArray[np.bool_]:
        """Tell which cells meet any of some sorted intervals."""
        following = np.minimum(np.searchsorted(end, self.begin), len(end) - 1)
        meets: NDArray[np.bool_] = (end[following] >= self.begin) & (begin[following] <= self.end)
        return meets


class Pursuit:
    """The state of the search for one goal, kept from one mesh to the next.

    Attributes
    ----------
    lower, upper : float
        Proven bounds on the greatest depth that any trajectory reaches within the window.
    resolved : bool
        Whether only rounding is left between the two, so that no finer mesh can help.
    """

    def __init__(self, models: Models, goal: Goal, window: tuple[float, float]) -> None:
        self.problem, self._goal, self._window = models.problem, goal, window
        self.model, self._outputs = models.lowered(goal)
        self.lower, self.upper = -math.inf, math.inf
        self.resolved = False
        self._cleared = -math.inf  # the upper bound over all that has been cleared
        self._open = np.array([-math.inf]), np.array([math.inf])

    @property
    def excluded(self) -> bool:
        """Whether it is proven that no trajectory is in the goal within the window."""
        return self.upper < 0

    def advance(self, grid: Grid, deadline: Deadline, pieces: int | None) -> Trajectory | None:
        """Search on one mesh. Each try that fails yields a direction, which clears more cells."""
        cells = Cells(grid, self._window)
        active = cells.overlapping(*self._open)
        upper = np.where(active, np.inf, -np.inf)
        promise = np.full(len(grid.ticks), np.inf)  # how nearly each node meets every direction
        tried = np.zeros(len(promise), dtype=bool)
        directions, futile, half_space = self._goal.directions, 0, len(self._goal.directions) == 1
        node, self.resolved = -1, True
        while True:
            for w in directions:
                deadline.remaining()
                found, bound, margin = self._along(grid, cells, w)
                upper = np.fmin(upper, bound)  # a NaN clears nothing
                promise = np.minimum(promise, margin / (np.abs(margin).max() or 1.0))
                gaps = (bound - np.maximum(margin[cells.left], margin[cells.right]))[upper >= 0]
                # Upper and lower bounds each hold the rounding, and a step holds that of two nodes.
                self.resolved &= bool((gaps <= 4 * found.rounding).all())
            self.upper = min(self.upper, max(self._cleared, float(upper.max())))
            if self.excluded:
                return None
            near = np.zeros(len(promise), dtype=bool)
            near[cells.left[upper >= 0]] = near[cells.right[upper >= 0]] = True
            futile += node >= 0 and bool(near[node])
            near &= ~tried & ((promise >= 0) | (not half_space))
            # A node that its own direction does not clear needs a finer mesh, where there is one.
            if not near.any() or futile >= (2 if grid.continuous else 16):
                break
            node = int(np.flatnonzero(near)[promise[near].argmax()])
            tried[node] = True
            trajectory, aim = self._attempt(grid, node, deadline, pieces)
            if trajectory is not None:
                return trajectory
            size = np.abs(aim.direction).sum()
            directions = [aim.direction / size] if size > 0 and not half_space else []
        self._cleared = max(self._cleared, float(upper.max(where=upper < 0, initial=-np.inf)))
        self._open = cells.begin[upper >= 0], cells.end[upper >= 0]
        return None

    def _along(self, grid: Grid, cells: Cells, w: Array) -> tuple[Extremes, Array, Array]:
        """Bound w.y less the threshold: from above in each cell, and from below at each node."""
        found = extremes(grid, self._outputs.then(w[None]))
        threshold = self._goal.threshold(w)
        bound, margin = cells.upper(found) - threshold, found.lower - threshold
        if len(self._goal.directions) == 1:  # for a half-space this is the depth itself
            best = float(margin[np.r_[cells.left, cells.right]].max())
            # The threshold was rounded down, and here it is needed from above.
            self.lower = max(self.lower, best - up(gamma(6) * (abs(threshold) + abs(best))))
        return found, bound, margin

    def _attempt(
        self, grid: Grid, node: int, deadline: Deadline, pieces: int | None
    ) -> tuple[Trajectory | None, Aim]:
        reached = held_set(grid, self._outputs, node)
        most = replay.coefficient_limits(self.problem, reached.count)
        aim = self._aim(reached, most, node, deadline)
        xi = aim.xi * most
        p = self.model.input_generators
        switches = int(np.diff(xi[len(xi) - node * p :].reshape(node, p), axis=0).any(axis=1).sum())
        slip = self._outputs.L.magnitude @ grid.timing_error(switches)
        inside, depth = self._goal.enter(
            reached.point(xi), up(reached.for_points().error + slip), aim
        )
        self.lower = max(self.lower, depth)
        return replay.trajectory(self.problem, grid, node, xi, pieces) if inside else None, aim

    def _aim(self, reached: Rounded, most: Array, node: int, deadline: Deadline) -> Aim:
        G, p = reached.generators * most, self.model.input_generators
        hold = 1 if len(G) == 1 else min(node, -(-G.size // _LP_ENTRIES))
        if hold <= 1 or not p:
            return self._goal.aim(reached.center, G, deadline)
        head = G.shape[1] - node * p
        steps = G[:, head:].reshape(len(G), node, p)
        joined = np.add.reduceat(steps, np.arange(0, node, hold), axis=1).reshape(len(G), -1)
        aim = self._goal.aim(reached.center, np.c_[G[:, :head], joined], deadline)
        spread = np.repeat(aim.xi[head:].reshape(-1, p), hold, axis=0)[:node]
        return replace(aim, xi=np.r_[aim.xi[:head], spread.ravel()])
