"""A system and its inputs over time, after their arguments have been checked."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks.arguments import SAME_TIME, Array, Matrix
from underreach_plugin.dynamics.member import Member
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.system import LinearSystem


@dataclass(frozen=True, eq=False, repr=False)
class BasePhase:
    """A system that holds for a while. When it ends, the `reset` (R, r) turns x into R x + r."""

    system: LinearSystem
    duration: float
    reset: tuple[Array, Array] | None

    @property
    def length(self) -> Fraction | None:
        """The exact duration, in samples for discrete time; None if it never ends."""
        if self.duration == math.inf:
            return None
        dt = self.system.dt
        return Fraction(self.duration if dt is None else round(self.duration / dt))


class BaseSchedule:
    """Phases that follow one another, once or for ever. Their systems agree in size and in dt.

    `Schedule` adds the checks of a caller's arguments, as `Phase` does to `BasePhase`.
    """

    def __init__(self, phases: Sequence[BasePhase], repeat: bool) -> None:
        self._phases, self._repeat = tuple(phases), repeat

    @cached_property
    def _ends(self) -> Array:
        """The time at which each phase first ends, rounded once or twice."""
        lengths = itertools.takewhile(bool, (phase.length for phase in self._phases))
        ends = [float(end) for end in itertools.accumulate(filter(None, lengths))]
        unit = self._phases[0].system.dt or 1.0
        return unit * np.array(ends + [math.inf] * (len(self._phases) - len(ends)))

    @cached_property
    def _kinds(self) -> tuple[list[int], list[int]]:
        """For each phase, the first one with the same system, and the first with the same reset."""
        systems: dict[object, int] = {}
        resets: dict[object, int] = {}
        for_systems, for_resets = [], []
        for k, phase in enumerate(self._phases):
            S = phase.system
            D = S.D if S.D is not None and S.D.any() else None
            p = S.parameters if isinstance(S, Member) else None
            key = tuple(map(_key, (S.A, S.E, S._B, S.C, D, S.offset, p)))
            for_systems.append(systems.setdefault(key, k))
            for_resets.append(resets.setdefault(tuple(map(_key, phase.reset or ())), k))
        return for_systems, for_resets


def _key(matrix: Matrix | None) -> object:
    return matrix.tobytes() if isinstance(matrix, np.ndarray) else id(matrix)


def phases_at(schedule: BaseSchedule, times: Array) -> NDArray[np.intp]:
    """Return the kind of system in force at each time; at a switch, the new one."""
    ends, times = schedule._ends, times * (1 + SAME_TIME)
    found = np.searchsorted(ends, times % ends[-1] if schedule._repeat else times, side="right")
    return np.array(schedule._kinds[0])[np.minimum(found, len(ends) - 1)]


@dataclass(frozen=True, eq=False)
class Timeline:
    """The phases of a problem, and the input set that holds from each of the `input_times` on.

    Attributes
    ----------
    schedule : BaseSchedule
        The caller's `Schedule`, or one phase that never ends.
    input_sets : tuple of Rounded
        Empty for no input.
    """

    schedule: BaseSchedule
    input_times: tuple[float, ...]
    input_sets: tuple[Rounded, ...]

    @property
    def phases(self) -> tuple[BasePhase, ...]:
        """The phases, in order."""
        return self.schedule._phases

    @property
    def repeat(self) -> bool:
        """Whether the first phase follows the last."""
        return self.schedule._repeat

    @property
    def ends(self) -> Array:
        """The time at which each phase first ends, rounded."""
        return self.schedule._ends

    @property
    def kinds(self) -> tuple[list[int], list[int]]:
        """For each phase, the first one with the same system, and the first with the same reset."""
        return self.schedule._kinds

    @cached_property
    def systems(self) -> dict[int, LinearSystem]:
        """The different systems, by the first phase that has each."""
        return {k: self.phases[k].system for k in dict.fromkeys(self.kinds[0])}

    def inputs(self, j: int) -> Rounded | None:
        """Return input set j."""
        return self.input_sets[j] if self.input_sets else None

    def with_inputs(self, change: Callable[[Rounded], Rounded]) -> Timeline:
        """Return the timeline with each input set changed."""
        changed = {S: change(S) for S in dict.fromkeys(self.input_sets)}
        return replace(self, input_sets=tuple(changed[S] for S in self.input_sets))

    def changes_by(self, horizon: float) -> bool:
        """Tell whether anything changes up to this time, or within rounding after it."""
        last = horizon * (1 + 2 * SAME_TIME)
        if len(self.input_times) > 1 and self.input_times[1] <= last:
            return True
        passed = int(np.searchsorted(self.ends, last, side="right"))
        resets = any(phase.reset is not None for phase in self.phases[:passed])
        return resets or any(self.kinds[0][: passed + 1])
