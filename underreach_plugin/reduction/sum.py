"""The inner reduction "sum", which Serry and Liu use in their 5-D example."""

import numpy as np

from underreach_plugin.reduction.combine import normalised, signed_sums
from underreach_plugin.sets.rounded import Rounded
from underreach_plugin.sets.zonotope import Zonotope


def reduce_by_sum(Z: Zonotope, count: int) -> Rounded:
    """Keep the `count` - 1 longest generators, and replace the rest by their sum."""
    lengths = np.linalg.norm(normalised(Z.generators), axis=0)
    ranks = np.argsort(np.argsort(-lengths, kind="stable"))
    return signed_sums(Z, np.minimum(ranks, count - 1), np.ones(len(ranks)))
