"""The course of a schedule, for `verify`, `peak` and `steer`."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from underreach_plugin.checks.arguments import SAME_TIME, Array
from underreach_plugin.models.view import View
from underreach_plugin.propagation.course import Course, Group, Reached
from underreach_plugin.propagation.extremes import Extremes
from underreach_plugin.propagation.rows import held_set
from underreach_plugin.switching.bounds import chain_extremes
from underreach_plugin.switching.chain import Chain
from underreach_plugin.switching.runs import Run
from underreach_plugin.trajectory import Trajectory

_BEFORE = 4 * SAME_TIME
"""A run that is to end before a switch ends this share of its time before, so as not to mean it."""


class ChainCourse(Course):
    """Each switch has two nodes: the end of one leg, and the start of the next.

    In discrete time the first of those is a state of its own only if a reset follows.
    """

    def __init__(self, chain: Chain, view: View, finest: bool) -> None:
        self._chain, self._view, self.finest = chain, view, finest
        self.horizon, self.steps = float(chain.route.times[-1]), chain.steps
        self.states, legs, offsets = chain.way.size, chain.route.legs, chain.offsets
        times, real = np.empty(offsets[-1]), np.ones(offsets[-1], dtype=bool)
        for leg, places in chain.places.items():
            if leg.is_reset:
                continue
            grid, at = chain.grid(leg), np.array(places)
            local = grid.times(grid.ticks) if leg.length else np.zeros(1)
            times[offsets[at, None] + np.arange(len(local))] = chain.leg_times(at[:, None], local)
            if leg.length and grid.model.discrete:
                real[offsets[at + 1] - 1] = [legs[index + 1].is_reset for index in places]
        self._nodes = np.flatnonzero(real)
        self.times = times[self._nodes]

    def first_node(self, time: float) -> int:
        """Leave out the legs that have ended by this time, or within rounding after it."""
        chain = self._chain
        index = np.searchsorted(chain.route.times[:-1], time * (1 + SAME_TIME / 2), side="right")
        return int(np.searchsorted(self._nodes, chain.offsets[index - 1]))

    def extremes(self, W: Array) -> Extremes:
        """Bound the rows leg by leg."""
        found = chain_extremes(self._chain, self._view.then(W))
        if len(self._nodes) == found.lower.shape[1]:
            return found
        parts = (part for part in vars(found).values() if part is not None)
        return Extremes(*(part[:, self._nodes[self._nodes < part.shape[1]]] for part in parts))

    def reached(self, node: int, W: Array | None = None) -> Reached:
        """Run the node's leg from the carried set."""
        place = int(self._nodes[node])
        index = int(np.searchsorted(self._chain.offsets, place, side="right")) - 1
        view = self._view if W is None else self._view.then(W)
        local = place - int(self._chain.offsets[index])
        return _OnChain(self._chain, view, index, local, float(self.times[node]))


class _OnChain(Reached):
    def __init__(self, chain: Chain, view: View, index: int, node: int, time: float) -> None:
        way, leg = chain.way, chain.route.legs[index]
        start = chain.before(index, False).rounded()
        grid, through = chain.grid(leg).restarted(start), way.feedthrough(view, leg)
        readout = way.readout(way.rows(view.at(leg.phase)), through, start.count, start.body)
        self.outputs, self._L = held_set(grid, readout, node), readout.L
        self._run = Run(chain, index, node, grid, through.count if through else 0, True)
        self._time = self._end = time
        # A time that agrees with a switch means the state after it, and the outputs of then.
        jumps = view.by_phase or view.D is not None or any(s.reset for s in way.timeline.phases)
        if jumps and leg.length and not way.problem.discrete:
            self._end = min(time, self._next_switch(index) * (1 - _BEFORE))

    def _next_switch(self, index: int) -> float:
        """Return when anything next changes, if that is soon. A leg may end with no change."""
        legs, times = self._run.chain.route.legs, self._run.chain.route.times
        for later in range(index + 1, len(legs)):
            if legs[later].is_reset or legs[later][:2] != legs[index][:2]:
                return float(times[later])
            if times[later] * (1 - _BEFORE) > self._time:
                break
        return np.inf

    @cached_property
    def limits(self) -> Array:  # type: ignore[override]
        return self._run.limits(self.outputs.count)

    @cached_property
    def groups(self) -> list[Group]:  # type: ignore[override]
        return self._run.groups

    def slip(self, xi: Array) -> Array:
        """Cover this leg; the carried set covers those before. One too short has no such run."""
        run, early = self._run, self._time - self._end
        if self._end < run.chain.route.times[run.index]:
            return np.full(len(self._L.mid), np.inf)
        grid = run.grid
        local = float(grid.times(grid.ticks[run.node]))
        return self._L.magnitude @ grid.timing_error(run.node + 2, local, run.chain.slip, early)

    def trajectory(self, xi: Array, pieces: int | None) -> Trajectory:
        return self._run.trajectory(xi, pieces, self._end)
