"""A route discretised: a grid for each different leg, and the set at the start of any leg."""

from __future__ import annotations

import bisect
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.checks.runtime import tracked
from underreach_plugin.models.memo import Memo
from underreach_plugin.models.model import Model
from underreach_plugin.models.phased import PhasedWay
from underreach_plugin.numerics.exponential import Plan, entrywise_ladder
from underreach_plugin.numerics.rounding import Ball, gamma
from underreach_plugin.propagation.assembly import Assembly
from underreach_plugin.propagation.grid import Grid
from underreach_plugin.propagation.held import HELD
from underreach_plugin.propagation.sources import ColumnSource
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.switching.carried import Carried, Move, product
from underreach_plugin.switching.cycle import Cycle
from underreach_plugin.timing.route import Leg, Route, Stretch

Discretise = Callable[[Model, Fraction, int], Grid]
"""Makes the grid of a model over a duration, in so many steps."""

_BOOKMARKS = 16
"""The set is kept at about this many legs, so that going back does not start from time 0."""


class Chain:
    """The grids of a route's legs. `outer` asks for their own rule, and not for held inputs.

    Parameters
    ----------
    timed : bool
        Whether the errors of held inputs also cover the rounding of their times to doubles.
    """

    def __init__(
        self, way: PhasedWay, route: Route, discretise: Discretise, timed: bool = False
    ) -> None:
        self.way, self.route, self.discretise = way, route, discretise
        self.slip = gamma(4) * float(route.times.max()) * timed
        self._grids: Memo[Leg, Grid] = Memo(way.kept)
        self._ladders: Memo[Leg, list[Ball]] = Memo(way.kept)
        self._moves: Memo[tuple[Leg, bool], Move] = Memo(8 * way.kept)
        self._assemblies: Memo[tuple[Leg, bool], Assembly] = Memo(4)
        self._cycles: Memo[tuple[Stretch, bool], Cycle] = Memo(4)
        self._marks: dict[bool, dict[int, Carried]] = {False: {}, True: {}}
        self._recent: dict[bool, dict[str, tuple[int, Carried]]] = {False: {}, True: {}}
        self._peaks: dict[bool, Array] = {}
        self._lock = threading.RLock()

    def grid(self, leg: Leg) -> Grid:
        """Return the grid of a leg, from the origin. That of the last instant does not move."""

        def build() -> Grid:
            model = self.way.model(leg)
            if leg.length:
                return self.discretise(model, leg.length * self.route.unit, leg.steps)
            still = replace(model.unforced(), A=Ball(np.eye(model.states)), discrete=True)
            return Grid(model if leg.is_reset else replace(still, disturbance=None), 1, 1, HELD)

        return self._grids.get(leg, build)

    def move(self, leg: Leg, outer: bool, steps: int | None = None) -> Move:
        """Return the map over a leg, or over its first steps."""
        if steps is None or steps == leg.steps:
            return self._moves.get((leg, outer), lambda: self._move(leg, outer, leg.steps))
        return self._move(leg, outer, steps)

    def _move(self, leg: Leg, outer: bool, steps: int) -> Move:
        model = self.way.model(leg)
        if leg.is_reset:
            added = Rounded.of_columns(model.B.mid, model.B.rad[:, 0])
            return Move(model.A, added, added.error)
        grid = self.grid(leg)

        def assembly() -> Assembly:
            plain = outer or grid.rule is HELD
            return Assembly(ColumnSource(grid if plain else grid.restarted(model.X, HELD), None))

        added, own = self._assemblies.get((leg, outer), assembly).at(steps)
        if self.slip and not outer:  # its two ends may be rounded too
            added = added.widened(grid.timing_error(steps + 2, grid.horizon, self.slip))
        return Move(self.transition(leg, steps), added, np.maximum(added.error - own, 0.0))

    def transition(self, leg: Leg, steps: int) -> Ball:
        """Enclose the transition matrix over the first steps of a leg."""
        levels = self._ladders.get(leg, lambda: self._ladder(leg))
        return product([Phi for k, Phi in enumerate(levels) if steps >> k & 1])

    def _ladder(self, leg: Leg) -> list[Ball]:
        """Enclose Phi over 1, 2, 4 and more steps, as sharply as the whole route needs."""
        model = self.way.model(leg)
        ladder = self.grid(leg).ladder
        above = leg.steps.bit_length() - 1
        if ladder.top - ladder.grid < above:
            plan = Plan(ladder.tau, self.steps, 0, above, False)
            ladder = entrywise_ladder(model.balanced, Ball(np.zeros((model.states, 1))), plan)
        return ladder.Phi[ladder.grid :]

    @cached_property
    def steps(self) -> int:
        """The steps of all legs that take time."""
        return max(1, sum(leg.steps for leg in self.route.legs if leg.length))

    @cached_property
    def places(self) -> dict[Leg, list[int]]:
        """Where each different leg occurs."""
        found: dict[Leg, list[int]] = {}
        for index, leg in enumerate(self.route.legs):
            found.setdefault(leg, []).append(index)
        return found

    @cached_property
    def offsets(self) -> NDArray[np.intp]:
        """The first node of each leg, and the number of all. A leg has both ends, a reset none."""
        counts = np.zeros(len(self.route.legs) + 1, np.intp)
        for leg, at in self.places.items():
            checkpoint()
            counts[1:][at] = len(self.grid(leg).ticks) if leg.length else not leg.is_reset
        return counts.cumsum()

    def across(self, legs: Sequence[Leg], outer: bool) -> Move:
        """Return the map over some legs that follow one another."""
        moves = [self.move(leg, outer) for leg in legs if leg.steps]
        added = Carried.of(self.way.model(legs[0]).X)
        for move in moves:
            checkpoint()
            added = added.step(move)
        return Move(product([move.M for move in moves]), added.rounded(), added.waste)

    def cycle(self, stretch: Stretch, outer: bool) -> Cycle:
        """Return the discrete-time system of a stretch's periods."""
        key, legs = (stretch, outer), self.route.period(stretch)
        return self._cycles.get(key, lambda: Cycle(self.across(legs, outer), stretch.count))

    def at(self, index: int, steps: int, outer: bool) -> Carried:
        """Return the set after some steps of a leg."""
        start = self.before(index, outer)
        return start.step(self.move(self.route.legs[index], outer, steps)) if steps else start

    def before(self, index: int, outer: bool) -> Carried:
        """Return the set at the start of a leg. The way there is the same, whatever is kept."""
        with self._lock:
            marks, recent = self._marks[outer], self._recent[outer]
            if not marks:
                marks[0] = Carried.of(self.way.start)
            own, spacing = self._stretch_of(index), len(self.route.legs) // _BOOKMARKS + 1
            base = index - (index - own.first) % own.size if own.count > 1 else own.first
            known = [*marks.items(), *recent.values()]
            usable = (k for k in known if base <= k[0] <= index or self._is_on_path(k[0], index))
            place, found = max(usable, key=lambda pair: pair[0])
            for _ in tracked(range(place, index), self.way.problem.progress, "carrying sets"):
                if place == index:
                    break
                checkpoint()
                stretch, leg, last = self._stretch_of(place), self.route.legs[place], place
                if place == stretch.first:
                    recent["stretch"] = place, found
                periods = min(stretch.count, (index - place) // stretch.size)
                if stretch.count > 1 and place == stretch.first and periods:
                    found = self.cycle(stretch, outer).after(found, periods)
                    place += periods * stretch.size
                else:
                    found = found.step(self.move(leg, outer)) if leg.steps else found
                    place += 1
                if place // spacing > last // spacing and self._is_on_path(place, place):
                    marks[place] = found
            recent["leg"] = place, found
            return found

    def peak(self, outer: bool) -> Array:
        """Return the largest magnitude of the sets at the ends of the legs."""
        with self._lock:
            if outer not in self._peaks:
                recent = dict(self._recent[outer])
                last = self.before(len(self.route.legs) - 1, outer)
                self._peaks[outer], self._recent[outer] = (
                    np.maximum(last.peak, last.magnitude),
                    recent,
                )
            return self._peaks[outer]

    def _is_on_path(self, place: int, index: int) -> bool:
        """Tell whether the way to `index` stops at `place`: it jumps over whole periods."""
        stretch = self._stretch_of(place)
        return place <= index and (stretch.count == 1 or place == stretch.first)

    def _stretch_of(self, index: int) -> Stretch:
        stretches = self.route.stretches
        return stretches[bisect.bisect(stretches, index, key=lambda each: each.first) - 1]

    def leg_times(self, index: int | NDArray[np.intp], local: Array) -> Array:
        """Turn times within a leg, or equal legs, into the schedule's, within the leg's ends.

        Each is within gamma(4) times the horizon: the two terms round three times, the sum once.
        """
        begin, end = self.route.times[index], self.route.times[index + 1]
        moved = -local if self.way.problem.backward else local
        if (dt := self.way.problem.system.dt) is not None:
            return self._sample_times[(np.rint(begin / dt) + moved).astype(np.intp)]
        times = np.clip(begin + moved, np.minimum(begin, end), np.maximum(begin, end))
        whole = float(self.route.legs[int(np.min(index))].length * self.route.unit)
        return np.where(local == whole, end, times)

    @cached_property
    def _sample_times(self) -> Array:
        horizon = float(self.route.times.max())
        return replace(self.way.problem, horizon=horizon, steps=self.steps).times
