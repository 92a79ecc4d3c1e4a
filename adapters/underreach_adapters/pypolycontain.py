"""pypolycontain: zonotopes both ways, and polytopes in."""

import sys
import warnings
from typing import Any

import numpy as np

import underreach_plugin as ur
from underreach_adapters import comes_from


class PypolycontainAdapter(ur.Adapter):
    """Translates `zonotope`, `unitbox`, `H_polytope`, `AH_polytope` and `V_polytope`."""

    def accepts(self, thing: Any) -> bool:
        """Tell whether `thing` is a pypolycontain object."""
        return comes_from(thing, "pypolycontain")

    def convert(self, thing: Any) -> ur.Zonotope | ur.Polytope | ur.AffineImage:
        """Return the same set. Centres may be columns or 1-D."""
        if hasattr(thing, "G"):
            return ur.Zonotope(_center(thing.x), thing.G)
        if hasattr(thing, "H"):
            return ur.Polytope(thing.H, thing.h)
        if hasattr(thing, "P"):
            return ur.AffineImage(_center(thing.t), thing.T, ur.Polytope(thing.P.H, thing.P.h))
        if hasattr(thing, "zonotope"):
            return self.convert(thing.zonotope)
        T = np.column_stack([np.ravel(vertex) for vertex in thing.list_of_vertices])
        k = T.shape[1]  # the vertices' weights lie in the simplex
        simplex = ur.Polytope(np.vstack([-np.eye(k), np.ones(k), -np.ones(k)]), [0] * k + [1, -1])
        return ur.AffineImage(np.zeros(len(T)), T, simplex)

    def restore(self, zonotope: ur.Zonotope) -> Any:
        """Return a pypolycontain zonotope, with the centre as the column that it needs."""
        if "pypolycontain" not in sys.modules:
            with warnings.catch_warnings():  # it warns of each optional solver that is missing
                warnings.simplefilter("ignore")
                import pypolycontain
        import pypolycontain

        return pypolycontain.zonotope(G=zonotope.generators, x=zonotope.center[:, None])


def _center(x: Any) -> Any:
    shape = np.shape(x)
    if len(shape) == 2 and min(shape) > 1:
        raise ur.ArgumentError(
            f"the pypolycontain set has a centre of shape {shape}. Its affine_map and + make such "
            "a centre out of a 1-D x. Build the original set with x as an (n, 1) column."
        )
    return x
