"""Searching a horizon that may be infinite. `verify` and `peak` both come through here.

For all time, a finite stretch is searched as usual. Every later state is one that the system
reaches in just that time, from some earlier state. So one more search, at that instant and from a
box that holds all states for ever, covers the whole tail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from underreach_plugin.analysis.goals import Goal
from underreach_plugin.analysis.pursuit import Pursuit, ways_for_points
from underreach_plugin.analysis.search import Search
from underreach_plugin.analysis.tail import Lasting, NotStable, bound_for_all_time
from underreach_plugin.analysis.window import Window, fastest_rate, on_sample_after, windowed
from underreach_plugin.checks.arguments import SAME_TIME
from underreach_plugin.checks.deadline import Deadline, OutOfTime
from underreach_plugin.checks.progress import tracked
from underreach_plugin.errors import LimitError
from underreach_plugin.problem import Problem
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.trajectory import Trajectory

_DOUBLINGS = 5
"""How often the finite stretch is searched or doubled. By then the tail is far below rounding."""

_FIRST_STRETCH, _GROWTH, _STRETCHES, _MOST_STEPS = 16, 16, 12, 2**13
"""Without stability, ever longer stretches are searched for a counterexample while that is cheap.

The first is this many times the fastest time scale. Each next one is so many times longer, up to a
number of them, or until one has taken more than so many steps.
"""


@dataclass
class Finding:
    """What is known so far.

    Attributes
    ----------
    lower, upper : float
        Bounds on the greatest depth in any goal.
    trajectory, goal
        A run that is proven to end in that goal, or None.
    reason : str
        Why something stayed open; empty if nothing did.
    error : Exception or None
        What made a part of a finite horizon impossible to bound at all.
    """

    lower: float = -math.inf
    upper: float = -math.inf
    trajectory: Trajectory | None = None
    goal: Goal | None = None
    reason: str = ""
    error: Exception | None = None


class Exploration:
    """One question about one problem. If `progress` is a label, a bar counts the meshes."""

    def __init__(
        self,
        problem: Problem,
        goals: Sequence[Goal],
        deadline: Deadline,
        progress: str,
    ) -> None:
        self._problem, self._deadline, self._progress = problem, deadline, progress
        self._listed = goals
        self._goals = sorted(goals, key=lambda goal: goal.key)  # so that their order has no effect
        self.finding = Finding()

    def run(self, window: Window, stable_only: bool = False) -> Finding:
        """Search the window. With `stable_only`, an infinite one may raise `NotStable`."""
        with self._deadline.enforced():
            if window[1] < math.inf:
                self._stretch(self._problem, *window)
                return self.finding
            try:
                self._with_stability(bound_for_all_time(self._problem), window[0], stable_only)
            except NotStable as error:
                if stable_only:
                    raise
                self._without_stability(window[0], str(error))
            except OutOfTime as error:
                self.finding.upper, self.finding.reason = math.inf, str(error)
        return self.finding

    def _report(self) -> None:
        """Count one more mesh. How many it takes is not known beforehand."""
        for _ in tracked(range(1), bool(self._progress), self._progress):
            pass

    def _search(self, problem: Problem, goals: Sequence[Goal], t0: float, t1: float) -> Search:
        problem, window = windowed(problem, t0, t1)
        ways = ways_for_points(problem)
        search = Search(
            [Pursuit(problem, ways, goal, window) for goal in goals], self._deadline, self._listed
        )
        search.run(self._report)
        return search

    def _stretch(self, problem: Problem, t0: float, t1: float) -> Search:
        """Search a finite window, and add what it gives to the finding."""
        search, finding = self._search(problem, self._goals, t0, t1), self.finding
        lower, upper = search.bounds
        finding.lower, finding.upper = max(finding.lower, lower), max(finding.upper, upper)
        finding.trajectory, finding.goal = search.found or (None, None)
        finding.reason, finding.error = search.reason or finding.reason, search.error
        return search

    def _with_stability(self, lasting: Lasting, start: float, tail_first: bool) -> None:
        """Double the stretch until the tail is cleared, or is no longer the worst part.

        With `tail_first`, the tail gets a bound at once, in case the time runs out in the stretch.
        """
        finding = self.finding
        # After a late switch, the stretch also spans the room that `_tail` leaves for rounding.
        span = lasting.time + 8 * SAME_TIME * lasting.rest.start
        end = on_sample_after(self._problem, max(start, lasting.rest.start) + span)
        after, best, reason = math.inf, math.inf, ""  # bounds from `end` on, and over all times
        try:
            after = self._tail(lasting, end).bounds[1] if tail_first else after
            for _ in range(_DOUBLINGS):
                self._stretch(replace(self._problem, horizon=end), start, end)
                best = min(best, max(finding.upper, after))
                if finding.trajectory is not None or finding.error is not None:
                    break
                tail = self._tail(lasting, end)
                after = min(after, tail.bounds[1])
                best = min(best, max(finding.upper, after))
                if tail.is_cleared or (finding.reason and after <= finding.upper):
                    reason = ""
                    break
                self._deadline.remaining()
                # The tail starts from a box of states that need not be reachable, so its own
                # reason would claim too much.
                reason = finding.reason or f"the states after t = {end:.6g} come too near the limit"
                start, end = end, 2 * end
        except (OutOfTime, LimitError) as error:
            reason = str(error)
        finding.upper, finding.reason = best, reason or finding.reason

    def _tail(self, lasting: Lasting, end: float) -> Search:
        """Search all times from `end` on. Only its upper bound means anything.

        Any window of a whole period serves, if it starts no later than that.
        """
        n, rest = len(lasting.radius), lasting.rest
        box = Rounded(np.zeros(n), np.diag(lasting.radius), np.zeros(n))
        # In discrete time `windowed` finds the samples. Otherwise the window allows for rounding.
        room = 0.0 if self._problem.discrete else 4 * SAME_TIME * end
        t0 = end - rest.start - room * bool(rest.start)
        t1 = t0 + (rest.period + room) * bool(rest.period)
        goals = [goal.as_it_stands().from_phase(rest.phase) for goal in self._goals]
        return self._search(replace(rest.problem, initial=box, horizon=t1), goals, t0, t1)

    def _without_stability(self, start: float, why: str) -> None:
        finding, length = self.finding, _FIRST_STRETCH / fastest_rate(self._problem)
        cleared, begin = start, start
        for _ in range(_STRETCHES):
            end = on_sample_after(self._problem, start + length)
            try:
                search = self._stretch(replace(self._problem, horizon=end), begin, end)
                self._deadline.remaining()
            except (OutOfTime, LimitError) as error:
                finding.reason = finding.reason or str(error)
                break
            if finding.trajectory is not None or finding.error is not None:
                break
            cleared = cleared if finding.reason else end
            begin, length = end, length * _GROWTH
            if search.steps > _MOST_STEPS:
                break
        also = f". Also, {finding.reason}" if finding.reason else ""
        finding.upper, finding.error = math.inf, None
        finding.reason = (
            f"the system is not provably stable, since {why}. No counterexample was found, and "
            f"none exists before t = {cleared:.6g}; give a finite horizon{also}"
        )
