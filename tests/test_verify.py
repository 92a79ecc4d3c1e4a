"""Safety verdicts. Every counterexample is replayed by an independent integrator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import exact
import models
import underreach_plugin as ur
from problems import rescaled, seeds

box = ur.Zonotope.from_box
at_least, at_most = ur.Polytope.at_least, ur.Polytope.at_most

SWING = models.problem(ur.LinearSystem([[0, 1], [-1, 0]], [0, 1]), ur.Zonotope([0, 1]), None, 3.0)
"""x = (sin t, cos t)."""
PUSHED = models.problem(SWING["system"], ur.Zonotope([0, 0]), box([-1], [1]), 7.0)
"""The largest position at time t is the integral of |sin| up to t."""


def status(problem, unsafe, integrator="DOP853", **options):
    """Run verify, and check any counterexample by simulation."""
    result = ur.verify(**problem, unsafe=unsafe, **options)
    run, system = result.counterexample, problem["system"]
    assert (run is not None) == (result.status == "unsafe")
    assert result.bounds[0] <= result.bounds[1]
    if run is not None:
        t0, t1 = options.get("during", (0, problem["horizon"]))
        assert run.times[0] == 0
        assert t0 <= run.times[-1] <= t1
        assert (np.diff(run.times) > 0).all()
        assert exact.in_box(run.x0, problem["X0"] or ur.Zonotope(0 * run.x0))
        inputs = np.vstack([run.inputs, run.final_input])
        assert exact.in_box(inputs, problem["U"]) if problem["U"] else not inputs.any()
        assert options.get("inputs") != "constant" or (inputs == inputs[0]).all()
        states = exact.replay(system, run.x0, run.times, run.inputs, integrator)
        assert np.abs(states - run.states).max() <= 1e-6 * np.abs(states).max()
        y = states[-1]
        if options.get("space") == "outputs":
            y = system.C @ y + system.D @ run.final_input
        assert any(
            ur.contains(S, y, tol=0) for S in (unsafe if isinstance(unsafe, list) else [unsafe])
        )
    return result.status


def beyond(limit):
    return [at_least([1], limit), at_most([1], -limit)]


@pytest.mark.parametrize(
    ("name", "unsafe", "options", "expected"),
    [
        ("building", at_least([1], 5.1e-3), {}, "safe"),
        ("building", at_least([1], 4e-3), {}, "unsafe"),
        ("building", at_most([1], -0.78e-3), {"during": (20, 20)}, "unsafe"),
        ("building", at_most([1], -0.78e-3), {"during": (20, 20), "inputs": "constant"}, "safe"),
        ("iss", beyond(7e-4), {}, "safe"),
        ("iss", beyond(5e-4), {}, "unsafe"),
        ("iss", beyond(5e-4), {"inputs": "constant"}, "safe"),
        ("iss", beyond(1.7e-4), {"inputs": "constant"}, "unsafe"),
    ],
    ids=["BDS01", "BDU01", "BDU02", "BDU02-constant", "ISS01", "ISU01", "ISS02", "ISU02"],
)
def test_arch_comp_properties(slicot, name, unsafe, options, expected):
    assert status(slicot(name), unsafe, space="outputs", **options) == expected


@pytest.mark.parametrize(
    ("name", "extreme"),
    [("building", 4.4548e-3), ("building", -6.5686e-3), ("iss", 5.9878e-4), ("iss", -5.9601e-4)],
)
def test_limits_within_a_thousandth_of_the_extreme(slicot, name, extreme):
    problem = slicot(name)
    d = np.sign(extreme) * problem["system"].C
    assert status(problem, at_least(d, 1.001 * abs(extreme))) == "safe"
    assert status(problem, at_least(d, 0.999 * abs(extreme))) == "unsafe"


def test_rod():
    assert status(models.rod(), at_least([1], 74), space="outputs") == "safe"
    assert status(models.rod(), at_least([1], 73.5), space="outputs") == "unsafe"


@pytest.mark.parametrize(("k", "top"), [(5, 0.1036989), (10, 0.0296636), (20, 0.0171651)])
def test_heat_3d(k, top):
    problem = models.heat_3d(k)
    assert status(problem, at_least([1], top + 1e-4), space="outputs") == "safe"
    assert status(problem, at_least([1], top - 1e-4), space="outputs") == "unsafe"


@pytest.mark.parametrize(("factor", "expected"), [(1 - 1e-6, "unsafe"), (1 + 1e-6, "safe")])
def test_extremes_between_grid_points(factor, expected):
    assert status(SWING, at_least([1, 0], factor)) == expected
    assert status(PUSHED, at_least([1, 0], (5 - np.cos(7)) * factor)) == expected


@pytest.mark.parametrize(("factor", "expected"), [(0.999, "unsafe"), (1.001, "safe")])
def test_a_peak_in_the_first_microsecond(factor, expected):
    A = np.array([[-1e7, 0, 0], [1e7, -1e7, 0], [0, 1, -1]])  # x1 peaks at 1/e
    problem = models.problem(A, ur.Zonotope([1, 0, 0]), None, 100.0)
    assert status(problem, at_least([0, 1, 0], factor / np.e)) == expected


def test_a_limit_equal_to_the_extreme_is_unknown():
    result = ur.verify(**SWING, unsafe=at_least([1, 0], 1))
    assert result.status == "unknown"
    assert -1e-8 < result.bounds[0] < 0 < result.bounds[1] < 1e-8
    assert "rounding" in repr(result)
    assert "unknown" in result._repr_html_()


def test_the_time_limit_is_reported():
    result = ur.verify(**SWING, unsafe=at_least([1, 0], 1), time_limit=1e-9)
    assert (result.status, result.reason) == ("unknown", "the time limit of 1e-09 s was reached")
    with pytest.raises(TypeError, match="status"):
        bool(result)


@pytest.mark.parametrize(
    ("during", "top"),
    [
        ((0, 0.7), np.sin(0.7)),
        ((2.1, 3), np.sin(2.1)),
        ((0.3, 0.3), np.sin(0.3)),
        ((1.57, 1.571), 1),
    ],
)
def test_windows(during, top):
    assert status(SWING, at_least([1, 0], top - 1e-6), during=during) == "unsafe"
    assert status(SWING, at_least([1, 0], top + 1e-6), during=during) == "safe"


def test_the_first_instant():
    assert status(SWING, at_least([0, 1], 0.9), during=(0, 0)) == "unsafe"
    assert status(SWING, at_least([1, 0], 1e-15), during=(0, 0)) == "safe"


@pytest.mark.parametrize(("gap", "expected"), [(-1e-4, "unsafe"), (1e-4, "safe")])
@pytest.mark.parametrize("shape", ["corner", "box", "diamond"])
def test_sets_that_no_single_row_separates(shape, gap, expected):
    c = np.sqrt(0.5) + gap
    unsafe = {
        "corner": ur.Polytope(-np.eye(2), [-c, -c]),
        "box": box([c, c], [2, 2]),
        "diamond": ur.Zonotope([c + 0.2, c + 0.2], [[0.1, 0.05, 0.05], [0.05, 0.1, 0.05]]),
    }[shape]
    assert status(SWING, [at_least([1, 0], 2), unsafe]) == expected


def test_a_small_set_that_is_crossed_between_grid_points():
    center = np.array([np.sin(1), np.cos(1)])
    assert status(SWING, box(center - 1e-4, center + 1e-4)) == "unsafe"
    assert status(SWING, box(center * 0.999 - 1e-4, center * 0.999 + 1e-4)) == "safe"


def test_flat_unsafe_sets_can_be_excluded_but_not_hit():
    assert status(PUSHED, [9.0, 0.0]) == "safe"
    for flat in ([0.1, 0.0], ur.Polytope([[1, 0], [-1, 0]], [0.5, -0.5])):
        assert "no interior" in ur.verify(**PUSHED, unsafe=flat).reason


@pytest.mark.parametrize("width", [1e-2, 1e-8])
def test_a_thin_set_that_is_driven_through(width):
    assert status(SWING, ur.Polytope([[1, 0], [-1, 0]], [0.3 + width, -0.3])) == "unsafe"
    driven = models.problem(ur.LinearSystem([[0]]), None, ur.Zonotope([1]), 1)
    assert status(driven, box([0.3], [0.3 + width])) == "unsafe"


@pytest.mark.parametrize("far", [1e8, 1e12])
def test_a_box_that_stands_for_a_half_space(far):
    assert status(PUSHED, box([4, -far], [far, far])) == "unsafe"
    assert status(PUSHED, box([4.5, -far], [far, far])) == "safe"


def test_a_counterexample_before_the_system_overflows():
    problem = models.problem(ur.LinearSystem([[1]]), ur.Zonotope([1]), None, 1000)
    assert ur.verify(**problem, unsafe=at_least([1], 2)).status == "unsafe"
    with pytest.raises(ur.NumericalError, match="overflows"):
        ur.verify(**problem, unsafe=at_most([1], 0))


@pytest.mark.parametrize(("inputs", "top"), [("varying", 2 - np.exp(-1)), ("constant", 1.0)])
def test_outputs_with_feedthrough(inputs, top):
    problem = models.problem(ur.LinearSystem([[-1]], [[1]], [[1]], [[-1]]), None, box([-1], [1]), 1)
    for limit, expected in ((top - 1e-4, "unsafe"), (top + 1e-4, "safe")):
        assert status(problem, at_least([1], limit), space="outputs", inputs=inputs) == expected


def test_discrete_time_has_nothing_between_its_steps():
    problem = models.problem(ur.LinearSystem([[-1]], dt=0.1), ur.Zonotope([1]), box([0], [0.01]), 1)
    assert status(problem, box([-0.5], [0.5])) == "safe"
    assert status(problem, at_least([1], 1.049)) == "unsafe"
    assert status(problem, at_least([1], 1.051)) == "safe"
    assert status(problem, at_least([1], 0), during=(0.25, 0.35)) == "safe"
    assert status(problem, at_least([1], 0), during=(0.4, 0.4)) == "unsafe"


@pytest.mark.parametrize("seed", range(3))
def test_rescaling_the_states_changes_no_verdict(seed):
    units = 2.0 ** np.random.default_rng(seed).permutation([0, 30, 7, 19, 30])
    problem = rescaled(models.five_dimensional(), units)
    d = np.array([1.0, -1, 2, 0, 1])
    top = ur.reach(**models.five_dimensional(), steps=2000).support(-d).max()
    for factor, expected in ((0.999, "unsafe"), (1.001, "safe")):
        assert status(problem, at_least(-d / units, top * factor)) == expected
    center = ur.reach(**problem)[-1].center
    assert status(problem, box(center - 1e-3 * units, center + 1e-3 * units)) == "unsafe"
    assert status(problem, box(center + 0.4 * units, center + 0.401 * units)) == "safe"
    tubes = [ur.reach(**problem, steps=4, method=method) for method in ("under", "over")]
    assert ur.validate(*tubes).verdicts == ["yes"] * 5
    assert tubes[0].slack(-1) == 0


def test_rescaling_the_building(slicot):
    problem = rescaled(slicot("building"), 2.0 ** np.random.default_rng(0).integers(-15, 16, 48))
    verdicts = [
        ur.verify(**problem, unsafe=at_least([1], 4.4548e-3 * f), space="outputs").status
        for f in (0.999, 1.001)
    ]
    assert verdicts == ["unsafe", "safe"]


@given(seeds, st.sampled_from([None, 0.1]), st.sampled_from([1, 2, "box"]))
def test_no_simulation_contradicts_safe(seed, dt, rows):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3, 3)) * (0.5 if dt else 2)
    system = ur.LinearSystem(A, rng.standard_normal((3, 2)), offset=rng.standard_normal(3), dt=dt)
    problem = models.problem(system, box([0, 0, 1], [0.1, 0, 1.2]), box([-0.2, 0], [0, 0.1]), 1.0)
    times = np.linspace(0, 1, 11) if dt else np.r_[0, np.sort(rng.random(9)), 1]
    inputs = np.repeat(rng.integers(2, size=(2, 2)), 5, axis=0) * [-0.2, 0.1] * 0.999
    states = exact.replay(system, [0.099 * rng.integers(2), 0, 1.199], times, inputs)
    point, H = states[rng.integers(11)], rng.standard_normal((2, 3))

    def around(x):
        return (
            box(x - 1e-3, x + 1e-3) if rows == "box" else ur.Polytope(H[:rows], H[:rows] @ x + 1e-3)
        )

    assert status(problem, around(point)) == "unsafe"
    nearby = around(point + rng.standard_normal(3))
    if status(problem, nearby) == "safe":
        assert not any(ur.contains(nearby, x) for x in states)


@given(seeds)
def test_counterexamples_hold_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    system = ur.LinearSystem(rng.standard_normal((2, 2)) * 3, rng.standard_normal((2, 1)))
    problem = models.problem(system, box([0.1, 1e3], [0.3, 1e3 + 0.7]), box([0.1], [0.7]), 0.7)
    d = rng.standard_normal(2)
    # The limit is as high as one mesh can prove, to within the spacing of the doubles.
    limit = ur.verify(**problem, unsafe=at_least(d, -1e6)).bounds[0] - 1e6 - 2e-10
    result = ur.verify(**problem, unsafe=at_least(d, limit), time_limit=0.5)
    assert result.status != "safe"
    if (run := result.counterexample) is not None:
        assert (exact.ball(d) * exact.exact_end(system, run))[0, 0] >= limit


@given(seeds)
def test_counterexamples_start_inside_a_small_oblique_set_far_from_the_origin(seed):
    rng = np.random.default_rng(seed)
    X0 = ur.Zonotope(1e6 + rng.random(2), 3e-7 * (np.eye(2) + 0.5 * rng.random((2, 2))))
    x0 = ur.verify(np.zeros((2, 2)), X0, horizon=1, unsafe=at_least([1, 1], 0)).counterexample.x0
    xi = exact.ball(X0.generators).inv() * (
        exact.ball(x0[:, None]) - exact.ball(X0.center[:, None])
    )
    assert all(abs(x) <= 1 for x in xi.entries())


def test_an_oblique_system():
    V = np.array([[1, 1], [1, 1 + 1e-4]])
    A = V @ np.diag([-1.0, -2]) @ np.linalg.inv(V)  # from (0, 1), x0 = 1e4 (e^-2t - e^-t)
    problem = models.problem(ur.LinearSystem(A), ur.Zonotope([0, 1]), None, 3)
    assert ur.verify(**problem, unsafe=at_most([1, 0], -2501)).status == "safe"
    run = ur.verify(**problem, unsafe=at_most([1, 0], -2499)).counterexample
    assert exact.exact_end(problem["system"], run)[0, 0] <= -2499
    assert run.states[:, 0] == pytest.approx(
        1e4 * (np.exp(-2 * run.times) - np.exp(-run.times)), abs=0.01
    )


def test_the_bounds_hold_the_true_depth():
    result = ur.verify([[0]], box([-1], [1]), horizon=1, unsafe=at_least([1], 1000))
    assert result.bounds[0] <= -999 <= result.bounds[1]
