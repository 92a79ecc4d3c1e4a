"""The meshes on which `verify`, `peak` and `steer` search, for one system or for a schedule."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

from underreach_plugin.models.blocked import BlockModel
from underreach_plugin.models.memo import Memo
from underreach_plugin.models.model import Model
from underreach_plugin.models.phased import PhasedWay
from underreach_plugin.models.view import View
from underreach_plugin.models.way import Way
from underreach_plugin.problem import Problem
from underreach_plugin.propagation.course import Course, GridCourse
from underreach_plugin.propagation.grid import Grid
from underreach_plugin.propagation.held import HELD
from underreach_plugin.propagation.mesh import graded_mesh, lasting_speed
from underreach_plugin.propagation.trapezoid import TRAPEZOID
from underreach_plugin.switching.chain import Chain
from underreach_plugin.switching.course import ChainCourse
from underreach_plugin.timing.route import Leg, Route, route

MOST_STEPS, _MOST_WORK = 2**20, 2 * 10**10
"""A mesh has at most this many steps, and this many steps times states squared."""

_MOST_PAIRS = 2**32
"""On a schedule, it also has at most this many pairs of a node and a generator that it meets."""

_FIRST_ANGLE, _FEWEST = 0.5, 64
"""The first mesh has this many steps or more, and no live mode turns further than this in one."""

_SUB_STEPS = 4096

_FIRST_MODAL = 2**12
"""Where each mode is bounded on its own, the fastest may not matter, so the first mesh is short."""


@dataclass(frozen=True)
class Plan:
    """What a caller fixes about its meshes.

    Attributes
    ----------
    graded : bool
        Whether steps are cut into sub-steps for fast modes.
    first : int
        The most steps in the first mesh.
    fixed : int, optional
        The equal steps of the one mesh that is wanted.
    """

    graded: bool = True
    first: int = MOST_STEPS
    fixed: int | None = None


class Meshes:
    """Makes courses that are `refinement` times as fine as the first, and keeps the last mesh."""

    def __init__(self, plan: Plan | None = None) -> None:
        self._plan = plan or Plan()
        self._grids: Memo[Hashable, Grid] = Memo(1)
        self._chains: Memo[Hashable, Chain] = Memo(1)
        self._routes: Memo[Hashable, tuple[Route, bool]] = Memo(2)

    def steps(self, way: Way, view: View, problem: Problem, refinement: int) -> int:
        """Count the steps of a mesh, without building it."""
        if isinstance(way, PhasedWay):
            return sum(leg.steps for leg in self._route(way, problem, refinement)[0].legs)
        return self._steps(way.outputs(view)[0], problem, refinement)

    def course(self, way: Way, view: View, problem: Problem, refinement: int) -> Course:
        """Return the outputs of a view on a mesh."""
        if isinstance(way, PhasedWay):
            finest = self._route(way, problem, refinement)[1]
            return ChainCourse(self.chain(way, problem, refinement), view, finest)
        model, outputs = way.outputs(view)
        steps, span = self._steps(model, problem, refinement), Fraction(problem.horizon)
        build = partial(self._grid, refinement, problem.horizon, model, span, steps)
        grid = self._grids.get((model, problem.horizon, refinement), build)
        finest = not model.discrete and steps >= _most_steps(model.step_work)
        return GridCourse(problem, grid, outputs, finest)

    def chain(self, way: PhasedWay, problem: Problem, refinement: int) -> Chain:
        """Return the mesh of a schedule."""
        legs = self._route(way, problem, refinement)[0]
        discretise = partial(self._grid, refinement, problem.horizon)
        key = way, problem.horizon, refinement
        return self._chains.get(key, lambda: Chain(way, legs, discretise, timed=True))

    def _steps(self, model: Model, problem: Problem, refinement: int) -> int:
        if model.discrete or self._plan.fixed:
            return self._plan.fixed or problem.steps
        most = _most_steps(model.step_work)
        allowed = _FIRST_MODAL if isinstance(model, BlockModel) else most
        first = _first_steps(model, problem.horizon, _FEWEST, min(allowed, self._plan.first))
        return min(most, first * refinement)

    def _grid(
        self, refinement: int, horizon: float, model: Model, span: Fraction, steps: int
    ) -> Grid:
        if model.discrete or not self._plan.graded:
            return Grid(model, span, steps, HELD if model.discrete else TRAPEZOID)
        extra = math.ceil(
            min(_most_steps(model.step_work), _SUB_STEPS * refinement) * span / horizon
        )
        mesh = graded_mesh(model, float(span), steps, _FIRST_ANGLE / refinement, extra)
        return Grid(model, span, steps, TRAPEZOID, mesh)

    def _route(self, way: PhasedWay, problem: Problem, refinement: int) -> tuple[Route, bool]:
        key = way, problem.horizon, refinement
        return self._routes.get(key, lambda: self._stepped(way, problem, refinement))

    def _stepped(self, way: PhasedWay, problem: Problem, refinement: int) -> tuple[Route, bool]:
        """Give each leg its own steps, all halved until they fit. Tell whether no more would."""
        whole = route(way.timeline, problem.horizon, self._plan.fixed)
        if problem.discrete or self._plan.fixed:
            return whole, False
        first = {}
        for leg in filter(lambda leg: leg.length, set(whole.legs)):
            span = float(leg.length * whole.unit)
            fewest = _FEWEST * span / problem.horizon
            first[leg] = _first_steps(way.model(leg), span, fewest, self._plan.first)

        def fits(factor: float) -> bool:
            steps = {leg: max(1, int(count * factor)) for leg, count in first.items()}
            return _fits(way, whole, steps)

        factor = float(refinement)
        while not fits(factor) and factor * max(first.values(), default=0) > 1:
            factor /= 2
        stepped = whole.with_steps(lambda leg: max(1, int(first[leg] * factor)))
        return stepped, not fits(2 * factor)


def _first_steps(model: Model, span: float, fewest: float, most: int) -> int:
    """Return a power of two that resolves the modes that last, from `fewest` to `most`."""
    wanted = span * model.balanced.norm / _FIRST_ANGLE
    if wanted > fewest:
        wanted = span * lasting_speed(model, span) / _FIRST_ANGLE
    return int(min(most, 2 ** math.ceil(math.log2(min(max(wanted, fewest, 1), most)))))


def _most_steps(step_work: float) -> int:
    return int(2 ** int(math.log2(min(MOST_STEPS, _MOST_WORK / step_work))))


def _fits(way: PhasedWay, whole: Route, steps: dict[Leg, int]) -> bool:
    """Count the nodes, and the generators of earlier legs that each meets; in a period, once."""
    nodes = pairs = 0
    width = way.size + 8  # a product, and about as much again for its absolute value and sum
    for first, size, count in whole.stretches:
        counts = [steps.get(leg, 0) for leg in whole.legs[first : first + size]]
        own = sum(counts)
        within = own * own if count > 1 else (own * own - sum(k * k for k in counts)) // 2
        pairs, nodes = pairs + count * (within + own * nodes), nodes + count * own
    inputs = max((U.count for U in way.timeline.input_sets), default=0)
    return nodes <= _most_steps(way.size**2) and pairs * inputs * width <= 8 * _MOST_PAIRS
