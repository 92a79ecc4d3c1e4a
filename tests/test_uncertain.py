"""Uncertain parameters: enclosures against simulation, and counterexamples in high precision."""

import concurrent.futures as cf
import pickle
import re
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from flint import arb_mat
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import exact
import models
import underreach_plugin as ur
from problems import costly, seeds

box, at_least = ur.Zonotope.from_box, ur.Polytope.at_least
SPRING = models.uncertain_spring()
TERMS = [[[0, 0, 0], [-0.2, 0, 0]], [[0, 0, 0], [0, -0.1, 0]]]
AT_THE_END = {"during": (6.25, 6.25)}
LOOSE = pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")


def exact_end(nominal, terms, run):
    """Replay a run for the exact sums of the nominal matrices and the terms."""
    n, m, x = nominal.n_states, nominal.n_inputs, exact.ball(run.x0[:, None])
    rows = np.broadcast_to(run.parameters, (len(run.inputs), len(terms)))
    assert np.abs(rows).max(initial=0) <= 1
    for start, end, u, p in zip(run.times, run.times[1:], run.inputs, rows, strict=False):
        M = exact.ball(np.c_[nominal.A, nominal.B])
        for value, term in zip(p, terms, strict=True):
            M += exact.ball(term) * float(value)
        if nominal.dt is None:
            M = (
                arb_mat(M.tolist() + [[0] * (n + m)] * m)
                * exact.number(Fraction(end) - Fraction(start))
            ).exp()
        x = exact.block(M * arb_mat(x.tolist() + [[v] for v in u.tolist()]), range(n), [0])
    return x


def test_the_spring_is_decided_where_its_corners_mislead():
    assert ur.verify(**SPRING, **AT_THE_END, unsafe=at_least([1, 0], 1.076)).status == "safe"
    run = ur.verify(**SPRING, **AT_THE_END, unsafe=at_least([1, 0], 1.072)).counterexample
    assert exact_end(SPRING["system"].nominal, TERMS, run)[0, 0] >= 1.072
    assert [1, 0.2] + [0.2, 0.1] * run.parameters == pytest.approx([0.987, 0.1], abs=0.005)


def test_the_peak_of_the_spring():
    found = ur.peak(**SPRING, **AT_THE_END, direction="x", rtol=1e-3)
    assert 1.0735 <= found.lower <= 1.074015
    assert 1.074005 <= found.upper <= 1.001 * found.lower
    assert exact_end(SPRING["system"].nominal, TERMS, found.trajectory)[0, 0] >= found.lower


def test_the_tubes_of_the_spring_surround_its_top():
    inner, outer = (ur.reach(**SPRING, steps=50, method=m) for m in ("under", "over"))
    assert 1.07 <= inner.support([1, 0])[-1] <= 1.07401 <= outer.support([1, 0])[-1] <= 1.1
    run = inner.witness(inner[-1].center, -1)
    assert run.parameters.tolist() == [0, 0]
    assert ur.contains(outer[-1], inner[-1])


@LOOSE
def test_the_interval_matrix():
    problem, d = models.interval_matrix(), np.eye(5)[0]
    found = ur.peak(**problem, direction=d, during=(4.95, 5))
    assert 0.146625 < found.lower <= found.upper <= 0.2  # switching beats every constant matrix
    assert found.trajectory.parameters.shape == (len(found.trajectory.inputs), 9)
    assert (
        found.lower <= ur.reach(**problem, steps=100, method="over").segment(99).support(d) <= 0.2
    )


def test_switching_pumps_a_swing_that_no_constant_spring_does():
    """Changing k by 0.3 either way, twice a period, multiplies the amplitude by 1.3 / 0.7."""
    terms, nominal = [[[0, 0], [-0.3, 0]]], ur.LinearSystem([[0, 1], [-1, 0]], [0, 1])
    question = {"X0": [1, 0], "horizon": 7, "unsafe": at_least([1, 0], 1.7)}
    assert ur.verify(ur.UncertainSystem(nominal, terms), **question).status == "safe"
    varying = ur.UncertainSystem(nominal, terms, parameters="varying")
    run = ur.verify(varying, **question).counterexample
    assert exact_end(nominal, [[[0, 0, 0], [-0.3, 0, 0]]], run)[0, 0] >= 1.7
    open_ = ur.verify(varying, **question | {"unsafe": at_least([1, 0], 1.9)})
    assert (open_.status, open_.bounds[0] < 0 < open_.bounds[1]) == ("unknown", True)
    assert "vary in time" in open_.reason


def random_family(seed, dt, parameters):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(1, 4), rng.integers(1, 4)
    A = rng.normal(size=(n, n)) - np.diag(rng.choice([0, 1, 60], n))
    E = np.eye(n) + rng.normal(size=(n, n)) / 8 if seed % 3 == 0 else None
    nominal = ur.LinearSystem(
        expm(A * dt) if dt else A, rng.normal(size=(n, 1)), offset=rng.normal(size=n), dt=dt, E=E
    )
    terms = (
        rng.normal(size=(k, n, n + 1)) * (rng.random((k, n, n + 1)) < 0.6) * (0.02 if dt else 0.15)
    )
    system = ur.UncertainSystem(nominal, terms[..., :n], terms[..., n:], parameters)
    return models.problem(
        system, ur.Zonotope(rng.normal(size=n), np.eye(n) / 8), box([-1], [0.5]), 1.0
    ), terms


def simulated(problem, terms, steps, count, rng, constant_inputs):
    """Return (runs, steps + 1, n) states, for parameters at the corners and inside."""
    S, X0 = problem["system"].nominal, problem["X0"]
    n = S.n_states
    pool = np.r_[rng.choice([-1, 1], (12, len(terms))), rng.uniform(-1, 1, (12, len(terms)))]
    M = np.c_[S.A, S.B, S.offset] + np.pad(np.tensordot(pool, terms, 1), ((0, 0), (0, 0), (0, 1)))
    M = M if S.E is None else np.linalg.solve(S.E, M)
    M = M if S.dt else expm(np.pad(M / steps, ((0, 0), (0, 2), (0, 0))))[:, :n]
    x, states = X0.center + rng.choice([-1, 1], (count, n)) @ X0.generators.T, []
    which, u = rng.integers(len(pool), size=count), rng.choice([-1, 0.5], count)
    for _ in range(steps):
        states.append(x)
        if problem["system"].parameters == "varying":
            which = np.where(rng.random(count) < 0.1, rng.integers(len(pool), size=count), which)
        u = u if constant_inputs else np.where(rng.random(count) < 0.05, -0.5 - u, u)
        x = np.einsum("rij,rj->ri", M[which], np.c_[x, u, np.ones(count)])
    return np.stack([*states, x], axis=1)


@LOOSE
@pytest.mark.parametrize("parameters", ["constant", "varying"])
@pytest.mark.parametrize("dt", [None, 0.125])
@costly(6)
@given(seed=seeds, inputs=st.sampled_from(["varying", "constant"]))
def test_thousands_of_runs_stay_within_every_enclosure(dt, parameters, seed, inputs):
    (problem, terms), rng = random_family(seed, dt, parameters), np.random.default_rng(seed)
    fine = 1 if dt else 4
    runs = simulated(problem, terms, 8 * fine, 1000, rng, inputs == "constant")
    tube = ur.reach(**problem, steps=8, method="over", inputs=inputs)
    D = rng.normal(size=(3, tube.dim))
    tops, bounds = (runs @ D.T).max(axis=0), tube.support(D)
    assert (tops[::fine] <= bounds + 1e-13).all()  # the simulation's own rounding
    assert (tops[-1] <= [tube[-1].support(d) for d in D]).all()
    if not dt:
        assert (tops[20:25] <= [tube.segment(5).support(d) for d in D]).all()
    assert (ur.reach(**problem, steps=8, inputs=inputs).support(D) <= bounds).all()
    found = ur.peak(
        **problem, direction=D[0], during=(0.5, 1), inputs=inputs, rtol=0.02, time_limit=600
    )
    assert tops[4 * fine :, 0].max() <= found.upper
    assert found.lower >= tops[4 * fine :, 0].max() - 0.02 * np.ptp(tops[:, 0]) - 0.02 * abs(
        found.lower
    )


@pytest.mark.parametrize("dt", [None, 0.125])
@LOOSE
def test_a_scalar_family_has_its_closed_form(dt):
    """Everything is positive, so the largest rate and gain are the worst, at all times."""
    nominal = ur.LinearSystem([[0.875 if dt else -1.0]], dt=dt)
    a, b = (0.9375, 1.25) if dt else (-0.9375, 1.25)
    true = a**8 + b * (1 - a**8) / (1 - a) if dt else np.exp(a) + b * np.expm1(a) / a
    for kind in "constant", "varying":
        system = ur.UncertainSystem(nominal, [[[0.0625]]], [None, [[0.25]]], kind)
        tubes = (
            ur.reach(system, [1], box([0], [1]), horizon=1, method=m) for m in ("under", "over")
        )
        lower, upper = (tube.support([1])[-1] for tube in tubes)
        assert true * (1 - 1e-9) <= lower <= true <= upper <= true * 1.005


@pytest.mark.parametrize("kind", ["box", "ellipsoid"])
def test_other_shapes_of_safe_and_unsafe_sets(kind):
    system = ur.UncertainSystem([[0, 1], [-1, 0]], A=[[[0, 0.1], [-0.1, 0]]])  # speeds 0.9 to 1.1
    problem = {"system": system, "X0": [1, 0], "horizon": 3, "during": (3, 3)}

    def around(x, r):
        return box(np.subtract(x, r), np.add(x, r)) if kind == "box" else ur.Ellipsoid.ball(x, r)

    on_the_arc = np.array([np.cos(3.2), -np.sin(3.2)])
    run = ur.verify(**problem, unsafe=around(on_the_arc, 0.01)).counterexample
    assert 3 + 0.3 * run.parameters[0] == pytest.approx(3.2, abs=0.011)
    # The hull of the corners' states holds this set, which no run enters.
    assert ur.verify(**problem, unsafe=around(0.98 * on_the_arc, 0.01)).status == "safe"
    for radius, status in (1.01, "safe"), (0.995, "unsafe"):
        assert ur.verify(**problem, safe=around([0, 0], radius)).status == status


@pytest.mark.parametrize("terms", [[], [np.zeros((2, 2))]])
def test_zero_uncertainty_gives_the_plain_system(terms):
    plain = SPRING | {"system": SPRING["system"].nominal}
    same = SPRING | {"system": ur.UncertainSystem(plain["system"], terms)}
    for method in "under", "over":
        assert np.array_equal(*(ur.reach(**p, method=method)[-1].generators for p in (plain, same)))
    first, second = (ur.peak(**p | {"horizon": np.inf}, direction="v") for p in (plain, same))
    assert (first.lower, first.upper, first.trajectory.parameters) == (
        second.lower,
        second.upper,
        None,
    )
    assert second.trajectory.parameters.tolist() == [0] * len(terms)


@given(st.floats(-1e6, 1e6), st.floats(1e-12, 1e6))
def test_bounds_are_covered_and_never_passed_by_a_run(lower, width):
    upper = max(lower + width, np.nextafter(lower, np.inf))
    system = ur.UncertainSystem.from_bounds([[lower]], [[upper]])
    middle, radius, most = map(
        Fraction, (system.nominal.A[0, 0], system._terms[0, 0], system._limits[0])
    )
    assert middle - radius <= lower <= middle - most * radius
    assert middle + most * radius <= upper <= middle + radius


def test_boxes_run_on_any_executor_and_show_progress(capsys):
    question = SPRING | AT_THE_END | {"unsafe": at_least([1, 0], 1.09)}
    for kind in cf.ThreadPoolExecutor, cf.ProcessPoolExecutor:
        with kind(2) as executor:
            assert ur.verify(**question, executor=executor).status == "safe"
    assert capsys.readouterr().err == ""
    assert ur.verify(**question, progress=True).status == "safe"
    assert "verify" in capsys.readouterr().err
    late = ur.verify(**question, time_limit=1e-6)
    assert (late.status, late.bounds[1]) == ("unknown", np.inf)


@pytest.mark.parametrize("ending", ["npz", "mat", "pickle"])
@LOOSE
def test_systems_and_their_runs_are_stored(tmp_path, ending):
    system = ur.UncertainSystem.from_bounds(
        [[0, 1], [-1.3, 0]], [[0, 1], [-0.7, 0]], parameters="varying"
    )
    things = [
        system,
        ur.peak(system, [1, 0], horizon=3, direction=[0, -1], during=(2, 3)).trajectory,
    ]
    if ending == "pickle":
        again, run = pickle.loads(pickle.dumps(things))
    else:
        ur.save(tmp_path / f"both.{ending}", things)
        again, run = ur.load(tmp_path / f"both.{ending}")
    assert (repr(again), again.at([0.5]).A.tolist()) == (repr(system), system.at([0.5]).A.tolist())
    assert run.parameters.tolist() == things[1].parameters.tolist()
    assert len(np.unique(run.parameters)) == 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: ur.UncertainSystem(np.eye(2), A=np.eye(2)),
            r"A\[0\] must have the shape.*A=\[matrix\]",
        ),
        (lambda: ur.UncertainSystem(np.eye(2), B=[[[np.nan, 0], [0, 0]]]), r"B\[0\]"),
        (lambda: ur.UncertainSystem(np.eye(2), parameters="slow"), "parameters"),
        (lambda: ur.UncertainSystem.from_bounds([[1]], [[0]]), "Swap"),
        (lambda: ur.verify(**SPRING, safe=box([-9, -9], [9, 9]), executor=2), "executor"),
        (lambda: ur.UncertainSystem([[-1]], C=[[1]]), "It belongs to LinearSystem"),
        (lambda: ur.UncertainSystem([[-1]], A=[[[1]]]).at([1.2]), r"p must lie in \[-1, 1\]"),
        (lambda: ur.reach(**SPRING, method="serry-liu"), 'Use method="under"'),
        (lambda: ur.peak([[-1]], [1], T=1, direction=[1]), "Did you mean horizon="),
        (lambda: ur.verify([[-1]], [1], T=1, unsafe=[1]), "Did you mean horizon="),
    ],
)
def test_bad_arguments(make, words):
    with pytest.raises(ur.ArgumentError, match=words):
        make()


@pytest.mark.parametrize(("rate", "dt"), [(2.0, 1), (1e9, None)])
def test_a_window_of_the_first_instant_holds_no_later_time(rate, dt):
    system = ur.UncertainSystem(ur.LinearSystem([[rate]], dt=dt), [[[0.1]]])
    question = {"system": system, "X0": [1], "horizon": 3, "during": (0, 0)}
    assert ur.verify(**question, unsafe=at_least([1], 1.001)).status == "safe"
    assert 1 <= ur.peak(**question, direction=[1]).upper <= 1.0001


def test_another_process_can_find_a_way_out_of_an_ellipsoid():
    with cf.ProcessPoolExecutor(1) as executor:
        answer = ur.verify(**SPRING, safe=ur.Ellipsoid.ball([0, 0], 0.9), executor=executor)
    assert (answer.status, answer.violated) == ("unsafe", "safe, tangent plane: x is above 0.9")


def test_an_infinite_bound_does_not_hold_up_the_search_around_a_ball():
    """No run leaves the unit ball, but the gain within a block is far above 1."""
    system = ur.UncertainSystem(-1e4 * np.eye(2), [[[0, 3e4], [-3e4, 0]]], parameters="varying")
    answer = ur.verify(system, [1, 0], horizon=1, safe=ur.Ellipsoid.ball([0, 0], 2))
    assert (answer.status, answer.bounds) == ("unknown", (pytest.approx(-0.5), np.inf))
    assert "vary in time" in answer.reason


def test_the_corners_of_a_long_horizon_are_not_all_held_at_once():
    """The largest rate is 0.56, so x tends to 1 / 0.44. All 65 corners would take over 400 MB."""
    system = ur.UncertainSystem(ur.LinearSystem([[0.5]], dt=1), [[[0.01]]] * 6)
    tracemalloc.start()
    try:
        answer = ur.verify(system, [0], box([-1], [1]), horizon=10**5, unsafe=at_least([1], 2.5))
        used = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert answer.status == "safe"
    assert answer.bounds[1] >= 1 / 0.44 - 2.5
    assert used < 250e6


def test_a_set_of_many_states_does_not_wait_for_a_split_of_six_parameters():
    """The first states decay at a rate from 0.9 to 1.1. A split would take many minutes."""
    terms = [0.1 * np.diag(row) for row in np.eye(60)[:6]]
    system = ur.UncertainSystem(-np.eye(60), terms)
    last = ur.reach(system, np.ones(60), horizon=1, steps=4, method="over")[-1]
    assert np.exp(-0.9) <= last.support(np.eye(60)[0]) <= 1.01 * np.exp(-0.9)


def test_every_entry_of_a_large_matrix_may_be_uncertain():
    """With all 40,000 entries at their upper bounds, every state decays at the rate 0.8."""
    A = -np.eye(200)
    system, high = ur.UncertainSystem.from_bounds(A - 0.001, A + 0.001), at_least(-A[0], 0.47)
    answer = ur.verify(system, np.ones(200), horizon=1, during=(1, 1), unsafe=high)
    assert answer.status == "safe"
    assert answer.bounds[1] >= np.exp(-0.8) - 0.47


def test_too_many_pushes_are_not_blamed_on_the_steps():
    system = ur.UncertainSystem.from_bounds(-1.1 * np.eye(190), -0.9 * np.eye(190))
    tube = ur.reach(system, np.ones(190), horizon=1, steps=2, method="over")
    with pytest.raises(ur.LimitError, match="fewer parameters"):
        tube.support(np.ones(190))


@LOOSE
def test_many_varying_parameters_of_a_large_system_get_no_costly_schedule():
    """Each pair of states turns at up to 3.1 rad/s, which takes (1, 0) to (cos 3.1, -sin 3.1)."""
    A = np.kron(np.eye(30), [[0, 3], [-3, 0]])
    spread = 0.1 * (A != 0)
    system = ur.UncertainSystem.from_bounds(A - spread, A + spread, parameters="varying")
    start = np.eye(60)[0]
    found = ur.peak(system, start, horizon=1, during=(1, 1), direction=-start)
    assert -np.cos(3.1) - 1e-9 <= found.lower <= found.upper <= 1.2
    assert len(np.unique(found.trajectory.parameters, axis=0)) == 1


def test_a_population_that_is_bounded_below_zero_gets_a_warning():
    leslie = np.array([[0, 1, 1.2], [0.5, 0, 0], [0, 0.6, 0]])
    family = ur.UncertainSystem.from_bounds(0.9 * leslie, 1.1 * leslie, dt=1)
    with pytest.warns(ur.LoosenessWarning, match="what the parameters add"):
        ur.reach(family, [100, 50, 20], horizon=20, method="over").bounds()


def test_an_infinite_margin_is_blamed_on_the_parameters():
    family = ur.UncertainSystem([[-1e4]], A=[[[9900]]], parameters="varying")
    tube = ur.reach(family, [1], horizon=1, method="over")
    for ask in tube.bounds, lambda: tube.segment(3):
        with pytest.raises(ur.NumericalError, match="Narrow their ranges"):
            ask()


@pytest.mark.filterwarnings("error::underreach_plugin.LoosenessWarning")
def test_the_segments_of_a_loop_that_settles_are_split_too():
    nominal = ur.LinearSystem([[-3, 2], [-1, 0]], [2, 1], [[-1, 0]], [[1]])
    loop = ur.UncertainSystem(nominal, A=[[[-0.6, 0.6], [0, 0]]], B=[[0.6, 0]])
    segments = ur.reach(loop, None, [1], horizon=10, steps=20, method="over").outputs().segments()
    errors = np.array(
        [
            [-(expm(t * S.A) @ np.linalg.solve(S.A, S.B))[0, 0] for t in np.linspace(0, 10, 101)]
            for S in map(loop.at, np.linspace(-1, 1, 9)[:, None])
        ]
    )
    for i, segment in enumerate(segments):
        (lower,), (upper,) = segment.bounds()
        seen = errors[:, 5 * i : 5 * i + 6]
        assert lower <= seen.min() <= seen.max() <= upper
    assert upper - lower < 0.03


@pytest.mark.filterwarnings("error::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize("others", [1, 12])
def test_states_that_no_parameter_touches_do_not_widen_the_sets(others):
    A, term = (np.pad(M, (0, others)) for M in ([[0, 1], [-1, -0.2]], [[0, 0], [-0.3, 0]]))
    x0 = np.r_[1, 0, np.ones(others)]
    tube = ur.reach(ur.UncertainSystem(A, [term]), x0, horizon=40, steps=40, method="over")
    top = max((expm(40 * (A + p * term)) @ x0)[0] for p in np.linspace(-1, 1, 101))
    for S in tube[-1], tube.segment(39):
        assert top <= S.bounds()[1][0] < 2 * top


def test_loose_segments_warn_once():
    swing = ur.UncertainSystem([[0, 1], [-1, -0.2]], A=[[[0, 0], [-0.3, 0]]], parameters="varying")
    with pytest.warns(ur.LoosenessWarning) as caught:
        list(ur.reach(swing, [1, 0], horizon=20, method="over").segments())
    assert len(caught) == 1


def test_the_inner_supports_of_a_swing_show_its_pumping():
    swing = ur.UncertainSystem([[0, 1], [-1, -0.2]], A=[[[0, 0], [-0.3, 0]]], parameters="varying")
    with pytest.warns(ur.LoosenessWarning, match="vary in time.*shorter horizon\\.$"):
        found = ur.peak(swing, [1, 0], horizon=20, direction=[1, 0], during=(20, 20))
    reached = ur.reach(swing, [1, 0], horizon=20).support([1, 0])[-1]
    assert 0.9 * found.lower <= reached <= found.upper
    assert found.lower > 5 * np.exp(-2)  # which bounds every constant spring


@pytest.mark.parametrize("p", [0.4, 0.7])
def test_varying_parameters_may_stay_constant(p):
    nominal = ur.LinearSystem([[0, 1], [-1, -0.2]], B=[0, 1])
    spring = ur.UncertainSystem(nominal, A=[[[0, 0], [-0.2, 0]]], parameters="varying")
    end = expm(5 * spring.at([p]).A)[:, 0]
    unsafe = box(end - 0.02, end + 0.02)
    run = ur.verify(spring, [1, 0], [0], horizon=5, during=(5, 5), unsafe=unsafe).counterexample
    assert run.parameters.shape == (len(run.inputs), 1)
    reached = exact_end(nominal, TERMS[:1], run)
    assert all(abs(reached[k, 0] - end[k]) <= 0.02 for k in range(2))


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize(
    "whole",
    [
        ur.UncertainSystem([[-1]], A=[[[0.5]]]),
        ur.Schedule([ur.Phase(ur.LinearSystem([[-1]]), 1, reset=[[3]])], repeat=True),
    ],
)
def test_load_system_does_not_take_a_part_for_the_whole(tmp_path, ending, whole):
    ur.save(path := tmp_path / f"whole.{ending}", whole)
    with pytest.raises(ur.ArgumentError, match=r"only a part.*ur\.load") as caught:
        ur.load_system(path)
    name = re.search('A="(.*)"', str(caught.value))[1]
    assert ur.load_system(path, A=name).A.tolist() == [[-1]]


@LOOSE
def test_a_stiff_family_whose_pieces_have_different_meshes():
    leak = ur.UncertainSystem([[-100]], A=[[[50]]])
    tube = ur.reach(leak, [1], horizon=1, steps=10, method="over")
    lower, upper = (bound[:, 0] for bound in tube.bounds())
    assert (lower <= np.exp(-150 * tube.times)).all()
    assert (np.exp(-50 * tube.times) <= upper).all()
    assert np.exp(-5) <= tube.segment(1).support([1]) < 0.02


@LOOSE
def test_a_time_limit_stops_the_split_for_a_segment_and_loses_nothing():
    tube = ur.reach(**SPRING, steps=5, method="over").project([0])
    wide = ur.Polytope.from_box([-2], [2])
    assert ur.contains(wide, tube.segments()[4:], time_limit=1e-9).verdict == "unknown"
    assert ur.intersects([wide] * 2, tube.segments()[4:], time_limit=1e-9).verdict == "unknown"
    assert "_own_split" not in vars(tube._flow)
    assert ur.contains(wide, tube.segments())
