"""`contains` and `intersects` over many sets: which set decided, and what the answer covers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import Deadline, OutOfTime
from underreach_plugin.conversion.adapt import Region, as_region, members
from underreach_plugin.sets.boxes import axis_generators
from underreach_plugin.sets.constraints import Shape
from underreach_plugin.sets.containment import Containment, decide
from underreach_plugin.sets.empty import Empty
from underreach_plugin.sets.images import by_programs
from underreach_plugin.sets.intersection import any_point, as_shape, box_around, meet
from underreach_plugin.sets.points import PointHull
from underreach_plugin.sets.polytope import AffineImage, Polytope
from underreach_plugin.sets.rounded import Rounded, as_rounded
from underreach_plugin.sets.tolerance import TOLERANCE
from underreach_plugin.tube import Segments, Tube, recipe_of, slack_of

_KEPT = 16
"""The sets of the second argument that are kept; neighbours in a tube meet the same few."""


class Union:
    """One set or point, a list of them, an array with a point in each row, a tube or segments."""

    def __init__(self, thing: Any, name: str, dim: int | None) -> None:
        if isinstance(thing, np.ndarray) and thing.ndim == 2 and thing.shape[1] == dim:
            thing = list(thing)
        lazy = isinstance(thing, Tube | Segments)
        self.items: Sequence[Any] = thing if lazy else members(thing, dim or 1)
        self.name, self.dim = name, dim

    def built(self, deadline: Deadline) -> Iterator[Any]:
        """Yield the items. Building one of a tube may raise `OutOfTime`."""
        items = iter(self.items)
        for _ in range(len(self.items)):
            with deadline.enforced():
                item = next(items)
            yield item
        next(items, None)  # which ends a progress bar

    def shape(self, item: Any, deadline: Deadline) -> Shape:
        """Convert one of the items. This may raise `OutOfTime`."""
        region = as_region(item, self.name, self.dim)[0]
        with deadline.enforced():
            return as_shape(region, self.name)

    def place(self, i: int) -> list[str]:
        """Say which set is number i, unless there is no other."""
        items = self.items
        if isinstance(items, Tube):
            return [f"at t = {items.times[i]:.10g} (set {i} of {self.name})"]
        if isinstance(items, Segments):
            start, end = items.times[i]
            return [f"between t = {start:.10g} and {end:.10g} (segment {i} of {self.name})"]
        return [f"for set {i} of {self.name}"] if len(items) > 1 else []

    def slack(self, i: int) -> Array | float:
        """Bound, in each coordinate, how far set i of a tube sticks out of the reachable set."""
        return slack_of(self.items, i) if isinstance(self.items, Tube) else 0.0

    def scope(self, for_all: bool | None) -> list[str]:
        """Say what an answer leaves open. It speaks `for_all` points, or of one; None: unknown."""
        items = self.items
        notes: list[str] = []
        if not isinstance(items, Tube | Segments):
            return notes
        inner = isinstance(items, Tube) and items.kind == "inner"
        if isinstance(items, Tube):
            if recipe_of(items)[1].problem.discrete:
                rest = ", which are the sample times; verify(safe=...) decides for the system"
            else:
                rest = (
                    ": for the times between, use verify(safe=...), or tube.segments() of a tube "
                    'by method="over"'
                )
            notes.append(f"This is about the time points only{rest}")
        if inner and for_all:
            notes.append("Inner sets leave out some reachable states, so this proves no safety")
        if not inner and for_all is False:
            notes.append("Outer sets also hold unreachable states, and the witness may be one")
        return notes


def dimension(*things: Any) -> int | None:
    """Return the dimension of the first set among the arguments, or else of the first point."""
    sets, points = [], []
    for thing, name in zip(things, "AB", strict=True):
        if isinstance(thing, Tube | Segments):
            sets.append(thing.dim)
        elif isinstance(thing, np.ndarray) and thing.ndim == 2 and thing.shape[1] > 1:
            points.append(thing.shape[1])
        elif items := members(thing):
            plain = isinstance(items[0], list | tuple | np.ndarray)
            (points if plain else sets).append(as_region(items[0], name)[0].dim)
    return next(iter(sets + points), None)


def _told(found: Containment, places: list[str], notes: list[str]) -> Containment:
    reason = f"{' and '.join(places)}, {found.reason}" if places else found.reason
    return replace(found, reason=". ".join([reason, *dict.fromkeys(notes)]))


def all_inside(container: Region, inner: Union, tol: float, deadline: Deadline) -> Containment:
    """Decide whether every set of `inner` lies in `container`."""
    count = len(inner.items)
    answer = Containment("yes", f"each of the {count} sets is contained")
    items = inner.built(deadline)
    for i in itertools.count():
        try:
            if 0 < i < count:
                deadline.remaining()
            item = next(items)
        except StopIteration:
            break
        except OutOfTime as error:
            answer = Containment("unknown", f"{error} after {i} of the {count} sets")
            break
        found = inside(container, item, inner.name, tol, deadline)
        if found.verdict == "no":
            notes = inner.scope(False)
            if slack := float(np.max(inner.slack(i))):
                notes.append(_slack_note(slack))
            return _told(found, inner.place(i), notes)
        if found.verdict == "unknown" or count == 1:
            answer = _told(found, inner.place(i), [])
    return _told(answer, [], inner.scope(answer.verdict == "yes" or None))


def inside(container: Region, item: Any, name: str, tol: float, deadline: Deadline) -> Containment:
    """Decide for one set. Finding its vertices counts against the time limit."""
    region = as_region(item, name, container.dim)[0]
    if isinstance(region, Empty):
        return Containment("yes", "the inner set is empty")
    try:
        with deadline.enforced():
            if isinstance(container, Empty):
                return _in_nothing(as_shape(region, name), deadline)
            if (found := by_programs(container, region, tol, deadline)) is not None:
                return found
            converted = as_rounded(region, name)
    except OutOfTime as error:
        return Containment("unknown", str(error))
    if converted.error.any() and _same(container, region):
        return Containment("yes", "the two sets are the same")
    return decide(container, converted, tol, deadline)


def _in_nothing(shape: Shape, deadline: Deadline) -> Containment:
    """Look for a point of the set, since inequalities may have none."""
    if isinstance(shape, Rounded):
        return Containment("no", "the outer set is empty", shape.center.copy())
    found = any_point(shape, TOLERANCE, deadline)
    if found.verdict == "yes":
        return Containment("no", "the outer set is empty", found.witness)
    return Containment("yes", "both sets are empty") if found.verdict == "no" else found


def _same(A: Region, B: Region) -> bool:
    """Tell whether two sets are given by the same numbers, which conversion errors would hide.

    Sums are not compared: equal numbers with an error may stand for different sets.
    """
    if A is B:
        return True
    if isinstance(A, PointHull) and isinstance(B, PointHull):
        return np.array_equal(A.points, B.points)
    if isinstance(A, AffineImage) and isinstance(B, AffineImage):
        return np.array_equal(A.t, B.t) and np.array_equal(A.T, B.T) and _same(A.base, B.base)
    if type(A) is Polytope and type(B) is Polytope:
        return np.array_equal(A.H, B.H) and np.array_equal(A.h, B.h)
    return False


def any_meet(first: Union, second: Union, tol: float, deadline: Deadline) -> Containment:
    """Decide whether some set of `first` meets some set of `second`."""
    if len(first.items) < len(second.items):
        first, second = second, first
    pairs = len(first.items) * len(second.items)
    answer = Containment("no", f"each of the {pairs} pairs of sets is proven to be apart")

    @lru_cache(_KEPT)
    def other(j: int) -> Shape:
        with deadline.enforced():  # a tube builds its set here
            item = second.items[j]
        return second.shape(item, deadline)

    try:
        boxes = np.empty((len(second.items), 2, first.dim or 0))
        for j in range(len(boxes)):
            boxes[j] = _widened_box(other(j), tol)
            deadline.remaining()
        for i, item in enumerate(first.built(deadline)):
            shape = first.shape(item, deadline)
            low, high = _widened_box(shape, tol)
            apart = ((boxes[:, 0] > high) | (boxes[:, 1] < low)).any(axis=1) & (pairs > 1)
            for j in np.flatnonzero(~apart).tolist():
                deadline.remaining()
                found = meet(shape, other(j), tol, deadline)
                if found.verdict == "yes":
                    slacks = first.slack(i), second.slack(j)
                    found = _despite_slack(found, (shape, other(j)), slacks, tol, deadline)
                places = first.place(i) + second.place(j)
                if found.verdict == "yes":
                    return _told(found, places, first.scope(False) + second.scope(False))
                if found.verdict == "unknown" or pairs == 1:
                    answer = _told(found, places, [])
            if i + 1 < len(first.items):
                deadline.remaining()
    except OutOfTime as error:
        answer = Containment("unknown", f"{error}; raise time_limit")
    for_all = answer.verdict == "no" or None
    return _told(answer, [], first.scope(for_all) + second.scope(for_all))


def _widened_box(shape: Shape, tol: float) -> tuple[Array, Array]:
    """Leave pairs that come within the tolerance to `meet`, which may forgive the gap."""
    low, high = box_around(shape)
    extra = np.nan_to_num(tol * (high - low))
    return low - extra, high + extra


def _slack_note(slack: float) -> str:
    return f"That set has slack, so the witness is only within {slack:.2g} of a reachable state"


def _despite_slack(
    found: Containment,
    shapes: tuple[Shape, Shape],
    slacks: tuple[Array | float, Array | float],
    tol: float,
    deadline: Deadline,
) -> Containment:
    """Keep a "yes" for an inner set only if it holds for the reachable set too.

    A reachable state lies within the slack of the witness. So it does if that whole box lies in
    the other set, or if the slack is within the tolerance, as a share of the set's half-widths.
    """
    if not (most := float(np.max(slacks[0] + slacks[1]))):
        return found
    assert found.witness is not None
    for own, other, slack, others in zip(shapes, shapes[::-1], slacks, slacks[::-1], strict=True):
        if not isinstance(own, Rounded) or (slack <= tol * own.radius).all():
            continue
        box = Rounded(found.witness, axis_generators(slack + np.zeros_like(own.error)), own.error)
        exact = not (np.any(others) or isinstance(other, AffineImage))
        if exact and decide(other, box, tol, deadline).verdict == "yes":
            continue
        return Containment(
            "unknown",
            f"the sets meet, but the inner one has a slack of {most:.2g}, by which it may stick "
            "out of the reachable set; use verify(unsafe=...), or project the tube first",
        )
    return _told(found, [], [_slack_note(most)])
