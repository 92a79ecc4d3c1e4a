"""The residuals of Arnoldi's iteration, against exact arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp
from flint import arb

import exact
from test_numerics import within
from underreach_plugin.numerics import arnoldi, vectors
from underreach_plugin.numerics.stopping import Horizon


def exact_norms(entries):
    sizes = [abs(x) for x in entries]
    return sum(sizes), sum(x * x for x in sizes).sqrt(), max(x.upper() for x in sizes)


@pytest.mark.parametrize("scale", [1e-200, 1e-115, 1, 1e115, 1e200])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_norms_of_a_vector_of_any_size(scale, sign):
    vector = sign * scale * np.random.default_rng(0).uniform(-0.5, 1, 50)
    for bound, true in zip(
        arnoldi.norms(vector).tolist(), exact_norms(exact.ball(vector).entries()), strict=True
    ):
        assert true <= bound <= true * (1 + 1e-5)


@pytest.mark.parametrize("skew", [0, 1e-13, 0.3])
@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_the_residuals_of_a_projection(skew, scale):
    rng, n = np.random.default_rng(0), 60
    side = rng.uniform(1, 2, n - 1)
    A = sp.csr_array(scale * sp.diags([side, np.full(n, -4.0), side * (1 + skew)], [-1, 0, 1]))
    row = rng.standard_normal(n)
    found = arnoldi.project(A, row, np.copy, Horizon(2 / scale, False, 0.0), n)
    V = exact.ball(found.samples)
    F = V * exact.ball(A) - exact.ball(found.H) * V
    for entries, bounds in zip(F.tolist(), found.residuals.tolist(), strict=True):
        assert all(a <= b for a, b in zip(exact_norms(entries), bounds, strict=True))
    start = exact.ball(row) - exact.ball(found.samples[0]) * arb(found.length)
    assert within(start, np.full(n, found.start_residual[2]))
    assert found.residuals[:-1, 1].max() < 1e-13 * scale
    assert np.abs(np.diag(found.samples @ found.samples.T, 1)).max() < 1e-11


@pytest.mark.parametrize("n", [1, 10_000, 10_001, 25_000])
@pytest.mark.parametrize("stride", [1, 2])
def test_long_vectors_are_taken_whole(n, stride):
    whole = np.random.default_rng(n).integers(1, 9, (2, n * stride)) * [[1], [-1]]
    (a, b), (x, y) = whole[:, ::stride], whole.astype(float)[:, ::stride]
    assert vectors.dot(x, y) == a @ b
    assert vectors.absolute_sum(y) == -b.sum()
    assert (vectors.subtract(y, 3.0, x) == b - 3 * a).all()
    assert (x == a).all()
