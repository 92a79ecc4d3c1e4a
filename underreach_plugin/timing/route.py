"""A timeline cut into legs, in exact integer arithmetic.

A phase ends at the exact sum of the durations so far, and no switch is ever moved. What moves is
the time that is asked about: one that agrees with a switch to within `SAME_TIME` means that switch.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import SAME_TIME, Array
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.timing.timeline import Timeline

_NEAR = round(1 / SAME_TIME)

_FEWEST_PERIODS = 4
"""Fewer equal periods than this are not worth treating as a discrete-time system."""


class Leg(NamedTuple):
    """Equal steps under one system and one input set. Equal legs share all their work.

    A leg of no length is the reset of its phase if it has one step, and the last instant if none.
    """

    phase: int
    inputs: int
    length: int
    steps: int

    @property
    def is_reset(self) -> bool:
        """Whether it is a reset."""
        return not self.length and self.steps == 1


class Stretch(NamedTuple):
    """`count` equal periods of `size` legs each, from the leg `first` on."""

    first: int
    size: int
    count: int  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Route:
    """The legs up to a horizon, in the order of travel.

    Attributes
    ----------
    unit : Fraction
        The time, or the samples, that a length of 1 stands for.
    times : ndarray, (legs + 1,)
        Where each leg starts, and where the last one ends, rounded once.
    periods : list of int
        The legs that start a period.
    samples : ndarray, (steps + 1, 2)
        For a route on a grid, the leg and the step of each grid point.
    """

    legs: list[Leg]
    unit: Fraction
    times: Array
    periods: list[int]
    samples: NDArray[np.intp]

    @cached_property
    def stretches(self) -> list[Stretch]:
        """The runs of equal periods, and what lies between them."""
        cuts, found, done = sorted({0, *self.periods, len(self.legs)}), [], 0
        periods = itertools.pairwise(cuts)
        for legs, equal in itertools.groupby(periods, lambda cut: self.legs[cut[0] : cut[1]]):
            starts = [first for first, _ in equal]
            if len(starts) >= _FEWEST_PERIODS:
                found += [Stretch(done, starts[0] - done, 1)] * (starts[0] > done)
                found.append(Stretch(starts[0], len(legs), len(starts)))
                done = starts[-1] + len(legs)
        return found + [Stretch(done, len(self.legs) - done, 1)] * (len(self.legs) > done)

    def period(self, stretch: Stretch) -> list[Leg]:
        """Return the legs of one period of a stretch."""
        return self.legs[stretch.first : stretch.first + stretch.size]

    def between(self, i: int) -> list[Leg]:
        """Return the legs after grid point i, each of one step, or of none at an end."""
        (first, node), (last, end) = self.samples[i : i + 2].tolist()
        legs = self.legs[first : last + 1]
        steps = [min(leg.steps, 1) for leg in legs]
        if last > first:
            steps[0], steps[-1] = int(node < legs[0].steps), end
        # Where the end of a leg was moved onto a switch, its step is no whole number of units.
        return [
            leg._replace(length=cast(int, Fraction(leg.length * k, leg.steps or 1)), steps=k)
            for leg, k in zip(legs, steps, strict=True)
        ]

    def with_steps(self, steps: Callable[[Leg], int]) -> Route:
        """Give each leg that takes time so many steps."""
        new = {leg: leg._replace(steps=steps(leg)) for leg in set(self.legs) if leg.length}
        legs = [new.get(leg, leg) for leg in self.legs]
        return Route(legs, self.unit, self.times, self.periods, self.samples[:0])

    def reversed(self) -> Route:
        """Return the route from the horizon back to the start."""
        last, (legs, nodes) = len(self.legs) - 1, self.samples[::-1].T
        steps = np.array([leg.steps for leg in self.legs])
        samples = np.c_[last - legs, steps[legs] - nodes]
        periods = [last + 1 - first for first in self.periods[::-1]]
        return Route(self.legs[::-1], self.unit, self.times[::-1], periods, samples)


def route(timeline: Timeline, horizon: float, steps: int | None = None) -> Route:
    """Cut at each switch, and with `steps` also so that each grid point is the end of a step."""
    clock = _Clock(timeline, horizon, steps)
    legs, starts, periods = list[Leg](), list[int](), list[int]()
    samples, shift = np.zeros((0 if steps is None else steps + 1, 2), np.intp), 0
    for start, leg, first in clock.spans():
        periods += [len(legs)] * first
        if steps is None or not leg.length:
            legs.append(leg)
            starts.append(start)
            continue
        end, tau = start + leg.length, clock.horizon // steps
        low, high = -((start // _NEAR - start) // tau), min((end + end // _NEAR) // tau, steps)
        # Grid points keep their distance from the last one that was moved onto a switch, so that
        # equal periods get equal legs.
        shift = start - low * tau if low * tau <= start + start // _NEAR else shift
        a, b = low * tau + shift, end if high * tau >= end - end // _NEAR else high * tau + shift
        a, b = (b, b) if low == high else (a, b)
        parts = (
            [(start, end, 1)] if low > high else [(start, a, 1), (a, b, high - low), (b, end, 1)]
        )
        for k, (begin, finish, count) in enumerate(parts):
            if k == 1:  # a single grid point is the start of whichever leg comes next
                samples[low : high + 1, 0] = len(legs)
                samples[low : high + 1, 1] = np.arange(high + 1 - low)
            if finish > begin:
                legs.append(Leg(leg.phase, leg.inputs, finish - begin, count))
                starts.append(begin)
    samples[-1:] = len(legs) - 1, 0
    times = np.array([clock.time(start) for start in [*starts, starts[-1]]])
    return Route(legs, clock.unit, np.minimum(times, horizon), periods, samples)


class _Clock:
    """Counts time in a unit of which every duration, input time and grid point is a multiple."""

    def __init__(self, timeline: Timeline, horizon: float, steps: int | None) -> None:
        self._timeline, self._gridded = timeline, steps is not None
        self._dt = dt = timeline.phases[0].system.dt
        lengths = [phase.length for phase in timeline.phases]
        times = [t for t in timeline.input_times[1:] if t <= 2 * horizon]
        if timeline.repeat:
            count = len(lengths) * min(horizon / timeline.ends[-1], 1e30)
            cure = "Take a shorter horizon, or horizon=np.inf in verify and peak."
            limits.require("Switches within the horizon", int(count), limits.SWITCHES, cure)
        if dt is None:
            switches, last = [Fraction(t) for t in times], Fraction(horizon)
        else:  # an input set holds from the first sample that is not before its time
            switches = [Fraction(math.ceil(t / dt * (1 - SAME_TIME))) for t in times]
            last = Fraction(round(horizon / dt))
        scale = max(x.denominator for x in (last, *switches, *filter(None, lengths)))
        scale *= steps if steps and dt is None else 1
        self.unit, self.horizon, self._end = Fraction(1, scale), int(last * scale), horizon
        never = 4 * self.horizon
        self._lengths = [never if x is None else int(x * scale) for x in lengths]
        self._switches = [*(int(x * scale) for x in switches), never]

    def time(self, position: int) -> float:
        """Round a position. In discrete time, do as `Problem.times` does."""
        if self._dt is None:
            return position / self.unit.denominator
        return self._end if position == self.horizon else position * self._end / self.horizon

    def spans(self) -> Iterator[tuple[int, Leg, bool]]:
        """Yield each leg between two switches, with its start, and whether it starts a period."""
        timeline, (systems, resets) = self._timeline, self._timeline.kinds
        now, k, j, end, first = 0, 0, 0, self._lengths[0], True
        slack = self.horizon // _NEAR
        while (switch := min(end, self._switches[j])) <= self.horizon + slack:
            if not k % 256:
                checkpoint()
            if switch > now:
                yield now, self._leg(systems[k], j, switch - now), first
                now, first = switch, False
            if switch == end:
                if timeline.phases[k].reset is not None:
                    yield now, Leg(resets[k], 0, 0, 1), False
                if k + 1 < len(systems) or timeline.repeat:
                    k, first = (k + 1) % len(systems), k + 1 == len(systems)
                    end += self._lengths[k]
                else:  # only a rounding error of the horizon is left
                    end = 4 * self.horizon
            else:
                j += 1
        if self.horizon - now > (slack if self._gridded else 0):
            yield now, self._leg(systems[k], j, self.horizon - now), first
            now, first = self.horizon, False
        yield now, Leg(systems[k], j, 0, 0), first

    def _leg(self, phase: int, inputs: int, length: int) -> Leg:
        return Leg(phase, inputs, length, 1 if self._dt is None else length)
