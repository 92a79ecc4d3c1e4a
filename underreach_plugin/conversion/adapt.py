"""The one place where the caller's systems and sets become ours."""

import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from underreach_plugin.checks.arguments import SAME_TIME as SAME_TIME
from underreach_plugin.checks.arguments import as_choice, as_number, as_vector
from underreach_plugin.checks.runtime import sp
from underreach_plugin.errors import ArgumentError, ArgumentTypeError, LimitError, UnderreachError
from underreach_plugin.numerics.rounding import FLOOR
from underreach_plugin.parameters.family import Family, Parameters
from underreach_plugin.problem import Kind, Problem
from underreach_plugin.registry import ADAPTERS, Adapter
from underreach_plugin.sets.convex import ConvexSet
from underreach_plugin.sets.factors import Hull
from underreach_plugin.sets.forms import PolytopeResult
from underreach_plugin.sets.polytope import AffineImage
from underreach_plugin.sets.rounded import Rounded, as_rounded
from underreach_plugin.sets.sums import as_public
from underreach_plugin.sets.zonotope import Zonotope
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.timeline import BasePhase, BaseSchedule, Timeline

Region = ConvexSet


class SetSequence(Sequence[Any]):
    """Sets that are built on demand, and that go wherever a list of sets goes."""


class InputSets:
    """What is read from an `InputSchedule`: its sets, when each starts, and when the last ends."""

    converted: tuple[Rounded, ...]
    starts: tuple[float, ...]
    end: float
    adapter: Adapter | None


def _is_numeric(thing: Any) -> bool:
    plain = isinstance(thing, list | tuple | range | numbers.Number | np.ndarray | np.generic)
    return plain or sp.issparse(thing)


def _converted(thing: Any, name: str, expected: str) -> tuple[Any, Adapter | None]:
    """Translate an object of another library; arrays and our own classes pass through."""
    if isinstance(thing, Region | LinearSystem) or _is_numeric(thing):
        return thing, None
    broken = ""
    for key in ADAPTERS.names():
        try:
            adapter = ADAPTERS.get(key)
        except UnderreachError as error:  # one broken plugin must not disable the others
            broken += f" {error}"
            continue
        if adapter.accepts(thing):
            try:
                return adapter.convert(thing), adapter
            except UnderreachError as error:
                raise type(error)(f"{name}: {error}") from None
    if hasattr(thing, "__array__"):
        return thing, None
    raise ArgumentTypeError(
        f"{name} must be {expected}, or an object that an adapter knows "
        f"({', '.join(ADAPTERS.names())}); got {type(thing).__name__}.{broken}"
    )


def as_system(system: Any) -> LinearSystem:
    """Accept a LinearSystem, a bare matrix A, or a system of another library."""
    if isinstance(system, BasePhase) or (isinstance(system, list | tuple) and _has_phases(system)):
        raise ArgumentTypeError("system is a phase, or a list of them. Pass ur.Schedule(phases).")
    if isinstance(system, Family):
        raise ArgumentTypeError(
            "An UncertainSystem cannot be used here; reach, verify and peak take one. Pass its "
            "nominal system, or system.at(p)."
        )
    if isinstance(system, BaseSchedule):
        raise ArgumentTypeError("A Schedule cannot be used here. Pass the system of one phase.")
    native, _ = _converted(system, "system", "a LinearSystem (see ur.load_system) or a matrix")
    if isinstance(native, Region):
        raise ArgumentTypeError("system is a set. The order of the arguments is system, X0, U.")
    if isinstance(native, tuple) and native and getattr(native[0], "ndim", 0) == 2:
        raise ArgumentTypeError(
            "system is a tuple of matrices. Pass LinearSystem(A, B, C, D, dt=dt)."
        )
    return native if isinstance(native, LinearSystem) else LinearSystem(native)


def _has_phases(items: Sequence[Any]) -> bool:
    return bool(items) and isinstance(items[0], BasePhase)


def _holds_sets(thing: Any) -> bool:
    """Tell whether `thing` is a tube, its segments, or a list that starts with a set."""
    if not isinstance(thing, list | tuple):
        return isinstance(thing, Sequence) and hasattr(thing, "times")
    if not thing or _is_numeric(thing[0]):
        return False
    try:
        return isinstance(_converted(thing[0], "", "")[0], Region)
    except UnderreachError:
        return False


def as_region(thing: Any, name: str, dim: int | None = None) -> tuple[Region, Adapter | None]:
    """Accept a set or a point, and return it with the adapter that it came through."""
    if _holds_sets(thing):
        cure = "Pass one of them, such as the last, [-1], or make one call for each."
        if name.startswith("U "):
            cure = (
                "One set bounds the input at every step, so pass W itself in place of [W] * steps. "
                "If the bounds change with time, pass ur.InputSchedule(times, sets)."
            )
        kind = "list" if isinstance(thing, list | tuple) else type(thing).__name__
        raise ArgumentTypeError(
            f"{name} must be one set; got a {kind} of {len(thing)} sets. {cure}"
        )
    native, adapter = _converted(thing, name, "a Zonotope, an Ellipsoid, a Polytope or a vector")
    if isinstance(native, LinearSystem):
        raise ArgumentTypeError(f"{name} must be a set or a point; it is a system.")
    if not isinstance(native, Region):
        native = Zonotope(
            as_vector(native, f"{name}, as a point (for a box, use Zonotope.from_box),")
        )
    if isinstance(native, AffineImage) and not native.t.any():
        native = native.base if np.array_equal(native.T, np.eye(native.dim)) else native
    if dim is not None and native.dim != dim:
        raise ArgumentError(f"{name} must have dimension {dim}; it has dimension {native.dim}.")
    return native._for_proofs(), adapter


def as_set(thing: Any, name: str, dim: int | None = None) -> tuple[Rounded, Adapter | None]:
    """Accept any bounded set, or a point."""
    region, adapter = as_region(thing, name, dim)
    return as_rounded(region, name), adapter


def members(thing: Any, dim: int = 1) -> list[Any]:
    """Return the items of a list of sets or points. A list of numbers is one point."""
    if isinstance(thing, SetSequence):
        return list(thing)
    if not isinstance(thing, list | tuple) or any(isinstance(x, numbers.Number) for x in thing):
        return [thing]
    column = len(thing) == dim > 1 and all(isinstance(x, list) and len(x) == 1 for x in thing)
    return [thing] if column else list(thing)


def restored(S: Rounded, adapter: Adapter | None, kind: Kind) -> Any:
    """Return the computed set in the caller's type; if that rounds, on the side of its `kind`."""
    if adapter and all(isinstance(factor, Hull) for factor, _ in S.body.blocks):
        with suppress(LimitError):
            theirs = adapter.restore_polytope(PolytopeResult(S, outer=kind == "outer"))
            if theirs is not None:
                return theirs
    return as_public(S)


def split_family(system: Any, U: Any, endless: bool = False) -> tuple[Parameters | None, Any]:
    """Return the parameters of an uncertain system, if any has an effect, and the system for 0."""
    if not isinstance(system, Family):
        return None, system
    family = Parameters(system, U is not None)
    if len(family.active) and (endless or isinstance(U, InputSets)):
        what, cure = (
            ("horizon=np.inf", "a finite one") if endless else ("an InputSchedule", "one set U")
        )
        raise ArgumentError(f"An UncertainSystem does not combine with {what}. Pass {cure}.")
    return family if len(family.active) else None, family.member(0 * family.limits)


def first_system(system: Any) -> LinearSystem:
    """Accept a system or a schedule, and return the system at time 0."""
    return system._phases[0].system if isinstance(system, BaseSchedule) else as_system(system)


def as_problem(
    system: Any,
    start: Any,
    U: Any,
    horizon: Any,
    inputs: Any,
    start_name: str = "X0",
    last: float | None = None,
) -> tuple[Problem, Adapter | None]:
    """Check the arguments that all analyses share. The problem has one step, for now.

    With `last`, the horizon is a mere placeholder, and that is the last time that counts.
    """
    checked = first_system(system)
    n, name = checked.n_states, "U (one coordinate for each column of B)"
    initial, adapter = as_set(np.zeros(n) if start is None else start, start_name, n)
    sets: tuple[Rounded, ...] = ()
    if isinstance(U, InputSets):
        sets, adapter = U.converted, adapter or U.adapter
        as_region(sets[0].center, name, checked.n_inputs)
    elif U is not None:
        input_set, input_adapter = as_set(U, name, checked.n_inputs)
        sets, adapter = (input_set,), adapter or input_adapter
    constant = as_choice(inputs, "inputs", ("varying", "constant")) == "constant"
    length, timeline = as_duration(horizon, "horizon"), None
    if isinstance(system, BaseSchedule) or isinstance(U, InputSets):
        schedule = system if isinstance(system, BaseSchedule) else None
        schedule = schedule or BaseSchedule([BasePhase(checked, math.inf, None)], False)
        timeline = Timeline(schedule, U.starts if isinstance(U, InputSets) else (0.0,), sets)
        needed = length if last is None else last
        _require_covered(timeline, U, needed)
        timeline = timeline if timeline.changes_by(min(needed, 1e300)) else None
    if constant and timeline is not None and len(sets) > 1:
        raise ArgumentError(
            'inputs="constant" does not combine with an InputSchedule, whose sets change. Leave '
            "out one of the two."
        )
    first = sets[0] if sets else None
    return Problem(checked, initial, first, length, 1, constant, timeline=timeline), adapter


def _require_covered(timeline: Timeline, U: Any, horizon: float) -> None:
    """Refuse a schedule, or input sets, that end before the horizon by more than rounding."""
    k, least = len(timeline.phases) - 1, horizon * (1 - SAME_TIME / 2)
    if not timeline.repeat and (end := float(timeline.ends[-1])) < least:
        raise ArgumentError(
            f"The schedule ends at t = {end!r}, with phases[{k}] (phase {k}), and the horizon is "
            f"{horizon!r}. Lengthen that phase, pass repeat=True, or shorten the horizon."
        )
    if isinstance(U, InputSets) and U.end < least:
        raise ArgumentError(
            f"U ends at t = {U.end!r}, with sets[{len(U.starts) - 1}], and the horizon is "
            f"{horizon!r}. Leave out its last time, so that this set holds for ever, or shorten "
            "the horizon."
        )


def as_duration(value: Any, name: str) -> float:
    """Check a positive time that can be cut into steps, and multiplied, within doubles."""
    length = as_number(value, name)
    if not FLOOR**0.5 < length < FLOOR**-0.5:
        raise ArgumentError(f"{name} has the extreme value {value!r}. Change the unit of time.")
    return length
