"""Supports along many rows. Each row has its own choice of way, and rows share the propagation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import OutOfTime
from underreach_plugin.errors import LimitError, NumericalError
from underreach_plugin.models.choice import Loss, tightest
from underreach_plugin.models.model import Model, Readout
from underreach_plugin.models.view import View
from underreach_plugin.models.way import Way, WholeWay
from underreach_plugin.numerics.rounding import Ball
from underreach_plugin.propagation.extremes import ranges
from underreach_plugin.propagation.grid import Grid
from underreach_plugin.propagation.looseness import Reporter

_BATCH_ROWS, _BATCH_ENTRIES = 512, 2**22
"""The most rows that are propagated together, and the most bounds that they may hold."""

_KRYLOV_ROW = 2e9
"""A model of its own for one row takes about as long as this many multiplications in BLAS."""

_KRYLOV_ROWS = 500
"""The most rows for a system that is too large for any dense way."""


@dataclass(frozen=True, eq=False)
class _Row:
    """What one way found for one row. `gap` is the most by which its two bounds differ."""

    grid: Grid
    readout: Readout
    loss: Loss
    gap: float


class Supports:
    """Bounds on the largest y and the largest -y at the grid points, for each row y of a view.

    Attributes
    ----------
    values : ndarray, (2, steps + 1, rows)
        From below for an inner problem, and from above for an outer one. Every way is sound, so
        this is the best of all that were tried.
    gaps : ndarray, (rows,)
        The most by which the upper and the lower bound of a row's best way differ.
    """

    def __init__(
        self, ways: list[Way], grid_of: Callable[[Model], Grid], view: View, label: str | None
    ) -> None:
        problem, count = ways[0].problem, len(view.L.mid)
        self._view, self._grid_of, self._inner = view, grid_of, problem.kind == "inner"
        self._found: list[dict[Way, _Row]] = [{} for _ in range(count)]
        self._singly = {way for way in ways if not isinstance(way, WholeWay)}
        self._batch = max(1, min(_BATCH_ROWS, _BATCH_ENTRIES // (problem.steps + 1)))
        self.values = np.full((2, problem.steps + 1, count), -np.inf if self._inner else np.inf)
        self.gaps: Array = np.empty(count)
        preferred, warned = _preferred(ways, count), False
        for i in range(count):
            try:
                best, loss = tightest(preferred, partial(self._job, i))
            except (NumericalError, LimitError) as error:
                if isinstance(error, OutOfTime) or preferred is ways:
                    raise
                best, loss = tightest(ways, partial(self._job, i))
            self.gaps[i] = best.gap
            if not warned:
                reporter = Reporter(problem, rows_of(view, [i]), label and f"{label} {i}")
                warned = reporter.check(best.grid, best.readout, loss, loss.size.copy)
            self._found[i].clear()

    def _job(self, i: int, way: Way) -> tuple[_Row, Loss]:
        """Propagate row i, and with it the later rows that may come to need this way."""
        if way not in self._found[i] and way not in self._singly:
            later = range(i + 1, min(i + self._batch, len(self._found)))
            rows = [i, *(j for j in later if self._may_need(j, way))]
            try:
                self._propagate(way, rows)
            except (NumericalError, LimitError) as error:
                if isinstance(error, OutOfTime) or len(rows) == 1:
                    raise
                self._singly.add(way)  # one row that overflows must not spoil the others
        if way not in self._found[i]:
            self._propagate(way, [i])
        return self._found[i][way], self._found[i][way].loss

    def _may_need(self, i: int, way: Way) -> bool:
        known = self._found[i]
        return way not in known and not any(row.loss.is_negligible for row in known.values())

    def _propagate(self, way: Way, rows: list[int]) -> None:
        model, readout = way.outputs(rows_of(self._view, rows))
        grid = self._grid_of(model)
        found = ranges(grid, readout)
        better, own = (np.maximum, found.lower) if self._inner else (np.minimum, found.upper)
        self.values[..., rows] = better(self.values[..., rows], own)
        gaps = (found.upper - found.lower).max(axis=(0, 1))
        for k, i in enumerate(rows):
            single = replace(
                readout, L=_rows(readout.L, [k]), F=readout.F[[k]], error=readout.error[[k]]
            )
            loss = Loss(found.waste[[k]], found.sizes[[k]], bool(found.nonzero[k]))
            self._found[i][way] = _Row(grid, single, loss, float(gaps[k]))


def rows_of(view: View, rows: list[int]) -> View:
    """Return some of the outputs of a view."""
    parts = (_rows(view.parts[0], rows), *view.parts[1:]) if view.parts else ()
    others = {k: rows_of(other, rows) for k, other in view.by_phase.items()}
    return View(_rows(view.L, rows), view.D and _rows(view.D, rows), parts, others)


def _rows(matrix: Ball, rows: list[int]) -> Ball:
    return Ball(matrix.mid[rows], matrix.rad[rows])


def _preferred(ways: list[Way], rows: int) -> list[Way]:
    """Leave out a way that builds a model for each row, where the next one is less work."""
    problem, n = ways[0].problem, ways[0].problem.system.n_states
    if isinstance(ways[0], WholeWay):
        return ways
    if n > limits.DENSE_STATES:
        limits.require("Outputs of a large sparse system", rows, _KRYLOV_ROWS, "Ask for fewer.")
    elif len(ways) > 1 and ways[1].work < rows * (_KRYLOV_ROW - 4 * problem.steps * n * n):
        return ways[1:]
    return ways
