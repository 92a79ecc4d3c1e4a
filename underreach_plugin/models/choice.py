"""The choice among the ways: cheapest first, judged by the error that each one proves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import OutOfTime
from underreach_plugin.errors import Inapplicable, LimitError, NumericalError
from underreach_plugin.models.contraction import Contraction
from underreach_plugin.models.decoupled import Decoupled
from underreach_plugin.models.entrywise import Entrywise
from underreach_plugin.models.krylov import Krylov
from underreach_plugin.models.modal import Modal
from underreach_plugin.models.norm import Norm
from underreach_plugin.models.phased import PhasedWay
from underreach_plugin.models.rational import Rational
from underreach_plugin.models.vibration import Vibration
from underreach_plugin.models.way import Way, WholeWay
from underreach_plugin.numerics.rounding import FLOOR
from underreach_plugin.problem import Problem

T = TypeVar("T")

_NOTICEABLE = 5e9
"""Ways with less work than this, a fraction of a second, are tried in the order of the list."""

_PRICE = 1e-16
"""A way is worth trying where the loss so far exceeds its work times this."""

_LOSSES = 1e-8, 1e-4
"""But no way is tried to improve on the first of these, and every way on the second."""


@dataclass(frozen=True)
class Loss:
    """For each output of a result, the proven error and the largest size, as computed.

    `nonzero` marks the outputs that are proven to differ from zero at some time.
    """

    error: Array
    size: Array
    nonzero: NDArray[np.bool_] | bool = True

    @cached_property
    def shares(self) -> Array:
        """The part of each output that is error, from 0 to 1.

        An output that is exactly zero can have no error below the floor that covers underflow, so
        that counts as none.
        """
        shares = np.fmin(self.error / np.maximum(self.size, self.error), 1.0)
        return np.where((self.size == 0) & (self.error <= FLOOR**0.5), 0.0, shares)

    @property
    def share(self) -> float:
        """The largest of the shares."""
        return float(self.shares.max())

    @cached_property
    def is_negligible(self) -> bool:
        """Whether no other way is worth trying, however cheap."""
        return bool((self.error < _LOSSES[0] * self.size).all()) or self.share <= _LOSSES[0]

    def only(self, k: int) -> Loss:
        """Return the loss of one output."""
        nonzero = np.broadcast_to(self.nonzero, self.size.shape)
        return Loss(self.error[[k]], self.size[[k]], bool(nonzero[k]))

    @property
    def rank(self) -> tuple[float, float]:
        """A key by which the better of two results is the lesser."""
        return float(self.shares.sum()), float(np.fmin(self.error, np.inf).sum())


NO_LOSS = Loss(np.zeros(1), np.ones(1))
"""With this, `tightest` takes the first way that does not fail."""


def ways_for(problem: Problem) -> list[Way]:
    """List the ways that are open to a problem, the cheapest first."""
    n = problem.system.n_states
    bases: list[Callable[[Problem], WholeWay]] = [Entrywise, Modal]
    bases += [*(partial(Contraction, discount=k) for k in sorted({1.0, float(n)})), Decoupled]
    ways: list[Way]
    if problem.timeline is None:
        first = [Vibration(problem), Krylov(problem), Rational(problem)]
        ways = [*first, bases[0](problem), Norm(problem), *(W(problem) for W in bases[1:])]
    else:
        ways = [PhasedWay(problem, base) for base in bases]
    open_ways = (way for way in ways if way.work < math.inf)
    return sorted(open_ways, key=lambda way: max(way.work, _NOTICEABLE))


def tightest(ways: Iterable[Way], job: Callable[[Way], tuple[T, Loss]]) -> tuple[T, Loss]:
    """Do `job` by one way after another while that is worth it, and return the best result.

    If every way fails, the first error that says something about the problem is raised.
    """
    best: tuple[T, Loss] | None = None
    failures, enough = [], 0.0
    for way in ways:
        if best is not None and (best[1].is_negligible or best[1].share <= _worth(way)):
            break
        if best is not None and best[1].share <= enough and way.work > 2 * _NOTICEABLE:
            break
        try:
            found = job(way)
        except OutOfTime:
            raise
        except (NumericalError, LimitError) as error:
            failures.append(error)
            continue
        if best is None or found[1].rank < best[1].rank:
            best, enough = found, way.enough
    if best is None:
        raise min(failures, key=lambda error: isinstance(error, Inapplicable))
    return best


def _worth(way: Way) -> float:
    """Return the loss above which `way` is tried. A step costs as much as 10^4 multiplications."""
    work = way.work + way.problem.steps * (way.problem.system.n_states**2 + 1e4)
    return min(max(work * _PRICE, _LOSSES[0]), _LOSSES[1])
