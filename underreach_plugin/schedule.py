"""Systems and input sets that change on a clock."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import (
    SAME_TIME,
    Array,
    as_limits,
    as_matrix,
    as_number,
    as_vector,
    dense,
    frozen,
)
from underreach_plugin.checks.runtime import guarded
from underreach_plugin.conversion.adapt import InputSets, Region, as_duration, as_region, as_system
from underreach_plugin.errors import ArgumentError, ArgumentTypeError, UnderreachError
from underreach_plugin.parameters.family import Family
from underreach_plugin.sets.rounded import as_rounded
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.timeline import BasePhase, BaseSchedule

_FEWER = "Join phases that are alike, or give one period with repeat=True."


class Phase(BasePhase):
    """A system that holds for a while, and what happens to the state when it ends.

    Parameters
    ----------
    system : LinearSystem, matrix, or a system of another library
    duration : float
        A time; in discrete time a multiple of dt. The last phase of a schedule that does not repeat
        may last ``np.inf``.
    reset : matrix R, or (R, r), optional
        When the phase ends, x becomes R x + r. R may be singular.

    Examples
    --------
    >>> ur.Phase([[0, 1], [-1, 0]], 2.5, reset=[[1, 0], [0, -0.8]])
    <Phase: 2.5 long, 2 states, with a reset>
    """

    def __init__(self, system: Any, duration: float, reset: Any = None) -> None:
        if isinstance(system, BaseSchedule):
            raise ArgumentTypeError("A phase holds one system. Join the lists of phases instead.")
        if isinstance(system, Family):
            raise ArgumentTypeError(
                "An UncertainSystem does not combine with a Schedule. Give the phase its nominal "
                "system, or system.at(p)."
            )
        checked = as_system(system)
        endless = isinstance(duration, numbers.Real) and duration == math.inf
        length = math.inf if endless else as_duration(duration, "duration")
        if (dt := checked.dt) is not None and not endless:
            samples = min(length / dt, 1e300)
            if not math.isclose(samples, round(samples), rel_tol=SAME_TIME):
                raise ArgumentError(
                    f"duration={duration!r} is not a multiple of dt={dt!r}. It is a time: for k "
                    "samples pass k * dt."
                )
        if endless and reset is not None:
            raise ArgumentError("A phase that never ends has no reset. Give it a finite duration.")
        super().__init__(checked, length, _as_reset(reset, checked.n_states))

    def __repr__(self) -> str:
        reset = "" if self.reset is None else ", with a reset"
        return f"<Phase: {self.duration:g} long, {self.system.n_states} states{reset}>"


class Schedule(BaseSchedule):
    """Phases that follow one another from time 0. It goes wherever a system goes.

    Each phase ends at the exact sum of the durations so far. At that instant its reset has been
    applied, and the next phase holds.

    Parameters
    ----------
    phases : list of Phase
        Their systems have the same numbers of states, inputs and outputs, and the same dt.
    repeat : bool
        Whether to start again after the last phase, for ever.

    Examples
    --------
    >>> sawtooth = ur.Schedule([ur.Phase(ur.LinearSystem([[0]], offset=[1]), 2, [[0]])], True)
    >>> ur.reach(sawtooth, [0], horizon=4, steps=4).support([1]).round(9) + 0
    array([0., 1., 0., 1., 0.])
    """

    def __init__(self, phases: Iterable[Phase], repeat: bool = False) -> None:
        given = _listed([phases] if isinstance(phases, Phase) else phases, "phases")
        if not isinstance(repeat, bool | np.bool_):
            raise ArgumentTypeError(
                f"repeat must be True or False; got {repeat!r}. The horizon says how often."
            )
        for k, phase in enumerate(given):
            if not isinstance(phase, Phase):
                raise ArgumentTypeError(
                    f"phases[{k}] must be a Phase(system, duration); got {type(phase).__name__}."
                )
            _require_alike(phase.system, given[0].system, f"phases[{k}] (phase {k})")
            if phase.duration == math.inf and (repeat or k + 1 < len(given)):
                raise ArgumentError(
                    f"phases[{k}] (phase {k}) never ends, so nothing can follow it. Give it a "
                    "finite duration."
                )
        super().__init__(given, bool(repeat))

    @classmethod
    def from_matrices(cls, As: Any, Bs: Any = None, offsets: Any = None, dt: float = 1) -> Schedule:
        """Return the system x[k+1] = As[k] x[k] + Bs[k] u[k] + offsets[k], with samples dt apart.

        Bs[k] is the identity by default, and offsets[k] zero.

        Examples
        --------
        >>> doubling_then_tripling = ur.Schedule.from_matrices([[[2]], [[3]]])
        >>> ur.reach(doubling_then_tripling, [1], horizon=2).support([1]).round(9)
        array([1., 2., 6.])
        """
        step, matrices, phases = as_number(dt, "dt"), _listed(As, "As"), []
        columns = [
            [None] * len(matrices) if given is None else _listed(given, name, len(matrices))
            for given, name in ((Bs, "Bs"), (offsets, "offsets"))
        ]
        for k, (A, B, offset) in enumerate(zip(matrices, *columns, strict=True)):
            with _naming(f"As[{k}], Bs[{k}] and offsets[{k}] (phase {k})"):
                phases.append(Phase(LinearSystem(A, B, offset=offset, dt=step), step))
        return cls(phases)

    @property
    def phases(self) -> tuple[Any, ...]:
        """The phases, each with its `system`, `duration` and `reset`, which is (R, r) or None.

        Examples
        --------
        >>> ur.Schedule([ur.Phase([[-1]], 2)]).phases[0].duration
        2.0
        """
        return self._phases

    @property
    def repeat(self) -> bool:
        """Whether the first phase follows the last.

        Examples
        --------
        >>> ur.Schedule([ur.Phase([[-1]], 2)]).repeat
        False
        """
        return self._repeat

    @property
    def duration(self) -> float:
        """The time that the phases take once: the period, if they repeat.

        Examples
        --------
        >>> ur.Schedule([ur.Phase([[-1]], 0.1)] * 10).duration
        1.0
        """
        return float(self._ends[-1])

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (self._phases, self._repeat)

    def __repr__(self) -> str:
        span = f"repeated every {self.duration:g}" if self._repeat else f"{self.duration:g} long"
        states = self._phases[0].system.n_states
        return f"<Schedule: {len(self._phases)} phases, {span}, {states} states>"


class InputSchedule(InputSets):
    """Input sets that follow one another. It goes wherever U goes.

    Parameters
    ----------
    times : array_like
        Increasing, from 0. sets[j] holds from times[j] up to times[j + 1], which is left out. With
        as many times as sets, the last set holds for ever.
    sets : list of sets or points

    Examples
    --------
    >>> U = ur.InputSchedule([0, 1], [[0], ur.Zonotope.from_box([-1], [2])])
    >>> ur.reach([[0]], [0], U, horizon=3, steps=3).support([1]).round(9) + 0
    array([0., 0., 2., 4.])
    """

    @guarded
    def __init__(self, times: Any, sets: Any) -> None:
        given, instants = _listed(sets, "sets"), as_limits(times, "times")
        if len(instants) not in (len(given), len(given) + 1):
            raise ArgumentError(
                f"times needs a start for each of the {len(given)} sets, and may add the end of "
                f"the last; it has {len(instants)} entries."
            )
        if instants[0] != 0:
            raise ArgumentError(f"times must start at 0, and starts at {instants[0]:g}.")
        if not (rising := np.diff(instants) > 0).all() or instants[len(given) - 1] == math.inf:
            j = int(rising.argmin()) + 1 if not rising.all() else len(given) - 1
            raise ArgumentError(f"times must increase, and be finite; times[{j}] does not.")
        for t in instants[1 : len(given)]:
            as_duration(float(t), "times")
        regions: list[Region] = []
        self.adapter, known = None, {}
        for j, item in enumerate(given):
            if id(item) not in known:
                dim = regions[0].dim if regions else None
                region, adapter = as_region(item, f"sets[{j}]", dim)
                known[id(item)] = region, as_rounded(region, f"sets[{j}]")
                self.adapter = self.adapter or adapter
            regions.append(known[id(item)][0])
        self._times, self._sets = frozen(instants), tuple(regions)
        self.starts = tuple(instants[: len(given)].tolist())
        self.end = float(instants[-1]) if len(instants) > len(given) else math.inf
        self.converted = tuple(known[id(item)][1] for item in given)

    @property
    def times(self) -> Array:
        """The times, read-only.

        Examples
        --------
        >>> ur.InputSchedule([0, 1], [[3], [4]]).times
        array([0., 1.])
        """
        times: Array = self._times
        return times

    @property
    def sets(self) -> tuple[Any, ...]:
        """The sets, in this package's types.

        Examples
        --------
        >>> ur.InputSchedule([0, 1], [[3], [4]]).sets[1].center
        array([4.])
        """
        return self._sets

    def __repr__(self) -> str:
        until = "for ever" if self.end == math.inf else f"until t = {self.end:g}"
        return f"<InputSchedule: {len(self._sets)} sets of dimension {self._sets[0].dim}, {until}>"


def _listed(items: Any, name: str, count: int | None = None) -> list[Any]:
    if not isinstance(items, Iterable) or isinstance(items, str) or getattr(items, "ndim", 1) == 0:
        raise ArgumentTypeError(f"{name} must be a list; got {type(items).__name__}.")
    found = [item for _, item in zip(range(limits.PHASES + 1), items, strict=False)]
    limits.require(f"Entries in {name}", len(found), limits.PHASES, _FEWER)
    if not found:
        raise ArgumentError(f"{name} is empty. Give at least one.")
    if count not in (None, len(found)):
        raise ArgumentError(
            f"{name} needs an entry for each of the {count} matrices in As; it has {len(found)}."
        )
    return found


def _as_reset(reset: Any, n: int) -> tuple[Array, Array] | None:
    if reset is None:
        return None
    first = reset[0] if isinstance(reset, tuple | list) and len(reset) == 2 else None
    rows = isinstance(first, list | tuple) and len(first) and np.ndim(first[0]) > 0
    pair = getattr(first, "ndim", 0) == 2 or rows or (n == 1 and first is not None)
    R = frozen(dense(as_matrix(reset[0] if pair else reset, "reset")))
    if R.shape != (n, n):
        raise ArgumentError(
            f"reset must be a {n} by {n} matrix R, or a pair (R, r); R has shape {R.shape}."
        )
    return R, as_vector(reset[1] if pair else np.zeros(n), "r in reset=(R, r)", n)


def _require_alike(system: LinearSystem, first: LinearSystem, name: str) -> None:
    if system.dt != first.dt:
        own, other = (
            "in continuous time" if S.dt is None else f"in discrete time with dt = {S.dt!r}"
            for S in (system, first)
        )
        raise ArgumentError(
            f"{name} is {own}, and phase 0 is {other}. Use one time base. For a sampled "
            "controller on a continuous plant, give continuous phases with a reset."
        )
    sizes = [(S.n_states, S.n_inputs, 0 if S.C is None else S.C.shape[0]) for S in (system, first)]
    for word, own_size, size in zip(("states", "inputs", "outputs"), *sizes, strict=True):
        if own_size != size:
            raise ArgumentError(
                f"{name} has {own_size} {word}, and phase 0 has {size}. Pad its matrices with "
                "zeros, so that all phases have one size."
            )


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except UnderreachError as error:
        raise type(error)(f"{name}: {error}") from None
