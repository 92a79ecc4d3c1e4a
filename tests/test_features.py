"""Every cell of the table in docs/features.md, against a plain simulation of one small problem."""

import pickle
import re
import warnings
from functools import cache, reduce
from operator import add

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import expm

import underreach_plugin as ur
from page_code import ROOT

NAMES = {
    "Discrete time": "discrete",
    "Constant inputs": "constant",
    "Ellipsoids": "ellipsoid",
    "Polytopes": "polytope",
    "Schedule": r"\bSchedule",
    "InputSchedule": "InputSchedule",
    "Mass matrix": "mass matrix",
    "UncertainSystem": "UncertainSystem",
}
"""Each column, and how a refusal must name it."""

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False) + 0.1
AROUND = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
D, FINE, ROUNDING = AROUND[::8], 64, 1e-12
CLOSE = 0.01
"""The simulation holds inputs for 1 / FINE. A misread feature moves a support by over 2 CLOSE."""

RATES = np.array([[[-1, 2], [-2, -1]], [[-2, 0.5], [-1, -0.5]]])
MASS, TERM = np.array([[2, 0.5], [0.5, 1]]), np.array([[0.125, 0], [0, 0]])
OVAL, TRIANGLE = np.array([[1, 0.5], [0, 0.75]]), np.array([[-1, -0.75], [1.25, -0.5], [0, 1]])
SHAPES = {
    "Box": (lambda r: ur.Zonotope([0, 0], r * np.eye(2)), lambda d: np.abs(d).sum(-1)),
    "Ellipsoids": (
        lambda r: ur.Ellipsoid([0, 0], r * OVAL),
        lambda d: np.linalg.norm(d @ OVAL, axis=-1),
    ),
    "Polytopes": (
        lambda r: ur.Polytope.from_vertices(r * TRIANGLE),
        lambda d: (d @ TRIANGLE.T).max(-1),
    ),
}
"""How to build each kind of set at a size, and its support at size 1."""

START, GOAL, PUSH = 0.125, 0.5, 1 / 32


class Case:
    """The problem with some features, as the library's arguments and as plain numbers."""

    def __init__(self, features):
        self.features = features
        self.dt = 0.25 if "Discrete time" in features else None
        self.E = MASS if "Mass matrix" in features else np.eye(2)
        self.A = self.E @ (np.eye(2) + RATES / 4 if self.dt else RATES)
        self.B = np.eye(2) * (self.dt or 1)
        self.shapes = [SHAPES[name] for name in SHAPES if name in features] or [SHAPES["Box"]]
        self.constant = "Constant inputs" in features
        self.options = {"inputs": "constant"} if self.constant else {}

    def set(self, size):
        return reduce(add, (build(size) for build, _ in self.shapes))

    def support(self, d, size):
        return size * sum(support(d) for _, support in self.shapes)

    def holds(self, x, size):
        return (AROUND @ x <= self.support(AROUND, size) + ROUNDING).all()

    def changing(self, size):
        """Return a set, or with that feature an InputSchedule that doubles it at t = 0.25."""
        if "InputSchedule" not in self.features:
            return self.set(size)
        return ur.InputSchedule([0, 0.25], [self.set(size), self.set(2 * size)])

    def input_size(self, t):
        return 2 if "InputSchedule" in self.features and t >= 0.25 else 1

    def system(self):
        E = MASS if "Mass matrix" in self.features else None
        modes = [ur.LinearSystem(A, self.B, dt=self.dt, E=E) for A in self.A]
        if "UncertainSystem" in self.features:
            modes = [ur.UncertainSystem(mode, [TERM]) for mode in modes]
        if "Schedule" in self.features:
            return ur.Schedule([ur.Phase(mode, 0.5) for mode in modes], repeat=True)
        return modes[0]

    def ask(self, function, size=START, horizon=1, **options):
        problem = self.system(), self.set(size), self.changing(1)
        return function(*problem, horizon=horizon, **self.options, **options)

    def tube(self, function=ur.reach, size=START, steps=16, **options):
        return self.ask(function, size, steps=None if self.dt else steps, **options)

    def step(self, t, length, p=0.0):
        """Return the matrices of x and of a held (u, w) for one step from the time t."""
        A = self.A[int(2 * t) % 2 if "Schedule" in self.features else 0] + p * TERM
        M = np.linalg.solve(self.E, np.c_[A, self.B, np.eye(2)])
        M = M if self.dt else expm(np.pad(M * length, ((0, 4), (0, 0))))[:2]
        return M[:, :2], M[:, 2:]

    def maps(self, horizon, p=0.0):
        """Yield, for each time, the maps from x0 and from each input so far, scaled by its size."""
        length, Phi, G = self.dt or 1 / FINE, np.eye(2), np.zeros((0, 2, 2))
        for t in np.arange(0, horizon, length):
            A, B = self.step(t, length, p)
            Phi, G = A @ Phi, np.r_[A @ G, [B[:, :2] * self.input_size(t)]]
            yield Phi, G.sum(axis=0, keepdims=True) if self.constant else G

    def tops(self, horizon=1):
        """Return the supports along D at each time after 0. Runs attain them."""
        return np.max(
            [
                [
                    self.support(D @ Phi, START) + self.support(D @ G, 1).sum(axis=0)
                    for Phi, G in self.maps(horizon, p)
                ]
                for p in ((-1, 0, 1) if "UncertainSystem" in self.features else (0,))
            ],
            axis=0,
        )

    def backward_tops(self):
        *_, (Phi, G) = self.maps(1)
        rows = D @ np.linalg.inv(Phi)
        return self.support(rows, GOAL) + self.support(-rows @ G, 1).sum(axis=0)

    def replay(self, run):
        """Check that a run is admissible, and return its states."""
        (p,) = run.parameters if "UncertainSystem" in self.features else (0,)
        assert abs(p) <= 1
        assert not (self.constant and np.ptp(run.inputs, axis=0).any())
        states = [run.x0]
        for start, end, u in zip(run.times, run.times[1:], run.inputs, strict=False):
            assert self.holds(u, self.input_size(start))
            cuts = np.arange(0, end, 0.25)
            cuts, x = np.r_[start, cuts[cuts > start], end], states[-1]
            for t, length in zip(cuts, np.diff(cuts), strict=False):
                A, B = self.step(t, length, p)
                x = A @ x + B[:, :2] @ u
            states.append(x)
        assert run.states == pytest.approx(np.array(states), abs=1e-9)
        return np.array(states)


@cache
def case_of(*features):
    return Case(features)


@cache
def tops_of(case, horizon=1):
    """By these times, which stand for infinity, the slowest mode has shrunk a thousandfold."""
    return case.tops(min(horizon, 20 if case.dt else 8))


def supports(S):
    return np.array([S.support(d) for d in D])


def is_inner(found, true, gap=CLOSE):
    """The simulation falls short of the true support by about FINE^-2 of it."""
    assert (true * (1 - gap) <= found).all()
    assert (found <= true * (1 + FINE**-2)).all()


def is_outer(found, true, gap=CLOSE):
    assert (true - ROUNDING <= found).all()
    assert (found <= true * (1 + gap)).all()


def under(case):
    tube = case.tube()
    is_inner(tube.support(D)[-1], tops_of(case)[-1])
    point = 0.9 * tube[-1].extreme(D[0])
    assert case.replay(tube.witness(point, -1))[-1] == pytest.approx(point, abs=1e-6)


def over(case):
    is_outer(case.tube(method="over", steps=32).support(D)[-1], tops_of(case)[-1], 2 * CLOSE)


def pair(case):
    under(case)
    over(case)


def serry_liu(case):
    is_inner(supports(case.tube(method="serry-liu", steps=64)[-1]), tops_of(case)[-1], 0.1)


def tolerance(case):
    """The distance is in the max-norm, so a support may be off by the 1-norm of d times it."""
    true = tops_of(case)[-1]
    for method, check in ("under", is_inner), ("over", is_outer):
        found = supports(case.ask(ur.reach, method=method, tolerance=0.02)[-1])
        check(found, true, 0.02 * np.abs(D).sum(axis=1) / true + FINE**-2)


def max_order(case):
    """A zonotope is symmetric, so it can miss half of a triangle's support, or double it."""
    for method, check, gap in ("under", is_inner, 0.5), ("over", is_outer, 1):
        with warnings.catch_warnings():
            if "Polytopes" in case.features:
                warnings.filterwarnings("ignore", ".*A zonotope is symmetric", ur.LoosenessWarning)
            S = case.tube(method=method, max_order=3, steps=8)[-1]
        assert S.generators.shape[1] <= 6
        check(supports(S), tops_of(case)[-1], gap if "Polytopes" in case.features else 0.5)


def backward(case):
    for method, check in ("under", is_inner), ("over", is_outer):
        tube = case.tube(ur.reach_backward, GOAL, 32, method=method)
        check(supports(tube[-1]), case.backward_tops())


def robust(case):
    """From the edge of the set, the controller keeps off a wall and ends in the target."""
    wall = 0.75 * case.backward_tops()[0]
    options = {"disturbance": case.set(PUSH), "constraints": ur.Polytope.at_most(D[0], wall)}
    inner, outer = (
        case.tube(ur.reach_backward, GOAL, 4, method=m, **options) for m in ("under", "over")
    )
    assert (supports(inner[-1]) <= supports(outer[-1])).all()
    assert wall / 2 <= inner[-1].support(D[0]) <= wall
    middle = np.mean([inner[-1].extreme(d) for d in D], axis=0)
    for d in D:
        x = 0.99 * inner[-1].extreme(d) + 0.01 * middle
        for k in range(4):
            u, (A, B) = inner.controller(x, 4 - k), case.step(k / 4, 0.25)
            x = A @ x + B @ np.r_[u, case.set(PUSH).extreme(d)]
            assert case.holds(u, case.input_size(k / 4))
            assert D[0] @ x <= wall
        assert case.holds(x, GOAL)


def verify(case, horizon=1):
    top = tops_of(case, horizon)[:, 0].max()
    above, below = (
        case.ask(ur.verify, horizon=horizon, unsafe=ur.Polytope.at_least(D[0], share * top))
        for share in (1 + CLOSE, 1 - CLOSE)
    )
    assert (above.status, below.status) == ("safe", "unsafe")
    assert case.holds(below.counterexample.x0, START)
    assert case.replay(below.counterexample)[-1] @ D[0] >= (1 - CLOSE) * top


def peak(case, horizon=1):
    found = case.ask(ur.peak, horizon=horizon, direction=D[0], rtol=CLOSE / 2)
    is_outer(np.array(found.upper), tops_of(case, horizon)[:, 0].max())
    assert found.upper <= found.lower * (1 + CLOSE)
    assert case.holds(found.trajectory.x0, START)
    assert case.replay(found.trajectory)[-1] @ D[0] >= found.lower - ROUNDING


def for_ever(case):
    verify(case, np.inf)
    peak(case, np.inf)


def steered(case, share=0.9, **options):
    """Steer from the origin to a share of the farthest that the inputs can go along D[0]."""
    *_, (_, G) = case.maps(1)
    far = share * case.support(D[0] @ G, 1).sum()
    problem = case.system(), [0, 0], ur.Polytope.at_least(D[0], far), case.changing(1)
    run = ur.steer(*problem, horizon=1, **case.options, **options)
    if run is not None:
        assert not run.x0.any()
        assert case.replay(run)[-1] @ D[0] >= far
    return run


def steer(case):
    assert steered(case) is not None
    assert steered(case, 1.1) is None


def steer_within(case):
    """The wall is put where the run without it would cross it."""
    side = AROUND[6]
    wall = 0.5 * (steered(case, 0.5).states @ side).max()
    run = steered(case, 0.5, constraints=ur.Polytope.at_most(side, wall))
    times = np.linspace(0, 1, 5 if case.dt else 101)
    assert (run.resampled(times).states @ side).max() <= wall


def invariant(case):
    """The least invariant set is the sum of the images of W under all powers of A."""
    case = case_of(*{*case.features, "Discrete time"})
    F = ur.invariant_set(case.system(), case.changing(1), rtol=CLOSE / 2, **case.options)
    A, B = case.step(0, case.dt)
    images = np.array([D @ np.linalg.matrix_power(A, k) @ B[:, 2:] for k in range(300)])
    is_outer(supports(F), case.support(images, 1).sum(axis=0))
    assert all(F.support(d @ A) + case.support(d @ B[:, 2:], 1) <= F.support(d) for d in AROUND)


def validate(case):
    inner, outer = (case.tube(method=m, steps=4) for m in ("under", "over"))
    assert set(ur.validate(inner[::2], outer).verdicts) == {"yes"}
    assert ur.validate(case.tube(size=8 * START, steps=4)[::4], outer).verdicts[-1] == "no"


def plot(case):
    """The outlines of an inner tube reach as far as its sets."""
    tube = case.tube(steps=4)
    ax = ur.plot(tube, ax=Figure().subplots())
    paths = [path for drawn in ax.collections for path in drawn.get_paths()]
    drawn = (np.vstack([path.vertices for path in paths]) @ D.T).max(axis=0)
    is_inner(drawn, np.max([supports(S) for S in tube], axis=0))


def save(case):
    tubes = [case.tube(method=m, steps=4) for m in ("under", "over")]
    run = tubes[0].witness(0.9 * tubes[0][-1].extreme(D[0]), -1)
    ur.save("kept.npz", [case.system(), case.set(START), case.changing(1), run, *tubes])
    *problem, run, inner, outer = ur.load("kept.npz")
    again = ur.reach(*problem, horizon=1, steps=4, **case.options)
    assert again.support(D) == pytest.approx(tubes[0].support(D), abs=ROUNDING)
    for loaded, tube in zip((inner, outer), tubes, strict=True):
        for copy in loaded, pickle.loads(pickle.dumps(tube)):  # which has been used by now
            assert supports(copy[-1]) == pytest.approx(supports(tube[-1]), abs=ROUNDING)
    case.replay(run)


CHECKS = dict.fromkeys(NAMES, pair) | {
    '"under"': under,
    '"over"': over,
    '"serry-liu"': serry_liu,
    "tolerance": tolerance,
    "max_order": max_order,
    "reach_backward": backward,
    "disturbance and constraints": robust,
    "verify": verify,
    "peak": peak,
    "horizon=np.inf": for_ever,
    "steer": steer,
    "steer with constraints": steer_within,
    "invariant_set": invariant,
    "validate": validate,
    "plot": plot,
    "save": save,
}


def read_table():
    text = re.sub("[`*]", "", (ROOT / "docs" / "features.md").read_text("utf-8"))
    lines = re.search(r"(^\|.*\n)+", text, re.M).group().splitlines()
    head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {(row[0], c): cell for row in rows for c, cell in zip(head[1:], row[1:], strict=True)}


TABLE = read_table()
CELLS = [(r, c) for r, c in TABLE if r not in NAMES or r < c]


def test_the_table_is_whole_and_each_pair_reads_the_same_both_ways():
    assert set(TABLE) == {(row, column) for row in CHECKS for column in NAMES}
    assert all(cell in (["-"] if r == c else ["yes", "no"]) for (r, c), cell in TABLE.items())
    assert all(TABLE[r, c] == TABLE[c, r] for r in NAMES for c in NAMES)


@pytest.mark.parametrize("feature", NAMES)
def test_a_feature_that_was_ignored_would_be_seen(feature):
    assert np.abs(tops_of(case_of(feature))[-1] / tops_of(case_of())[-1] - 1).max() > 2 * CLOSE


@pytest.mark.filterwarnings("error::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize(("row", "column"), CELLS)
def test_cell(row, column, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = case_of(*(name for name in NAMES if name in (row, column)))
    if TABLE[row, column] == "yes":
        CHECKS[row](case)
        return
    with pytest.raises(ur.ArgumentError) as refusal:
        CHECKS[row](case)
    for feature in case.features:
        assert re.search(NAMES[feature], str(refusal.value))
