"""Systems and inputs that change with time: sets and supports against exact arithmetic."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import exact
import models
import switched
import underreach_plugin as ur
from convex import as_known
from problems import WAYS, costly, seeds
from underreach_plugin.models.phased import PhasedWay
from underreach_plugin.propagation.grid import Grid
from underreach_plugin.switching import carried, flow

box = ur.Zonotope.from_box
time_bases = st.sampled_from([None, None, 0.25])
DECAY = ur.LinearSystem([[-1.0]])


def grid_of(problem, steps, fine=1):
    schedule, horizon = problem["schedule"], Fraction(problem["arguments"]["horizon"])
    return [switched.meant(schedule, horizon * i / (steps * fine)) for i in range(steps * fine + 1)]


def check_tube(seed, dt, method, constant, outputs):
    problem, rng = switched.random_problem(seed, dt, not constant), np.random.default_rng(seed)
    steps = None if dt else int(rng.choice([1, 5, 12]))
    inputs = "constant" if constant else "varying"
    tube = ur.reach(**problem["arguments"], steps=steps, method=method, inputs=inputs)
    tube, steps = tube.outputs() if outputs else tube, len(tube) - 1
    fine, D = 1 if method == "under" or dt else 3, rng.normal(size=(2, tube.dim))
    grid, values = grid_of(problem, steps, fine), tube.support(D)
    for i in steps, steps // 2:
        for d, value in zip(D, values[i], strict=True):
            true = switched.held_support(problem, grid[i * fine], d, grid, constant, outputs)
            found = as_known(tube[i]).support(d)
            if method == "under":
                assert not value > true
                assert not found > true + tube.slack(i) * np.abs(d).sum()
            else:
                assert not value < true
                assert not found < true
            if method == "under" or dt or constant:
                size = np.abs(values).max()
                assert [value, float(found)] == pytest.approx([float(true)] * 2, abs=1e-7 * size)


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize("method", ["under", "over"])
@given(seeds, time_bases, st.booleans(), st.booleans())
def test_sets_and_supports_are_sound_and_tight(method, seed, dt, constant, outputs):
    check_tube(seed, dt, method, constant, outputs)


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize("way", ["modal", "contraction", "decoupled"])
@pytest.mark.parametrize("seed", range(4))
def test_in_other_coordinates(way, seed, monkeypatch):
    monkeypatch.setattr(flow, "ways_for", lambda problem: [PhasedWay(problem, WAYS[way])])
    check_tube(seed, None, "under", False, bool(seed % 2))
    check_tube(seed, 0.25, "over", False, bool(seed % 2))


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@costly(20)
@given(seeds, st.booleans())
def test_a_segment_holds_the_times_between(seed, outputs):
    problem, rng = switched.random_problem(seed), np.random.default_rng(seed)
    steps = int(rng.choice([2, 7, 30]))
    tube = ur.reach(**problem["arguments"], steps=steps, method="over")
    tube = tube.outputs() if outputs else tube
    grid = grid_of(problem, steps)
    i = rng.integers(steps)
    ends = [end for _, end, _ in switched.switches(problem["schedule"], grid[i + 1])]
    times = [grid[i], (2 * grid[i] + grid[i + 1]) / 3, grid[i + 1]]
    times += [end - Fraction(1, 2**60) for end in ends if grid[i] < end <= grid[i + 1]][-2:]
    for d in rng.normal(size=(2, tube.dim)):
        most = as_known(tube.segment(i)).support(d)
        for time in times:
            assert not switched.held_support(problem, time, d, grid, outputs=outputs) > most


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@given(seeds, time_bases, st.booleans(), st.booleans())
def test_a_witness_replays_through_the_switches(seed, dt, constant, backward):
    problem = switched.random_problem(seed, dt, not constant, invertible=backward)
    arguments, schedule = problem["arguments"], problem["schedule"]
    if backward:
        arguments["target"] = arguments.pop("X0")
    reach = ur.reach_backward if backward else ur.reach
    tube = reach(**arguments, steps=None if dt else 6, inputs="constant" if constant else "varying")
    i = len(tube) // 2
    d = np.random.default_rng(seed).normal(size=tube.dim)
    point = 0.9 * tube[i].extreme(d) + 0.1 * tube[i].center
    run, size = tube.witness(point, i), np.abs(tube[i].bounds()).max()
    end = np.array([float(x) for x in switched.exact_end(schedule, run).entries()])
    if backward:
        assert run.times[[0, -1]] == pytest.approx([tube.times[-1] - tube.times[i], tube.times[-1]])
        assert run.x0 == pytest.approx(point, abs=1e-7 * size)
        assert ur.contains(arguments["target"], end, tol=1e-4)
    else:
        assert [end, run.states[-1]] == [pytest.approx(point, abs=1e-7 * size)] * 2
        assert run.resampled(run.times).states == pytest.approx(run.states)


def test_a_run_is_resampled_under_each_phase():
    rise, fall = (ur.LinearSystem([[0]], offset=[v], C=[[c]]) for v, c in ((1, 1), (-2, 10)))
    schedule = ur.Schedule([ur.Phase(rise, 0.1, ([[1]], [1])), ur.Phase(fall, 0.1)], repeat=True)
    run = ur.reach(schedule, [0], horizon=0.5, steps=1).witness([2.9], 1)
    times, states = [0.05, 0.1, 0.15, 0.3, 0.35], np.array([0.05, 1.1, 1, 2, 1.9])
    assert run.resampled(times).states[:, 0] == pytest.approx(states)
    assert run.outputs().resampled(times).states[:, 0] == pytest.approx(
        states * [1, 10, 10, 10, 10]
    )


@pytest.mark.parametrize("method", ["under", "over"])
def test_an_input_schedule(method):
    U = ur.InputSchedule([0, 10], [[340], [300]])
    for steps in 12, 7:
        tube = ur.reach(DECAY, [340], U, horizon=12, steps=steps, method=method)
        assert tube.support([1])[-1] == pytest.approx(300 + 40 * np.exp(-2), rel=1e-13)


@pytest.mark.parametrize("method", ["under", "over"])
def test_no_wrapping_over_a_thousand_rotations(method):
    problem, row, true = models.rotations(1000), exact.ball([1, 0, 0, 0]), 0
    for phase in problem["system"].phases[::-1]:
        true += sum(map(abs, row.entries())) * 0.01
        row = (row * exact.ball(phase.system.A)).mid()
    true += sum(map(abs, row.entries()))
    tube, side = ur.reach(**problem, method=method), 1 if method == "over" else -1
    assert 0 <= side * (as_known(tube[-1]).support([1, 0, 0, 0]) - true) < 1e-8
    assert tube.slack(-1) == 0


def test_errors_are_joined_without_being_lost(monkeypatch):
    monkeypatch.setattr(carried, "_ERROR_COLUMNS", 0)
    S, turn = carried.Carried.of(ur.Zonotope([0, 0])._rounded("")), np.array([[0.0, 1], [-1, 0]])
    nothing = S.rounded().widened(np.array([1.0, 0]))
    for _ in range(600):
        S = S.step(carried.Move(carried.Ball(turn), nothing, nothing.error))
    assert len(S.ages) < 48
    assert (S.error >= 300).all()
    assert pytest.approx([300, 300], rel=1e-3) == S.error


def test_one_phase_is_the_plain_system():
    system = ur.LinearSystem([[0, 1], [-2, -0.3]], [0, 1])
    X0 = box([0, 0], [1, 1])
    U = box([0], [1])
    plain = ur.reach(system, X0, U, horizon=3)
    for schedule in (
        ur.Schedule([ur.Phase(system, 3)]),
        ur.Schedule([ur.Phase(system, 0.7)], repeat=True),
        ur.Schedule([ur.Phase(system, 4, np.zeros((2, 2))), ur.Phase(system, np.inf)]),
    ):
        tube = ur.reach(schedule, X0, ur.InputSchedule([0, 3], [U]), horizon=3)
        assert np.array_equal(tube[-1].generators, plain[-1].generators)
    cut = ur.Schedule([ur.Phase(system, 1.5, np.eye(2))], repeat=True)
    assert ur.reach(cut, X0, U, horizon=3).bounds()[1] == pytest.approx(
        plain.bounds()[1], abs=1e-11
    )


@pytest.mark.parametrize(
    ("count", "duration", "horizon"), [(1000, 1e-4, 0.1), (10, 0.1, 1), (3, 0.7, 2.1)]
)
def test_durations_meet_the_horizon_to_within_rounding(count, duration, horizon):
    counter = ur.Phase([[0]], duration, ([[1]], [1]))
    for schedule in ur.Schedule([counter] * count), ur.Schedule([counter], repeat=True):
        tube = ur.reach(schedule, [0], horizon=horizon, steps=count)
        assert tube.support([1]) == pytest.approx(np.arange(count + 1), abs=1e-9)


def test_a_set_does_not_depend_on_what_was_asked_before():
    first, second = (ur.reach(**models.sampled_loop(40), steps=120) for _ in range(2))
    forward = list(first)
    for i in 119, 4, 61, 60, 120, 1:
        assert np.array_equal(second[i].generators, forward[i].generators)
    assert np.array_equal(
        pickle.loads(pickle.dumps(first.outputs()))[7].center, first.outputs()[7].center
    )


def test_equal_periods_are_discretised_once(monkeypatch):
    built, init = [], Grid.__init__
    monkeypatch.setattr(Grid, "__init__", lambda *a, **k: built.append(init(*a, **k)))
    phases = [ur.Phase([[-1, 2], [-2, -1]], 0.03), ur.Phase([[0, 1], [0, 0]], 0.07, np.eye(2))]
    tube = ur.reach(ur.Schedule(phases, True), [1, 0], box([0, 0], [1, 1]), horizon=30, steps=1200)
    assert tube.support([1, 0])[-1] == pytest.approx(tube[-1].support([1, 0]))
    assert len(built) < 20


@pytest.mark.parametrize(("method", "side"), [("under", -1), ("over", 1)])
def test_second_order_and_a_tolerance(method, side):
    turning = ur.Phase(ur.LinearSystem([[0, 3], [-3, 0]], [0, 1]), 1.3, [[0, 1], [0.5, 0]])
    problem = models.problem(ur.Schedule([turning], True), None, box([-1], [1]), 2.9)
    D = np.random.default_rng(0).normal(size=(30, 2))
    true = ur.reach(**problem, steps=8000).support(D)[-1]
    errors = [
        side * (ur.reach(**problem, steps=steps, method=method).support(D)[-1] - true).mean()
        for steps in (29, 232)
    ]
    assert 0 < errors[1] < errors[0] / 40
    last = ur.reach(**problem, tolerance=1e-3, method=method)[-1]
    assert all(
        abs(last.support(d) - t) <= 1e-3 * np.abs(d).sum() for d, t in zip(D, true, strict=True)
    )


@pytest.mark.parametrize(("method", "side"), [("under", -1), ("over", 1)])
def test_reductions(method, side):
    tube = ur.reach(**models.platoon(), steps=200, method=method, max_order=3)
    assert tube[-1].generators.shape[1] <= 27
    d = -np.eye(9)[0]
    true = ur.reach(**models.platoon(), steps=2000).support(d)[-1]
    assert 0 <= side * (tube[-1].support(d) - true) < 2


def test_a_narrow_filter_stays_tight_under_changing_inputs():
    system = ur.LinearSystem(*signal.tf2ss(*signal.butter(8, 0.03)), dt=1)
    U = ur.InputSchedule([0, 100], [box([-1], [1]), box([-2], [2])])
    inner, outer = (
        ur.reach(system, None, U, horizon=400, method=method).outputs().support([1])
        for method in ("under", "over")
    )
    assert inner[-1] > 2
    assert outer == pytest.approx(inner, abs=1e-6)


def test_other_methods_never_meet_a_schedule():
    schedule = ur.Schedule([ur.Phase(DECAY, 1, [[2]])], repeat=True)
    with pytest.raises(ur.ArgumentError, match="does not apply to a Schedule"):
        ur.reach(schedule, box([0], [1]), horizon=2, method="serry-liu")


TWO = ur.Schedule([ur.Phase(DECAY, 1), ur.Phase([[1]], 1, [[0]])])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ur.reach(TWO, [1], horizon=2.001), r"ends at t = 2.0, with phases\[1\]"),
        (lambda: ur.peak(TWO, [1], horizon=np.inf, direction=[1]), r"phases\[1\]"),
        (lambda: ur.reach_backward(TWO, [1], horizon=2), r"reset of phases\[1\] .* singular"),
        (
            lambda: ur.Schedule([ur.Phase(DECAY, 1), ur.Phase(np.eye(2), 1)]),
            "phase 1. has 2 states",
        ),
        (
            lambda: ur.Schedule([ur.Phase(DECAY, 1), ur.Phase(ur.LinearSystem([[1]], dt=1), 1)]),
            "phase 1. is in discrete time",
        ),
        (lambda: ur.Schedule([ur.Phase(DECAY, np.inf)], True), "never ends"),
        (lambda: ur.Schedule([]), "phases is empty"),
        (lambda: ur.Schedule([DECAY]), r"phases\[0\] must be a Phase"),
        (lambda: ur.Schedule(TWO.phases, repeat=3), "True or False"),
        (lambda: ur.Phase(DECAY, 0), "duration"),
        (lambda: ur.Phase(ur.LinearSystem([[1]], dt=1), 1.5), "multiple of dt"),
        (lambda: ur.Phase(DECAY, 1, np.eye(3)), "reset must be a 1 by 1"),
        (lambda: ur.Schedule.from_matrices([[[1]], [[1]]], [[[1]]]), "Bs needs an entry for each"),
        (lambda: ur.Schedule.from_matrices([[[1]], [[1, 2]]]), r"As\[1\]"),
        (lambda: ur.reach(list(TWO.phases), [1], horizon=1), "Pass ur.Schedule"),
        (lambda: ur.InputSchedule([1, 2], [[0], [1]]), "start at 0"),
        (lambda: ur.InputSchedule([0, 0], [[0], [1]]), "must increase"),
        (lambda: ur.InputSchedule([0], [[0], [1]]), "a start for each"),
        (lambda: ur.InputSchedule([0, 1], [[0], [1, 2]]), r"sets\[1\] must have dimension 1"),
        (lambda: ur.reach(DECAY, [1], ur.InputSchedule([0, 1], [[0]]), horizon=2), "U ends at"),
        (lambda: ur.reach(DECAY, [1], ur.InputSchedule([0], [[0, 1]]), horizon=2), "dimension 1"),
        (
            lambda: ur.reach(
                DECAY, [1], ur.InputSchedule([0, 1], [[0], [1]]), horizon=2, inputs="constant"
            ),
            "does not combine",
        ),
    ],
)
def test_bad_schedules(call, words):
    with pytest.raises(ur.ArgumentError, match=words):
        call()


def test_too_many_phases_are_refused_at_once():
    with pytest.raises(ur.LimitError, match="100,000"):
        ur.Schedule(iter(lambda: TWO.phases[0], None))
    with pytest.raises(ur.LimitError, match="Switches"):
        ur.reach(ur.Schedule(TWO.phases, True), [1], horizon=1e9)


def test_a_segment_spans_a_step_that_is_no_whole_number_of_units():
    rise, end = ur.LinearSystem([[0]], offset=[1]), 3 + 2.0**-39
    schedule = ur.Schedule([ur.Phase(rise, end), ur.Phase([[0]], 2)])
    segment = ur.reach(schedule, [0], horizon=4, steps=4, method="over").segment(2)
    assert not as_known(segment).support(np.ones(1)) < end


def test_a_tolerance_does_not_creep_up_to_the_switches(monkeypatch):
    tries, distance = [], flow.chain_distance
    monkeypatch.setattr(flow, "chain_distance", lambda *args: tries.append(1) or distance(*args))
    on, off = (ur.LinearSystem([[0, -1], [1, -0.2]], [gain, 0]) for gain in (1, 0))
    converter = ur.Schedule([ur.Phase(on, 0.04), ur.Phase(off, 0.06)], repeat=True)
    ur.reach(converter, None, box([11], [13]), horizon=4, tolerance=0.02)
    assert 1 < len(tries) <= 6
