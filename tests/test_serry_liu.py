"""The published algorithm: its operators, its record of each step, and its assumptions."""

import math

import numpy as np
import pytest

import models
import underreach_plugin as ur

box = ur.Zonotope.from_box


def as_printed(A, t, Z, eps, integral):
    """The paper's definitions, with no thought of rounding. Returns the set, k and lambda."""
    norm = lambda M: np.abs(M).reshape(len(M), -1).sum(axis=1).max()  # noqa: E731
    theta = lambda r, k: sum(r**j / math.factorial(j) for j in range(k, 80))  # noqa: E731
    r, rho = t * norm(A), t * np.abs(np.linalg.eigvals(A)).max()
    for k in range(1 if integral else 2, 60):
        pull = np.exp(r) * theta(r, k) * norm(np.linalg.pinv(Z.generators))
        deflation = (1 - pull * norm(Z.center)) / (1 + pull * norm(Z.generators))
        L = sum(
            np.linalg.matrix_power(t * A, j) * t**integral / math.factorial(j + integral)
            for j in range(k)
        )
        allowed = np.linalg.matrix_rank(L) == len(A) if integral else theta(rho, k) < np.exp(-rho)
        if allowed and deflation > eps:
            return ur.Zonotope(L @ Z.center, deflation * L @ Z.generators), k, deflation


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize(("t", "eps"), [(0.1, 0.999), (0.5, 0.0), (2.0, 0.0), (1.0, 0.5)])
def test_operators_are_those_of_the_paper(integral, t, eps):
    A, Z = np.array([[-1.0, 0.3], [0.2, -0.8]]), ur.Zonotope([0, 0.01], [[1, 0, 1], [0, 1, 2]])
    found = (ur.serry_liu.I if integral else ur.serry_liu.H)(A, t, Z, eps)
    expected = as_printed(A, t, Z, eps, integral)[0]
    assert found.center == pytest.approx(expected.center, rel=1e-10)
    assert found.generators == pytest.approx(expected.generators, rel=1e-10)


def test_the_tube_shows_the_order_and_deflation_of_each_step():
    problem = models.five_dimensional()
    info = ur.reach(**problem, steps=10, method="serry-liu").info
    for name, Z in (("S", problem["X0"]), ("V", problem["U"])):
        for i in range(10):
            first = name == "V" and i == 0
            Z, k, deflation = as_printed(problem["system"], 0.1, Z, 0.9 if first else 0.99, first)
            assert info[f"orders_{name}"][i] == k
            assert info[f"deflations_{name}"][i] == pytest.approx(deflation, rel=1e-10)


def test_support_and_projection_agree_with_the_sets():
    tube = ur.reach(**models.five_dimensional(), steps=10, method="serry-liu")
    d = np.arange(5.0) - 2
    expected = [Z.support(d) for Z in tube]
    assert tube.support(d) == pytest.approx(expected, abs=1e-10)
    assert [Z.support([1]) for Z in tube.project([d])] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"X0": [1, 1]}, "X0 is full-dimensional"),
        ({"X0": box([0, 0], [1, 0])}, "X0 is full-dimensional"),
        (
            {"system": ur.LinearSystem(-np.eye(2), [1, 1]), "U": box([0], [1])},
            "BU . offset is full",
        ),
        ({"system": ur.LinearSystem(-np.eye(2), offset=[1, 0]), "U": None}, "BU . offset is full"),
        ({"system": 2 * np.pi * np.array([[0, 1], [-1, 0]]), "steps": 1}, "invertible"),
        ({"system": -1e4 * np.eye(2)}, "step 1"),
        ({"system": ur.LinearSystem(np.eye(2), dt=0.1)}, "discrete"),
        ({"inputs": "constant"}, "constant inputs"),
    ],
)
def test_problems_outside_its_class_are_sent_to_under(changes, cause):
    problem = {**models.double_integrator(), "steps": 10, **changes}
    with pytest.raises(ur.UnderreachError, match=f'{cause}.*"under"'):
        ur.reach(**problem, method="serry-liu")
    assert ur.reach(**problem)[-1].dim == 2


@pytest.mark.parametrize("n", [2, 6, 10])
def test_volumes_are_those_of_the_paper(n):
    problem = models.random_system(n, with_input=False)
    Z = problem["X0"]
    for _ in range(100):
        Z = as_printed(problem["system"], 0.01, Z, 1 - 1e-4, False)[0]
    found = ur.reach(**problem, steps=100, method="serry-liu")[-1]
    assert found.volume() == pytest.approx(Z.volume(), rel=1e-7)
