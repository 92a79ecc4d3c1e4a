"""Bounds on outputs at all nodes of a chain.

At a node of a leg, an output is a row r times the state at the leg's start, plus what the inputs
have added since. The leg's own grid gives r, that second term, and errors that hold for every start
within a box. The first term is then the support of the carried set along r.

Within equal periods, the same is done from the start of the period: the box is carried through its
legs, which gives rows that meet the state there. Those serve all periods.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.runtime import require_finite, tracked
from underreach_plugin.models.view import View
from underreach_plugin.numerics.rounding import Ball, gamma, up
from underreach_plugin.propagation.extremes import Extremes, row_extremes
from underreach_plugin.sets.body import BOX
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.switching.carried import Along, Carried
from underreach_plugin.switching.chain import Chain
from underreach_plugin.timing.route import Leg, Stretch

_LOWER, _UPPER, _START, _END, _ROUNDING, _SIZES, _WASTE, _STEP_WASTE = range(8)

_RANGE, _CLASSES = 12, 8
"""Periods share their errors while their states are within 2^12 in size, in at most 8 classes."""


def chain_extremes(chain: Chain, view: View, sides: tuple[bool, bool] = (False, True)) -> Extremes:
    """Bound the largest value of each row of a view, at and between the nodes.

    `sides` say whether the lower and the upper bound come from the outer sets. So a caller that
    wants only one of the bounds can have one kind of set serve for both.
    """
    return _Bounds(chain, view, sides).extremes()


def ceilings(chain: Chain, view: View, legs: Sequence[Leg], bound: Array) -> tuple[Array, Array]:
    """Return R and r, (nodes, outputs, n) and (nodes, outputs), for legs that start at a state x.

    If |x| <= `bound`, then each output stays under the largest R x + r of its nodes, at all times.
    """
    table, rows = _Bounds(chain, view, (True, True)).through(legs, bound)
    top = table[_UPPER]
    if not chain.way.problem.discrete:
        steps = np.ones(len(top), dtype=bool)
        steps[np.cumsum([len(chain.grid(leg).ticks) for leg in legs if leg.length]) - 1] = False
        top = np.where(steps[:, None], np.maximum(top, table[_START]), top)
        top[1:] = np.where(steps[:-1, None], np.maximum(top[1:], table[_END, :-1]), top[1:])
    return rows[True].reshape(*top.shape, -1), top


class _Bounds:
    """Works on tables: the fields of `Extremes` by node and row, with a step after each node."""

    def __init__(self, chain: Chain, view: View, sides: tuple[bool, bool]) -> None:
        self._chain, self._view, self._sides = chain, view, sides
        self._rows: dict[View, Ball] = {}

    def extremes(self) -> Extremes:
        chain, legs, offsets = self._chain, self._chain.route.legs, self._chain.offsets
        table = np.empty((8, offsets[-1], len(self._view.L.mid)))
        for stretch in chain.route.stretches:
            if stretch.count > 1:
                here = table[
                    :,
                    offsets[stretch.first] : offsets[stretch.first + stretch.count * stretch.size],
                ]
                here[:] = np.concatenate(list(self._periods(stretch)), axis=1).reshape(here.shape)
                continue
            indices = range(stretch.first, stretch.first + stretch.size)
            for index in tracked(indices, chain.way.problem.progress, "propagating outputs"):
                if not legs[index].is_reset:
                    sets = [chain.before(index, outer) for outer in self._sides]
                    table[:, offsets[index] : offsets[index + 1]] = self._leg(legs[index], sets)[0]
        # The step from the end of one leg to the start of the next has no times within it. It
        # stands for that start alone: the step before covers the end, and a jump passes nothing.
        links = np.unique(offsets)[1:-1] - 1
        table[_START, links] = table[_END, links] = table[_UPPER, links + 1]
        table[_STEP_WASTE, links] = table[_WASTE, links + 1]
        require_finite(table[:_ROUNDING])
        steps = _START, _END, _STEP_WASTE
        return Extremes(*(part[: len(part) - (k in steps)].T for k, part in enumerate(table)))

    def _leg(self, leg: Leg, sets: list[Carried], apart: int = 0) -> tuple[Array, Array]:
        """Return the table of a leg from these sets, less their first generators; and its rows."""
        way, n, view = self._chain.way, self._chain.way.size, self._view.at(leg.phase)
        if view not in self._rows:
            self._rows[view] = way.rows(view)
        box = Rounded(np.zeros(n), np.diag(sets[1].bound), np.zeros(n))
        readout = way.readout(self._rows[view], way.feedthrough(view, leg), n, BOX)
        body = readout.body.selected(np.arange(readout.F.shape[1] - 1) >= n)
        found = row_extremes(
            self._chain.grid(leg).restarted(box), replace(readout, body=body, apart=n)
        )
        assert found.rows is not None
        nodes = found.lower.shape[1] if leg.length else 1
        table = np.zeros((8, nodes, len(found.lower)))
        for part, values in zip(table, vars(found).values(), strict=False):
            part[: values.shape[1]] = values.T[:nodes]
        rows = found.rows.transpose(1, 0, 2)[:nodes].reshape(-1, n)
        low = sets[0].along(rows, apart)
        high = low if sets[1] is sets[0] else sets[1].along(rows, apart)
        return _joined(table, low, high), rows

    def _periods(self, stretch: Stretch) -> Iterator[Array]:
        """Yield the tables of a stretch's periods, (8, periods, nodes, rows)."""
        chain, kinds = self._chain, dict.fromkeys(self._sides)
        starts = {outer: chain.before(stretch.first, outer) for outer in kinds}
        bounds = {outer: chain.cycle(stretch, outer).bounds(starts[outer]) for outer in kinds}
        largest, legs = np.max(list(bounds.values()), axis=0), chain.route.period(stretch)
        for periods in _alike(largest):
            table, rows = self.through(legs, largest[periods.start : periods.stop].max(axis=0))
            found = {
                outer: chain.cycle(stretch, outer).along(
                    starts[outer], rows[outer], bounds[outer], periods
                )
                for outer in kinds
            }
            tables = np.repeat(table[:, None], len(periods), axis=1)
            yield _joined(tables, *(found[outer] for outer in self._sides))

    def through(self, legs: Sequence[Leg], bound: Array) -> tuple[Array, dict[bool, Array]]:
        """Return the table of some legs from any start within `bound`, and the rows that meet it.

        Dividing by the bound rounds each row once more, which `Carried.along` leaves room for.
        """
        chain, n = self._chain, len(bound)
        box = Carried.of(Rounded(np.zeros(n), np.diag(bound), np.zeros(n)))
        sets, tables = dict.fromkeys(self._sides, box), []
        rows: dict[bool, list[Array]] = {outer: [] for outer in sets}
        for leg in legs:
            if not leg.is_reset:
                table, own = self._leg(leg, [sets[outer] for outer in self._sides], n)
                tables.append(table)
                for outer, S in sets.items():
                    rows[outer].append(own @ S.columns[:, 1 : 1 + n] / bound)
            sets = {outer: S.step(chain.move(leg, outer)) for outer, S in sets.items()}
        return np.concatenate(tables, axis=1), {k: np.concatenate(own) for k, own in rows.items()}


def _alike(bounds: Array) -> list[range]:
    """Split the periods into runs whose states are of about one size."""
    sizes = np.log2(bounds.max(axis=1))
    width, found, first = max(_RANGE, np.ptp(sizes) / _CLASSES), list[range](), 0
    while first < len(sizes):
        rest = sizes[first:]
        apart = np.maximum.accumulate(rest) - np.minimum.accumulate(rest) > width
        count = int(apart.argmax()) if apart.any() and len(found) < _CLASSES else len(rest)
        found.append(range(first, first + count))
        first += count
    return found


def _joined(table: Array, low: Along, high: Along) -> Array:
    """Add the supports of the start to a table, in place. Nodes are its last axis but one.

    A support is convex in the row, so within a step it stays under its chord; the table's own
    bound on the bend covers every start. The two sums round, which is added to the errors.
    """
    shape = table.shape[1:]
    lower, upper = (part.value.reshape(shape) for part in (low, high))
    own = np.abs(table[: _END + 1]).max(axis=0)
    own[..., 1:, :] = np.maximum(own[..., 1:, :], own[..., :-1, :])
    below, above = (
        up(part.error.reshape(shape) + gamma(3) * (np.abs(value) + own))
        for part, value in ((low, lower), (high, upper))
    )
    upper, waste = upper + above, high.waste.reshape(shape)
    table[_LOWER] += lower - below
    table[_UPPER] += upper
    table[_START] += upper
    table[_END, ..., :-1, :] += upper[..., 1:, :]
    table[_ROUNDING] += below
    table[_SIZES] += low.size.reshape(shape)
    table[_WASTE] += waste
    table[_STEP_WASTE] += waste
    return table
