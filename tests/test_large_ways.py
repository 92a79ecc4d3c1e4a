"""Modes and rational Krylov: forced on small problems, and at work on large ones."""

import mmap
import sys
import threading
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
import scipy.special
from flint import arb_mat
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import exact
import models
import underreach_plugin as ur
from problems import costly, seeds
from underreach_plugin.checks import limits
from underreach_plugin.checks.runtime import guarded
from underreach_plugin.models import blocked
from underreach_plugin.models.rational import Rational
from underreach_plugin.models.vibration import Vibration
from underreach_plugin.numerics import arnoldi, blockwise, precise
from underreach_plugin.numerics.rounding import Ball
from underreach_plugin.numerics.superlu import factored
from underreach_plugin.pencils import modes, projection, rational, small
from underreach_plugin.pencils.factors import least_eigenvalue
from underreach_plugin.pencils.pencil import Pencil
from underreach_plugin.pencils.sparse import Exactly
from underreach_plugin.sets.rounded import Rounded

box, at_least = ur.Zonotope.from_box, ur.Polytope.at_least


def force(patch, way):
    for module in "propagation.linear_flow", "analysis.pursuit":
        patch.setattr(f"underreach_plugin.{module}.ways_for", lambda problem: [way(problem)])


def definite(rng, n, condition):
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    S = Q * np.geomspace(1, 1 / condition, n) @ Q.T
    return (S + S.T) / 2


def structure(rng, n, kind):
    """Make M and K with frequencies from 1 to 40, of which the highest may be critically damped."""
    M = definite(rng, n, 1e6 if kind == "ill-conditioned" else 5)
    root = np.linalg.cholesky(M) @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    K = (
        root
        * np.r_[
            0.0 if kind == "rigid" else 1.0, np.geomspace(3, 1e5 if kind == "spread" else 40, n - 1)
        ]
        ** 2
        @ root.T
    )
    D = {"undamped": 0 * K, "critical": K / 20, "dashpot": np.diag(np.eye(n)[0])}.get(
        kind, K / 500 + M / 8
    )
    units = 2.0 ** rng.integers(-8, 8, n)
    M, K, D = (units[:, None] * S * units for S in (M, K, D))
    B = M @ (rng.normal(size=(n, 2)) / units[:, None])
    C = rng.normal(size=(1, 2 * n)) * np.tile(units, 2)
    return ur.LinearSystem.second_order(M, K, D, B, C), np.tile(1 / units, 2)


def diffusion(rng, n, kind):
    E = definite(rng, n, 1e6 if kind == "ill-conditioned" else 5)
    root, S = np.linalg.cholesky(E), rng.normal(size=(n, n))
    A = -root @ (1e5 * definite(rng, n, 1e5) + (S - S.T) * (kind == "convection") * 3) @ root.T
    B, C = E @ rng.normal(size=(n, 2)), rng.normal(size=(1, n))
    return ur.LinearSystem(A, B, C, offset=E @ rng.normal(size=n), E=E), np.ones(n)


def line(nodes, conduction, speed):
    """Return E, A and an even load, for linear elements on a line whose ends are held at zero."""
    h = np.diff(nodes)
    E = sp.diags([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], [-1, 0, 1])
    links = conduction / h
    A = sp.diags(
        [links[1:-1] + speed / 2, -links[:-1] - links[1:], links[1:-1] - speed / 2], [-1, 0, 1]
    )
    return E.tocsr(), A.tocsr(), (h[:-1] + h[1:]) / 2


def on_a_line(rng, n, kind):
    """A flow whose modes nearly coincide, or elements whose lengths span six decades."""
    if kind == "flow":
        n, h = 5 * n, 1 / (5 * n + 1)
        E, A, load = line(np.linspace(0, 1, n + 2), h * rng.uniform(0.55, 0.6), 1.0)
        E = sp.diags(load)
    else:
        n = 3 * n
        E, A, load = line(np.r_[0, np.geomspace(1e-6, 1, n + 1)], rng.uniform(1, 2), 0.0)
    B = load[:, None] * rng.normal(size=(n, 2))
    return ur.LinearSystem(A, B, np.eye(n)[-2], E=E), np.ones(n)


CASES = [
    *(
        (Vibration, structure, k)
        for k in ("light", "undamped", "critical", "rigid", "ill-conditioned")
    ),
    *((Rational, structure, k) for k in ("light", "undamped", "critical", "dashpot")),
    *((Rational, diffusion, k) for k in ("plain", "convection", "ill-conditioned")),
    (Vibration, structure, "spread"),
    *((Rational, on_a_line, k) for k in ("flow", "graded")),
]


def small_problem(seed, make, kind, n=4):
    rng = np.random.default_rng(seed)
    system, sizes = make(rng, n, kind)
    X0 = ur.Zonotope(
        sizes * rng.normal(size=len(sizes)), sizes[:, None] * rng.normal(size=(len(sizes), 2))
    )
    return models.problem(system, X0, box([-1, 0.5], [2, 1]), 1.0)


def true_supports(problem, steps, **options):
    C = exact.ball(problem["system"].C)
    return [exact.supports(S, C)[0] for S in exact.held_sets(**problem, steps=steps, **options)]


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize(("way", "make", "kind"), CASES)
@costly(5)
@given(
    seed=seeds, inputs=st.sampled_from(["varying", "constant"]), steps=st.sampled_from([1, 7, 45])
)
def test_supports_are_sound_and_tight(way, make, kind, seed, inputs, steps):
    problem, constant = small_problem(seed, make, kind), inputs == "constant"
    with pytest.MonkeyPatch.context() as patch:
        force(patch, way)
        inner, outer = (
            ur.reach(**problem, steps=steps, inputs=inputs, method=m).outputs()
            for m in ("under", "over")
        )
        lower = inner.support([1])
        upper = outer.support([1])
        last = inner[-1]
        segment = outer.segment(0)
    held, fine = (true_supports(problem, steps, constant=constant, refine=k) for k in (1, 3))
    assert all(x <= y for x, y in zip(lower, held, strict=True))
    assert all(x >= y for x, y in zip(upper, fine, strict=True))
    assert exact.supports(exact.columns(last), exact.ball([[1]]))[0] <= held[-1] + inner.slack(-1)
    first = true_supports(problem | {"horizon": Fraction(1, steps)}, 5, constant=constant)
    assert all(segment.support([1]) >= y for y in first)
    true = np.array([float(x) for x in held])
    if kind == "ill-conditioned" and way is Rational:  # its norms pay the condition several times
        return
    loss = 1e-2 if kind in ("ill-conditioned", "spread") else 1e-6
    assert (true - lower).max() <= loss * np.abs(true).max()


@pytest.mark.parametrize(("way", "make", "kind"), CASES[:4] + CASES[5:7] + CASES[8:11] + CASES[-2:])
def test_verdicts_near_the_top_hold_between_the_steps(monkeypatch, way, make, kind):
    problem = small_problem(1, make, kind)
    question = {"direction": [1], "space": "outputs", "during": (0.125, 1), "rtol": 1e-5}
    dense = ur.peak(**problem, **question)
    force(monkeypatch, way)
    found = ur.peak(**problem, **question | {"rtol": 1e-3})
    assert found.lower <= dense.upper
    assert dense.lower <= found.upper <= found.lower + 1e-2 * abs(found.lower)
    end = exact.ball(problem["system"].C) * exact.exact_end(problem["system"], found.trajectory)
    assert end[0, 0] >= found.lower


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize(
    ("make", "kind"), [(diffusion, "plain"), (diffusion, "convection"), (structure, "critical")]
)
def test_too_few_vectors_are_paid_for_and_not_by_much(monkeypatch, make, kind):
    problem = small_problem(0, make, kind, n=14)
    true = np.array([float(x) for x in true_supports(problem, 4)])
    force(monkeypatch, Rational)
    monkeypatch.setattr(rational, "_TARGET", np.inf)
    monkeypatch.setattr(rational.RationalKrylov, "_chosen_poles", lambda self: [30.0])
    loss = true - ur.reach(**problem, steps=4).outputs().support([1])
    assert (loss > 1e-6 * np.abs(true).max()).all()  # so the truncation shows
    assert (ur.reach(**problem, steps=4, method="over").outputs().support([1]) >= true).all()


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize("inputs", ["varying", "constant"])
def test_too_few_vectors_are_paid_for_in_a_dense_block_too(monkeypatch, inputs):
    problem = small_problem(0, on_a_line, "flow")
    true = np.array([float(x) for x in true_supports(problem, 4, constant=inputs == "constant")])
    force(monkeypatch, Rational)
    monkeypatch.setattr(rational, "_TARGET", np.inf)
    monkeypatch.setattr(rational.RationalKrylov, "_chosen_poles", lambda self: [30.0])
    monkeypatch.setattr(projection, "_CANCELLING", 0.0)
    monkeypatch.setattr(projection, "_WORTH", 0.0)
    inner, outer = (
        ur.reach(**problem, steps=4, inputs=inputs, method=m).outputs().support([1])
        for m in ("under", "over")
    )
    assert (inner < true - 1e-6 * np.abs(true).max()).all()  # so the truncation shows
    assert (outer >= true).all()


@pytest.mark.parametrize("inputs", ["varying", "constant"])
@pytest.mark.parametrize("ask", [ur.reach, ur.reach_backward])
def test_a_dense_block_keeps_the_shapes_of_sets_and_the_direction_of_time(monkeypatch, ask, inputs):
    system, X, _, _ = small_problem(2, structure, "light").values()
    X, U = ur.Ellipsoid(X.center, X.generators), ur.Polytope.from_vertices([[0, 0], [9, 0], [0, 5]])

    def supports():
        return ask(system, X, U, horizon=1, steps=8, inputs=inputs).outputs().support([[1], [-1]])

    plain = supports()
    force(monkeypatch, Rational)
    for name in "_POOR", "_CANCELLING", "_WORTH":
        monkeypatch.setattr(projection, name, 1e-300)
    assert supports() == pytest.approx(plain, abs=1e-6 * np.abs(plain).max())


@pytest.mark.parametrize(("way", "make", "kind"), [CASES[-3], CASES[-1]])
def test_constant_inputs_keep_no_rounding_of_a_stiff_start_alive(monkeypatch, way, make, kind):
    problem = small_problem(0, make, kind)
    true = np.array([float(x) for x in true_supports(problem, 2, constant=True)])
    force(monkeypatch, way)
    for method, sign in ("under", 1), ("over", -1):
        tube = ur.reach(**problem, steps=2, inputs="constant", method=method)
        loss = sign * (true - tube.outputs().support([1]))
        assert 0 <= loss.min() <= loss.max() <= 1e-3 * np.abs(true).max()


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
def test_a_dense_block_pays_for_the_error_of_its_forces(monkeypatch):
    problem = small_problem(0, on_a_line, "flow")
    S, error = problem["system"], np.full(20, 0.125)
    pushed = ur.LinearSystem(S.A, S.B, S.C, offset=error, E=S.E)
    true = true_supports(problem | {"system": pushed}, 4)
    force(monkeypatch, Rational)
    for name in "_POOR", "_CANCELLING", "_WORTH":
        monkeypatch.setattr(projection, name, 1e-300)
    forces_of = blocked.forces_of
    monkeypatch.setattr(blocked, "forces_of", lambda *given: forces_of(*given).widened(error))
    upper = ur.reach(**problem, steps=4, method="over").outputs().support([1])
    assert all(x >= y for x, y in zip(upper, true, strict=True))


@pytest.mark.parametrize("way", [Vibration, Rational])
def test_backward_in_time(monkeypatch, way):
    problem = small_problem(2, structure, "light")
    problem["target"] = problem.pop("X0")
    dense = ur.reach_backward(**problem, steps=20).outputs().support([1])
    force(monkeypatch, way)
    assert ur.reach_backward(**problem, steps=20).outputs().support([1]) == pytest.approx(
        dense, abs=1e-6 * np.abs(dense).max()
    )


@given(seeds)
def test_each_block_of_the_ladder_holds_the_exact_exponential(seed):
    rng = np.random.default_rng(seed)
    s, d = 10.0 ** rng.uniform(-3, 4, (2, 3))
    H = np.array([[0 * s, s], [-s, -np.r_[0, 2 * s[1], d[2]]]]).transpose(2, 0, 1)
    h = Fraction(1, 3 * 2**16)
    for k, level in zip(range(18), blockwise.levels(H, h), strict=False):
        for i in range(3 * (k % 4 == 1)):
            Phi, P = exact.transition(ur.LinearSystem(H[i]), h * 2**k)
            for true, found, error in (Phi, level.Phi, level.error), (P, level.P, level.P_error):
                missed = exact.block(true, range(2), range(2)) - exact.ball(found[i])
                assert np.linalg.norm(np.array(missed.tolist(), float), 2) <= error[i]
            assert level.error[i] <= 1e-12 * max(1, float(h) * 2**k * np.abs(H[i]).max())


@pytest.mark.parametrize("values", [np.array([-1, -1.001, 0.0]), np.array([-0.5 + 9j, 9.01j, -40])])
def test_the_integral_of_a_sum_that_cancels(values):
    g = np.array([[1.0, -1.0, 1e-5]])
    true = quad(lambda t: abs((g[0] @ np.exp(values * t)).real), 0, 2, limit=500)[0]
    found = precise.integrals_of_size(values, np.ones(3), g, np.array([0, 0.25, 2]))[0]
    assert true <= found <= 1.6 * true


@given(seeds)
def test_the_least_eigenvalue_is_never_overstated(seed):
    rng = np.random.default_rng(seed)
    S = definite(rng, 8, 10.0 ** rng.integers(1, 14))
    least = np.linalg.eigvalsh(S)[0]
    for shift in 0.5 * least, least, 1.001 * least:
        found = least_eigenvalue(sp.csr_array(S), shift, np.ones(8), rng.choice([0, 1e-3]))
        left = exact.ball(S) - exact.ball(found * np.eye(8))
        assert all(arb_mat([row[:k] for row in left.tolist()[:k]]).det() > 0 for k in range(1, 9))
    assert least_eigenvalue(sp.csr_array(S), least / 2, np.ones(8)) >= least / 2 - 1e-13


def decided(problem, top, **options):
    sets = (at_least([1], factor * top) for factor in (1.001, 0.999))
    safe, unsafe = (ur.verify(**problem, unsafe=P, space="outputs", **options) for P in sets)
    assert (safe.status, unsafe.status) == ("safe", "unsafe")
    return unsafe.counterexample


@pytest.mark.parametrize("as_one_matrix", [False, True])
def test_the_rod_of_500_nodes(as_one_matrix):
    run = decided(models.long_rod(500, as_one_matrix=as_one_matrix), 73.65537)
    assert 0.999 * 73.65537 <= run.outputs().states[-1, 0] <= 73.65538
    assert run.resampled([run.times[-1] * (1 - 1e-9)]).states[0] == pytest.approx(
        run.states[-1], abs=1e-3
    )


def test_the_rod_of_1000_nodes_under_a_constant_force():
    decided(models.long_rod(1000), 68.24948, inputs="constant")


@pytest.mark.parametrize(("n", "top"), [(1357, 0.080595), (5177, 0.079552)])
def test_the_steel_profile(slicot, n, top):
    run = decided(models.rail(n), top)
    if n < 2000:
        assert 0.999 * top <= run.outputs().states[-1, 0] <= 1.00001 * top


def test_the_stiff_rod_has_its_fourier_series(monkeypatch):
    monkeypatch.setattr(arnoldi, "project", None)  # which would run to its limit in vain
    true = models.stiff_rod_top()
    lower = ur.reach(**models.stiff_rod(), steps=10).outputs().support([1])[-1]
    assert true * (1 - 1e-5) <= lower <= true


def test_a_consistent_mass_on_a_bent_mesh_agrees_with_dense_steps():
    problem = models.plate(26)
    S = problem["system"]
    plain = ur.LinearSystem(*(np.linalg.solve(S.E.toarray(), exact.dense(M)) for M in (S.A, S.B)))
    true = models.plain_support(problem | {"system": plain}, exact.dense(S.C), 200)[:, 0]
    tube = ur.reach(**problem, steps=200).outputs()
    assert tube.support([1]) == pytest.approx(true, abs=1e-6 * true.max())


@pytest.mark.parametrize(("grading", "conduction", "speed"), [(1, 0.004, 1), (1.5, 1, 0)])
def test_a_strong_flow_and_a_graded_mesh_settle_at_their_steady_state(grading, conduction, speed):
    E, A, load = line(np.linspace(0, 1, 4502) ** grading, conduction, speed)
    sensor = np.eye(1, 4500, 3600)[0]
    tube = ur.reach(ur.LinearSystem(A, load, sensor, E=E), None, [1], horizon=3, steps=10)
    steady = sensor @ scipy.sparse.linalg.spsolve(-A, load)
    assert steady * (1 - 1e-3) <= tube.support(sensor)[-1] <= steady


def test_a_run_on_a_graded_mesh_is_proven_and_simulated():
    E, A, load = line(np.linspace(0, 1, 4502) ** 1.8, 1, 0)
    sensor, steady = np.eye(1, 4500, 3600)[0], scipy.sparse.linalg.spsolve(-A, load)
    unsafe = at_least(sensor, 0.999 * sensor @ steady)
    system = ur.LinearSystem(A, load, E=E)
    run = ur.verify(system, None, [1], horizon=3, unsafe=unsafe, during=(3, 3)).counterexample
    assert run.states[-1] == pytest.approx(steady, abs=1e-6 * steady.max())


def inflow(n, grading):
    """A flow whose input is the value at its finely meshed inlet."""
    nodes = np.linspace(0, 1, n + 2) ** grading
    E, A, _ = line(nodes, 0.01, 1)
    return ur.LinearSystem(A, np.eye(1, n)[0] * (0.01 / nodes[1] + 0.5), E=E)


def resampled_from_rest(system, time):
    ends = np.zeros((2, system.n_states))
    run = ur.Trajectory(system, ends[0], np.array([0.0, 1]), np.ones((1, 1)), np.ones(1), ends)
    return run.resampled([time]).states[0]


@pytest.mark.parametrize(("n", "grading"), [(400, 2.5), (400, 2.8), (4200, 1.8)])
def test_a_run_that_is_driven_at_the_smallest_element(n, grading):
    system, ends = inflow(n, grading), []
    for steps in 1000, 2000:  # of implicit Euler, which are then extrapolated
        x, h = np.zeros(n), 0.75 / steps
        solve = scipy.sparse.linalg.factorized(sp.csc_array(system.E - h * system.A))
        for _ in range(steps):
            x = solve(system.E @ x + h * system.B[:, 0])
        ends.append(x)
    assert resampled_from_rest(system, 0.75) == pytest.approx(2 * ends[1] - ends[0], abs=1e-3)


def test_a_start_that_has_been_washed_out_is_no_reason_to_refuse_a_run():
    n, ends = 4200, np.zeros((2, 4200))
    x0 = np.sin(np.pi * np.linspace(0, 1, n) ** 1.8)
    run = ur.Trajectory(inflow(n, 1.8), x0, np.array([0.0, 3]), np.ones((1, 1)), np.ones(1), ends)
    assert run.resampled([2.7]).states[0, : n // 2] == pytest.approx(1, abs=1e-5)


def test_a_run_that_rounding_swamps_is_not_simulated():
    with pytest.raises(ur.NumericalError, match="too stiff for its states"):
        resampled_from_rest(inflow(4200, 3), 0.75)


def test_many_constant_inputs_do_not_become_dense_states():
    E, A, load = line(np.linspace(0, 1, 4102), 0.02, 1)
    sensor, U = np.eye(1, 4100, 3600)[0], box(np.zeros(4100), np.ones(4100))
    system = ur.LinearSystem(A, sp.diags(load), sensor, E=E)
    tube = ur.reach(system, None, U, horizon=3, steps=2, inputs="constant")
    steady = sensor @ scipy.sparse.linalg.spsolve(-A, load)  # each input warms the sensor
    assert steady * (1 - 1e-3) <= tube.support(sensor)[-1] <= steady


@costly(5)
@given(seed=seeds, k=st.integers(0, 11))
def test_the_integral_of_a_response_far_below_its_matrices(seed, k):
    """Along a chain of k links of the weight w, the response is (w t)^k e^-t / k!."""
    w, order = 2.0**-4, np.random.default_rng(seed).permutation(12)
    H, unit = (w * np.eye(12, k=1) - np.eye(12))[order][:, order], np.eye(12)[:, order]
    true = w**k * scipy.special.gammainc(k + 1, 20)
    assert true <= precise.integral_of_response(H, unit[0], unit[[k]].T, 0.0, 20.0) <= 6 * true


@pytest.mark.parametrize("rate", [-1000, -1, 0, 3])
@pytest.mark.parametrize("as_part", [True, False])
def test_a_dense_block_integrates_a_pulse_a_decay_and_a_growth(rate, as_part):
    block = small.Whole(np.eye(2), rate * np.eye(2)[None], np.ones(2))
    true = 2 * (np.expm1(2 * rate) / rate if rate else 2)
    parts, rest = ([(np.ones(2) / 4, 4.0)], np.zeros(2)) if as_part else ([], np.ones(2))
    assert true <= block.integral(parts, rest, 2.0) <= 20 * true


@pytest.mark.parametrize("kept", [(0, 1), (1, 0), (0.25, 0.25)])
def test_a_poor_gramian_is_paid_for(monkeypatch, kept):
    solve, shares = scipy.linalg.solve_continuous_lyapunov, iter(kept)
    monkeypatch.setattr(precise, "_CORRECTIONS", 1)
    monkeypatch.setattr(
        scipy.linalg, "solve_continuous_lyapunov", lambda *both: next(shares) * solve(*both)
    )
    H, c = np.array([[0, 50.0], [-50, 0]]), np.eye(2)[0]  # a row that turns, and keeps its length
    assert 2 <= precise.integral_of_response(H, c, np.eye(2), 0.0, 2.0) <= 10


def test_the_integral_of_a_response_that_cancels_to_its_last_bits():
    rates = np.array([1, 1 + 2.0**-50])
    true = 2.0**-50 * scipy.special.gammainc(2, 8)  # of 2^-50 t e^-t
    found = precise.integral_of_response(-np.diag(rates), np.ones(2), np.c_[[1.0, -1.0]], 0, 8)
    assert true <= found <= 3 * true


def test_a_long_undamped_wave_is_answered_until_it_is_refused_quickly():
    problem = models.long_rod(6000, damping=0.0)
    end = np.eye(1, 12_000, 5999)[0]
    tube = ur.reach(**problem | {"horizon": 5e-6}, steps=10)
    # The end of a long rod moves at the speed F / sqrt(k m), after a lag of under one cell.
    assert tube.support(end)[-1] == pytest.approx(10100 / np.sqrt(1.5e5 * 0.146) * 5e-6, rel=2e-3)
    with pytest.raises(ur.LimitError, match="nearly undamped"):
        ur.reach(**problem, steps=10).support(end)


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
def test_a_momentum_that_underflows_is_not_taken_for_zero(monkeypatch):
    force(monkeypatch, Vibration)
    spring = ur.LinearSystem.second_order([[1e-300]], [[1e-300]])
    tube = ur.reach(spring, [1e-30, 0], horizon=1, steps=2, method="over")
    assert tube.support([1, 0])[-1] >= 1e-30 * np.cos(1)


def stiff_chain_with_a_weak_dashpot(n):
    K, middle = sp.diags([-1, 2, -1.0], [-1, 0, 1], shape=(n, n)) * 4e6, np.eye(n)[n // 2]
    D = 0.3 * K + sp.diags(3 * middle)
    return ur.LinearSystem.second_order(sp.identity(n), K, D, np.ones(n), middle)


def test_a_dashpot_that_the_modes_miss_is_left_to_rational_krylov(monkeypatch):
    n = 300
    system = stiff_chain_with_a_weak_dashpot(n)
    monkeypatch.setattr(limits, "DENSE_STATES", n)  # as if it were too large for a dense way
    tube = ur.reach(system, None, box([1], [1]), horizon=3, steps=10).outputs()
    # At rest, a string under an even load has the shape of a parabola.
    at_rest = (n // 2 + 1) * (n - n // 2) / 2 / 4e6
    assert tube.support([1])[-1] == pytest.approx(at_rest, rel=1e-4)


def assert_simulated(system):
    """Compare a resampled run with the exponential of the dense matrix."""
    n, times = system.n_states, np.array([0, 0.5, 1])
    both = np.linalg.solve(
        exact.dense(system.E), np.c_[exact.dense(system.A), exact.dense(system.B)]
    )
    half = scipy.linalg.expm(np.r_[both, np.zeros((1, n + 1))] / 2)
    x = np.r_[np.sin(np.arange(n) / 50), 1.0]
    ends = np.array([x, half @ half @ x])[:, :n]
    run = ur.Trajectory(system, x[:n], times[::2], np.ones((1, 1)), np.ones(1), ends)
    true = (half @ x)[:n]
    assert run.resampled([0.5]).states[0] == pytest.approx(true, abs=1e-6 * np.abs(true).max())


def band(n, *values):
    return sp.diags(np.array(values, float), [-1, 0, 1], shape=(n, n))


def test_a_run_with_a_mass_that_is_not_symmetric():
    n = 300
    assert_simulated(ur.LinearSystem(band(n, 11, -20, 9) * 100, np.ones(n), E=band(n, 0, 4, 2) / 6))


def test_a_run_of_a_structure_that_buckles():
    n = 150
    M, K = band(n, 1, 4, 1) / 6, band(n, -1, 2, -1) * 1e5
    D = K / 1000 + sp.diags(np.eye(n)[n // 2])
    assert_simulated(ur.LinearSystem.second_order(M, K - 100 * M, D, np.ones(n)))


def test_a_run_of_a_beam_with_a_dashpot():
    n = 150
    K = 1e8 * band(n, -1, 2, -1) @ band(n, -1, 2, -1)
    D = K / 100 + sp.diags(20 * np.eye(n)[n // 2])
    assert_simulated(ur.LinearSystem.second_order(sp.identity(n), K, D, np.ones(n)))


def test_rational_krylov_is_tight_on_a_rigid_body(monkeypatch):
    force(monkeypatch, Rational)
    mass = ur.LinearSystem.second_order([[2]], [[0]])
    found = ur.reach(mass, None, box([-1], [1]), horizon=1, steps=4).support([1, 0])[-1]
    assert 0.25 * (1 - 1e-6) <= found <= 0.25


def cantilever(n):
    """Return M and K of a steel bar of 1 m by 2 cm by 2 cm, in n Euler-Bernoulli elements."""
    h, places = 1 / n, 2 * np.arange(n)[:, None] + np.arange(4)
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    at = (places.repeat(4, 1).ravel(), np.tile(places, 4).ravel())
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    parts = 3.14 * h / 420 * units * mass, 2800 / h**3 * units * stiffness
    return [sp.csr_array((np.tile(part.ravel(), n), at))[2:, 2:] for part in parts]


def test_a_finely_meshed_beam_settles_at_its_static_deflection():
    """Its squared frequencies span twelve decades. The tip moves by F L^3 / (3 E I)."""
    (M, K), tip = cantilever(200), np.eye(400)[398]
    system = ur.LinearSystem.second_order(M, K, 100 * M + 1e-4 * K, tip, tip)
    tubes = (
        ur.reach(system, None, [100], horizon=0.5, steps=5, method=m) for m in ("under", "over")
    )
    lower, upper = (tube.outputs().support([1])[-1] for tube in tubes)
    assert (lower, upper) == pytest.approx([100 / 8400] * 2, rel=1e-5)


@given(seeds)
def test_products_that_cancel_keep_their_digits(seed):
    rng = np.random.default_rng(seed)
    S = sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(9, 9)) * rng.uniform(1, 2) + sp.diags(
        1e-12 * rng.normal(size=9)
    )
    rows = (np.arange(9.0) + 1e-10 * rng.normal(size=(2, 9))) * [[1], [1e-40]]
    found, error = Exactly(sp.csr_array(S)[:, 1:-1]).after(rows)
    missed = np.array(
        (exact.ball(rows) * exact.ball(S.toarray()[:, 1:-1]) - exact.ball(found)).tolist(), float
    )
    assert (np.linalg.norm(missed, axis=1) <= error).all()
    assert (error <= 1e-19 * np.abs(rows).max(axis=1)).all()


def test_a_structure_at_rest_with_no_force_is_not_called_coupled(monkeypatch):
    force(monkeypatch, Vibration)
    spring = ur.LinearSystem.second_order([[1]], [[9]], [[0.1]])
    tube = ur.reach(spring, [0, 0], horizon=1, steps=2, method="over")
    assert 0 <= tube.support([1, 0])[-1] <= 1e-200


@pytest.mark.parametrize("speed", [1.0, 2.0**-800])
def test_a_residual_is_paid_for_where_the_position_underflows(speed):
    """The frequency is rounded, but its square rounds back to K, so the residual looks like 0."""
    spring, horizon = ur.LinearSystem.second_order([[1]], [[11 * 2.0**600]]), 2.0**-288
    guess = modes.Modes(Pencil(spring), horizon)
    z0 = guess.of_states(Rounded.point_at(np.array([0, speed])))
    proven = modes.ProvenModes(guess, z0, Rounded.point_at(np.zeros(2)), 1.0)
    c, error = proven.rows(Ball(np.array([[0, 1.0]])))
    true, model = (exact.transition(S, horizon)[0] for S in (spring, ur.LinearSystem(guess.H[0])))
    missed = true[1, 1] * speed - (exact.ball(c) * model * exact.ball(z0.center[:, None]))[0, 0]
    assert abs(missed) <= error[0] <= 1e-10 * speed


@pytest.mark.filterwarnings("ignore::underreach_plugin.LoosenessWarning")
@pytest.mark.parametrize("how", ["turned", "stretched", "detuned"])
def test_spoiled_modes_are_paid_for_and_not_by_much(monkeypatch, how):
    """Turned modes stay orthonormal, so only the residuals show it. Stretched ones have none."""

    def spoil(V, squares, K, M):
        noise = 1e-6 * np.random.default_rng(0).normal(size=V.shape)
        if how == "turned":
            V[:] = scipy.linalg.expm(noise - noise.T) @ V
        elif how == "stretched":
            V *= 1 + noise[:, :1]
        else:
            squares *= 1 + noise[0]

    problem = small_problem(0, structure, "undamped")
    x0 = problem["X0"].center
    problem |= {"X0": ur.Zonotope(x0), "U": ur.Zonotope([1, 1])}  # so both bounds meet the truth
    true = np.array([float(x) for x in true_supports(problem, 4)])
    force(monkeypatch, Vibration)
    monkeypatch.setattr(modes, "_refine", spoil)
    lower, upper = (
        ur.reach(**problem, steps=4, method=m).outputs().support([1]) for m in ("under", "over")
    )
    assert (lower <= true).all()
    assert (true <= upper).all()
    assert 1e-7 <= (upper - lower).max() / np.abs(true).max() <= 1e-2


def test_scaling_loses_no_entry_between_masses_of_very_different_sizes():
    masses, spring = np.diag([2.0**801, 2.0**-799]), 3 * 2.0**-700
    pencil = Pencil(ur.LinearSystem.second_order(masses, [[1, spring], [spring, 1]]))
    entry = Fraction(pencil.weights[0]) * Fraction(spring) / Fraction(pencil.units[1])
    assert pencil.scaled[1].toarray()[0, 1] == entry > 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from Linux's /proc")
def test_sparse_factors_are_freed():
    def used_after(count):
        for _ in range(count):
            assert entries() > S.nnz
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(100, 100))
    S = sp.kronsum(line, line)
    entries = guarded(lambda: factored(S, True).nnz)
    one = 12 * entries()
    warm = used_after(5)
    assert used_after(20) - warm < 5 * one


def test_a_tube_keeps_no_thread_between_calls(monkeypatch):
    force(monkeypatch, Rational)
    before, tube = set(threading.enumerate()), ur.reach(**models.stiff_rod(1000), steps=2)
    left, right = (tube.support(np.eye(1, 1000, k))[-1] for k in (300, 699))
    assert left == pytest.approx(right, rel=1e-6)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)  # one that has just handed over a result may still be ending
        assert not thread.is_alive()
