"""The flow behind "under" and "over" on a schedule."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.errors import ArgumentError
from underreach_plugin.models.choice import Loss, tightest, ways_for
from underreach_plugin.models.memo import Memo
from underreach_plugin.models.model import Model
from underreach_plugin.models.phased import PhasedWay
from underreach_plugin.models.view import View
from underreach_plugin.models.way import Way
from underreach_plugin.numerics.rounding import Ball
from underreach_plugin.problem import Problem
from underreach_plugin.propagation.extremes import Extremes
from underreach_plugin.propagation.flow import Flow, Steps
from underreach_plugin.propagation.grid import Grid
from underreach_plugin.propagation.looseness import Reporter
from underreach_plugin.propagation.supports import rows_of
from underreach_plugin.propagation.trapezoid import TRAPEZOID
from underreach_plugin.sets.containment import locate
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.switching.bounds import chain_extremes
from underreach_plugin.switching.carried import Carried, Move
from underreach_plugin.switching.chain import Chain
from underreach_plugin.switching.distance import chain_distance
from underreach_plugin.switching.runs import Run
from underreach_plugin.switching.segments import Segment, chain_segment
from underreach_plugin.timing.route import Leg, Route, route
from underreach_plugin.trajectory import Trajectory

_BATCH_ENTRIES = 2**21
"""Rows are bounded together while they have at most this many entries, over all nodes."""

_SEARCHED_LEGS = 16
"""A warning is about the fastest leg among this many, which have the longest steps."""

_RANGE_NODES = 2**12
"""Steps are halved for `ranges` while the chain keeps within this many nodes."""

_WALKED_LEGS = 16
"""Up to this many legs are crossed one by one faster than a chain jumps over its periods."""


@dataclass(frozen=True)
class Scheme:
    """What a method says: how to discretise a leg of a problem, and how to enclose a step."""

    discretise: Callable[..., Grid]
    enclose: Segment | None = None


class ScheduledFlow(Flow):
    """Sets, supports and projections of a chain, each by the way that proves it best."""

    accumulates, tolerance_steps = False, 30_000

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        view: View | None = None,
        states: ScheduledFlow | None = None,
    ) -> None:
        super().__init__(problem)
        self._scheme, self._view, self._states = scheme, view, states
        self._outer, self._reporter = problem.kind == "outer", Reporter(problem, view)
        self._latest: tuple[int, Chain] | None = None
        if states is not None:
            self._ways: list[Way] = states._ways
            self._chains: Memo[Way, Chain] = states._chains
            self._route: Route = states._route
            return
        assert problem.timeline is not None
        onward = route(problem.timeline, problem.horizon, problem.steps)
        self._route, self._chains = onward.reversed() if problem.backward else onward, Memo()
        ways = ways_for(problem)
        self._ways = ways if problem.tolerance is None else ways[:1]  # proven in the given states
        if problem.backward and isinstance(way := ways[0], PhasedWay):
            for leg in set(self._route.legs):  # so that `reach_backward` reports a singular one
                if leg.steps:
                    way.model(leg)

    def __reduce__(self) -> tuple[object, ...]:
        return ScheduledFlow, (self.problem, self._scheme, self._view, self._states)

    def _chain(self, way: Way) -> Chain:
        assert isinstance(way, PhasedWay)
        discretise = partial(self._scheme.discretise, self.problem)
        return self._chains.get(way, lambda: Chain(way, self._route, discretise))

    @cached_property
    def _outputs(self) -> View:
        return self._view or View(Ball(np.eye(self.problem.system.n_states)))

    def viewed(self, view: View) -> Flow:
        """Return the flow of y = L x + D u."""
        return ScheduledFlow(self.problem, self._scheme, view, self)

    def at(self, i: int) -> Rounded:
        """Return set i."""
        if i == 0 and self._view is None:
            return self.problem.initial.kept()
        found, chain = self._best(lambda chain: self._set(chain, i))
        self._latest = i, chain
        return found

    def steps_of(self, i: int) -> Steps | None:
        """Return the order of the generators of set i, which depends on the way that builds it."""
        latest, (index, node) = self._latest, self._route.samples[i].tolist()
        if not (latest and latest[0] == i):
            latest = i, self._best(lambda chain: self._set(chain, i))[1]
        through = latest[1].way.feedthrough(self._outputs, self._route.legs[index])
        return _steps(latest[1], index, node, through.count if through else 0)

    def walk(self) -> Iterator[tuple[Rounded, Array]]:
        """Yield each set whole. It is carried on from the one before, unless that loses much."""
        chain = self._best(lambda chain: self._set(chain, self.problem.steps))[1]
        legs, outer, sizes = self._route.legs, self._outer, self._sizes(chain)
        place, start = 0, chain.before(0, outer)
        for i, (index, node) in enumerate(self._route.samples.tolist()):
            checkpoint()
            if index - place > _WALKED_LEGS:
                place, start = index, chain.before(index, outer)
            for leg in legs[place:index]:
                start = start.step(chain.move(leg, outer)) if leg.steps else start
            place = index
            states = start.step(chain.move(legs[index], outer, node)) if node else start
            found, waste = self._shown(chain, states, legs[index])
            good = Loss(waste, np.maximum(found.magnitude, sizes)).is_negligible
            yield found if good else self.at(i), np.zeros((len(waste), 0))

    def _set(self, chain: Chain, i: int) -> tuple[Rounded, Array]:
        index, node = self._route.samples[i].tolist()
        return self._shown(chain, chain.at(index, node, self._outer), self._route.legs[index])

    def _shown(self, chain: Chain, found: Carried, leg: Leg) -> tuple[Rounded, Array]:
        """Return the outputs of a set during a leg, and the waste in their error."""
        way = chain.way
        L = way.rows(self._outputs.at(leg.phase))
        if self._view is not None or not np.array_equal(L.mid, np.eye(way.size)) or L.rad.any():
            nothing = Rounded(L.mid[:, 0] * 0, L.mid[:, :0], L.mid[:, 0] * 0)
            through = way.feedthrough(self._outputs, leg) or nothing
            found = found.step(Move(L, through, through.error))
        return found.rounded(), found.waste

    def _best(self, build: Callable[[Chain], tuple[Rounded, Array]]) -> tuple[Rounded, Chain]:
        """Build a set by the best way. A large error is measured against the whole tube."""

        def job(way: Way) -> tuple[tuple[Rounded, Chain], Loss]:
            chain = self._chain(way)
            found, waste = build(chain)
            loss = Loss(waste, found.magnitude, found.magnitude > found.error)
            if not loss.is_negligible:
                loss = Loss(waste, np.maximum(loss.size, self._sizes(chain)), loss.nonzero)
            return (found, chain), loss

        (found, chain), loss = tightest(self._ways, job)
        self._report(self._reporter, chain, self._outputs, loss, lambda: self._sizes(chain))
        return found, chain

    def _sizes(self, chain: Chain) -> Array:
        """Estimate the largest size of each output, from the ends of the legs."""
        return np.abs(chain.way.rows(self._outputs).mid) @ chain.peak(self._outer)

    def _report(
        self, reporter: Reporter, chain: Chain, view: View, loss: Loss, sizes: Callable[[], Array]
    ) -> bool:
        """Warn as for one system, taking the leg whose steps are the longest for its speed."""
        if loss.is_negligible and not self.problem.capped_steps:
            return False
        way, legs = chain.way, (leg for leg in chain.places if leg.length)
        longest = sorted(legs, key=lambda leg: -leg.length / leg.steps)[:_SEARCHED_LEGS]
        leg = max(longest, key=lambda leg: way.model(leg).balanced.norm * leg.length / leg.steps)
        readout = way.readout(way.rows(view.at(leg.phase)), None, 0, way.start.body)
        return reporter.check(chain.grid(leg).restarted(way.start), readout, loss, sizes)

    def supports(self, view: View, label: str | None = None) -> Array:
        """Bound the largest y and -y at each time, from propagated rows."""
        nodes, count = self.problem.steps + 2 * len(self._route.legs), len(view.L.mid)
        batch = max(1, _BATCH_ENTRIES // (2 * nodes * self.problem.system.n_states))
        values, warned = np.empty((2, self.problem.steps + 1, count)), False
        for first in range(0, count, batch):
            rows = list(range(first, min(first + batch, count)))
            job = partial(self._supports, rows_of(view, rows))
            (values[..., rows], chain), loss = tightest(self._ways, job)
            k = int(loss.shares.argmax())
            own, worst = rows_of(view, [rows[k]]), loss.only(k)
            reporter = Reporter(self.problem, own, label and f"{label} {rows[k]}")
            warned = warned or self._report(reporter, chain, own, worst, worst.size.copy)
        return values

    def _supports(self, view: View, way: Way) -> tuple[tuple[Array, Chain], Loss]:
        chain, q = self._chain(way), len(view.L.mid)
        found, nodes, loss = self._extremes(chain, view)
        values = (found.upper if self._outer else found.lower)[:, nodes].reshape(2, q, -1)
        return (values.transpose(0, 2, 1), chain), loss

    def _extremes(self, chain: Chain, view: View) -> tuple[Extremes, NDArray[np.intp], Loss]:
        """Bound y and then -y along a chain, and say which of its nodes are the grid points."""
        q, (index, steps) = len(view.L.mid), self._route.samples.T
        both = view.then(np.r_[np.eye(q), -np.eye(q)])
        found = chain_extremes(chain, both, (self._outer, self._outer))
        nodes = chain.offsets[index] + steps
        for place in np.unique(index).tolist() if self._outer else ():
            here, grid = index == place, chain.grid(self._route.legs[place])
            if grid.mesh[0][0]:
                on_grid = grid.on_grid(np.arange(len(grid.ticks), dtype=float)).astype(np.intp)
                nodes[here] = chain.offsets[place] + on_grid[steps[here]]
        waste, sizes, seen = (
            part.reshape(2, q, -1).max(axis=(0, 2))
            for part in (found.waste, found.sizes, found.sizes - found.rounding)
        )
        return found, nodes, Loss(waste, sizes, seen > 0)

    def ranges(self, indices: range) -> list[tuple[float, float]] | None:
        """Take them from the bounds between the nodes, which a switch does not loosen.

        Those need the trapezoid rule, and a finer mesh, as their bends count every start in a box
        about the origin. The step that links two legs stands for the start of the second, so it is
        left to that leg's own first step. Each range also holds the flow's own bounds at its start.
        """
        if not self._outer or self.problem.discrete:
            return None
        own = self.supports(self._outputs)[:, indices.start : indices.stop, 0]
        cuts = max(
            0, (_RANGE_NODES // int(self._chain(self._ways[0]).offsets[-1])).bit_length() - 1
        )

        def discretise(model: Model, duration: Fraction, steps: int) -> Grid:
            mesh = self._scheme.discretise(self.problem, model, duration, steps).mesh
            more = min(cuts, 52 - steps.bit_length() - mesh[0][0])  # so that ticks stay exact
            finer = [(depth + more, count << more) for depth, count in mesh]
            return Grid(model, duration, steps, TRAPEZOID, finer)

        def job(way: Way) -> tuple[tuple[Array, Chain], Loss]:
            assert isinstance(way, PhasedWay)
            chain = Chain(way, self._route, discretise)
            found, nodes, loss = self._extremes(chain, self._outputs)
            tops, nodes = np.maximum(found.start, found.end), nodes[indices.start : indices.stop]
            tops[:, np.unique(chain.offsets)[1:-1] - 1] = -np.inf
            tops = np.maximum.reduceat(tops[:, : nodes[-1]], nodes[:-1], axis=1)
            tops[:, -1] = np.maximum(tops[:, -1], own[:, -1])
            return (np.maximum(tops, own[:, :-1]), chain), loss

        ((high, low), chain), loss = tightest(self._ways, job)
        self._report(self._reporter, chain, self._outputs, loss, loss.size.copy)
        return list(zip((-low).tolist(), high.tolist(), strict=True))

    def segment(self, i: int) -> Rounded:
        """Enclose R over [t_i, t_i+1], before and after any reset."""
        if (enclose := self._scheme.enclose) is None or self.problem.discrete:
            raise ArgumentError(
                "A discrete-time system has no states between its steps. Use tube[i] and "
                "tube[i + 1] instead of a segment."
            )
        return self._best(lambda chain: chain_segment(chain, self._outputs, i, enclose))[0]

    def distance(self) -> tuple[float, float]:
        """Bound the Hausdorff distance to the true sets, and the part due to rounding."""
        return chain_distance(self._chain(self._ways[0]), self._outer)

    def witness(self, point: Array, i: int) -> Trajectory:
        """Read a trajectory from the coefficients of `point` in the generators of set i."""
        if self._outer:
            raise ArgumentError('This method has no witnesses. Use method="under".')
        reached, chain = self._best(lambda chain: self._set(chain, i))
        if (xi := locate(reached, point)) is None:
            raise ArgumentError(
                f"point is not in set {i} of the tube. Pick one that ur.contains finds inside."
            )
        index, node = self._route.samples[i].tolist()
        leg = self._route.legs[index]
        through, grid = chain.way.feedthrough(self._outputs, leg), chain.grid(leg)
        run = Run(chain, index, node, grid, through.count if through else 0, False)
        return run.trajectory(reached.body.within(xi, run.limits(len(xi))), None)


def _steps(chain: Chain, index: int, node: int, fed: int) -> Steps | None:
    """List the steps up to a grid point of a leg; None if no time has passed.

    The generators are those of the start, of each leg from its last step back, and `fed` more of
    an input that is fed through. Equal legs are listed together.
    """
    legs, clock = chain.route.legs, chain.route.times
    parts = [(leg, leg.steps, np.array(at)) for leg, at in chain.places.items() if at[0] < index]
    parts = [(leg, steps, at[at < index]) for leg, steps, at in parts]
    parts.append((legs[index], node, np.array([index])))
    counts, tables = np.zeros(index + 1, np.intp), []
    ends = np.abs(clock[1 : index + 2] - clock[0])
    ends[index] = abs(clock[index] - clock[0])
    for leg, steps, at in parts:
        if leg.length and steps:
            grid = chain.grid(leg)
            last, width = grid.node(steps), grid.model.input_generators
            lags = grid.times(grid.ticks[: last + 1])
            counts[at] = (last + grid.rule.extra_nodes) * width
            ends[index] += lags[-1] * (at[0] == index)
            columns = at[:, None], np.arange(last), width, leg.inputs, lags[1:]
            tables.append(np.reshape(np.broadcast_arrays(*columns), (len(columns), -1)))
    if not tables:
        return None
    table = np.hstack(tables)
    table = table[:, np.lexsort((table[1], -table[0]))]
    (place, step, widths, inputs), head = table[:4].astype(np.intp), chain.way.start.count
    times = np.maximum.accumulate(np.r_[0.0, ends[index] - ends[place] + table[4]])
    first = head + (counts.cumsum() - counts)[place] + step * widths
    fixed = np.r_[np.arange(head), head + counts.sum() + np.arange(fed)]
    return Steps(times, first, widths, inputs, fixed)
