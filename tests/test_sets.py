"""Zonotopes and polytopes on their own."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import underreach_plugin as ur
from problems import seeds

scales = pytest.mark.parametrize("scale", [1, 1e-9, 1e9])


def corners(Z):
    signs = np.array(list(itertools.product([-1, 1], repeat=Z.generators.shape[1])))
    return Z.center + signs @ Z.generators.T


def as_rows(points):
    return sorted(map(tuple, np.round(points, 9) + 0.0))


@scales
def test_vertices_are_distinct_and_counter_clockwise(scale):
    V = ur.Zonotope([0, 0], scale * np.array([[1, 0, 1], [0, 1, 1]])).vertices() / scale
    assert as_rows(V) == as_rows([(2, 2), (-2, -2), (2, 0), (-2, 0), (0, 2), (0, -2)])
    a, b = np.roll(V, -1, axis=0) - V, np.roll(V, -2, axis=0) - V
    assert (a[:, 0] * b[:, 1] > a[:, 1] * b[:, 0]).all()


@scales
def test_vertices_of_a_flat_set(scale):
    Z = ur.Zonotope(scale * np.array([5e-5, 3]), scale * np.array([[0, 0, 5e-5], [0, 0, 0]]))
    assert as_rows(Z.vertices() / scale) == [(0, 3), (1e-4, 3)]
    assert Z.volume() == 0


@scales
def test_zero_generators(scale):
    G = scale * np.array([[0.1, 0, 0, 0.1], [0, 0, 0.1, 0]])
    Z = ur.Zonotope(scale * np.array([10.1, -0.05]), G)
    assert np.ravel(Z.bounds()) / scale == pytest.approx([9.9, -0.15, 10.3, 0.05])
    assert len(Z.vertices()) == 4
    assert Z.volume() / scale**2 == pytest.approx(0.08)


def test_a_point():
    Z = ur.Zonotope([1, 2], np.zeros((2, 0)))
    assert Z.vertices().tolist() == [[1, 2]]
    assert (Z.volume(), Z.support([1, 1]), (np.ones((3, 2)) @ (Z + Z)).center[0]) == (0, 3, 6)


@given(seeds, st.integers(2, 4))
def test_vertices_and_volume_agree_with_qhull(seed, n):
    rng = np.random.default_rng(seed)
    G = np.c_[np.eye(n), rng.integers(-2, 3, (n, 4))]  # often parallel, coplanar or zero
    Z = ur.Zonotope(rng.integers(-3, 3, n), G)
    hull = ConvexHull(corners(Z))
    assert Z.volume() == pytest.approx(hull.volume)
    # A vertex is on facets whose normals span the space.
    touching = np.abs(np.c_[hull.points, np.ones(len(hull.points))] @ hull.equations.T) < 1e-9
    true = [np.linalg.matrix_rank(hull.equations[on, :n], 1e-6) == n for on in touching if on.any()]
    expected = np.unique(hull.points[touching.any(axis=1)][true], axis=0)
    assert as_rows(Z.vertices()) == as_rows(expected)


def test_vertices_of_a_plane_in_space():
    Z = ur.Zonotope([0, 0, 1], [[1, 0, 1], [0, 1, 1], [1, 1, 2]])
    assert len(Z.vertices()) == 6
    assert set(as_rows(Z.vertices())) < set(as_rows(corners(Z)))


@given(st.floats(-1e300, 1e300), st.floats(-1e300, 1e300))
def test_from_box_stays_inside_the_box(a, b):
    lower, upper = sorted([a, b])
    Z = ur.Zonotope.from_box([lower], [upper])
    c, r = Fraction(Z.center[0]), Fraction(Z.generators.sum())
    spacing = 4 * Fraction(np.spacing(max(abs(a), abs(b))))
    assert lower <= c - r <= Fraction(lower) + spacing
    assert Fraction(upper) - spacing <= c + r <= upper


def test_sets_are_immutable_copies():
    c, G = np.zeros(2), np.eye(2)
    Z, P = ur.Zonotope(c, G), ur.Polytope(G, c)
    c[0] = G[0, 0] = 5
    assert Z.support([1, 0]) == P.H[0, 0] == 1
    for array in (Z.center, Z.generators, P.H, P.h):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError):
        Z.center = c


@pytest.mark.parametrize("work", [ur.Zonotope.volume, ur.Zonotope.vertices])
def test_work_that_would_explode_is_refused(work):
    with pytest.raises(ur.LimitError, match=r"limit is [\d,]+\. Project"):
        work(ur.Zonotope(np.zeros(5), np.random.default_rng(0).random((5, 505))))


def test_parallel_generators_count_once():
    G = np.array([[1.1, 0.8, 0.7], [-0.9, -0.7, -1.4], [-1.7, -1.1, 1.2]])
    Z = ur.Zonotope(np.zeros(3), np.kron(np.linspace(-0.3, 0.3, 100), G))
    size = 2 * np.abs(np.linspace(-0.3, 0.3, 100)).sum()
    assert len(Z.vertices()) == 8
    assert Z.volume() == pytest.approx(size**3 * abs(np.linalg.det(G)))
