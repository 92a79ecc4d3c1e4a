"""A search for the parameters that make an output large. It is plain floating point: a guess.

The costate l is the output's row, taken back in time. Along the worst run, the output changes with
parameter i at the rate l T_i (x, u). Constant parameters climb the integral of that, and varying
ones follow its sign (Pontryagin).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from underreach_plugin.checks.arguments import Array, dense
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.dynamics.forms import mass_of
from underreach_plugin.parameters.family import Parameters
from underreach_plugin.problem import Problem
from underreach_plugin.propagation.grid import march
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.timeline import BasePhase, BaseSchedule, Timeline

MOST_SAMPLES = 4096
"""In discrete time there is no search beyond so many samples."""

_ROUNDS = 30

_SWITCHING = 2e7
"""Parameters switch only if the members of a schedule, times the states cubed, are at most this."""


@dataclass(frozen=True)
class Guess:
    """The parameters, with a row for each step if they vary, and the output that they give."""

    value: float
    p: Array


class Ascent:
    """The largest row.x from the time `start` to the horizon."""

    def __init__(self, family: Parameters, problem: Problem, row: Array, start: float) -> None:
        self._family, self._problem, self._row, S = family, problem, row, family.nominal
        n, E = S.n_states, mass_of(S)
        self._inverse = np.eye(n) if E is None else np.linalg.inv(dense(E))
        self._given = np.c_[dense(S.A), dense(S.B), S.offset]
        self._U = problem.inputs or Rounded.point_at(np.zeros(S.n_inputs))
        turns = (
            np.abs(np.linalg.eigvals(self._inverse @ self._given[:, :n]).imag).max()
            * problem.horizon
        )
        self._steps = problem.steps if problem.discrete else int(np.clip(8 * turns, 128, 1024))
        self._h = problem.horizon / self._steps
        self._first = min(math.ceil(start / self._h - 1e-9), self._steps)

    def _step(self, p: Array) -> Array:
        """Return Phi, Gamma and the drift, side by side."""
        checkpoint()
        M = self._given.copy()
        M[:, :-1] += (p @ self._family.terms).reshape(self._family.shape)
        M, (n, width) = self._inverse @ M, M.shape
        return (
            M
            if self._problem.discrete
            else scipy.linalg.expm(np.pad(M * self._h, ((0, width - n), (0, 0))))[:n]
        )

    def _run(self, maps: Sequence[Array]) -> tuple[float, Array, Array]:
        """Return the most at the end of these steps, and for each step its costate and (x, u)."""
        n, rows = len(self._row), [self._row]
        for M in reversed(maps):
            rows.append(rows[-1] @ M[:, :n])
        costates = np.array(rows[::-1])
        gains = np.array([row @ M[:, n:-1] for row, M in zip(costates[1:], maps, strict=True)])
        gains = gains.reshape(len(maps), len(self._U.center))
        inputs = self._U.extreme(
            0 * gains + gains.sum(axis=0) if self._problem.constant_inputs else gains
        )
        states = [self._problem.initial.extreme(costates[0])]
        for M, u in zip(maps, np.c_[inputs, np.ones(len(maps))], strict=True):
            states.append(M[:, :n] @ states[-1] + M[:, n:] @ u)
        x, value = np.array(states), float(self._row @ states[-1])
        if self._problem.discrete:
            return value, costates[1:] @ self._inverse, np.c_[x[:-1], inputs]
        return (
            value,
            (costates[1:] + costates[:-1]) @ self._inverse * (self._h / 2),
            np.c_[(x[1:] + x[:-1]) / 2, inputs],
        )

    def _best_end(self, M: Array) -> int:
        n, X, U = len(self._row), self._problem.initial, self._U
        rows = march(self._row, M[:, :n], self._steps)
        gains = np.r_[np.zeros((1, M.shape[1] - n)), rows[:-1] @ M[:, n:]]
        gains = gains.cumsum(axis=0) if self._problem.constant_inputs else gains
        forced = gains @ np.r_[U.center, 1.0] + U.body.spread(gains[:, :-1] @ dense(U.generators))
        free = rows @ X.center + X.body.spread(rows @ dense(X.generators))
        values = free + (forced if self._problem.constant_inputs else forced.cumsum())
        return self._first + int(np.nan_to_num(values[self._first :], nan=-np.inf).argmax())

    def _slope(self, p: Array) -> tuple[float, Array]:
        M = self._step(p)
        value, costates, signals = self._run([M] * self._best_end(M))
        slope = self._family.terms @ (costates.T @ signals).ravel()
        return (value, slope) if np.isfinite(value + slope.sum()) else (-math.inf, 0 * p)

    def climb(self, start: Array) -> Guess:
        """Find the nearest summit in constant parameters."""
        most = self._family.limits
        value, slope = self._slope(start := start.clip(-most, most))
        if not (unit := float(np.abs(slope).max())):
            return Guess(value, start)

        def cost(p: Array) -> tuple[float, Array]:
            found, rate = self._slope(p)
            return (value - found) / unit, -rate / unit

        options = {"maxfun": _ROUNDS, "maxls": 6, "ftol": 1e-7}
        found = scipy.optimize.minimize(
            cost, start, jac=True, bounds=np.c_[-most, most], method="L-BFGS-B", options=options
        )
        return (
            Guess(value - found.fun * unit, found.x.clip(-most, most))
            if found.fun < 0
            else Guess(value, start)
        )

    def best(self) -> Guess:
        """Climb from the centre and from the best corners; then let the parameters switch."""
        most, rng = self._family.limits, np.random.default_rng(0)
        corners = np.unique(rng.choice([-1.0, 1.0], (12, len(most))), axis=0) * most
        starts = [0 * most, *sorted(corners, key=lambda p: -self._slope(p)[0])[:2]]
        return self.switching(max(map(self.climb, starts), key=lambda guess: guess.value))

    def switching(self, found: Guess) -> Guess:
        """Improve on constant parameters by letting them switch, if they may."""
        members = min(2 ** len(found.p), self._steps)
        if not self._family.varying or members * len(self._row) ** 3 > _SWITCHING:
            return found
        ends = {self._best_end(self._step(found.p)), self._steps} - {0}
        return max(
            found, *(self._switched(found.p, end) for end in ends), key=lambda guess: guess.value
        )

    def _switched(self, p: Array, end: int) -> Guess:
        """Turn the steps that promise the most, and fewer of them until that gains."""
        known: dict[bytes, Array] = {}

        def run(P: Array) -> tuple[float, Array, Array]:
            for key, row in {row.tobytes(): row for row in P}.items():
                known[key] = known[key] if key in known else self._step(row)
            return self._run([known[row.tobytes()] for row in P])

        P, count = np.tile(p, (end, 1)), end
        value, costates, signals = run(P)
        for _ in range(_ROUNDS):
            rates = self._rates(costates, signals)
            wanted, tried = np.where(rates < 0, -1.0, 1.0) * self._family.limits, P.copy()
            promise = ((wanted - P) * rates).sum(axis=1)
            if not (count := min(count, int((promise > 1e-6 * np.abs(rates).sum() / end).sum()))):
                break
            turned = np.argsort(-promise)[:count]
            tried[turned] = wanted[turned]
            if (found := run(tried))[0] > value:
                P, (value, costates, signals), count = tried, found, 2 * count
            else:
                count //= 2
        return Guess(value, P)

    def _rates(self, costates: Array, signals: Array) -> Array:
        """Return l T_i (x, u) for each step and parameter, from 64 steps at a time."""
        terms, found = self._family.terms, []
        for first in range(0, len(costates), 64):
            pairs = costates[first : first + 64, :, None] * signals[first : first + 64, None]
            found.append(terms @ pairs.reshape(len(pairs), -1).T)
        return np.hstack(found).T

    def system(self, guess: Guess) -> LinearSystem | BaseSchedule:
        """Return the system or the schedule of a guess. It switches at times that are doubles."""
        if guess.p.ndim == 1:
            return self._family.member(guess.p)
        starts = np.r_[0, 1 + np.flatnonzero(np.diff(guess.p, axis=0).any(axis=1))]
        mantissa, exponent = math.frexp(self._h)
        h = self._problem.system.dt or math.ldexp(round(mantissa * 2**30), exponent - 30)
        lengths = [*(np.diff(starts) * h).tolist(), math.inf]
        members = (self._family.member(guess.p[k]) for k in starts)
        return BaseSchedule(
            [BasePhase(S, length, None) for S, length in zip(members, lengths, strict=True)], False
        )


def with_system(problem: Problem, system: LinearSystem | BaseSchedule) -> Problem:
    """Pose a problem for what `Ascent.system` returns."""
    if not isinstance(system, BaseSchedule):
        return replace(problem, system=system)
    timeline = Timeline(system, (0.0,), () if problem.inputs is None else (problem.inputs,))
    changes = timeline.changes_by(problem.horizon)
    return replace(
        problem, system=timeline.phases[0].system, timeline=timeline if changes else None
    )
