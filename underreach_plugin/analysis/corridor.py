"""Steering within constraints on the state.

A sparse program keeps the states at the nodes of a fine grid within the constraints. Its inputs are
a guess, which `verify` then proves at all times. Where it finds none, its multipliers may prove
that there are none.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from underreach_plugin.analysis.goals import Solver
from underreach_plugin.analysis.verify import verify
from underreach_plugin.checks.arguments import Array, Matrix, dense
from underreach_plugin.checks.deadline import Deadline, checkpoint
from underreach_plugin.checks.runtime import require_finite, sp
from underreach_plugin.conversion.adapt import InputSets, Region
from underreach_plugin.numerics import lp
from underreach_plugin.numerics.rounding import Ball, power_of_two, row_sums, up
from underreach_plugin.problem import Problem
from underreach_plugin.robust.plant import Plant, Restated, Step, timeline_of
from underreach_plugin.sets import programs
from underreach_plugin.sets.body import Body
from underreach_plugin.sets.polytope import Polytope
from underreach_plugin.sets.rounded import Rounded, as_rounded
from underreach_plugin.sets.supports import top, upper_sum
from underreach_plugin.switching.carried import Carried, Move
from underreach_plugin.timing.route import Leg, route
from underreach_plugin.trajectory import Trajectory

_CURE = "Use fewer steps, or a smaller model."


@dataclass(frozen=True, eq=False)
class _Piece:
    """The way from one node to the next, under the input of a `slot`. A reset has none."""

    leg: Leg
    step: Step
    slot: int | None
    end: float


class Corridor:
    """The program for inputs that are held over `steps` steps, each with `parts` nodes."""

    def __init__(self, problem: Problem, target: Region, steps: int, parts: int) -> None:
        assert problem.constraints is not None
        self._problem, self._limits = replace(problem, steps=steps * parts), problem.constraints
        self._target = target if isinstance(target, Polytope) else as_rounded(target, "target")
        n, timeline = problem.system.n_states, timeline_of(problem)
        lp.require_size(steps * parts * n * (n + problem.system.n_inputs), _CURE)
        self._route = route(timeline, problem.horizon, steps * parts)
        plant = Plant(replace(self._problem, constraints=None), self._route)
        slots: dict[tuple[int, int, int], int] = {}  # the input may change at any switch
        self._pieces: list[_Piece] = []
        now, switches, before = Fraction(0), 0, None
        for i in range(steps * parts):
            checkpoint()
            for leg in (leg for leg in self._route.between(i) if leg.steps):
                now += leg.length * self._route.unit
                own = leg.phase, leg.inputs, leg.is_reset
                switches, before = switches + (own != before), own
                key = i // parts, switches, leg.inputs
                slot = slots.setdefault(key, len(slots)) if leg.length else None
                end = min(float(now) * (problem.system.dt or 1.0), problem.horizon)
                self._pieces.append(_Piece(leg, plant.step([leg]), slot, end))
        none = Rounded.point_at(np.zeros(problem.system.n_inputs))
        self._sets = [timeline.inputs(j) or none for _, _, j in slots]
        self._starts = np.cumsum([0, *(U.count for U in self._sets)]).tolist()
        self._body = Body.product(zip(self._starts, (U.body for U in self._sets), strict=False))
        self._scale = self._sizes()

    def _sizes(self) -> Array:
        """Guess a unit for each state, from x0, the target, and what the first inputs add."""
        sizes, moved = np.abs(self._problem.initial.center), self._problem.initial.columns[:, :0]
        for piece in self._pieces[: max(len(sizes), len(self._pieces) // 16)]:
            pushed = piece.step.Gamma.mid @ self._sets[piece.slot or 0].columns
            moved = np.c_[piece.step.Phi.mid @ moved, pushed, piece.step.added.center]
        if isinstance(self._target, Rounded):
            sizes = np.maximum(sizes, self._target.magnitude)
        require_finite(moved)
        return power_of_two(np.maximum(sizes, row_sums(moved)))

    def solve(self, deadline: Deadline, room: float | None = None) -> programs.Solution:
        """Keep the most room; or that share of it, with the least effort.

        The variables are the inputs' coefficients, the states, the target's, and the room.
        """
        p, n, count, T = self._starts[-1], len(self._scale), len(self._pieces), self._target
        k, last = T.count if isinstance(T, Rounded) else 0, p + n * (count - 1)
        width, unit = last + n + k + 1, self._scale
        H, h = self._scaled(self._limits)[:2]
        below = [(_placed(sp.kron(sp.identity(count), H), p, width, 1.0), np.tile(h, count))]
        equal, own = [self._dynamics(width)], None
        if isinstance(T, Polytope):
            H, h = self._scaled(T)[:2]
            below.append((_placed(H, last, width, 1.0), h))
        else:
            rows = np.c_[np.eye(n), -dense(T.generators) / unit[:, None]]
            equal.append((_placed(rows, last, width), T.center / unit))
            signs = np.kron([[1], [-1]], np.eye(k)[T.body.intervals(k)])
            below.append((_placed(signs, last + n, width, 1.0), np.ones(len(signs))))
            own = last + n, T.body, np.ones(k)
        most = np.r_[np.ones(p), np.full(width - p - 1, np.inf), 1.0]
        solver = Solver(deadline, self._body, None if room is None else self._effort(), room or 1.0)
        bounds = np.r_[-most[:-1], -np.inf], most
        return solver(bounds, 1.0, equal=_stacked(equal), below=_stacked(below), own=own)

    def _scaled(self, P: Polytope) -> tuple[Array, Array, Array]:
        """Return the rows and bounds for the scaled states, and what each was divided by."""
        sizes = power_of_two(row_sums(P.H * self._scale))
        return P.H * self._scale / sizes[:, None], P.h / sizes, sizes

    def _dynamics(self, width: int) -> tuple[Matrix, Array]:
        p, n, unit = self._starts[-1], len(self._scale), self._scale[:, None]
        rows, columns, values, ends = [], [], [], []
        for k, piece in enumerate(self._pieces):
            step = piece.step
            blocks, end = [(p + n * k, np.eye(n))], step.added.center
            if k:
                blocks.append((p + n * (k - 1), -step.Phi.mid * unit.T / unit))
            else:
                end = end + step.Phi.mid @ self._problem.initial.center
            if piece.slot is not None:
                pushed = step.Gamma.mid @ self._sets[piece.slot].columns
                blocks.append((self._starts[piece.slot], -pushed[:, 1:] / unit))
                end = end + pushed[:, 0]
            ends.append(end / self._scale)
            for first, block in blocks:
                i, j = np.nonzero(block)
                rows.append(i + n * k)
                columns.append(j + first)
                values.append(block[i, j])
        places, shape = (np.concatenate(rows), np.concatenate(columns)), (n * len(ends), width)
        return sp.csr_array((np.concatenate(values), places), shape=shape), np.concatenate(ends)

    def _effort(self) -> tuple[Matrix, Array]:
        """Return R and r such that |R xi + r|^2 is the integral of |u|^2, up to a factor."""
        lengths = np.zeros(len(self._sets))
        for piece in self._pieces:
            lengths[piece.slot or 0] += float(piece.leg.length * self._route.unit)
        size = max(float(U.magnitude.max()) for U in set(self._sets)) or 1.0
        weights = np.sqrt(lengths / lengths.max()) / size
        blocks = [w * U.columns for w, U in zip(weights, self._sets, strict=True)]
        R = sp.csr_array(sp.block_diag([block[:, 1:] for block in blocks]))
        return R, np.concatenate([block[:, 0] for block in blocks])

    def trajectory(self, solution: programs.Solution) -> Trajectory:
        """Build the run, with a time wherever its input or its system may change."""
        problem, xi = self._problem, solution.member
        most = {U: U.for_points().interior_limits() for U in set(self._sets)}
        held = [
            U.point(U.body.within(xi[first : first + U.count], most[U]))
            for U, first in zip(self._sets, self._starts, strict=False)
        ]
        x, times, inputs, before = problem.initial.center, [0.0], list[Array](), None
        states = [x]
        for piece in self._pieces:
            u, key = held[piece.slot or 0], (piece.slot, piece.leg.phase)
            x = piece.step.Phi.mid @ x + piece.step.Gamma.mid @ u + piece.step.added.center
            if piece.end > times[-1] and (key != before or problem.discrete):
                times.append(piece.end)
                inputs.append(u)
                states.append(x)
                before = key
            elif inputs:
                times[-1], states[-1] = piece.end, x
                before = before if key == before else None
        times[-1], schedule = (
            problem.horizon,
            problem.timeline.schedule if problem.timeline else None,
        )
        parts = states[0].copy(), np.array(times), np.array(inputs), inputs[-1], np.array(states)
        return Trajectory(problem.system, *parts, schedule=schedule)

    def refutes(self, solution: programs.Solution, held: bool) -> bool:
        """Tell whether the multipliers prove that no input succeeds; or none that is `held` so.

        For weights y_k >= 0 and any w, a run that succeeds has w.x_N + sum of y_k.(H x_k - h) at
        most the target's support along w. Rows go back from the end and collect the least that this
        sum can be. Their rounding meets the states, which a crude bound covers.
        """
        T, P, count, n = self._target, self._limits, len(self._pieces), len(self._scale)
        weights = np.maximum(solution.below, 0.0)
        y = weights[: count * len(P.h)].reshape(count, -1) / self._scaled(P)[2]
        if isinstance(T, Polytope):
            own = Ball(weights[None, y.size :] / self._scaled(T)[2])
            row, terms = own @ Ball(T.H), [_most(own, Rounded.point_at(T.h))]
        else:
            row = Ball(solution.equal[None, -n:] / self._scale)
            terms = [_most(row, T)]
        moves = list(self._moves())
        sizes, pushes = _sizes(self._problem.initial, moves), dict[int, Ball]()
        for k, piece in reversed(list(enumerate(self._pieces))):
            checkpoint()
            row = row + Ball(y[k : k + 1]) @ Ball(P.H)
            terms += [_most(Ball(y[k : k + 1]), Rounded.point_at(P.h)), up(row.rad @ sizes[k + 1])]
            row = Ball(row.mid)
            terms.append(_most(-row, piece.step.added if held else moves[k].added))
            if held and piece.slot is not None:
                push = row @ piece.step.Gamma
                pushes[piece.slot] = pushes[piece.slot] + push if piece.slot in pushes else push
            row = row @ (piece.step.Phi if held else moves[k].M)
        terms += [_most(-push, self._sets[slot]) for slot, push in pushes.items()]
        return bool(upper_sum(*terms, _most(-row, self._problem.initial))[0] < 0)

    def _moves(self) -> Iterator[Move]:
        """Yield the maps between the nodes, for inputs that vary at any time."""
        sets = timeline_of(self._problem).input_sets
        free = Restated(self._problem, self._route, lambda phase: phase, sets)
        return (free.move([piece.leg], True) for piece in self._pieces)


def is_proven(problem: Problem, run: Trajectory, target: Region, deadline: Deadline) -> bool:
    """Tell whether `verify` proves that this very run ends in the target, within the limits."""
    U, x0, end, dt = InputSets(), run.x0, problem.horizon, problem.system.dt
    U.converted = tuple(Rounded.point_at(u) for u in run.inputs)
    U.starts, U.end, U.adapter = tuple(run.times[:-1].tolist()), math.inf, None
    system = problem.timeline.schedule if problem.timeline else problem.system
    # In discrete time x0 is left out, as it may lie on the boundary. But a window from the first
    # sample on would also leave out the state before a reset there.
    phase = timeline_of(problem).phases[0]
    first = 0.0 if dt is None or (phase.reset is not None and phase.length == 1) else min(dt, end)
    for safe, start in (target, end), (problem.constraints, first):
        limit = deadline.remaining()
        found = verify(system, x0, U, horizon=end, safe=safe, during=(start, end), time_limit=limit)
        deadline.remaining()
        if found.status != "safe":
            return False
    return True


def room_at_start(problem: Problem) -> Fraction:
    """Return the least entry of h - H x0, exactly."""
    assert problem.constraints is not None
    x0, P = [Fraction(x) for x in problem.initial.center], problem.constraints
    return min(
        Fraction(h) - sum(Fraction(a) * x for a, x in zip(row, x0, strict=True))
        for row, h in zip(P.H, P.h, strict=True)
    )


def _most(row: Ball, S: Rounded) -> Array:
    """Bound the support of a set along any row of a ball."""
    return upper_sum(top(S, row.mid), up(row.rad @ (S.magnitude + S.error)))


def _sizes(start: Rounded, moves: list[Move]) -> list[Array]:
    """Bound |x| at each node. What a step adds counts as an error, which is cheaper to carry."""

    def crudely(states: Carried, move: Move) -> Carried:
        V = move.added
        box = Rounded(V.center, V.columns[:, :0], up(V.radius + V.error))
        return states.step(Move(move.M, box, box.error))

    return [S.bound for S in itertools.accumulate(moves, crudely, initial=Carried.of(start))]


def _placed(block: Matrix, first: int, width: int, room: float = 0.0) -> Matrix:
    """Put a block at a column of the program, and give each row this much of the room."""
    rows, after = block.shape[0], width - first - block.shape[1] - 1
    parts = (rows, first), block, (rows, after), np.full((rows, 1), room)
    return sp.hstack([sp.csr_array(part) for part in parts])


def _stacked(groups: list[tuple[Matrix, Array]]) -> tuple[Matrix, Array]:
    return sp.csr_array(sp.vstack([A for A, _ in groups])), np.concatenate([b for _, b in groups])
