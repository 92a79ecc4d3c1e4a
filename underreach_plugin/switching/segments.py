"""An enclosure of all that a schedule reaches from one grid point to the next."""

from collections.abc import Callable

import numpy as np

from underreach_plugin.checks.arguments import Array, dense
from underreach_plugin.models.view import View
from underreach_plugin.numerics.rounding import gamma, row_sums, up
from underreach_plugin.propagation.assembly import Assembly
from underreach_plugin.propagation.sources import ColumnSource
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.switching.carried import Carried
from underreach_plugin.switching.chain import Chain
from underreach_plugin.timing.route import Leg

Segment = Callable[[Assembly, int], tuple[Rounded, Array]]
"""Encloses one step of one system, and estimates the error that the step's length explains."""


def chain_segment(chain: Chain, view: View, i: int, enclose: Segment) -> tuple[Rounded, Array]:
    """Return the enclosure of the outputs, and its waste.

    A step under one system is enclosed as it is without a schedule. Across switches, each leg is
    enclosed for the box around the starts. That gives maps x -> P x + q, each to within a box, and
    their midpoint to within a larger box covers them all.
    """
    first, node = chain.route.samples[i].tolist()
    start, legs = chain.at(first, node, True), chain.route.between(i)
    moving = [leg for leg in legs if leg.steps]
    kinds = {(view.at(leg.phase), leg.inputs if view.at(leg.phase).D else 0) for leg in legs}
    if len(moving) == 1 and len(kinds) == 1:
        return _one_leg(chain, view, moving[0], start, enclose)
    return _across(chain, view, legs, start, enclose)


def _one_leg(
    chain: Chain, view: View, leg: Leg, start: Carried, enclose: Segment
) -> tuple[Rounded, Array]:
    """Enclose a step. The errors of the start are generators, which an enclosure may keep."""
    way, n = chain.way, len(start.columns)
    X = Rounded.of_columns(np.c_[start.columns, np.diag(start.error)], np.zeros(n), start.body)
    own = np.zeros(n)
    if leg.length:
        X, own = enclose(Assembly(ColumnSource(chain.grid(leg).restarted(X), None)), 0)
    L, through = way.rows(view.at(leg.phase)), way.feedthrough(view, leg)
    waste = np.abs(L.mid) @ (np.maximum(X.error - own, 0.0) + start.waste)
    return X.mapped(L) if through is None else X.mapped(L) + through, waste


def _across(
    chain: Chain, view: View, legs: list[Leg], start: Carried, enclose: Segment
) -> tuple[Rounded, Array]:
    n, G = len(start.columns), start.columns[:, 1:]
    bound = up(row_sums(G) + start.error)
    box = Carried.of(Rounded(start.columns[:, 0], np.diag(bound), np.zeros(n)))
    maps, boxes, waste = [], [], np.zeros(len(view.L.mid))
    for leg in legs:
        if not leg.is_reset:
            part, wasted = _one_leg(chain, view, leg, box, enclose)
            maps.append(part.columns[:, : 1 + n])
            boxes.append(row_sums(dense(part.generators)[:, n:]) + part.error)
            waste = np.maximum(waste, wasted)
        box = box.step(chain.move(leg, True)) if leg.steps else box
    middle = np.min(maps, axis=0) / 2 + np.max(maps, axis=0) / 2
    around = (np.abs(maps - middle).sum(axis=2) + boxes).max(axis=0)
    # Dividing by the bound rounds once, and the product with the start n times more.
    columns = np.c_[middle[:, 0], middle[:, 1:] / bound @ G]
    error = np.abs(middle[:, 1:]) @ (start.error / bound) + gamma(n + 2) * row_sums(middle)
    return Rounded.of_columns(columns, up(around + error), start.body), waste + error
