"""The tubes of an uncertain system, which start from those of its nominal one."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.runtime import tracked, warn_of_looseness
from underreach_plugin.errors import NumericalError
from underreach_plugin.models.view import View
from underreach_plugin.numerics.rounding import FLOOR, Ball, gamma, up
from underreach_plugin.parameters.ascent import MOST_SAMPLES, Ascent, with_system
from underreach_plugin.parameters.cell import Cell
from underreach_plugin.parameters.cover import CLOSE, Cover, cover
from underreach_plugin.parameters.family import Parameters
from underreach_plugin.problem import Problem
from underreach_plugin.propagation.flow import Flow, Layout
from underreach_plugin.sets.boxes import axis_generators
from underreach_plugin.sets.rounded import Rounded

Run = Callable[[Problem], Flow]

_STEPS = 1024
"""The pushes are bounded on about so many steps, or on the caller's own if those are more."""

_CORNERS, _CLIMBED = 16, 4
"""An inner support is the best of so many corners; and of an ascent, for so many rows at most."""

_SWITCHED, _SWITCHED_SAMPLES = 2, 1024
"""Varying parameters also switch, for so many rows and, in discrete time, samples at most."""

_BOXED, _BOXED_ONCE = 1.25, 2.0
"""A box loses the shape of a set, so it must be so much narrower: on average, or in one coordinate.

The average is geometric. States that no parameter touches would outvote the others in it.
"""

_LOOSE_REST, _LOOSE_MARGIN = 0.1, 0.25
"""The shares of an output's size that get a warning. Part of a margin is real, but no rest is."""


class _FromNominal(Flow):
    """`run` gives the flow of one member of the family."""

    def __init__(
        self,
        problem: Problem,
        family: Parameters,
        run: Run,
        view: View | None = None,
        nominal: Flow | None = None,
    ) -> None:
        super().__init__(problem)
        self._family, self._run, self._view = family, run, view
        self._states = nominal or run(problem)
        self._nominal = self._states if view is None else self._states.viewed(view)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out all that was built."""
        return type(self), (self.problem, self._family, self._run, self._view, self._states)

    def viewed(self, view: View) -> Flow:
        """Return the flow of y = L x + D u."""
        return type(self)(self.problem, self._family, self._run, view, self._states)

    def layout(self, i: int) -> Layout | None:
        """Return the order of the nominal generators, which come first."""
        return self._nominal.layout(i)


class SampledFlow(_FromNominal):
    """The nominal inner sets: the hull of several members' sets need not be reachable."""

    def at(self, i: int) -> Rounded:
        """Return set i."""
        return self._nominal.at(i)

    def walk(self) -> Any:
        """Walk the nominal flow."""
        return self._nominal.walk()

    def witness(self, point: Array, i: int) -> Any:
        """Return the nominal run."""
        return self._nominal.witness(point, i)

    def supports(self, view: View, label: str | None = None) -> Array:
        """Take the best of some parameters. What lies between is reached by others."""
        problem, most, L = self.problem, self._family.limits, view.L.mid
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS, len(most)))
        if 2 ** len(most) <= _CORNERS:
            signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(most))))
        points = list(signs * most)
        switching, samples = [], problem.steps * problem.discrete
        if len(L) <= _CLIMBED and samples <= MOST_SAMPLES:
            for row, start in itertools.product(np.r_[L, -L], (0.0, problem.horizon)):
                ascent = Ascent(self._family, problem, row, start)
                guess = ascent.climb(0 * most)
                points.append(guess.p)
                if start and len(L) <= _SWITCHED and samples <= _SWITCHED_SAMPLES:
                    better = ascent.switching(guess)
                    if better.value - guess.value > CLOSE * abs(guess.value):
                        switching.append(ascent.system(better))
        found = self._states.supports(view, label)
        distinct = np.unique(points, axis=0)
        constant = map(self._family.member, distinct)
        systems = itertools.chain(constant, switching)
        quiet = replace(problem, capped_steps=False, progress=False)
        for _ in tracked(
            range(len(distinct) + len(switching)), problem.progress, "sampling parameters"
        ):
            member = with_system(quiet, next(systems))
            found = np.maximum(found, self._run(member).supports(view, label))
        return found


class EnclosingFlow(_FromNominal):
    """The nominal enclosures, plus a box for what the parameters can add."""

    accumulates = _warned = False

    @cached_property
    def _whole(self) -> Cell:
        k, steps = len(self._family.active), self.problem.steps
        steps *= 1 if self.problem.discrete else max(1, _STEPS // steps)
        return Cell(self._family, self.problem, np.zeros(k), np.ones(k), steps, False)

    def _added(self, L: Ball) -> Array:
        """Bound how far the outputs stray from the nominal ones in each step, to its end."""
        return self._whole.rest(L, np.arange(self.problem.steps + 1), self.problem.steps)

    @cached_property
    def _own(self) -> View:
        return self._view or View(Ball(np.eye(self.problem.system.n_states)))

    @cached_property
    def _boxes(self) -> Array:
        return self._added(self._own.L)

    @cached_property
    def _ranges(self) -> Array:
        return self.supports(self._own)

    @cached_property
    def _own_split(self) -> Cover | None:
        return cover(self._family, self.problem, self._own, self._nominal_sizes)

    def at(self, i: int) -> Rounded:
        """Return set i; or the box of its supports, if that is much smaller."""
        nominal = self._nominal.at(i)
        if not i:
            return nominal
        margin = self._boxes[:, i - 1]
        if (margin > CLOSE * nominal.magnitude).any():
            ranges = self._ranges[:, i]  # which warn, if need be
            return _smaller_box(nominal, margin, ranges) or nominal.widened(margin)
        return nominal.widened(margin)

    def segment(self, i: int) -> Rounded:
        """Enclose R over [t_i, t_i+1], likewise. Of all segments, only one warns."""
        nominal, margin = self._nominal.segment(i), self._boxes[:, i]
        split = self._own_split if (margin > CLOSE * nominal.magnitude).any() else None
        box = split and _smaller_box(nominal, margin, split.in_steps[:, i])
        found = box or nominal.widened(margin)
        _require_bound(found.magnitude + found.error)
        if not self._warned:
            excess, share = (split.rest, _LOOSE_REST) if split else (margin, _LOOSE_MARGIN)
            self._warned = _warn(np.fmin(excess, margin), self._nominal_sizes, share)
        return found

    def supports(self, view: View, label: str | None = None) -> Array:
        """Add the bound on the pushes to the nominal supports, or else split the box."""
        nominal = self._states.supports(view, label)
        added = np.c_[np.zeros(len(view.L.mid)), self._added(view.L)].T
        found = nominal + up(added + gamma(2) * np.abs(nominal))
        sizes = np.abs(nominal).max(axis=(0, 1))
        excess, share = added.max(axis=0), _LOOSE_MARGIN
        split = None
        if (excess > CLOSE * sizes).any():
            own = view is self._own
            split = self._own_split if own else cover(self._family, self.problem, view, sizes)
        if split is not None:
            found = np.fmin(found, split.at_times)
            excess, share = np.fmin(excess, split.rest), _LOOSE_REST
        _require_bound(found)
        _warn(excess, sizes, share)
        return found

    @cached_property
    def _nominal_sizes(self) -> Array:
        sizes: Array = np.abs(self._states.supports(self._own)).max(axis=(0, 1))
        return sizes


def _smaller_box(nominal: Rounded, margin: Array, supports: Array) -> Rounded | None:
    """Return the box with these supports, if it is much smaller than the set with its margin."""
    upper, lower = supports
    center = upper / 2 - lower / 2
    radius = up((upper + lower) / 2 + gamma(2) * (np.abs(upper) + np.abs(lower)))
    gains = up(nominal.radius + margin) / radius
    touched = margin > np.maximum(CLOSE * nominal.magnitude, FLOOR**0.25)
    on_average = np.exp(np.log(gains).mean()) >= (_BOXED if len(radius) > 1 else 1.0)
    if not (np.isfinite(radius).all() and (on_average or (gains[touched] >= _BOXED_ONCE).any())):
        return None
    return Rounded(center, axis_generators(radius), 0 * center)


def _warn(excess: Array, sizes: Array, share: float) -> bool:
    """Warn if an excess is over that share of its output's size, and tell whether one is."""
    if not (loose := excess > np.maximum(share * sizes, FLOOR**0.25)).any():
        return False
    k = int(loose.argmax())
    warn_of_looseness(
        "The enclosure is sound but may be loose: the bound on what the parameters add comes to "
        f"{excess[k]:.2g}, on an output whose nominal size is {sizes[k]:.2g}. Shorten the horizon "
        "or narrow the parameters; peak brackets the true value."
    )
    return True


def _require_bound(values: Array) -> None:
    if not np.isfinite(values).all():
        raise NumericalError(
            "No finite bound was found on what the parameters add: their effect feeds back on "
            "itself too strongly. Narrow their ranges, shorten the horizon, or use more steps."
        )
