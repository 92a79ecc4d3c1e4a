"""A schedule for all time: from some time on, it only repeats itself or stays the same."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from underreach_plugin.analysis.meshes import Meshes
from underreach_plugin.analysis.window import on_sample_after, windowed
from underreach_plugin.checks.arguments import SAME_TIME
from underreach_plugin.errors import LimitError
from underreach_plugin.models.choice import ways_for
from underreach_plugin.models.model import Model, Readout
from underreach_plugin.models.phased import PhasedWay
from underreach_plugin.models.view import View
from underreach_plugin.models.way import Way
from underreach_plugin.numerics.rounding import Ball
from underreach_plugin.problem import Problem
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.switching.chain import Chain
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.timeline import Timeline

_JUST_BEFORE = 1 - SAME_TIME / 8
"""A time that rounding may have put just after a switch is made to mean that switch."""

_BRIEFEST = 4 * SAME_TIME
"""A phase that is shorter, beside its time, could be passed with the switch before it."""


@dataclass(frozen=True)
class Settled:
    """From the time `start` on, the states are among those of `problem` from its time 0 on.

    That has one input set, and one system or else a schedule that repeats with this `period`.
    One system of a schedule is that of the `phase`.
    """

    problem: Problem
    start: float
    period: float
    phase: int | None = None


def settled(problem: Problem) -> Settled:
    """Carry a box around the states past the last switch that does not repeat."""
    if (timeline := problem.timeline) is None:
        return Settled(problem, 0.0, 0.0)
    repeats = timeline.repeat and replace(timeline, input_times=(0.0,)).changes_by(1e300)
    period = float(timeline.ends[-1]) if repeats else 0.0
    start = on_sample_after(problem, timeline.input_times[-1])
    if repeats:
        start = math.ceil(start / period * (1 + SAME_TIME)) * period
    elif not timeline.repeat and len(timeline.phases) > 1:
        start = max(start, float(timeline.ends[-2]))
    if min(phase.duration for phase in timeline.phases) < _BRIEFEST * (start + period):
        raise LimitError("a phase is too brief to be told from the rounding of its times")
    U = timeline.inputs(len(timeline.input_sets) - 1)
    later = Timeline(timeline.schedule, (0.0,), timeline.input_sets[-1:]) if repeats else None
    system = problem.system if repeats else timeline.phases[-1].system
    rest = replace(problem, system=system, inputs=U, timeline=later)
    if start:
        varying = replace(problem, constant_inputs=False)
        chain = _chain(_way(varying, start), start)
        bound = chain.before(len(chain.route.legs) - 1, True).bound
        rest = replace(rest, initial=Rounded(0 * bound, np.diag(bound), 0 * bound))
    return Settled(rest, start, period, None if repeats else timeline.kinds[0][-1])


def ways_over_periods(rest: Settled) -> list[Way]:
    """List the ways to model the states at the starts of the periods."""
    problem = windowed(replace(rest.problem, horizon=rest.period), 0.0, rest.period)[0]
    return [
        _OverPeriods(way, rest.period) for way in ways_for(problem) if isinstance(way, PhasedWay)
    ]


def _way(problem: Problem, horizon: float) -> PhasedWay:
    way = ways_for(windowed(replace(problem, horizon=horizon), 0.0, horizon)[0])[0]
    assert isinstance(way, PhasedWay)
    return way


def _chain(way: PhasedWay, horizon: float) -> Chain:
    return Meshes().chain(way, replace(way.problem, horizon=horizon * _JUST_BEFORE), 1)


class _OverPeriods(Way):
    """The discrete-time system whose step is one period, with an enclosure of what that adds."""

    def __init__(self, way: PhasedWay, period: float) -> None:
        clock = LinearSystem(np.zeros((way.size, way.size)), dt=period)
        super().__init__(replace(way.problem, system=clock, timeline=None, steps=1))
        self._way, self._period = way, period

    @property
    def work(self) -> float:
        return self._way.work

    def outputs(self, view: View) -> tuple[Model, Readout]:
        way, chain = self._way, _chain(self._way, self._period)
        move = chain.across(chain.route.legs, True)
        added, X = move.added.inflated(), way.start
        model = Model(move.M, Ball(added.columns), X, None, added.body, True)
        return model, way.readout(way.rows(view), None, X.count, X.body)
