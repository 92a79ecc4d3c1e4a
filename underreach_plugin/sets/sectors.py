"""Containment in a few dimensions, by cutting the directions into ever narrower sectors.

A sector is the cone of n directions, its corners. Let v be a point of the outer set. If the inner
set's support is at most d.v at each corner d, then it is so over the whole sector, since a support
function is convex; and d.v is at most the outer set's support. With v the vertex for the middle of
the sector, the loss is of second order in its width. So where the sets are a share e apart, about
e^(-(n - 1) / 2) sectors are enough, however many generators there are.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from underreach_plugin.checks.arguments import Array
from underreach_plugin.numerics.rounding import gamma, row_sums, up
from underreach_plugin.sets.bisection import longest_edge_cuts
from underreach_plugin.sets.frame import Frame
from underreach_plugin.sets.general import terms
from underreach_plugin.sets.widths import half_widths

_BATCH, _CACHE = 2**12, 2**16
"""The sectors that are handled at once, and the products that stay in the cache."""

_SUSPECTS = 8
"""The directions from each batch that are offered as a proof of "no"."""


def cover(frame: Frame, most: int) -> Iterator[tuple[bool, Array]]:
    """Yield (False, directions that may prove "no"), and (True, none) once all are covered.

    It gives up after `most` sectors. For two zonotopes, half of the orthants are enough.
    The sums in a support, in v and in d.v round p + q + 2n times at most, and four more with
    factors.
    """
    G, Y = frame.G, frame.Y
    n, boxes = len(G), frame.outer_body.is_box and frame.inner_body.is_box
    rounding = gamma(G.shape[1] + Y.shape[1] + 2 * n + (2 if boxes else 6)) * (
        row_sums(G) + row_sums(Y)
    )
    error = up(frame.error + rounding)

    def supports(directions: Array) -> Array:
        if boxes:
            return half_widths(directions, Y) + up(np.abs(directions) @ error)
        own = terms.supports(directions, Y[:, 1:], frame.inner_body)
        return directions @ Y[:, 0] + own + up(np.abs(directions) @ error)

    signs = np.array([(1.0, *rest) for rest in itertools.product((1.0, -1.0), repeat=n - 1)])
    corners = (signs if boxes else np.r_[signs, -signs])[:, :, None] * np.eye(n)
    stack = [(corners, supports(corners.reshape(-1, n)).reshape(-1, n))]
    while stack:
        corners, heights = stack.pop()
        if (most := most - len(corners)) < 0:
            return
        middles = corners.mean(axis=1)
        points = _vertices(G, middles) if boxes else terms.extremes(middles, G, frame.outer_body)
        excess = heights - (corners @ points[:, :, None])[:, :, 0]
        left = ~(excess <= 0).all(axis=1)
        if not left.any():
            continue
        yield False, middles[np.argsort(-excess.mean(axis=1))[:_SUSPECTS]]
        corners, heights = corners[left], heights[left]
        sectors = np.arange(heights.size).reshape(-1, n)
        if (cut := longest_edge_cuts(corners.reshape(-1, n), sectors)) is None:
            return
        each, (ends, cuts) = np.arange(len(corners)), cut
        at_cuts = supports(cuts)
        corners, heights = np.stack([corners, corners]), np.stack([heights, heights])
        for half, end in enumerate(ends):
            corners[half, each, end], heights[half, each, end] = cuts, at_cuts
        if 2 * len(each) <= _BATCH:
            stack.append((corners.reshape(-1, n, n), heights.reshape(-1, n)))
        else:
            stack.extend(zip(corners, heights, strict=True))
    yield True, np.zeros((0, n))


def _vertices(G: Array, directions: Array) -> Array:
    """Do as `terms.extremes` for a zonotope, in place, since this is the inner loop."""
    rows, points = max(1, _CACHE // G.shape[1]), np.empty_like(directions)
    for k in range(0, len(directions), rows):
        products = directions[k : k + rows] @ G
        points[k : k + rows] = np.copysign(1.0, products, out=products) @ G.T
    return points
