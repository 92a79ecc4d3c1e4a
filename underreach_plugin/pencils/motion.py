"""The states of a large stiff system under held inputs. This is simulation, and proves nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from underreach_plugin.checks import limits
from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.errors import LimitError, NumericalError
from underreach_plugin.numerics.division import is_diagonal
from underreach_plugin.numerics.rounding import gamma
from underreach_plugin.pencils.energy import Energy
from underreach_plugin.pencils.modes import Modes, has_modes
from underreach_plugin.pencils.pencil import Pencil, is_symmetric
from underreach_plugin.pencils.rational import Complex, RationalKrylov, Space
from underreach_plugin.pencils.small import AsModes
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.system import LinearSystem

_LARGE = 300
"""Plain steps serve fewer states than this."""

_LONG, _STIFF = 1e3, 1e5
"""With a diagonal E, they beat all modes up to the first T |A|, and solves up to the second."""

_AGREED = 1e-3
"""Two simulations that differ by more than this share of the largest state are not trusted."""

_INDEPENDENT = 1e3
"""Modes are refined only up to this condition of their eigenvalues. Past it, that does harm."""

_UNCOUPLED = 1e-6
"""Modes that pass on no more than this share are simulated each on its own."""


def states_at(
    system: LinearSystem, x0: Array, times: Array, inputs: Array, wanted: Array, sign: float = 1.0
) -> Array | None:
    """Return the states at the sorted `wanted` times; None if plain steps should be taken."""
    if system.dt is not None or system.n_states < _LARGE or not (span := float(times[-1])):
        return None
    pencil, forces = Pencil(system), np.c_[inputs, np.ones(len(inputs))]
    length = max(pencil.rates) * span if is_diagonal(pencil.E) else math.inf
    by_modes = length > _LONG and pencil.size <= limits.MODES and has_modes(pencil)
    # Solves take the symmetric part of the mass. They get another only if nothing else can.
    no_plain_steps = system.n_states > limits.DENSE_STATES and length == math.inf
    by_solves = no_plain_steps or (length > _STIFF and is_symmetric(pencil.scaled[0]))
    if not (by_modes or by_solves):
        return None
    # Few combinations of the inputs are used, however many there are.
    units = np.where(forces.any(axis=0), np.abs(forces).max(axis=0), 1.0)
    left, values, right = np.linalg.svd(forces / units, full_matrices=False)
    kept = values > gamma(max(forces.shape)) * values[0]
    right, clock = (right * units)[kept].T, _Clock(times, (left * values)[:, kept], wanted)
    columns = sign * (system.B @ right[:-1] + np.outer(system.offset, right[-1]))
    modes = None
    try:
        modes = Modes(pencil, span) if by_modes else None
        if modes is not None and _coupling(modes) <= _UNCOUPLED:
            return _by_modes(modes, x0, columns, clock, sign)
        if by_solves:
            parts = _by_krylov(Energy(pencil, span, sign), x0, columns, clock)
            return sum(parts, 0 * np.outer(wanted, x0))
    except (NumericalError, LimitError):
        if no_plain_steps:
            if modes is None:
                raise
            return _by_modes(modes, x0, columns, clock, sign)  # as the proof of the run did
    return None


def _coupling(modes: Modes) -> float:
    """Guess the share of a mode that the damping passes to others while it lasts.

    `has_modes` measures against the fastest mode, beside which a dashpot may be tiny.
    """
    V, d = modes.vectors, -modes.H[:, 1, 1]
    lasting = (np.abs(d) + 1 / modes.horizon) ** -0.5
    x = lasting * np.random.default_rng(0).standard_normal(len(V))
    return float(np.abs(lasting * (V @ (modes.pencil.scaled[2] @ (x @ V)) - d * x)).max())


class _Clock:
    """Inputs that are held between `times`, and the times that are wanted."""

    def __init__(self, times: Array, inputs: Array, wanted: Array) -> None:
        self._given = times, inputs, times[times <= wanted[-1]]
        self._nodes = np.union1d(times[times <= wanted[-1]], wanted)
        self._wanted = np.searchsorted(self._nodes, wanted)
        self._inputs = inputs[np.searchsorted(times, self._nodes[:-1], side="right") - 1]

    def at_switches(self) -> _Clock:
        """Return the clock for the start, and for each switch up to the last wanted time."""
        return _Clock(*self._given)

    def run(self, values: Complex, z: Complex, b: Complex) -> Complex:
        """Solve z' = diag(values) z + b u."""
        found, values = [z], np.where(values == 0, np.finfo(float).tiny ** 0.5, values)
        for length, u in zip(np.diff(self._nodes), self._inputs, strict=True):
            checkpoint()
            change = np.expm1(values * length)
            found.append(found[-1] + change * found[-1] + change / values * (b @ u))
        states: Complex = np.array(found)[self._wanted]
        return states


def _by_modes(modes: Modes, x0: Array, columns: Array, clock: _Clock, sign: float) -> Array:
    """Use eigenvectors, for which a block at critical damping or of a rigid body is nudged."""
    H, N = sign * modes.H, modes.pencil.size
    d, s = H[:, 1, 1], H[:, 0, 1]
    close = np.abs(d * d / 4 + s * H[:, 1, 0]) < 1e-11 * s * s
    H[close, 1, 0] -= 1e-10 * s[close]
    values, V = np.linalg.eig(H)
    start = modes.of_states(Rounded.point_at(x0)).center
    forces = modes.of_forces(Rounded(0 * x0, columns, 0 * x0)).generators
    both = np.linalg.solve(V, np.c_[start, forces].reshape(N, 2, -1)).reshape(2 * N, -1)
    z = clock.run(values.ravel(), both[:, 0], both[:, 1:]).reshape(-1, N, 2)
    z = np.einsum("kij,tkj->itk", V, z).real
    return np.hstack(
        [part @ modes.vectors / modes.pencil.units for part in (z[0] / np.abs(s), z[1])]
    )


def _by_krylov(energy: Energy, x0: Array, columns: Array, clock: _Clock) -> Iterator[Array]:
    """Yield the response to x0, and to each column of forces.

    Where no small change has shown a space to be right, a second one must agree with it.
    """
    krylov = RationalKrylov(energy)
    starts = [
        x0 * krylov.units,
        *(krylov.solved(math.inf, krylov.equations @ f) for f in columns.T),
    ]
    for start, picks in zip(starts, np.eye(len(starts)), strict=True):
        if not start.any():
            continue
        space = krylov.space(start)
        states = _response(krylov, space, picks, clock)
        if krylov.noisy or space.complete:
            other = _response(krylov, krylov.second_opinion(space), picks, clock)
            gap, size = np.abs(states - other).max(), np.abs(states).max()
            if not gap <= _AGREED * size:  # it may only have died out
                size = max(size, np.abs(_response(krylov, space, picks, clock.at_switches())).max())
            if not gap <= _AGREED * size:
                raise NumericalError(
                    "This system is too stiff for its states to be simulated: rounding in its "
                    "fastest modes swamps the slow ones. What was proven about the run still "
                    "holds. For its states, use a mesh without the smallest elements."
                )
        yield states / krylov.units


def _response(krylov: RationalKrylov, space: Space, picks: Array, clock: _Clock) -> Array:
    """Return the states, where the start of `space` is the initial state or a force, by `picks`."""
    weights: Complex = space.c * space.left[:, 0]
    if krylov.noisy and np.linalg.norm(space.left, axis=1).max() <= _INDEPENDENT:
        values, weights, vectors = AsModes.refined(space, krylov, False).as_complex()
        both = np.outer(weights, picks)
        return (clock.run(values, both[:, 0], both[:, 1:]) @ vectors).real
    both = np.outer(weights, picks)
    states: Array = (
        clock.run(space.values, both[:, 0], both[:, 1:]) @ space.right.T
    ).real @ space.Y
    return states
