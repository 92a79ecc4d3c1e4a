"""A reachability problem, after its arguments have been checked."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from underreach_plugin.checks.arguments import Array
from underreach_plugin.errors import NumericalError
from underreach_plugin.sets.polytope import Polytope
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.sets.sums import as_public
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.timeline import Timeline

Kind = Literal["inner", "outer"]


@dataclass(frozen=True, eq=False)
class Problem:
    """What a reach method is asked to solve.

    Attributes
    ----------
    system : LinearSystem
    horizon : float
    steps : int
        The sets are wanted at t_i = i horizon / steps.
    constant_inputs : bool
        Whether the input is unknown but fixed.
    backward : bool
        Whether time runs backward from `X0`, which is then the target.
    kind : {"inner", "outer"}
        The kind of the method.
    tolerance : float or None
        The distance to the true set that the caller asked for.
    progress : bool
    capped_steps : bool
        Whether the caller gave no steps, and the default is fewer than the norm of A asks for.
    timeline
        None, unless the method lists the feature "schedules". Then `system` and `U` are those at
        time 0, `timeline.phases` has the phases, and `input_schedule` the input sets.
    disturbance, constraints
        None for every registered method. Only `reach_backward` and `steer` themselves read them.
    initial, inputs
        X0 and U with the rounding of their conversion. `X0` and `U` are simpler to use.

    Examples
    --------
    `reach` makes the problem and passes it to the method, which may use it like this:

    >>> def drift(problem):
    ...     # x' = offset, with no input; a real method would also bound its rounding.
    ...     return [problem.X0 + t * problem.system.offset for t in problem.times]
    """

    system: LinearSystem
    initial: Rounded
    inputs: Rounded | None
    horizon: float
    steps: int
    constant_inputs: bool = False
    backward: bool = False
    kind: Kind = "inner"
    tolerance: float | None = None
    progress: bool = False
    capped_steps: bool = False
    timeline: Timeline | None = None
    disturbance: Rounded | None = None
    constraints: Polytope | None = None

    @property
    def X0(self) -> Any:
        """The initial set; where converting it rounds, on the safe side for the method's kind.

        It is a `Zonotope`, unless the method lists the feature "ellipsoids" or "polytopes".

        Examples
        --------
        >>> def first_set(problem):
        ...     return problem.X0
        """
        return self.on_safe_side(self.initial, "X0")

    @property
    def U(self) -> Any:
        """The input set, in the same way, or None for no input.

        Examples
        --------
        >>> def has_input(problem):
        ...     return problem.U is not None
        """
        return None if self.inputs is None else self.on_safe_side(self.inputs, "U")

    @property
    def input_schedule(self) -> list[tuple[float, Any]]:
        """Each input set, like `U`, with the time from which it holds.

        Examples
        --------
        >>> def last_switch(problem):
        ...     return max((time for time, _ in problem.input_schedule), default=0.0)
        """
        if self.timeline is None:
            return [] if self.inputs is None else [(0.0, self.U)]
        pairs = zip(self.timeline.input_times, self.timeline.input_sets, strict=False)
        return [(time, self.on_safe_side(S, "U")) for time, S in pairs]

    @property
    def discrete(self) -> bool:
        """Whether the system is in discrete time.

        Examples
        --------
        >>> def sampling_time(problem):
        ...     return problem.system.dt if problem.discrete else None
        """
        return self.system.dt is not None

    @property
    def time_step(self) -> Fraction:
        """The exact length of a step, as a fraction.

        Examples
        --------
        >>> def euler_matrix(problem):
        ...     A = problem.system.A
        ...     return np.eye(len(A)) + float(problem.time_step) * A
        """
        return Fraction(self.horizon) / self.steps

    @property
    def times(self) -> Array:
        """The times t_i, rounded; the last is the horizon.

        Examples
        --------
        >>> def decay(problem):
        ...     return np.exp(-problem.times)
        """
        times = np.arange(self.steps + 1) * self.horizon / self.steps
        times[-1] = self.horizon
        return times

    def on_safe_side(self, rounded: Rounded, name: str) -> Any:
        """Return a set inside the exact set for an inner method, and around it otherwise.

        Examples
        --------
        >>> def first_set(problem):
        ...     return problem.on_safe_side(problem.initial, "X0")
        """
        if self.kind == "outer":
            return as_public(rounded.inflated())
        inner = rounded.deflated()
        if inner.error.any():
            raise NumericalError(
                f"{name} is not full-dimensional, or thinner than its rounding, so no set of "
                'doubles is proven to lie in it. Use method="under", which reports that as slack.'
            )
        return as_public(inner)
