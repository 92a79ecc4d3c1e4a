"""A run of a system under held inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import SAME_TIME, Array, as_vector, frozen
from underreach_plugin.checks.runtime import guarded, require_finite, sp
from underreach_plugin.dynamics.forms import explicit
from underreach_plugin.dynamics.member import Member
from underreach_plugin.errors import ArgumentError
from underreach_plugin.numerics.sampling import Indices, flowed
from underreach_plugin.pencils.motion import states_at
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.timeline import BaseSchedule, phases_at


class Trajectory:
    """An initial state and inputs that are held between given times.

    `verify`, `peak`, `steer` and `Tube.witness` return these. What they prove concerns `x0`,
    `times` and `inputs`; `states` is a floating-point simulation of them. On a schedule,
    every switch is among the `times`, and the state there is the one after any reset.

    Attributes
    ----------
    x0 : ndarray, (n,)
        The state at times[0].
    times : ndarray, (k + 1,)
    inputs : ndarray, (k, m)
        Row j is held on [times[j], times[j + 1]). After `resampled`, it is the input at times[j].
    final_input : ndarray, (m,)
        The input at the last instant, which matters only to outputs with a feedthrough D.

    Examples
    --------
    >>> tube = ur.reach([[0.0]], [0], ur.Zonotope.from_box([-1], [1]), horizon=2, steps=2)
    >>> run = tube.witness([1.5], 2)
    >>> run.times
    array([0., 1., 2.])
    >>> run.states[-1].round(6)
    array([1.5])
    """

    def __init__(
        self,
        system: LinearSystem,
        x0: Array,
        times: Array,
        inputs: Array,
        final_input: Array,
        states: Array | Callable[[], Array],
        backward: bool = False,
        origin: Origin | None = None,
        schedule: BaseSchedule | None = None,
    ) -> None:
        self._system, self._schedule = system, schedule
        self.x0: Array = frozen(x0)
        self.times: Array = frozen(times)
        self.inputs: Array = frozen(inputs)
        self.final_input: Array = frozen(final_input)
        self._states = states
        self._backward = backward  # whether the states were simulated from the last to the first
        self._origin = origin

    @property
    @guarded
    def states(self) -> Array:
        """The state at each time, (k + 1, n). It is computed on first use.

        Examples
        --------
        >>> ur.reach([[-1.0]], [1], horizon=1, steps=1).witness([np.exp(-1)], 1).states.round(3)
        array([[1.   ],
               [0.368]])
        """
        states = self._states
        if callable(states):
            states = self._states = states()
        checked: Array = frozen(states)
        return checked

    @property
    def names(self) -> tuple[str, ...] | None:
        """The name of each column of `states`, or None if the system has no such names.

        Examples
        --------
        >>> system = ur.LinearSystem([[0.0]], states=["level"])
        >>> ur.reach(system, [1], horizon=1).witness([1], -1).names
        ('level',)
        """
        return self._system.outputs if origin_of(self).outputs else self._system.states

    @property
    def parameters(self) -> Array | None:
        """The parameters p of an `UncertainSystem` for which this is a run, and otherwise None.

        Constant ones are a vector. Varying ones have a row for each row of `inputs`.

        Examples
        --------
        >>> system = ur.UncertainSystem([[-1.0]], A=[[[0.5]]])
        >>> ur.peak(system, [1], horizon=1, direction=[1], during=(1, 1)).trajectory.parameters
        array([1.])
        """
        if not isinstance(first := self._system, Member):
            return None
        if not first.varying:
            return first.parameters
        rows = np.empty((len(self.inputs), len(first.parameters)))
        for system, at in self._systems_at(self.times[:-1]):
            assert isinstance(system, Member)
            rows[at] = system.parameters
        held: Array = frozen(rows)
        return held

    @guarded
    def outputs(self) -> Trajectory:
        """Return this run with y = Cx + Du in place of the states, to plot over `Tube.outputs`.

        Returns
        -------
        Trajectory
            Its `states` and `x0` hold the outputs.

        Examples
        --------
        >>> system = ur.LinearSystem([[0.0]], C=[[3.0]])
        >>> ur.reach(system, [1], horizon=1, steps=1).witness([1], 1).outputs().states
        array([[3.],
               [3.]])
        """
        origin = origin_of(self)
        if origin.outputs:
            raise ArgumentError("This trajectory holds the outputs already. Read its .states.")
        if self._system.C is None:
            raise ArgumentError("The system has no output matrix C. Pass C to LinearSystem.")
        inputs = np.vstack([self.inputs, self.final_input])
        y = origin.run._outputs_of(self.states, inputs, self.times)
        return _shown(Origin(origin.run, outputs=True), self.times, inputs, y)

    @guarded
    def resampled(self, times: Any) -> Trajectory:
        """Return the same run with its states, or outputs, at other times.

        The states follow the true inputs, wherever those switch; nothing is interpolated.

        Parameters
        ----------
        times : array_like
            Sorted times within the run. In discrete time, they must be sample times.

        Returns
        -------
        Trajectory
            Its `x0` is the state at times[0], and its `inputs` and `final_input` are the inputs in
            force at `times`. The input may switch between two of those, so give a simulator the
            original run. The result remembers that run, and can be resampled anywhere within it.

        Examples
        --------
        >>> run = ur.reach([[-1.0]], [1], horizon=1, steps=1).witness([np.exp(-1)], 1)
        >>> run.resampled([0, 0.5, 1]).states[:, 0].round(4)
        array([1.    , 0.6065, 0.3679])
        """
        origin = origin_of(self)
        run, asked = origin.run, as_vector(times, "times")
        width = len(self.x0)
        what = f"Entries in {len(asked):,} samples of {width:,} values"
        limits.require(what, len(asked) * width, limits.ENTRIES, "Use fewer times, or outputs().")
        nodes, moments = run._clock(asked)
        pieces = np.searchsorted(nodes, moments, side="right") - 1
        inputs = np.vstack([run.inputs, run.final_input])[pieces]
        values = np.empty((len(asked), width))
        for rows, states in run._states_at(nodes, moments, pieces):
            if origin.outputs:
                states = run._outputs_of(states, inputs[rows], asked[rows])
            values[rows] = states
        require_finite(values)
        return _shown(origin, asked, inputs, values)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.x0, self.times, self.inputs, self.final_input, self._states
        return Trajectory, (self._system, *parts, self._backward, self._origin, self._schedule)

    def __repr__(self) -> str:
        origin = origin_of(self)
        inputs = origin.run.inputs
        switches = int(np.diff(inputs, axis=0).any(axis=1).sum())
        return (
            f"<Trajectory: {len(self.x0)} {'outputs' if origin.outputs else 'states'}, from t = "
            f"{self.times[0]:.6g} to {self.times[-1]:.6g}, {len(inputs)} held inputs, "
            f"{switches} switches>"
        )

    def _systems_at(self, times: Array) -> Iterator[tuple[LinearSystem, Indices]]:
        """Yield each system that holds at some of these times, with their indices."""
        if self._schedule is None:
            yield self._system, np.arange(len(times))
            return
        phases = phases_at(self._schedule, times)
        order = np.argsort(phases, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(phases[order])) + 1) * bool(len(times)):
            yield self._schedule._phases[phases[rows[0]]].system, rows

    def _outputs_of(self, states: Array, inputs: Array, times: Array) -> Array:
        assert self._system.C is not None
        y = np.empty((len(times), self._system.C.shape[0]))
        for system, rows in self._systems_at(times):
            assert system.C is not None
            assert system.D is not None
            y[rows] = (system.C @ states[rows].T).T + inputs[rows] @ system.D.T
        return y

    def _clock(self, asked: Array) -> tuple[Array, Array]:
        """Check times, and return the run's own and these: in discrete time, as sample numbers."""
        first, last, dt = float(self.times[0]), float(self.times[-1]), self._system.dt
        if (np.diff(asked) < 0).any():
            raise ArgumentError("times must be in increasing order. Pass np.sort(times).")
        if (stray := np.abs(asked - asked.clip(first, last)) > SAME_TIME * last).any():
            count = " For that many samples, pass np.linspace(0, run.times[-1], count)."
            raise ArgumentError(
                f"times must lie within the run, from {first!r} to {last!r}; got "
                f"{float(asked[stray][0])!r}.{count if len(asked) == 1 else ''}"
            )
        if dt is None:
            moments = asked.clip(first, last)
            if self._schedule is not None:  # a time that is a switch but for rounding means it
                after = self.times[np.searchsorted(self.times, moments)]
                moments = np.where(after <= moments * (1 + SAME_TIME), after, moments)
            return self.times, moments
        samples = np.rint(asked / dt)
        # Both the run's last time and the one asked for may be off a multiple of dt by SAME_TIME.
        if (stray := np.abs(asked - samples * dt) > 2 * SAME_TIME * last).any():
            raise ArgumentError(
                f"times must be multiples of dt = {dt:g}, since a discrete-time system has no "
                f"state between its samples; got {float(asked[stray][0])!r}."
            )
        return np.rint(self.times / dt), samples

    def _states_at(
        self, nodes: Array, moments: Array, pieces: Indices
    ) -> Iterator[tuple[Indices, Array]]:
        """Yield the states in blocks. Each comes from a known one, as the run was simulated.

        Going against that direction would blow up the rounding in the modes that had decayed.
        """
        known = moments == nodes[pieces]
        yield np.flatnonzero(known), self.states[pieces[known]]
        if known.all():
            return
        unknown = np.flatnonzero(~known)
        if self._schedule is None and not (self._backward and len(self.x0) <= limits.DENSE_STATES):
            limits.require_set(len(self.x0), len(unknown))
            found = states_at(self._system, self.x0, self.times, self.inputs, moments[unknown])
            if found is not None:
                yield unknown, found
                return
        for system, rows in self._systems_at(self.times[pieces[unknown]]):
            yield from self._flowed(system, nodes, moments, pieces, unknown[rows])

    def _flowed(
        self, system: LinearSystem, nodes: Array, moments: Array, pieces: Indices, rest: Indices
    ) -> Iterator[tuple[Indices, Array]]:
        system, pieces, moments = explicit(system), pieces[rest], moments[rest]
        A, B = system.A, system.B
        if system.dt is not None:
            piece = -1
            for row, own, moment in zip(rest, pieces, moments, strict=True):
                if own != piece:
                    piece, state, now = own, self.states[own], nodes[own]
                for _ in range(int(moment - now)):
                    state = A @ state + B @ self.inputs[piece] + system.offset
                now = moment
                yield np.array([row]), state[None]
            return
        offset, inputs = system.offset[:, None], np.c_[self.inputs, np.ones(len(self.inputs))]
        B = np.c_[B, offset] if isinstance(B, np.ndarray) else sp.hstack([B, offset], format="csr")
        if self._backward:
            blocks = flowed(-A, -B, self.states[1:], inputs, pieces, nodes[pieces + 1] - moments)
        else:
            blocks = flowed(A, B, self.states[:-1], inputs, pieces, moments - nodes[pieces])
        for rows, states in blocks:
            yield rest[rows], states


@dataclass(frozen=True, eq=False)
class Origin:
    """What `outputs` and `resampled` started from.

    Attributes
    ----------
    run : Trajectory
        The run in the states, whose times include every switch. It has no origin of its own.
    outputs : bool
        Whether the outputs are shown in place of the states.
    """

    run: Trajectory
    outputs: bool = False


def origin_of(trajectory: Trajectory) -> Origin:
    """Return the run that a trajectory shows, which may be itself."""
    return trajectory._origin or Origin(trajectory)


def ends_a_phase(run: Trajectory, before: Array, times: Array) -> NDArray[np.bool_]:
    """Tell, for each pair of times, whether a phase of the run's schedule ends between the two."""
    if (schedule := run._schedule) is None:
        return np.zeros(len(times), dtype=bool)
    ends, both = schedule._ends, np.array([before, times]) * (1 + SAME_TIME)
    periods, within = np.divmod(both, ends[-1] if schedule._repeat else np.inf)
    first, second = periods * len(ends) + np.searchsorted(ends, within, side="right")
    return np.asarray(first != second)


def is_discrete(trajectory: Trajectory) -> bool:
    """Tell whether a trajectory has states at its sample times only."""
    return trajectory._system.dt is not None


def _shown(origin: Origin, times: Array, inputs: Array, values: Array) -> Trajectory:
    """Make the trajectory that has these inputs and values at the times, a row for each."""
    system, schedule = origin.run._system, origin.run._schedule
    parts = values[0], times, inputs[:-1], inputs[-1], values
    return Trajectory(system, *parts, origin=origin, schedule=schedule)
