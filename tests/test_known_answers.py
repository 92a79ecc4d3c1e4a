"""Closed forms and published values, for every method."""

import numpy as np
import pytest

import models
import underreach_plugin as ur

box = ur.Zonotope.from_box
METHODS = ["under", "serry-liu", "over"]


@pytest.fixture(scope="module")
def worst_error():
    """The worst error of the 5-D system's last set over 200 unit directions."""
    D = np.random.default_rng(0).standard_normal((200, 5))
    D /= np.linalg.norm(D, axis=1, keepdims=True)
    truth = models.plain_support(models.five_dimensional(), D, 40_000)[-1]

    def error(method, steps):
        Z = ur.reach(**models.five_dimensional(), steps=steps, method=method)[-1]
        errors = (np.array([Z.support(d) for d in D]) - truth) * (1 if method == "over" else -1)
        assert errors.min() > 0
        return errors.max()

    return error


@pytest.mark.parametrize(
    ("method", "areas"),
    [
        ("serry-liu", [0.0651351005, 0.7569503146, 1.0195806483, 1.1582569676]),
        ("under", [1, 1.1481481481, 1.16, 1.16625]),
    ],
)
def test_areas_of_the_double_integrator(method, areas):
    for steps, area in zip([1, 3, 5, 20], areas, strict=True):
        tube = ur.reach(**models.double_integrator(), steps=steps, method=method)
        assert tube[-1].volume() == pytest.approx(area, abs=1e-10)
        x, y = tube[-1].vertices().T
        assert ((x**2 / 2 <= y) & (y <= x - x**2 / 2 + 1) & (x >= 0) & (x <= 1)).all()
        assert [tube.slack(i) for i in range(steps + 1)] == [0] * (steps + 1)


@pytest.mark.parametrize(
    ("method", "order", "most"),
    [
        ("under", 2, [4e-3, 3e-5, 3e-7]),
        ("over", 2, [7e-3, 7e-5, 7e-7]),
        ("serry-liu", 1, [3e-2, 4e-4, 1.2e-4]),
    ],
)
def test_order_of_convergence(worst_error, method, order, most):
    errors = np.array([worst_error(method, steps) for steps in (10, 100, 1000)])
    assert (errors < most).all()
    assert np.log(errors[0] / errors[2]) / np.log(100) > 0.95 * order
    assert order == 1 or errors[1] > 30 * errors[2]


def test_largest_x1_of_the_five_dimensional_system():
    lower, upper = (
        ur.reach(**models.five_dimensional(), steps=4000, method=method).support(np.eye(5)[1])[-1]
        for method in ("under", "over")
    )
    assert lower <= upper
    assert [lower, upper] == pytest.approx([-0.01406053] * 2, abs=3e-8)


@pytest.mark.parametrize("n", [2, 6, 10])
def test_volumes_without_input(n):
    share = (1 - 1e-4) ** (100 * n)  # each of 100 steps keeps more than eps_h of each side
    problem = models.random_system(n, with_input=False)
    volume = 2**n * np.exp(np.trace(problem["system"]))
    assert share < ur.reach(**problem, steps=100, method="serry-liu")[-1].volume() / volume < 1
    assert 1 - 1e-7 < ur.reach(**problem, steps=100)[-1].volume() / volume < 1


@pytest.mark.parametrize(("horizon", "steps"), [(1, 100), (50, 100), (50, 2000)])
def test_no_slack_on_the_five_dimensional_system(horizon, steps):
    tube = ur.reach(**{**models.five_dimensional(), "horizon": horizon}, steps=steps)
    assert not any(tube.slack(i) for i in range(0, steps + 1, steps // 100))


@pytest.mark.parametrize("method", METHODS)
def test_zero_matrix(method):
    X0, U = box([0, 1], [1, 3]), box([-1, 2], [1, 3])
    lower, upper = ur.reach(np.zeros((2, 2)), X0, U, horizon=2, method=method)[-1].bounds()
    assert np.r_[lower, upper] == pytest.approx([-2, 5, 3, 9], abs=1e-9)


@pytest.mark.parametrize("method", ["under", "over"])
def test_singular_matrix_and_affine_term(method):
    tube = ur.reach([[0, 0], [0, -1]], [1, 0], [2, 1], horizon=3, method=method)
    assert tube[-1].center == pytest.approx([7, 1 - np.exp(-3)], rel=1e-12)
    tube = ur.reach(ur.LinearSystem([[1]], offset=[1]), [1], horizon=4, method=method)
    assert tube.support([1])[-1] == pytest.approx(2 * np.exp(4) - 1, rel=1e-11)


@pytest.mark.parametrize("rate", [-300, 300])
def test_bounds_stay_relative_under_fast_growth_and_decay(rate):
    tube = ur.reach([[rate]], box([1], [2]), horizon=1, steps=100)
    assert tube.support([1]) == pytest.approx(2 * np.exp(rate * tube.times), rel=1e-6, abs=0)


def test_enclosure_of_a_stiff_mode_is_near_its_own_size():
    tube = ur.reach(np.diag([-1, -1e7]), None, box([-1, -1], [1, 1]), horizon=1, method="over")
    assert 1e-7 <= tube.support([0, 1])[-1] <= tube[-1].support([0, 1]) < 1.2e-7


def test_constant_inputs_reach_less():
    oscillator = {"system": ur.LinearSystem([[0, 1], [-1, 0]], [0, 1]), "U": box([-1], [1])}
    constant = ur.reach(**oscillator, X0=None, horizon=2 * np.pi, inputs="constant")
    assert constant.support([1, 0]) == pytest.approx(1 - np.cos(constant.times), abs=1e-10)
    varying = ur.reach(**oscillator, X0=None, horizon=2 * np.pi)
    assert varying.support([1, 0])[-1] == pytest.approx(4)


@pytest.mark.parametrize(
    ("name", "top"), [("building", 4.412266e-3), ("iss", 5.98544e-4), ("heat", 0.02279197)]
)
def test_slicot_models(slicot, name, top):
    problem = slicot(name)
    d = problem["system"].C
    inner = ur.reach(**problem, steps=4000).support(d)
    outer = ur.reach(**problem, steps=4000, method="over").support(d)
    assert inner.max() == pytest.approx(top, rel=1e-6)
    assert (inner <= outer).all()
    assert (outer - inner).max() < 0.01 * top


def test_lowest_output_of_heat(slicot):
    problem = slicot("heat")
    outputs = ur.reach(**problem, steps=4000).outputs()
    assert outputs.support([-1]).max() == pytest.approx(0.02272297, rel=1e-6)
    assert outputs.slack(-1) == 0


def test_rod():
    problem = models.rod()
    top = ur.reach(**problem, steps=4000).support(problem["system"].C).max()
    assert top == pytest.approx(73.7807, rel=1e-4)


@pytest.mark.parametrize("kind", models.NON_NORMAL)
def test_non_normal_models_lose_little(kind):
    problem = models.non_normal(kind, 150)
    d = problem["system"].C
    plain = models.plain_support(problem, d, 1000)[:, 0]
    loss = np.abs(plain - ur.reach(**problem, steps=1000).support(d)).max()
    assert loss < 1e-4 * np.abs(plain).max()
