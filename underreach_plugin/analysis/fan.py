"""All directions, cut into sectors that are narrowed until bounds at their corners prove enough.

A sector is the cone of q directions w_i, its corners. Let v be a point of the safe set, and let
w_i.z <= w_i.v + e |w_i| at each corner. A unit vector d of the sector is a sum of l_i w_i / |w_i|
with l_i >= 0, so d.z exceeds the safe set's support by at most e times the sum of the l_i. That sum
is at least 1, and at most 1 / cos of the widest angle between a corner and the middle.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from underreach_plugin.analysis.outside import Outside
from underreach_plugin.checks.arguments import Array
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.numerics.rounding import gamma, up
from underreach_plugin.sets.bisection import longest_edge_cuts

_BATCH = 2**11
"""The sectors that are tested at once."""


class Fan:
    """Sectors that cover all directions, for several sets at once.

    Parameters
    ----------
    heights : callable
        Bounds w.z from above, for directions w in rows; with a column for each set.

    Attributes
    ----------
    depths : ndarray
        For each set, a bound on its depth outside the safe set.
    """

    def __init__(self, goal: Outside, heights: Callable[[Array], Array]) -> None:
        q = len(goal.region.center)
        self._goal, self._measure = goal, heights
        self._directions = np.r_[np.eye(q), 0.0 - np.eye(q)]
        self._heights = heights(self._directions)
        self._known: dict[bytes, int] = {}
        self._sectors = np.arange(q) + q * np.array(list(itertools.product((0, 1), repeat=q)))
        self._settled = np.full(self._heights.shape[1], -np.inf)
        self.depths = np.full_like(self._settled, np.inf)

    @property
    def size(self) -> tuple[int, int]:
        """The directions that have been bounded, and the sectors that are still open."""
        return len(self._directions), len(self._sectors)

    def test(self, wanted: NDArray[np.bool_]) -> None:
        """Update the depths, and put aside the sectors that clear all the `wanted` sets."""
        worst, kept = self._settled.copy(), [self._sectors[:0]]
        for first in range(0, len(self._sectors), _BATCH):
            checkpoint()
            sectors = self._sectors[first : first + _BATCH]
            depths = self._depths(sectors)
            done = (depths[:, wanted] < 0).all(axis=1)
            self._settled = np.maximum(self._settled, depths[done].max(axis=0, initial=-np.inf))
            worst = np.maximum(worst, depths.max(axis=0))
            kept.append(sectors[~done])
        self._sectors, self.depths = np.concatenate(kept), np.fmin(self.depths, worst)

    def _depths(self, sectors: NDArray[np.intp]) -> Array:
        """Take for v the safe set's extreme point along the middle of each sector.

        Lengths and cosines round 2q + 8 times at most, and the excess twice before that.
        """
        goal, corners = self._goal, self._directions[sectors]
        lengths = np.linalg.norm(corners, axis=2, keepdims=True)
        middles = (corners / lengths).sum(axis=1)
        middles /= np.linalg.norm(middles, axis=1, keepdims=True)
        limits = corners @ goal.region.extreme(middles)[..., None] - goal.slack(corners)[..., None]
        excess = ((self._heights[sectors] - limits) / lengths).max(axis=1)
        cosines = (corners @ middles[..., None] / lengths).min(axis=1)
        depths: Array = np.where(excess < 0, excess, excess / cosines)
        return depths + up(gamma(4 * sectors.shape[1] + 16) * np.abs(depths))

    def split(self) -> bool:
        """Cut each open sector at the exact middle of its longest edge, if doubles can hold it."""
        sectors, each = self._sectors, np.arange(len(self._sectors))
        if (cut := longest_edge_cuts(self._directions, sectors)) is None:
            return False
        ends, cuts = cut
        known, count = self._known, len(self._directions)
        axes = count - len(known)
        places = np.array([known.setdefault(cut.tobytes(), axes + len(known)) for cut in cuts])
        distinct, first = np.unique(places, return_index=True)
        if len(new := cuts[first[distinct >= count]]):
            self._heights = np.r_[self._heights, self._measure(new)]
            self._directions = np.r_[self._directions, new]
        halves = np.stack([sectors, sectors])
        for half, end in enumerate(ends):
            halves[half, each, end] = places
        self._sectors = np.concatenate(halves)
        return True
